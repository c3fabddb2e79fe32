"""`effort=best`: a search for one image's best orientation and latents. The decoder is the same."""
