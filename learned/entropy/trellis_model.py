"""The entropy model for trellis-coded quantization, and its surrogate gradients.

Training runs the real quantizer, not a relaxation. A value v with predicted mean μ gets an index k, is
decoded as v̂ = μ + r(k), and costs R bits from a table. The search picks the k of least R + λ·(v − v̂)², where
λ is `ERROR_WEIGHT`. Neither v̂ nor R has a useful derivative, so these rules stand in.

1. ∂v̂/∂v = [k ≠ 0] and ∂v̂/∂μ = [k = 0].
   In the wide bin of zero, v̂ is μ wherever v lies. Outside it, v̂ stays within a step of v wherever μ lies:
   the straight-through rule (Bengio et al. 2013, section 4). A search over the values themselves takes
   ∂v̂/∂v = 1 throughout, or none could ever leave zero.
   In training, a value in the bin of zero takes ∂v̂/∂v = 0.1·min((v − μ)², 1). Without that slope, an encoder
   never learns what leaving the bin costs, and can come to send noise that the decoder ignores. With ten
   times that slope, it shrinks its values too far.

2. ∂R/∂μ = −sign(k)·ρ, where ρ is the table's slope by magnitude, in bits a step, kept between 0 and λ.
   A mean that moves towards the value makes the index smaller.

3. ∂R/∂v = 2λ·(v − v̂)·∂v̂/∂v, while an encoder learns or searches.
   At the search's optimum, the rate's slope and the error's slope 2λ·(v̂ − v) cancel (the envelope theorem).
   The error's slope reaches v through rule 1, so this one cancels it. What is left is what the search cannot
   see: the value's effect on later contexts and on the decoder network. The table's slope would make the
   search's own trade a second time. A user who differentiates a frozen codec gets ∂R/∂v = sign(k)·ρ.

4. ∂R/∂s = (R(s + 1) − R(s − 1)) / 2 + ∂log₂Z/∂s, for the index s of the scale, and likewise of the tail.
   The first term is the formula's, and Z is the sum that the fitted factors are divided by. Past a table's
   end, a gradient that points outwards is dropped. Following it would gain nothing, so it would never cease,
   and the network's state would grow until training diverged. At a distance d > 12 from the end, a slope of
   10⁻⁴·(d − 12) pulls the index back.

The fitted factors and reconstruction points get their true derivatives, with k held fixed.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ratelab.learned.entropy import trellis
from ratelab.learned.entropy.channel import Channel, Estimator, Stream, flat, unflat
from ratelab.learned.entropy.tokens import SKIP, TOKENS, cumulative_frequencies, tokens_of
from ratelab.learned.entropy.trellis import FITTED_POINTS
from ratelab.learned.entropy.trellis_tables import (
    ERROR_WEIGHT,
    FIRST_TRELLIS_ROW,
    FIRST_TRELLIS_SCALE,
    MOST_BITS,
    ROWS_PER_SCALE,
    SCALES,
    SCALES_PER_E,
    TAILS,
    TYPICAL_TAIL,
    UNIT_SCALE,
    formula,
)
from ratelab.learned.fixed_point.arithmetic import portable_exp, snap
from ratelab.learned.layers.replaceable import replaceable

__all__ = ["ERROR_WEIGHT", "Codebook", "TrellisModel", "carry"]

_SCALES_PER_GROUP = 2  # neighbouring scales share their fitted values
_FREE_EXCESS, _EXCESS_PENALTY = 12, 1e-4  # rule 4
_DEAD_ZONE_SLOPE = 0.1  # rule 1


class Codebook(NamedTuple):
    """The tables that depend on the parameters alone. For an estimate, they are on the model's device."""

    offsets: Tensor  # (rows, FITTED_POINTS): what to add to each lattice point
    extra_bits: Tensor  # (rows, FITTED_POINTS): what the fitted factors add to the formula's bits
    extra_slopes: Tensor  # (rows, 2): what they add to its slopes by scale and by tail
    costs: np.ndarray  # (rows, TOKENS), for the search
    tables: np.ndarray | None  # for the range coder
    search_offsets: np.ndarray
    rates: Tensor  # `Formula.rates`


class TrellisModel(nn.Module):
    """Quantizes around a predicted mean, choosing indices by rate and distortion, and codes them.

    The distributions run from logistic to a power law. Learned factors on the first few magnitudes, and
    learned reconstruction points for them, fit the quantizer to each scale, as in the Lloyd iteration of Chou
    et al. 1989. The head of this module's file gives the gradients.
    """

    def __init__(self) -> None:
        super().__init__()
        groups = SCALES // _SCALES_PER_GROUP
        self.log_factors = nn.Parameter(torch.zeros(groups * 2 * FITTED_POINTS))
        # Near one bit a sample, the first points do best well outside the lattice.
        scales = ((torch.arange(groups) * _SCALES_PER_GROUP - UNIT_SCALE) / SCALES_PER_E).exp()
        offsets = torch.zeros(groups, 2, FITTED_POINTS)
        offsets[:, 0, 1] = ((0.55 - scales) / 0.3).clamp(0, 1)
        offsets[:, 1, 1] = (0.1 / scales).clamp(max=0.7)
        offsets[: FIRST_TRELLIS_SCALE // _SCALES_PER_GROUP, 0, 1] = 0.3
        self.offsets = nn.Parameter(offsets.flatten())

    def codebook(self, channel: Channel) -> Codebook:
        """The tables for `forward` on this channel. They hold until the parameters change."""
        if not isinstance(channel, Estimator):
            return self.stream_codebook()
        book, _ = self._codebook()
        # The type changes on the CPU, in the backward pass too, since MPS has no float64.
        extra_bits, extra_slopes, rates = (
            table.to(book.offsets.dtype).to(book.offsets.device)
            for table in (book.extra_bits, book.extra_slopes, book.rates)
        )
        return book._replace(extra_bits=extra_bits, extra_slopes=extra_slopes, rates=rates)

    @replaceable
    def stream_codebook(self) -> Codebook:
        """The codebook for any stream, in exact arithmetic."""
        book, factors = self._codebook()
        return book._replace(tables=cumulative_frequencies(formula().masses * _by_token(factors.numpy())))

    def _codebook(self) -> tuple[Codebook, Tensor]:
        plain = formula()
        factors = _by_row(portable_exp((3 * self.log_factors.cpu().double()).clamp(-4, 4)))
        total = (factors * plain.fitted_masses).sum(1, keepdim=True)
        extra_bits = (total / factors).log2()
        extra_slopes = ((factors[..., None] * plain.fitted_mass_slopes).sum(1) / total / math.log(2)).detach()
        costs = plain.rates[:, 0].view(-1, TOKENS).numpy() + _by_token(extra_bits.detach().float().numpy())
        costs, offsets = np.minimum(costs, MOST_BITS), snap(_by_row(self.offsets.clamp(-0.75, 1.75)))
        search_offsets = offsets.detach().float().cpu().numpy()
        return Codebook(offsets, extra_bits, extra_slopes, costs, None, search_offsets, plain.rates), factors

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

        All tensors are (N, C, h, w), in steps, and the decoder has no `values`. `tail` is about 0 for a
        typical distribution; each unit is one of the eight tabulated tails.
        """
        scale_index, tail_index = log_scale * SCALES_PER_E + UNIT_SCALE, tail + TYPICAL_TAIL
        rows = _nearest(scale_index, SCALES) * ROWS_PER_SCALE + _nearest(tail_index, len(TAILS)) * 2
        if present is not None:
            rows, mean = torch.where(present, rows, SKIP), mean * present
        residuals = None if values is None else (values - mean).detach()
        if isinstance(channel, Stream):
            indices, rows = carry(channel, codebook, residuals, rows)
            residual, _ = _residual(codebook, indices, rows.clamp(min=0))
            return mean + residual, residual

        assert isinstance(channel, Estimator) and values is not None and residuals is not None
        indices, rows, tokens = _search_from_device(residuals, rows, codebook)
        residual, fitted = _residual(codebook, indices, rows)
        signs, value_change, mean_change = indices.sign().to(mean.dtype), change_of(values), change_of(mean)
        nonzero = signs.abs()
        by_value: Tensor | int = 1 if channel.refining else nonzero
        if self.training and not channel.refining:
            leak = _DEAD_ZONE_SLOPE * residuals.square().clamp(max=1)
            by_value = nonzero.maximum(leak if present is None else leak * present)
        decoded = mean + residual + by_value * value_change - nonzero * mean_change  # rule 1
        rates = _look_up(codebook.rates, rows * TOKENS + tokens).to(mean.dtype)
        value_slope = outward_slope = rates[..., 3] * signs  # rule 2
        if self.training or channel.refining:
            value_slope = 2 * ERROR_WEIGHT * (values - decoded).detach() * by_value  # rule 3
        slopes = rates[..., 1:3] + _look_up(codebook.extra_slopes, rows)  # rule 4
        bits = (rates[..., 0] + _look_up(codebook.extra_bits.flatten(), fitted)).minimum(rates[..., 4])
        bits = bits + _with_slope(scale_index, slopes[..., 0], SCALES)
        bits = bits + _with_slope(tail_index, slopes[..., 1], len(TAILS))
        bits = bits + value_slope * value_change - outward_slope * mean_change
        channel.charge(bits if present is None else bits * present)
        return decoded, decoded - mean


def carry(
    stream: Stream, codebook: Codebook, residuals: Tensor | None, rows: Tensor
) -> tuple[Tensor, Tensor]:
    """Quantize and write `residuals`, or read them. Return the indices, and the rows that they used."""
    assert codebook.tables is not None
    indices = None
    if residuals is not None:
        indices, rows = _search(residuals, rows, codebook)
    return stream.carry(indices, rows, codebook.tables, FIRST_TRELLIS_ROW)


def _search(targets: Tensor, rows: Tensor, codebook: Codebook) -> tuple[Tensor, Tensor]:
    images = zip(flat(targets.float()).reshape(len(rows), -1), flat(rows).reshape(len(rows), -1), strict=True)
    tables = codebook.costs, codebook.search_offsets, ERROR_WEIGHT, FIRST_TRELLIS_ROW
    found = [trellis.search(*image, *tables) for image in images]
    indices, used_rows = (unflat(np.concatenate(arrays), rows) for arrays in zip(*found, strict=True))
    return indices, used_rows


def _search_from_device(targets: Tensor, rows: Tensor, codebook: Codebook) -> tuple[Tensor, ...]:
    """The indices, their rows and their tokens. A GPU waits for each transfer, so there is one each way."""

    def moved(device: torch.device | str, *parts: Tensor) -> tuple[Tensor, ...]:
        return torch.stack([part.movedim(1, 3) for part in parts]).to(device).movedim(4, 2).unbind()

    host_targets, host_rows = moved("cpu", targets.float(), rows.float())
    indices, used_rows = _search(host_targets, host_rows.int(), codebook)
    return moved(rows.device, indices, used_rows.clamp_(min=0), tokens_of(indices.abs()))


def _residual(codebook: Codebook, indices: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """r(k), and the place of each index among the fitted values."""
    magnitudes = indices.abs()
    fitted = rows * FITTED_POINTS + magnitudes.clamp(max=FITTED_POINTS - 1)
    offsets = _look_up(codebook.offsets.flatten(), fitted)
    return indices.sign() * (2 * magnitudes - (rows & 1) + offsets), fitted


def change_of(x: Tensor) -> Tensor:
    """Zero, with the gradient of `x`. So `y + slope * change_of(x)` is `y`, with that slope by `x`."""
    return x - x.detach()


def _with_slope(index: Tensor, slope: Tensor, count: int) -> Tensor:
    """Zero, with the gradient of rule 4 by an index into a table of `count` entries."""
    excess = index.detach() - index.detach().clamp(0, count - 1)
    penalty = _EXCESS_PENALTY * functional.softshrink(excess, _FREE_EXCESS)
    return (slope * (excess * slope >= 0) + penalty) * change_of(index)


def _nearest(index: Tensor, count: int) -> Tensor:
    return index.detach().round().nan_to_num_().clamp_(0, count - 1).int()


def _look_up(table: Tensor, index: Tensor) -> Tensor:
    """table[index] for an (N, C, h, w) index, keeping the channels last in memory."""
    index = index.permute(0, 2, 3, 1)
    return table.index_select(0, index.reshape(-1)).view(*index.shape, *table.shape[1:]).movedim(3, 1)


def _by_row(fitted: Tensor) -> Tensor:
    grouped = fitted.view(-1, 1, 2, FITTED_POINTS)
    return grouped.expand(-1, _SCALES_PER_GROUP * len(TAILS), -1, -1).reshape(-1, FITTED_POINTS)


def _by_token(fitted: np.ndarray) -> np.ndarray:
    return fitted[:, np.minimum(np.arange(TOKENS), FITTED_POINTS - 1)]
