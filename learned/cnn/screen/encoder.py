"""The choice between a palette, the network, both and the lossless mode, by rate plus distortion."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ratelab.codec.rate_control import Span, search_bpp, search_psnr
from ratelab.errors import RatelabError
from ratelab.learned.cnn.screen import regions
from ratelab.learned.cnn.screen.layers import Coded, Design, PaletteLayer
from ratelab.learned.cnn.screen.payload import DecodeNetwork, Parts, bounds
from ratelab.learned.cnn.screen.repetition import to_pixels
from ratelab.pixels import has_alpha, psnr

_LEAST_NETWORK_COST = 0.65  # as a share of its estimate
_PALETTE_QUALITIES = -80.0, 130.0  # a target may take a palette beyond the qualities that a user can name
# At the network's slope, a screenshot has about 34 dB even at quality 1. So each unit of quality under 14
# takes its palette 2.2 units further down, once the regions are chosen.
_COARSE_BELOW, _COARSENING = 14, 2.2
_BISECTIONS = 7
_TUNING = 40.0  # how far from its own quality a design is coded to meet a target

_Encode = Callable[[Tensor, float], bytes]
_Search = Callable[[Callable[[float], bytes], Span], bytes]


class Host(NamedTuple):
    """What the encoder needs of the codec."""

    encode: _Encode
    """The network's payload for a picture at a quality."""
    refine: _Encode | None
    """A slower and better `encode`, if there is one. It is called once, for the tools that won."""
    decode: DecodeNetwork
    distortion_weight: Callable[[float], float]
    """The bits a pixel that a unit of mean squared error, in 8-bit levels, is worth at a quality."""
    qualities: Span
    """Those that the network takes."""
    to_file: Callable[[bytes], bytes]
    """The whole file round a payload, with the image's alpha and profile."""
    from_file: Callable[[bytes], Tensor]
    lossless: Callable[[float], bytes | None]
    """The lossless file. It may give up, and return None, once that takes more than so many bytes."""


class _NetworkLayer(NamedTuple):
    payload: bytes = b""
    error: float = 0.0


class _Candidate(NamedTuple):
    """A file. Its error is the sum of squares in 8-bit levels, with grey counted as three channels."""

    file: bytes
    error: float = 0.0
    coded: Coded | None = None
    layer: _NetworkLayer = _NetworkLayer()


class ScreenEncoder:
    """The files of one image (C, H, W). Its alpha, if any, is left to the host."""

    def __init__(self, image: Tensor, host: Host):
        self._image, self._host = image, host
        self._x = (image[:-1] if has_alpha(image) else image).cpu()
        self._pixels = to_pixels(self._x)
        self._layer = PaletteLayer(self._pixels)
        self._photographs = regions.photographs(self._pixels)

    def at_quality(self, quality: float) -> bytes:
        """The file of least rate plus distortion, which is therefore never larger than the lossless one."""
        host, estimates = self._host, regions.network_costs(self._pixels, self._error_weight(quality))
        best = self._with_palette(quality, estimates)
        if best.coded:  # the network alone is tried unless it is sure to lose in the palette's regions
            shares = regions.block_sums(~best.coded.design.transparent) / regions.BLOCK**2
            own_cost = self._cost(best, quality) - self._cost(_Candidate(*best.layer), quality)
            if own_cost > _LEAST_NETWORK_COST * (shares * estimates).sum():
                best = self._cheapest([best, self._network_alone(quality)], quality)
        coarser = quality - _COARSENING * max(_COARSE_BELOW - quality, 0)
        if best.coded and coarser < quality:
            best = self._joined(self._designed(best.coded.design.transparent, coarser), best.layer, quality)
        if host.refine and best.layer.payload:
            best = self._joined(best.coded, self._network_layer(best.coded, quality, host.refine), quality)
        best = self._cheapest([best, *self._exact_palette(quality)], coarser)
        return self._cheapest([*self._lossless(self._cost(best, coarser) / 8), best], coarser).file

    def at_bpp(self, bpp: float, by_network: Callable[[], bytes]) -> bytes:
        """The file of highest PSNR within `bpp`. `by_network` meets that target with the network alone."""
        x, size = self._image, bpp * self._image[0].numel() / 8
        exact = [*self._exact_palette(self._host.qualities[1]), *self._lossless(size)]
        if fitting := [candidate.file for candidate in exact if len(candidate.file) <= size]:
            return min(fitting, key=len)
        low, _ = self._bracket(lambda candidate: len(candidate.file) > size)
        files = self._searched(lambda compress, span: search_bpp(compress, x, bpp, span), low, by_network)
        return max(files, key=lambda file: psnr(x, self._host.from_file(file)))

    def at_psnr(self, target: float, by_network: Callable[[], bytes]) -> bytes:
        """The smallest file that reaches `target`, for an image of 8 bits. `by_network` is as in `at_bpp`."""
        x, decode = self._image, self._host.from_file
        most_error = 255**2 * 10 ** (-target / 10) * x.numel() * 3 / len(self._x)
        _, high = self._bracket(lambda candidate: candidate.error <= most_error)
        files = [candidate.file for candidate in self._exact_palette(self._host.qualities[1])]
        with suppress(RatelabError):  # an exact file meets any target
            files += self._searched(
                lambda compress, span: search_psnr(compress, decode, x, target, span), high, by_network
            )
        exact = self._lossless(min(map(len, files), default=math.inf))
        return min([*(candidate.file for candidate in exact), *files], key=len)

    def _bracket(self, is_above: Callable[[_Candidate], bool]) -> Span:
        """Two close qualities, between which the files with a palette cross a target."""
        low, high = _PALETTE_QUALITIES
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if is_above(self._with_palette(middle)) else (middle, high)
        return low, high

    def _searched(self, search: _Search, quality: float, by_network: Callable[[], bytes]) -> list[bytes]:
        """The files that meet a target, with and without a palette, or the network's error if none does.

        A new design moves a file's size by a jump. So one design is kept, and only the choice of its indices
        and the network's layer follow the quality.
        """
        coded, files = self._with_palette(quality).coded, []
        if coded:
            with suppress(RatelabError):
                span = quality - _TUNING, quality + _TUNING
                files.append(search(lambda near: self._with_design(coded.design, near).file, span))
        try:
            return [*files, by_network()]
        except RatelabError:
            if files:
                return files
            raise

    def _with_palette(self, quality: float, estimates: np.ndarray | None = None) -> _Candidate:
        """The best file that gives the palette the regions which suit it. If none does, it has no palette."""
        layer, weight, photographs = self._layer, self._error_weight(quality), self._photographs
        if photographs.all():
            return self._network_alone(quality)
        coded = self._designed(regions.spread(photographs, self._pixels.shape), quality)
        estimates = regions.network_costs(self._pixels, weight) if estimates is None else estimates
        savings = layer.block_costs(coded, weight) - estimates
        transparent = regions.choose(self._pixels, layer.novelties, savings, photographs)
        candidates = [] if photographs.any() else [self._joined(coded, _NetworkLayer(), quality)]
        if transparent.all():
            candidates.append(self._network_alone(quality))
        elif transparent.any() or not candidates:
            candidates.append(self._with_design(layer.design(transparent, weight), quality))
        return self._cheapest(candidates, quality)

    def _exact_palette(self, quality: float) -> list[_Candidate]:
        design = self._layer.exact_design()
        return [self._with_design(design, quality)] if design else []

    def _lossless(self, most: float) -> list[_Candidate]:
        file = self._host.lossless(most)
        return [_Candidate(file)] if file else []

    def _network_alone(self, quality: float) -> _Candidate:
        return self._joined(None, self._network_layer(None, quality, self._host.encode), quality)

    def _with_design(self, design: Design, quality: float) -> _Candidate:
        coded = self._layer.code(design, self._error_weight(quality))
        return self._joined(coded, self._network_layer(coded, quality, self._host.encode), quality)

    def _designed(self, transparent: np.ndarray, quality: float) -> Coded:
        weight = self._error_weight(quality)
        return self._layer.code(self._layer.design(transparent, weight), weight)

    def _network_layer(self, coded: Coded | None, quality: float, encode: _Encode) -> _NetworkLayer:
        """The network's payload for the pixels that a palette leaves transparent, or for all."""
        mask = coded.design.transparent if coded else np.ones(self._pixels.shape[:2], bool)
        if not mask.any():
            return _NetworkLayer()
        rows, columns = bounds(mask)
        picture = regions.filled(self._x[:, rows, columns], torch.from_numpy(mask[rows, columns]))
        payload = encode(picture, self._allowed(quality))
        decoded = to_pixels(self._host.decode(payload, (len(picture), picture.shape[1], picture.shape[2])))
        errors = (decoded.astype(np.float32) - self._pixels[rows, columns]) * mask[rows, columns, None]
        return _NetworkLayer(payload, float(np.square(errors, errors).sum(dtype=float)))

    def _joined(self, coded: Coded | None, layer: _NetworkLayer, quality: float) -> _Candidate:
        payload, error = layer
        if coded:
            payload = Parts(self._allowed(quality), coded.design.palette, coded.stream, payload).pack()
            error += float(coded.errors.sum(dtype=float))
        return _Candidate(self._host.to_file(payload), error, coded, layer)

    def _cheapest(self, candidates: list[_Candidate], quality: float) -> _Candidate:
        return min(candidates, key=lambda candidate: self._cost(candidate, quality))

    def _cost(self, candidate: _Candidate, quality: float) -> float:
        return 8 * len(candidate.file) + self._error_weight(quality) * candidate.error

    def _error_weight(self, quality: float) -> float:
        return self._host.distortion_weight(quality) / 3

    def _allowed(self, quality: float) -> float:
        return min(max(quality, self._host.qualities[0]), self._host.qualities[1])
