"""Elementary functions of float64 arrays, to 12 digits or more, from single IEEE 754 operations.

Each NumPy operator is a loop of its own, so no product is fused with a sum.
"""

import math
from collections.abc import Sequence

import numpy as np

LN2 = 0.6931471805599453
# Each constant in two parts. The first is short, so that its multiples are exact (Cody and Waite 1980).
_LN2_PARTS = 0.6931471787393093, 1.8206359985041462e-09
_PI_PARTS = 3.141592651605606, 1.984187159361081e-09

_EXPM1 = [1 / math.factorial(n) for n in range(1, 13)]
_ARTANH = [1 / n for n in range(1, 21, 2)]
_SIN = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)]
_COS = [(-1) ** n / math.factorial(2 * n) for n in range(11)]
_ERF = [(-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(11)]
# A Chebyshev fit of (x + 3) · exp(x²) · erfc(x) for x from 0 to 28, in powers of (x − 3) / (x + 3).
_ERFC = [
    1.074006907088351, -0.8833944531700014, 0.5902283571015533, -0.31046726189245916,
    0.11952776138389855, -0.026827234777722222, -0.001212418057253775, 0.0030340631741422185,
    -0.0005482989436236558, -0.00027678152409632513, 0.000107515524323017, 3.0398337086683642e-05,
    -1.7353655428408505e-05, -4.719429640019205e-06, 2.589681720921542e-06, 9.167088291583298e-07,
    -2.6277209664442393e-07, -1.363049724420967e-07, -6.230269050672152e-09,
]  # fmt: skip


def _polynomial(coefficients: Sequence[float], x: np.ndarray) -> np.ndarray:
    result = np.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result *= x
        result += coefficient
    return result


def _scaled_exp(small: np.ndarray, twos: np.ndarray) -> np.ndarray:
    return np.ldexp(1 + small * _polynomial(_EXPM1, small), twos.astype(np.int32))


def exp(x: np.ndarray) -> np.ndarray:
    x = x.clip(-750, 750)
    twos = np.rint(x / LN2)
    return _scaled_exp(x - twos * _LN2_PARTS[0] - twos * _LN2_PARTS[1], twos)


def exp2(x: np.ndarray) -> np.ndarray:
    x = x.clip(-1100, 1100)
    twos = np.rint(x)
    return _scaled_exp((x - twos) * LN2, twos)


def expm1(x: np.ndarray) -> np.ndarray:
    return np.where(np.abs(x) < LN2 / 2, x * _polynomial(_EXPM1, x), exp(x) - 1)


def log2(x: np.ndarray) -> np.ndarray:
    mantissa, twos = np.frexp(x)
    low = mantissa < math.sqrt(0.5)
    mantissa = np.where(low, 2 * mantissa, mantissa)
    ratio = (mantissa - 1) / (mantissa + 1)
    result = (twos - low) + 2 / LN2 * ratio * _polynomial(_ARTANH, ratio * ratio)
    return np.select([x == 0, x == np.inf, x > 0], [-np.inf, np.inf, result], np.nan)


def log(x: np.ndarray) -> np.ndarray:
    return log2(x) * LN2


def log1p(x: np.ndarray) -> np.ndarray:
    """The ratio undoes the rounding of 1 + x (Goldberg 1991, theorem 4)."""
    grown = 1 + x
    return np.where((grown == 1) | (x == np.inf), x, log(grown) * (x / (grown - 1)))


def erfc(x: np.ndarray) -> np.ndarray:
    size = np.minimum(np.abs(x), 28)
    tail = exp(-size * size) * _polynomial(_ERFC, (size - 3) / (size + 3)) / (size + 3)
    return np.where(x < 0, 2 - tail, tail)


def erf(x: np.ndarray) -> np.ndarray:
    return np.where(np.abs(x) < 0.5, 2 / math.sqrt(math.pi) * x * _polynomial(_ERF, x * x), 1 - erfc(x))


def sin(x: np.ndarray) -> np.ndarray:
    sign, small = _half_turns(x)
    return sign * small * _polynomial(_SIN, small * small)


def cos(x: np.ndarray) -> np.ndarray:
    sign, small = _half_turns(x)
    return sign * _polynomial(_COS, small * small)


def _half_turns(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Past 10⁸ the remainder loses its digits, though alike on every machine."""
    turns = np.rint(x / math.pi)
    small = (x - turns * _PI_PARTS[0] - turns * _PI_PARTS[1]).clip(-1.6, 1.6)
    return 1 - 2 * (turns - 2 * np.floor(turns / 2)), small
