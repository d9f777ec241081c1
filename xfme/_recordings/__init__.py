"""A continuous recording, whatever its format: its channels, and cutting it into trials."""
