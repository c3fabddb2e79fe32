"""Reducing an image, with a warning, to the alpha, depth and profile that a codec's files can hold."""

from typing import NamedTuple

from torch import Tensor

from ratelab.errors import RatelabError, warn
from ratelab.pixels import (
    ImageLike,
    as_samples,
    clipped,
    drop_alpha,
    has_alpha,
    holds,
    own_profile,
    sample_depth,
)

LARGEST_PROFILE = 255 * 65519  # what a JPEG file can hold (ICC.1 annex B.4)
_SPACE = slice(16, 20)  # ICC.1 7.2.6


class Keeps(NamedTuple):
    """What a file holds."""

    alpha: bool
    deep_samples: bool
    profile: bool
    depth: int | None = None
    """The bits a sample, where an option sets them whatever the image has."""


def storable(
    name: str, keeps: Keeps, image: ImageLike, profile: bytes | None, *, lossless: bool
) -> tuple[Tensor, bytes | None]:
    """The image and the profile to give the codec. It also warns if a lossless file will not be exact."""
    x, span = clipped(as_samples(image))
    profile, changes = profile_to_keep(profile or own_profile(image), len(x), keeps.profile)
    if lossless and span:
        changes.append(f"clipped to [0, 1] from {span}")
    rounding = _rounding(x, keeps, lossless)
    if has_alpha(x) and not keeps.alpha:
        x = drop_alpha(x)
        changes.append("laid on white, without its alpha")
    if changes := changes + rounding:
        warn(f"for {name} the image was {' and '.join(changes)}")
    return x, profile


def profile_to_keep(profile: bytes | None, channels: int, holds_one: bool) -> tuple[bytes | None, list[str]]:
    """The profile if it can go into a file of so many channels; otherwise what to tell the user."""
    if profile is None:
        return None, []
    if not isinstance(profile, bytes):
        raise RatelabError(f"a profile is given as bytes, not {type(profile).__name__}")
    space, ours = profile[_SPACE], b"RGB " if channels >= 3 else b"GRAY"
    if space != ours and space in (b"RGB ", b"GRAY", b"CMYK", b"Lab "):
        return None, [f"stored as {ours.decode().strip()} without its {space.decode().strip()} ICC profile"]
    if not holds_one or len(profile) > LARGEST_PROFILE:
        return None, ["stored without its ICC profile, so its colours may look different"]
    return profile, []


def _rounding(x: Tensor, keeps: Keeps, lossless: bool) -> list[str]:
    if not lossless and keeps.depth is None:
        if keeps.deep_samples:
            return []
        # A look at every sample would take longer than a JPEG's DCT. A grid of them shows the depth.
        down, across = (8 if side > 256 else 1 for side in x.shape[1:])
        x = x[:, ::down, ::across]
    own = sample_depth(x)
    stored = keeps.depth or (own if keeps.deep_samples else 8)
    if (own <= stored and not lossless) or holds(stored, x):
        return []
    if own > stored and holds(own, x):
        return [f"rounded to {stored} bits" if keeps.depth else f"reduced from {own} bits to {stored}"]
    return [f"rounded to {stored} bits, since its samples lie between those levels"] if lossless else []
