"""Replicated series with a known truth."""
