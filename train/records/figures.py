"""The pictures in a run's folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from torch import Tensor

from ratelab.disk.files import write_bytes
from ratelab.display.plot_style import COLOURS, figure_bytes, plot_style
from ratelab.eval.quality.names import axis_label
from ratelab.eval.rd.curves import Curve
from ratelab.eval.rd.scales import plotted
from ratelab.pixels import to_pillow

_EARLIER_CURVES = 5
_AGAINST_STEP = {"loss": "Loss", "psnr": "PSNR (dB)", "bpp": "Rate (bits per pixel)"}
_DASHES = ("--", ":", "-.")


@plot_style()
def plot_progress(
    path: Path, records: Sequence[dict[str, Any]], baselines: Sequence[Curve], metric: str, *, estimated: bool
) -> None:
    """Loss, PSNR and rate over the steps, and the latest validations among the baselines."""
    figure = Figure(figsize=(10, 6.5))
    *panels, curves = figure.subplots(2, 2).flat
    steps, validations = ([r for r in records if r["event"] == event] for event in ("train", "valid"))
    steps_at, validations_at = ([r["step"] for r in events] for events in (steps, validations))
    source = "estimated" if estimated else "from files"
    for axes, (key, label) in zip(panels, _AGAINST_STEP.items(), strict=True):
        trained, validated = [r[key] for r in steps], [_mean(r, key) for r in validations]
        axes.plot(steps_at, trained, color="0.6", linewidth=0.8, label="training, estimated")
        axes.plot(validations_at, validated, "o-", markersize=4, label=f"validation, {source}")
        values = [value for value in (*trained, *validated) if value]
        wide = key == "loss" and bool(values) and max(values) > 10 * min(values) > 0
        axes.set(xlabel="Step", ylabel=label, yscale="log" if wide else "linear", xlim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    panels[0].legend(frameon=False)

    for index, baseline in enumerate(baselines):
        _draw(curves, baseline, metric, _DASHES[index % len(_DASHES)], color="0.25", linewidth=1)
    recent = validations[-_EARLIER_CURVES:]
    for count, record in enumerate(recent, 1):
        curve, alpha = Curve(f"step {record['step']}", record["results"]), (count / len(recent)) ** 2
        if metric in curve.results:
            _draw(curves, curve, metric, "o-", color=COLOURS[0], alpha=0.85 * alpha + 0.15, markersize=4)
    curves.set(xlabel=f"Rate (bits per pixel, {source})", ylabel=axis_label(metric), xscale="log")
    curves.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
    curves.legend(frameon=False)
    write_bytes(path, figure_bytes(figure, dpi=110))


def _mean(record: dict[str, Any], key: str) -> float | None:
    """A validation's figure, averaged over its qualities."""
    if key == "loss":
        return record[key]
    return float(np.mean(np.array(record["results"]["psnr-rgb" if key == "psnr" else key], float)))


def _draw(axes: Axes, curve: Curve, metric: str, style: str, **options: Any) -> None:
    rates, values = curve.points(metric)
    axes.plot(rates, plotted(metric, values), style, label=curve.name, **options)


@plot_style()
def plot_samples(
    path: Path, images: Sequence[Tensor], samples: Sequence[tuple[Tensor, float, float]], *, estimated: bool
) -> None:
    """Originals above, decoded files below."""
    figure = Figure(figsize=(2.8 * len(samples), 6))
    columns = figure.subplots(2, len(samples), squeeze=False).T
    for (above, below), image, (picture, bpp, psnr) in zip(columns, images, samples, strict=False):
        for axes, shown, title in (
            (above, image, "original"),
            (below, picture, f"{bpp:.3f} bpp{' (estimated)' * estimated}, {psnr:.2f} dB"),
        ):
            axes.imshow(to_pillow(shown))
            axes.set_title(title, fontsize="medium")
            axes.set_axis_off()
    write_bytes(path, figure_bytes(figure, dpi=100))
