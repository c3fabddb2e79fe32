"""The `jpeg2000` codec."""

import copy
import math
from dataclasses import replace
from typing import Literal, Self, get_args

import torch
from torch import Tensor, nn

from ratelab.classical.arguments import check_count
from ratelab.classical.jpeg2000.encoder import Encoder, Format
from ratelab.classical.jpeg2000.file_decoder import codestream_facts, decode_picture
from ratelab.classical.jpeg2000.layer import simulate
from ratelab.classical.jpeg2000.quantization import band_steps, base_step
from ratelab.classical.jpeg2000.rate_search import FINEST_STEP, encode_within
from ratelab.classical.jpeg2000.syntax.parameters import MAX_LEVELS, PROGRESSIONS, ceil_div
from ratelab.classical.quantization.rounding import Rounding
from ratelab.codec.interface import (
    DEFAULT_QUALITY,
    SWEEP_BY_RATE,
    Codec,
    CodecOutput,
    Effort,
    Keeps,
    Quality,
    batch_quality,
)
from ratelab.codec.rate_control import search_psnr
from ratelab.errors import RatelabError, check_choice
from ratelab.pixels import holds, sample_depth
from ratelab.tensors.uncompiled import uncompiled

_MAX_LAYERS = 100
# Rounding floats to 8 bits leaves 58.9 dB, so it takes over half a decibel from any target above this.
_BEYOND_8_BITS = 50


class Jpeg2000(Codec):
    """JPEG 2000 (ITU-T T.800): wavelets and embedded block coding, lossy or lossless.

    In training mode `forward` is pure PyTorch, and `bpp` is an estimate. In evaluation mode the values of
    `x_hat` and `bpp` are those of the real file, and their gradients are those of training mode.

    `depth` is the bits a sample, by default the image's own, 8 to 16. `log_steps` holds the natural
    logarithm of a factor on the step of each component (Y, Cb, Cr) and band (LL, HL, LH, HH, HL, …); with
    `learnable` it receives gradients.

    >>> codec = Jpeg2000(layers=2)
    >>> data = codec.encode(torch.rand(3, 32, 48), quality=50)
    >>> codec.decode(data, reduce=1, layers=1).shape
    torch.Size([3, 16, 24])
    """

    name, extension = "jpeg2000", ".j2k"
    suffixes = (".j2k", ".j2c", ".jp2")
    first_sweep, same_format_as = SWEEP_BY_RATE, "openjpeg"
    keeps_alpha = keeps_16_bits = True

    def __init__(
        self,
        *,
        effort: Effort = "default",
        container: Literal["j2k", "jp2"] = "j2k",
        levels: int = 5,
        block_size: int = 64,
        tile_size: int | None = None,
        layers: int = 1,
        progression: Literal["LRCP", "RLCP", "RPCL", "PCRL", "CPRL"] = "LRCP",
        depth: int | None = None,
        rounding: Rounding = "ste",
        learnable: bool = False,
    ) -> None:
        super().__init__()
        check_choice("effort", effort, get_args(Effort))
        check_choice("container", container, ("j2k", "jp2"))
        check_choice("block_size", block_size, (4, 8, 16, 32, 64))
        check_choice("progression", progression, PROGRESSIONS)
        check_choice("rounding", rounding, get_args(Rounding))
        check_count("levels", levels, 0, MAX_LEVELS)
        check_count("layers", layers, 1, _MAX_LAYERS)
        if tile_size is not None:
            check_count("tile_size", tile_size)
        if depth is not None:
            check_count("depth", depth, 1, 16)
        self.effort, self.depth, self.rounding = effort, depth, rounding
        self.extension = f".{container}"  # type: ignore[misc]
        self.keeps_profile = container == "jp2"  # type: ignore[misc]
        self._format = Format(
            int(levels), int(block_size), tile_size, layers, progression, container == "jp2"
        )
        self.log_steps = nn.Parameter(torch.zeros(3, 3 * levels + 1), requires_grad=learnable)

    @uncompiled
    def forward(self, x: Tensor, quality: Quality = DEFAULT_QUALITY) -> CodecOutput:
        qualities = batch_quality(x, quality, self)
        if self.training:
            return self._estimate(x, qualities)
        return self.real_output(x, qualities).with_gradients(
            lambda: self._estimate(x, qualities), of=(x, qualities, self.log_steps)
        )

    def keeps(self, *, lossless: bool) -> Keeps:
        return super().keeps(lossless=lossless)._replace(depth=self.depth)

    def for_suffix(self, suffix: str) -> Self:
        if suffix != ".jp2" or "container" in self.options:
            return self
        boxed = copy.copy(self)
        boxed.options = {**self.options, "container": "jp2"}
        boxed._format = replace(self._format, boxed=True)
        boxed.extension, boxed.keeps_profile = suffix, True
        return boxed

    def compress(self, x: Tensor, quality: float) -> bytes:
        encoder = self._encoder(x, reversible=False)
        return self._write(encoder, _step_at(quality, encoder.depth))

    def compress_to_psnr(self, x: Tensor, psnr: float) -> bytes:
        depth = self.depth or (16 if psnr > _BEYOND_8_BITS and not holds(sample_depth(x), x) else None)
        if (depth or sample_depth(x)) <= 8:
            return super().compress_to_psnr(x, psnr)
        # Quality 100 is far coarser than a deep image's levels, so search the steps: 20 points an octave.
        encoder = self._encoder(x, reversible=False, depth=depth)
        coarsest = _step_at(1, encoder.depth)
        points = (0, 20 * math.log2(coarsest / FINEST_STEP))
        return search_psnr(
            lambda p: self._write(encoder, coarsest * 2 ** (-p / 20)), self.decode, x, psnr, points
        )

    def compress_to_bpp(self, x: Tensor, bpp: float) -> bytes:
        budget = math.floor(min(bpp, 1e6) * x[0].numel() / 8)
        encoder = self._encoder(x, reversible=False)
        return encode_within(encoder, self._file_scales(len(x)), budget, self.effort)

    def compress_lossless(self, x: Tensor) -> bytes:
        draft = self._encoder(x, reversible=True).code_exactly()
        return draft.write(draft.passes)

    @uncompiled
    def decode(
        self, data: bytes, *, reduce: int = 0, layers: int | None = None, partial: bool = False
    ) -> Tensor:
        """Decode any Part 1 file. The keywords are those of `decode_components`."""
        return decode_picture(data, reduce, layers, partial)

    def file_facts(self, data: bytes) -> dict[str, object]:
        return codestream_facts(data)

    def _encoder(self, x: Tensor, reversible: bool, depth: int | None = None) -> Encoder:
        depth = int(depth or self.depth or sample_depth(x))
        return Encoder(x, depth, replace(self._format, profile=self.icc_profile), reversible)

    def _write(self, encoder: Encoder, step: float) -> bytes:
        scales = self._file_scales(len(encoder.size.components))
        draft = encoder.code(scales * step, thorough=self.effort == "best")
        return draft.write(draft.passes)

    def _file_scales(self, channels: int) -> Tensor:
        """Alpha has the steps of luma."""
        if not bool(self.log_steps.isfinite().all()):
            raise RatelabError("log_steps holds NaN or infinite values")
        rows = [0, 1, 2, 0][:channels] if channels >= 3 else [0] * channels
        return self.log_steps.detach().cpu().double()[rows].exp()

    def _estimate(self, x: Tensor, qualities: Tensor) -> CodecOutput:
        (_, channels, height, width), form, depth = x.shape, self._format, self.depth or 8
        # Half precision cannot hold the coefficients, so the work is done in the type of the qualities.
        with torch.autocast(x.device.type, enabled=False):
            scales = self.log_steps[:channels].to(qualities).exp() * (((1 << depth) - 1) / 255)
            steps = band_steps(base_step(qualities)[:, None, None] * scales, form.levels, depth)
            x_hat, bits = simulate(
                x.to(qualities), steps, depth, form.tile_size, form.block_size, self.rounding
            )
        tiles = ceil_div(height, form.tile_size or height) * ceil_div(width, form.tile_size or width)
        markers = 65 + 3 * channels + 6 * form.levels + 85 * form.boxed
        packets = tiles * (14 + channels * (form.levels + 1) * form.layers)
        return CodecOutput(x_hat.to(x.dtype), (bits + 8 * (markers + packets)) / (height * width))


def _step_at(quality: float, depth: int) -> float:
    return float(base_step(torch.tensor(quality, dtype=torch.float64))) * ((1 << depth) - 1) / 255
