"""The tables that `compare` prints, and the table of every file that it measured."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ratelab.eval.quality.names import METRICS, TIMES
from ratelab.eval.rd.bjontegaard import Delta
from ratelab.eval.rd.scales import range_text
from ratelab.eval.reporting import paper_table
from ratelab.eval.reporting.formats import Table, as_csv
from ratelab.eval.reporting.selection import select
from ratelab.eval.study import LosslessResult, SetResults, Study, baseline


class DeltaRow(NamedTuple):
    name: str
    anchor: str
    delta: Delta | str
    """Or why there is none."""
    encoding_time: float | None
    decoding_time: float | None


def summary(study: Study) -> list[Table]:
    """Each set's tables, after the one across the sets and metrics if there are several."""
    return [*overview(study), *(table for results in study.sets for table in set_tables(results))]


def overview(study: Study) -> list[Table]:
    metrics = paper_table.usual_metrics(study)
    if len(study.sets) * len(metrics) == 1 or not any(results.anchor for results in study.sets):
        return []
    table = paper_table.build(select(study, metrics), (), intervals=False, per_image=False).table
    return [table._replace(title=table.title.replace(", and the best is in bold", ""))]


def ranking(results: SetResults, metric: str = "psnr-rgb") -> list[DeltaRow]:
    """Every curve against the anchor: this run's first, each group with its best first."""
    rows = [
        _row(results, name, results.anchor, metric)
        for name, c in results.curves.items()
        if results.anchor and metric in c.results
    ]
    return sorted(
        rows, key=lambda row: (results.curves[row.name].published, getattr(row.delta, "rate", np.inf))
    )


def set_tables(results: SetResults, metric: str = "psnr-rgb") -> list[Table]:
    found, where = [], f"{results.name}: " if results.name else ""
    if rows := ranking(results, metric):
        how = "PSNR of the mean MSE" if results.average == "mse" and "psnr" in metric else "means"
        title = (
            f"{where}BD-rate against {results.anchor}: {metric}, {how} over {results.image_count()}, "
            f"{results.method}"
        )
        found.append(_delta_table(results, f"{title}. Lower is better.", rows, metric))
    own = [name for name in results.own_names() if metric in results.curves[name].results]
    # A published anchor gives no intervals, so then every measured curve gets a measured partner.
    fallback = None if results.anchor in own else baseline(r for r in results.records if r.name in own)
    pairs = [(name, results.peer_of(name) or fallback) for name in own]
    if rows := [
        _row(results, name, peer, metric)
        for name, peer in pairs
        if peer and peer not in (name, results.anchor)
    ]:
        found.append(
            _delta_table(
                results, f"{where}Between measured curves, paired by image.", rows, metric, pairs=True
            )
        )
    if results.lossless:
        found.append(_lossless_table(where, results.lossless))
    return found


def per_image_csv(results: SetResults) -> bytes:
    """Every file that was measured, whether a mean counts it or not. An undefined value is left empty."""
    keys = [
        key for point in results.points[:1] for key in point.values if key not in ("bytes", "rate_raised")
    ]
    rows: list[list[object]] = [
        ["image", "width", "height", "channels", "codec", "setting", "bytes", *keys, "kind"]
    ]
    for index, image in enumerate(results.sources):
        for point in results.points:
            if image.shape is not None and not math.isnan(size := point.values["bytes"][index]):
                values = (
                    "" if math.isnan(value := point.values[key][index]) else float(f"{value:.10g}")
                    for key in keys
                )
                kind = getattr(results.curves.get(point.codec), "remark", "") or "measured"
                rows.append(
                    [
                        image.name,
                        *image.shape[::-1],
                        point.codec,
                        point.title,
                        "" if kind == "estimated" else int(size),
                        *values,
                        kind,
                    ]
                )
    return as_csv(rows).encode()


def _row(results: SetResults, name: str, anchor: str, metric: str) -> DeltaRow:
    curve = results.curves[name]
    # Others' times were taken on other machines.
    times = [
        float(np.mean(curve.results[key])) if key in curve.results and not curve.published else None
        for key in TIMES
    ]
    return DeltaRow(name, anchor, results.delta_or_cause(name, anchor, metric), *times)


def _delta_table(
    results: SetResults, title: str, rows: Sequence[DeltaRow], metric: str, *, pairs: bool = False
) -> Table:
    quality = "BD-PSNR" if "psnr" in metric else "BD-quality"
    header = [
        "Codec",
        "BD-rate",
        "95% interval",
        "Images: mean",
        "min, median, max",
        quality,
        "Range",
        "Encode",
        "Decode",
    ]
    cells, footnotes = [], []
    for name, anchor, delta, *times in rows:
        label = results.curves[name].title + (f" against {results.curves[anchor].title}" if pairs else "")
        if name == anchor:
            figures = ["anchor", "", "", "", "", ""]
        elif isinstance(delta, str):
            figures = ["n/a", "", "", "", "", ""]
            footnotes.append(f"No BD-rate for {label}: {delta}.")
        else:
            figures = [
                f"{delta.rate:+.1f}%",
                "{:+.1f} to {:+.1f}".format(*delta.interval) if delta.interval else "",
                "" if delta.mean_of_images is None else f"{delta.mean_of_images:+.1f}%",
                "{:+.1f}, {:+.1f}, {:+.1f}".format(*delta.spread) if delta.spread else "",
                ""
                if delta.quality is None
                else f"{delta.quality:+.2f} dB"
                if metric in METRICS
                else f"{delta.quality:+.3g}",
                range_text(metric, delta.range),
            ]
        cells.append([label, *figures, *("" if pairs else _milliseconds(time) for time in times)])
    used = [column for column in range(len(header)) if any(row[column] for row in cells)]
    odd = list(
        results.mismatches({name for row in rows for name in row[:2]} & results.curves.keys()).values()
    )
    warnings = (
        [
            f"Warning: {min(odd)}"
            + (f"; likewise {len(odd) - 1} more" if odd[1:] else "")
            + ". Figures across different images mean little."
        ]
        if odd
        else []
    )
    return Table(
        title, [header[c] for c in used], [[row[c] for c in used] for row in cells], warnings + footnotes
    )


def _lossless_table(where: str, results: Sequence[LosslessResult]) -> Table:
    rows = [
        [name, f"{bpp:.3f}", f"{ratio:.3f}", *map(_milliseconds, times)]
        for name, bpp, ratio, *times in results
    ]
    title = f"{where}Lossless codecs: mean rate, and ratio to the uncompressed samples."
    return Table(title, ["Codec", "bpp", "Ratio", "Encode", "Decode"], rows, [])


def _milliseconds(seconds: float | None) -> str:
    return "" if seconds is None else f"{1000 * seconds:.{int(seconds < 0.01)}f} ms"
