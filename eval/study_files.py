"""A study on disk, as `study.json`, and one made up from curve files."""

import functools
import json
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from ratelab.disk.documents import read_json
from ratelab.disk.files import PathLike
from ratelab.errors import RatelabError, first_line
from ratelab.eval.rd.curve_files import checked_curve, curve_from, curves_in
from ratelab.eval.rd.curves import Curve, json_numbers, unused_curve_name
from ratelab.eval.rd.image_sets import OTHER, distinct_sets, same_set
from ratelab.eval.study import SetResults, Study

FORMAT_VERSION = 2
STUDY_NAME = "study.json"
CONFIG_NAME = "study.toml"
CONFIG_MARK = "# Written by ratelab compare, and replaced by its next run here. --config repeats the run."
_KEY = "ratelab-study"
_field_types: Callable[[type], dict[str, Any]] = functools.cache(get_type_hints)


def study_bytes(study: Study) -> bytes:
    document = {_KEY: FORMAT_VERSION} | _as_json(study)
    return json.dumps(document, allow_nan=False, separators=(",", ":")).encode()


def config_text(config: Mapping[str, Any]) -> str:
    def toml(value: Any) -> str:  # TOML writes these values as JSON does, but escapes one more character
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")

    lines = [f"{key} = {toml(value)}" for key, value in config.items() if not isinstance(value, dict)]
    for key, table in config.items():
        if isinstance(table, dict):
            lines += ["", f"[{key}]", *(f"{toml(name)} = {toml(value)}" for name, value in table.items())]
    return "\n".join([CONFIG_MARK, *lines]) + "\n"


def read_study(paths: Iterable[PathLike | Curve]) -> Study:
    """A saved study, curve files, or both. Curves from files join each set that they do not disown."""
    study, extra, inputs = None, list[Curve](), []
    for item in paths:
        if isinstance(item, Curve):
            extra.append(checked_curve(item))
            continue
        file = Path(item, STUDY_NAME) if os.path.isdir(item) else Path(item)
        if file.is_file() and is_study(file):
            if study is not None:
                raise RatelabError(f"{item} is a second study; name one, and the other's curves/ folder")
            study = _study_in(file)
        else:  # a report from before there were studies has its curves alone
            folder = Path(item, "curves")
            extra += [curve for curve, _ in curves_in(folder if folder.is_dir() else item)]
        inputs.append(str(file))
    if study is None:
        names = distinct_sets(c.dataset for c in extra if c.dataset not in ("", OTHER) and not c.images)
        study = Study(sets=[SetResults(name=name, curves={}) for name in (names if len(names) > 1 else [""])])
    study.inputs += inputs
    for curve in extra:
        meant = [results for results in study.sets if results.name and same_set(results.name, curve.dataset)]
        fitting = [r for r in study.sets if not any(curve.mismatch(r.curves[own]) for own in r.own_names())]
        for results in meant or fitting or study.sets:
            published = curve.published or not curve.images
            name = unused_curve_name(curve.name, results.curves, published=published)
            results.curves[name] = replace(curve, name=name, published=published)
            if ranges := results.ranges:
                ranges[name] = ranges.get(results.anchor or "", next(iter(ranges.values())))
    return study


def is_study(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _KEY.encode() in file.read(64)
    except OSError:
        return False


def typed(value: Any, kind: Any, name: str = "") -> Any:
    """A value from JSON or TOML as the type `kind`, with its tuples, arrays and records, or a `TypeError`."""
    origin, parts = get_origin(kind), get_args(kind)
    if kind is Any or type(value) in ((int, float) if kind is float else (kind,)):
        return value
    if origin is Literal and value in parts:
        return value
    for member in parts if origin in (UnionType, Union) else ():
        with suppress(TypeError):
            return typed(value, member)
    if isinstance(value, list):
        if kind is np.ndarray:
            return np.array(value, float)
        kinds = parts[:1] * len(value) if origin is list or ... in parts else parts
        if origin in (list, tuple) and len(kinds) == len(value):
            return origin(typed(item, part, name) for item, part in zip(value, kinds, strict=True))
    elif isinstance(value, dict) and origin is dict:
        return {key: typed(item, parts[1], name) for key, item in value.items()}
    elif isinstance(value, dict) and _is_record(kind):
        return kind(**{key: typed(item, _field_types(kind)[key], key) for key, item in value.items()})
    raise TypeError(f"its {name} has a value of the wrong kind")


def _is_record(kind: type) -> bool:
    return kind.__module__ == Study.__module__


def _as_json(value: Any) -> Any:
    if _is_record(type(value)):
        fields = {key: getattr(value, key) for key in _field_types(type(value)) if key[0] != "_"}
        if isinstance(value, SetResults):
            fields["curves"] = list(value.curves.values())
        return _as_json(fields)
    if isinstance(value, Curve):
        return value.document() | {"published": value.published}
    if isinstance(value, np.ndarray):  # an exact picture's PSNR is infinite
        return np.where(np.isposinf(value), "inf", np.array(json_numbers(value), object)).tolist()
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    return list(map(_as_json, value)) if isinstance(value, list) else value


def _study_in(file: Path) -> Study:
    try:
        document = read_json(file)
    except RatelabError as error:
        raise RatelabError(f"the study is damaged: {error}") from None
    try:
        if (version := document.pop(_KEY)) > FORMAT_VERSION:
            raise RatelabError(f"{file} has study format {version}, which needs a newer ratelab")
        for results in document["sets"]:
            curves = [
                replace(
                    curve_from(curve, file), published=typed(curve["published"], bool, "curve's published")
                )
                for curve in results["curves"]
            ]
            results["curves"] = {curve.name: curve for curve in curves}
        study = typed(document, Study)
        if not study.sets:
            raise ValueError("it has no images")
        for results in study.sets:
            if results.anchor not in (None, *results.curves):
                raise ValueError("its anchor is none of its curves")
            if any(v.shape != (len(results.sources),) for p in results.points for v in p.values.values()):
                raise ValueError("a setting lacks a value for each image")
        return study
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise RatelabError(f"the study {file} is damaged ({first_line(error)})") from None
