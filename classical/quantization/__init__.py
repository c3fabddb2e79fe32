"""Scalar and vector quantizers, and the theory that bounds them."""
