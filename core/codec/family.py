"""A family: several models, each of one rate or of a few, that act as one codec."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ratelab.codec.batches import Quality, batch_quality
from ratelab.codec.container import RlbCodec, codec_tag
from ratelab.codec.interface import DEFAULT_QUALITY, Codec, CodecOutput, OperatingPoint, own_quality
from ratelab.codec.rate_control import largest_within, smallest_reaching, spread_qualities
from ratelab.codec.rlb import MAGIC, unpack
from ratelab.errors import RatelabError

_PROBE_SIDE = 128


class Family(Codec):
    """Models of one rate each, by name or in a list. `compare` makes them one curve, with a point for each.

    `encode` picks a member. With `bpp` it is the one with the largest file that fits, and with `psnr` the one
    with the smallest file that reaches it. With `quality` it is the one trained nearest to it; members that
    do not know theirs are spread evenly from 1 to 100, in the order of their rates. The file is that member's
    own, so the member alone decodes it too. A member with `rate_levels` counts once for each level.
    """

    def __init__(self, members: Mapping[str, Codec] | Sequence[Codec]) -> None:
        super().__init__()
        numbered = members.items() if isinstance(members, Mapping) else enumerate(members, 1)
        self.members: Mapping[str, Codec] = {str(key): member for key, member in numbered}
        if not self.members or not all(isinstance(member, Codec) for member in self.members.values()):
            raise RatelabError("a family needs at least one member, and each must be a codec")
        self.models = nn.ModuleList(codecs := list(self.members.values()))
        self.options = {}
        self._qualities: list[float] = []
        self.name, self.extension = codecs[0].name, codecs[0].extension
        self.rate_is_estimated = any(codec.rate_is_estimated for codec in codecs)
        for flag in ("differentiable", "keeps_alpha", "keeps_16_bits", "keeps_profile"):
            setattr(self, flag, all(getattr(codec, flag) for codec in codecs))
        each = {name: member.caveats for name, member in self.members.items()}
        caveats = (
            caveat if all(caveat in others for others in each.values()) else f"{name}: {caveat}"
            for name, own in each.items()
            for caveat in own
        )
        self.caveats = tuple(dict.fromkeys(caveats))

    @property
    def image_channels(self) -> int:  # type: ignore[override]
        return max(member.image_channels for member in self.members.values())

    def operating_points(self) -> dict[str, OperatingPoint]:
        points = {}
        for name, member in self.members.items():
            levels = {f"{name} {level}": quality for level, quality in member.rate_levels.items()}
            for label, quality in (levels or {name: own_quality(member)}).items():
                points[label] = OperatingPoint(member, quality)
        return points

    def member_at(self, quality: float) -> Codec:
        """The member that stands for a quality from 1 to 100."""
        return self._point_at(quality).codec

    def forward(self, x: Tensor, quality: Quality = DEFAULT_QUALITY) -> CodecOutput:
        points = map(self._point_at, batch_quality(x, quality, self).tolist())
        outputs = [point.codec(image[None], point.quality) for point, image in zip(points, x, strict=True)]
        return CodecOutput(*map(torch.cat, zip(*outputs, strict=True)))

    def compress(self, x: Tensor, quality: float) -> bytes:
        return self._file(self._point_at(quality), x)

    def compress_to_bpp(self, x: Tensor, bpp: float) -> bytes:
        return largest_within(self._all_files(x), x, bpp)

    def compress_to_psnr(self, x: Tensor, psnr: float) -> bytes:
        return smallest_reaching(self._all_files(x), self.decode, x, psnr)

    def decode(self, data: bytes) -> Tensor:
        return self._maker_of(data)[1].decode(data)

    def file_facts(self, data: bytes) -> dict[str, object]:
        name, member = self._maker_of(data)
        return {"member": name, **member.file_facts(data)}

    def size_without_header(self, data: bytes) -> int | None:
        return self._maker_of(data)[1].size_without_header(data)

    def has_random_weights(self) -> bool:
        return any(member.has_random_weights() for member in self.members.values())

    def _point_at(self, quality: float) -> OperatingPoint:
        points = list(self.operating_points().values())
        if not self._qualities:
            known = [sum(codec.trained_qualities) / 2 for codec, _ in points if codec.trained_qualities]
            if len(set(known)) < len(points):
                ranks = np.argsort(np.argsort([_probe_rate(point) for point in points], kind="stable"))
                known = [spread_qualities(len(points))[rank] for rank in ranks]
            self._qualities = known
        return points[int(np.abs(np.array(self._qualities) - quality).argmin())]

    def _all_files(self, x: Tensor) -> list[bytes]:
        return [self._file(point, x) for point in self.operating_points().values()]

    def _file(self, point: OperatingPoint, x: Tensor) -> bytes:
        member = point.codec
        data = _encode(point, x, self.icc_profile)
        name, found = self._maker_of(data)
        if found is not member and not torch.equal(found.decode(data), member.decode(data)):
            advice = "name one model as the codec"
            raise RatelabError(f"another member's files look like those of {name}; {advice}")
        return data

    def _maker_of(self, data: bytes) -> tuple[str, Codec]:
        rlb = {name: one for name, one in self.members.items() if isinstance(one, RlbCodec)}
        if not data.startswith(MAGIC):  # a standard format says all that its decoder needs
            return min(self.members.items(), key=lambda item: item[0] in rlb)
        header = unpack(data)[0]
        for name, member in rlb.items():
            if codec_tag(member.name) == header.codec_tag and member.has_weights(header.weights_hash):
                return name, member
        weights = header.weights_hash.hex()
        raise RatelabError(
            f"this file was made with the weights {weights}, which no member of this family has"
        )


def _encode(point: OperatingPoint, x: Tensor, profile: bytes | None = None) -> bytes:
    return point.codec.encode(x, quality=point.quality if point.codec.rate_levels else None, profile=profile)


def _probe_rate(point: OperatingPoint) -> float:
    """The rate on one fixed picture, whose spectrum falls as a photograph's does."""
    frequencies = np.hypot(*np.meshgrid(*[np.fft.fftfreq(_PROBE_SIDE)] * 2)) + 1 / _PROBE_SIDE
    white = np.random.default_rng(0).normal(size=(3, *frequencies.shape))
    noise = np.fft.ifft2(np.fft.fft2(white) / frequencies).real
    codec, planes = point.codec, noise[:1] + 0.2 * noise
    x = torch.from_numpy((128 + 45 * planes / planes.std()).clip(0, 255).round()).float() / 255
    x = x[: codec.image_channels]
    if not codec.rate_is_estimated:
        return 8 * len(_encode(point, x)) / _PROBE_SIDE**2
    with codec.evaluating():
        return float(codec(x[None], point.quality).bpp)
