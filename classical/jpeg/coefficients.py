"""A file's quantized coefficients and tables as tensors, read and written without loss."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ratelab.classical.jpeg.frame import (
    COMPONENT_COUNTS,
    METADATA_MARKERS,
    Color,
    Factors,
    Frame,
    Quantized,
    Segment,
)
from ratelab.classical.jpeg.markers.reader import read_file
from ratelab.classical.jpeg.markers.writer import check_restart_interval, write_file
from ratelab.classical.transforms.zigzag import unzigzag, zigzag
from ratelab.errors import RatelabError, check_choice


@dataclass(eq=False, kw_only=True)
class Coefficients:
    """What a DCT-based JPEG file holds. Blocks and tables are in natural order, with DC at [0, 0]."""

    levels: list[Tensor]
    """For each component, int16 (rows, columns, 8, 8). A coefficient is its level times its step."""
    tables: Tensor
    """The steps of each component, int32 (components, 8, 8)."""
    size: tuple[int, int]
    """Height and width in pixels."""
    sampling: tuple[Factors, ...]
    """Vertical and horizontal sampling factors. 4:2:0 is ((2, 2), (1, 1), (1, 1))."""
    color: Color
    precision: int = 8
    metadata: tuple[Segment, ...] = ()
    """Application segments and comments as (marker code, bytes): EXIF, ICC profile and the like."""


def read_coefficients(data: bytes) -> Coefficients:
    """The levels and tables of a DCT-based file, without decoding its picture.

    >>> import ratelab
    >>> file = read_coefficients(ratelab.get_codec("jpeg").encode(torch.rand(3, 16, 32)))
    >>> [tuple(levels.shape) for levels in file.levels]
    [(2, 4, 8, 8), (1, 2, 8, 8), (1, 2, 8, 8)]
    """
    content = read_file(data)
    if not isinstance(content, Quantized):
        raise RatelabError("a lossless JPEG file has no DCT coefficients")
    frame = content.frame
    return Coefficients(
        levels=[unzigzag(torch.from_numpy(content.plane(component))) for component in frame.components],
        tables=unzigzag(torch.from_numpy(content.tables)).int(),
        size=frame.size,
        sampling=frame.sampling,
        color=frame.color,
        precision=frame.precision,
        metadata=frame.metadata,
    )


def write_coefficients(
    coefficients: Coefficients, *, progressive: bool = False, optimize: bool = True, restart_interval: int = 0
) -> bytes:
    """A file with exactly these coefficients. Progressive and 12-bit files always get optimal tables.

    >>> import ratelab
    >>> data = ratelab.get_codec("jpeg").encode(torch.rand(3, 16, 16))
    >>> progressive = write_coefficients(read_coefficients(data), progressive=True)
    >>> torch.equal(ratelab.decode(progressive), ratelab.decode(data))
    True
    """
    check_restart_interval(restart_interval)
    frame = _checked_frame(coefficients)
    tables = _scanned("tables", coefficients.tables, (len(frame.sampling), 8, 8), 1, 65535)
    quantized = Quantized.zeros(frame, tables.astype(np.int64))
    bound = 1 << (frame.precision + 2)  # tables F.1, F.2, F.6 and F.7
    for component, levels in enumerate(coefficients.levels):
        name, shape = f"levels[{component}]", (*frame.plane_size(component, 8), 8, 8)
        quantized.plane(component)[:] = _scanned(name, levels, shape, -bound, bound - 1)
    if quantized.levels[:, 1:].min() == -bound:
        raise RatelabError(f"levels may be {-bound} only at DC")
    return write_file(
        quantized, progressive=progressive, optimize=optimize, restart_interval=restart_interval
    )


def _checked_frame(given: Coefficients) -> Frame:
    check_choice("color", given.color, COMPONENT_COUNTS)
    check_choice("precision", given.precision, (8, 12))
    count = COMPONENT_COUNTS[given.color]
    if not len(given.levels) == len(given.sampling) == count:
        raise RatelabError(f"{given.color} needs levels and sampling for {count} components")
    if not all(len(pair) == 2 and set(pair) <= {1, 2, 3, 4} for pair in given.sampling):
        raise RatelabError(f"sampling must hold pairs of factors from 1 to 4, not {given.sampling}")
    if len(given.size) != 2 or not all(isinstance(side, int) and side > 0 for side in given.size):
        raise RatelabError(f"size must be a positive height and width, not {given.size}")
    if not all(marker in METADATA_MARKERS and len(body) <= 65533 for marker, body in given.metadata):
        raise RatelabError("metadata must be application segments or comments of at most 65533 bytes")
    return Frame(given.size, given.sampling, given.color, given.precision, given.metadata)


def _scanned(name: str, blocks: Tensor, shape: tuple[int, ...], low: int, high: int) -> np.ndarray:
    blocks = torch.as_tensor(blocks).detach().cpu()
    if blocks.shape != shape:
        raise RatelabError(f"{name} must have the shape {shape}, not {tuple(blocks.shape)}")
    values = zigzag(blocks.float()).numpy()
    if not (low <= values.min() and values.max() <= high and np.array_equal(values, np.rint(values))):
        raise RatelabError(f"{name} must hold whole numbers from {low} to {high}")
    return values
