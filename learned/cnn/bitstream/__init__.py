"""The bitstream, in its order: the pyramid in tiles, the decoder network's strengths, and fitted filters."""
