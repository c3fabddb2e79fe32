"""Images in memory: float32 (C, H, W) in [0, 1], with C = 1 (grey) or 3 (RGB), plus one for alpha."""

import math
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ratelab.errors import RatelabError, first_line
from ratelab.tensors.decibels import decibels_below

ImageLike = Tensor | np.ndarray | Image.Image
OVERSHOOT = 0.25  # resampling and networks leave [0, 1] by up to so much; more is another scale
_FLOAT_ERROR = 3e-7  # what a few float32 operations add to a sample: a fiftieth of a 16-bit step
_FASTER_IN_NUMPY = 2**15  # for fewer samples, PyTorch takes longer to start an op than to run it


def as_image(image: ImageLike) -> Tensor:
    """Check an image and bring it to the common form, on the CPU.

    Tensors are (C, H, W) and NumPy arrays (H, W, C), as their libraries have them; both may be (H, W).
    Samples are uint8, uint16, or floats in [0, 1]. Floats that overshoot a little are clipped.

    >>> as_image(np.zeros((4, 6, 3), np.uint8)).shape
    torch.Size([3, 4, 6])
    """
    return clipped(as_samples(image))[0]


def as_samples(image: ImageLike) -> Tensor:
    """Like `as_image`, but floats may have any value."""
    if isinstance(image, Image.Image):
        try:
            image = _pillow_samples(image)
        except (OSError, ValueError) as error:  # Pillow decodes a file only now
            raise RatelabError(f"damaged image ({first_line(error)})") from None
    if not isinstance(image, Tensor | np.ndarray):
        raise RatelabError(f"an image is a tensor, a NumPy array or a PIL image, not {type(image).__name__}")
    shape, layout = tuple(image.shape), "(C, H, W)"
    if isinstance(image, np.ndarray):
        if image.dtype.kind not in "buif" or image.dtype.itemsize > 8:
            raise RatelabError(f"image samples must be uint8, uint16 or float, not {image.dtype}")
        layout = "(H, W, C)"
        image = np.moveaxis(image, 2, 0) if image.ndim == 3 else image
        image = torch.from_numpy(np.array(image, image.dtype.newbyteorder("="), order="C"))
    x = image.detach().cpu()
    x = x[None] if x.ndim == 2 else x
    if x.ndim != 3 or x.shape[0] > 4 or x.numel() == 0:
        raise RatelabError(f"image shape {shape} is not {layout} with 1 to 4 channels and at least one pixel")
    peaks = {torch.bool: 1, torch.uint8: 255, torch.uint16: 65535}
    if x.dtype in peaks:
        return x.float().div_(peaks[x.dtype])
    if not x.is_floating_point():
        raise RatelabError(f"image samples must be uint8, uint16 or float, not {x.dtype}")
    return x.float()


def clipped(x: Tensor) -> tuple[Tensor, str]:
    """Float samples within [0, 1], and as text their span if they overshot it. Another scale is an error."""
    low, high = map(float, torch.aminmax(x))
    if not (math.isfinite(low) and math.isfinite(high)):
        raise RatelabError("the image holds NaN or infinite values")
    excess, span = max(-low, high - 1), f"{low:g} to {high:g}"
    if excess > OVERSHOOT:
        raise RatelabError(f"float images lie in [0, 1], but this one spans {span}; rescale it")
    return x if excess <= 0 else x.clamp(0, 1), span if excess > _FLOAT_ERROR else ""


def _pillow_samples(image: Image.Image) -> np.ndarray:
    if image.mode == "F":
        return np.asarray(image)
    if image.mode.startswith("I"):
        samples = np.asarray(image)
        if samples.min() < 0 or samples.max() > 65535:
            raise RatelabError("the image has signed or 32-bit samples; up to 16 unsigned bits are supported")
        return samples.astype(np.uint16)
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    return np.asarray(image.convert(mode + "A" * image.has_transparency_data))


def to_uint8(x: Tensor) -> Tensor:
    return x.mul(255).round_().clamp_(0, 255).to(torch.uint8)


def to_pillow(x: Tensor) -> Image.Image:
    """The image at 8 bits, in mode L, LA, RGB or RGBA."""
    return Image.fromarray(to_uint8(x).permute(1, 2, 0).squeeze(2).contiguous().numpy())


def to_levels(x: Tensor, depth: int) -> Tensor:
    """The nearest whole levels from 0 to 2^depth − 1, as float32."""
    return x.float().mul(2**depth - 1).round_().clamp_(0, 2**depth - 1)


def rounded_to(x: Tensor, depth: int) -> Tensor:
    """The image as a file of `depth` bits a sample holds it."""
    return to_levels(x, depth).div_(2**depth - 1)


def sample_depth(x: Tensor) -> int:
    """The bits a sample, 8 to 16, of an image whose samples are levels k / (2^bits − 1).

    It is 8 for floats that are no levels of any depth, such as a network's output.

    >>> sample_depth(torch.tensor([[[0, 1, 2047]]]) / 4095), sample_depth(torch.tensor([[[0, 1, 127]]]) / 255)
    (12, 8)
    """
    if holds(8, x):
        return 8
    # Dark or flat images are near the levels of several depths. The nearest wins, and of equals the first.
    errors = {depth: _rounding_error(x, depth) for depth in (16, *range(9, 16))}
    nearest = min(errors, key=errors.__getitem__)
    return nearest if errors[nearest] < math.inf else 8


def bit_depth(x: Tensor) -> int:
    """The bits of the integer type that holds the samples: 16 if `sample_depth` is above 8, else 8."""
    return 8 if sample_depth(x) == 8 else 16


def holds(depth: int, x: Tensor) -> bool:
    """Whether every sample is a level of this depth, as nearly as float32 can say."""
    return _rounding_error(x, depth) < math.inf


def _rounding_error(x: Tensor, depth: int) -> float:
    """The most that rounding to `depth` moves a sample. Infinite if that is more than float32's own error."""
    worst, peak, x = 0.0, 2**depth - 1, x.detach()
    # Strips bound the memory. A thin first one ends most trials of a wrong depth at once.
    for strip in (x[..., :2, :], *x.split(128, dim=-2)) if x.shape[-2] > 128 else (x,):
        library: Any = np if strip.is_cpu and strip.numel() < _FASTER_IN_NUMPY else torch
        samples: Any = strip.float().numpy() if library is np else strip.float()
        errors = samples * peak
        library.clip(library.round(errors, out=errors), 0, peak, out=errors)
        errors /= peak
        errors -= samples
        error = float(library.abs(errors, out=errors).max())
        if not error <= _FLOAT_ERROR:
            return math.inf
        worst = max(worst, error)
    return worst


def own_profile(image: ImageLike) -> bytes | None:
    """The ICC profile that a PIL image carries."""
    profile = image.info.get("icc_profile") if isinstance(image, Image.Image) else None
    return profile if isinstance(profile, bytes) and profile else None


def upright(x: Tensor, orientation: object) -> Tensor:
    """Apply an EXIF orientation. One that is not from 2 to 8 changes nothing."""
    flips: dict[object, list[int]] = {2: [2], 3: [1, 2], 4: [1], 5: [], 6: [2], 7: [1, 2], 8: [1]}
    if orientation not in flips:
        return x
    return (x.mT if orientation in (5, 6, 7, 8) else x).flip(flips[orientation]).contiguous()


def has_alpha(x: Tensor) -> bool:
    return x.ndim > 2 and x.shape[-3] in (2, 4)


def on_white(x: Tensor) -> Tensor:
    """The image as it looks on a white background."""
    return x[..., :-1, :, :] * x[..., -1:, :, :] + (1 - x[..., -1:, :, :]) if has_alpha(x) else x


def drop_alpha(x: Tensor) -> Tensor:
    """Like `on_white`, and rounded to the image's own depth."""
    return rounded_to(on_white(x), sample_depth(x)) if has_alpha(x) else x


def psnr(x: Tensor, y: Tensor) -> float:
    """PSNR in dB over all channels, with both images rounded to the depth of `x`. Infinite if they are equal.

    >>> x = torch.tensor([[[1000, 2000]]]) / 4095
    >>> round(psnr(x, x + 1 / 4095), 2)
    72.25
    """
    depth = sample_depth(x)
    errors = to_levels(x, depth).sub_(to_levels(y, depth)).long()
    return decibels_below((2**depth - 1) ** 2, int(errors.square_().sum()) / errors.numel())
