"""The report: one HTML file that needs nothing else."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from ratelab.eval.rd.bjontegaard import RESAMPLES, Delta
from ratelab.eval.rd.curves import METRICS, decibels, json_numbers
from ratelab.eval.reporting import plots
from ratelab.eval.running.inputs import baseline
from ratelab.eval.running.tasks import CROP

if TYPE_CHECKING:
    from ratelab.eval.results import Comparison

MAX_IMAGE_ROWS = 400
MAX_FAILURES = 50


def render(comparison: "Comparison") -> bytes:
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"allow_nan": False, "separators": (",", ":")}
    frames = {metric: frame for metric in METRICS if (frame := plots.frame(comparison, metric))}
    data = {
        "anchor": comparison.anchor,
        "looks": {name: look._asdict() for name, look in plots.looks(comparison).items()},
        "metrics": {metric: _metric(comparison, metric, frame) for metric, frame in frames.items()},
        "images": _per_image(comparison),
        "views": comparison._views,
    }
    page = environment.get_template("report.html").render(
        comparison=comparison,
        data=data,
        tables={metric: comparison._tables(metric) for metric in frames or ["psnr-rgb"]},
        failures=comparison.failures[:MAX_FAILURES],
        resamples=RESAMPLES,
        crop=CROP,
    )
    return page.encode()


def _metric(comparison: "Comparison", metric: str, frame: tuple[float, ...]) -> dict[str, Any]:
    curves = []
    for name, _, delta, _, decoding_time in comparison._ranking(metric):
        rates, values = comparison.curves[name].points(metric)
        # MSE is drawn as it is; on the scale of BD-rate it would be PSNR again.
        points = np.stack([rates, values if metric == "mse" else decibels(metric, values), values], 1)
        curves.append(
            {
                "name": name,
                "published": comparison.curves[name].published,
                "points": points[rates.argsort()][np.isfinite(points[rates.argsort()]).all(1)].tolist(),
                "rate": delta.rate if isinstance(delta, Delta) else None,
                "interval": delta.interval if isinstance(delta, Delta) else None,
                "decode": decoding_time,
            }
        )
    if metric == "mse":
        frame = (*frame[:2], 0, 255**2 / 10 ** (frame[2] / 10))
    return {"label": METRICS[metric], "frame": frame, "curves": curves}


def _per_image(comparison: "Comparison") -> dict[str, Any] | None:
    """For each image and codec, the BD-rate against a measured curve, and the PSNR at one rate."""
    names = [name for name, curve in comparison.curves.items() if not curve.published]
    if not names:
        return None
    anchor = comparison.anchor if comparison.anchor in names else baseline(names)
    count = len(comparison.images)
    others = [name for name in names if name != anchor]
    deltas = np.full((count, len(others)), np.nan)
    for column, name in enumerate(others):
        if isinstance(delta := comparison._row(name, str(anchor)).delta, Delta):
            deltas[:, column] = delta.per_image
    rows = np.arange(count)
    if count > MAX_IMAGE_ROWS:  # keep the images that stand out most
        usual = np.ma.median(np.ma.masked_invalid(deltas), 0).filled(0)
        oddness = np.nan_to_num(np.abs(deltas - usual)).max(1, initial=0)
        rows = np.sort(np.argsort(-oddness, kind="stable")[:MAX_IMAGE_ROWS])
    bpp = float(f"{np.median(np.concatenate([comparison.curves[n].results['bpp'] for n in names])):.1g}")
    psnr = np.full((len(rows), len(names)), np.nan)
    for column, name in enumerate(names):
        table = comparison.curves[name].per_image
        for row, (rates, values) in enumerate(zip(table["bpp"][rows], table["psnr-rgb"][rows], strict=True)):
            order = rates.argsort()
            psnr[row, column] = np.interp(np.log(bpp), np.log(rates[order]), values[order], np.nan, np.nan)
    modes: list[dict[str, Any]] = [
        {"label": f"BD-rate against {anchor} (%)", "codecs": others, "values": deltas[rows], "signed": True},
        {
            "label": f"PSNR at {bpp:g} bpp, interpolated (dB)",
            "codecs": names,
            "values": psnr,
            "signed": False,
        },
    ]
    return {
        "names": [comparison.images[row] for row in rows],
        "total": count,
        "modes": [m | {"values": json_numbers(np.round(m["values"], 2))} for m in modes[not others :]],
    }
