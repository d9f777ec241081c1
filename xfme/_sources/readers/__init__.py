"""One file or store of each format: its parts, and how it is opened."""
