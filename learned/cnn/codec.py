"""`cnn`: the wavelet model with its shipped weights and efforts, the screen tools and the lossless mode."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, get_args

import torch
from torch import Tensor

from ratelab.codec.container import Header, unpack
from ratelab.codec.interface import Effort, Keeps
from ratelab.codec.rate_control import search_bpp, search_psnr
from ratelab.codec.weights_hash import earlier_hashes, hash_weights
from ratelab.errors import RatelabError, check_choice, warn
from ratelab.learned.cnn.designs import AnyDesignCnn, Design
from ratelab.learned.cnn.model import Sizes
from ratelab.learned.cnn.screen import Host, ScreenEncoder, is_screen_content, lossless_may_fit
from ratelab.learned.cnn.screen import payload as screen_payload
from ratelab.learned.cnn.search.refinement import TRANSPOSED, best_orientation, oriented, refine
from ratelab.learned.copies import in_float32
from ratelab.learned.lossless import first_format, stream
from ratelab.loading.model_files import StoredModel, load_weights, read_model
from ratelab.pixels import has_alpha, holds, sample_depth

Weights = Literal["shipped", "v3", "v2", "v1", "none"]
Tune = Literal["psnr", "perceptual"]

_NEWEST: Design = "v3"
# Files depend on each of these for good.
_RELEASED: tuple[tuple[Weights, Tune], ...] = (
    ("v3", "psnr"),
    ("v3", "perceptual"),
    ("v2", "psnr"),
    ("v1", "psnr"),
)
_OF_FIRST_RELEASE = ("v2", "v1")
# A lossy payload starts with its quality, never under 1. A release that lacks a mark refuses it as a quality.
_FIRST_LOSSLESS, _LOSSLESS = b"\0\0", b"\0\1"
_FINE_TUNING_LR = 1e-3  # 200 steps from the shipped weights cost 2% in rate with it, and 7% with the recipe's
_ORIENTATION_SHIFT = 5  # the quality leaves the first byte's top three bits free


class Cnn(AnyDesignCnn):
    """The learned codec, with shipped weights: one model for every rate, whose files decode anywhere.

    `effort=fast` skips the encoder network, and `best` searches on from its output, image by image.
    `tune=perceptual` has steps and weights that are made for the eye, and gives up PSNR for that.
    `weights=none` is the untrained start, whose sizes the other arguments give. Shipped weights bring their
    own sizes, and refuse any but those and the defaults. `kernels=false` runs the PyTorch definition alone.
    docs/changing-cnn.md tells how to change the networks.

    The files of screenshots, diagrams and text use a palette wherever that beats the network. `screen=false`
    gives the network alone, which is also what `forward` and `encode_payload` always use.

    Files keep an ICC profile, and alpha exactly. Lossless files keep up to 16 bits. `weights=v1` and `v2`
    write what ratelab 0.1 reads instead, except for a lossless file with alpha or more than 8 bits.
    """

    name = "cnn"
    suffixes = (".rlb",)
    whole_images = True
    recipe: ClassVar[dict[str, Any]] = {"lr": 6e-3, "batch_size": 4, "candidates": 2}
    filtered = True
    """False leaves the fitted filter out of files, to measure what it gains. The decoder needs the same
    setting. `tune=perceptual`, `v1` and `v2` never have that filter."""

    def __init__(
        self,
        *,
        effort: Effort = "default",
        weights: Weights = "shipped",
        context_width: int = 48,
        encoder_width: int = 32,
        decoder_width: int = 64,
        decoder_blocks: int = 3,
        kernels: bool = True,
        tune: Tune = "psnr",
        screen: bool = True,
    ):
        check_choice("effort", effort, get_args(Effort))
        check_choice("weights", weights, get_args(Weights))
        check_choice("tune", tune, get_args(Tune))
        sizes = {
            "context_width": context_width,
            "encoder_width": encoder_width,
            "decoder_width": decoder_width,
            "decoder_blocks": decoder_blocks,
        }
        version = _NEWEST if weights == "shipped" else weights
        if version != "none" and (version, tune) not in _RELEASED:
            raise RatelabError(f"weights={version} has no tune={tune}; leave out one of the two")
        model = None if version == "none" else _read_release(version, tune)
        if model is not None:
            if any(size not in (model.options[key], _DEFAULT_SIZES[key]) for key, size in sizes.items()):
                raise RatelabError(
                    "the shipped weights fit the default sizes only; add weights=none and train"
                )
            sizes = {key: model.options[key] for key in sizes}
        super().__init__(_NEWEST if version == "none" else version, Sizes(**sizes))
        self.effort, self.kernels, self.screen = effort, kernels, screen
        self._for_first_release = weights in _OF_FIRST_RELEASE
        if self._for_first_release:
            self.keeps_alpha = self.keeps_profile = False
        self.fine_tuning_lr = None if model is None else _FINE_TUNING_LR
        if model is not None:
            load_weights(self, model)
        elif tune == "perceptual":  # untrained networks, between the shipped steps
            self.band_weighting = Cnn(tune=tune).band_weighting
        self._note_options(version)

    @property
    def _has_filter(self) -> bool:
        return self.filtered and super()._has_filter

    def _note_options(self, weights: Weights) -> None:
        """Record the weights and the sizes, so that a saved model does not depend on later defaults."""
        self._weights, known = weights, {"weights": weights, **self._sizes._asdict()}
        if type(self).__init__ is not Cnn.__init__:  # a subclass's constructor may not take them
            known = {key: value for key, value in known.items() if key in self.options}
        self.options = self.options | known

    def _load_from_state_dict(self, *args: Any) -> None:
        sizes = self._sizes
        super()._load_from_state_dict(*args)
        if self._sizes != sizes:  # a saved model that named shipped weights would not open with other sizes
            self._note_options("none")
        if self.options.get("tune") == "perceptual" and self.band_weighting is None:
            warn("these weights were not made with tune=perceptual, so the codec is now tuned for PSNR")
            self.options = self.options | {"tune": "psnr"}

    @classmethod
    def untrained(cls, **options: Any) -> Self:
        """With `weights=none`, unless a subclass has a constructor that does not take that."""
        parameters = inspect.signature(cls.__init__).parameters.values()
        takes_it = any(p.name == "weights" or p.kind is p.VAR_KEYWORD for p in parameters)
        return cls(**{**options, "weights": "none"} if takes_it else options)

    @classmethod
    def for_weights(cls, weights_hash: bytes) -> Self:
        return cls(**_release_of(weights_hash))

    def _maker_of(self, weights_hash: bytes) -> "Cnn | None":
        """With any release's weights, `cnn` also opens the files of every other release."""
        if self.has_weights(weights_hash):
            return self
        release = _release_of(weights_hash)
        return Cnn(**release, kernels=self.kernels) if release and _release_of(self.weights_hash()) else None

    def keeps(self, *, lossless: bool) -> Keeps:
        keeps = super().keeps(lossless=lossless)
        return keeps._replace(alpha=True, deep_samples=True) if lossless else keeps

    def compress(self, x: Tensor, quality: float) -> bytes:
        by_network = functools.partial(super().compress, x, quality)
        return self._with_screen_tools(x, by_network, lambda tools: tools.at_quality(quality))

    def encode_payload(self, x: Tensor, quality: float) -> bytes:
        return self._encoder_near(x, quality)(quality)

    def decode_payload(self, payload: bytes, shape: tuple[int, int, int]) -> Tensor:
        if payload.startswith(_LOSSLESS):
            return stream.decode(payload.removeprefix(_LOSSLESS), shape)
        if payload.startswith(_FIRST_LOSSLESS):
            return first_format.decode(payload.removeprefix(_FIRST_LOSSLESS), shape)
        if payload.startswith(screen_payload.MARK):
            return screen_payload.decode(payload, shape, self._decode_network)
        return self._decode_network(payload, shape)

    def _decode_network(self, payload: bytes, shape: tuple[int, int, int]) -> Tensor:
        orientation, payload = _split_orientation(payload)
        coded_shape = (shape[0], shape[2], shape[1]) if orientation & TRANSPOSED else shape
        picture = super().decode_payload(payload, coded_shape)
        return oriented(picture, orientation, undo=True)

    def _decode_unpacked(self, header: Header, payload: bytes) -> Tensor:
        if payload.startswith(_LOSSLESS) and not header.alpha:
            return self.decode_payload(payload, header.shape)  # which is not to be rounded to 8 bits
        return super()._decode_unpacked(header, payload)

    def encode_alpha(self, alpha: Tensor) -> bytes:
        return stream.encode(alpha, 8)

    def decode_alpha(self, data: bytes, size: tuple[int, int]) -> Tensor:
        return stream.decode(data, (1, *size))

    def compress_lossless(self, x: Tensor) -> bytes:
        depth = sample_depth(x)
        if self._for_first_release and depth == 8 and not has_alpha(x):
            return self.pack_file(x, _FIRST_LOSSLESS + first_format.encode(x))
        return self.pack_file(x, _LOSSLESS + stream.encode(x, depth))

    def compress_to_bpp(self, x: Tensor, bpp: float) -> bytes:
        def by_network() -> bytes:
            return self._meet_target(x, lambda compress: search_bpp(compress, x, bpp, self.quality_range()))

        return self._with_screen_tools(x, by_network, lambda tools: tools.at_bpp(bpp, by_network))

    def compress_to_psnr(self, x: Tensor, psnr: float) -> bytes:
        def by_network() -> bytes:
            return self._meet_target(
                x, lambda compress: search_psnr(compress, self.decode, x, psnr, self.quality_range())
            )

        if not holds(8, x):
            return by_network()
        return self._with_screen_tools(x, by_network, lambda tools: tools.at_psnr(psnr, by_network))

    def file_facts(self, data: bytes) -> dict[str, object]:
        header, payload = unpack(data)
        shipped = self.has_weights(header.weights_hash)
        facts: dict[str, object] = {"shipped weights": self._weights if shipped else "no"}
        if shipped and self.band_weighting is not None:
            facts["tune"] = "perceptual"
        if payload.startswith(_FIRST_LOSSLESS):
            return facts | {"quality": "lossless", "lossless format": 1, "bits": 8}
        if payload.startswith(_LOSSLESS):
            depth = stream.depth_of(payload.removeprefix(_LOSSLESS))
            return facts | {"quality": "lossless", "lossless format": 2, "bits": depth}
        if payload.startswith(screen_payload.MARK):
            return facts | screen_payload.facts(payload)
        quality = float(self._read_quality(_split_orientation(payload)[1]))
        return facts | {"quality": f"{quality:g}", "tools": "network"}

    def _with_screen_tools(
        self, x: Tensor, by_network: Callable[[], bytes], by_tools: Callable[[ScreenEncoder], bytes]
    ) -> bytes:
        """Photographs get the network, as do files that 0.1 must read and a subclass's own payloads."""
        own = (
            type(self).encode_payload is Cnn.encode_payload
            and type(self).decode_payload is Cnn.decode_payload
        )
        if not (self.screen and own) or self._for_first_release:
            return by_network()

        def lossless(limit: float) -> bytes | None:
            payload = stream.encode(x, 8, limit=limit)
            return self.pack_file(x, _LOSSLESS + payload) if len(payload) <= limit else None

        if not is_screen_content(x):
            file = by_network()
            # A user's own weights are measured as they are, even where they do worse than lossless coding.
            if lossless_may_fit(x, len(unpack(file)[1])) and _release_of(self.weights_hash()):
                return min(file, lossless(len(file)) or file, key=len)
            return file
        alpha = self.split_alpha(x)[1]
        host = Host(
            encode=lambda picture, quality: self._encoder_near(picture, None)(quality),
            refine=self.encode_payload if self.effort == "best" else None,
            decode=self._decode_network,
            distortion_weight=lambda quality: float(self.distortion_weight(torch.tensor([float(quality)]))),
            qualities=self.quality_range(),
            to_file=lambda payload: self.pack_file(x, payload, alpha),
            from_file=self.decode,
            lossless=lossless,
        )
        return by_tools(ScreenEncoder(x, host))

    def _meet_target(self, x: Tensor, search: Callable[[Callable[[float], bytes]], bytes]) -> bytes:
        """Search for a file. `effort=best` refines the latents once, at the quality found without that."""
        colours, alpha = self.split_alpha(x)
        encode = self._encoder_near(colours, None)
        data = search(lambda quality: self.pack_file(x, encode(quality), alpha))
        if self.effort != "best":
            return data
        encode = self._encoder_near(colours, float(self._read_quality(unpack(data)[1])))
        return search(lambda quality: self.pack_file(x, encode(quality), alpha))

    def _encoder_near(self, x: Tensor, quality: float | None) -> Callable[[float], bytes]:
        """A function from quality to payload. With `effort=best` it is tuned for `quality`, if given."""
        model = in_float32(self)
        weight = next(model.parameters())
        batch, orientation, shifts = x[None].to(weight), 0, {}
        if self.effort == "best" and quality is not None:
            near = torch.tensor([quality]).to(weight)
            orientation = best_orientation(model, batch, near)
            batch = oriented(batch, orientation)
            shifts = refine(model, batch, near, self.descent)

        def encode(quality: float) -> bytes:
            qualities = self._stored_quality(quality)
            latents = model.analyze(
                batch.expand(-1, 3, -1, -1), qualities.to(weight), corrected=self.effort != "fast"
            )
            for name, shift in shifts.items():
                latents[name] += shift
            payload = self._write(batch, latents, qualities)
            return bytes([payload[0] | orientation << _ORIENTATION_SHIFT]) + payload[1:]

        return encode


_DEFAULT_SIZES: Any = Cnn.__init__.__kwdefaults__


def _read_release(version: Weights, tune: Tune = "psnr") -> StoredModel:
    name = version if tune == "psnr" else f"{version}-{tune}"
    return read_model(Path(__file__).parents[1] / "weights" / f"cnn-{name}.safetensors")


def _release_of(weights_hash: bytes) -> dict[str, Any]:
    """The options that give the shipped weights of this hash, or none. A subclass may not take `tune`."""
    for version, tune in _RELEASED:
        if weights_hash in _hashes_of(version, tune):
            return {"weights": version} | ({} if tune == "psnr" else {"tune": tune})
    return {}


@functools.cache
def _hashes_of(version: Weights, tune: Tune) -> set[bytes]:
    state = _read_release(version, tune).weights
    return {hash_weights(state), *(earlier_hashes(state) if version in _OF_FIRST_RELEASE else ())}


def _split_orientation(payload: bytes) -> tuple[int, bytes]:
    orientation, first = divmod(int.from_bytes(payload[:1]), 1 << _ORIENTATION_SHIFT)
    return orientation, bytes([first]) + payload[1:]
