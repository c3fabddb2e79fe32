"""Adaptive arithmetic coding of quantized blocks, whatever transform made them.

An index is coded as: is it zero, its sign, its magnitude's binary length in unary, the bits below. The
context is its frequency, and the size of its neighbours in frequency and in the blocks before.
"""

import numpy as np

from ratelab.classical.coding import arithmetic
from ratelab.classical.coding.arithmetic import STOP, code_bit
from ratelab.errors import RatelabError
from ratelab.native.compilation import kernel
from ratelab.native.records import Record

_MAX_LENGTH = 22  # bits of a magnitude
_ZONES = 6
_ACTIVITIES = 24
_PER_MODEL = 2 + 2 * _MAX_LENGTH  # zero, sign, then for each length its unary bit and its leading bit
_PLAIN_BIT = 2 * _ZONES * _ACTIVITIES * _PER_MODEL
# Unit steps first, then about three classes an octave.
_ACTIVITY_CLASS = np.minimum(np.arange(1024), np.round(3 * np.log2(np.arange(1024) + 1)).astype(np.int64))
_ACTIVITY_CLASS = np.minimum(_ACTIVITY_CLASS, _ACTIVITIES - 1)


def write_indices(indices: np.ndarray) -> bytes:
    """Code integers laid out as (channels, block rows, block columns, n, n)."""
    registers, buffer = arithmetic.new_writer(8 * indices.size + 16)
    _code(registers, buffer, arithmetic.new_contexts(_PLAIN_BIT + 1), np.ascontiguousarray(indices, np.int32))
    return arithmetic.finish(registers, buffer)


def read_indices(stream: bytes, shape: tuple[int, ...]) -> np.ndarray:
    indices = np.zeros(shape, np.int32)
    if not _code(*arithmetic.new_reader(stream), arithmetic.new_contexts(_PLAIN_BIT + 1), indices):
        raise RatelabError("damaged block file: its coefficients end early")
    return indices


@kernel
def _code(registers: Record, buffer: np.ndarray, contexts: np.ndarray, indices: np.ndarray) -> bool:
    channels, rows, columns, size, _ = indices.shape
    for channel, row, column in np.ndindex(channels, rows, columns):
        for u in range(size):
            for v in range(size):
                activity = 0
                if u > 0:
                    activity += 2 * abs(indices[channel, row, column, u - 1, v])
                if v > 0:
                    activity += 2 * abs(indices[channel, row, column, u, v - 1])
                if u > 1:
                    activity += abs(indices[channel, row, column, u - 2, v])
                if v > 1:
                    activity += abs(indices[channel, row, column, u, v - 2])
                if u > 0 and v > 0:
                    activity += abs(indices[channel, row, column, u - 1, v - 1])
                if row > 0:
                    activity += abs(indices[channel, row - 1, column, u, v])
                if column > 0:
                    activity += abs(indices[channel, row, column - 1, u, v])
                if channel > 0:
                    activity += abs(indices[channel - 1, row, column, u, v])
                zone = 0 if u + v == 0 else min(1 + 4 * (u + v) // size, _ZONES - 1)
                model = (min(channel, 1) * _ZONES + zone) * _ACTIVITIES + _ACTIVITY_CLASS[min(activity, 1023)]
                model *= _PER_MODEL

                given = np.int64(indices[channel, row, column, u, v])
                answer = code_bit(registers, buffer, contexts, model, int(given != 0))
                if answer == 1:
                    negative = code_bit(registers, buffer, contexts, model + 1, int(given < 0))
                    length, magnitude = 0, 1
                    while length + 1 < _MAX_LENGTH:
                        longer = int(abs(given) >> (length + 1) != 0)
                        answer = code_bit(registers, buffer, contexts, model + 2 + 2 * length, longer)
                        if answer != 1:
                            break
                        length += 1
                    for place in range(length - 1, -1, -1):
                        context = model + 3 + 2 * length if place == length - 1 else _PLAIN_BIT
                        answer = code_bit(registers, buffer, contexts, context, abs(given) >> place & 1)
                        magnitude = 2 * magnitude + answer
                    if not registers.writing:
                        indices[channel, row, column, u, v] = -magnitude if negative else magnitude
                if answer == STOP:
                    return False
    return True
