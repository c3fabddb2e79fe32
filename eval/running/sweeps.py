"""The settings at which a codec is measured, and how they adapt to the images."""

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from ratelab.disk.names import printable
from ratelab.errors import RatelabError, check_choice
from ratelab.eval.rd.bjontegaard import Range

Kind = Literal["quality", "bpp", "psnr", "lossless", "member"]
DEFAULT_RANGE = (28.0, 38.0)
MAX_POINTS = 14
_MIN_POINTS = 4
_OVERSHOOT = 0.5  # dB past an end of the range, so that one step usually gets there


class SweepPoint(NamedTuple):
    """One argument of `Codec.encode`, or else the number and the `label` of a model or a folder."""

    kind: Kind
    value: float = 1
    label: str = ""
    quality: float | None = None
    """The quality to ask of a labelled model."""

    def __str__(self) -> str:
        return self.label or (self.kind if self.kind == "lossless" else f"{self.kind}={self.value:g}")


@dataclass(frozen=True)
class Sweep:
    kind: Kind
    values: tuple[float, ...] = (1,)
    adaptive: bool = False
    labels: tuple[str, ...] = ()
    qualities: Range = (1, 100)
    """The qualities that an adaptive sweep stays within."""
    levels: tuple[float, ...] = ()
    """The quality to ask of each labelled model."""

    def setting(self, value: float) -> SweepPoint:
        if not self.labels:
            return SweepPoint(self.kind, value)
        index = int(value)
        return SweepPoint(self.kind, value, self.labels[index], self.levels[index] if self.levels else None)


def fixed_points(labels: Collection[str], qualities: tuple[float, ...] = ()) -> Sweep:
    """A point for each of some models, levels or folders."""
    return Sweep("member", tuple(range(len(labels))), labels=tuple(map(printable, labels)), levels=qualities)


def parse_sweep(text: str) -> Sweep:
    """`quality:10,50,90`, `bpp:0.25,1`, `psnr:30,36` or `lossless`."""
    kind, _, numbers = (part.strip() for part in str(text).partition(":"))
    check_choice("sweep", kind, ("quality", "bpp", "psnr", "lossless"))
    if kind == "lossless" and not numbers:
        return Sweep("lossless")
    try:
        values = sorted({float(number) for number in numbers.split(",")})
    except ValueError:
        values = [math.nan]
    if kind == "lossless" or not all(
        1 <= v <= 100 if kind == "quality" else 0 < v < math.inf for v in values
    ):
        raise RatelabError(
            f"cannot read the sweep {text!r}; write quality:10,50,90 (1 to 100), "
            "bpp:0.25,1, psnr:30,36 or lossless"
        )
    return Sweep(kind, tuple(values))  # type: ignore[arg-type]


def first_sweep(text: str, qualities: Range = (1, 100)) -> Sweep:
    """A codec's `first_sweep`, within the qualities that it serves. More points follow where they can."""
    sweep, low, high = parse_sweep(text), math.ceil(qualities[0]), math.floor(qualities[1])
    if high - low < 2:
        return Sweep("quality", tuple(sorted(set(qualities))))
    if (low, high) == (1, 100):
        return Sweep(sweep.kind, sweep.values, adaptive=sweep.kind in _AXES)
    inside = [value for value in sweep.values if sweep.kind == "quality" and low <= value <= high]
    return Sweep("quality", tuple(inside if len(inside) > 1 else (low, high)), True, qualities=(low, high))


@dataclass(frozen=True)
class _Axis:
    """Settings move in whole steps, so that runs on nearly the same images share cached points."""

    lowest: int
    highest: int
    longest_stride: int
    widest_gap: float  # between neighbours, as a share of the range
    logarithmic: bool

    def step_of(self, value: float) -> int:
        return round(2 * math.log2(value) if self.logarithmic else value)

    def value_of(self, step: int) -> float:
        return float(f"{2 ** (step / 2):.4g}") if self.logarithmic else step


_AXES = {"quality": _Axis(1, 100, 45, 0.32, False), "bpp": _Axis(-16, 8, 4, 0.56, True)}


def _axis(kind: Kind, qualities: Range) -> _Axis:
    axis = _AXES[kind]
    return replace(axis, lowest=int(qualities[0]), highest=int(qualities[1])) if kind == "quality" else axis


def reach(sweep: Sweep, psnr_at: Mapping[float, float]) -> Range:
    """The PSNRs past which a sweep is known not to go. An end that it may still extend is infinite."""
    finite = [psnr for psnr in psnr_at.values() if math.isfinite(psnr)]
    low, high = min(finite, default=-math.inf), max(finite, default=math.inf)
    if not sweep.adaptive:
        return low, high
    axis = _axis(sweep.kind, sweep.qualities)
    steps = [axis.step_of(value) for value in psnr_at]
    return low if min(steps) <= axis.lowest else -math.inf, high if max(steps) >= axis.highest else math.inf


def shared_window(wanted: Range, a: Range, b: Range) -> Range:
    """`wanted` if two codecs both reach half of it, or else the nearest range as wide that they do reach."""
    low, high = max(a[0], b[0]), min(a[1], b[1])
    width = wanted[1] - wanted[0]
    if high <= low or min(high, wanted[1]) - max(low, wanted[0]) >= width / 2:
        return wanted
    start = max(low, min(wanted[0], high - width))
    return start, min(start + width, high)


def next_values(
    kind: Kind, psnr_at: Mapping[float, float], window: Range, qualities: Range = (1, 100)
) -> set[float]:
    """More settings to measure so that the curve covers the window, closely enough to interpolate.

    `psnr_at` has the mean PSNR of each setting tried: infinite if exact, and NaN if it failed.
    """
    axis = _axis(kind, qualities)
    tried = {axis.step_of(value) for value in psnr_at}
    points = sorted((axis.step_of(value), psnr) for value, psnr in psnr_at.items() if math.isfinite(psnr))
    if not points:
        exact = any(map(math.isinf, psnr_at.values()))
        return {axis.value_of(axis.lowest)} if exact and axis.lowest not in tried else set()
    low, high = window
    steps = set()
    if points[0][1] > low:
        steps.add(_beyond(points[:2], low - _OVERSHOOT, -1, axis, tried))
    if points[-1][1] < high:
        steps.add(_beyond(points[:-3:-1], high + _OVERSHOOT, 1, axis, tried))
    gaps = [(a, b) for a, b in itertools.pairwise(points) if b[1] > low and a[1] < high and b[0] - a[0] > 1]
    for (a, psnr_a), (b, psnr_b) in gaps:
        parts = min(math.ceil((psnr_b - psnr_a) / (axis.widest_gap * (high - low))), 4)
        steps |= {round(a + (b - a) * part / parts) for part in range(1, parts)}
    if not steps - tried and len(points) < _MIN_POINTS:
        steps = {(a + b) // 2 for (a, _), (b, _) in gaps}
    return {axis.value_of(step) for step in sorted(steps - tried)[: max(MAX_POINTS - len(tried), 0)]}


def _beyond(end: list[tuple[int, float]], target: float, direction: int, axis: _Axis, tried: set[int]) -> int:
    """Extend the line through a curve's outermost point and its neighbour to the target PSNR."""
    (step, psnr), (inner_step, inner_psnr) = end[0], end[-1]
    slope = (psnr - inner_psnr) / (step - inner_step) if step != inner_step else 0
    stride = min(math.ceil(abs(target - psnr) / slope) if slope > 0 else math.inf, axis.longest_stride)
    # A setting further out has failed or was exact: go half way to it.
    walls = [abs(other - step) // 2 for other in tried if (other - step) * direction > 0]
    return int(min(max(step + direction * min([stride, *walls]), axis.lowest), axis.highest))
