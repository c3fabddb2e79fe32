"""What a codec's files cannot hold is taken off an image before it is coded, with a warning."""

from typing import NamedTuple

from torch import Tensor

from ratelab.errors import warn
from ratelab.imaging.profiles import profile_to_keep
from ratelab.pixels import bit_depth, drop_alpha, has_alpha


class Keeps(NamedTuple):
    alpha: bool
    deep_samples: bool
    profile: bool


def storable(name: str, keeps: Keeps, x: Tensor, profile: bytes | None) -> tuple[Tensor, bytes | None]:
    profile, changes = profile_to_keep(profile, len(x), keeps.profile)
    if has_alpha(x) and not keeps.alpha:
        x = drop_alpha(x)
        changes.append("laid on white, without its alpha")
    # Checking every row would take a tenth of a JPEG's time on a photograph, where every eighth tells.
    if not keeps.deep_samples and bit_depth(x[:, :: 8 if x.shape[1] > 256 else 1]) == 16:
        changes.append("reduced from 16 bits to 8")
    if changes:
        warn(f"for {name} the image was {' and '.join(changes)}")
    return x, profile
