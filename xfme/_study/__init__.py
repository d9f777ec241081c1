"""Fits that are made from fits: of several subjects, or of regions."""
