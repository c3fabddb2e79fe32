"""Other people's curves in a comparison: which set of images each goes with, and which may be the anchor."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ratelab.disk.files import PathLike
from ratelab.disk.names import printable
from ratelab.errors import check_choice
from ratelab.eval.rd.curve_files import SHEET_SUFFIXES, checked_curve, curves_in
from ratelab.eval.rd.curves import PUBLISHED, Curve, unused_curve_name
from ratelab.eval.rd.image_sets import KODAK, named_set, same_set
from ratelab.eval.running.candidates import Candidate
from ratelab.eval.running.sources import ImageSet


class Published(NamedTuple):
    curve: Curve
    file: Path | None


def find_published(given: Iterable[PathLike | Curve], datasets: Sequence[str]) -> list[Published]:
    """The curves in these objects, files and folders. `NAME=PATH` says that they are for the set NAME."""
    found: list[Published] = []
    for item in given:
        if isinstance(item, Curve):
            found.append(Published(checked_curve(item), None))
            continue
        name, _, rest = os.fspath(item).partition("=")
        dataset, path = (
            (name, Path(rest)) if name in datasets and not os.path.exists(item) else ("", Path(item))
        )
        found += [Published(replace(c, dataset=dataset or c.dataset), file) for c, file in curves_in(path)]
    return found


def for_each_set(found: Sequence[Published], sets: Sequence[ImageSet]) -> dict[str, list[Published]]:
    """A curve goes with the sets that it is for, or else with all."""
    meant = [[images for images in sets if _is_meant_for(curve, images)] for curve, _ in found]
    # Where a file has the same codec for several sets, the rows of a set that the study lacks are left out.
    matched = {(file, curve.name) for (curve, file), own in zip(found, meant, strict=True) if own and file}
    chosen: dict[str, list[Published]] = {images.name: [] for images in sets}
    for item, own in zip(found, meant, strict=True):
        for images in own if own or (item.file, item.curve.name) in matched else sets:
            chosen[images.name].append(item)
    return {name: _named(items) for name, items in chosen.items()}


def is_known_for(curve: Curve, images: ImageSet) -> bool:
    """Whether a curve is for these images, by their hashes, by both being Kodak, or by the set's name."""
    return _is_meant_for(curve, images) and not curve.mismatch(images.curve)


def _is_meant_for(curve: Curve, images: ImageSet) -> bool:
    if curve.images and not curve.mismatch(images.curve):
        return True
    by_name = bool(images.name) and same_set(curve.dataset, images.name)
    return by_name or named_set(curve.dataset) == images.curve.dataset == KODAK


def _named(items: list[Published]) -> list[Published]:
    uses, named = Counter(item.curve.name for item in items), dict[str, Published]()
    for curve, file in items:
        name = curve.name.removesuffix(PUBLISHED)
        if uses[curve.name] > 1 and file is not None:
            is_sheet = file.suffix.lower() in SHEET_SUFFIXES
            name = f"{name}, {curve.dataset or file.stem}" if is_sheet else file.stem
        name = unused_curve_name(name, named, published=True)
        named[name] = Published(
            replace(curve, name=name, description=printable(curve.description), published=True), file
        )
    return list(named.values())


def default_anchor(
    candidates: Iterable[Candidate], published: Iterable[Published], images: ImageSet
) -> str | None:
    """BPG, as in most papers, if its curve is known to be for these images. Else a baseline, or the first."""
    bpg = [c.name for c, _ in published if c.name.lower().startswith("bpg") and is_known_for(c, images)]
    lossy = sorted((c for c in candidates if c.is_lossy), key=lambda c: not c.codec.is_baseline)
    return next(iter([*bpg, *(candidate.name for candidate in lossy)]), None)


def find_anchor(wanted: str, candidates: Iterable[Candidate], published: Iterable[Published]) -> str | None:
    """A lossy codec by its name, or a published curve by its name or its file's."""
    names = {candidate.name: candidate.name for candidate in candidates if candidate.is_lossy}
    for curve, file in published:
        for alias in (curve.name, curve.name.removesuffix(PUBLISHED), *([file.stem] if file else [])):
            names.setdefault(alias, curve.name)
    return names.get(wanted) or next((names[a] for a in names if a.lower() == wanted.lower()), None)


def check_anchor(wanted: str, candidates: Sequence[Candidate], published: Sequence[Published]) -> None:
    if find_anchor(wanted, candidates, published) is None:
        others = (
            file.stem if file and file.suffix == ".json" else curve.name.removesuffix(PUBLISHED)
            for curve, file in published
        )
        check_choice("anchor", wanted, dict.fromkeys([*(c.name for c in candidates if c.is_lossy), *others]))
