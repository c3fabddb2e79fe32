"""The tables that `compare` prints, and those of every point and every file that it measured."""

import math
from dataclasses import replace
from typing import Any

from ratelab.eval.quality.names import TIMES
from ratelab.eval.rd.curves import pools_errors
from ratelab.eval.rd.scales import quality_name, quality_text, range_text
from ratelab.eval.reporting import captions, paper_table
from ratelab.eval.reporting.formats import Table, as_csv
from ratelab.eval.reporting.ranking import ADVICE, Ranking, rank
from ratelab.eval.reporting.selection import doubts, select
from ratelab.eval.study import SetResults, Study, baseline


def summary(study: Study) -> list[Table]:
    """Each set's tables, after the one across the sets and metrics if there are several."""
    # Curve files alone have no anchor, so the first curve stands in.
    study = study.part([replace(s, anchor=s.anchor or next(iter(s.curves), None)) for s in study.sets])
    return [*overview(study), *(table for results in study.sets for table in set_tables(study, results))]


def overview(study: Study) -> list[Table]:
    metrics = paper_table.usual_metrics(study)
    if len(study.sets) * len(metrics) == 1 or not any(results.anchor for results in study.sets):
        return []
    selection = replace(select(study, metrics), rejections=())  # the notes have those
    return [paper_table.build(selection, (), intervals=False, per_image=False).captioned()]


def against_anchor(study: Study, results: SetResults, metric: str) -> Ranking:
    """Every curve, the anchor too. This run's come first, and each group is in the order of its BD-rates."""
    ranking = rank(results, results.curves, metric, study.common_range)
    deltas = {
        name: ranking.deltas.get(name) or results.delta_or_cause(name, results.anchor, metric)
        for name, curve in results.curves.items()
        if results.anchor and curve.has(metric)
    }
    order = sorted(deltas, key=lambda n: (results.curves[n].published, getattr(deltas[n], "rate", math.inf)))
    return ranking._replace(deltas={name: deltas[name] for name in order})


def set_tables(study: Study, results: SetResults, metric: str = "psnr-rgb") -> list[Table]:
    found, where = [], f"{results.name}: " if results.name else ""
    if (ranking := against_anchor(study, results, metric)).deltas:
        is_of_set = results.own_names() and not any(metric in c.per_image for c in results.curves.values())
        how = "one value" if is_of_set else "means"
        how = "PSNR of the mean MSE" if pools_errors(metric, results.average) else how
        over = f", {how} over {results.image_count()}" * bool(results.images)
        title = f"{where}BD-rate against {results.anchor}: {metric}{over}, {results.method}. Lower is better."
        table = _delta_table(title, ranking, {})
        curves = {name: results.curves[name] for name in ranking.deltas}
        notes = [*doubts(curves, brief=False), *table.footnotes, captions.header_sentence(curves.values())]
        notes.append("" if ranking.is_fair else f"The rows' ranges differ; {ADVICE}.")
        found.append(table._replace(footnotes=list(filter(None, notes))))
    own = [name for name in results.own_names() if results.curves[name].has(metric)]
    # A published anchor gives no intervals, so then every measured curve gets a measured partner.
    fallback = None if results.anchor in own else baseline(r for r in results.records if r.name in own)
    partners = {name: results.peer_of(name) or fallback for name in own}
    if peers := {n: peer for n, peer in partners.items() if peer and peer not in (n, results.anchor)}:
        deltas = {name: results.delta_or_cause(name, peer, metric) for name, peer in peers.items()}
        title = f"{where}Between measured curves, paired by image."
        found.append(_delta_table(title, Ranking(results, metric, deltas), peers))
    if results.lossless:
        title = f"{where}Lossless codecs: mean rate, and ratio to the uncompressed samples."
        rows = [
            [name, f"{bpp:.3f}", f"{ratio:.3f}", *map(_milliseconds, times)]
            for name, bpp, ratio, *times in results.lossless
        ]
        found.append(Table(title, ["Codec", "bpp", "Ratio", "Encode", "Decode"], rows, []))
    return found


def per_point_csv(results: SetResults) -> bytes:
    """Every point of this run's curves. Unlike `per_image_csv`, it has the metrics of a whole set."""
    curves = [results.curves[name] for name in results.own_names()]
    keys = list(dict.fromkeys(key for curve in curves for key in curve.results)) or ["bpp"]
    rows: list[list[object]] = [["codec", *keys, "kind"]]
    for curve in curves:
        for point in range(len(curve.results["bpp"])):
            values = (_cell(curve.results[key][point]) if key in curve.results else "" for key in keys)
            rows.append([curve.name, *values, curve.remark or "measured"])
    return as_csv(rows).encode()


def per_image_csv(results: SetResults) -> bytes:
    """Every file that was measured, whether a mean counts it or not. An undefined value is left empty."""
    keys = [key for p in results.points[:1] for key in p.values if key not in ("bytes", "rate_raised")]
    rows = [["image", "width", "height", "channels", "codec", "setting", "bytes", *keys, "kind"]]
    for index, image in enumerate(results.sources):
        for point in results.points:
            if image.shape is not None and not math.isnan(size := point.values["bytes"][index]):
                curve = results.curves.get(point.codec)
                start: list[Any] = [image.name, *image.shape[::-1], point.codec, point.title]
                start.append("" if curve and curve.kind == "estimated" else int(size))
                values = (_cell(point.values[key][index]) for key in keys)
                rows.append([*start, *values, (curve and curve.remark) or "measured"])
    return as_csv(rows).encode()


def _cell(value: float) -> Any:
    return "" if math.isnan(value) else float(f"{value:.10g}")


def _delta_table(title: str, ranking: Ranking, peers: dict[str, str]) -> Table:
    """Each row is against its peer, or against the anchor if `peers` is empty. Empty columns are left out."""
    results, metric, deltas, _ = ranking
    header = ["Codec", "BD-rate", "95% interval", "Images: mean", "min, median, max"]
    header += [quality_name(metric), "Range", "Encode", "Decode"]
    cells, footnotes = [], []
    for name, delta in deltas.items():
        curve = results.curves[name]
        label = curve.title + (f" against {results.curves[peers[name]].title}" if peers else "")
        if name == results.anchor and not peers:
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
                "" if delta.quality is None else quality_text(metric, delta.quality),
                range_text(metric, delta.range),
            ]
            footnotes += [f"Warning: for {label}, {delta.warning}."] * bool(delta.warning)
        times = ("" if peers else _milliseconds(curve.mean_time(key)) for key in TIMES)
        cells.append([label, *figures, *times])
    used = [column for column in range(len(header)) if any(row[column] for row in cells)]
    if odd := list(results.mismatches({*deltas, *(peers.values() or [str(results.anchor)])}).values()):
        more = f"; likewise {len(odd) - 1} more" * (len(odd) > 1)
        footnotes.insert(0, f"Warning: {min(odd)}{more}. Figures across different images mean little.")
    return Table(title, [header[c] for c in used], [[row[c] for c in used] for row in cells], footnotes)


def _milliseconds(seconds: float | None) -> str:
    return "" if seconds is None else f"{1000 * seconds:.{int(seconds < 0.01)}f} ms"
