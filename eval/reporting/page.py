"""The report: one HTML file that needs nothing else."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ratelab.eval.quality.names import METRICS
from ratelab.eval.rd.bjontegaard import Delta
from ratelab.eval.rd.bootstrap import RESAMPLES
from ratelab.eval.rd.curves import json_numbers
from ratelab.eval.rd.scales import plotted
from ratelab.eval.reporting import captions, tables
from ratelab.eval.reporting.formats import with_minus
from ratelab.eval.reporting.selection import finding_of, rejections, select
from ratelab.eval.reporting.styles import Frame, curve_styles, frame
from ratelab.eval.study import VIEW_SIDE, SetResults, Study, baseline

MAX_IMAGE_ROWS = 400
MAX_FAILURES = 50


def render(study: Study) -> bytes:
    sets = [_set(study, results) for results in study.sets]
    styles = curve_styles(select(study, ())) if any(results.curves for results in study.sets) else {}
    data = {"styles": {name: style._asdict() for name, style in styles.items()}, "sets": sets}
    curves = [curve for shown in sets for metric in shown["metrics"].values() for curve in metric["curves"]]
    own = [results.curves[name] for results in study.sets for name in results.own_names()]
    of_sets = [key for key in study.labels if any(c.has(key) and key not in c.per_image for c in own)]
    unchecked = _unchecked(study)
    page = _template("report.html").render(
        study=study,
        data=data,
        overview=tables.overview(study),
        tables=[
            {metric: tables.set_tables(study, results, metric) for metric in shown["metrics"] or ["psnr-rgb"]}
            for results, shown in zip(study.sets, sets, strict=True)
        ],
        has={key: any(shown[key] for shown in sets) for key in ("metrics", "views", "images")}
        | {"times": any(curve["decode"] and curve["rate"] is not None for curve in curves)},
        claim=_claim(study, unchecked),
        rejections=rejections(study.sets, brief=False),
        checks=_checks(study, unchecked),
        header_sentence=captions.header_sentence(own),
        set_metrics=[study.label(key) for key in of_sets],
        most_failures=MAX_FAILURES,
        resamples=RESAMPLES,
        crop=VIEW_SIDE,
    )
    return page.encode(errors="replace")


def for_notebook(study: Study, notes: Sequence[str], png: bytes | None) -> str:
    picture = png and base64.b64encode(png).decode()
    return _template("notebook.html").render(tables=tables.summary(study), notes=notes, picture=picture)


def _template(name: str) -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"allow_nan": False, "separators": (",", ":")}
    environment.filters["minus"] = with_minus
    return environment.get_template(name)


def _unchecked(study: Study) -> list[str]:
    """The codecs whose files were decoded here, but perhaps with what their encoders left behind."""
    names = (
        record.name
        for results in study.sets
        for record in results.records
        if not (record.standalone or record.rejected)
        and getattr(results.curves.get(record.name), "kind", "measured") == "measured"
    )
    return list(dict.fromkeys(names))


def _claim(study: Study, unchecked: list[str]) -> str:
    """The page's first words on what its points are. They claim no more than is known."""
    curves = [curve for results in study.sets for curve in results.curves.values()]
    has_files = any(results.lossless for results in study.sets)
    if not has_files and not any(curve.kind == "measured" and not curve.published for curve in curves):
        return ""
    unless = ", unless its curve’s name says otherwise" * any(curve.remark for curve in curves)
    if unchecked:
        return (
            f"Every point is a real file{unless}. It is not known whether those of "
            f"{captions.listed(unchecked)} decode without their encoder’s help."
        )
    return f"Every point is a real file, decoded from its bytes{unless}."


def _checks(study: Study, unchecked: list[str]) -> list[str]:
    """Sentences on what is known of each codec's files, for the methods. Codecs may share one."""
    alike: dict[str, list[str]] = {}
    for record in {record.name: record for results in study.sets for record in results.records}.values():
        found = [f"checked that {', and that '.join(record.checks)}"] * bool(record.checks)
        found += ["not known to decode in a fresh process"] * (record.name in unchecked)
        if record.rejected:
            found = [f"rejected, as {finding_of(record.rejected)}"]
        usual = "part of ratelab, whose decoders see only the bytes" if record.standalone else "not checked"
        alike.setdefault("; ".join(found) or usual, []).append(record.name)
    return [f"{captions.listed(names)}: {sentence}." for sentence, names in alike.items()]


def _set(study: Study, results: SetResults) -> dict[str, Any]:
    own = [results.curves[name] for name in results.own_names()] or list(results.curves.values())
    keys = [key for key in study.labels or METRICS if any(curve.has(key) for curve in own)]
    frames = {key: found for key in keys if (found := frame(results, list(results.curves), key, log=True))}
    return {
        "name": results.name,
        "anchor": results.anchor,
        "warning": "\n".join(select(study.part([results]), ()).warnings()) if results.curves else "",
        "metrics": {key: _metric(study, results, key, limits) for key, limits in frames.items()},
        "order": list(frames),
        "images": _per_image(results),
        "views": results.views,
    }


def _metric(study: Study, results: SetResults, metric: str, limits: Frame) -> dict[str, Any]:
    ranking, curves = tables.against_anchor(study, results, metric), []
    deltas, ranges = ranking.known(), ranking.ranges()
    having = (name for name, curve in results.curves.items() if curve.has(metric))
    for name in results.beside_peers(ranking.deltas or having):
        curve = results.curves[name]
        rates, values = curve.points(metric)
        points = np.stack([rates, plotted(metric, values), values], 1)[rates.argsort()]
        curves.append(
            {
                "name": name,
                "title": curve.title,
                "published": curve.published,
                "points": points[np.isfinite(points).all(1)].tolist(),
                "rate": deltas[name].rate if name in deltas else None,
                "range": ranges.get(name),
                "interval": deltas[name].interval if name in deltas else None,
                "decode": curve.mean_time("decoding_time"),
            }
        )
    return {"label": study.label(metric), "frame": limits, "curves": curves}


def _per_image(results: SetResults) -> dict[str, Any] | None:
    """For each image and codec, the BD-rate against a measured curve, and the PSNR at one rate."""
    names = [name for name in results.beside_peers(results.own_names()) if results.record(name)]
    if not names:
        return None
    fallback = baseline(record for record in results.records if record.name in names)
    anchor = results.anchor if results.anchor in names else fallback
    count, others = len(results.images), [name for name in names if name != anchor]
    deltas = np.full((count, len(others)), np.nan)
    for column, name in enumerate(others):
        if isinstance(delta := results.delta_or_cause(name, str(anchor)), Delta):
            deltas[:, column] = delta.per_image
    rows = np.arange(count)
    if count > MAX_IMAGE_ROWS:  # keep the images that stand out most
        usual = np.ma.median(np.ma.masked_invalid(deltas), 0).filled(0)
        oddness = np.nan_to_num(np.abs(deltas - usual)).max(1, initial=0)
        rows = np.sort(np.argsort(-oddness, kind="stable")[:MAX_IMAGE_ROWS])
    bpp = float(f"{np.median(np.concatenate([results.curves[n].results['bpp'] for n in names])):.1g}")
    psnr = np.full((len(rows), len(names)), np.nan)
    for column, name in enumerate(names):
        table = results.curves[name].per_image
        for row, (rates, values) in enumerate(zip(table["bpp"][rows], table["psnr-rgb"][rows], strict=True)):
            order = rates.argsort()
            psnr[row, column] = np.interp(np.log(bpp), np.log(rates[order]), values[order], np.nan, np.nan)

    def mode(label: str, columns: list[str], values: np.ndarray, *, signed: bool) -> dict[str, Any]:
        titles = [results.curves[name].title for name in columns]
        return {"label": label, "codecs": titles, "values": json_numbers(values.round(2)), "signed": signed}

    label = f"BD-rate against {anchor} (%), over each image's own overlap"
    modes = [mode(label, others, deltas[rows], signed=True)] if others else []
    modes.append(mode(f"PSNR at {bpp:g} bpp, interpolated (dB)", names, psnr, signed=False))
    return {"names": [results.images[row] for row in rows], "total": count, "modes": modes}
