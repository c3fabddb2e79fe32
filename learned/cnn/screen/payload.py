"""The payload of screen content, and its decoder. docs/payloads.md gives the layout."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn import functional

from ratelab.codec.rlb import read_section, write_section
from ratelab.errors import RatelabError
from ratelab.learned.cnn.screen import palette
from ratelab.learned.cnn.screen.model.features import LONGEST_SIDE
from ratelab.learned.cnn.screen.model.raster import IndexModel
from ratelab.learned.lossless.binary_coder import Decoder

MARK = b"\0\2"
"""This stands where a network's payload has its quality, so older releases refuse it as a wrong quality."""
_QUALITY_STEPS = 64
_LAYERED = 1 << 15  # beside the quality
_FEATHER = 4  # pixels

DecodeNetwork = Callable[[bytes, tuple[int, int, int]], Tensor]


class Parts(NamedTuple):
    quality: float
    palette: np.ndarray
    indices: bytes
    layer: bytes
    """The network's payload for the smallest rectangle round the transparent pixels, if there are any."""

    def pack(self) -> bytes:
        head = round(self.quality * _QUALITY_STEPS) | _LAYERED * bool(self.layer)
        layers = write_section(self.indices) + self.layer
        return MARK + head.to_bytes(2) + palette.write(self.palette) + layers

    @classmethod
    def unpack(cls, payload: bytes) -> Self:
        colours, position = palette.read(payload, len(MARK) + 2)
        indices, position = read_section(payload, position)
        layered, steps = divmod(int.from_bytes(payload[len(MARK) : len(MARK) + 2]), _LAYERED)
        if layered != (position < len(payload)) or not 1 <= steps / _QUALITY_STEPS <= 100:
            raise RatelabError("damaged .rlb file: its header for screen content is invalid")
        return cls(steps / _QUALITY_STEPS, colours, indices, payload[position:])


def can_hold(height: int, width: int) -> bool:
    return max(height, width) <= LONGEST_SIDE and height * width < 1 << 31


def decode(payload: bytes, shape: tuple[int, int, int], decode_network: DecodeNetwork) -> Tensor:
    """The picture of `shape`, with one or three channels."""
    channels, height, width = shape
    parts = Parts.unpack(payload)
    if channels not in (1, 3) or not can_hold(height, width):
        raise RatelabError(f"damaged .rlb file: no index map has the shape {shape}")
    model = IndexModel((height, width), parts.palette, transparent=bool(parts.layer))
    model.code(decoder := Decoder(parts.indices, "index map"))
    decoder.finish()
    levels = parts.palette.T[:channels].astype(np.float32) / np.float32(255)
    picture = torch.from_numpy(levels.take(model.indices, 1, mode="clip"))
    if parts.layer:
        transparent = model.indices == len(parts.palette)
        if not transparent.any():
            raise RatelabError("damaged .rlb file: its index map leaves no pixel to the network's layer")
        rows, columns = bounds(transparent)
        layer = decode_network(parts.layer, (channels, rows.stop - rows.start, columns.stop - columns.start))
        _lay_under(picture, layer.to(picture), transparent, parts.quality)
    return picture


def _lay_under(picture: Tensor, layer: Tensor, transparent: np.ndarray, quality: float) -> None:
    """Show the network's layer in the transparent pixels, without a seam.

    Where the layers meet and differ by no more than a coding error, the network's is drawn towards the other
    over a few pixels. A larger step is an edge of the picture, and stays.
    """
    rows, columns = bounds(transparent)
    area = tuple(slice(max(span.start - _FEATHER, 0), span.stop + _FEATHER) for span in (rows, columns))
    near, shown = picture[:, *area], torch.from_numpy(transparent[area])
    top, left = rows.start - area[0].start, columns.start - area[1].start
    margins = left, near.shape[2] - layer.shape[2] - left, top, near.shape[1] - layer.shape[1] - top
    layer = functional.pad(layer.clamp(0, 1), margins, "replicate")
    steps, tolerance = near - layer, 24 / 255 * 2 ** (-quality / 25)
    steps *= (2 - 2 * steps.abs().amax(0) / tolerance).clamp_(0, 1) * ~shown
    pull = _blurred(steps).div_(_blurred((~shown)[None].to(steps)).clamp_(min=0.5))
    near.copy_(layer.add_(pull).where(shown, near))


def _blurred(planes: Tensor) -> Tensor:
    side = 2 * _FEATHER + 1
    return torch.from_numpy(scipy.ndimage.uniform_filter(planes.numpy(), (1, side, side), mode="constant"))


def facts(payload: bytes) -> dict[str, object]:
    """What `ratelab info` prints."""
    parts = Parts.unpack(payload)
    tools = f"palette of {len(parts.palette)} colour{'s' * (len(parts.palette) > 1)}"
    if parts.layer:
        tools += f", and network for {len(parts.layer) / len(payload):.0%} of the bytes"
    return {"quality": f"{parts.quality:g}", "tools": tools}


def bounds(mask: np.ndarray) -> tuple[slice, slice]:
    """The smallest rectangle that holds all of a mask, which must not be empty."""
    rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)
