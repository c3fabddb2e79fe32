"""How the bit-level loops are compiled."""

from typing import Any

from numba import njit

# Untyped, because compiled code treats Python's and NumPy's integers as one and a type checker does not.
compiled: Any = njit(cache=True, nogil=True, error_model="numpy")
