"""The interface that every codec shares."""

import copy
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar, Literal, NamedTuple, Self

import torch
from torch import Tensor, nn

from ratelab.codec.batches import Quality, check_quality
from ratelab.codec.batches import batch_quality as batch_quality
from ratelab.codec.rate_control import largest_within, search_bpp, search_psnr, smallest_reaching
from ratelab.codec.storable import Keeps, storable
from ratelab.errors import RatelabError, warn
from ratelab.pixels import ImageLike
from ratelab.tensors.devices import device_of, without_autocast
from ratelab.tensors.gradients import straight_through
from ratelab.tensors.modes import in_mode
from ratelab.tensors.plain_tensors import on_plain_tensors
from ratelab.tensors.uncompiled import uncompiled

Effort = Literal["fast", "default", "best"]
RoundTrip = Callable[[Tensor, float], tuple[Tensor, int]]
DEFAULT_QUALITY = 75.0
# A sweep by rate gives another mean curve than one by step size, so codecs of one kind should share these.
SWEEP_BY_RATE = "bpp:0.125,0.25,0.5,1,2"
SWEEP_OF_LIBJPEG = "quality:10,20,35,50,70,85,92"


class CodecOutput(NamedTuple):
    """What a differentiable pass gives: the reconstruction (N, C, H, W) and the rate (N,).

    >>> import ratelab
    >>> x_hat, bpp = ratelab.get_codec("jpeg")(torch.rand(2, 3, 16, 16), quality=50)
    >>> x_hat.shape, bpp.shape
    (torch.Size([2, 3, 16, 16]), torch.Size([2]))
    """

    x_hat: Tensor
    bpp: Tensor

    def with_gradients(self, estimate: Callable[[], "CodecOutput"], *, of: Iterable[Tensor]) -> "CodecOutput":
        """These values with the gradients of `estimate()`, which runs only if a tensor in `of` needs them."""
        if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in of)):
            return self
        return CodecOutput(*map(straight_through, estimate(), self))


class Codec(nn.Module):
    """An image codec: a module that gradients flow through, and a writer and reader of real files.

    A subclass implements `compress` and `decode`, and `forward` if it is to be trained or used as a layer.
    Every other member has a default, and is all that the commands know of any codec, ours included. The
    constructor's keyword arguments are the keys of the codec's spec, parsed by their annotations.

    >>> class Raw(Codec):
    ...     def compress(self, x, quality):
    ...         return bytes(x.shape) + (255 * x).round().byte().numpy().tobytes()
    ...
    ...     def decode(self, data):
    ...         return torch.tensor(list(data[3:])).reshape(*data[:3]) / 255
    >>> Raw().decode(Raw().encode(torch.ones(1, 1, 2)))
    tensor([[[1., 1.]]])
    """

    # What it is. An instance may set any attribute for itself, except the two class variables.
    name: str
    """The name in specs and files. It defaults to the class's name."""
    options: dict[str, Any]
    """The arguments that this codec was built with, by name. A saved model holds them."""
    differentiable: bool = True
    """False for a codec without `forward`."""
    always_lossless: bool = False
    """True if `encode` should call `compress_lossless` whatever it is asked for."""

    image_channels: int = 3
    """The channels of the images that it is trained on: 1, 3 or 4."""
    caveats: tuple[str, ...] = ()
    """What a reader of its figures must know, such as which weights of a checkpoint were taken. Each was
    given as a warning when the codec was built, and reports repeat it."""

    # Its files.
    extension: str = ".rlb"
    """The usual end of its files' names."""
    suffixes: ClassVar[tuple[str, ...]] = ()
    """For a built-in codec, the ends of names for which `ratelab encode` picks it."""
    keeps_alpha: bool = False
    """Whether `compress` takes two and four channels. If not, `encode` lays the image on white, and warns."""
    keeps_16_bits: bool = False
    """Whether files hold samples of more than 8 bits. If not, `encode` warns of a deeper image."""
    keeps_profile: bool = False
    """Whether `compress` writes `icc_profile`. If not, `encode` warns of an image that has one."""
    icc_profile: bytes | None = None
    """The profile to write into this file. It is set on a shallow copy, for the length of one `encode`."""

    # Its rates.
    trained_qualities: tuple[float, float] | None = None
    """The lowest and the highest quality that it was trained for. Training sets it, and a saved model holds
    it. `encode` then defaults to the nearest to 75 and warns outside them, and searches stay inside."""
    trained_lambda: float | None = None
    """The λ that it was trained at, if training was given one. A saved model holds it."""
    trained_lambdas: tuple[float, ...] = ()
    """The λ that each of its `rate_levels` was trained at. A saved model holds them."""
    rate_levels: Mapping[str, float] = MappingProxyType({})
    """For a model with a few fixed rates: each level's name and the quality that stands for it, lowest rate
    first. Any other quality runs the nearest level, and `bpp` and `psnr` choose as a `Family` does."""
    single_rate: bool = False
    """True if the quality changes nothing. Such a model is one point, and a family of them a curve."""
    rate_is_estimated: bool = False
    """True for a model that writes no files. `compare` then takes its `forward`'s rate, and says so."""

    # In a comparison.
    first_sweep: str = "quality:25,55"
    """Where `compare` starts, as `--sweep` takes it. It adds points until the curve covers the range."""
    same_format_as: str | None = None
    """The `name` of another codec that writes the same format. Reports set the two against each other."""
    is_baseline: bool = False
    """Whether `compare` takes it as the anchor when the user names none."""
    settings: Mapping[str, Any] = MappingProxyType({})
    """What reports print in place of `options`, such as the arguments that a library is called with."""
    precoded_folder: Path | None = None
    """For results made elsewhere, the folder that holds them, laid out as for `precoded`. `compare` then
    measures those files, and never calls `encode`."""

    # In training.
    recipe: ClassVar[Mapping[str, Any]] = MappingProxyType({})
    """Defaults for the fields of `ratelab.train.Settings`. The user's own settings override them."""
    fine_tuning_lr: float | None = None
    """For a codec with trained weights, the highest learning rate that is known not to spoil them."""
    checks_before_training: bool = False
    """Whether training should first write and read one small file, and stop if that fails."""
    lowers_auxiliary_loss: bool = True
    """Whether `after_step` lowers `auxiliary_loss`. A loop that has an optimizer for it turns this off."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "name" not in cls.__dict__:
            cls.name = cls.__name__

    def __new__(cls, *args: Any, **options: Any) -> Self:
        codec = super().__new__(cls)
        codec.__dict__["options"] = _named(cls, args) | options if args else options
        return codec

    def forward(self, x: Tensor, quality: Quality = DEFAULT_QUALITY) -> CodecOutput:
        """Code a batch (N, C, H, W) in [0, 1] differentiably, at one quality or at one for each image.

        Check both with `batch_quality(x, quality, self)`. Return `x_hat` shaped like `x`, and `bpp` of shape
        (N,). In training mode both may be estimates. For real values in evaluation mode, see `real_output`.
        """
        raise RatelabError(f"{self.name} is not differentiable; use encode and decode")

    def forward_with_outputs(
        self, x: Tensor, quality: Quality = DEFAULT_QUALITY
    ) -> tuple[CodecOutput, Mapping[str, Any]]:
        """A differentiable pass, and by name all that the model computed in it. Losses get that as `outputs`.

        By default these are the result of `forward` and its two fields. A wrapped model gives its estimate in
        either mode, and the very dict that its own `forward` returned for the padded batch.
        """
        out = self(x, quality)
        return out, dict(zip(CodecOutput._fields, out, strict=False)) if isinstance(out, tuple) else {}

    @uncompiled
    def encode(
        self,
        x: ImageLike,
        *,
        quality: float | None = None,
        bpp: float | None = None,
        psnr: float | None = None,
        lossless: bool = False,
        profile: bytes | None = None,
    ) -> bytes:
        """A whole file: at a `quality` (75 by default), in at most `bpp`, at least `psnr`, or exact.

        `profile` is an ICC profile to embed, by default a PIL image's own. It counts towards `bpp`.
        `psnr` counts all the bits of a deep image, and all its channels, alpha included. What the file
        cannot hold gets a `RatelabWarning`, and a target that is out of reach a `RatelabError`.

        >>> import ratelab
        >>> x = torch.arange(48 * 64).reshape(1, 48, 64) / 4095  # a 12-bit ramp
        >>> codec = ratelab.get_codec("jpeg2000")
        >>> torch.equal(codec.decode(codec.encode(x, lossless=True)), x)
        True
        >>> 8 * len(codec.encode(x, bpp=0.5)) <= 0.5 * 48 * 64
        True
        """
        targets = {"quality": quality, "bpp": bpp, "psnr": psnr}
        given = [key for key, value in targets.items() if value is not None] + ["lossless"] * bool(lossless)
        if len(given) > 1:
            raise RatelabError(f"give one of quality, bpp, psnr and lossless, not {' and '.join(given)}")
        quality, bpp, psnr = (_positive(key, value) for key, value in targets.items())
        low, high = self.quality_range()
        quality = quality or own_quality(self)
        check_quality(quality, quality)
        if not low <= quality <= high:
            trained = f"quality {low:g}" if low == high else f"qualities {low:g} to {high:g}"
            warn(f"{self.name} was trained for {trained}, not for {quality:g}")
        if self.always_lossless and given and not lossless:
            warn(f"{self.name} is always lossless, so it ignores {given[0]}")
        lossless = bool(lossless or self.always_lossless)
        image, profile = storable(self.name, self.keeps(lossless=lossless), x, profile, lossless=lossless)
        with self.evaluating():
            codec = self
            if profile:
                codec = copy.copy(self)  # so that other threads may go on using this one
                codec.icc_profile = profile
            if lossless:
                return codec.compress_lossless(image)
            if bpp is not None:
                return codec.compress_to_bpp(image, bpp)
            if psnr is not None:
                return codec.compress_to_psnr(image, psnr)
            return codec.compress(image, quality)

    def decode(self, data: bytes) -> Tensor:
        """Return a file's image as float32 (C, H, W) in [0, 1], on the CPU, from its bytes alone.

        Raise a `RatelabError` for a file that is damaged or not this codec's.
        """
        raise RatelabError(f"{self.name} does not implement decode")

    def compress(self, x: Tensor, quality: float) -> bytes:
        """A whole file for one image, at a `quality` from 1 to 100, which may be fractional.

        `x` is float32 (C, H, W) in [0, 1] on the CPU, of any size, with C = 1 or 3 unless `keeps_alpha`.
        `encode` has checked it, and calls this in evaluation mode without gradients or autocast. A higher
        quality should give a larger file. Raise a `RatelabError` for an image that cannot be coded.
        """
        raise RatelabError(f"{self.name} does not implement compress")

    def compress_to_bpp(self, x: Tensor, bpp: float) -> bytes:
        """Like `compress`, in at most `bpp` bits a pixel. By default, a search over the qualities."""
        if self.rate_levels:
            return largest_within([self.compress(x, level) for level in self.rate_levels.values()], x, bpp)
        return search_bpp(partial(self.compress, x), x, bpp, self.quality_range())

    def compress_to_psnr(self, x: Tensor, psnr: float) -> bytes:
        """Like `compress`, with at least `psnr` dB. By default, a search over the qualities."""
        if self.rate_levels:
            files = [self.compress(x, level) for level in self.rate_levels.values()]
            return smallest_reaching(files, self.decode, x, psnr)
        return search_psnr(partial(self.compress, x), self.decode, x, psnr, self.quality_range())

    def compress_lossless(self, x: Tensor) -> bytes:
        """Like `compress`, for a file that decodes to the very same samples."""
        raise RatelabError(f"{self.name} has no lossless mode; jpeg2000 has one")

    def keeps(self, *, lossless: bool) -> Keeps:
        """What a lossy or a lossless file holds. Override it if that differs from the `keeps_` flags."""
        return Keeps(self.keeps_alpha, self.keeps_16_bits, self.keeps_profile)

    def quality_range(self) -> tuple[float, float]:
        """The qualities that it serves: 1 to 100, unless it knows that it was trained for fewer."""
        has_fixed_rates = self.single_rate or self.rate_levels
        return (1, 100) if has_fixed_rates or not self.trained_qualities else self.trained_qualities

    def operating_points(self) -> dict[str, "OperatingPoint"]:
        """The points of its curve by name, if it has only a few. A codec with a continuous rate has none."""
        levels = self.rate_levels or ({"its one rate": own_quality(self)} if self.single_rate else {})
        return {name: OperatingPoint(self, quality) for name, quality in levels.items()}

    def size_without_header(self, data: bytes) -> int | None:
        """The bytes of a wrapped model's file that its paper would count. None for other codecs."""
        return None

    def has_random_weights(self) -> bool:
        """Whether it is known never to have been trained. `compare` and `ratelab encode` then warn."""
        return False

    def for_suffix(self, suffix: str) -> Self:
        """The codec that writes a file whose name ends so, such as ".jp2". It leaves this one unchanged."""
        return self

    def file_facts(self, data: bytes) -> dict[str, object]:
        """What `ratelab info` tells of one of this codec's files, as names and printable values."""
        return {}

    def bit_map(self, x: ImageLike, quality: float = DEFAULT_QUALITY) -> Tensor | Any:
        """Where the bits go: an estimate for each pixel, (H, W). None if the codec cannot tell."""
        return None

    def countable_passes(self, x: Tensor) -> tuple[Callable[[], object], Callable[[], object]]:
        """The encoder's work on an image and then the decoder's, as calls that PyTorch's FLOP counter sees.

        By default they are `encode` and `decode`. Override it if those compute outside PyTorch's operators.
        """
        files: list[bytes] = []
        return lambda: files.append(self.encode(x)), lambda: self.decode(files[0])

    def library_version(self) -> str:
        """The version of the library or program behind the codec. Reports show it, and it keys the cache."""
        return ""

    def cache_parts(self) -> object:
        """What decides its results, beside its code: `compare` hashes this to key its cache.

        By default that is every attribute. Leave out what changes as the codec is used, such as a memo.
        """
        return self

    @classmethod
    def untrained(cls, **options: Any) -> Self:
        """The start for training from scratch. Override it if the constructor loads trained weights."""
        return cls(**options)

    def after_step(self) -> None:
        """Called without gradients after each update, to apply a constraint or an auxiliary objective."""

    def auxiliary_loss(self) -> Tensor | None:
        """A loss apart from rate and distortion, such as CompressAI's `aux_loss`. None if it has none."""
        return None

    def distortion_weight(self, quality: Tensor) -> Tensor:
        """The λ at which to train each quality: the loss is bpp + λ·MSE, with MSE in 8-bit levels.

        The default spans CompressAI's eight qualities (0.0018 to 0.18) between 10 and 90.
        """
        return 0.0018 * 100 ** ((quality - 10) / 80)

    @uncompiled
    def real_output(self, x: Tensor, qualities: Tensor, round_trip: RoundTrip | None = None) -> CodecOutput:
        """A batch's pictures and rates from real files. For `forward`, add `.with_gradients(estimate, …)`.

        `round_trip(image, quality)` gives a picture and its bytes; by default from `encode` and `decode`.
        It runs as plain Python on plain tensors, also under `torch.compile` and `torch.func`.
        """

        def through_a_file(image: Tensor, quality: float) -> tuple[Tensor, int]:
            data = self.encode(image.float().clamp(0, 1), quality=quality)
            return self.decode(data), len(data)

        def measure(x: Tensor, qualities: Tensor) -> tuple[Tensor, Tensor]:
            with self.evaluating():
                pictures, sizes = zip(*map(round_trip or through_a_file, x, qualities.tolist()), strict=True)
            for picture in pictures:
                check_picture(self.name, picture)
            bpp = [8 * size / x[0, 0].numel() for size in sizes]
            return torch.stack(pictures).to(x), qualities.new_tensor(bpp)

        return CodecOutput(*on_plain_tensors(measure, x, qualities, owner=self))

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Run in evaluation mode, without gradients or autocast. Each part then returns to its own mode.

        Any number of threads may be inside at once. The mode is the module's, so while one of them is, a
        `forward` in another thread runs in evaluation mode too.
        """
        with in_mode(self, training=False), torch.no_grad(), without_autocast(device_of(self)):
            yield


class OperatingPoint(NamedTuple):
    """One point of a curve: the codec that makes it, and the quality to ask of it."""

    codec: Codec
    quality: float


def own_quality(codec: Codec) -> float:
    """The quality that `encode` takes when it is given none."""
    low, high = codec.quality_range()
    return min(max(DEFAULT_QUALITY, low), high)


def check_picture(name: str, picture: Tensor) -> None:
    """Refuse a codec's picture with NaN, which rounding to whole levels would turn into black."""
    if picture.is_floating_point() and picture.numel() and picture.max().isnan():
        raise RatelabError(f"{name} gave a picture with NaN; its weights or its file may be damaged")


def _named(cls: type, arguments: tuple[Any, ...]) -> dict[str, Any]:
    """A constructor's positional arguments by their names. Those that `*args` takes are under "*"."""
    parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]  # type: ignore[misc]
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    rest = arguments[len(names) :]
    return dict(zip(names, arguments, strict=False)) | ({"*": rest} if rest else {})


def _positive(what: str, value: float | None) -> float | None:
    if value is None:
        return None
    try:
        number = float(value)
    except (OverflowError, TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        valid = "a number from 1 to 100" if what == "quality" else "a positive number"
        raise RatelabError(f"{what} must be {valid}, not {value!r}")
    return number
