"""The mixed model: its design and runs, outliers, and the choice of random effects."""
