"""What a run minimizes, and at which rates."""

import torch
from torch import Tensor, nn

from ratelab.codec.interface import Codec
from ratelab.errors import RatelabError
from ratelab.train.data.sampling import shuffled
from ratelab.train.data.seeds import LEVELS, LOSSES, seed_everything
from ratelab.train.settings import Objects, Settings
from ratelab.train.steps.adversarial import Adversarial, PatchDiscriminator
from ratelab.train.steps.calls import instantiate
from ratelab.train.steps.distortion import Distortion, balancing, psnr_of
from ratelab.train.steps.losses import Forward, Loss


class Objective:
    """The rate-distortion loss or the user's in its place, plus the adversarial term if there is one."""

    def __init__(self, codec: Codec, settings: Settings, objects: Objects, device: torch.device) -> None:
        self._settings = settings
        self.distortion = Distortion(objects.get("metric", settings.metric), device)
        for metric in self.distortion.metrics:
            metric.prepare()
            if isinstance(metric.function, nn.Module):
                metric.function.to(device)
        seed_everything(torch.device("cpu"), settings.seed, 0, 0, LOSSES)
        self.losses: dict[str, Loss] = {}
        if settings.loss:
            function = instantiate("the loss", objects.get("loss", settings.loss), {})
            self.losses["loss"] = Loss("the loss", function, device)
        if settings.gan:
            source, known = objects.get("gan", settings.gan), {"patch": PatchDiscriminator}
            discriminator = instantiate("the discriminator", source, known, channels=codec.image_channels)
            self.losses["gan"] = Adversarial(discriminator, settings, device)
        self.lambdas = _lambdas_by_quality(codec, settings, self.distortion)
        """The λ that the settings give, by the quality that stands for each. Empty if they give qualities."""
        self.qualities = (min(self.lambdas), max(self.lambdas)) if self.lambdas else settings.quality

    def describe_to(self, codec: Codec) -> None:
        """Tell the codec the rates that it is trained for, so that its model file holds them."""
        low, high = codec.trained_qualities = self.qualities
        lambdas = tuple(self.lambdas.values())
        if not lambdas and low == high:
            lambdas = (float(f"{self.lambdas_at(codec, torch.tensor([low])).item():.4g}"),)
        codec.trained_lambda = lambdas[0] if len(lambdas) == 1 else None
        codec.trained_lambdas = lambdas if codec.rate_levels else ()

    def draw_qualities(self, count: int, step: int) -> Tensor:
        if len(self.lambdas) > 1:  # one level for the whole step, and each level as often as any other
            level = shuffled(len(self.lambdas), step, self._settings.seed, LEVELS)
            return torch.full((count,), list(self.lambdas)[level], dtype=torch.float32)
        low, high = self.qualities
        # Uniform, but one from each equal part of the range, which steadies the gradient of a small batch.
        shares = (torch.randperm(count) + torch.rand(count)) / count
        return (low + (high - low) * shares).clamp(low, high)

    def lambdas_at(self, codec: Codec, quality: Tensor) -> Tensor:
        if not self.lambdas:
            return self.distortion.lambdas_at(codec, quality)
        nearest = (quality[:, None] - quality.new_tensor(list(self.lambdas))).abs().argmin(1)
        return quality.new_tensor(list(self.lambdas.values()))[nearest]

    def terms(self, forward: Forward, *, adversarial: bool = True) -> dict[str, Tensor]:
        """`loss`, `bpp`, `psnr` and each term. Our loss stands in if the user's lacks its extras."""
        x, out = forward.x, forward.out
        if "loss" in self.losses and forward.extras is not None:
            if not (terms := self.losses["loss"].terms(forward)):
                raise RatelabError("the loss must return a tensor, or a dict of them")
        else:
            terms = self.distortion.terms(x, out, forward.lmbda)
            if not self.lambdas and (balance := self._settings.balance):
                middle = sum(self.qualities) / 2
                terms["loss"] = terms["loss"] * balancing(forward.codec, forward.quality, middle, balance)
        if adversarial and "gan" in self.losses and (added := self.losses["gan"].terms(forward)):
            terms = terms | added | {"loss": terms["loss"] + added["loss"]}
        return {"loss": terms["loss"], "bpp": out.bpp, "psnr": psnr_of(x, out)} | terms

    def own_terms(self, forward: Forward) -> tuple[list[Tensor], dict[str, Tensor]]:
        """What the losses' own weights minimize apart from the codec's objective, and the terms to log."""
        totals: list[Tensor] = []
        logged: dict[str, Tensor] = {}
        for loss in self.losses.values():
            if terms := loss.own_terms(forward):
                totals.append(terms.pop("loss"))
                logged |= terms or {"own_loss": totals[-1]}
        return totals, logged


def _lambdas_by_quality(codec: Codec, settings: Settings, distortion: Distortion) -> dict[float, float]:
    lambdas, levels = settings.lmbda, codec.rate_levels
    if not levels:
        return {distortion.quality_at(codec, lmbda): lmbda for lmbda in lambdas}
    if len(lambdas) != len(levels):
        raise RatelabError(
            f"{codec.name} has the levels {'; '.join(levels)}, so give one --lambda for each of the "
            f"{len(levels)}, not {len(lambdas)}"
        )
    whose = f"the levels of {codec.name}"
    if list(lambdas) != sorted(lambdas):
        raise RatelabError(f"{whose} run from the lowest rate up, so their λ must rise too")
    if settings.chain:
        raise RatelabError(f"{whose} are trained as one model, so there is nothing to chain")
    return dict(zip(levels.values(), lambdas, strict=True))
