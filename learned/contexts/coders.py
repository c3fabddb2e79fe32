"""The innermost coders: each predicts a distribution from the context, and sends the values under it."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor, nn

from ratelab.errors import RatelabError
from ratelab.learned.entropy.channel import Channel
from ratelab.learned.entropy.entropy_model import EntropyModel
from ratelab.learned.entropy.mixture import MixturePrior
from ratelab.learned.entropy.quantization import Quantizer
from ratelab.learned.entropy.scalar_models import ConditionalPrior, bounded_log_scale
from ratelab.learned.layers.conv import Conv

MakeCoder = Callable[[int, int], nn.Module]
"""Builds a coder from the numbers of its channels and of its context's, as a coder's class does."""

_MEAN_AND_SCALE = ("mean", "scale", "log_scale")
# A factor on a weight multiplies its learning rate. The rate that suits transforms is too low for these.
_GAIN, _BIAS_GAIN = 8, 30


def latent_features(y: Tensor) -> Tensor:
    """Decoded values as a context: scaled, which predicts means, and as log magnitudes, which predict scales.

    A network could learn the second half from the first, but that takes most of a short run.
    """
    return torch.cat([y / 8, y.abs().log1p()], dim=1)


def _log_scales(biases: Tensor, predicted: Tensor) -> Tensor:
    """The scales start broad, because a value far out in a tail has no gradient."""
    return 2 + _BIAS_GAIN * biases + _GAIN * predicted


class _Predictor(nn.Module):
    """1×1 convolutions beside a linear path. Its output starts at zero."""

    def __init__(self, inputs: int, outputs: int, width: int):
        super().__init__()
        self.hidden = nn.Sequential(Conv(inputs, width, 1), nn.ReLU(), Conv(width, width, 1), nn.ReLU())
        self.output = Conv(inputs + width, outputs, 1, zero=True)

    def forward(self, context: Tensor) -> Tensor:
        return self.output(torch.cat([context, self.hidden(context)], dim=1))


class MeanScale(nn.Module):
    """A coder that predicts a mean and a scale for each value, and sends it under `prior`.

    Minnen et al. 2018: https://arxiv.org/abs/1809.02736
    The default prior is a Gaussian that rounds by `quantizer`. Any other gets what its `cdf` names after `x`:
    `mean`; `scale`, from 0.105 to 2981, or `log_scale`; and for each other argument without a default, one
    more prediction, which starts at zero and has no bounds.
    With `where`, a boolean mask, it sends only those positions, and returns zero at the others.
    """

    def __init__(
        self,
        channels: int,
        context: int,
        *,
        width: int = 96,
        quantizer: Quantizer | None = None,
        prior: EntropyModel | None = None,
    ):
        super().__init__()
        if prior is not None and quantizer is not None:
            raise RatelabError("MeanScale got a prior and a quantizer; give the quantizer to the prior")
        prior = ConditionalPrior("gaussian", quantizer) if prior is None else prior
        self._others = [name for name in _predicted_arguments(prior) if name not in _MEAN_AND_SCALE]
        self.predict = _Predictor(context, (2 + len(self._others)) * channels, width)
        # Channels differ a hundredfold in size, so each has a bias for its scales and a gain for its means.
        self.levels = nn.Parameter(torch.zeros(channels))
        self.log_gains = nn.Parameter(torch.zeros(channels))
        self.prior = prior

    def forward(
        self, channel: Channel, values: Tensor | None, context: Tensor, where: Tensor | None = None
    ) -> Tensor:
        log_scale, mean, *others = self.predict(context).chunk(2 + len(self._others), dim=1)
        log_scale = _log_scales(self.levels.view(-1, 1, 1), log_scale)
        mean = mean * (10 * self.log_gains).exp().view(-1, 1, 1)
        # A program may also replace `prior` by any module that is called as `ConditionalPrior` is.
        if isinstance(self.prior, ConditionalPrior) or not isinstance(self.prior, EntropyModel):
            return self.prior(channel, values, log_scale, mean, where=where)
        log_scale, wanted = bounded_log_scale(log_scale), _predicted_arguments(self.prior)
        offered = {"mean": mean, "scale": log_scale.exp(), "log_scale": log_scale}
        parameters = {name: value for name, value in offered.items() if name in wanted}
        parameters |= {name: _GAIN * other for name, other in zip(self._others, others, strict=True)}
        return self.prior(channel, values, where=where, **parameters)


def _predicted_arguments(prior: EntropyModel) -> list[str]:
    if not isinstance(prior, EntropyModel) or not hasattr(prior, "cdf"):
        raise RatelabError(f"a prior is an instance of an EntropyModel that defines cdf, and not {prior!r}")
    _, *arguments = inspect.signature(prior.cdf).parameters.values()
    return [
        each.name
        for each in arguments
        if each.name in _MEAN_AND_SCALE or (each.default is each.empty and each.kind != each.VAR_KEYWORD)
    ]


class GaussianMixture(nn.Module):
    """A coder with a mixture of Gaussians for each value. It rounds the value itself.

    Cheng et al. 2020: https://arxiv.org/abs/2001.01568
    `where` is as in `MeanScale`.
    """

    def __init__(
        self,
        channels: int,
        context: int,
        *,
        components: int = 3,
        width: int = 96,
        quantizer: Quantizer | None = None,
    ):
        super().__init__()
        self.components = components
        self.predict = _Predictor(context, 3 * components * channels, width)
        # Components that started alike would stay alike.
        self.levels = nn.Parameter(torch.linspace(0, -0.06, components).repeat(channels, 1))
        self.prior = MixturePrior(quantizer)

    def forward(
        self, channel: Channel, values: Tensor | None, context: Tensor, where: Tensor | None = None
    ) -> Tensor:
        predicted = self.predict(context).unflatten(1, (3, self.components, -1))
        logits, log_scales, means = predicted.movedim(2, -1).unbind(1)
        log_scales = _log_scales(self.levels[:, None, None], log_scales)
        return self.prior(channel, values, logits, log_scales, means, where=where)
