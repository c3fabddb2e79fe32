"""The pictures and figures behind `crops`. It is the only view of a study that may have to code an image."""

import contextlib
import io
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

import numpy as np
import torch
from PIL import Image

from ratelab.codec.family import own_quality
from ratelab.errors import RatelabError, warn
from ratelab.eval.quality.lookup import choose_metrics
from ratelab.eval.quality.metric import AnyMetric, SetMetric
from ratelab.eval.quality.names import is_known, our_metric
from ratelab.eval.quality.reported import measure
from ratelab.eval.rd.curves import DOUBT_MARK
from ratelab.eval.reporting.crops import Sheet, Tile
from ratelab.eval.reporting.selection import Selection, doubts
from ratelab.eval.running.cache import ResultCache
from ratelab.eval.running.candidates import Candidate, codecs_of, find_candidates
from ratelab.eval.running.session import choose_devices, started
from ratelab.eval.running.sources import Source
from ratelab.eval.running.sweeps import SweepPoint
from ratelab.eval.running.tasks import failure_in
from ratelab.eval.running.views import (
    POSITIONS,
    Box,
    Rates,
    busiest_box,
    nearest_setting,
    pictures_near,
    shared_rate,
)
from ratelab.eval.study import SetResults, Study
from ratelab.pixels import as_image, rounded_to, to_pillow

_SIDE = 128


def find_image(study: Study, name: str | None, dataset: str | None) -> tuple[SetResults, int]:
    """An image's set and its place there, from its path, its path without a suffix, or its stem."""
    every = [
        (s, i, image.name)
        for s in study.chosen_sets(dataset)
        for i, image in enumerate(s.sources)
        if image.shape
    ]
    if not every:
        raise RatelabError("crops needs a study that compare saved, as curve files hold no pictures")
    for spelling in (
        str,
        lambda path: PurePosixPath(path).with_suffix("").as_posix(),
        lambda path: PurePosixPath(path).stem,
    ):
        found = [entry for entry in every if spelling(entry[2]) == name] if name is not None else every[:1]
        if len(found) == 1:
            return found[0][:2]
        if found:
            places = ", ".join("/".join(filter(None, [results.name, path])) for results, _, path in found)
            raise RatelabError(f"{name} may be any of {places}; give its whole name, or its --dataset")
    shown = ", ".join(path for *_, path in every[:5]) + ", …" * (len(every) > 5)
    raise RatelabError(f"the study has no image {name!r}; it has {shown}")


def gather(
    study: Study,
    selection: Selection,
    image: int,
    bpp: float | None,
    box: Sequence[int] | None,
    *,
    bits: bool,
    device: str | None,
    _candidates: Sequence[Candidate] | None = None,
    _metrics: Mapping[str, AnyMetric] | None = None,
    _cache: ResultCache | None = None,
) -> Sheet:
    """The last three arguments are the run's own objects, which a saved study no longer has."""
    (results,), record = selection.sets, selection.sets[0].sources[image]
    if bpp is not None and not 0 < bpp < math.inf:
        raise RatelabError(f"bpp must be a positive number, not {bpp}")
    assert record.shape is not None
    chosen = None if box is None else _checked_box(box, record.shape)
    names = [name for name in selection.names if results.record(name)]
    # The study's specs name their files from where it ran.
    elsewhere = _candidates is None and os.path.isdir(study.directory)
    with contextlib.chdir(study.directory) if elsewhere else contextlib.nullcontext():
        candidates = _rebuilt(results, names, study) if _candidates is None else _candidates
        images, alone = [source.name for source in results.sources], len(study.sets) == 1
        shown = [
            c.for_set(results.name, images, alone=alone)
            for name in names
            for c in candidates
            if c.name == name
        ]
        measured = {candidate: rates for candidate in shown if (rates := _rates(results, candidate, image))}
        if not measured:
            raise RatelabError(f"no codec of the study can be shown on {record.name}")
        bpp = bpp or shared_rate(measured, POSITIONS[0])  # a low rate, where codecs differ visibly
        devices = choose_devices(device, remote=False)[:1]
        metrics = _functions(study, selection.metrics, _metrics)
        curves = {candidate.name: results.curves[candidate.name] for candidate in measured}
        with started(
            codecs_of(measured),
            {},
            _cache or ResultCache(),
            devices=devices,
            deep=bool(study.config.get("deep")),
            without_header=any(curve.without_header for curve in curves.values()),
        ) as session:
            source = Source(record.name, Path(record.path), record.digest)
            x, tiles = session.original(source), []
            for candidate, outcome in next(pictures_near(session, [(source, bpp, measured)])).items():
                name = candidate.name
                if "file" not in outcome:
                    warn(f"{name} is left out: {failure_in(outcome)}")
                    continue
                picture, place = Image.open(io.BytesIO(outcome["file"])), devices[0] if devices else "cpu"
                values = measure(
                    rounded_to(x, 8), as_image(picture), metrics=metrics, name=record.name, device=place
                )
                if "psnr-rgb" in values:
                    values["psnr-rgb"] = outcome["psnr"]  # at the image's own depth
                spent = _bit_map(candidate, x, outcome["bpp"], measured[candidate]) if bits else None
                title = selection.names[name] + DOUBT_MARK * bool(curves[name].warnings)
                tiles.append(Tile(title, curves[name].remark, picture, outcome["bpp"], values, spent))
    if not tiles:
        raise RatelabError(f"every codec failed on {record.name}")
    if bits and all(tile.bits is None for tile in tiles):
        warn("none of these codecs can tell where its bits go")
    original = to_pillow(x)
    chosen = chosen or busiest_box(original, [tile.picture for tile in tiles], (_SIDE, _SIDE))
    warnings = doubts({selection.names[name]: curve for name, curve in curves.items()}, brief=True)
    return Sheet(PurePosixPath(record.name).stem, original, chosen, tiles, warnings)


def _checked_box(box: Sequence[int], shape: tuple[int, int, int]) -> Box:
    if len(box) == 4 and all(isinstance(value, int | np.integer) for value in box):
        left, top, width, height = box
        if min(left, top) >= 0 and 0 < width <= shape[2] - left and 0 < height <= shape[1] - top:
            return left, top, width, height
    raise RatelabError(
        f"the box {','.join(map(str, box))} is not LEFT,TOP,WIDTH,HEIGHT within {shape[2]}×{shape[1]}"
    )


def _rebuilt(results: SetResults, names: list[str], study: Study) -> list[Candidate]:
    specs = {r.name: list(r.specs) for r in results.records if r.name in names and r.specs}
    for name in (name for name in names if name not in specs):
        warn(f"{name} was given as a Python object, so it is left out; call crops on compare's own result")
    given = study.config.get("sweeps")
    sweeps = {name: given[name] for name in specs if isinstance(given, dict) and name in given}
    return find_candidates(specs, sweeps) if specs else []


def _rates(results: SetResults, candidate: Candidate, image: int) -> Rates:
    """Members are found by their labels, as some may have been added or removed since the study ran."""
    members = {setting.label: setting for setting in map(candidate.sweep.setting, candidate.sweep.values)}
    rates = {}
    for point in (point for point in results.points if point.codec == candidate.name):
        setting, rate = SweepPoint(*point.setting), float(point.values["bpp"][image])  # type: ignore[arg-type]
        if math.isfinite(rate) and (not setting.label or setting.label in members):
            rates[members[setting.label] if setting.label else setting] = rate
    return rates


def _functions(study: Study, keys: Sequence[str], live: Mapping[str, AnyMetric] | None) -> list[AnyMetric]:
    """The metrics that have a value for one image."""
    if live is None:
        named = [text for text in study.config.get("metrics", ()) if ".py:" in text]
        live = {} if all(map(is_known, keys)) else choose_metrics(named)
    known = [key for key in keys if is_known(key) or key in live]
    for key in (key for key in keys if key not in known):
        warn(f"the metric {key} was given as a Python object, so it is left out")
    found = [live.get(key) or our_metric(key) for key in known]
    return [metric for metric in found if not isinstance(metric, SetMetric)]


def _bit_map(candidate: Candidate, x: torch.Tensor, bpp: float, rates: Rates) -> np.ndarray | None:
    setting = nearest_setting(rates, bpp)
    codec = candidate.codec_at(setting)
    quality = setting.quality or own_quality(codec)
    if setting.kind == "quality":
        logs, qualities = zip(*sorted((math.log(rate), s.value) for s, rate in rates.items()), strict=True)
        quality = float(np.interp(math.log(bpp), logs, qualities))
    spent = codec.bit_map(x, quality)
    return None if spent is None else spent.numpy()
