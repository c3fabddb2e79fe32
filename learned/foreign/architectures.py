"""`compressai:arch=…`: CompressAI's image architectures (Bégaint et al. 2020) as ratelab codecs."""

import functools
import itertools
import warnings
from typing import Any, Literal, Self, get_args

import torch
from torch import Tensor, nn
from torch.nn import functional

from ratelab.codec import DEFAULT_QUALITY, CodecOutput, Quality, batch_quality
from ratelab.container import RlbCodec, read_varint, unpack, write_varint
from ratelab.errors import RatelabError, check_choice, first_line, last_line
from ratelab.learned.foreign.checkpoints import TABLES, layer_sizes, read_checkpoint, read_zoo
from ratelab.learned.layers import check_sizes

Architecture = Literal[
    "bmshj2018-factorized",
    "bmshj2018-factorized-relu",
    "bmshj2018-hyperprior",
    "mbt2018-mean",
    "mbt2018",
    "cheng2020-anchor",
    "cheng2020-attn",
    "cheng2020-anchor-checkerboard",
    "elic2022-official",
    "elic2022-chandelier",
]

_STRIDE = 64
_USUAL_QUALITY = 3
# CompressAI's eight λ are those of `Codec.distortion_weight` at these qualities of ours.
_LOWEST, _SPACING = 10, 80 / 7
_ELIC_FIXED_GROUPS = 128


class CompressAi(RlbCodec):
    """CompressAI's architectures. Their files decode reliably only on the machine that made them.

    One model has one rate, so the `quality` of `encode` changes nothing. The option `quality` is CompressAI's
    own, from 1 to 8: it picks the sizes N and M, the λ to train at, and with `pretrained` the zoo's model.
    `pretrained` without it stands for all the zoo's models, of which the `quality` of `encode` picks one.
    """

    name = "compressai"

    def __init__(
        self,
        *,
        arch: Architecture,
        quality: int | None = None,
        weights: str | None = None,
        pretrained: bool = False,
        metric: Literal["mse", "ms-ssim"] = "mse",
        N: int | None = None,
        M: int | None = None,
    ):
        super().__init__()
        check_choice("compressai arch", arch, get_args(Architecture))
        if weights is not None and pretrained:
            raise RatelabError("give compressai weights or pretrained, not both")
        configurations = _library().zoo.image.cfgs.get(arch, dict.fromkeys(range(1, 9), ()))
        self.arch, self.metric, self._qualities = arch, metric, list(configurations)
        self._zoo: dict[int, CompressAi] | None = {} if pretrained and quality is None else None
        self.quality = _USUAL_QUALITY if quality is None else quality
        check_choice(f"{arch} quality", self.quality, self._qualities)
        if self._zoo is not None:
            return

        stored = read_zoo(arch, metric, self.quality) if pretrained else None
        stored = stored if weights is None else read_checkpoint(str(weights))
        sizes = dict(zip("NM", configurations[self.quality], strict=False))
        sizes |= {} if stored is None else layer_sizes(stored)
        sizes |= {key: size for key, size in (("N", N), ("M", M)) if size is not None}
        if arch.startswith("cheng2020"):
            if M is not None:
                raise RatelabError(f"{arch} has one size, N")
            sizes.pop("M", None)
        if arch.startswith("elic") and sizes.get("M", 320) <= _ELIC_FIXED_GROUPS:
            raise RatelabError(f"{arch} needs M above {_ELIC_FIXED_GROUPS}")
        check_sizes(**sizes)
        self.network = _library().registry.MODELS[arch](**sizes)
        # A saved model must open without the checkpoint or the zoo that it started from.
        self.options = {"arch": arch, "quality": self.quality, "metric": metric, **sizes}
        self._tabulated: list[Tensor] | None = None
        for module in self._modules_of(_library().entropy_models.EntropyModel):
            for table in (name for name in TABLES if hasattr(module, name)):
                module.register_buffer(table, getattr(module, table), persistent=False)
        for bottleneck in self._bottlenecks():
            bottleneck.quantiles.requires_grad_(False)  # `after_step` moves them
        if stored is not None:
            try:
                nn.Module.load_state_dict(self.network, stored)  # CompressAI's own wants the tables too
            except RuntimeError as error:
                cause = last_line(error)
                raise RatelabError(f"the checkpoint does not fit {arch}: {cause}") from None
        self._apply_masks()

    @property
    def recipe(self) -> dict[str, Any]:  # type: ignore[override]
        """After CompressAI's example script. Its likelihoods need float32."""
        rate = {"quality": _LOWEST + _SPACING * (self.quality - 1), "metric": self.metric}
        return rate | {"optimizer": "adam", "lr": 1e-4, "clip": 1.0, "crop": 256, "precision": "float32"}

    @classmethod
    def for_weights(cls, weights_hash: bytes) -> Self:
        raise RatelabError("this file was made by a compressai model; name that model as the codec")

    def forward(self, x: Tensor, quality: Quality = DEFAULT_QUALITY) -> CodecOutput:
        """In training, estimates. In evaluation, the real picture and size, with the estimates' gradients."""
        qualities = batch_quality(x, quality)
        if self._zoo is not None:
            models = [self._zoo_model(self._nearest(q)).to(x.device) for q in qualities.tolist()]
            outs = [model.train(self.training)(image[None]) for model, image in zip(models, x, strict=True)]
            return CodecOutput(*map(torch.cat, zip(*outs, strict=True)))
        if self.training:
            return self._estimate(x)

        def estimate() -> CodecOutput:
            try:
                return self.train()._estimate(x)  # in evaluation CompressAI rounds, which has no gradient
            finally:
                self.eval()

        real = self.real_output(x, qualities, self.payload_round_trip)
        return real.with_gradients(estimate, of=(x, *self.parameters()))

    def after_step(self) -> None:
        """Lower the auxiliary loss by a damped Newton step, which needs no optimizer and keeps no state."""
        for bottleneck in self._bottlenecks():
            with torch.enable_grad():
                quantiles = bottleneck.quantiles.detach().clone().requires_grad_()
                miss = bottleneck._logits_cumulative(quantiles, stop_gradient=True) - bottleneck.target
                (slope,) = torch.autograd.grad(miss.sum(), quantiles)
            bottleneck.quantiles.sub_((0.25 * miss.detach() / slope.clamp(min=1e-6)).clamp(-50, 50))
        self._apply_masks()

    def compress(self, x: Tensor, quality: float) -> bytes:
        if self._zoo is not None:
            return self._zoo_model(self._nearest(quality)).encode(x)
        return super().compress(x, quality)

    def decode(self, data: bytes) -> Tensor:
        if self._zoo is not None:
            return self._zoo_model(read_varint(unpack(data)[1], 0)[0]).decode(data)
        return super().decode(data)

    def encode_payload(self, x: Tensor, quality: float) -> bytes:
        """CompressAI's quality, its number of strings, the lengths of all but the last, and the strings."""
        self._update_tables()
        strings = [string for (string,) in self.network.compress(self._padded(x[None]))["strings"]]
        numbers = [self.quality, len(strings), *map(len, strings[:-1])]
        return b"".join([*map(write_varint, numbers), *strings])

    def decode_payload(self, payload: bytes, shape: tuple[int, int, int]) -> Tensor:
        self._update_tables()
        try:
            x_hat = self.network.decompress([[s] for s in split_strings(payload)], self._latent_shape(shape))[
                "x_hat"
            ]
        except (AssertionError, IndexError, ValueError) as error:
            raise RatelabError(f"damaged .rlb file: {first_line(error)}") from None
        return _cropped(x_hat, shape)[0].clamp(0, 1)

    def _estimate(self, x: Tensor) -> CodecOutput:
        out = self.network(self._padded(x))
        bits = sum(-likelihoods.log2().flatten(1).sum(1) for likelihoods in out["likelihoods"].values())
        return CodecOutput(_cropped(out["x_hat"], x.shape[1:]).to(x), bits.to(x.device) / x[0, 0].numel())

    def _padded(self, x: Tensor) -> Tensor:
        """RGB, centred on black, as CompressAI's own evaluation has it."""
        rows, columns = (-length % _STRIDE for length in x.shape[2:])
        margins = (columns // 2, columns - columns // 2, rows // 2, rows - rows // 2)
        return functional.pad(x.to(next(self.parameters())).expand(-1, 3, -1, -1), margins)

    def _latent_shape(self, shape: tuple[int, int, int]) -> Any:
        """What `compress` returns as "shape". It follows from the image's, so files leave it out."""
        z = tuple(-(-length // _STRIDE) for length in shape[1:])
        y = tuple(4 * length for length in z)
        if self.arch.startswith("elic"):
            return {"y": [(channels, *y) for channels in self.network.groups], "hyper": z}
        if self.arch.endswith("checkerboard"):
            return {"y": (self.network.g_a[-1].out_channels, *y), "hyper": z}
        return y if "factorized" in self.arch else z

    def _update_tables(self) -> None:
        """CompressAI's `update()`, whenever the weights that its tables come from have changed."""
        weights = [p.detach().cpu().clone() for module in self._bottlenecks() for p in module.parameters()]
        if self._tabulated is None or not all(map(torch.equal, weights, self._tabulated)):
            self.network.update(force=self._tabulated is None)
            for bottleneck in self._bottlenecks():
                bottleneck.update(force=True)
            self._tabulated = weights

    @torch.no_grad()
    def _apply_masks(self) -> None:
        """CompressAI masks these weights in place at each use, which would change the weights' hash."""
        for layer in self._modules_of(_library().layers.MaskedConv2d):
            layer.weight.mul_(layer.mask)

    def _bottlenecks(self) -> list[Any]:
        return self._modules_of(_library().entropy_models.EntropyBottleneck)

    def _modules_of(self, kind: type) -> list[Any]:
        return [module for module in self.modules() if isinstance(module, kind)]

    def _nearest(self, quality: float) -> int:
        return min(self._qualities, key=lambda theirs: abs(_LOWEST + _SPACING * (theirs - 1) - quality))

    def _zoo_model(self, quality: int) -> "CompressAi":
        assert self._zoo is not None
        if quality not in self._zoo:
            self._zoo[quality] = CompressAi(
                arch=self.arch, quality=quality, pretrained=True, metric=self.metric
            )
        return self._zoo[quality]


def split_strings(payload: bytes) -> list[bytes]:
    count, position = read_varint(payload, 1)
    lengths = []
    for _ in range(count - 1):
        length, position = read_varint(payload, position)
        lengths.append(length)
    edges = [*itertools.accumulate(lengths, initial=position), len(payload)]
    if any(end - start < 8 for start, end in itertools.pairwise(edges)):  # rANS starts from a 64-bit state
        raise RatelabError("damaged .rlb file: a compressai string is cut short")
    return [payload[start:end] for start, end in itertools.pairwise(edges)]


def _cropped(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    channels, height, width = shape
    top, left = (x.shape[2] - height) // 2, (x.shape[3] - width) // 2
    x = x[..., top : top + height, left : left + width]
    return x if channels == 3 else x.mean(1, keepdim=True)


@functools.cache
def _library() -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about torch features that its point-cloud models use
            import compressai
    except ImportError as error:
        raise RatelabError(
            f"an extra is missing ({first_line(error)}): pip install 'ratelab[compressai]'"
        ) from None
    return compressai
