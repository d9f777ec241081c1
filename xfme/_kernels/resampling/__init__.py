"""Tests, clusters and bands from flipping the signs of the contributions of cells."""
