"""The lossless format. docs/payloads.md gives its bytes.

An image is cut into tiles, each with a stream of its own, so that threads share the work in bounded memory.
"""

import itertools
import math
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ratelab.codec.rlb import read_section, write_section
from ratelab.errors import RatelabError
from ratelab.learned.lossless import survey
from ratelab.learned.lossless.binary_coder import Decoder, Encoder
from ratelab.learned.lossless.geometry import LONGEST_SIDE, green_first
from ratelab.learned.lossless.model.priors import new_priors
from ratelab.learned.lossless.model.tile import TileModel
from ratelab.native.threads import in_threads
from ratelab.pixels import to_levels

_Result = TypeVar("_Result")
_Tile = tuple[slice, slice]
_PIXELS_AT_ONCE = 4096  # a pixel takes at most 78 decisions, so these fit one run of the coder
_HALVED = 128  # in the first byte, beside the depth
_NO_REPEATS = 128  # in a tile's first byte, beside its shift


def encode(x: Tensor, depth: int, *, limit: float = math.inf) -> bytes:
    """The payload for an image (C, H, W) in [0, 1] with 1 to 4 channels, at a `depth` from 8 to 16 bits.

    Coding stops once there are more bytes than `limit`, so a longer result may be incomplete.
    """
    halved = survey.is_worth_halving(x)
    tiles = list(_tiles(x.shape[1], x.shape[2], halved))
    sizes = [0] * len(tiles)

    def encode_tile(index: int, stopped: threading.Event) -> bytes:
        part = x[:, *tiles[index]]
        planes = [to_levels(part[c], depth).numpy().astype(np.uint16) for c in green_first(len(x))]
        used = int(np.bitwise_or.reduce(planes, None)) | 1 << depth - 8
        shift = (used & -used).bit_length() - 1  # sensors' samples often stand in the high bits of sixteen
        seeks = survey.has_repeats(planes)
        model = TileModel((*planes[0].shape, len(x)), depth - shift, new_priors(), seeks_repeats=seeks)
        for place, plane in enumerate(planes):
            model.samples[..., place] = plane >> shift
        encoder = Encoder()
        for rows in _strips(model, stopped):
            model.code(encoder, *rows)
            sizes[index] = len(encoder.written)
            if sum(sizes) > limit:
                break
        return bytes([shift if seeks else shift | _NO_REPEATS]) + encoder.finish()

    *streams, last = _for_each(encode_tile, len(tiles))
    return b"".join([bytes([depth | _HALVED * halved]), *map(write_section, streams), last])


def decode(payload: bytes, shape: tuple[int, int, int]) -> Tensor:
    """The image of `shape` as float32, or a `RatelabError` as soon as a stream proves too short for it."""
    channels, height, width = shape
    halved, depth = int.from_bytes(payload[:1]) >= _HALVED, depth_of(payload)
    if not 8 <= depth <= 16 or (halved and (height < 2 or max(height, width) > LONGEST_SIDE)):
        raise RatelabError("damaged .rlb file: its lossless header is invalid")
    tiles, streams, position = list(_tiles(height, width, halved)), [], 1
    for _ in tiles[1:]:
        stream, position = read_section(payload, position)
        streams.append(stream)
    streams.append(payload[position:])
    if any(len(stream) < 2 or stream[0] % _NO_REPEATS > depth - 8 for stream in streams):
        raise RatelabError("damaged .rlb file: a lossless tile is invalid")
    image = np.empty(shape, np.float32)

    def decode_tile(index: int, stopped: threading.Event) -> None:
        part = image[:, *tiles[index]]
        seeks, shift = streams[index][0] < _NO_REPEATS, streams[index][0] % _NO_REPEATS
        model = TileModel((*part.shape[1:], channels), depth - shift, new_priors(), seeks_repeats=seeks)
        decoder = Decoder(streams[index][1:], "lossless stream")
        for rows in _strips(model, stopped):
            model.code(decoder, *rows)
        if not stopped.is_set():
            decoder.finish()
        for place, channel in enumerate(green_first(channels)):
            part[channel] = model.samples[..., place] << shift

    _for_each(decode_tile, len(tiles))
    return torch.from_numpy(image).div_(2**depth - 1)


def depth_of(payload: bytes) -> int:
    return int.from_bytes(payload[:1]) % _HALVED


def _tiles(height: int, width: int, halved: bool) -> Iterator[_Tile]:
    def parts(length: int, least: int) -> list[slice]:
        count = max(-(-length // LONGEST_SIDE), least)
        return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]

    return itertools.product(parts(height, 1 + halved), parts(width, 1))


def _strips(model: TileModel, stopped: threading.Event) -> Iterator[tuple[int, int]]:
    height, width, _ = model.samples.shape
    rows = _PIXELS_AT_ONCE // width
    for top in range(0, height, rows):
        if not stopped.is_set():
            yield top, min(top + rows, height)


def _for_each(work: Callable[[int, threading.Event], _Result], count: int) -> list[_Result]:
    """Work on the tiles in threads. After an error or Ctrl-C, the event tells the others to stop."""
    threads, stopped = min(torch.get_num_threads(), count), threading.Event()
    return in_threads(lambda index: work(index, stopped), range(count), threads, stopped.set)
