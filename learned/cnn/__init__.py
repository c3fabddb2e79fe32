"""The shipped codec: a wavelet pyramid, with networks before, inside and after its quantizer."""
