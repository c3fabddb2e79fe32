"""`cnn`: the wavelet model with its shipped weights, its efforts and its lossless mode."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, get_args

import torch
from torch import Tensor

from ratelab.codec import Effort
from ratelab.container import unpack
from ratelab.errors import RatelabError, check_choice
from ratelab.learned.cnn import lossless
from ratelab.learned.cnn.model import WaveletCnn
from ratelab.learned.cnn.refinement import TRANSPOSED, best_orientation, oriented, refine
from ratelab.learned.layers import check_sizes
from ratelab.model_files import load_weights, read_model
from ratelab.rate_control import search_bpp, search_psnr

Weights = Literal["shipped", "v2", "v1", "none"]

_RELEASED: tuple[Weights, ...] = ("v2", "v1")  # newest first; each stays for good: files depend on it
_LOSSLESS = b"\0\0"  # where a lossy payload has its quality, which is never zero
_ORIENTATION_SHIFT = 5  # the quality leaves the first byte's top three bits free


class Cnn(WaveletCnn):
    """The learned codec, with shipped weights: one model for every rate, whose files decode anywhere.

    `effort=fast` skips the encoder network, and `best` searches on from its output, image by image.
    `weights=none` is the untrained start, and the only choice that allows other sizes.
    """

    name = "cnn"
    suffixes = (".rlb",)
    recipe: ClassVar[dict[str, Any]] = {"lr": 6e-3, "batch_size": 4, "candidates": 2}

    def __init__(
        self,
        *,
        effort: Effort = "default",
        weights: Weights = "shipped",
        context_width: int = 48,
        encoder_width: int = 32,
        decoder_width: int = 64,
        decoder_blocks: int = 3,
    ):
        check_choice("effort", effort, get_args(Effort))
        check_choice("weights", weights, get_args(Weights))
        sizes = {
            "context_width": context_width,
            "encoder_width": encoder_width,
            "decoder_width": decoder_width,
            "decoder_blocks": decoder_blocks,
        }
        check_sizes(**sizes)
        super().__init__(**sizes)
        self.effort = effort
        # A saved model must not depend on what the defaults are when it is opened.
        self.options = {**self.options, **sizes, "weights": _RELEASED[0] if weights == "shipped" else weights}
        if weights != "none":
            model = read_model(
                Path(__file__).parents[1] / "weights" / f"cnn-{self.options['weights']}.safetensors"
            )
            if any(model.options[key] != size for key, size in sizes.items()):
                raise RatelabError(
                    "the shipped weights fit the default sizes only; add weights=none and train"
                )
            load_weights(self, model)

    @classmethod
    def untrained(cls, **options: Any) -> Self:
        return cls(**{**options, "weights": "none"})

    @classmethod
    def for_weights(cls, weights_hash: bytes) -> Self:
        return cls._released(weights_hash) or cls()

    @classmethod
    def _released(cls, weights_hash: bytes) -> Self | None:
        codecs = (cls(weights=version) for version in _RELEASED)
        return next((codec for codec in codecs if codec.has_weights(weights_hash)), None)

    def _maker_of(self, weights_hash: bytes) -> "Cnn | None":
        """With any release's weights, `cnn` also opens the files of every other release."""
        if self.has_weights(weights_hash):
            return self
        return Cnn._released(weights_hash) if Cnn._released(self.weights_hash()) else None

    def encode_payload(self, x: Tensor, quality: float) -> bytes:
        return self._encoder_near(x, quality)(quality)

    def decode_payload(self, payload: bytes, shape: tuple[int, int, int]) -> Tensor:
        if payload.startswith(_LOSSLESS):
            return lossless.decode(payload.removeprefix(_LOSSLESS), shape)
        orientation, payload = _split_orientation(payload)
        coded_shape = (shape[0], shape[2], shape[1]) if orientation & TRANSPOSED else shape
        picture = super().decode_payload(payload, coded_shape)
        return oriented(picture, orientation, undo=True)

    def compress_lossless(self, x: Tensor) -> bytes:
        return self.wrap(x, _LOSSLESS + lossless.encode(x))

    def compress_to_bpp(self, x: Tensor, bpp: float) -> bytes:
        return self._meet_target(x, lambda compress: search_bpp(compress, x, bpp, self.quality_range()))

    def compress_to_psnr(self, x: Tensor, psnr: float) -> bytes:
        return self._meet_target(
            x, lambda compress: search_psnr(compress, self.decode, x, psnr, self.quality_range())
        )

    def file_facts(self, data: bytes) -> dict[str, object]:
        header, payload = unpack(data)
        shipped = self.has_weights(header.weights_hash)
        facts: dict[str, object] = {"shipped weights": self.options["weights"] if shipped else "no"}
        if payload.startswith(_LOSSLESS):
            return facts | {"quality": "lossless"}
        return facts | {"quality": f"{float(self._read_quality(_split_orientation(payload)[1])):g}"}

    def _meet_target(self, x: Tensor, search: Callable[[Callable[[float], bytes]], bytes]) -> bytes:
        """Refining costs many passes, so it is done once, at the quality that a plain search finds."""
        encode = self._encoder_near(x, None)
        data = search(lambda quality: self.wrap(x, encode(quality)))
        if self.effort != "best":
            return data
        encode = self._encoder_near(x, float(self._read_quality(unpack(data)[1])))
        return search(lambda quality: self.wrap(x, encode(quality)))

    def _encoder_near(self, x: Tensor, quality: float | None) -> Callable[[float], bytes]:
        """A function from quality to payload. With `effort=best` it is tuned for `quality`, if given."""
        batch, orientation, shifts = self._own(x[None]), 0, {}
        if self.effort == "best" and quality is not None:
            near = self._own(torch.tensor([quality]))
            orientation = best_orientation(self, batch, near)
            batch = oriented(batch, orientation)
            shifts = refine(self, batch, near)

        def encode(quality: float) -> bytes:
            qualities = self._stored_quality(quality)
            latents = self.analyze(
                batch.expand(-1, 3, -1, -1), self._own(qualities), corrected=self.effort != "fast"
            )
            for name, shift in shifts.items():
                latents[name] += shift
            payload = self._write(batch, latents, qualities)
            return bytes([payload[0] | orientation << _ORIENTATION_SHIFT]) + payload[1:]

        return encode


def _split_orientation(payload: bytes) -> tuple[int, bytes]:
    orientation, first = divmod(int.from_bytes(payload[:1]), 1 << _ORIENTATION_SHIFT)
    return orientation, bytes([first]) + payload[1:]
