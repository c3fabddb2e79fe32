"""The data flow of the shipped codec."""

import itertools
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ratelab.learned.base import LearnedCodec
from ratelab.learned.cnn import pyramid, strength
from ratelab.learned.cnn.context import ContextModel, settings
from ratelab.learned.cnn.design import CURRENT, Design, design_of
from ratelab.learned.cnn.feedback import Feedback
from ratelab.learned.cnn.low_band import LowBandModel
from ratelab.learned.cnn.networks import Decoder, Encoder
from ratelab.learned.cnn.pyramid import Size, halved
from ratelab.learned.cnn.synthesis import strips
from ratelab.learned.entropy.channel import Channel, Estimator, Stream
from ratelab.learned.entropy.trellis_model import ERROR_WEIGHT, Codebook
from ratelab.learned.exact.fixed_point import is_exact, portable_exp, snap
from ratelab.learned.layers import channels_last, pad_to_multiple

# Streams code the pyramid in parts that cover this many pixels a side, to bound the memory. Only the
# context stops at their borders. The transform and both other networks span them, so no seam shows.
_CONTEXT_TILE = 1024


class WaveletCnn(LearnedCodec):
    """A wavelet codec in which every stage has a learned correction.

        x / step ──► colours, 9/7 ──► encoder ──► trellis quantizer ──► 9/7⁻¹ ──► decoder ──► × step
                                                     ▲         │                    ▲
                                                     └ context ┘───── state ────────┘

    Dividing by a step that follows the quality is what lets one set of weights serve every rate.
    """

    def __init__(self, *, context_width: int, encoder_width: int, decoder_width: int, decoder_blocks: int):
        super().__init__()
        self._sizes = context_width, encoder_width, decoder_width, decoder_blocks
        self._build(CURRENT)

    def _build(self, design: Design) -> None:
        context_width, encoder_width, decoder_width, decoder_blocks = self._sizes
        self.design = design
        self.encoder = Encoder(design, encoder_width)
        self.low_band = LowBandModel()
        self.context = ContextModel(design, context_width)
        self.decoder = Decoder(design, decoder_width, decoder_blocks, context_width)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Weights bring their design with them, so any release's load into any `cnn` of their sizes."""
        design = design_of(state_dict, prefix)
        if design is not None and design != self.design:
            like = next(self.parameters())
            self._build(design)
            self.to(like).train(self.training)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def distortion_weight(self, quality: Tensor) -> Tensor:
        return 3 * ERROR_WEIGHT / _step(self._offset(quality)) ** 2

    def analyze(self, x: Tensor, quality: Tensor, *, corrected: bool = True) -> dict[str, Tensor]:
        quality = self._offset(quality)
        low = pyramid.to_opponent((x - 0.5) * (255 / _step(quality)).view(-1, 1, 1, 1))
        finer, latents = None, {}
        for level in range(1, pyramid.level_count((x.shape[2], x.shape[3])) + 1):
            low, details = pyramid.split_level(low)
            latents[f"level{level}"] = (
                self.encoder(details, low, finer, level, quality) if corrected else details
            )
            finer = details
        return {**latents, "low": low}

    def transmit(self, channel: Channel, quality: Tensor) -> dict[str, Tensor]:
        quality = self._offset(quality)
        height, width = size = channel.shape[2], channel.shape[3]
        levels, codebook = pyramid.level_count(size), self.context.coder.codebook(channel)
        if isinstance(channel, Estimator) or max(size) <= _CONTEXT_TILE:
            return self._transmit_tile(channel, codebook, quality, levels, (0, 0), size)
        whole: dict[str, Tensor] = {}
        for top, left in itertools.product(range(0, height, _CONTEXT_TILE), range(0, width, _CONTEXT_TILE)):
            tile_size = min(_CONTEXT_TILE, height - top), min(_CONTEXT_TILE, width - left)
            tile = self._transmit_tile(channel, codebook, quality, levels, (top, left), tile_size)
            for name, part in tile.items():
                shift = _halvings(name, levels)
                if name not in whole:
                    whole[name] = torch.empty(1, *halved(size, shift), part.shape[1]).permute(0, 3, 1, 2)
                pyramid.window(whole[name], (top, left), tile_size, shift).copy_(part)
        return whole

    def synthesize(self, decoded: dict[str, Tensor], quality: Tensor, size: Size) -> Tensor:
        pictures = []
        for strip in strips(self.decoder, decoded, size):
            picture = strip.picture(self.design.decoder_levels)
            if "strength" in decoded:
                picture = strength.apply(picture, strip, decoded["strength"])
            pictures.append(_to_rgb(picture, self._offset(quality)))
        return pictures[0] if len(pictures) == 1 else torch.cat(pictures, 2)

    def _transmit_hints(
        self, stream: Stream, decoded: dict[str, Tensor], quality: Tensor, x: Tensor | None
    ) -> dict[str, Tensor]:
        if x is None:
            return {"strength": strength.transmit(stream, None)}
        quality, decoded = self._own(quality), {name: self._own(value) for name, value in decoded.items()}
        symbols = [
            strength.choose(
                self._own(x[:, :, strip.rows]),
                strip.picture(0),
                strip.picture(self.design.decoder_levels),
                lambda part: _to_rgb(part, self._offset(quality)),
                self.distortion_weight(quality),
            )
            for strip in strips(self.decoder, decoded, (x.shape[2], x.shape[3]))
        ]
        return {"strength": strength.transmit(stream, torch.cat(symbols, 2))}

    def _offset(self, quality: Tensor) -> Tensor:
        return quality + self.design.quality_offset

    def _transmit_tile(
        self, channel: Channel, codebook: Codebook, quality: Tensor, levels: int, corner: Size, size: Size
    ) -> dict[str, Tensor]:
        def latent(name: str) -> Tensor | None:
            whole = channel.latent(name)
            if whole is None:
                return None
            return snap(pyramid.window(whole, corner, size, _halvings(name, levels)))

        like = quality.new_zeros(len(quality), 3, *halved(size, levels))
        low = self.low_band(channel, target := latent("low"), like, levels)
        # Training does without the feedback, which costs more time there than it would teach.
        low_error = None if target is None or self.training else (low - target).detach()
        decoded, state = {"low": low}, None
        for level in range(levels, 0, -1):
            name, level_size = f"level{level}", halved(size, level - 1)
            colour = _colour(low, level, quality)
            feedback = None if low_error is None else Feedback(level, low_error, self.context.order)
            decoded[name], state = self.context(
                channel,
                codebook,
                latent(name),
                level=level,
                low=low,
                colour=colour,
                planes=settings(level, quality, colour),
                coarser=state,
                present=pyramid.presence(level_size, channel.shape[1] == 1, low.device),
                feedback=feedback,
            )
            if level <= self.design.decoder_levels:
                decoded[f"state{level}"] = state
            if level > 1:
                low = pyramid.merge_level(low, decoded[name], level_size)
                if feedback is not None and low_error is not None:
                    errors = self.context.reordered(channels_last(*feedback.errors))
                    low_error = pyramid.merge_level(low_error, errors.to(low_error), level_size)
        return decoded


def _step(quality: Tensor) -> Tensor:
    """The quantizer's step in 8-bit levels: 87 at quality 10, and 6.5 at 90, after the design's offset."""
    exponent = 4.79 - 0.0324 * quality
    return snap(portable_exp(exponent)) if is_exact() else exponent.exp()


def _to_rgb(picture: Tensor, quality: Tensor) -> Tensor:
    return (pyramid.from_opponent(picture) * (_step(quality) / 255).view(-1, 1, 1, 1)).add_(0.5)


def _colour(low: Tensor, level: int, quality: Tensor) -> Tensor:
    """The picture's colour on a level's grid, of order 1. Shading moves chroma in proportion to it."""
    low = pad_to_multiple(low.detach(), 2)
    total = functional.pixel_unshuffle(low, 2).unflatten(1, (3, 4)).sum(2)
    return snap(total * (_step(quality) * 2.0 ** (-9 - level)).view(-1, 1, 1, 1))


def _halvings(name: str, levels: int) -> int:
    """How many times smaller than the image a latent's grid is, as a power of two."""
    return levels if name == "low" else int(name[-1]) + 1
