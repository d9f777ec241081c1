"""Recordings as other libraries hold them: their samples, marks and events, cut into trials."""
