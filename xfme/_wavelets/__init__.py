"""Orthonormal wavelet bases, and the transform of labelled curves."""
