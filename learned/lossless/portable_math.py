"""Floating-point functions that give the same bits on every processor.

They use only IEEE 754's sum, product, quotient and square root, each rounded by itself, in a fixed order:
no fused multiply-add, no library function. No result depends on a subnormal number either, since a program
may have told the processor to flush those to zero.
"""

from decimal import Context, Decimal
from typing import Any

import numpy as np

from ratelab.native.compilation import inlined, whole

f32: Any = np.float32
LN2 = 0.6931471805599453
_REACH, _STEPS = 16, 16  # the sigmoid is tabulated from −16 to 16, in sixteenths
_KEY_FACTOR, HASH_FACTOR = np.uint64(0x2545F4914F6CDD1D), np.uint64(0x5851F42D4C957F2D)
_DIGITS = Context(prec=30)
_SIGMOID = np.array(
    [
        1 / (1 + float(_DIGITS.exp(Decimal.from_float(_REACH - step / _STEPS))))
        for step in range(2 * _REACH * _STEPS + 2)
    ]
)


@inlined
def clamp(x: float, low: float, high: float) -> float:
    """`x` within the bounds. NaN gives `low`, so that no stream can lead to a stray index."""
    x = x if x > low else low
    return x if x < high else high


@inlined
def sigmoid(x: float) -> float:
    place = clamp((x + _REACH) * _STEPS, 0.0, 2.0 * _REACH * _STEPS)
    step = np.int64(place)
    below = _SIGMOID[np.uint64(step)]
    return below + (place - step) * (_SIGMOID[np.uint64(step + 1)] - below)


@inlined
def log(x: float) -> float:
    """The natural logarithm to 0.001, from the number's exponent and a cubic in its mantissa."""
    bits: Any = np.float64(x).view(np.int64)
    t = (bits & (1 << 52) - 1) * (1 / (1 << 52))
    return ((bits >> 52) - 1023 + t * (1.42286 + t * (t * 0.15922 - 0.58208))) * LN2


@inlined
def rough_log(x: float) -> float:
    """The natural logarithm of a float32 to 0.06, from its bits read as an integer."""
    return f32(f32(x).view(np.int32) - (127 << 23)) * f32(LN2 / (1 << 23))


@inlined
def exp(x: float) -> float:
    """The exponential function to a relative 0.0002, for x within ±700."""
    power = x * (1 / LN2) + 1023
    exponent: Any = np.int64(power)
    t = power - exponent
    return whole(exponent << 52).view(np.float64) * (1 + t * (0.6951 + t * (0.2262 + t * 0.0787)))


@inlined
def snapped(x: Any) -> Any:
    """A small float32 or a vector, rounded to a grid of about 2^-20, so that it cannot become subnormal."""
    return x + f32(12) - f32(12)


@inlined
def hashed(key: int, value: int) -> int:
    """A hash of two numbers. It is computed unsigned, because only then is overflow defined."""
    product = (np.uint64(key) * _KEY_FACTOR + np.uint64(value)) * HASH_FACTOR
    return np.int64(product ^ product >> np.uint64(32))  # type: ignore[return-value]
