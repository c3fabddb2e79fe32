"""Looking at a wavelet pyramid: the energy of each subband, and all of them in one picture."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ratelab.classical.arguments import Values, as_tensor, check_count
from ratelab.classical.transforms.lifting import Pyramid, as_pyramid
from ratelab.errors import RatelabError


def subband_energies(pyramid: Pyramid, *, gains: Sequence[float] | None = None) -> dict[str, Tensor]:
    """Each band's sum of squares, (...), under its name: LL2, HL2, LH2, HH2, HL1, …; level 1 is the finest.

    Lifting wavelets are not normalized. Give their `synthesis_gains` to get energies on the image's scale.

    >>> from ratelab.classical import dwt2
    >>> energies = subband_energies(dwt2(torch.ones(4, 4), "haar"))
    >>> {name: float(energy) for name, energy in energies.items()}
    {'LL1': 4.0, 'HL1': 0.0, 'LH1': 0.0, 'HH1': 0.0}
    """
    bands = as_pyramid(pyramid).bands()
    gains = [1.0] * len(bands) if gains is None else gains
    if len(gains) != len(bands):
        raise RatelabError(f"gains must have a number for each of {len(bands)} bands, not {len(gains)}")
    levels = len(bands) // 3
    details = [f"{kind}{level}" for level in range(levels, 0, -1) for kind in ("HL", "LH", "HH")]
    energies = [(band * gain).square().sum((-2, -1)) for band, gain in zip(bands, gains, strict=True)]
    return dict(zip([f"LL{levels}", *details], energies, strict=True))


def mosaic(pyramid: Pyramid, *, normalize: bool = False) -> Tensor:
    """The bands laid out in the image's shape, the low band at the top left.

    With `normalize` it is a picture in [0, 1]: the low band is stretched, and each other band has its zero
    at grey and four times its RMS at white.

    >>> from ratelab.classical import dwt2
    >>> mosaic(dwt2(torch.rand(3, 20, 30), levels=2)).shape
    torch.Size([3, 20, 30])
    """
    joined, details = as_pyramid(pyramid)
    if normalize:
        joined = joined - joined.amin((-2, -1), keepdim=True)
        joined = joined / (joined.amax((-2, -1), keepdim=True) + 1e-6)
    for level in details:
        hl, lh, hh = map(_around_grey, level) if normalize else level
        joined = torch.cat([torch.cat([joined, hl], -1), torch.cat([lh, hh], -1)], -2)
    return joined


def from_mosaic(x: Values, levels: int) -> Pyramid:
    """The inverse of `mosaic`.

    >>> from_mosaic(torch.arange(16.0).reshape(4, 4), levels=1).low.tolist()
    [[0.0, 1.0], [4.0, 5.0]]
    """
    check_count("levels", levels, 0)
    low, details = as_tensor("x", x, dims=2), []
    for _ in range(levels):
        top, bottom = low.tensor_split(2, -2)
        (low, hl), (lh, hh) = top.tensor_split(2, -1), bottom.tensor_split(2, -1)
        details.append((hl, lh, hh))
    return Pyramid(low, details[::-1])


def _around_grey(band: Tensor) -> Tensor:
    rms = (band * 1.0).square().mean((-2, -1), keepdim=True).add(1e-8).sqrt()
    return (0.5 + band / (8 * rms)).clamp(0, 1)
