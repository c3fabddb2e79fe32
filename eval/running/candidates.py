"""The codecs of a comparison: their labels, their families and their sweeps."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from ratelab.codec.interface import Codec
from ratelab.disk.names import printable, unused_name
from ratelab.errors import RatelabError, check_choice
from ratelab.eval.rd.curves import Kind
from ratelab.eval.references.command import CommandCodec
from ratelab.eval.references.pillow_codecs import Png
from ratelab.eval.running.precoded import setting_folders, stream_warnings
from ratelab.eval.running.sweeps import Sweep, SweepPoint, first_sweep, fixed_points, parse_sweep
from ratelab.loading.registry import CodecLike, as_codec, is_spec

Codecs = Sequence[CodecLike] | Mapping[str, CodecLike]
_DEFAULT_CODECS = ("jpeg", "jpeg2000", "cnn", "libjpeg", "openjpeg", "webp", "avif")
_DEFAULT_LOSSLESS_CODECS = ("jpeg2000", "jpeg-lossless", "openjpeg", "webp")
_LOSSLESS = Sweep("lossless")


class Trust(NamedTuple):
    """How far a candidate's figures can be trusted. `CodecRecord` explains the last three fields."""

    warnings: tuple[str, ...] = ()
    checks: tuple[str, ...] = ()
    standalone: bool = False
    rejected: str = ""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A codec under its label, with the settings at which it is measured."""

    name: str
    codec: Codec
    sweep: Sweep
    specs: tuple[str, ...] = ()
    """The specs that build it again. There are none if any part of it was given as an object."""
    members: tuple[Codec, ...] = ()
    """The codec of each point, if it has only a few points."""
    trust: Trust = field(default_factory=Trust)
    folders: tuple[Path, ...] = ()
    """For results made elsewhere, the folder of each point."""
    images: frozenset[str] = frozenset()
    """The names of the images that those folders are for."""

    @property
    def kind(self) -> Kind:
        if self.codec.precoded_folder is not None:
            return "elsewhere"
        return "estimated" if self.codec.rate_is_estimated else "measured"

    @property
    def is_lossy(self) -> bool:
        return self.sweep.kind != "lossless"

    def codecs(self) -> tuple[Codec, ...]:
        return tuple(dict.fromkeys(self.members)) or (self.codec,)

    def codec_at(self, setting: SweepPoint) -> Codec:
        return self.members[int(setting.value)] if self.members else self.codec

    def networks(self) -> list[Codec]:
        """For each of its networks, if it has any, the first of equal size, as those cost the same."""
        if not any(weight.ndim > 2 or weight.requires_grad for weight in self.codecs()[0].parameters()):
            return []
        first: dict[int, Codec] = {}
        return [first.setdefault(parameter_count(codec), codec) for codec in self.codecs()]

    def doubts(self) -> tuple[str, ...]:
        """The reasons to doubt its curve that are known before anything is coded."""
        doubts, (low, high) = list(self.codec.caveats), self.codec.quality_range()
        if self.codec.has_random_weights():
            doubts.append("it has random weights; name trained ones with weights= or model=")
        if self.sweep.kind == "quality" and not all(low <= value <= high for value in self.sweep.values):
            doubts.append(f"it is swept outside the qualities {low:g} to {high:g} that it was trained for")
        return tuple(map(printable, doubts))

    def for_set(self, dataset: str, images: Iterable[str], *, alone: bool) -> "Candidate":
        """The candidate for the set of that name. `alone` says that the study has no other set."""
        if self.codec.precoded_folder is None:
            return self
        folders = setting_folders(Path(self.codec.precoded_folder), dataset, alone=alone)
        names = frozenset(images)
        trust = Trust(self.trust.warnings + stream_warnings(folders, names))
        sweep = fixed_points([folder.name for folder in folders])
        return replace(self, sweep=sweep, trust=trust, folders=folders, images=names)


def codecs_of(candidates: Iterable[Candidate]) -> list[Codec]:
    return list(dict.fromkeys(codec for candidate in candidates for codec in candidate.codecs()))


def parameter_count(codec: Codec) -> int:
    return sum(weight.numel() for weight in codec.parameters())


def largest_first(candidates: Iterable[Candidate]) -> list[Candidate]:
    """The order in which to give out candidates' tasks, so that the workers end together."""
    return sorted(candidates, key=lambda candidate: -parameter_count(candidate.codec))


def split_label(text: str) -> tuple[str, str]:
    """`LABEL=SPEC` as its two parts. Both may have `=` in them, so the spec starts where a codec is named."""
    places = [place for place, character in enumerate(text) if character == "=" and place]
    if not places or is_spec(text):
        return "", text
    place = next((place for place in places if is_spec(text[place + 1 :])), places[0])
    if not is_spec(text[place + 1 :]) and {":", "/", os.sep} & set(text[:place]):
        return "", text  # the error should be about the whole
    return text[:place].strip(), text[place + 1 :]


def labelled(codecs: Codecs) -> list[tuple[str, list[Any]]]:
    """Each curve's label, or nothing, and all that was given under it."""
    if isinstance(codecs, Mapping):
        return [(str(label), _listed(given)) for label, given in codecs.items()]
    found: dict[object, tuple[str, list[Any]]] = {}
    for item in codecs:
        label, given = split_label(item) if isinstance(item, str) else ("", item)
        parts = found.setdefault(label or (str(given) if _is_text(given) else id(given),), (label, []))[1]
        parts += [
            part for part in _listed(given) if not any(part is known or part == known for known in parts)
        ]
    return list(found.values())


def find_candidates(codecs: Codecs, sweeps: str | Mapping[str, str]) -> list[Candidate]:
    """The codecs under distinct names. In `sweeps`, `*` stands for all that have settings to sweep."""
    texts = {"*": sweeps} if isinstance(sweeps, str) else sweeps
    fixed = {name: parse_sweep(text) for name, text in texts.items()}
    if not codecs:
        codecs = _DEFAULT_LOSSLESS_CODECS if fixed.get("*") == _LOSSLESS else _DEFAULT_CODECS
    candidates: dict[str, Candidate] = {}
    for label, parts in labelled(codecs):
        codec = as_codec(parts[0] if len(parts) == 1 else parts)
        specs = tuple(map(os.fspath, parts)) if all(map(_is_text, parts)) else ()
        named_by_spec = len(specs) == 1 and not isinstance(codec, CommandCodec)
        name = unused_name(printable(label or (specs[0] if named_by_spec else codec.name)), candidates)
        candidates[name] = _candidate(name, codec, specs, fixed.get(name), fixed.get("*"))
    for name in fixed:
        check_choice("codec in a sweep", name, [*candidates, "*"])
    if not all(candidate.is_lossy for candidate in candidates.values()):
        name = unused_name("png", candidates)
        candidates[name] = Candidate(name, Png(), _LOSSLESS)
    return list(candidates.values())


def _candidate(
    name: str, codec: Codec, specs: tuple[str, ...], own: Sweep | None, shared: Sweep | None
) -> Candidate:
    points, is_precoded = codec.operating_points(), codec.precoded_folder is not None
    if any(point.codec.precoded_folder is not None for point in points.values()):
        raise RatelabError(
            f"{name} is given several times; a precoded folder is a whole curve, under one label"
        )
    if own is not None and (is_precoded or (codec.rate_is_estimated and own.kind != "quality")):
        raise RatelabError(f"{name} writes no files here, so it cannot be swept by {own.kind}")
    if is_precoded:  # its points differ from set to set
        return Candidate(name, codec, fixed_points([]), specs)
    if codec.always_lossless:
        return Candidate(name, codec, _LOSSLESS, specs)
    if own is None and points:
        members, qualities = zip(*points.values(), strict=True)
        return Candidate(name, codec, fixed_points(points, qualities), specs, members)
    return Candidate(
        name, codec, own or shared or first_sweep(codec.first_sweep, codec.quality_range()), specs
    )


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | nn.ModuleList) else [given]


def _is_text(given: object) -> bool:
    return isinstance(given, str | os.PathLike)
