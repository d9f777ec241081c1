"""The readers of all formats. `formats.py` lists those of recordings."""
