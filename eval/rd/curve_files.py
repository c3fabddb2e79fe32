"""Reading curves: JSON in CompressAI's schema, with our section or without, and spreadsheets."""

import math
import os
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ratelab.disk.documents import read_json
from ratelab.disk.files import PathLike, read_text
from ratelab.disk.names import printable
from ratelab.errors import RatelabError, check_choice, warn
from ratelab.eval.quality.names import METRICS, SHORT_NAMES, STRUCTURAL, TIMES, metric_key
from ratelab.eval.rd.curves import FORMAT_VERSION, KINDS, Average, Curve, pools_errors
from ratelab.eval.rd.image_sets import folder_hint, set_of_published
from ratelab.eval.rd.scales import decibels
from ratelab.eval.rd.spreadsheets import NoTableError, read_sheet

SHEET_SUFFIXES = (".csv", ".tsv")
_TEXT_SUFFIXES = (".txt", ".dat")
_TABLE_SUFFIXES = (*SHEET_SUFFIXES, *_TEXT_SUFFIXES)
_NAMED_CURVE = re.compile(r"(?i)(.*\.(?:csv|tsv|txt|dat)):(.+)")
_DEEPEST = 3  # folders, as in tensorflow/compression's SET/METRIC/CODEC.txt
_MOST_BPP = 128  # four channels of 32 bits
_MOST_SSIM_DB = 50  # at a lossy curve's lowest rate


def read_curve(path: PathLike) -> Curve:
    """Read the one curve in a file. If a spreadsheet has several, name one, as in `paper.csv:ELIC`."""
    curves = read_curves(path)
    if len(curves) > 1:
        names = ", ".join(dict.fromkeys(_full_names(curves)))
        raise RatelabError(f"{path} holds several curves; name one as {path}:NAME, from {names}")
    return curves[0]


def read_curves(path: PathLike) -> list[Curve]:
    """Every curve in a JSON file of CompressAI's schema, or in a table of text. docs/curves.md has both."""
    file, name = os.fspath(path), None
    if not os.path.exists(file) and (parts := _NAMED_CURVE.fullmatch(file)):
        file, name = parts.groups()
    if file.lower().endswith(_TABLE_SUFFIXES) and not _is_json(file):
        curves = [replace(curve, results=_results(curve.results, file)) for curve in read_sheet(file)]
    else:
        curves = [curve_from(read_json(file), file)]
    curves = [_with_its_set(curve, Path(file)) for curve in curves]
    if name is not None:
        names = _full_names(curves)
        check_choice(f"curve in {file}", name, names)
        curves = [curve for curve, its in zip(curves, names, strict=True) if its == name]
    for curve in curves:
        _warn_of_odd_points(curve, file)
    return curves


def curves_in(path: PathLike) -> list[tuple[Curve, Path]]:
    """The curves in a file, or in all the curve files of a folder, each with its file.

    A folder that holds no curves itself gives those of its subfolders, which may each hold one metric.
    """
    if not os.path.isdir(path):
        return [(curve, Path(path)) for curve in read_curves(path)]
    for depth in range(1, _DEEPEST + 1):
        if found := _read_all(sorted(Path(path).glob("/".join(["[!.]*"] * depth)))):
            return _told_apart(_joined(found))
    raise RatelabError(f"no curve files (.json, .csv, .tsv or .txt) in {path}")


def _read_all(paths: list[Path]) -> list[tuple[Curve, Path]]:
    files = [path for path in paths if path.suffix.lower() in (".json", *_TABLE_SUFFIXES)]
    found = []
    for file in files:
        try:
            found += [(curve, file) for curve in read_curves(file)]
        except RatelabError as error:
            is_text = file.suffix.lower() in _TEXT_SUFFIXES
            if file.suffix.lower() == ".json" or (len(files) == 1 and not is_text):
                raise
            if not (is_text and isinstance(error, NoTableError)):  # a folder may well hold other tables
                warn(f"{error}; skipped")
    return found


def _joined(found: list[tuple[Curve, Path]]) -> list[tuple[Curve, Path]]:
    """Join the curves of one codec and set that come from files of one name, and hold different metrics."""
    kept: dict[tuple[str, str, str], list[tuple[Curve, Path]]] = {}
    for curve, file in found:
        alike = kept.setdefault((file.name, curve.name, curve.dataset), [])
        first, its_file = alike[0] if alike else (curve, file)
        if set(first.metrics()) & set(curve.metrics()) or first.images or curve.images:
            alike.append((curve, file))
            continue
        points: dict[float, dict[str, float]] = {}
        for results in (first.results, curve.results):
            for values in zip(*results.values(), strict=True):
                point = dict(zip(results, values, strict=True))
                points.setdefault(point["bpp"], {}).update(point)
        keys = [*first.results, *curve.results]
        joined = {key: [points[rate].get(key, math.nan) for rate in sorted(points)] for key in keys}
        alike[0] = replace(first, results=joined), its_file
    return [item for alike in kept.values() for item in alike]


def _told_apart(found: list[tuple[Curve, Path]]) -> list[tuple[Curve, Path]]:
    """Name curves after their text files if their titles are equal, as tensorflow/compression's may be."""
    titles, files = Counter((c.name, c.dataset) for c, _ in found), Counter(file for _, file in found)
    alone = {file for file, count in files.items() if count == 1 and file.suffix.lower() in _TEXT_SUFFIXES}
    return [
        (replace(c, name=file.stem) if titles[c.name, c.dataset] > 1 and file in alone else c, file)
        for c, file in found
    ]


def checked_curve(curve: Curve) -> Curve:
    """Check a curve that was given as an object, and give it the keys and values that its file would."""
    lists = {metric_key(key): np.asarray(values).tolist() for key, values in curve.results.items()}
    if "bpp" not in lists:
        raise RatelabError(f"the curve {curve.name} has no bpp")
    curve = replace(curve, results=_results(lists, curve.name))
    _warn_of_odd_points(curve, "the arguments")
    return curve


def curve_from(document: Any, path: PathLike) -> Curve:
    """The inverse of `Curve.document`. `path` is for errors, and names a curve that has no name."""
    lists = document.get("results", document) if isinstance(document, dict) else None
    if not isinstance(lists, dict) or "bpp" not in lists:
        raise RatelabError(f"{path} is not a curve: it has no list results.bpp")
    results, description = _results(lists, path), str(document.get("description") or "")
    curve = Curve(str(document.get("name") or Path(path).stem), results, description=description)
    try:
        return _with_our_section(curve, document["ratelab"], path) if "ratelab" in document else curve
    except (AttributeError, KeyError, TypeError):
        raise RatelabError(f"{path} has a damaged ratelab section") from None


def _results(given: Mapping[str, Any], path: PathLike) -> dict[str, list[float]]:
    """Check a curve's lists, and give our metrics today's keys. Other lists stay if they fit the rates."""
    lists = {SHORT_NAMES.get(key, key): values for key, values in given.items()}
    lists |= {key: values for key, values in given.items() if key not in SHORT_NAMES}  # a full key wins
    results = {"bpp": (rates := _numbers(lists.pop("bpp"), 1, f"bpp in {path}").tolist())}
    for key in (key for key in lists if lists[key] not in (None, [])):
        try:
            if len(values := _numbers(lists[key], 1, f"{key} in {path}")) != len(rates):
                raise RatelabError(f"{path} has {len(rates)} rates but {len(values)} values of {key}")
        except RatelabError:
            if key.removeprefix("bpp:") in ("bpp", *METRICS, *TIMES):
                raise
            continue
        in_decibels = re.fullmatch(r"((?:ms-)?ssim)[-_]db(-rgb)?", key)
        if in_decibels or (key in STRUCTURAL and (values > 1.001).any()):  # some papers give it in dB
            values = 1 - 10 ** (-values.clip(min=-1000) / 10)
        if in_decibels:
            results.setdefault(SHORT_NAMES[in_decibels[1]], values.tolist())
        else:
            results[key] = values.tolist()
    if not Curve("", results).metrics():
        raise RatelabError(f"{path} is not a curve: it has no metric, such as psnr-rgb, beside bpp")
    return results


def _with_our_section(curve: Curve, ours: Any, path: PathLike) -> Curve:
    if ours["format"] > FORMAT_VERSION:
        raise RatelabError(f"{path} has curve format {ours['format']}, which needs a newer ratelab")
    curve = replace(
        curve,
        kind=ours.get("kind", "measured"),
        dataset=printable(str(ours.get("dataset", ""))),
        without_header=bool(ours.get("without_header")),
        warnings=tuple(printable(str(warning)) for warning in ours.get("warnings", ())),
        images=tuple(map(str, ours["images"])),
    )
    check_choice(f"kind of curve in {path}", curve.kind, KINDS)
    check_choice(f"average in {path}", ours["average"], get_args(Average))
    per_image = {key: _numbers(rows, 2, f"{key} in {path}") for key, rows in ours["per_image"].items()}
    if any(rows.shape != (len(curve.images), len(curve.results["bpp"])) for rows in per_image.values()):
        return curve  # the points were edited since, so the rows no longer describe them
    for key, rows in per_image.items():
        if pools_errors(key, ours["average"]):
            rows[np.isnan(rows)] = np.inf  # such a mean leaves no image out: null is an exact decode
    return replace(curve, average=ours["average"], per_image=per_image)


def _with_its_set(curve: Curve, file: Path) -> Curve:
    if curve.dataset or curve.images:
        return curve
    folder = folder_hint(file.parent)
    # A stem may name a part of its folder's set, but test.csv is more likely the curve under test.
    hints = curve.name, curve.description, file.stem, folder + f"/{file.stem}" * (file.stem != "test")
    return replace(curve, dataset=set_of_published(curve.results["bpp"], *hints))


def _warn_of_odd_points(curve: Curve, path: str) -> None:
    count = len(curve.results["bpp"])
    if gaps := {key: count - kept for key in curve.metrics() if (kept := len(curve.points(key)[0])) < count}:
        told = ", ".join(f"{missing} in {key}" for key, missing in gaps.items())
        warn(f"{curve.name} in {path} has points without a finite rate or value, which are left out: {told}")
    if (highest := max(filter(math.isfinite, curve.results["bpp"]), default=0)) > _MOST_BPP:
        warn(f"{curve.name} in {path} has rates up to {highest:g}, which cannot be in bits per pixel")
    for key in filter(curve.has, STRUCTURAL):
        lowest = min(decibels(key, curve.points(key)[1]), default=0)
        if _MOST_SSIM_DB < lowest < math.inf and not curve.images:
            warn(f"{curve.name} in {path} has {key} above {_MOST_SSIM_DB} dB throughout; is it in percent?")


def _full_names(curves: list[Curve]) -> list[str]:
    several_sets = len({curve.dataset for curve in curves}) > 1
    return [f"{curve.dataset}/{curve.name}" if several_sets else curve.name for curve in curves]


def _is_json(path: str) -> bool:
    with suppress(RatelabError):
        return read_text(path).lstrip().startswith("{")
    return False


def _numbers(values: Any, dimensions: int, what: str) -> np.ndarray:
    with suppress(TypeError, ValueError, OverflowError):
        if (array := np.array(values, float)).ndim == dimensions:
            return array
    raise RatelabError(f"{what} is not a list of numbers")
