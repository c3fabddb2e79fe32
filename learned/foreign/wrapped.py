"""Any model in CompressAI's style (Bégaint et al. 2020, arXiv:2011.03029) as a ratelab codec."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from ratelab.codec.container import RlbCodec, unpack
from ratelab.codec.interface import DEFAULT_QUALITY, CodecOutput, Quality, batch_quality, check_picture
from ratelab.codec.rate_control import spread_qualities
from ratelab.errors import RatelabError, warn
from ratelab.learned.foreign import structures
from ratelab.learned.foreign.arguments import constructor_parameters, option_name, recovered_options
from ratelab.learned.foreign.auxiliary import lower_auxiliary_loss
from ratelab.learned.foreign.checkpoints import make_room
from ratelab.learned.foreign.coder import Coder
from ratelab.learned.foreign.conditions import coding, let_coders_be_pickled
from ratelab.learned.foreign.layout import strings_in
from ratelab.learned.foreign.levels import Level, level_caveats, parse_rates
from ratelab.learned.foreign.padding import cropped, with_channels
from ratelab.learned.foreign.payload import Payload
from ratelab.learned.foreign.runner import Runner
from ratelab.learned.foreign.tables import CDF_TABLES, TABLES, drop_tables
from ratelab.loading.registry import remember_network
from ratelab.pixels import ImageLike, as_image, drop_alpha
from ratelab.tensors.modes import as_in_training

_LONGEST_HEADER = 256  # more than this beside the strings is data, and no paper may leave it out


def wrap(
    module: nn.Module,
    *,
    pad: int | None = None,
    exact: bool = False,
    options: Mapping[str, Any] | None = None,
    rates: Mapping[str, Any] | None = None,
    estimate: bool = False,
) -> "Wrapped":
    """Make a codec of a model in CompressAI's style. The codec holds the module itself, not a copy.

    `module(x)` takes (N, C, H, W), with 1, 3 or 4 channels, and returns a dict with `x_hat` and
    `likelihoods`. `compress(x)` returns a dict with `strings` and `shape`, and `decompress(strings, shape)`
    one with `x_hat`. `update()` and `aux_loss()` are used where they exist. Without `compress`, or with
    `estimate`, there are no files, and rates are estimates.

    `rates`, such as `{"s": [0, 1, 2], "stage": 2}`, are further arguments for whichever of those three
    methods name them. A list has one value for each rate level, lowest first.

    Images are padded to a multiple of `pad`; by default, to the least of 64, 128 and 256 that the model
    takes. With `exact`, files decode on any machine; without, their strings equal the model's own. `options`
    are the arguments that the module was built with, for `save_model`; by default they are read from its
    attributes.
    """
    while isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        module = module.module
    module = getattr(module, "_orig_mod", module)  # of torch.compile
    if not isinstance(module, nn.Module):
        raise RatelabError(f"wrap takes a torch.nn.Module, not {type(module).__name__}")
    options = recovered_options(module) if options is None else options
    return Wrapped.around(module, type(module), options, pad=pad, exact=exact, rates=rates, estimate=estimate)


class Wrapped(RlbCodec):
    """What `wrap` returns. `network` is the model."""

    whole_images = True
    # After CompressAI's example script, at the λ of its third quality. Its likelihoods need float32.
    recipe: ClassVar[Mapping[str, Any]] = {
        "quality": 33,
        "optimizer": "adam",
        "lr": 1e-4,
        "clip": 1.0,
        "crop": 256,
        "precision": "float32",
    }
    rebuilds_tables = False
    """Whether to leave out the tables of a state that it loads, as `update=true` asks."""

    def __init__(
        self,
        network: nn.Module,
        *,
        pad: int | None = None,
        exact: bool = False,
        rates: Mapping[str, Any] | None = None,
        estimate: bool = False,
    ) -> None:
        super().__init__()
        if pad is not None and (type(pad) is not int or not 1 <= pad <= 1024):
            raise RatelabError(f"pad must be a whole number from 1 to 1024, not {pad!r}")
        if exact and estimate:
            raise RatelabError("give exact or estimate, not both: an estimate has no file to make exact")
        self.network, self.pad, self.exact = network, pad, exact
        self.training = network.training
        writes_files = not estimate and all(hasattr(network, name) for name in ("compress", "decompress"))
        levels = parse_rates(network, rates, writes_files=writes_files)
        self.rate_is_estimated, self.single_rate = not writes_files, len(levels) == 1
        if not self.single_rate:
            self.rate_levels = dict(zip(levels, spread_qualities(len(levels)), strict=True))
        self.random_weights, self.checks_before_training = False, exact
        self._runner = Runner(network, pad, list(levels.values()))
        self._coder = Coder(self._runner, uses_tables=writes_files and not exact)
        self._caveats = level_caveats(network, levels, writes_files=writes_files)
        for caveat in self._caveats:
            warn(caveat)
        self._coder.table_caveats()  # it warns too
        let_coders_be_pickled()
        self.register_state_dict_post_hook(_without_own_tables)
        self.register_load_state_dict_pre_hook(_before_loading)
        self.register_load_state_dict_post_hook(_after_loading)

    @classmethod
    def around(
        cls, network: nn.Module, maker: Callable[..., nn.Module], arguments: Mapping[str, Any], **own: Any
    ) -> Self:
        """The codec of a network that `maker(**arguments)` builds."""
        codec, theirs = cls(network, **own), constructor_parameters(maker)
        codec.name = maker.__name__
        codec.options = {**arguments} | {option_name(key, theirs): own[key] for key in own if own[key]}
        remember_network(maker)
        return codec

    @property
    def caveats(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self._caveats, *self._coder.table_caveats())

    def add_caveat(self, caveat: str) -> None:
        warn(caveat)
        self._caveats.append(caveat)

    @property
    def image_channels(self) -> int:  # type: ignore[override]
        return self._runner.channels()

    def forward(self, x: Tensor, quality: Quality = DEFAULT_QUALITY) -> CodecOutput:
        """In training, estimates. In evaluation, the real picture and size, with the estimates' gradients."""
        if self.training:
            return self.forward_with_outputs(x, quality)[0]
        qualities = batch_quality(x, quality, self)
        if self.rate_is_estimated:
            with self.evaluating(), coding():
                x_hat, bpp = self.forward_with_outputs(x, quality)[0]
            check_picture(self.name, x_hat)
            real = CodecOutput(x_hat.clamp(0, 1), bpp)
        else:
            real = self.real_output(x, qualities, self.payload_round_trip)

        def smooth() -> CodecOutput:
            with as_in_training(self.network):  # in evaluation it rounds, which has no gradient
                return self.forward_with_outputs(x, quality)[0]

        return real.with_gradients(smooth, of=(x, *self.parameters()))

    def forward_with_outputs(
        self, x: Tensor, quality: Quality = DEFAULT_QUALITY
    ) -> tuple[CodecOutput, Mapping[str, Any]]:
        """A network takes one level for a batch, so images at different levels are run one by one."""
        qualities = batch_quality(x, quality, self)
        levels = list(map(self._level_at, qualities.tolist())) if self.rate_levels else self._runner.levels
        if any(level is not levels[0] for level in levels):
            parts = [self._estimate(image[None], level)[0] for image, level in zip(x, levels, strict=True)]
            out = CodecOutput(*map(torch.cat, zip(*parts, strict=True)))
            return out, out._asdict()
        return self._estimate(x, levels[0])

    def after_step(self) -> None:
        self.random_weights = False
        drop_tables(self.network)
        if self.lowers_auxiliary_loss:
            with self._runner.calling("aux_loss"):
                lower_auxiliary_loss(self.network)

    def auxiliary_loss(self) -> Tensor | None:
        with self._runner.calling("aux_loss"):
            loss = method() if callable(method := getattr(self.network, "aux_loss", None)) else None
        return loss.sum() if isinstance(loss, Tensor) else None

    def has_random_weights(self) -> bool:
        return self.random_weights

    def bit_map(self, x: ImageLike, quality: float = DEFAULT_QUALITY) -> Tensor | None:
        """The bits of each likelihood are spread over the pixels that it covers."""
        image = as_image(x) if self.image_channels == 4 else drop_alpha(as_image(x))
        with self.evaluating():
            batch = self._runner.padded(image[None])
            likelihoods = self._runner.forward(batch, self._level_at(quality))[1]
        parts = [-part.log2().sum(1, keepdim=True) for part in likelihoods if part.ndim == 4]
        spread = [
            functional.interpolate(p, batch.shape[2:]) * (p[0].numel() / batch[0, 0].numel()) for p in parts
        ]
        return cropped(torch.stack(spread).sum(0), image.shape[1:])[0, 0].cpu() if spread else None

    def cache_parts(self) -> object:
        """This leaves out the tensors that a network keeps from its last use, and our own tables."""
        plain = (str, int, float, list, tuple, dict)
        settings = [
            {key: value for key, value in vars(part).items() if isinstance(value, plain) and key[0] != "_"}
            for part in self.network.modules()
        ]
        return self.name, self.options, self.pad, self.exact, self.state_dict(), settings, repr(self.network)

    def weights_hash(self) -> bytes:
        return self._coder.weights_hash()

    def split_alpha(self, x: Tensor) -> tuple[Tensor, bytes]:
        return (x, b"") if len(x) % 2 == 0 and self.image_channels == 4 else super().split_alpha(x)

    def encode_payload(self, x: Tensor, quality: float) -> bytes:
        self._require_files()
        return self._coder.encode(x, self._level_at(quality), exact=self.exact)

    def decode_payload(self, payload: bytes, shape: tuple[int, int, int]) -> Tensor:
        contents, image = self._read(payload, shape), (shape[1], shape[2])
        if shape[0] % 2 == 0 and self.image_channels != 4:
            raise RatelabError("damaged .rlb file: its alpha is missing")
        return with_channels(cropped(self._coder.decode(contents, image), image), shape[0])[0].clamp(0, 1)

    def size_without_header(self, data: bytes) -> int:
        header, payload = unpack(data)
        arguments = self._read(payload, header.shape).arguments
        strings, whole = sum(map(len, strings_in(arguments))), len(structures.write(arguments))
        has_other_data = not strings or whole - strings > _LONGEST_HEADER
        return (min(whole, len(payload)) if has_other_data else strings) + len(header.alpha)

    def file_facts(self, data: bytes) -> dict[str, object]:
        header, payload = unpack(data)
        contents = self._read(payload, header.shape)
        level = ", ".join(f"{key}={value}" for key, value in contents.level.items())
        place = "anywhere" if contents.exact else "only where it was made (exact=false)"
        return {"decodes": place} | ({"level": level} if level else {})

    def _level_at(self, quality: float) -> Level:
        distances = [abs(own - quality) for own in self.rate_levels.values()] or [0.0]
        return self._runner.levels[distances.index(min(distances))]

    def _estimate(self, x: Tensor, level: Level) -> tuple[CodecOutput, Mapping[str, Any]]:
        outputs, likelihoods = self._runner.forward(self._runner.padded(x), level)
        bits = -torch.stack([part.log2().reshape(len(x), -1).sum(1) for part in likelihoods]).sum(0)
        x_hat = with_channels(cropped(outputs["x_hat"], x.shape[2:]), x.shape[1])
        return CodecOutput(x_hat.to(x), (bits / x[0, 0].numel()).to(x.device)), outputs

    def _read(self, payload: bytes, shape: tuple[int, int, int]) -> Payload:
        self._require_files()
        with self.evaluating():
            return self._coder.read(payload, (shape[1], shape[2]))

    def _require_files(self) -> None:
        if not all(hasattr(self.network, name) for name in ("compress", "decompress")):
            why = "has no compress and decompress"
        elif self.rate_is_estimated:
            why = "was given estimate=true"
        else:
            return
        raise RatelabError(f"{self.name} {why}, so it writes no files; compare gives its estimate")


def _without_own_tables(codec: Wrapped, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Tables that we built change size, and may be out of date. They are built again after loading."""
    if not codec._coder.keeps_given_tables():
        _delete(state, prefix, TABLES)


def _before_loading(codec: Wrapped, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if codec.rebuilds_tables:
        _delete(state, prefix, CDF_TABLES)
    make_room(codec.network, state, f"{prefix}network.")
    codec._coder.forget()
    codec.random_weights = False


def _after_loading(codec: Wrapped, _: object) -> None:
    codec._coder.table_caveats()  # it warns


def _delete(state: dict[str, Any], prefix: str, names: tuple[str, ...]) -> None:
    for key in [key for key in state if key.startswith(prefix) and key.endswith(names)]:
        del state[key]
