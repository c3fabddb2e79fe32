"""Wavelet transforms by lifting (Sweldens, 1996): batched, differentiable, of any size, exactly invertible.

    x ─ split ─┬─ even ──┬──────── + ── × low_scale ── low
               │      predict    update
               └─ odd ── + ────────┴─── × high_scale ─ high

The 5/3 and 9/7 wavelets have the scaling and the mirrored edges of ITU-T T.800 annex F.
"""

import math
from collections.abc import Sequence, Sized
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from ratelab.classical.arguments import Values, as_tensor, check_count
from ratelab.errors import RatelabError, check_choice

__all__ = [
    "WAVELETS",
    "LearnableWavelet",
    "LiftingStep",
    "Pyramid",
    "Wavelet",
    "dwt",
    "dwt2",
    "idwt",
    "idwt2",
    "synthesis_gains",
]


@dataclass(frozen=True)
class LiftingStep:
    """Adds a filtered copy of one half of the samples to the other half.

    "predict" is odd[n] += Σ taps[k]·even[n + first + k], and "update" is even[n] += Σ taps[k]·odd[n + first
    + k]. By default the taps are centred on the sample that changes. Taps in a tensor receive gradients.

    >>> differences = Wavelet([LiftingStep("predict", [-1.0])])
    >>> dwt(torch.tensor([1.0, 4, 2, 8]), differences)
    [tensor([1., 2.]), tensor([3., 6.])]
    """

    kind: Literal["predict", "update"]
    taps: Sequence[float] | Tensor
    first: int | None = None

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, ("predict", "update"))
        if as_tensor("taps", self.taps).ndim != 1:
            raise RatelabError("taps must be a flat list of numbers")


@dataclass(frozen=True)
class Wavelet:
    """Lifting steps, then a scale for each band. Past its edges a signal is mirrored, or else is zero.

    >>> means = Wavelet([LiftingStep("predict", [-1.0]), LiftingStep("update", [0.5])])
    >>> dwt(torch.tensor([1.0, 3, 2, 8]), means)
    [tensor([2., 5.]), tensor([2., 6.])]
    """

    steps: Sequence[LiftingStep]
    low_scale: float = 1.0
    high_scale: float = 1.0
    mirror: bool = True

    def __post_init__(self) -> None:
        if self.low_scale == 0 or self.high_scale == 0:
            raise RatelabError("low_scale and high_scale must not be zero")


_K = 1.230174104914001  # T.800 table F.4, as are the four taps below
WAVELETS = {
    # Pair averages and half-differences.
    "haar": Wavelet((LiftingStep("predict", (-1.0,)), LiftingStep("update", (0.5,))), 1.0, -0.5, False),
    "5/3": Wavelet((LiftingStep("predict", (-0.5, -0.5)), LiftingStep("update", (0.25, 0.25)))),
    "9/7": Wavelet(
        (
            LiftingStep("predict", (-1.586134342059924,) * 2),
            LiftingStep("update", (-0.052980118572961,) * 2),
            LiftingStep("predict", (0.882911075530934,) * 2),
            LiftingStep("update", (0.443506852043971,) * 2),
        ),
        1 / _K,
        _K,
    ),
}


class LearnableWavelet(nn.Module):
    """A wavelet whose taps are parameters, starting from `initial`. It inverts whatever they become.

    >>> wavelet = LearnableWavelet("5/3")
    >>> dwt(torch.rand(8), wavelet)[1].abs().sum().backward()
    >>> wavelet.taps[0].grad.shape
    torch.Size([2])
    """

    def __init__(self, initial: "WaveletLike" = "9/7") -> None:
        super().__init__()
        self.initial = _resolve(initial)
        self.taps = nn.ParameterList(
            torch.as_tensor(step.taps, dtype=torch.get_default_dtype()).detach().clone()
            for step in self.initial.steps
        )

    def current(self) -> Wavelet:
        steps = [replace(step, taps=taps) for step, taps in zip(self.initial.steps, self.taps, strict=True)]
        return replace(self.initial, steps=steps)


WaveletLike = str | Wavelet | LearnableWavelet


class Pyramid(NamedTuple):
    """The subbands of an image: the coarsest low band, then (HL, LH, HH) a level, from coarse to fine.

    HL is high-pass along each row, so it shows vertical edges. In a mosaic it lies right of the low band.

    >>> [len(band) for band in dwt2(torch.rand(8, 8), levels=2).bands()]
    [2, 2, 2, 2, 4, 4, 4]
    """

    low: Tensor
    details: list[tuple[Tensor, Tensor, Tensor]]

    def bands(self) -> list[Tensor]:
        """All subbands in one list: LL, HL, LH, HH, HL, …"""
        return [self.low, *(band for level in self.details for band in level)]

    @classmethod
    def from_bands(cls, bands: Sequence[Tensor]) -> "Pyramid":
        if len(bands) % 3 != 1:
            raise RatelabError(f"bands must be one low band and three a level, not {len(bands)} in all")
        return cls(bands[0], [(bands[i], bands[i + 1], bands[i + 2]) for i in range(1, len(bands), 3)])


def dwt(x: Values, wavelet: WaveletLike = "9/7", *, levels: int = 1, integer: bool = False) -> list[Tensor]:
    """Transform the last dimension into [low, coarsest high, …, finest high].

    n samples split into ⌈n/2⌉ low and ⌊n/2⌋ high ones, so a band may be empty. With `integer`, every step is
    rounded and the scales are left out: whole numbers map to whole numbers, and gradients pass straight on.

    >>> [band.tolist() for band in dwt(torch.tensor([2, 4, 6, 8, 10]), "5/3", integer=True)]
    [[2, 6, 10], [0, 0]]
    """
    check_count("levels", levels, 0)
    low, chosen = _samples(x, 1, integer), _resolve(wavelet)
    highs = []
    for _ in range(levels):
        low, high = _split(low, chosen, -1, integer, 0)
        highs.append(high)
    return [low, *reversed(highs)]


def idwt(bands: Sequence[Tensor], wavelet: WaveletLike = "9/7", *, integer: bool = False) -> Tensor:
    """The inverse of `dwt`.

    >>> idwt([torch.tensor([2, 6, 10]), torch.tensor([0, 0])], "5/3", integer=True).tolist()
    [2, 4, 6, 8, 10]
    """
    (low, *highs), chosen = as_bands(bands), _resolve(wavelet)
    for high in highs:
        low = _merge(low, high, chosen, -1, integer, 0)
    return low


def dwt2(
    x: Values,
    wavelet: WaveletLike = "9/7",
    *,
    levels: int = 1,
    integer: bool = False,
    origin: tuple[int, int] = (0, 0),
) -> Pyramid:
    """Transform the last two dimensions, as `dwt` does one: columns first, then rows.

    `origin` is the (row, column) of the first sample on a larger grid, whose even places are the low ones.

    >>> dwt2(torch.rand(3, 20, 30), "9/7", levels=2).low.shape
    torch.Size([3, 5, 8])
    """
    check_count("levels", levels, 0)
    low, chosen = _samples(x, 2, integer), _resolve(wavelet)
    details = []
    for level in range(levels):
        row, column = _parities(origin, level)
        top, bottom = _split(low, chosen, -2, integer, row)
        low, hl = _split(top, chosen, -1, integer, column)
        details.append((hl, *_split(bottom, chosen, -1, integer, column)))
    return Pyramid(low, details[::-1])


def idwt2(
    pyramid: Pyramid, wavelet: WaveletLike = "9/7", *, integer: bool = False, origin: tuple[int, int] = (0, 0)
) -> Tensor:
    """The inverse of `dwt2`.

    >>> x = torch.rand(20, 30)
    >>> torch.allclose(idwt2(dwt2(x, levels=3)), x, atol=1e-4)
    True
    """
    (low, details), chosen = as_pyramid(pyramid), _resolve(wavelet)
    for index, (hl, lh, hh) in enumerate(details):
        row, column = _parities(origin, len(details) - 1 - index)
        top = _merge(low, hl, chosen, -1, integer, column)
        low = _merge(top, _merge(lh, hh, chosen, -1, integer, column), chosen, -2, integer, row)
    return low


def synthesis_gains(wavelet: WaveletLike = "9/7", *, levels: int = 1, integer: bool = False) -> list[float]:
    """The norm of the picture that one unit coefficient gives, for each band of `Pyramid.bands`.

    An error e in a coefficient away from the edges adds (e·gain)² to the image's squared error.

    >>> [round(gain, 3) for gain in synthesis_gains("5/3")]
    [1.5, 1.038, 1.038, 0.719]
    """
    check_count("levels", levels, 0)
    chosen = _resolve(wavelet)
    chosen = replace(chosen, low_scale=1.0, high_scale=1.0) if integer else chosen
    half = 2 * sum(len(step.taps) + abs(step.first or 0) for step in chosen.steps) + 2
    impulses = torch.zeros(2, 2, 2 * half, dtype=torch.float64)
    impulses[0, 0, half] = impulses[1, 1, half] = 1
    responses = idwt(list(impulses), chosen).detach()
    norms = [[1.0, 1.0]]
    for level in range(levels):
        if level < 10:
            norms.append([float(norm) for norm in responses.norm(dim=1)])
            responses = idwt([responses, torch.zeros_like(responses)], chosen).detach()
        else:  # the responses have converged in shape, so each level scales them as the last one did
            norms.append([last * last / before for before, last in zip(*norms[-2:], strict=True)])
    details = (gain for low, high in norms[:0:-1] for gain in (low * high, low * high, high * high))
    return [norms[-1][0] ** 2, *details]


def as_bands(bands: Sequence[Tensor]) -> list[Tensor]:
    if not isinstance(bands, Sized) or len(bands) == 0:
        raise RatelabError("bands must hold at least the low band")
    return [as_tensor("bands", band, dims=1, or_empty=True) for band in bands]


def as_pyramid(pyramid: Pyramid) -> Pyramid:
    if not (isinstance(pyramid, tuple | list) and len(pyramid) == 2 and isinstance(pyramid[1], Sequence)):
        raise RatelabError(f"pyramid must be what dwt2 or fwt2 returns, not {type(pyramid).__name__}")
    return Pyramid(as_tensor("pyramid", pyramid[0], dims=2, or_empty=True), pyramid[1])


def _resolve(wavelet: WaveletLike) -> Wavelet:
    if isinstance(wavelet, LearnableWavelet):
        return wavelet.current()
    if isinstance(wavelet, Wavelet):
        return wavelet
    check_choice("wavelet", wavelet, list(WAVELETS))
    return WAVELETS[wavelet]


def _samples(x: Values, dims: int, integer: bool) -> Tensor:
    x = as_tensor("x", x, dims=dims)
    return x if x.is_floating_point() or x.is_complex() else x.long() if integer else x.double()


def _parities(origin: tuple[int, int], level: int) -> list[int]:
    return [math.ceil(start / 2**level) % 2 for start in origin]


def _every_other(start: int, dim: int) -> tuple:
    return (..., slice(start, None, 2), *[slice(None)] * (-1 - dim))


def _split(x: Tensor, wavelet: Wavelet, dim: int, integer: bool, parity: int) -> tuple[Tensor, Tensor]:
    low, high = x[_every_other(parity, dim)], x[_every_other(1 - parity, dim)]
    if x.shape[dim] <= 1:
        return low, high * 2  # T.800 F.4.8.2
    for step in wavelet.steps:
        low, high = _lift(low, high, step, 1, wavelet.mirror, dim, integer, parity)
    return (low, high) if integer else (low * wavelet.low_scale, high * wavelet.high_scale)


def _merge(low: Tensor, high: Tensor, wavelet: Wavelet, dim: int, integer: bool, parity: int) -> Tensor:
    shape, other = list(low.shape), list(high.shape)
    shape[dim] = other[dim] = low.shape[dim] + high.shape[dim]
    if shape != other or low.shape[dim] != (shape[dim] + 1 - parity) // 2:
        raise RatelabError(f"bands of shapes {tuple(low.shape)} and {tuple(high.shape)} do not fit together")
    if not integer and not (low.is_floating_point() or low.is_complex()):
        low, high = low.double(), high.double()
    if shape[dim] <= 1:
        return low if parity == 0 else high / 2 if high.is_floating_point() else high // 2
    if not integer:
        low, high = low / wavelet.low_scale, high / wavelet.high_scale
    for step in reversed(wavelet.steps):
        low, high = _lift(low, high, step, -1, wavelet.mirror, dim, integer, parity)
    x = low.new_empty(shape)
    x[_every_other(parity, dim)], x[_every_other(1 - parity, dim)] = low, high
    return x


def _lift(
    low: Tensor,
    high: Tensor,
    step: LiftingStep,
    sign: int,
    mirror: bool,
    dim: int,
    integer: bool,
    parity: int,
) -> tuple[Tensor, Tensor]:
    """Do one step (sign 1), or undo it (sign −1)."""
    predict, count = step.kind == "predict", len(step.taps)
    source, target = (low, high) if predict else (high, low)
    source = source if source.is_floating_point() or source.is_complex() else source.double()
    first = step.first if step.first is not None else -((count - predict) // 2)
    first += -parity if predict else parity
    size, available = target.shape[dim], source.shape[dim]
    last = first + size + count - 1
    # The source's samples sit at places `offset`, `offset` + 2, … of the signal, which mirrors at both ends.
    offset, period = parity if predict else 1 - parity, 2 * (size + available - 1)

    def outside(index: int) -> Tensor:
        place = (2 * index + offset) % period
        sample = source.narrow(dim, min(place, period - place) // 2, 1)
        return sample if mirror else torch.zeros_like(sample)

    pieces = [*map(outside, range(first, 0)), source, *map(outside, range(available, last))]
    extended = torch.cat(pieces, dim) if len(pieces) > 1 else source
    windows = [extended.narrow(dim, max(first, 0) + k, size) for k in range(count)]
    if isinstance(step.taps, Tensor) or integer:
        taps = step.taps.to(source) if isinstance(step.taps, Tensor) else step.taps
        change = sum((w * tap for w, tap in zip(windows[1:], taps[1:], strict=True)), windows[0] * taps[0])
        if integer:
            change = ((change.detach() + 0.5).floor() + (change - change.detach())).to(target.dtype)
        target = torch.add(target, change, alpha=sign)
    else:
        for window, tap in zip(windows, step.taps, strict=True):
            target = torch.add(target, window, alpha=sign * tap)
    return (low, target) if predict else (target, high)
