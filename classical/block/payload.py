"""The payload of a `block` file. docs/payloads.md gives its layout."""

import struct
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from ratelab.classical.block import zonal
from ratelab.classical.block.coefficients import read_indices, write_indices
from ratelab.classical.textbook import check_payload
from ratelab.codec.rlb import read_section, write_section
from ratelab.disk.limits import check_limit
from ratelab.errors import RatelabError

# Files hold a transform as its place in this list, so new ones go at the end.
Transform = Literal["dct", "dft", "wht", "klt"]
MIN_SIZE, MAX_SIZE = 4, 32

_VERSION = 1
_UNIFORM, _STANDARD_MATRIX, _OWN_MATRIX, _ZONAL = range(4)
_FIXED = struct.Struct("<BBBBf")  # version, transform, size, quantizer, step


@dataclass
class Quantized:
    """All that a decoder is told. The indices are (C, rows, columns, n, n)."""

    transform: Transform
    indices: Tensor
    step: Tensor
    rotations: Tensor | None = None
    matrix: Tensor | Literal["standard"] | None = None
    zones: zonal.Zones | None = None


def write(coded: Quantized) -> bytes:
    sections = []
    if coded.rotations is not None:
        sections.append(_write_tables(coded.rotations))
    quantizer = _UNIFORM if coded.matrix is None else _STANDARD_MATRIX
    if isinstance(coded.matrix, Tensor):
        quantizer = _OWN_MATRIX
        sections.append(coded.matrix.numpy().astype("<f4").tobytes())
    if coded.zones is not None:
        quantizer = _ZONAL
        sections += map(_write_tables, coded.zones)
        body = zonal.write_codes(coded.indices, coded.zones)
    else:
        indices = coded.indices.int().numpy()
        dc = indices[..., 0, 0]  # each is predicted from the left, and the first of a row from above
        dc[:, :, 1:], dc[:, 1:, 0] = np.diff(dc, axis=2), np.diff(dc[:, :, 0], axis=1)
        body = write_indices(indices)
    transform, size = get_args(Transform).index(coded.transform), coded.indices.shape[-1]
    fixed = _FIXED.pack(_VERSION, transform, size, quantizer, float(coded.step))
    return fixed + b"".join(map(write_section, sections)) + body


def read(payload: bytes, shape: tuple[int, int, int]) -> Quantized:
    if len(payload) < _FIXED.size:
        raise RatelabError("damaged block file: it ends inside its header")
    version, number, size, quantizer, step = _FIXED.unpack_from(payload)
    check_payload("block", version, _VERSION, step)
    if number >= len(get_args(Transform)) or not MIN_SIZE <= size <= MAX_SIZE or quantizer > _ZONAL:
        raise RatelabError("damaged block file: its transform, size or quantizer is unknown")
    channels, rows, columns = shape[0], -(-shape[1] // size), -(-shape[2] // size)
    check_limit("pixels", rows * columns * size**2)
    coded = Quantized(get_args(Transform)[number], torch.empty(0), torch.tensor(step, dtype=torch.float32))
    position = _FIXED.size

    def section() -> bytes:
        nonlocal position
        taken, position = read_section(payload, position)
        return taken

    def tables(count: int) -> Tensor:
        return torch.from_numpy(read_indices(section(), (count, 1, 1, size, size))).float()

    if coded.transform == "klt":
        coded.rotations = tables(2)[:, 0, 0]
    if quantizer == _STANDARD_MATRIX:
        coded.matrix = "standard"
    elif quantizer == _OWN_MATRIX:
        stored = section()
        if len(stored) != 4 * size**2 or not is_valid_matrix(weights := np.frombuffer(stored, "<f4")):
            raise RatelabError("damaged block file: its normalization matrix is invalid")
        coded.matrix = torch.from_numpy(weights.astype(np.float32)).reshape(size, size)
    if quantizer == _ZONAL:
        coded.zones = zonal.Zones(tables(channels), tables(channels))
        for table, most in zip(coded.zones, (zonal.MAX_BITS, zonal.MAX_REACH), strict=True):
            if table.min() < 0 or table.max() > most:
                raise RatelabError("damaged block file: its bit allocation is out of range")
        coded.indices = zonal.read_codes(payload[position:], coded.zones, rows, columns)
    else:
        indices = read_indices(payload[position:], (channels, rows, columns, size, size))
        dc = indices[..., 0, 0]
        dc[:, :, 0] = dc[:, :, 0].cumsum(1)
        dc[:] = dc.cumsum(2)
        coded.indices = torch.from_numpy(indices).float()
    return coded


def is_valid_matrix(weights: np.ndarray | Tensor) -> bool:
    """The lower bound keeps every index within the entropy coder's range."""
    return bool(((weights >= 0.1) & (weights <= 1e6)).all())


def _write_tables(tables: Tensor) -> bytes:
    return write_indices(tables.reshape(-1, 1, 1, *tables.shape[-2:]).int().numpy())
