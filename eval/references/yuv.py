"""Planar YUV, as video encoders take it: the conversion from our images, and back."""

import math
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from ratelab.errors import RatelabError, check_choice
from ratelab.pixels import to_uint8
from ratelab.tensors.colour_matrices import BT601, BT709, mix_channels, ycbcr_matrices

Size = tuple[int, int]  # height, width
_LUMA_WEIGHTS = {"bt601": BT601, "bt709": BT709}
CHOICES = {
    "chroma": ("444", "420"),
    "bits": (8, 10),
    "matrix": tuple(_LUMA_WEIGHTS),
    "range": ("full", "limited"),
}


@dataclass(frozen=True)
class YuvFormat:
    """A frame's layout and meaning. Samples of 10 bits take two bytes, the low one first.

    4:2:0 chroma lies at the centre of four luma samples, and is resampled both ways with Lanczos' filter.

    >>> red = torch.tensor([1.0, 0, 0]).reshape(3, 1, 1)
    >>> list(YuvFormat(bits=8, matrix="bt601", range="limited").pack(red))
    [81, 90, 240]
    """

    chroma: str = "444"
    bits: int = 10
    matrix: str = "bt709"
    range: str = "full"
    multiple: int = 1
    """A frame's sides are multiples of this."""

    def __post_init__(self) -> None:
        for key, choices in CHOICES.items():
            check_choice(f"YUV {key}", getattr(self, key), choices)
        if type(self.multiple) is not int or not 1 <= self.multiple <= 1024:
            raise RatelabError("yuv.multiple must be a whole number from 1 to 1024")

    @property
    def in_fixed_point(self) -> bool:
        """Whether every 8-bit RGB image comes back as it was."""
        return self.chroma == "444" and self.bits == 10

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("u1" if self.bits == 8 else "<u2")

    def frame_size(self, size: Size) -> Size:
        """The smallest frame that holds an image."""
        step = math.lcm(self.multiple, 2 if self.chroma == "420" else 1)
        return size[0] + -size[0] % step, size[1] + -size[1] % step

    def to_planes(self, x: Tensor, frame: Size | None = None) -> list[np.ndarray]:
        """Y, Cb and Cr of an image at 8 bits. Its last row and column are repeated to fill the `frame`."""
        height, width = frame or self.frame_size((x.shape[1], x.shape[2]))
        x = F.pad(to_uint8(x).float() / 255, (0, width - x.shape[2], 0, height - x.shape[1]), "replicate")
        if len(x) == 3:
            x = mix_channels(ycbcr_matrices(_LUMA_WEIGHTS[self.matrix])[0], x)
        else:
            x = F.pad(x, (0, 0, 0, 0, 0, 2))
        sizes = self._plane_sizes((height, width))
        return [
            (_resized(plane, size) * scale + offset).round().clip(0, 2**self.bits - 1).astype(self.dtype)
            for plane, size, (scale, offset) in zip(x.numpy(), sizes, self._levels(), strict=True)
        ]

    def from_planes(self, planes: list[np.ndarray]) -> Tensor:
        """The 8-bit image (C, H, W) of three planes, or the grey one of Y alone."""
        values = [
            _resized((plane.astype(np.float32) - offset) / scale, planes[0].shape)
            for plane, (scale, offset) in zip(planes, self._levels(), strict=False)
        ]
        x = torch.from_numpy(np.stack(values))
        if len(x) == 3:
            x = mix_channels(ycbcr_matrices(_LUMA_WEIGHTS[self.matrix])[1], x)
        return to_uint8(x).float() / 255

    def pack(self, x: Tensor, frame: Size | None = None) -> bytes:
        """A raw file of one frame."""
        return b"".join(plane.tobytes() for plane in self.to_planes(x, frame))

    def unpack(self, data: bytes, frame: Size) -> list[np.ndarray]:
        """The planes in a raw file of one frame."""
        sizes = self._plane_sizes(frame)
        ends = np.cumsum([height * width for height, width in sizes])
        if len(data) != (expected := ends[-1] * self.dtype.itemsize):
            raise RatelabError(
                f"a {frame[1]}×{frame[0]} frame of {self.bits}-bit {':'.join(self.chroma)} YUV has "
                f"{expected:,} bytes, but the decoder wrote {len(data):,}"
            )
        samples = np.frombuffer(data, self.dtype)
        if samples.max() >> self.bits:
            raise RatelabError(f"the decoder wrote samples of more than {self.bits} bits")
        return [plane.reshape(size) for plane, size in zip(np.split(samples, ends[:-1]), sizes, strict=True)]

    def _plane_sizes(self, frame: Size) -> list[Size]:
        chroma = (frame[0] // 2, frame[1] // 2) if self.chroma == "420" else frame
        return [frame, chroma, chroma]

    def _levels(self) -> list[tuple[int, int]]:
        """Each plane's scale and offset (H.273 clause 8.3)."""
        unit, peak = 2 ** (self.bits - 8), 2**self.bits - 1
        if self.range == "full":
            return [(peak, 0), (peak, 128 * unit), (peak, 128 * unit)]
        return [(219 * unit, 16 * unit), (224 * unit, 128 * unit), (224 * unit, 128 * unit)]


def _resized(plane: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    if plane.shape == size:
        return plane
    return np.asarray(Image.fromarray(plane).resize((size[1], size[0]), Image.Resampling.LANCZOS))
