"""Lossless image coding by context mixing, which is `cnn`'s lossless mode. docs/lossless.md describes it.

    stream, survey           The format: tiles and their headers, and the encoder's choices for them.
    first_format             The format of ratelab 0.1, with its own simple predictor.
    model/                   The probability of each binary decision.
    binary_coder             The arithmetic coder, which turns decisions and probabilities into bytes.
    portable_math, geometry  Arithmetic that is the same on every processor, and a pixel's neighbours.

Files depend on every constant in `model` and `portable_math`, and on the shipped priors.
"""
