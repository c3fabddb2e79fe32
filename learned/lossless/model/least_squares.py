"""A linear predictor, fitted by weighted least squares to the samples nearby (Meyer and Tischer, 2001).

Columns are grouped into cells. Each cell keeps the normal equations of its samples, which fade row by row.
On entering a cell, the coder adds up those of three cells, and improves the cell's last solution by a few
steps of conjugate gradients. A ridge draws the solution towards the mean of the recent ones.
"""

import numpy as np

from ratelab.learned.lossless.geometry import LONGEST_SIDE
from ratelab.learned.lossless.portable_math import f32, snapped
from ratelab.native.compilation import at, helper, inlined
from ratelab.native.records import Record, record
from ratelab.native.vectors import Vector, combination, load_row, store_row, total

TAPS = 32
_CELL = 16
_CELLS = LONGEST_SIDE // _CELL + 2
_FADE = 0.85
_BESIDE = 0.35  # the weight of the cells on either side
_RIDGE = 25.0
_MEAN_RATE = 0.02
_STEPS = 6
_FROM_LEFT = 0.15  # the share of the last cell's solution in the start
_ERROR_SHARE, _LEAST_VARIANCE = 0.06, 0.5

_VECTOR, _ROWS = ("f4", TAPS), TAPS + 1
FIT = record(
    cell="i8",  # the one that is open, or zero
    pending="i8",
    taps=_VECTOR,
    solution=_VECTOR,
    mean=_VECTOR,
    scratch=_VECTOR,
    samples=("f4", (_CELL + 1, TAPS)),
    weighted=("f4", (_CELL + 1, TAPS)),  # each sample's taps times its weight
    targets=("f4", _CELL + 1),  # likewise
    system=("f4", (_ROWS, TAPS)),  # the matrix, and the right-hand side below it
    solutions=("f4", (_CELLS, TAPS)),
    cells=("f4", (_CELLS * _ROWS, TAPS)),
)


@inlined
def predict(fit: Record, x: int) -> tuple[float, float]:
    """Two predictions from `fit.taps`, in column `x`: by the local solution, and by the recent ones' mean."""
    if fit.cell != x // _CELL + 1:
        close_cell(fit)
        fit.cell = x // _CELL + 1
        _solve(fit)
    taps = load_row(fit.taps, 0)
    return total(taps * load_row(fit.solution, 0)), total(taps * load_row(fit.mean, 0))


@inlined
def add_sample(fit: Record, target: float, error: float, scale: float) -> None:
    """A sample counts by the inverse of its variance, as the errors nearby and its own suggest it."""
    weight, taps = 1 / (scale * scale + _ERROR_SHARE * error * error + _LEAST_VARIANCE), load_row(fit.taps, 0)
    store_row(fit.samples, fit.pending, taps)
    store_row(fit.weighted, fit.pending, taps * weight)
    fit.targets[at(fit.pending)] = target * weight
    fit.pending += 1


@helper
def close_cell(fit: Record) -> None:
    """Add the open cell's new samples to its equations."""
    if fit.cell:
        first = fit.cell * _ROWS
        for row in range(TAPS):
            _add_row(fit.cells, first + row, combination(fit.weighted[:, row], fit.samples, fit.pending))
        _add_row(fit.cells, first + TAPS, combination(fit.targets, fit.samples, fit.pending))
    fit.cell = fit.pending = 0


@inlined
def _add_row(cells: np.ndarray, row: int, new: Vector) -> None:
    # The constant keeps it from fading to subnormal numbers.
    store_row(cells, row, load_row(cells, row) * _FADE + new + 1e-8)


@helper
def _solve(fit: Record) -> None:
    cells, system, first = fit.cells, fit.system, fit.cell * _ROWS
    for row in range(_ROWS):
        own = first + row
        beside = load_row(cells, own - _ROWS) + load_row(cells, own + _ROWS)
        store_row(system, row, load_row(cells, own) + beside * _BESIDE)
    for tap in range(TAPS):
        fit.scratch[tap] = system[tap, tap]
    diagonal, mean = load_row(fit.scratch, 0) + _RIDGE, load_row(fit.mean, 0)
    left = _FROM_LEFT if cells[at(first), 0] > 0 else 1.0  # a cell that is new has no solution to start from
    solution = load_row(fit.solution, 0) * left + load_row(fit.solutions, fit.cell) * (1 - left)
    residual = load_row(system, TAPS) + mean * _RIDGE - _product(fit, solution)
    direction, before = mean * 0, f32(1)
    for _ in range(_STEPS):
        scaled = residual / diagonal
        size = total(residual * scaled)
        if not size > 1e-6:
            break
        direction = scaled + direction * (size / before)
        product = _product(fit, direction)
        curvature, before = total(direction * product), size
        if not curvature > 1e-4 * size:  # rounding has spoiled the matrix
            break
        solution = solution + direction * (size / curvature)
        residual = residual - product * (size / curvature)
    solution = snapped(solution) if total(solution * solution) < 64 else mean
    store_row(fit.solution, 0, solution)
    store_row(fit.solutions, fit.cell, solution)
    store_row(fit.mean, 0, snapped(mean + (solution - mean) * _MEAN_RATE))


@inlined
def _product(fit: Record, vector: Vector) -> Vector:
    store_row(fit.scratch, 0, vector)
    return combination(fit.scratch, fit.system, TAPS) + vector * _RIDGE
