"""The interface that every codec shares."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Literal, NamedTuple, Self

import torch
from torch import Tensor, nn

from ratelab.errors import RatelabError, warn
from ratelab.pixels import ImageLike, as_image, bit_depth, drop_alpha, has_alpha, own_profile
from ratelab.profiles import profile_to_keep
from ratelab.rate_control import search_bpp, search_psnr

Effort = Literal["fast", "default", "best"]
Quality = float | Tensor
DEFAULT_QUALITY = 75.0


class CodecOutput(NamedTuple):
    """What a differentiable pass gives: the reconstruction (N, C, H, W) and the estimated rate (N,)."""

    x_hat: Tensor
    bpp: Tensor


class Codec(nn.Module):
    """An image codec: a module that gradients flow through, and a writer and reader of real files.

    A subclass implements `forward`, `compress` and `decode`. Its constructor's keyword arguments are the
    keys of its spec, parsed by their annotations. The `compress…` methods get an image that `encode` has
    checked, on the CPU, and run in evaluation mode without gradients.
    """

    name: ClassVar[str]
    """The name in specs and files. It defaults to the class's name."""
    extension: ClassVar[str] = ".rlb"
    differentiable: ClassVar[bool] = True
    keeps_alpha: ClassVar[bool] = False
    keeps_16_bits: ClassVar[bool] = False
    keeps_profile: ClassVar[bool] = False
    always_lossless: ClassVar[bool] = False
    _profile: bytes | None = None  # the ICC profile to write, on the copy that `encode` makes for one
    options: dict[str, Any]
    """The keyword arguments that this codec was built with. A saved model holds them."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "name" not in cls.__dict__:
            cls.name = cls.__name__

    def __new__(cls, *args: Any, **options: Any) -> Self:
        codec = super().__new__(cls)
        codec.__dict__["options"] = options
        return codec

    def forward(self, x: Tensor, quality: Quality = DEFAULT_QUALITY) -> CodecOutput:
        """Code a batch (N, C, H, W) differentiably, at one quality or at one for each image."""
        raise RatelabError(f"{self.name} is not differentiable; use encode and decode")

    def encode(
        self,
        x: ImageLike,
        *,
        quality: float | None = None,
        bpp: float | None = None,
        psnr: float | None = None,
        lossless: bool = False,
        profile: bytes | None = None,
    ) -> bytes:
        """A whole file: at a `quality` (75 by default), in at most `bpp`, at least `psnr`, or exact.

        `profile` is an ICC profile to embed, by default a PIL image's own. It counts towards `bpp`.
        """
        targets = {"quality": quality, "bpp": bpp, "psnr": psnr}
        given = [key for key, value in targets.items() if value is not None] + ["lossless"] * bool(lossless)
        if len(given) > 1:
            raise RatelabError(f"give one of quality, bpp, psnr and lossless, not {' and '.join(given)}")
        quality, bpp, psnr = (
            None if value is None else _positive(key, value) for key, value in targets.items()
        )
        quality = quality or DEFAULT_QUALITY
        _check_quality(quality, quality)
        image, profile = self._storable(as_image(x), profile or own_profile(x))
        with self.evaluating():
            codec = self
            if profile:
                codec = copy.copy(self)  # so that other threads may go on using this one
                codec._profile = profile
            if lossless or self.always_lossless:
                return codec.compress_lossless(image)
            if bpp is not None:
                return codec.compress_to_bpp(image, bpp)
            if psnr is not None:
                return codec.compress_to_psnr(image, psnr)
            return codec.compress(image, quality)

    def decode(self, data: bytes) -> Tensor:
        """Return a file's image as float32 (C, H, W) in [0, 1], on the CPU."""
        raise RatelabError(f"{self.name} does not implement decode")

    def compress(self, x: Tensor, quality: float) -> bytes:
        raise RatelabError(f"{self.name} does not implement compress")

    def compress_to_bpp(self, x: Tensor, bpp: float) -> bytes:
        return search_bpp(lambda quality: self.compress(x, quality), x, bpp)

    def compress_to_psnr(self, x: Tensor, psnr: float) -> bytes:
        return search_psnr(lambda quality: self.compress(x, quality), self.decode, x, psnr)

    def compress_lossless(self, x: Tensor) -> bytes:
        raise RatelabError(f"{self.name} has no lossless mode; jpeg2000 has one")

    def distortion_weight(self, quality: Tensor) -> Tensor:
        """The λ at which to train each quality: the loss is bpp + λ·MSE, with MSE in 8-bit levels.

        The default spans CompressAI's eight qualities (0.0018 to 0.18) between 10 and 90.
        """
        return 0.0018 * 100 ** ((quality - 10) / 80)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Run in evaluation mode, without gradients or autocast, then return to the mode before."""
        was_training = self.training
        if was_training:
            self.eval()
        try:
            with torch.no_grad(), torch.autocast("cpu", enabled=False):
                yield
        finally:
            if was_training:
                self.train()

    def _file_facts(self, data: bytes) -> dict[str, object]:
        """What `ratelab info` tells of one of this codec's files."""
        return {}

    def _storable(self, x: Tensor, profile: bytes | None) -> tuple[Tensor, bytes | None]:
        profile, changes = profile_to_keep(profile, len(x), self.keeps_profile)
        if has_alpha(x) and not self.keeps_alpha:
            x = drop_alpha(x)
            changes.append("laid on white, without its alpha")
        # Checking every row would take a tenth of a JPEG's time on a photograph, where every eighth tells.
        if not self.keeps_16_bits and bit_depth(x[:, :: 8 if x.shape[1] > 256 else 1]) == 16:
            changes.append("reduced from 16 bits to 8")
        if changes:
            warn(f"for {self.name} the image was {' and '.join(changes)}")
        return x, profile


def batch_quality(x: Tensor, quality: Quality) -> Tensor:
    """Check the arguments of `forward`, and return a quality for each image, (N,), keeping its gradient."""
    if not isinstance(x, Tensor) or x.ndim != 4 or not x.is_floating_point() or x.numel() == 0:
        found = f"{x.dtype} {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
        raise RatelabError(f"a batch is a float tensor (N, C, H, W), not {found}")
    if x.shape[1] not in (1, 3):
        raise RatelabError(f"a batch has 1 or 3 channels, not {x.shape[1]}")
    qualities = torch.as_tensor(quality, dtype=torch.promote_types(x.dtype, torch.float32), device=x.device)
    if qualities.numel() not in (1, len(x)):
        raise RatelabError(f"{qualities.numel()} qualities do not fit a batch of {len(x)} images")
    _check_quality(*map(float, torch.aminmax(qualities.detach())))
    return qualities.reshape(-1).expand(len(x))


def _check_quality(low: float, high: float) -> None:
    if not 1 <= low <= high <= 100:
        raise RatelabError(f"quality runs from 1 to 100, not {low if low < 1 else high:g}")


def _positive(what: str, value: float) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        valid = "a number from 1 to 100" if what == "quality" else "a positive number"
        raise RatelabError(f"{what} must be {valid}, not {value!r}")
    return number
