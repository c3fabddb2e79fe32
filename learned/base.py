"""The base of learned codecs: a data flow stated once, from which training and files both follow."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ratelab.codec import DEFAULT_QUALITY, CodecOutput, Quality, batch_quality
from ratelab.container import RlbCodec, unpack
from ratelab.errors import RatelabError
from ratelab.learned.entropy.channel import Channel, Estimator, Reader, Stream, Writer
from ratelab.learned.exact.fixed_point import exact_arithmetic, is_exact
from ratelab.pixels import ImageLike, as_image, drop_alpha

_QUALITY_STEPS = 64  # a file holds its quality to 1/64
_QUALITY_BYTES = 2


class LearnedCodec(RlbCodec):
    """A codec in three steps. A subclass writes each once, for RGB batches:

        x ── analyze ──► latents ── transmit ──► decoded latents ── synthesize ──► x_hat
                                       │
                          estimated bits, or a real stream

    `transmit` passes every latent through an entropy model. For files it runs in exact arithmetic, which
    is why they decode anywhere: build it from `Conv`, the blocks, ReLU, sums and reshaping only.
    `analyze` and `synthesize` may use any layer. Grey images and cropping to size are handled here.
    """

    def analyze(self, x: Tensor, quality: Tensor) -> dict[str, Tensor]:
        """The latents of a batch (N, 3, H, W), by name."""
        raise NotImplementedError

    def transmit(self, channel: Channel, quality: Tensor) -> dict[str, Tensor]:
        """Send each `channel.latent(name)`, and return what the decoder then knows."""
        raise NotImplementedError

    def synthesize(self, decoded: dict[str, Tensor], quality: Tensor, size: tuple[int, int]) -> Tensor:
        """The batch again, at least `size` large."""
        raise NotImplementedError

    def forward(self, x: Tensor, quality: Quality = DEFAULT_QUALITY) -> CodecOutput:
        """In training, estimates. In evaluation, a real payload's picture and size, with gradients."""
        qualities = batch_quality(x, quality)
        if self.training:
            return self.estimate(x, qualities)
        return self.real_output(x, qualities, self.payload_round_trip).with_gradients(
            lambda: self.estimate(x, qualities), of=(x, qualities, *self.parameters())
        )

    def estimate(self, x: Tensor, quality: Quality = DEFAULT_QUALITY) -> CodecOutput:
        """The floating-point pass: no stream is written, and the rate is the entropy models' estimate."""
        qualities = self._own(batch_quality(x, quality))
        channel = Estimator(x.shape, self._latents(x, qualities))
        x_hat = self._picture(self.transmit(channel, qualities), qualities, x.shape)
        return CodecOutput(x_hat.to(x), channel.bits().to(x.device) / x[0, 0].numel())

    def bit_map(self, x: ImageLike, quality: float = DEFAULT_QUALITY) -> Tensor:
        """Where the bits go: an estimate of the bits spent on each pixel, (H, W)."""
        batch = drop_alpha(as_image(x))[None]
        qualities = self._own(batch_quality(batch, quality))
        with self.evaluating():
            channel = Estimator(batch.shape, self._latents(batch, qualities))
            self.transmit(channel, qualities)
        spread = [(functional.interpolate(bits, batch.shape[2:]), bits.sum()) for bits in channel.charges]
        maps = [bits[0, 0] * total / bits.sum().clamp(min=1e-9) for bits, total in spread]
        return torch.stack(maps).sum(0).cpu()

    def encode_payload(self, x: Tensor, quality: float) -> bytes:
        qualities = self._stored_quality(quality)
        return self._write(x[None], self._latents(x[None], self._own(qualities)), qualities)

    def decode_payload(self, payload: bytes, shape: tuple[int, int, int]) -> Tensor:
        if shape[0] not in (1, 3):
            raise RatelabError(f"damaged .rlb file: {self.name} does not write {shape[0]} channels")
        qualities, reader = self._read_quality(payload), Reader((1, *shape), payload[_QUALITY_BYTES:])
        decoded = self._transmit_exactly(reader, qualities)
        decoded |= self._transmit_hints(reader, decoded, qualities, None)
        return self._picture(decoded, qualities, reader.shape)[0].nan_to_num_()

    def file_facts(self, data: bytes) -> dict[str, object]:
        return {"quality": f"{float(self._read_quality(unpack(data)[1])):g}"}

    def _write(self, x: Tensor, latents: dict[str, Tensor], qualities: Tensor) -> bytes:
        writer = Writer(x.shape, latents)
        self._transmit_hints(writer, self._transmit_exactly(writer, qualities), qualities, x)
        return round(float(qualities) * _QUALITY_STEPS).to_bytes(_QUALITY_BYTES) + writer.finish()

    def _transmit_hints(
        self, stream: Stream, decoded: dict[str, Tensor], quality: Tensor, x: Tensor | None
    ) -> dict[str, Tensor]:
        """Send what the encoder, which has `x`, can tell `synthesize` once the latents are decoded."""
        return {}

    def _transmit_exactly(self, channel: Channel, qualities: Tensor) -> dict[str, Tensor]:
        def refuse(layer: nn.Module, _: Any) -> None:
            if not is_exact():  # another thread is in analyze or synthesize
                return
            raise RatelabError(
                f"{self.name}.transmit uses {type(layer).__name__}, which is not exact, so its files would "
                "decode on some machines only; use ratelab.learned.Conv and ReLU there"
            )

        guards = [layer.register_forward_pre_hook(refuse) for layer in self.modules() if _is_inexact(layer)]
        try:
            with exact_arithmetic():
                return self.transmit(channel, qualities)
        finally:
            for guard in guards:
                guard.remove()

    def _latents(self, x: Tensor, qualities: Tensor) -> dict[str, Tensor]:
        return self.analyze(self._own(x).expand(-1, 3, -1, -1), qualities)

    def _picture(self, decoded: dict[str, Tensor], qualities: Tensor, shape: tuple[int, ...]) -> Tensor:
        _, channels, height, width = shape
        decoded = {name: self._own(value) for name, value in decoded.items()}
        x_hat = self.synthesize(decoded, self._own(qualities), (height, width))[..., :height, :width]
        return x_hat if channels == 3 else x_hat.mean(1, keepdim=True)

    def _own(self, x: Tensor) -> Tensor:
        """`x` on this codec's device and in its dtype."""
        return x.to(next(self.parameters()))

    def _read_quality(self, payload: bytes) -> Tensor:
        quality = int.from_bytes(payload[:_QUALITY_BYTES]) / _QUALITY_STEPS
        if not 1 <= quality <= 100:
            raise RatelabError(f"damaged .rlb file: its quality is {quality:g}")
        return self._stored_quality(quality)

    @staticmethod
    def _stored_quality(quality: float) -> Tensor:
        return torch.tensor([round(quality * _QUALITY_STEPS) / _QUALITY_STEPS], dtype=torch.float64)


_EXACT_TORCH_LAYERS = (
    nn.Sequential,
    nn.Identity,
    nn.ReLU,
    nn.ReLU6,
    nn.LeakyReLU,
    nn.PixelShuffle,
    nn.PixelUnshuffle,
)


def _is_inexact(layer: nn.Module) -> bool:
    return type(layer).__module__.startswith("torch.") and not isinstance(layer, _EXACT_TORCH_LAYERS)
