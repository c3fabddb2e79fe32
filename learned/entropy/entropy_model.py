"""The base of entropy models for rounded latents: quantization, rates and files, all from one CDF."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ratelab.errors import RatelabError
from ratelab.learned.entropy.bisection import carry_by_bisection
from ratelab.learned.entropy.channel import Channel, Estimator, Stream
from ratelab.learned.entropy.distributions import Distributions, Parameters, cdf_at, centre
from ratelab.learned.entropy.quantization import Quantizer
from ratelab.learned.entropy.tokens import MAX_MAGNITUDE, PROBABILITY_BITS
from ratelab.learned.fixed_point.arithmetic import snap

_ESCAPE_MASS = 2.0**-20  # of a heavy-tailed distribution that is added to each, so that any value has a code


class Latent(NamedTuple):
    """What an entropy model writes or reads."""

    symbols: Tensor | None  # which the decoder lacks
    shape: torch.Size
    where: Tensor | None
    parameters: Parameters


class EntropyModel(nn.Module):
    """Rounds latents, and codes them under a distribution. A subclass defines `cdf`, and nothing else.

    In training a value y costs −log₂(cdf(y + ½) − cdf(y − ½)) bits, with gradients. For a file it is
    range-coded under the same function. docs/entropy-model.md has a whole example.

    `cdf(self, x, **parameters)` is the probability that a value is at most `x`, element by element. It must
    rise from 0 to 1 and never be NaN, or the call raises a `RatelabError`. `x` has four axes, and the result
    has its shape. The parameters are the keywords that the model was called with, and they line up with `x`.

    For files, `x` may hold any selection of the latent's elements, so an element's result must not depend on
    its place or on other elements. The exception is a model that holds tensors of its own, such as a weight
    for each channel. It always gets the whole latent, which is slower.
    """

    cdf: Callable[..., Tensor]

    def __init__(self, quantizer: Quantizer | None = None):
        super().__init__()
        self.quantizer = quantizer or Quantizer()

    def forward(
        self,
        channel: Channel,
        values: Tensor | None,
        *,
        where: Tensor | None = None,
        latent_shape: Sequence[int] | None = None,
        **parameters: Any,
    ) -> Tensor:
        """Send `values`, (N, C, h, w) or None in the decoder, and return them as the decoder gets them.

        The `parameters` go to `cdf`. Tensors among them broadcast to the values, and may have further axes
        after those four, as for the components of a mixture. If one is called `mean`, and has no further
        axes, the value's distance from it is rounded (Minnen and Singh 2020). Otherwise the value itself is.

        The decoder takes the latent's shape from the parameters. Give `latent_shape` where they are smaller.
        With `where`, a boolean mask that broadcasts to `values`, the rest is not sent, and returned as zero.
        """
        if not hasattr(self, "cdf"):
            raise RatelabError(f"{type(self).__name__} must define cdf(self, x, …)")
        mean = centre(parameters)
        if isinstance(channel, Stream):
            shape, symbols = self._shape(values, latent_shape, parameters), None
            if values is not None:
                symbols = (values - mean).round().nan_to_num().clamp(-MAX_MAGNITUDE, MAX_MAGNITUDE).int()
            decoded = snap(self._carry(channel, Latent(symbols, shape, where, parameters)).float()) + mean
        else:
            assert values is not None and isinstance(channel, Estimator)
            rounded, relaxed = self.quantizer(values - mean)
            # bfloat16 cannot hold the difference of two values of a CDF.
            with torch.autocast(values.device.type, enabled=False):
                widened = {name: _at_least_float32(value) for name, value in parameters.items()}
                bits = -self._likelihoods(_at_least_float32(relaxed), where, widened).log2()
            channel.charge(bits if where is None else torch.where(where, bits, 0))
            decoded = rounded + mean
        return decoded if where is None else torch.where(where, decoded, 0)

    def _likelihoods(self, offsets: Tensor, where: Tensor | None, parameters: Parameters) -> Tensor:
        """The probability that a file gives to each value, from its distance to the centre of rounding."""
        lower, upper = self._cdf_around(offsets, parameters)
        with torch.no_grad():
            distributions = Distributions(self, offsets.shape, where, parameters)
            distributions.check_estimate(offsets, lower, upper)
            distributions.check_limits()
        distance = offsets.abs()
        escape = _ESCAPE_MASS / 2 / ((distance + 0.5).clamp(min=1) * (distance + 1.5))  # as `_escape_masses`
        return (upper - lower).clamp(min=0) + escape

    def _carry(self, stream: Stream, latent: Latent) -> Tensor:
        """Write or read the integers, and return them in the latent's shape."""
        symbols, shape, where, parameters = latent
        distributions = Distributions(self, shape, where, {k: _in_float32(v) for k, v in parameters.items()})
        if symbols is not None:
            distributions.check_limits()
        places, decoded = distributions.places, np.zeros(shape, np.float32)
        sent = None if symbols is None else symbols.cpu().numpy().reshape(-1)[places]
        decoded.reshape(-1)[places] = carry_by_bisection(
            stream, sent, len(places), distributions.checked_cdf, _escape_masses, distributions.check_masses
        )
        return torch.from_numpy(decoded).to(distributions.device)

    def _cdf_around(self, offsets: Tensor, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """The CDF at the lower and the upper edge of each value's bin."""
        lower, upper = (cdf_at(self, offsets + edge, parameters) for edge in (-0.5, 0.5))
        return lower, upper

    def _shape(
        self, values: Tensor | None, given: Sequence[int] | None, parameters: Parameters
    ) -> torch.Size:
        """The latent's shape as the decoder finds it, which the encoder checks."""
        shapes = [value.shape[:4] for value in parameters.values() if isinstance(value, Tensor)]
        shape = torch.Size(np.broadcast_shapes(*shapes) if given is None else given)
        shape = torch.Size([1] * (4 - len(shape))) + shape
        if values is not None and values.shape != shape:
            raise RatelabError(
                f"{type(self).__name__} was given values of shape {tuple(values.shape)}, but the decoder "
                f"would read {tuple(shape)}; expand a parameter to the values' shape, or give latent_shape"
            )
        return shape


class ReleasedPrior(EntropyModel):
    """An entropy model whose files an earlier release defined, with a coder for its one distribution.

    Where a subclass or a patch changes `cdf`, that coder is not used, and the new function is. To
    edit `cdf` in place, keep the old function as `_released_cdf`, which the coder is known to match.
    """

    _released_cdf: ClassVar[Callable[..., Tensor]]
    _carry_released: Callable[..., Tensor]  # as `_carry`
    _symmetric: ClassVar[bool] = True

    def _likelihoods(self, offsets: Tensor, where: Tensor | None, parameters: Parameters) -> Tensor:
        if self.cdf != self._released_cdf:
            return super()._likelihoods(offsets, where, parameters)
        # Floats are more precise in the lower tail. The floor is the cost of the rarest token and its sign.
        lower, upper = self._cdf_around(-offsets.abs() if self._symmetric else offsets, parameters)
        return (upper - lower).clamp(min=0) + 2.0 ** -(PROBABILITY_BITS + 1)

    def _carry(self, stream: Stream, latent: Latent) -> Tensor:
        return (super()._carry if self.cdf != self._released_cdf else self._carry_released)(stream, latent)


def _escape_masses(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return _ESCAPE_MASS / 2 * (upper / (1 + abs(upper)) - lower / (1 + abs(lower)))


def _at_least_float32(value: Any) -> Any:
    return (
        value.float() if isinstance(value, Tensor) and value.dtype in (torch.half, torch.bfloat16) else value
    )


def _in_float32(value: Any) -> Any:
    return value.float() if isinstance(value, Tensor) and value.is_floating_point() else value
