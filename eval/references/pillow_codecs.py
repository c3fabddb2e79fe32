"""Established codecs through Pillow, with settings that are fair to them. None is differentiable."""

import io
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from PIL import Image, features
from torch import Tensor

from ratelab.codec.interface import SWEEP_BY_RATE, SWEEP_OF_LIBJPEG, Codec
from ratelab.errors import RatelabError, first_line
from ratelab.imaging.deep_images import write_png
from ratelab.imaging.images import read_picture
from ratelab.imaging.pillow_files import read_with_pillow
from ratelab.pixels import sample_depth, to_pillow

Subsampling = Literal["444", "422", "420"]
# WebP has no grey mode, and Pillow's AVIF none with alpha. Such a file says what it was in its metadata.
_GREY_XMP = b"<ratelab-grey/>"


class Reference(Codec):
    """A codec that another library implements. Reports record its `settings` and `library_version`."""

    differentiable, keeps_profile = False, True
    pillow_format: ClassVar[str]
    pillow_feature: ClassVar[str]
    library: ClassVar[str]
    settings: dict[str, Any]

    def library_version(self) -> str:
        return f"{self.library} {features.version(self.pillow_feature)}, Pillow {Image.__version__}"

    def decode(self, data: bytes) -> Tensor:
        x = read_with_pillow(data)
        return torch.cat([x[1:2], x[3:]]) if len(x) >= 3 and _GREY_XMP in data else x

    def _save(self, x: Tensor, **settings: Any) -> bytes:
        if not features.check(self.pillow_feature):
            raise RatelabError(f"this Pillow was built without {self.library}; install Pillow's own wheel")
        buffer = io.BytesIO()
        if self.icc_profile:
            settings["icc_profile"] = self.icc_profile
        try:
            to_pillow(x).save(buffer, self.pillow_format, **self.settings | settings)
        except (OSError, RuntimeError, ValueError) as error:
            raise RatelabError(f"{self.name} cannot encode this image: {first_line(error)}") from None
        return buffer.getvalue()


class Libjpeg(Reference):
    """Reference: libjpeg-turbo, with Pillow's defaults. Quality is rounded to a whole number."""

    name, extension = "libjpeg", ".jpg"
    first_sweep, is_baseline = SWEEP_OF_LIBJPEG, True
    pillow_format, pillow_feature, library = "JPEG", "jpg", "libjpeg"

    def __init__(
        self, *, subsampling: Subsampling = "420", optimize: bool = False, progressive: bool = False
    ) -> None:
        super().__init__()
        self.settings = {
            "subsampling": ":".join(subsampling),
            "optimize": optimize,
            "progressive": progressive,
        }

    def library_version(self) -> str:
        turbo = features.version("libjpeg_turbo")
        return f"libjpeg-turbo {turbo}, Pillow {Image.__version__}" if turbo else super().library_version()

    def compress(self, x: Tensor, quality: float) -> bytes:
        return self._save(x, quality=round(quality), **{"subsampling": -1} if len(x) == 1 else {})


class Openjpeg(Reference):
    """Reference: OpenJPEG, with the 9/7 wavelet and the colour transform, as a bare codestream."""

    name, extension, keeps_alpha, keeps_profile = "openjpeg", ".j2k", True, False
    first_sweep = SWEEP_BY_RATE
    pillow_format, pillow_feature, library = "JPEG2000", "jpg_2000", "OpenJPEG"

    def __init__(self) -> None:
        super().__init__()
        self.settings = {"irreversible": True, "mct": 1, "no_jp2": True}

    def compress(self, x: Tensor, quality: float) -> bytes:
        # OpenJPEG has no quality scale, but it can stop at an estimated PSNR.
        target = float(np.interp(quality, [1, 10, 90, 100], [20, 27.5, 41, 56]))
        return self._save(x, quality_mode="dB", quality_layers=[target])

    def compress_to_bpp(self, x: Tensor, bpp: float) -> bytes:
        budget = bpp * x[0].numel() / 8
        margin = 16  # OpenJPEG leaves a few marker bytes out of its count
        while True:
            ratio = x.numel() / max(budget - margin, 1)
            data = self._save(x, quality_mode="rates", quality_layers=[ratio])
            if len(data) <= budget:
                return data
            if margin >= budget:
                smallest = 8 * len(data) / x[0].numel()
                raise RatelabError(f"bpp={bpp:g} is out of reach: the smallest file takes {smallest:.4g} bpp")
            margin *= 2

    def compress_lossless(self, x: Tensor) -> bytes:
        return self._save(x, irreversible=False)

    def _save(self, x: Tensor, **settings: Any) -> bytes:
        return super()._save(x, mct=int(len(x) >= 3), **settings)


class Webp(Reference):
    """Reference: libwebp, with Pillow's defaults."""

    name, extension, keeps_alpha = "webp", ".webp", True
    suffixes, first_sweep = (".webp",), "quality:2,20,50,80,92"
    pillow_format, pillow_feature, library = "WEBP", "webp", "libwebp"

    def __init__(self, *, method: Literal[0, 1, 2, 3, 4, 5, 6] = 4) -> None:
        super().__init__()
        self.settings = {"method": method}

    def compress(self, x: Tensor, quality: float) -> bytes:
        return self._save(x, quality=quality)

    def compress_lossless(self, x: Tensor) -> bytes:
        return self._save(x, lossless=True, exact=True)

    def _save(self, x: Tensor, **settings: Any) -> bytes:
        return super()._save(x, xmp=_GREY_XMP if len(x) < 3 else b"", **settings)


class Avif(Reference):
    """Reference: libavif with libaom, 4:4:4 and tuned for PSNR. Quality is rounded to a whole number."""

    name, extension, keeps_alpha = "avif", ".avif", True
    suffixes, first_sweep = (".avif",), "quality:15,30,45,60,75"
    pillow_format, pillow_feature, library = "AVIF", "avif", "libavif"

    def __init__(
        self,
        *,
        subsampling: Subsampling = "444",
        speed: Literal[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10] = 6,
        tune: Literal["psnr", "ssim", "iq"] = "psnr",
    ) -> None:
        super().__init__()
        self.settings = {"subsampling": ":".join(subsampling), "speed": speed, "advanced": {"tune": tune}}

    def library_version(self) -> str:
        return super().library_version() + (f", {_av1_versions()}" if features.check("avif") else "")

    def compress(self, x: Tensor, quality: float) -> bytes:
        grey: Any = {1: {"subsampling": "4:0:0"}, 2: {"xmp": _GREY_XMP}}.get(len(x), {})
        return self._save(x, quality=round(quality), max_threads=torch.get_num_threads(), **grey)

    def decode(self, data: bytes) -> Tensor:
        # Pillow 12.1 gives three equal channels. The flag is `monochrome` (AV1 in ISOBMFF, section 2.3.3).
        x, configuration = super().decode(data), data.partition(b"av1C")[2]
        return x[:1] if len(x) == 3 and int.from_bytes(configuration[2:3]) & 0x10 else x


def _av1_versions() -> str:
    from PIL import _avif  # Pillow has no public name for the versions of libavif's own codecs

    return str(_avif.codec_versions())


class Png(Reference):
    """The baseline of the lossless table. It holds deep images too, which Pillow cannot write."""

    name, extension = "png", ".png"
    always_lossless = keeps_alpha = keeps_16_bits = True
    pillow_format, pillow_feature, library = "PNG", "zlib", "zlib"

    def __init__(self) -> None:
        super().__init__()
        self.settings = {"compress_level": 9}

    def compress_lossless(self, x: Tensor) -> bytes:
        return write_png(x, None) if sample_depth(x) > 8 else self._save(x)

    def decode(self, data: bytes) -> Tensor:
        return read_picture(data).samples
