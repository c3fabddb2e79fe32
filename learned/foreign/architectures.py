"""`compressai:arch=…`: CompressAI's own image architectures, built by name."""

import functools
import itertools
import re
import warnings
from collections.abc import Mapping
from typing import Any, Literal, Self, get_args

from torch import Tensor, nn

from ratelab.codec.container import hash_weights, read_varint
from ratelab.errors import RatelabError, check_choice, first_line
from ratelab.learned.foreign.checkpoints import Part, canonical, load_checkpoint, read_checkpoint, under_key
from ratelab.learned.foreign.coder import Coder
from ratelab.learned.foreign.padding import USUAL_MULTIPLE, Size, rounded_up
from ratelab.learned.foreign.payload import Payload
from ratelab.learned.foreign.tables import TABLES
from ratelab.learned.foreign.wrapped import Wrapped
from ratelab.learned.foreign.zoo import WITH_FLAGS, Zoo, our_quality, read_zoo
from ratelab.learned.layers.shapes import check_sizes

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

_USUAL_QUALITY = 3
_ELIC_FIXED_GROUPS = 128


class _KnownCoder(Coder):
    """Its files always hold the strings alone, and a check of their symbols."""

    allowance, checkable = 0, True

    def hash_of(self, network: nn.Module, parameters_hash: bytes) -> bytes:
        """This covers the codec's whole state but the tables, as the first files have it."""
        state = network.state_dict(prefix="network.")
        return hash_weights({key: value for key, value in state.items() if not key.endswith(TABLES)})

    def read(self, data: bytes, image: Size) -> Payload:
        """Earlier files hold a flat list of strings: those of 0.2 after the flags, and those of 0.1 alone."""
        if data[:1] >= bytes([WITH_FLAGS]):
            payload = super().read(data[1:], image)
        else:
            payload = Payload(False, b"", _split_strings(data), {})
        strings = [string for string in payload.arguments if isinstance(string, bytes)]
        if len(strings) < len(payload.arguments):
            return payload
        layout = self.layout({}, exact=payload.exact)
        if (arguments := layout.filled(strings, rounded_up(image, USUAL_MULTIPLE))) is None:
            raise RatelabError("damaged .rlb file: its model has another number of strings")
        return payload._replace(arguments=arguments)


class CompressAi(Wrapped):
    """CompressAI's architectures. Without `exact`, their files decode only on the machine that made them.

    One model has one rate, so the `quality` of `encode` changes nothing. The option `quality` is CompressAI's
    own, from 1 to 8: it picks the sizes N and M, the λ to train at, and with `pretrained` the zoo's model.
    `pretrained` without it gives a `Family` of all the zoo's models.
    """

    name = "compressai"

    def __new__(cls, **options: Any) -> Any:
        if options.get("pretrained") and options.get("quality") is None and options.get("weights") is None:
            return _whole_zoo(**options)
        return super().__new__(cls, **options)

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
        exact: bool = False,
        key: str | None = None,
    ):
        if weights is not None and pretrained:
            raise RatelabError("give compressai weights or pretrained, not both")
        if key is not None and weights is None:
            raise RatelabError("key= names a part of a checkpoint, so it needs weights=PATH")
        configurations, quality = _configurations(arch), _USUAL_QUALITY if quality is None else quality
        check_choice(f"{arch} quality", quality, configurations)
        stored = read_zoo(arch, metric, quality) if pretrained else None
        stored = stored if weights is None else read_checkpoint(str(weights))
        sizes = _sizes(arch, configurations[quality], stored and under_key(stored, key), N=N, M=M)
        network, note = _library().registry.MODELS[arch](**sizes), None
        if stored is not None:
            try:
                note = load_checkpoint(network, list(map(_without_tables, stored)), key)
            except ValueError as error:
                source = f" {weights}" if weights else ""
                raise RatelabError(f"the checkpoint{source} does not fit {arch}: {error}") from None
        super().__init__(network, pad=USUAL_MULTIPLE, exact=exact)
        self.arch, self.metric, self.quality, self.random_weights = arch, metric, quality, stored is None
        # A saved model must open without the checkpoint or the zoo that it started from.
        self.options = {"arch": arch, "quality": quality, "metric": metric, **sizes}
        self.options |= {"exact": True} if exact else {}
        self._runner.trials[3, (USUAL_MULTIPLE, USUAL_MULTIPLE)] = None  # all are known to take that
        self._coder = _KnownCoder(self._runner, uses_tables=False)
        if note:
            self.add_caveat(note)
        self.train()

    @property
    def recipe(self) -> Mapping[str, Any]:  # type: ignore[override]
        return {**Wrapped.recipe, "quality": our_quality(self.quality), "metric": self.metric}

    @classmethod
    def for_weights(cls, weights_hash: bytes) -> Self:
        raise RatelabError("this file was made by a compressai model; name that model as the codec")

    def encode_payload(self, x: Tensor, quality: float) -> bytes:
        return bytes([WITH_FLAGS + self.quality]) + super().encode_payload(x, quality)


def _whole_zoo(*, arch: Architecture, **options: Any) -> Zoo:
    model = functools.partial(CompressAi, arch=arch, **options)
    return Zoo({"arch": arch, **options}, list(_configurations(arch)), model)


def _configurations(arch: str) -> dict[int, tuple[int, ...]]:
    """The usual sizes at each of CompressAI's qualities."""
    check_choice("compressai arch", arch, get_args(Architecture))
    return _library().zoo.image.cfgs.get(arch, dict.fromkeys(range(1, 9), ()))


def _without_tables(part: Part) -> Part:
    """Files of these architectures have always been coded with tables that were built here."""
    return Part(part.name, {key: value for key, value in part.state.items() if not key.endswith(TABLES)})


def _sizes(
    arch: str, usual: tuple[int, ...], stored: list[Part] | None, **given: int | None
) -> dict[str, int]:
    sizes = dict(zip("NM", usual, strict=False))
    if stored is not None:  # N and M are the outputs of the analysis transform's first convolution and last
        states = ({canonical(key): value for key, value in part.state.items()} for part in stored)
        weights = next((state for state in states if any(key.startswith("g_a.") for key in state)), {})
        first = weights.get("g_a.0.weight", weights.get("g_a.0.conv1.weight"))
        layers = [int(match[1]) for key in weights if (match := re.fullmatch(r"g_a\.(\d+)\.weight", key))]
        if first is None or not layers:
            raise RatelabError("the checkpoint is not of a CompressAI image model: it has no transform g_a")
        sizes |= {"N": len(first), "M": len(weights[f"g_a.{max(layers)}.weight"])}
    sizes |= {key: size for key, size in given.items() if size is not None}
    if arch.startswith("cheng2020"):
        if given["M"] is not None:
            raise RatelabError(f"{arch} has one size, N")
        sizes.pop("M", None)
    if arch.startswith("elic") and sizes.get("M", 320) <= _ELIC_FIXED_GROUPS:
        raise RatelabError(f"{arch} needs M above {_ELIC_FIXED_GROUPS}")
    check_sizes(**sizes)
    return sizes


def _split_strings(payload: bytes) -> list[bytes]:
    """The first version: after the quality, the count of strings and the lengths of all but the last."""
    count, position = read_varint(payload, 1)
    lengths = []
    for _ in range(count - 1):
        length, position = read_varint(payload, position)
        lengths.append(length)
    edges = [*itertools.accumulate(lengths, initial=position), len(payload)]
    if any(end - start < 8 for start, end in itertools.pairwise(edges)):  # rANS starts from a 64-bit state
        raise RatelabError("damaged .rlb file: a compressai string is cut short")
    return [payload[start:end] for start, end in itertools.pairwise(edges)]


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
