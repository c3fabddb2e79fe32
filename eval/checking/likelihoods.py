"""The questions for a model that writes no files: does its estimate pay for its picture?"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ratelab.eval.checking.coding import Subject, as_measured, described, mse
from ratelab.eval.checking.findings import Finding
from ratelab.eval.checking.probes import RandomImage, centre_crop, with_channels_for
from ratelab.eval.checking.tracing import Pass, run_forward

_SIDE = 128
_SWEPT_SYMBOLS = 8  # on each side of a latent's own
_WIDE_SWEEPS = 4  # later symbols are moved by one step only, since slices share one kind of distribution
_LARGE_SHIFT = 30  # so that even an untrained context shows its effect
_FLOOR = 1e-8  # entropy models clip their likelihoods a little below this
_likelihoods = functools.partial(Finding, "likelihoods")
_picture = functools.partial(Finding, "bottleneck")


def ask_likelihoods(subject: Subject, photo: Tensor, *, thorough: bool) -> list[Finding]:
    """With `thorough` it also disturbs single symbols, which takes some tens of passes."""
    codec, quality = subject.codec, subject.setting.value
    image = with_channels_for(codec, centre_crop(photo, _SIDE).expand(3, -1, -1))
    random = RandomImage(image.shape[1:], seed=0)
    other = with_channels_for(codec, random.samples)
    forward = functools.partial(run_forward, codec, quality=quality)
    try:
        forward(other)  # whatever it prepares at its first use must not be recorded
        base, second = forward(image), forward(other)
        as_measured(image, base.x_hat)
    except Exception as error:
        return [_likelihoods("failed", f"its forward pass fails: {described(error)}")]

    findings = [_range_of(torch.cat([base.flat_likelihoods(), second.flat_likelihoods()]))]
    try:
        replayed = forward(other, symbols=base.symbols)
        findings.append(_skip_connection(forward, image, base, replayed))
        if thorough and all(finding.status == "ok" for finding in findings):
            findings += _single_symbols(functools.partial(forward, image), base, second, replayed)
    except Exception as error:
        findings.append(_picture("warning", f"its forward pass cannot be followed: {described(error)}"))
    if random.is_impossible(second.bits, picture := second.x_hat.clamp(0, 1).nan_to_num()):
        message = (
            f"its picture of a random image takes at least {random.bits_in(picture):,.0f} bits to describe, "
            f"but it pays {second.bits:,.0f}; look for a latent without likelihoods, or a context that is "
            "not causal"
        )
        findings.append(_picture("failed", message))
    return findings


def _range_of(values: Tensor) -> Finding:
    if not len(values):
        return _likelihoods("skipped", "it gives a rate, but no likelihoods")
    span = f"from {values.min():.2g} to {values.max():.3g}"
    if ((values > 0) & (values <= 1.001)).all():
        return _likelihoods("ok", f"its likelihoods are probabilities ({span})")
    return _likelihoods(
        "failed",
        f"its likelihoods run {span}, so they are no probabilities; give each symbol the mass of its bin, "
        "cdf(y + 0.5) - cdf(y - 0.5), with a lower bound, and not a density",
    )


def _skip_connection(forward: Callable[..., Pass], image: Tensor, base: Pass, replayed: Pass) -> Finding:
    """`replayed` had another image, but the symbols of `base`. So it should have its picture as well."""
    change = mse(base.x_hat, replayed.x_hat)
    # A decoder may draw noise that no seed reaches, and then a second pass differs about as much.
    if change <= 1e-3 or change <= 1e-3 + 3 * mse(base.x_hat, forward(image).x_hat):
        if _differ(base.flat_likelihoods(), replayed.flat_likelihoods(), 0.01).any():
            return _picture(
                "warning",
                "its likelihoods are not those of the rounded latents that its picture is made of, so its "
                "rate is only approximate; in evaluation mode, round before the entropy model",
            )
        return _picture("ok", "its picture depends on the image only through quantized latents")
    if forward(image, seed=1).bits != base.bits:
        return _picture(
            "warning",
            "it adds noise in place of rounding in evaluation mode too, so its figures are only approximate, "
            "and a skip connection would not show; round where self.training is false",
        )
    nudged = forward(image + 1e-5 * (RandomImage(image.shape[1:], seed=1).samples[:1] - 0.5).sign())
    if (nudged.x_hat == base.x_hat).float().mean() > 0.9:
        return _picture("warning", "it quantizes outside PyTorch's operators, where this check cannot follow")
    return _picture(
        "failed",
        f"with every symbol held fixed, its picture still follows the image (by {change**0.5:.3g} levels): a "
        "skip connection leaks round the quantizer, or nothing is rounded; decode from the quantized "
        "latents alone",
    )


class _Symbol(NamedTuple):
    """One element of a latent. Models often round it twice: for the picture, and for its likelihood."""

    masks: dict[int, Tensor]
    steps: list[int]
    """The shifts that lead to other values which its latent is seen to take."""
    latent: int
    """The place of its latent's first rounding."""

    def shifted(self, step: int) -> dict[int, Tensor]:
        return {place: step * mask for place, mask in self.masks.items()}


def _single_symbols(
    forward: Callable[..., Pass], base: Pass, second: Pass, replayed: Pass
) -> Iterator[Finding]:
    """Change one symbol at a time. While the layers are replayed, only its own likelihood changes with it."""
    plain = base.flat_likelihoods()
    parts = torch.cat([torch.full((part.numel(),), n) for n, part in enumerate(base.likelihoods)])
    claimed, paid, strays = set[int](), set[int](), []
    for symbol in _sample_symbols(base, second, replayed):
        sweep = torch.stack(
            [forward(layers=base.layers, shifts=symbol.shifted(n)).flat_likelihoods() for n in symbol.steps]
        )
        own = _differ(plain, sweep, 1e-4).any(0)
        disturbed = forward(shifts=symbol.shifted(_LARGE_SHIFT))
        if not own.any():
            if mse(disturbed.x_hat, base.x_hat) > 0 or disturbed.bits != base.bits:
                strays.append(symbol)
            continue
        claimed |= set(parts[own].tolist())
        paid.add(symbol.latent)
        # Equal neighbours are one symbol that was clamped.
        distinct = torch.cat([torch.ones_like(sweep[:1], dtype=torch.bool), sweep[1:] != sweep[:-1]])
        if (total := float((sweep * distinct).sum(0)[own].min())) > 1.02:
            yield _too_likely(total)
        if _differ(plain, forward(layers=disturbed.layers).flat_likelihoods(), 1e-3)[own].all():
            yield _likelihoods(
                "failed",
                "the distribution of a symbol changes with the symbol itself, which no decoder knows yet: a "
                "context sees its own symbol; mask its centre, or the slice that it predicts",
            )
    unclaimed = [part for n, part in enumerate(base.likelihoods) if n not in claimed]
    sizes = {place: rounding.before.numel() for place, rounding in base.roundings.items()}
    spare = len(plain) - sum(sizes[latent] for latent in paid)
    for symbol in (symbol for symbol in strays if symbol.latent not in paid):
        for part in (part for part in unclaimed if part.numel() == sizes[symbol.latent]):
            if (total := float(part.min()) * len(symbol.steps)) > 1.02:
                yield _too_likely(total)
        if not unclaimed and spare < sizes[symbol.latent]:  # a likelihood at its floor shows no change
            yield _picture(
                "failed" if plain.min() > _FLOOR else "warning",
                f"a latent of {sizes[symbol.latent]:,} symbols is used, but no likelihood pays for it; "
                "return its likelihoods too",
            )


def _too_likely(total: float) -> Finding:
    return _likelihoods(
        "failed",
        f"the likelihoods of one symbol's values add up to {total:.3g} or more, so they are no "
        "probabilities; normalize them, and keep the symbol out of its own context",
    )


def _sample_symbols(base: Pass, second: Pass, replayed: Pass) -> Iterator[_Symbol]:
    """Choose an element of each latent on each colour of a checkerboard.

    Under replayed symbols, another image moves only what comes from the encoder, and moves an element by the
    same amount wherever it is rounded.
    """
    moves = {
        place: (replayed.roundings[place].before - r.before).double() for place, r in base.roundings.items()
    }
    covered, count = set[int](), 0
    for place, (before, after) in base.roundings.items():
        if place in covered or not before.numel():
            continue
        noise = 1e-6 * float(before.abs().max())
        seen = torch.cat([after.flatten(), second.roundings[place].after.flatten()]).double()
        index = torch.arange(before.numel(), device=before.device)
        width = before.shape[-1] if before.ndim else 1
        for colour in (0, 1):
            distances = moves[place].flatten().abs() * ((index // width + index % width) % 2 == colour)
            if distances.max() <= 20 * noise:
                continue
            move, value = moves[place].flatten()[distances.argmax()], after.flatten()[distances.argmax()]
            masks = {
                other: (moved - move).abs() <= noise + 1e-5 * move.abs() for other, moved in moves.items()
            }
            masks = {other: mask.to(before.dtype) for other, mask in masks.items() if mask.any()}
            covered |= masks.keys()
            reach, count = _SWEPT_SYMBOLS if count < _WIDE_SWEEPS else 1, count + 1
            low, high = (int(end - value) for end in seen.aminmax())
            steps = range(max(low, -reach), min(high, reach) + 1) if low < high else (-1, 0, 1)
            yield _Symbol(masks, list(steps), place)


def _differ(a: Tensor, b: Tensor, tolerance: float) -> Tensor:
    """Which likelihoods differ by more than round-off, which is about 1e-7 in a difference of two CDFs."""
    return (a - b).abs() > tolerance * torch.minimum(a, b) + 1e-6
