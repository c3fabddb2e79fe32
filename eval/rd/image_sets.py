"""Telling which images a curve is for, so that curves of different images are never compared in silence."""

import hashlib
import re
from collections.abc import Iterable, Sequence

KODAK, KODAK_COUNT = "kodak", 24
OTHER = "other"
"""A measured curve's images, when they are known not to be Kodak's 24."""
_NAMED_SETS = re.compile(r"(?<![a-z])(kodak|kodim|clic|tecnick|div2k|urban100)", re.IGNORECASE)
_KODAK_PIXELS = "2be7fa2eebfda5c57eb79b521bdd1dad"
_KODAK_ANCHORS = {"b8832ba3", "25ba21fd"}  # the rates of CompressAI's BPG and VTM curves


def is_kodak(pictures: Iterable[bytes]) -> bool:
    """From each image's 8-bit RGB samples, row by row: in whatever format they were saved."""
    digests = sorted(hashlib.sha256(samples).hexdigest() for samples in pictures)
    return hashlib.sha256("".join(digests).encode()).hexdigest()[:32] == _KODAK_PIXELS


def named_set(*texts: str) -> str:
    """The public set that the first of these texts to name one names."""
    found = next(filter(None, map(_NAMED_SETS.search, texts)), None)
    return found[1].lower().replace("kodim", KODAK) if found else ""


def set_of_published(rates: Sequence[float], *texts: str) -> str:
    digest = hashlib.sha256(" ".join(f"{rate:.4f}" for rate in sorted(rates)).encode()).hexdigest()[:8]
    return KODAK if digest in _KODAK_ANCHORS else named_set(*texts)
