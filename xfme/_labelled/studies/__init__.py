"""Pooled fits, and what can be asked of them alone."""
