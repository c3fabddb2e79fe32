"""The data flow of `v1` and `v2`: much as today's, but without the fitted filter."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ratelab.codec.interface import DEFAULT_QUALITY, CodecOutput, Quality
from ratelab.learned.base import LearnedCodec
from ratelab.learned.cnn.released import networks, wavelet
from ratelab.learned.cnn.released.feedback import Feedback
from ratelab.learned.cnn.released.wavelet import Size, halved
from ratelab.learned.copies import in_float32
from ratelab.learned.entropy.channel import Channel, Estimator, Stream
from ratelab.learned.entropy.scalar_models import ConditionalPrior
from ratelab.learned.entropy.trellis_model import Codebook, change_of
from ratelab.learned.fixed_point.arithmetic import snap
from ratelab.tensors.colour_matrices import mix_channels
from ratelab.tensors.uncompiled import uncompiled

_OPPONENT = functional.normalize(torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]], dtype=torch.float64))
_TILE, _BLOCK = 1024, 64  # pixels a side
_STRIP = 1 << 17  # positions that the encoder and decoder networks take at a time, to bound the memory
_BITS_OF_STRENGTH = {1.0: 0.0, 1.5: 6.3, 0.5: 6.3, 0.0: 17.0}


class ReleasedCnn(LearnedCodec):
    """A `Cnn` that holds such weights borrows these methods, so none of them may use `super()`."""

    def __init__(self, design: str, sizes: tuple[int, int, int, int]):
        LearnedCodec.__init__(self)
        (context_width, encoder_width, decoder_width, blocks), v1 = sizes, design == "v1"
        self._design = design
        self.encoder = networks.Encoder(encoder_width, v1=v1)
        self.low_band = networks.LowBandModel()
        self.context = networks.Context(context_width, v1=v1)
        self.decoder = networks.Decoder(decoder_width, blocks, context_width, v1=v1)

    def distortion_weight(self, quality: Tensor) -> Tensor:
        return 9 / networks.step_of(_shifted(self, quality)).view_as(quality) ** 2

    def search_distortion(self, x: Tensor, x_hat: Tensor, quality: Tensor) -> Tensor:
        return self.distortion_weight(quality) * (255 * (x_hat - x)).square().mean((1, 2, 3))

    def as_in_a_file(self, x: Tensor, x_hat: Tensor, quality: Tensor) -> Tensor:
        return self._shaped(x_hat, x.shape)

    @uncompiled
    def estimate(self, x: Tensor, quality: Quality = DEFAULT_QUALITY) -> CodecOutput:
        return LearnedCodec.estimate(self, x, quality)

    def analyze(self, x: Tensor, quality: Tensor, *, corrected: bool = True) -> dict[str, Tensor]:
        quality, finer, latents = _shifted(self, quality), None, {}
        low = mix_channels(_OPPONENT, (x - 0.5) * (255 / networks.step_of(quality)))
        for level in range(1, wavelet.level_count((x.shape[2], x.shape[3])) + 1):
            low, details = wavelet.split(low)
            inputs, finer = (details, low, finer, level, quality), details
            latents[f"level{level}"] = _in_strips(self.encoder, details, *inputs) if corrected else details
            if self.training and level <= self.decoder.levels:
                latents[f"plain{level}"] = details
        return {**latents, "low": low}

    @uncompiled
    def transmit(self, channel: Channel, quality: Tensor) -> dict[str, Tensor]:
        height, width = size = channel.shape[2], channel.shape[3]
        shared = self, channel, self.context.coder.codebook(channel), _shifted(self, quality)
        if isinstance(channel, Estimator):
            for level in range(1, self.decoder.levels + 1) if self.training else ():
                if channel.latents and f"plain{level}" in channel.latents:
                    channel.charge(
                        _penalty(channel.latents[f"level{level}"], channel.latents[f"plain{level}"])
                    )
            return _send_tile(*shared, (0, 0), size)

        def tile(top: int, left: int) -> dict[str, Tensor]:
            decoded = _send_tile(*shared, (top, left), (min(_TILE, height - top), min(_TILE, width - left)))
            return {name: value.float() for name, value in decoded.items()}

        rows = [_joined([tile(y, x) for x in range(0, width, _TILE)], 3) for y in range(0, height, _TILE)]
        return _joined(rows, 2)

    def synthesize(self, decoded: dict[str, Tensor], quality: Tensor, size: Size) -> Tensor:
        picture = _rebuilt(decoded, size, self.decoder)
        if "strength" in decoded:
            strengths = decoded["strength"].repeat_interleave(_BLOCK, 2).repeat_interleave(_BLOCK, 3)
            picture = _rebuilt(decoded, size, None).lerp(picture, strengths[..., : size[0], : size[1]])
        return _to_rgb(self, picture, quality)

    def _transmit_side_information(
        self, stream: Stream, decoded: dict[str, Tensor], quality: Tensor, x: Tensor | None
    ) -> dict[str, Tensor]:
        """How much of the decoder network's residual each block takes."""
        symbols = None if x is None else 2 * (_best_strengths(in_float32(self), x, decoded, quality) - 1)
        log_scale = quality.new_full((1, 1, *halved((stream.shape[2], stream.shape[3]), 6)), -2)
        return {"strength": 1 + ConditionalPrior("laplace")(stream, symbols, log_scale) / 2}

    @uncompiled
    def _picture(self, decoded: dict[str, Tensor], qualities: Tensor, shape: tuple[int, ...]) -> Tensor:
        codec = in_float32(self) if "strength" in decoded else self  # a file does not depend on the dtype
        return LearnedCodec._picture(codec, decoded, qualities, shape)


def _shifted(codec: ReleasedCnn, quality: Tensor) -> Tensor:
    return quality if codec._design == "v1" else quality - 2


def _to_rgb(codec: ReleasedCnn, picture: Tensor, quality: Tensor) -> Tensor:
    return (mix_channels(_OPPONENT.T, picture) * (networks.step_of(_shifted(codec, quality)) / 255)).add_(0.5)


def _send_tile(
    codec: ReleasedCnn, channel: Channel, codebook: Codebook, quality: Tensor, corner: Size, size: Size
) -> dict[str, Tensor]:
    def latent(name: str, halvings: int) -> Tensor | None:
        (top, left), (rows, columns) = halved(corner, halvings), halved(size, halvings)
        whole = channel.latent(name)
        return None if whole is None else snap(whole[..., top : top + rows, left : left + columns])

    batch, colours, height, width = channel.shape
    levels = wavelet.level_count((height, width))
    target, like = latent("low", levels), quality.new_zeros(batch, 3, *halved(size, levels))
    low = codec.low_band(channel, target, like, levels)
    low_error = None if target is None or codec.training else (low - target).detach()
    decoded, state = {"low": low}, None
    for level in range(levels, 0, -1):
        name, level_size = f"level{level}", halved(size, level - 1)
        samples = quality.new_ones(1, 3, *level_size, dtype=torch.float32)
        samples[:, colours:] = 0  # grey has luma alone
        feedback = None if low_error is None else Feedback(level, low_error)
        inputs = latent(name, level + 1), wavelet.folded(samples) > 0, low, state, level, quality, feedback
        decoded[name], state = codec.context(channel, codebook, *inputs)
        if level <= codec.decoder.levels:
            decoded[f"state{level}"] = state
        if level > 1:
            low = wavelet.merge(low, decoded[name], level_size)
            if feedback is not None and low_error is not None:
                low_error = wavelet.merge(low_error, feedback.errors.to(low_error), level_size)
    return decoded


def _joined(parts: list[dict[str, Tensor]], dim: int) -> dict[str, Tensor]:
    return {name: torch.cat([part.pop(name) for part in parts], dim) for name in list(parts[0])}


def _rebuilt(decoded: dict[str, Tensor], size: Size, decoder: networks.Decoder | None) -> Tensor:
    """The picture in opponent colours, with the residuals of `decoder` if there is one."""
    picture = decoded["low"]
    for level in range(wavelet.level_count(size), 0, -1):
        picture = wavelet.merge(picture, details := decoded[f"level{level}"], halved(size, level - 1))
        if decoder is not None and level <= decoder.levels:
            picture = picture + _in_strips(decoder, details, picture, details, decoded[f"state{level}"])
    return picture


def _in_strips(network: nn.Module, grid: Tensor, *inputs: Any) -> Tensor:
    """`network(*inputs)`, for a few rows of `grid` at a time, with a margin as wide as the network sees."""
    rows, step = grid.shape[2], max(_STRIP // grid.shape[3], 16)
    margin = 1 + sum(conv.kernel_size[0] // 2 for conv in network.modules() if isinstance(conv, nn.Conv2d))

    def cut(x: Any, start: int, stop: int, height: int) -> Any:
        """Of a picture that covers `height` rows of the grid, what covers those from `start` to `stop`."""
        scale = -(-x.shape[2] // height) if isinstance(x, Tensor) and x.ndim == 4 else 0
        return x[:, :, scale * start : scale * stop] if scale else x

    strips = []
    for top in range(0, rows, step):
        start, stop = max(top - margin, 0), min(top + step + margin, rows)
        strip = network(*(cut(x, start, stop, rows) for x in inputs))
        strips.append(cut(strip, top - start, top - start + step, stop - start))
    return torch.cat(strips, 2)


def _best_strengths(codec: ReleasedCnn, x: Tensor, decoded: dict[str, Tensor], quality: Tensor) -> Tensor:
    weight, size = next(codec.parameters()), (x.shape[2], x.shape[3])
    x, quality, decoded = x.to(weight), quality.to(weight), {key: y.to(weight) for key, y in decoded.items()}
    plain, corrected = (_to_rgb(codec, _rebuilt(decoded, size, by), quality) for by in (None, codec.decoder))
    costs = []
    for strength, bits in _BITS_OF_STRENGTH.items():
        errors = plain.lerp(corrected, strength).clamp_(0, 1).sub_(x).square_().mean(1, keepdim=True)
        sums = functional.avg_pool2d(errors, _BLOCK, ceil_mode=True, divisor_override=1)
        costs.append(bits + codec.distortion_weight(quality) * 255**2 * sums)
    return torch.tensor(list(_BITS_OF_STRENGTH))[torch.stack(costs).argmin(0).cpu()]


def _penalty(corrected: Tensor, plain: Tensor) -> Tensor:
    """Zero bits, with a gradient that keeps the encoder network's corrections small in a long run."""
    change, free = (corrected - plain).detach(), 0.4 + 0.4 * plain.detach().abs().amax(1, keepdim=True)
    return 6 * (change.mean((2, 3), keepdim=True) + change - change.clamp(-free, free)) * change_of(corrected)
