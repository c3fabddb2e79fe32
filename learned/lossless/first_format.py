"""The first lossless format: 8-bit grey or RGB, by a linear predictor that learns as it goes.

Each sample is predicted from twelve neighbours, and from the colours already sent, by normalized least
mean squares in integers. The errors nearby pick one of a few contexts, and the file names the distribution
that fits each context best. It needs no trained weights.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from ratelab.errors import RatelabError
from ratelab.learned.entropy.range_coder import RangeDecoder, RangeEncoder, decode_symbol
from ratelab.learned.entropy.tokens import PROBABILITY_BITS, TOKENS, cumulative_frequencies, token_of
from ratelab.learned.entropy.trellis_tables import integer_masses
from ratelab.learned.lossless.geometry import NEIGHBOURS, green_first
from ratelab.native.compilation import allocating_kernel, kernel
from ratelab.pixels import to_uint8

_NEIGHBOURS = np.array(NEIGHBOURS[:12])
_ERROR_WEIGHTS = np.array([6, 6, 3, 4, 3, 3, 1, 2, 1, 2, 1, 1])
_MARGIN = 2
_CONTEXT_EDGES = np.array([1, *(base << octave for octave in range(5, 14) for base in (2, 3))])
_CONTEXTS = len(_CONTEXT_EDGES) + 1
_FRACTION_BITS = 4
_WEIGHT_BITS = 20
_LEARNING_SHIFT = 6
_STRIP = 1 << 20
_WINDOW_BYTES = 7  # that the range decoder reads ahead


def encode(x: Tensor) -> bytes:
    samples = to_uint8(x[green_first(len(x))]).permute(1, 2, 0).contiguous().numpy()
    residuals, contexts = np.empty(samples.size, np.int16), np.empty(samples.size, np.uint8)
    counts = np.zeros((len(x) * _CONTEXTS, TOKENS), np.int64)
    no_stream = np.frombuffer(b"", np.uint8), 0, 0, 0, np.zeros((0, 0), np.int32)
    _run(samples, counts, residuals, contexts, *no_stream)
    choices, encoder = _bits(counts).argmin(1), RangeEncoder()
    for start in range(0, samples.size, _STRIP):
        symbols, rows = (values[start : start + _STRIP].astype(np.int32) for values in (residuals, contexts))
        encoder.encode(symbols, rows, _tables()[choices])
    return choices.astype(">u2").tobytes() + encoder.finish()


def decode(payload: bytes, shape: tuple[int, int, int]) -> Tensor:
    channels, height, width = shape
    start = 2 * channels * _CONTEXTS
    if len(payload) < start or (choices := np.frombuffer(payload[:start], ">u2")).max() >= len(_tables()):
        raise RatelabError("damaged .rlb file: its lossless tables are invalid")
    decoder, samples = RangeDecoder(payload[start:]), np.empty((height, width, channels), np.uint8)
    counts = np.zeros((len(choices), TOKENS), np.int64)
    unused = np.empty(0, np.int16), np.empty(0, np.uint8)
    value, position = _run(samples, counts, *unused, decoder.data, *decoder.state, _tables()[choices])
    # A stream that was cut may still decode to the end. But an encoder leaves less than a byte of its range
    # unused, and names the tables that fit the samples best.
    bits = _bits(counts)
    misfit = (bits[np.arange(len(choices)), choices] - bits.min(1)).max()
    if _has_run_out(decoder.data, value, position) or value >> 8 * (_WINDOW_BYTES - 1) or misfit > 0.01:
        raise RatelabError("damaged .rlb file: its lossless stream does not end with its image")
    return torch.from_numpy(samples).permute(2, 0, 1)[green_first(channels)].float().div_(255)


def _bits(counts: np.ndarray) -> np.ndarray:
    """What each context's tokens would cost under each table."""
    return counts @ (PROBABILITY_BITS - np.log2(np.diff(_tables()))).T


@functools.cache
def _tables() -> np.ndarray:
    return cumulative_frequencies(integer_masses())


@kernel
def _has_run_out(data: np.ndarray, value: int, position: int) -> bool:
    """Whether the decoder is further past the stream's end than the zeros that an encoder strips explain.

    Exact predictions at an image's end write any number of zeros, and leave a `value` of zero. Otherwise a
    stream ends in six zeros only once in 2^48.
    """
    return value != 0 and position > len(data) + _WINDOW_BYTES + 4


@allocating_kernel
def _run(
    samples: np.ndarray,
    counts: np.ndarray,
    residuals: np.ndarray,
    contexts: np.ndarray,
    data: np.ndarray,
    value: int,
    span: int,
    position: int,
    tables: np.ndarray,
) -> tuple[int, int]:
    """Fill `residuals` and `contexts` from `samples` or, given `tables`, `samples` from the stream.

    Either way, add each context's tokens to `counts`, and return the decoder's last `value` and `position`.
    """
    height, width, channels = samples.shape
    taps = len(_NEIGHBOURS)
    # The last three rows, in rotation, with a margin on each side.
    known = np.full((3, width + 2 * _MARGIN, channels), 128, np.int64)
    errors = np.zeros((3, width + 2 * _MARGIN, channels), np.int64)
    weights = np.zeros((channels, channels * (taps + 1)), np.int64)
    inputs = np.zeros(channels * (taps + 1), np.int64)
    for row in range(height):
        if _has_run_out(data, value, position):
            break
        now, above = row % 3, (row + 2) % 3
        for channel in range(channels):
            for margin in range(_MARGIN):
                known[now, margin, channel] = known[above, _MARGIN, channel]
                known[above, width + _MARGIN + margin, channel] = known[above, width + _MARGIN - 1, channel]
        for column in range(_MARGIN, width + _MARGIN):
            energy, earlier_error, earlier_change = 512, 0, 0
            for channel in range(channels):
                # Inputs are doubled differences from the mean of west and north. Later colours take off
                # the first one's, which leaves them far less correlated and speeds the learning.
                base = known[now, column - 1, channel] + known[above, column, channel]
                first, activity = channel * (taps + 1), 0
                for tap in range(taps):
                    y, x = (row + 3 - _NEIGHBOURS[tap, 0]) % 3, column + _NEIGHBOURS[tap, 1]
                    inputs[first + tap] = 2 * known[y, x, channel] - base - (inputs[tap] if channel else 0)
                    energy += inputs[first + tap] ** 2
                    activity += _ERROR_WEIGHTS[tap] * errors[y, x, channel]
                total = 0
                for i in range(first + taps):
                    total += weights[channel, i] * inputs[i]
                fine = ((base + earlier_change << _WEIGHT_BITS) + total) >> _WEIGHT_BITS + 1 - _FRACTION_BITS
                fine = min(max(fine, 0), 255 << _FRACTION_BITS)
                predicted = fine + (1 << _FRACTION_BITS - 1) >> _FRACTION_BITS
                level = np.searchsorted(_CONTEXT_EDGES, activity + earlier_error, "right")
                context = channel * _CONTEXTS + level

                if len(tables):
                    residual, value, span, position = decode_symbol(
                        data, value, span, position, tables, context
                    )
                    samples[row, column - _MARGIN, channel] = predicted + residual & 255
                sample = np.int64(samples[row, column - _MARGIN, channel])
                residual = (sample - predicted + 128 & 255) - 128
                counts[context, token_of(abs(residual))] += 1
                if not len(tables):
                    index = (row * width + column - _MARGIN) * channels + channel
                    residuals[index], contexts[index] = residual, context

                error = (sample << _FRACTION_BITS) - fine
                known[now, column, channel], errors[now, column, channel] = sample, abs(error)
                # The extra ten bits keep a small step from vanishing in the division.
                step = (error << _WEIGHT_BITS + 1 - _FRACTION_BITS - _LEARNING_SHIFT + 10) // energy
                for i in range(first + taps):
                    weights[channel, i] += step * inputs[i] + 512 >> 10
                earlier_error = (2 if channel == 0 else 8) * abs(int(error))
                if channel == 0:
                    earlier_change = 2 * sample - base
                inputs[first + taps] = 2 * sample - base - (earlier_change if channel else 0)
                energy += inputs[first + taps] ** 2
    return value, position
