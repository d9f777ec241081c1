"""Fits in files: writing them so that they survive a kill, and reading them back."""
