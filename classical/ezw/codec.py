"""The embedded zerotree wavelet coder (Shapiro, 1993)."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import torch
from torch import Tensor

from ratelab.classical.arguments import check_count
from ratelab.classical.ezw.header import MAX_LEVELS, EzwHeader, WaveletName, read_header, write_header
from ratelab.classical.ezw.zerotrees import FIRST_OFFSET, LATER_OFFSET, EzwPass, Zerotrees, max_levels
from ratelab.classical.quantization.quantizers import dead_zone
from ratelab.classical.textbook import estimate_bits, from_planes, geometric_scale, to_planes
from ratelab.classical.transforms.lifting import (
    LearnableWavelet,
    Pyramid,
    Wavelet,
    dwt2,
    idwt2,
    synthesis_gains,
)
from ratelab.codec import container
from ratelab.codec.interface import DEFAULT_QUALITY, SWEEP_BY_RATE, CodecOutput, Quality, batch_quality
from ratelab.errors import RatelabError, check_choice
from ratelab.pixels import ImageLike, as_image
from ratelab.tensors.uncompiled import uncompiled

_STEPS = (95, 6.3)  # the last threshold at qualities 10 and 90, in 8-bit levels
_FINEST_STEP = 0.125  # where a stream with bytes to spare ends: rounding to 8 bits then hides the error
_BITS_PER_NONZERO = 4.4


class Ezw(container.RlbCodec):
    """Shapiro's embedded zerotree coder: any prefix of a file is a coarser picture.

        x → colour planes → wavelet → dominant and subordinate passes → adaptive arithmetic coding

    With `bpp` it stops at the exact byte; with `quality`, at the end of a dominant pass. `wavelet` may be
    any lifting wavelet, also a learnable one; the file holds it. Small images get fewer `levels`. With
    `partial`, `decode` takes a file that was cut short.

    >>> data = Ezw().encode_to_size(torch.rand(1, 32, 32), 200)
    >>> len(data), Ezw().decode(data[:100], partial=True).shape
    (200, torch.Size([1, 32, 32]))
    """

    name = "ezw"
    first_sweep = SWEEP_BY_RATE

    def __init__(
        self,
        *,
        wavelet: WaveletName | Wavelet | LearnableWavelet = "9/7",
        levels: int = 6,
        partial: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(wavelet, Wavelet | LearnableWavelet):
            check_choice("ezw wavelet", wavelet, get_args(WaveletName))
        check_count("ezw levels", levels, 0, MAX_LEVELS)
        self.wavelet, self.levels, self.partial = wavelet, levels, partial

    @uncompiled
    def forward(self, x: Tensor, quality: Quality = DEFAULT_QUALITY) -> CodecOutput:
        """The passes amount to a dead-zone quantizer. The rate is an estimate, without the file's header."""
        step = geometric_scale(batch_quality(x, quality, self), *_STEPS).reshape(-1, 1, 1, 1)
        wavelet, levels = self._settings(x)
        bands = _analyze(x, wavelet, levels, step)
        bits = [estimate_bits(b, b.trunc(), per_nonzero=_BITS_PER_NONZERO).sum((1, 2, 3)) for b in bands]
        quantized = [dead_zone(b, offset=torch.where(b.abs() < 2, FIRST_OFFSET, LATER_OFFSET)) for b in bands]
        x_hat = _synthesize(quantized, wavelet, step)
        bpp = torch.stack(bits).sum(0) / x[0, 0].numel()
        return CodecOutput((x_hat if self.training else x_hat.clamp(0, 1)).to(x.dtype), bpp)

    def encode_to_size(self, x: ImageLike, size: int) -> bytes:
        """A file of exactly `size` bytes, or a shorter one if that already holds the whole image."""
        check_count("size", size)
        image = as_image(x)
        return self.encode(image, bpp=8 * size / image[0].numel())

    @uncompiled
    def decode(self, data: bytes, *, partial: bool | None = None) -> Tensor:
        """With `partial`, the first n bytes of a file give the picture that a file made for n bytes would."""
        shape, header, stream = self._open(data, partial)
        with self.evaluating():
            bands = Zerotrees(shape, header.levels).decode(stream, header.plane_count)
            x = _synthesize(bands, header.wavelet, header.step).nan_to_num_()
            return x.mul_(255).round_().clamp_(0, 255).div_(255)

    def passes(self, data: bytes, *, partial: bool | None = None) -> list[EzwPass]:
        """The symbols that a file holds, threshold by threshold. Sizes are lengths of the file's prefixes."""
        shape, header, stream = self._open(data, partial)
        found = Zerotrees(shape, header.levels).inspect(stream, header.plane_count, header.step)
        return [one._replace(size=one.size + len(data) - len(stream)) for one in found]

    def encode_payload(self, x: Tensor, quality: float) -> bytes:
        step = geometric_scale(torch.tensor(quality, dtype=torch.float32), *_STEPS)
        return self._payload(x, float(step), None)

    def compress_to_bpp(self, x: Tensor, bpp: float) -> bytes:
        pixels = x[0].numel()
        overhead = len(self.pack_file(x, write_header(EzwHeader(*self._settings(x), 0, _FINEST_STEP))))
        size = math.floor(min(bpp, 1e6) * pixels / 8 + 1e-6)  # so that bpp = 8·n/pixels gives n bytes
        if size < overhead:
            smallest = 8 * overhead / pixels
            raise RatelabError(f"bpp={bpp:g} is out of reach: the smallest file takes {smallest:.4g} bpp")
        return self.pack_file(x, self._payload(x, _FINEST_STEP, size - overhead))

    def weights_hash(self) -> bytes:
        """A learned wavelet travels in the file, so any `ezw` decodes it."""
        return container.NO_WEIGHTS

    def _settings(self, x: Tensor) -> tuple[str | Wavelet, int]:
        wavelet = self.wavelet.current() if isinstance(self.wavelet, LearnableWavelet) else self.wavelet
        return wavelet, min(self.levels, max_levels(*x.shape[-2:]))

    def _payload(self, x: Tensor, step: float, budget: int | None) -> bytes:
        wavelet, levels = self._settings(x)
        if isinstance(wavelet, Wavelet):  # learned taps as the file holds them, whatever their dtype
            steps = [
                replace(s, taps=s.taps.float()) if isinstance(s.taps, Tensor) else s for s in wavelet.steps
            ]
            wavelet = replace(wavelet, steps=steps)
        plane_count, stream = Zerotrees(x.shape, levels).encode(_analyze(x, wavelet, levels, step), budget)
        return write_header(EzwHeader(wavelet, levels, plane_count, step)) + stream

    def _open(self, data: bytes, partial: bool | None) -> tuple[tuple[int, int, int], EzwHeader, bytes]:
        outer, payload = container.unpack(data, partial=self.partial if partial is None else partial)
        if outer.codec_tag != container.codec_tag(self.name) or outer.shape[0] not in (1, 3):
            raise RatelabError(f"this file was not made by {self.name}")
        header, start = read_header(payload, outer.shape)
        # The last bytes of a cut file may be part of the checksum, so they never count as stream.
        end = max(len(data) - len(container.pack(outer, b"")), 0)
        return outer.shape, header, payload[start:end]


def _analyze(x: Tensor, wavelet: str | Wavelet, levels: int, step: Tensor | float) -> list[Tensor]:
    """Subbands in steps, scaled so that a step costs the image the same error in each."""
    bands = dwt2(to_planes(x), wavelet, levels=levels).bands()
    return [band * gain / step for band, gain in zip(bands, _gains(wavelet, levels), strict=True)]


def _synthesize(bands: Sequence[Tensor], wavelet: str | Wavelet, step: Tensor | float) -> Tensor:
    gains = _gains(wavelet, len(bands) // 3)
    scaled = [band * (step / gain) for band, gain in zip(bands, gains, strict=True)]
    if len(scaled) > 4:
        scaled = [idwt2(Pyramid.from_bands(scaled[:-3]), wavelet), *scaled[-3:]]
    # The last level goes one plane at a time, to stay in the processor's cache.
    by_plane = zip(*(band.unbind(-3) for band in scaled), strict=True)
    return from_planes(torch.stack([idwt2(Pyramid.from_bands(own), wavelet) for own in by_plane], -3))


def _gains(wavelet: str | Wavelet, levels: int) -> list[float]:
    gains = (_named_gains if isinstance(wavelet, str) else synthesis_gains)(wavelet, levels=levels)
    if not all(1e-12 < gain < 1e12 for gain in gains):
        raise RatelabError("ezw wavelet is unstable: a subband's gain is zero or not finite")
    return gains


_named_gains = functools.cache(synthesis_gains)
