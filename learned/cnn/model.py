"""The data flow of the shipped codec."""

import functools
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ratelab.codec.interface import DEFAULT_QUALITY, CodecOutput, Quality
from ratelab.learned.base import LearnedCodec
from ratelab.learned.cnn.bitstream import fitted_filter, patches, strength
from ratelab.learned.cnn.bitstream.tiles import Transmission
from ratelab.learned.cnn.networks import wavelet
from ratelab.learned.cnn.networks.conditioning import Conditioning
from ratelab.learned.cnn.networks.context import ContextModel
from ratelab.learned.cnn.networks.decoder import Decoder
from ratelab.learned.cnn.networks.encoder import Encoder, correction_penalty
from ratelab.learned.cnn.networks.low_band import LowBandModel
from ratelab.learned.cnn.networks.wavelet import Size
from ratelab.learned.cnn.perceptual import objective, step_map
from ratelab.learned.cnn.perceptual.weighting import BandWeighting
from ratelab.learned.copies import in_float32
from ratelab.learned.entropy.channel import Channel, Estimator, Stream
from ratelab.learned.entropy.trellis_model import ERROR_WEIGHT
from ratelab.tensors.uncompiled import uncompiled


class Sizes(NamedTuple):
    context_width: int
    encoder_width: int
    decoder_width: int
    decoder_blocks: int


class WaveletCnn(LearnedCodec):
    """A wavelet codec in which every stage has a learned correction.

        x / step ──► colours, 9/7 ──► encoder ──► trellis quantizer ──► 9/7⁻¹ ──► decoder ──► × step
                                                     ▲         │                    ▲
                                                     └ context ┘───── state ────────┘

    Dividing by a step that follows the quality is what lets one set of weights serve every rate.
    With `tune=perceptual`, x is also weighted band by band before all this, and the weighting undone after.
    """

    own_arithmetic = True

    def __init__(self, sizes: Sizes):
        super().__init__()
        self.encoder = Encoder(sizes.encoder_width)
        self.low_band = LowBandModel()
        self.context = ContextModel(sizes.context_width)
        self.decoder = Decoder(sizes.decoder_width, sizes.decoder_blocks, sizes.context_width)
        self.band_weighting: BandWeighting | None = None

    @property
    def _has_filter(self) -> bool:
        """The fitted filter lowers squared error, which is not what `tune=perceptual` wants."""
        return self.band_weighting is None

    def distortion_weight(self, quality: Tensor) -> Tensor:
        return 3 * ERROR_WEIGHT / Conditioning(quality).step ** 2

    def search_distortion(self, x: Tensor, x_hat: Tensor, quality: Tensor) -> Tensor:
        """What `effort=best` adds to the rate, in bits a pixel, (N,). `x_hat` is in [0, 1]."""
        lmbda = self.distortion_weight(quality)
        if self.band_weighting is not None:
            return objective.distortion(self.band_weighting, x, x_hat, quality, lmbda)
        return lmbda * (255 * (x_hat - x)).square().mean((1, 2, 3))

    def as_in_a_file(self, x: Tensor, x_hat: Tensor, quality: Tensor) -> Tensor:
        """The picture of `x` from `synthesize`, filtered as in a file. Its gradient ignores the filter."""
        x_hat = self._shaped(x_hat, x.shape)
        if not self._has_filter:
            return x_hat
        return fitted_filter.straight_through(x_hat, x, float(Conditioning(quality).step))

    @uncompiled  # a last bit that a compiler rounds otherwise sends the trellis along another path
    def estimate(self, x: Tensor, quality: Quality = DEFAULT_QUALITY) -> CodecOutput:
        return super().estimate(x, quality)

    def analyze(self, x: Tensor, quality: Tensor, *, corrected: bool = True) -> dict[str, Tensor]:
        """Each level's details and the last low band, in steps. Only if `corrected` does the encoder run."""
        conditioning, finer, latents = Conditioning(quality), None, {}
        if self.band_weighting is not None:
            x, latents["step_map"] = self.band_weighting(x, quality)
        low, details = patches.split(x, lambda part: _from_rgb(part, conditioning))
        for level in range(1, wavelet.level_count((x.shape[2], x.shape[3])) + 1):
            if level > 1:
                finer, (low, details) = details, patches.split(low)
            inputs = details, low, finer, level, conditioning
            latents[f"level{level}"] = patches.corrected(self.encoder, *inputs) if corrected else details
            if self.training and level <= self.decoder.levels:
                latents[f"plain{level}"] = details
        return {**latents, "low": low}

    @uncompiled
    def transmit(self, channel: Channel, quality: Tensor) -> dict[str, Tensor]:
        """The decoded latents, and the context's final state at each level that the decoder corrects."""
        if self.training and isinstance(channel, Estimator) and (latents := channel.latents):
            for level in range(1, self.decoder.levels + 1):
                if f"plain{level}" in latents:
                    channel.charge(correction_penalty(latents[f"level{level}"], latents[f"plain{level}"]))
        steps = {} if self.band_weighting is None else {"step_map": step_map.transmit(channel, quality)}
        transmission = Transmission(
            channel,
            Conditioning(quality),
            self.low_band,
            self.context,
            self.context.coder.codebook(channel),
            self.decoder.levels,
            with_feedback=not self.training,  # in training it would cost more time than it teaches
        )
        return steps | transmission.run()

    def synthesize(self, decoded: dict[str, Tensor], quality: Tensor, size: Size) -> Tensor:
        conditioning = Conditioning(quality)

        def picture(patch: patches.Patch) -> Tensor:
            corrected = patches.rebuilt(decoded, size, patch, self.decoder)
            if "strength" not in decoded:
                return corrected
            plain = functools.partial(patches.rebuilt, decoded, size, patch, None)
            return strength.blended(plain, corrected, patch.of(decoded["strength"], strength.BLOCK_BITS))

        x_hat = patches.joined((_to_rgb(picture(patch), conditioning) for patch in patches.cover(size)), size)
        if self.band_weighting is None:
            return x_hat
        return self.band_weighting.inverse(x_hat, decoded["step_map"], quality)

    def _transmit_side_information(
        self, stream: Stream, decoded: dict[str, Tensor], quality: Tensor, x: Tensor | None
    ) -> dict[str, Tensor]:
        strengths: Tensor | float | None = None
        filters = None
        if x is not None and self.band_weighting is not None:
            strengths = 1.0  # to choose by squared error would take the decoder's texture out
        elif x is not None:
            strengths, filters = in_float32(self)._choose_side_information(x, decoded, quality)
        sent = {"strength": strength.transmit(stream, strengths)}
        return sent | ({"filter": fitted_filter.transmit(stream, filters)} if self._has_filter else {})

    def _choose_side_information(
        self, x: Tensor, decoded: dict[str, Tensor], quality: Tensor
    ) -> tuple[Tensor, list[np.ndarray]]:
        """The strengths and the filters, from what the decoder will make of each patch."""
        quality, decoded = self._own(quality), {**decoded, "low": self._own(decoded["low"])}
        size, conditioning, filters = (x.shape[2], x.shape[3]), Conditioning(quality), []

        def strengths_of(patch: patches.Patch) -> Tensor:
            original = self._own(patch.of(x))
            plain, corrected = (
                _to_rgb(patches.rebuilt(decoded, size, patch, decoder), conditioning)
                for decoder in (None, self.decoder)
            )
            strengths = strength.choose(original, plain, corrected, self.distortion_weight(quality))
            picture = self._shaped(strength.blended(lambda: plain, corrected, strengths), original.shape)
            filters.extend(fitted_filter.fit(picture, original, float(conditioning.step)))
            return strengths

        return patches.joined(map(strengths_of, patches.cover(size)), size, strength.BLOCK_BITS), filters

    @uncompiled
    def _picture(self, decoded: dict[str, Tensor], qualities: Tensor, shape: tuple[int, ...]) -> Tensor:
        """As in the base class, but the large tensors take the low band's type and device patch by patch."""
        model = in_float32(self) if "strength" in decoded else self  # a file does not depend on the dtype
        weight = next(model.parameters())
        decoded, qualities = {**decoded, "low": decoded["low"].to(weight)}, qualities.to(weight)
        x_hat = self._shaped(model.synthesize(decoded, qualities, (shape[2], shape[3])), shape)
        if "filter" in decoded:
            fitted_filter.apply(x_hat, decoded["filter"], float(Conditioning(qualities).step))
        return x_hat


def _from_rgb(x: Tensor, conditioning: Conditioning) -> Tensor:
    return wavelet.to_opponent((x - 0.5) * (255 / conditioning.step).view(-1, 1, 1, 1))


def _to_rgb(picture: Tensor, conditioning: Conditioning) -> Tensor:
    return (wavelet.from_opponent(picture) * (conditioning.step / 255).view(-1, 1, 1, 1)).add_(0.5)
