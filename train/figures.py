"""The pictures in a run's folder."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from ratelab.eval.rd.curves import METRICS, Curve, decibels
from ratelab.files import write_bytes
from ratelab.pixels import to_pillow

_EARLIER_CURVES = 5


def plot_progress(
    path: Path, records: Sequence[dict[str, Any]], baselines: Sequence[Curve], metric: str
) -> None:
    """The loss over the steps, and the latest validations among the baselines."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    losses, curves = figure.subplots(1, 2)
    steps, validations = ([r for r in records if r["event"] == event] for event in ("train", "valid"))
    for chosen, style, label in (
        (steps, "-", "training (estimated rate)"),
        (validations, "o-", "validation"),
    ):
        losses.plot([r["step"] for r in chosen], [r["loss"] for r in chosen], style, label=label, linewidth=1)
    values = [record["loss"] for record in (*steps, *validations) if record["loss"]]
    wide = bool(values) and max(values) > 10 * min(values) > 0
    losses.set(xlabel="step", ylabel="loss", yscale="log" if wide else "linear")

    def draw(curve: Curve, style: str, **options: Any) -> None:
        rates, values = curve.points(metric)
        curves.plot(rates, decibels(metric, values), style, label=curve.name, **options)

    for index, baseline in enumerate(baselines):
        draw(baseline, "--", color=f"C{index + 2}")
    recent = validations[-_EARLIER_CURVES:]
    for count, record in enumerate(recent, 1):
        curve = Curve(f"step {record['step']}", record["results"])
        draw(curve, "o-", color="C1", alpha=(count / len(recent)) ** 2 * 0.85 + 0.15, markersize=4)
    curves.set(xlabel="bits per pixel, from files", ylabel=METRICS[metric], xlim=(0, None))
    for axes in (losses, curves):
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    _save(figure, path)


def plot_samples(
    path: Path, images: Sequence[Tensor], samples: Sequence[tuple[Tensor, float, float]]
) -> None:
    """Originals above, decoded files below."""
    figure = Figure(figsize=(2.8 * len(samples), 6), layout="constrained")
    columns = figure.subplots(2, len(samples), squeeze=False).T
    for (above, below), image, (picture, bpp, psnr) in zip(columns, images, samples, strict=False):
        for axes, shown, title in (
            (above, image, "original"),
            (below, picture, f"{bpp:.3f} bpp, {psnr:.2f} dB"),
        ):
            axes.imshow(to_pillow(shown))
            axes.set_title(title, fontsize="medium")
            axes.set_axis_off()
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    write_bytes(path, buffer.getvalue())
