"""Segments, spectra and wavelet coefficients of labelled arrays."""
