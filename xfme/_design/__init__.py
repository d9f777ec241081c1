"""The formula of a fit: its columns, and what they stand for."""
