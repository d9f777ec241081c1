"""Orthonormal wavelet bases, and thresholds on their coefficients."""
