"""Images in memory: float32 (C, H, W) in [0, 1], with C = 1 (grey) or 3 (RGB), plus one for alpha."""

import math

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ratelab.decibels import decibels_below
from ratelab.errors import RatelabError, first_line

ImageLike = Tensor | np.ndarray | Image.Image


def as_image(image: ImageLike) -> Tensor:
    """Check an image and bring it to the common form, on the CPU.

    Tensors are (C, H, W) and NumPy arrays (H, W, C), as their libraries have them; both may be (H, W).
    Samples are uint8, uint16, or floats in [0, 1].
    """
    if isinstance(image, Image.Image):
        try:
            image = _pillow_samples(image)
        except (OSError, ValueError) as error:  # Pillow decodes a file only now
            raise RatelabError(f"damaged image ({first_line(error)})") from None
    if not isinstance(image, Tensor | np.ndarray):
        raise RatelabError(f"an image is a tensor, a NumPy array or a PIL image, not {type(image).__name__}")
    shape, layout = tuple(image.shape), "(C, H, W)"
    if isinstance(image, np.ndarray):
        if image.dtype.kind not in "buif":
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
    low, high = map(float, torch.aminmax(x))
    if not (math.isfinite(low) and math.isfinite(high)):
        raise RatelabError("the image holds NaN or infinite values")
    # Resampling and networks overshoot a little; anything more is another scale.
    if low < -0.25 or high > 1.25:
        raise RatelabError(f"float images lie in [0, 1], but this one spans {low:g} to {high:g}; rescale it")
    return x.float() if low >= 0 and high <= 1 else x.float().clamp(0, 1)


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


def bit_depth(x: Tensor) -> int:
    """16 if the samples are levels of 9 to 16 bits that 8 bits cannot hold, else 8."""

    def on_grid(peak: int) -> bool:
        tolerance = 0.02 * peak / 65535  # float32 holds a 16-bit level to 0.008 of a step
        for strip in (x[..., :2, :], *x.split(128, dim=-2)):  # strips bound the memory, and end it early
            low, high = torch.aminmax(torch.add(x.new_tensor(0.5), strip, alpha=peak).frac_())
            if max(0.5 - float(low), float(high) - 0.5) > tolerance:
                return False
        return True

    return 16 if not on_grid(255) and any(on_grid(2**bits - 1) for bits in range(16, 8, -1)) else 8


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
    return x.shape[-3] in (2, 4)


def drop_alpha(x: Tensor) -> Tensor:
    """The image as it looks on white, at its own depth."""
    if not has_alpha(x):
        return x
    peak = 2 ** bit_depth(x) - 1
    return (x[:-1] * x[-1:] + (1 - x[-1:])).mul_(peak).round_().div_(peak)


def psnr(x: Tensor, y: Tensor) -> float:
    """PSNR in dB over all channels, after rounding both images to 8 bits. Infinite if they are equal."""
    errors = to_uint8(x).int() - to_uint8(y).int()
    total = int(errors.square_().sum())
    return decibels_below(255**2, total / x.numel())
