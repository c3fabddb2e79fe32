"""A finished comparison: its figures, and the files that present them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ratelab.errors import RatelabError, check_choice
from ratelab.eval.rd.bjontegaard import Delta, Method, Range, bd
from ratelab.eval.rd.curves import TIMES, Average, Curve
from ratelab.eval.reporting import tables
from ratelab.eval.running.averaging import LosslessResult
from ratelab.eval.running.harness import Failure, ImageFacts
from ratelab.eval.running.inputs import Source, baseline
from ratelab.eval.running.sweeps import Setting
from ratelab.files import PathLike, check_distinct, write_bytes

PEERS = {"jpeg": "libjpeg", "jpeg2000": "openjpeg"}
"""Our codecs, and the references that write the same format."""


class CodecRecord(NamedTuple):
    name: str
    family: str
    settings: str
    version: str
    sweep: str
    fingerprint: str

    def describe(self) -> str:
        return f"{self.family} ({self.settings}); {self.version}; {self.sweep}"


@dataclass(kw_only=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. Printing it gives the tables that the command prints."""

    curves: dict[str, Curve]
    """By name: the measured curves, then the published ones."""
    anchor: str | None
    lossless: list[LosslessResult]
    images: list[str]
    """The images under every mean."""
    notes: list[str]
    failures: list[Failure]
    computed: int
    cached: int
    _ranges: dict[str, Range]
    _method: Method
    _average: Average
    _records: list[CodecRecord]
    _rows: Mapping[str, Mapping[Setting, np.ndarray]]
    _sources: Sequence[Source]
    _facts: Mapping[int, ImageFacts]
    _views: list[dict[str, Any]]
    _inputs: list[Path]
    _command: str
    _machine: str
    _versions: dict[str, str]
    _deltas: dict[tuple[str, str, str], Delta] = field(default_factory=dict)

    def bd(self, name: str, *, anchor: str | None = None, metric: str = "psnr-rgb") -> Delta:
        """A curve against the anchor or another: in the run's range for PSNR, else where they overlap."""
        anchor = anchor or self.anchor or name
        for curve in (name, anchor):
            check_choice("curve", curve, self.curves)
        if (name, anchor, metric) not in self._deltas:
            bounds = self._ranges[name] if metric in ("psnr-rgb", "mse") else None
            pair = self.curves[anchor], self.curves[name]
            self._deltas[name, anchor, metric] = bd(*pair, metric=metric, range=bounds, method=self._method)
        return self._deltas[name, anchor, metric]

    def save(self, folder: PathLike) -> Path:
        """Write the report, plots, tables and curves into a folder, and return the report's path."""
        from ratelab.eval.reporting import page as report
        from ratelab.eval.reporting import plots

        folder = Path(folder)
        curves = {folder / "curves" / f"{stem}.json": curve for stem, curve in self._file_stems().items()}
        summary = self._tables()
        files = {
            "per_image.csv": tables.per_image_csv(self._rows, self._sources, self._facts),
            "table.md": "\n".join(map(tables.as_markdown, summary)).encode(),
            "table.tex": "\n".join(map(tables.as_latex, summary)).encode(),
            **plots.render(self),
            "report.html": report.render(self),
        }
        for path in filter(Path.exists, [*curves, *(folder / name for name in files)]):
            for source in self._inputs:
                check_distinct(source, path)
        for path, curve in curves.items():
            curve.save(path)
        for name, data in files.items():
            write_bytes(folder / name, data)
        return folder / "report.html"

    def __str__(self) -> str:
        notes = "\n".join(f"note: {note}" for note in self.notes)
        return "\n\n".join(filter(None, [*map(tables.as_text, self._tables()), notes]))

    def __repr__(self) -> str:
        return (
            f"<Comparison of {', '.join(record.name for record in self._records)} on {self._image_count()}>"
        )

    def _image_count(self) -> str:
        return f"{len(self.images)} image{'s' * (len(self.images) != 1)}"

    def _row(self, name: str, anchor: str, metric: str = "psnr-rgb") -> tables.DeltaRow:
        curve = self.curves[name]
        # Others' times were taken on other machines.
        times = [None if curve.published else float(np.mean(curve.results[key])) for key in TIMES]
        try:
            return tables.DeltaRow(name, anchor, self.bd(name, anchor=anchor, metric=metric), *times)
        except RatelabError as error:
            return tables.DeltaRow(name, anchor, str(error), *times)

    def _ranking(self, metric: str = "psnr-rgb") -> list[tables.DeltaRow]:
        """Every curve against the anchor: the measured ones first, each group with its best first."""
        if self.anchor is None:
            return []
        rows = [
            self._row(name, self.anchor, metric) for name, c in self.curves.items() if metric in c.results
        ]
        return sorted(
            rows,
            key=lambda row: (self.curves[row.name].published, getattr(row.delta, "rate", np.inf)),
        )

    def _tables(self, metric: str = "psnr-rgb") -> list[tables.Table]:
        found = []
        if ranking := self._ranking(metric):
            how = "PSNR of the mean MSE" if self._average == "mse" and "psnr" in metric else "means"
            title = (
                f"BD-rate against {self.anchor}: {metric}, {how} over {self._image_count()}, {self._method}"
            )
            found.append(tables.delta_table(f"{title}. Lower is better.", ranking, metric))
        family = {r.name: r.family for r in self._records if r.name in self.curves}
        # A published anchor gives no intervals, so then every measured curve gets a measured partner.
        fallback = "" if self.anchor in family else baseline(list(family)) or ""
        pairs = [(n, PEERS[kind] if PEERS.get(kind) in family else fallback) for n, kind in family.items()]
        peers = [
            self._row(name, peer, metric)
            for name, peer in pairs
            if peer in family and peer not in (name, self.anchor)
        ]
        if peers:
            found.append(
                tables.delta_table("Between measured curves, paired by image.", peers, metric, pairs=True)
            )
        if self.lossless:
            found.append(tables.lossless_table(self.lossless))
        return found

    def _file_stems(self) -> dict[str, Curve]:
        """Names that are safe, and distinct even where a file system ignores case."""
        stems: dict[str, Curve] = {}
        for curve in self.curves.values():
            if not curve.published:
                stem = re.sub(r"[^\w.=,+-]+", "_", curve.name).strip("._-")[-60:] or "codec"
                while stem.lower() in map(str.lower, stems):
                    stem += "_"
                stems[stem] = curve
        return stems
