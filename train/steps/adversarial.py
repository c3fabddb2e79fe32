"""Adversarial training, as a loss that has weights and an objective of its own."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.parametrizations import spectral_norm

from ratelab.errors import RatelabError
from ratelab.tensors.nested import map_tensors
from ratelab.train.settings import Settings
from ratelab.train.steps.calls import call, parameters_of
from ratelab.train.steps.losses import Forward, Loss

Penalty = Callable[[Tensor], Tensor]
# The discriminator's loss on the logits of real and of decoded images, and the codec's loss on the latter.
_PENALTIES: dict[str, tuple[Penalty, Penalty, Penalty]] = {
    # Goodfellow et al. 2014
    "non-saturating": (lambda d: F.softplus(-d), F.softplus, lambda d: F.softplus(-d)),
    # Lim and Ye 2017
    "hinge": (lambda d: (1 - d).relu(), lambda d: (1 + d).relu(), torch.neg),
    # Mao et al. 2017
    "least-squares": (lambda d: (d - 1).square(), torch.square, lambda d: (d - 1).square()),
}
# A codec's errors lie in faint detail, which layers of norm 1 are very slow to notice unless it is amplified.
_DETAIL_GAIN = 16
_CONDITIONS = ("original", "outputs", "quality", "lmbda", "step")


class PatchDiscriminator(nn.Module):
    """A conditional PatchGAN (Isola et al. 2017) with spectral normalization: a logit for each 8×8 pixels.

    HiFiC (Mentzer et al. 2020) conditions on the latents, which not every codec shows. This one gets the
    original's mean colour in each 8×8 block, which tells it what is there but nothing of the texture.
    """

    def __init__(self, channels: int = 3, width: int = 32) -> None:
        super().__init__()

        def layer(inputs: int, outputs: int, kernel: int, stride: int) -> nn.Module:
            convolution = spectral_norm(nn.Conv2d(inputs, outputs, kernel, stride, 1))
            return nn.Sequential(convolution, nn.LeakyReLU(0.2))

        self.features = nn.Sequential(
            layer(channels, width, 4, 2), layer(width, 2 * width, 4, 2), layer(2 * width, 4 * width, 4, 2)
        )
        self.head = nn.Sequential(
            layer(4 * width + channels, 4 * width, 3, 1), spectral_norm(nn.Conv2d(4 * width, 1, 1))
        )

    def forward(self, image: Tensor, original: Tensor) -> Tensor:
        if min(image.shape[2:]) < 8:
            raise RatelabError("the patch discriminator needs crops of at least 8 pixels")
        condition = F.avg_pool2d(2 * original - 1, 8)
        detail = image - F.avg_pool2d(image, 3, 1, 1, count_include_pad=False)
        return self.head(torch.cat([self.features(2 * image - 1 + _DETAIL_GAIN * detail), condition], 1))


class Adversarial(Loss):
    """The codec's and the discriminator's losses. Both learn from the same batch, from `gan_start` on."""

    def __init__(self, discriminator: Any, settings: Settings, device: torch.device) -> None:
        if not isinstance(discriminator, nn.Module):
            kind = type(discriminator).__name__
            raise RatelabError(f"the discriminator must be a torch.nn.Module, not {kind}")
        for name, parameter in list(parameters_of(discriminator).items())[1:]:
            is_open = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            if parameter.default is parameter.empty and not is_open and name not in _CONDITIONS:
                raise RatelabError(
                    f"the discriminator's forward takes {name}, which training cannot fill; after the "
                    f"image it may name {', '.join(_CONDITIONS)}"
                )
        # Checkpoints hold the weights under this key.
        super().__init__("the discriminator", nn.ModuleDict({"discriminator": discriminator}), device)
        self._discriminator, self._settings, self.has_own_loss = discriminator, settings, True
        # Little momentum, as is usual since DCGAN (Radford et al. 2016).
        adam = functools.partial(torch.optim.Adam, lr=settings.gan_lr, betas=(0.5, 0.999))
        self.own_optimizer = getattr(discriminator, "own_optimizer", adam)

    def compute(self, forward: Forward, *, own: bool) -> dict[str, Tensor]:
        if forward.step < self._settings.gan_start:
            return {}
        on_real, on_fake, for_codec = _PENALTIES[self._settings.gan_loss]
        x_hat = forward.out.x_hat.to(forward.x.dtype)
        if not own:
            loss = _mean(map(for_codec, self._logits(x_hat, forward)))
            return {"loss": self._settings.gan_weight * loss, "gan": loss}
        real, fake = self._logits(forward.x, forward), self._logits(x_hat, forward)
        loss = _mean(map(on_real, real)) + _mean(map(on_fake, fake))
        return {"loss": loss, "discriminator": loss, "real_logit": _mean(real), "fake_logit": _mean(fake)}

    def _logits(self, image: Tensor, forward: Forward) -> list[Tensor]:
        outputs = map_tensors(Tensor.detach, forward.outputs)
        conditions = forward.x, outputs, forward.quality, forward.lmbda, forward.step
        result = call(self._discriminator, [image], dict(zip(_CONDITIONS, conditions, strict=True)))
        scales = list(result) if isinstance(result, list | tuple) else [result]
        if not scales or not all(isinstance(logits, Tensor) for logits in scales):
            raise RatelabError(
                "the discriminator must return a tensor of logits, or a list with one for each scale"
            )
        return scales


def _mean(scales: Iterable[Tensor]) -> Tensor:
    return torch.stack([values.mean() for values in scales]).mean()
