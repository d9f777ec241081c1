"""Recordings in files: finding them, opening them lazily, and noticing when they change."""
