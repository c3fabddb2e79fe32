"""Measuring one set of images, and putting its part of the study together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np

import ratelab
from ratelab.codec.container import RlbCodec
from ratelab.disk.names import printable, some
from ratelab.eval.rd.curves import Curve
from ratelab.eval.rd.image_sets import OTHER
from ratelab.eval.running.averaging import Averages
from ratelab.eval.running.candidates import Candidate, parameter_count
from ratelab.eval.running.harness import Harness, Plan
from ratelab.eval.running.published import Published, default_anchor, find_anchor, is_known_for
from ratelab.eval.running.session import Session
from ratelab.eval.running.sources import ImageSet
from ratelab.eval.running.sweeps import DEFAULT_RANGE, SweepPoint
from ratelab.eval.running.views import make_views
from ratelab.eval.study import CodecRecord, Failure, ImageRecord, SetResults, SettingRecord, baseline

_PLAIN = str, int, float, list, tuple, dict
_KIND_NOTES = {
    "elsewhere": (
        "Decoded elsewhere: {}. Rates are the sizes of the given bitstreams, and quality is measured on "
        "the given pictures."
    ),
    "estimated": "Estimated: {}. No file was written: the rates are the model's own, from its likelihoods.",
}


def measure_set(
    images: ImageSet,
    candidates: Sequence[Candidate],
    published: Sequence[Published],
    session: Session,
    plan: Plan,
) -> SetResults:
    sources = images.sources
    accepted = {candidate.name: candidate for candidate in candidates if not candidate.trust.rejected}
    others = {curve.name: curve for curve, _ in published}
    if plan.anchor is None:
        anchor = default_anchor(accepted.values(), published, images)
    else:
        anchor = find_anchor(plan.anchor, accepted.values(), published)
    harness = Harness(sources, list(accepted.values()), session, plan)
    harness.sweep(anchor, others)
    averages = Averages(harness)
    records = {c.name: _record(c, harness, has_curve=c.name in averages.curves) for c in candidates}
    curves = {
        name: replace(
            curve,
            description=records[name].describe(),
            kind=accepted[name].kind,
            dataset=images.curve.dataset if len(averages.images) == len(sources) else OTHER,
            warnings=accepted[name].trust.warnings,
            without_header=name in harness.without_header,
        )
        for name, curve in averages.curves.items()
    }
    if curves and anchor not in curves | others:
        stand_in = baseline(records[name] for name in curves)
        averages.notes.append(
            f"The anchor {anchor or plan.anchor} has no curve here, so {stand_in} stands in."
        )
        anchor = stand_in
    rejections = [Failure("", c.name, "", c.trust.rejected) for c in candidates if c.trust.rejected]
    results = SetResults(
        name=images.name,
        curves=curves | others,
        anchor=anchor if anchor in curves | others else None,
        method=plan.method,
        average=averages.average,
        ranges=dict.fromkeys(others, plan.range or DEFAULT_RANGE) | harness.windows(anchor, others),
        range_is_given=plan.range is not None,
        lossless=sorted(averages.lossless, key=lambda result: result.bpp),
        images=[sources[image].name for image in averages.images],
        notes=[*averages.notes, *_identical_points(averages), *_notes(curves, others, images)],
        failures=sorted(harness.failures + rejections),
        records=list(records.values()),
        sources=[
            ImageRecord(s.name, str(s.path), s.digest, getattr(harness.facts.get(index), "shape", None))
            for index, s in enumerate(sources)
        ],
        points=[
            SettingRecord(name, setting[:3], str(setting), {key: rows[key] for key in rows.dtype.names or ()})
            for name, settings in harness.rows.items()
            for setting, rows in sorted(settings.items(), key=lambda item: item[0])
        ],
    )
    titles = {accepted[name]: curves[name].title for name in results.beside_peers(curves)}
    results.views = list(make_views(harness, averages, titles))
    return results


def _notes(curves: Mapping[str, Curve], others: Mapping[str, Curve], images: ImageSet) -> Iterator[str]:
    for kind, note in _KIND_NOTES.items():
        if names := [name for name, curve in curves.items() if curve.kind == kind]:
            yield note.format(some(names))
    unsure = [name for name, c in others.items() if not (is_known_for(c, images) or c.mismatch(images.curve))]
    if unsure:
        yield (
            "Published curves compare only on the same images, and these do not say which theirs were: "
            f"{some(unsure)}."
        )
    elif others:
        yield "Published curves were measured by others."


def _identical_points(averages: Averages) -> Iterator[str]:
    for name, points in averages.points.items():
        alike: dict[bytes, list[SweepPoint]] = {}
        for setting, rows in points.items():
            figures = np.array([rows["bpp"], rows["psnr-rgb"]])[:, averages.images]
            alike.setdefault(figures.tobytes(), []).append(setting)
        for same in (same for same in alike.values() if len(same) > 1):
            advice = " If one model has several rates, name them with rates=." * (len(alike) == 1)
            yield f"{name} gives identical results at {some(map(str, same))}: they are one point.{advice}"


def _record(candidate: Candidate, harness: Harness, *, has_curve: bool) -> CodecRecord:
    codec, *others = candidate.codecs()
    shown = {key: value for key, value in codec.options.items() if isinstance(value, _PLAIN)}
    if isinstance(codec.settings, Mapping) and codec.settings:
        shown = dict(codec.settings)
    is_one_model = has_curve and not others and not codec.single_rate
    if is_one_model and isinstance(codec, RlbCodec) and codec.state_dict():
        shown["weights"] = codec.weights_hash().hex()
    kind = (
        "folders"
        if candidate.kind == "elsewhere"
        else "models"
        if candidate.members
        else candidate.sweep.kind
    )
    swept = [point.label or f"{point.value:g}" for point in sorted(harness.rows.get(candidate.name, ()))]
    networks = candidate.networks() if has_curve else []
    costs = [cost for network in networks if (cost := harness.kmacs.get(network)) and any(cost)]
    is_counted = costs and len(costs) == len(networks)
    return CodecRecord(
        name=candidate.name,
        codec=codec.name,
        settings=printable(_as_text(shown)) or "defaults",
        version=printable(str(codec.library_version())) or f"ratelab {ratelab.__version__}",
        sweep=f"{kind}:{','.join(swept)}" if candidate.is_lossy else "lossless",
        fingerprint=" ".join(harness.session.fingerprint(one)[:12] for one in candidate.codecs()),
        specs=candidate.specs,
        same_format_as=codec.same_format_as,
        is_baseline=codec.is_baseline,
        checks=candidate.trust.checks,
        standalone=candidate.trust.standalone,
        rejected=candidate.trust.rejected,
        parameters=fmean(map(parameter_count, networks)) if networks else None,
        kmacs=(fmean(cost[0] for cost in costs), fmean(cost[1] for cost in costs)) if is_counted else None,
    )


def _as_text(value: Any) -> str:
    """Settings as a spec would have them, and not as Python prints them."""
    if isinstance(value, Mapping):
        return ", ".join(
            ("" if isinstance(v, Mapping) else f"{key}=") + _as_text(v) for key, v in value.items()
        )
    if isinstance(value, list | tuple):
        return " ".join(map(_as_text, value))
    return str(value).lower() if isinstance(value, bool | None) else str(value)
