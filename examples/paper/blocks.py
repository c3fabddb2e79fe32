"""The layers of net.py. Neither file knows anything of ratelab."""

from itertools import pairwise

from compressai.layers import GDN
from torch import nn


def shrinking(*widths: int, normalized: bool) -> nn.Sequential:
    """Each convolution halves the sides."""
    layers = [nn.Conv2d(a, b, 5, 2, 2) for a, b in pairwise(widths)]
    return _joined(layers, lambda width: GDN(width) if normalized else nn.LeakyReLU())


def growing(*widths: int, normalized: bool) -> nn.Sequential:
    layers = [nn.ConvTranspose2d(a, b, 5, 2, 2, 1) for a, b in pairwise(widths)]
    return _joined(layers, lambda width: GDN(width, inverse=True) if normalized else nn.LeakyReLU())


def _joined(layers, activation) -> nn.Sequential:
    pairs = ((layer, activation(layer.out_channels)) for layer in layers[:-1])
    return nn.Sequential(*(part for pair in pairs for part in pair), layers[-1])
