"""Colour, block and wavelet transforms."""
