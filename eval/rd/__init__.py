"""Rate-distortion curves, and the distance between two of them."""
