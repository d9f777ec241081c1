"""Recordings and fits in files: reading them, and writing fits that survive a kill."""
