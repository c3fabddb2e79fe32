"""The entropy model that goes with trellis-coded quantization: its distributions and its gradients."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ratelab.learned.entropy import trellis
from ratelab.learned.entropy.channel import Channel, Estimator, Stream, flat, unflat
from ratelab.learned.entropy.tokens import (
    FIRST_MAGNITUDE,
    PLAIN_BITS,
    PROBABILITY_BITS,
    SKIP,
    TOKENS,
    cumulative_frequencies,
    token_masses,
    tokens_of,
)
from ratelab.learned.entropy.trellis import FITTED_POINTS
from ratelab.learned.exact.fixed_point import portable_exp, portable_log, snap

ERROR_WEIGHT = 3.0
"""The bits that one squared step of error is worth: the slope at which this quantizer does best."""

_SCALES = 96
_SCALES_PER_E = 8
_UNIT_SCALE = 40  # the index of σ = 1 step
_FIRST_TRELLIS_SCALE = 22
_TAILS = (0.01, 0.05, 0.1, 0.15, 0.21, 0.28, 0.36, 0.45)
_SCALES_PER_GROUP = 2  # neighbouring scales share their fitted values
_MOST_BITS = (PLAIN_BITS + PROBABILITY_BITS).astype(np.float32)  # the range coder's floor under each token
_LEASH_LENGTH, _LEASH_SLOPE = 12, 1e-4
_ROWS_PER_SCALE = 2 * len(_TAILS)
_FIRST_TRELLIS_ROW = _FIRST_TRELLIS_SCALE * _ROWS_PER_SCALE


class Codebook(NamedTuple):
    """All that follows from the parameters alone. A row is a scale, a tail and a quantizer."""

    offsets: Tensor  # (rows, FITTED_POINTS): what to add to each lattice point
    extra_bits: Tensor  # (rows, FITTED_POINTS): what the fitted factors add to the formula's bits
    extra_slopes: Tensor  # (rows, 2): and to its slopes by scale and by tail
    costs: np.ndarray  # (rows, TOKENS), for the search
    tables: np.ndarray | None  # for the range coder


class TrellisModel(nn.Module):
    """Quantizes around a predicted mean, choosing indices by rate and distortion, and codes them.

    A magnitude exceeds x with probability 2 / (1 + (1 + a·x/σ)^(1/a)): logistic for a small tail a, and a
    power law for a large one. Learned factors on the first few magnitudes, and learned reconstruction
    points for them, fit the quantizer to each scale, as in the Lloyd iteration of Chou et al. 1989.

    Training runs the real quantizer, not a relaxation. A zero index passes its gradient to the mean, and
    any other to the value.
    """

    def __init__(self) -> None:
        super().__init__()
        groups = _SCALES // _SCALES_PER_GROUP
        self.log_factors = nn.Parameter(torch.zeros(groups * 2 * FITTED_POINTS))
        # Near one bit a sample, the first points do best well outside the lattice.
        scales = ((torch.arange(groups) * _SCALES_PER_GROUP - _UNIT_SCALE) / _SCALES_PER_E).exp()
        offsets = torch.zeros(groups, 2, FITTED_POINTS)
        offsets[:, 0, 1] = ((0.55 - scales) / 0.3).clamp(0, 1)
        offsets[:, 1, 1] = (0.1 / scales).clamp(max=0.7)
        offsets[: _FIRST_TRELLIS_SCALE // _SCALES_PER_GROUP, 0, 1] = 0.3
        self.offsets = nn.Parameter(offsets.flatten())

    def codebook(self, channel: Channel) -> Codebook:
        formula = _formula()
        factors = _by_row(portable_exp((3 * self.log_factors.cpu().double()).clamp(-4, 4)))
        total = (factors * formula.fitted_masses).sum(1, keepdim=True)
        extra_bits = (total / factors).log2()
        extra_slopes = (factors[..., None] * formula.fitted_mass_slopes).sum(1) / total / math.log(2)
        fitted = np.minimum(np.arange(TOKENS), FITTED_POINTS - 1)
        costs = formula.rates[:, 0].view(-1, TOKENS).numpy() + extra_bits.detach().float().numpy()[:, fitted]
        costs = np.minimum(costs, _MOST_BITS)
        offsets = snap(_by_row(self.offsets.clamp(-0.75, 1.75)))
        if isinstance(channel, Estimator):
            return Codebook(offsets, extra_bits.to(offsets), extra_slopes.detach().to(offsets), costs, None)
        tables = cumulative_frequencies(formula.masses * factors.numpy()[:, fitted])
        return Codebook(offsets, extra_bits, extra_slopes, costs, tables)

    def forward(
        self,
        channel: Channel,
        codebook: Codebook,
        values: Tensor | None,
        *,
        mean: Tensor,
        log_scale: Tensor,
        tail: Tensor,
        present: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the decoded values and their distance from the mean. Both are 0 where not `present`.

        `tail` is about 0 for a typical distribution; each unit is one of the eight tabulated tails.
        """
        scale_index = log_scale * _SCALES_PER_E + _UNIT_SCALE
        tail_index = tail + 3
        rows = _nearest(scale_index, _SCALES) * _ROWS_PER_SCALE + _nearest(tail_index, len(_TAILS)) * 2
        if present is not None:
            rows, mean = torch.where(present, rows, SKIP), mean * present
        indices = None
        if values is not None:
            indices, rows = _search((values - mean).detach(), rows, codebook)
        if isinstance(channel, Stream):
            assert codebook.tables is not None
            indices, rows = channel.carry(indices, rows, codebook.tables, _FIRST_TRELLIS_ROW)
        assert indices is not None
        rows, magnitudes, signs = rows.clamp(min=0), indices.abs(), indices.sign()
        fitted = rows * FITTED_POINTS + magnitudes.clamp(max=FITTED_POINTS - 1)
        offsets = _look_up(codebook.offsets.flatten(), fitted)
        residual = signs * (2 * magnitudes - (rows & 1) + offsets)
        if not isinstance(channel, Estimator):
            return mean + residual, residual

        assert values is not None
        signs = signs.to(mean.dtype)
        value_change, mean_change = _change(values), _change(mean)
        live = signs.abs()
        follows = 1 if channel.refining else live
        decoded = mean + residual + follows * value_change - live * mean_change
        rates = _look_up(_formula().rates.to(mean), rows * TOKENS + tokens_of(magnitudes))
        slopes = rates[..., 1:3] + _look_up(codebook.extra_slopes, rows)
        outward_slope = rates[..., 3] * signs
        # The search has already traded each value's rate against its error, so while the encoder network
        # learns, the rate's slope must be the one that balances the error's (the envelope theorem). Any
        # other would be counted twice. A user who differentiates a frozen codec gets the density's slope.
        value_slope = outward_slope
        if self.training or channel.refining:
            value_slope = 2 * ERROR_WEIGHT * (values - decoded).detach() * follows
        bits = (rates[..., 0] + _look_up(codebook.extra_bits.flatten(), fitted)).minimum(rates[..., 4])
        bits = (
            bits
            + _pull(scale_index, slopes[..., 0], _SCALES)
            + _pull(tail_index, slopes[..., 1], len(_TAILS))
        )
        bits = bits + value_slope * value_change - outward_slope * mean_change
        channel.charge(bits if present is None else bits * present)
        return decoded, decoded - mean


def _change(x: Tensor) -> Tensor:
    """Zero, with the gradient of `x`."""
    return x - x.detach()


def _pull(index: Tensor, slope: Tensor, count: int) -> Tensor:
    """Zero, with `slope` as its gradient by an index into a table.

    Past the table's ends a push outwards gains nothing, and so would never cease: the network's state would
    grow until training diverged. There it is dropped, and far out a faint pull leads back.
    """
    excess = index.detach() - index.detach().clamp(0, count - 1)
    leash = _LEASH_SLOPE * functional.softshrink(excess, _LEASH_LENGTH)
    return (slope * (excess * slope >= 0) + leash) * _change(index)


def _nearest(index: Tensor, count: int) -> Tensor:
    return index.detach().round().nan_to_num_().clamp_(0, count - 1).int()


def _look_up(table: Tensor, index: Tensor) -> Tensor:
    """table[index] for an (N, C, h, w) index, keeping the channels last in memory."""
    index = index.permute(0, 2, 3, 1)
    return table.index_select(0, index.reshape(-1)).view(*index.shape, *table.shape[1:]).movedim(3, 1)


def _by_row(fitted: Tensor) -> Tensor:
    grouped = fitted.view(-1, 1, 2, FITTED_POINTS)
    return grouped.expand(-1, _SCALES_PER_GROUP * len(_TAILS), -1, -1).reshape(-1, FITTED_POINTS)


def _search(targets: Tensor, rows: Tensor, codebook: Codebook) -> tuple[Tensor, Tensor]:
    offsets = codebook.offsets.detach().float().cpu().numpy()
    images = zip(flat(targets.float()).reshape(len(rows), -1), flat(rows).reshape(len(rows), -1), strict=True)
    found = [
        trellis.search(*image, codebook.costs, offsets, ERROR_WEIGHT, _FIRST_TRELLIS_ROW) for image in images
    ]
    indices, used_rows = (unflat(np.concatenate(arrays), rows) for arrays in zip(*found, strict=True))
    return indices, used_rows


def integer_masses() -> np.ndarray:
    """The family as distributions of plain integers, (scales · tails, TOKENS): quantizer 0's rows."""
    return _formula().masses[::2]


class _Formula(NamedTuple):
    masses: np.ndarray  # (rows, TOKENS)
    rates: Tensor  # (rows · TOKENS, 5): bits; their slopes by scale, by tail and by magnitude; their limit
    fitted_masses: Tensor  # (rows, FITTED_POINTS)
    fitted_mass_slopes: Tensor  # (rows, FITTED_POINTS, 2)


@functools.cache
@torch.inference_mode(False)
def _formula() -> _Formula:
    """The distributions before their learned factors. Only `masses` reaches the range coder."""
    scale_index = np.arange(_SCALES).reshape(-1, 1, 1, 1)
    scales = portable_exp((scale_index - _UNIT_SCALE) / _SCALES_PER_E)
    tails = np.array(_TAILS).reshape(-1, 1, 1)
    edges = np.maximum(2.0 * FIRST_MAGNITUDE - np.array([[1], [2]]), 0.5)
    # A lone quantizer's edge moves in, so that zero's probability does not jump where the trellis begins.
    edges = np.where(scale_index < _FIRST_TRELLIS_SCALE, edges[0] - 0.4375, edges)
    edges[..., 0] = 0
    masses = token_masses(2 / (1 + portable_exp(portable_log(1 + tails * edges / scales) / tails)))

    bits = PLAIN_BITS - np.log2(np.maximum(masses, 1e-30))
    slopes = [np.clip(np.gradient(bits, axis=axis), -4, 4) for axis in (0, 1)]
    for axis, slope in enumerate(slopes):  # at the ends of the table, only a pull back inside counts
        ends = np.moveaxis(slope, axis, 0)
        ends[0], ends[-1] = np.minimum(ends[0], 0), np.maximum(ends[-1], 0)
    outward = np.gradient(bits - (np.arange(TOKENS) > 0), 2.0 * FIRST_MAGNITUDE[:-1], axis=3).clip(
        0, ERROR_WEIGHT
    )
    rates = np.stack([bits, *slopes, outward, np.broadcast_to(_MOST_BITS, bits.shape)], axis=-1)

    last = FITTED_POINTS - 1
    fitted = np.concatenate([masses[..., :last], masses[..., last:].sum(-1, keepdims=True)], axis=-1)
    fitted_slopes = np.stack(np.gradient(fitted, axis=(0, 1)), axis=-1)
    return _Formula(
        masses.reshape(-1, TOKENS),
        torch.from_numpy(rates).float().view(-1, 5),
        torch.from_numpy(fitted).view(-1, FITTED_POINTS),
        torch.from_numpy(fitted_slopes).reshape(-1, FITTED_POINTS, 2),
    )
