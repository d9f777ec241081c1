"""Reading a fit back: its grid, its coefficients, and whether it is still whole."""
