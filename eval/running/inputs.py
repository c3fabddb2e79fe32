"""What a comparison is given: images, codecs with their sweeps, and published curves."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path

from ratelab.codec import Codec
from ratelab.errors import RatelabError, check_choice
from ratelab.eval.rd.curves import Curve, read_curve
from ratelab.eval.references.command import CommandCodec
from ratelab.eval.references.pillow_codecs import Png
from ratelab.eval.running.sweeps import Sweep, first_sweep, parse_sweep
from ratelab.files import PathLike, find_images
from ratelab.registry import get_codec

CodecLike = Codec | PathLike
_DEFAULT_CODECS = ("jpeg", "jpeg2000", "cnn", "libjpeg", "openjpeg", "webp", "avif")
_DEFAULT_LOSSLESS_CODECS = ("jpeg2000", "jpeg-lossless", "openjpeg", "webp")
_SAMPLE_PHOTOGRAPHS = ("astronaut.png", "chelsea.png", "coffee.png")


@dataclass(frozen=True)
class Source:
    name: str
    path: Path
    digest: str
    """Of the file's bytes. Empty if they cannot be read."""


@dataclass(frozen=True)
class Entrant:
    name: str
    codec: Codec
    sweep: Sweep


def find_sources(paths: Sequence[PathLike], skip: Iterable[PathLike]) -> list[Source]:
    """The images, named by their paths below the folder that they share."""
    samples = Path(str(resources.files("skimage")), "data") if not paths else Path()
    found = find_images(paths or [samples / name for name in _SAMPLE_PHOTOGRAPHS], skip)
    files = [Path(os.path.abspath(path)) for path in found]
    root = os.path.commonpath([file.parent for file in files])
    return [Source(printable(file.relative_to(root).as_posix()), file, _digest(file)) for file in files]


def _digest(path: Path) -> str:
    try:
        return content_digest(path.read_bytes())
    except OSError:
        return ""


def content_digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def printable(text: str) -> str:
    """One line that any file or terminal can hold: no control characters, and no undecodable bytes."""
    return "".join(character if character.isprintable() else "?" for character in text)


def find_entrants(
    codecs: Sequence[CodecLike] | Mapping[str, CodecLike], sweeps: str | Mapping[str, str]
) -> list[Entrant]:
    """The codecs under distinct names. In `sweeps`, the name `*` stands for all the others."""
    fixed = {
        name: parse_sweep(text)
        for name, text in ({"*": sweeps} if isinstance(sweeps, str) else sweeps).items()
    }
    if not codecs:
        codecs = _DEFAULT_LOSSLESS_CODECS if fixed.get("*") == Sweep("lossless") else _DEFAULT_CODECS
    given = (
        codecs.items() if isinstance(codecs, Mapping) else [("", codec) for codec in dict.fromkeys(codecs)]
    )
    entrants: dict[str, Entrant] = {}
    for label, item in given:
        codec = item if isinstance(item, Codec) else get_codec(item)
        name = _unused(
            printable(
                label or (codec.name if isinstance(codec, CommandCodec) or item is codec else str(item))
            ),
            entrants,
        )
        sweep = fixed.get(name) or fixed.get("*") or first_sweep(codec.first_sweep)
        entrants[name] = Entrant(name, codec, Sweep("lossless") if codec.always_lossless else sweep)
    for name in fixed:
        check_choice("codec in a sweep", name, [*entrants, "*"])
    if any(entrant.sweep.kind == "lossless" for entrant in entrants.values()):
        name = _unused("png", entrants)
        entrants[name] = Entrant(name, Png(), Sweep("lossless"))
    return list(entrants.values())


def _unused(name: str, taken: Mapping[str, object]) -> str:
    return next(new for new in (name, *(f"{name} {n + 2}" for n in range(len(taken)))) if new not in taken)


def find_published(paths: Iterable[PathLike]) -> list[tuple[Path, Curve]]:
    """The curves in these files and folders, with "(published)" after their names."""
    files: list[Path] = []
    for path in map(Path, paths):
        inside = [f for f in sorted(path.glob("*")) if f.suffix.lower() == ".json" and f.name[0] != "."]
        if path.is_dir() and not inside:
            raise RatelabError(f"no curve files (.json) in {path}")
        files += inside or [path]
    curves = {file: read_curve(file) for file in files}
    uses = Counter(curve.name for curve in curves.values())
    named: dict[str, tuple[Path, Curve]] = {}
    for file, curve in curves.items():
        name = _unused(printable(f"{curve.name if uses[curve.name] == 1 else file.stem} (published)"), named)
        named[name] = (
            file,
            replace(curve, name=name, description=printable(curve.description), published=True),
        )
    return list(named.values())


def choose_anchor(
    wanted: str | None, measured: Sequence[str], published: list[tuple[Path, Curve]]
) -> str | None:
    """A measured codec by its name, or a published curve by its name or its file's.

    By default it is BPG where published, as in most papers; else libjpeg; else the first codec.
    """
    names = {name: name for name in measured}
    for file, curve in published:
        for alias in (file.stem, curve.name, curve.name.removesuffix(" (published)")):
            names.setdefault(alias, curve.name)
    if wanted is None:
        bpg = [curve.name for _, curve in published if curve.name.lower().startswith("bpg")]
        return bpg[0] if bpg else baseline(measured)
    found = names.get(wanted) or next((names[a] for a in names if a.lower() == wanted.lower()), None)
    if found is None:
        check_choice("anchor", wanted, dict.fromkeys([*measured, *(file.stem for file, _ in published)]))
    return found


def baseline(measured: Sequence[str]) -> str | None:
    return "libjpeg" if "libjpeg" in measured else next(iter(measured), None)
