"""What precedes an entropy code: measuring entropy, run lengths, and prediction (DPCM)."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ratelab.classical.arguments import Values, as_floats, as_positive, as_tensor
from ratelab.errors import RatelabError

Symbols = Tensor | np.ndarray | Iterable[Hashable]


class Runs(NamedTuple):
    values: Tensor
    lengths: Tensor


def entropy(probabilities: Values) -> Tensor:
    """−Σ p·log2 p over the last dimension, in bits. Counts will do: they are normalized.

    >>> float(entropy([0.5, 0.25, 0.25]))
    1.5
    """
    weights = as_positive("probabilities", probabilities, dims=1, or_zero=True)
    totals = weights.sum(-1, keepdim=True)
    if not bool((totals > 0).all()):
        raise RatelabError("probabilities must not all be zero")
    shares = weights / totals
    return (shares * -torch.where(shares > 0, shares, 1).log2()).sum(-1) + 0.0  # never −0


def empirical_entropy(symbols: Symbols) -> float:
    """The entropy of the histogram of a tensor's values, or of any symbols such as a string's letters.

    >>> float(empirical_entropy("aabc"))
    1.5
    """
    if isinstance(symbols, Tensor | np.ndarray):
        return float(entropy(as_tensor("symbols", symbols).detach().unique(return_counts=True)[1]))
    try:
        counts = Counter(symbols)
    except TypeError:
        raise RatelabError("symbols must be a tensor, a string, or a sequence of hashable values") from None
    return float(entropy(as_tensor("symbols", list(counts.values()))))


def run_length_encode(x: Values) -> Runs:
    """The runs of equal values in `x`, read in row-major order.

    >>> [part.tolist() for part in run_length_encode([7, 7, 7, 0, 7])]
    [[7, 0, 7], [3, 1, 1]]
    """
    return Runs(*as_tensor("x", x).flatten().unique_consecutive(return_counts=True))


def run_length_decode(values: Values, lengths: Values) -> Tensor:
    """The flat sequence that `run_length_encode` was given.

    >>> run_length_decode([7, 0], [3, 1]).tolist()
    [7, 7, 7, 0]
    """
    values, lengths = as_tensor("values", values), as_tensor("lengths", lengths)
    if lengths.is_floating_point() or lengths.shape != values.shape or bool((lengths < 0).any()):
        raise RatelabError(f"lengths must be a count for each of the {values.numel()} values")
    return values.flatten().repeat_interleave(lengths.flatten().long())


def dpcm_encode(
    x: Values, *, predictor: Values = (1.0,), quantizer: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """The errors of predicting each sample along the last dimension from those before it.

    `predictor[k]` weighs the sample k + 1 places back; samples before the first are zero. With a
    `quantizer` the loop is closed: prediction is from what the decoder will have, so errors never add up.

    >>> dpcm_encode([10.0, 12.0, 11.0]).tolist()
    [10.0, 2.0, -1.0]
    """
    x = as_floats("x", x, dims=1)
    weights = _weights(predictor, x)
    if quantizer is None:
        windows = torch.nn.functional.pad(x, (len(weights), 0)).unfold(-1, len(weights), 1)
        return x - windows[..., :-1, :] @ weights
    if not callable(quantizer):
        raise RatelabError(f"quantizer must be a function, not {type(quantizer).__name__}")
    return _feed_back(x, weights, lambda sample, prediction: quantizer(sample - prediction))[0]


def dpcm_decode(residuals: Values, *, predictor: Values = (1.0,)) -> Tensor:
    """The signal from the errors that `dpcm_encode` gave.

    >>> dpcm_decode([10.0, 2.0, -1.0]).tolist()
    [10.0, 12.0, 11.0]
    """
    residuals = as_floats("residuals", residuals, dims=1)
    weights = _weights(predictor, residuals)
    if weights.tolist() == [1] and not weights.requires_grad:
        return residuals.cumsum(-1)
    return _feed_back(residuals, weights, lambda residual, _: residual)[1]


def _weights(predictor: Values, x: Tensor) -> Tensor:
    """Oldest sample first."""
    weights = as_floats("predictor", predictor).to(x)
    if weights.ndim > 1:
        raise RatelabError(f"predictor must be a list of weights, not of shape {tuple(weights.shape)}")
    return weights.reshape(-1).flip(0)


def _feed_back(
    inputs: Tensor, weights: Tensor, residual_of: Callable[[Tensor, Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Run the decoder's loop. Return the residuals and the reconstruction."""
    samples = [torch.zeros_like(inputs[..., 0])] * len(weights)
    residuals = []
    for given in inputs.unbind(-1):
        prediction = torch.stack(samples[-len(weights) :], -1) @ weights
        residuals.append(residual_of(given, prediction))
        samples.append(prediction + residuals[-1])
    return torch.stack(residuals, -1), torch.stack(samples[len(weights) :], -1)
