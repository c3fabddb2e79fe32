"""The tables of a comparison, as plain text, Markdown, LaTeX and CSV. Names stay text in each."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from rich.cells import cell_len

from ratelab.eval.rd.bjontegaard import Delta
from ratelab.eval.rd.curves import METRICS, TIMES
from ratelab.eval.running.averaging import LosslessResult
from ratelab.eval.running.harness import ImageFacts
from ratelab.eval.running.inputs import Source
from ratelab.eval.running.sweeps import Setting

_LATEX = {character: "\\" + character for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After \\ or a rule, these would start an argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    footnotes: list[str]


class DeltaRow(NamedTuple):
    name: str
    anchor: str
    delta: Delta | str
    """Or why there is none."""
    encoding_time: float | None
    decoding_time: float | None


def delta_table(title: str, rows: Sequence[DeltaRow], metric: str, *, pairs: bool = False) -> Table:
    quality = "BD-PSNR" if "psnr" in metric else "BD-quality"
    header = [
        "Codec",
        "BD-rate",
        "95% interval",
        "Images: min, median, max",
        quality,
        "Range (dB)",
        "Encode",
        "Decode",
    ]
    cells, footnotes = [], []
    for name, anchor, delta, *times in rows:
        label = f"{name} against {anchor}" if pairs else name
        if name == anchor:
            figures = ["anchor", "", "", "", ""]
        elif isinstance(delta, str):
            figures = ["n/a", "", "", "", ""]
            footnotes.append(f"No BD-rate for {label}: {delta}.")
        else:
            figures = [
                f"{delta.rate:+.1f}%",
                "{:+.1f} to {:+.1f}".format(*delta.interval) if delta.interval else "",
                "{:+.1f}, {:+.1f}, {:+.1f}".format(*delta.spread) if delta.spread else "",
                "" if delta.quality is None else f"{delta.quality:+.2f} dB",
                "{:.1f} to {:.1f}".format(*delta.range),
            ]
        cells.append([label, *figures, *("" if pairs else _milliseconds(time) for time in times)])
    used = [column for column in range(len(header)) if any(row[column] for row in cells)]
    return Table(title, [header[c] for c in used], [[row[c] for c in used] for row in cells], footnotes)


def lossless_table(results: Sequence[LosslessResult]) -> Table:
    rows = [
        [name, f"{bpp:.3f}", f"{ratio:.3f}", *map(_milliseconds, times)]
        for name, bpp, ratio, *times in results
    ]
    title = "Lossless codecs: mean rate, and ratio to 8 bits a sample."
    return Table(title, ["Codec", "bpp", "Ratio", "Encode", "Decode"], rows, [])


def _milliseconds(seconds: float | None) -> str:
    return "" if seconds is None else f"{1000 * seconds:.{int(seconds < 0.01)}f} ms"


def as_text(table: Table) -> str:
    rows = [table.header, *table.rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *figures in rows:
        padded = (cell.rjust(width) for cell, width in zip(figures, widths[1:], strict=True))
        lines.append("  ".join([name + " " * (widths[0] - cell_len(name)), *padded]).rstrip())
    return "\n".join([table.title, *lines, *table.footnotes])


def as_markdown(table: Table) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&$~]", r"\\\g<0>", text)

    header, *rows = ("| " + " | ".join(map(escaped, row)) + " |" for row in (table.header, *table.rows))
    grid = "\n".join([header, "|:--|" + "--:|" * (len(table.header) - 1), *rows])
    return "\n\n".join([escaped(table.title), grid, *map(escaped, table.footnotes)]) + "\n"


def as_latex(table: Table) -> str:
    def escaped(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in text)

    def line(row: list[str]) -> str:
        figures = (re.sub(r"-(?=\d)", "$-$", escaped(cell)) for cell in row[1:])
        return " & ".join([escaped(row[0]), *figures]) + r" \\"

    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"\begin{table*}\centering\small",
        rf"\caption{{{escaped(' '.join([table.title, *table.footnotes]))}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        r"\toprule",
        line(table.header),
        r"\midrule",
        *map(line, table.rows),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def per_image_csv(
    rows: Mapping[str, Mapping[Setting, np.ndarray]],
    sources: Sequence[Source],
    facts: Mapping[int, ImageFacts],
) -> bytes:
    """Every file that was measured, whether a mean counts it or not. An undefined value is left empty."""
    keys = ("bpp", *METRICS, *TIMES)
    buffer = io.BytesIO()
    text = io.TextIOWrapper(buffer, "utf-8", newline="", write_through=True)
    writer = csv.writer(text)
    writer.writerow(["image", "width", "height", "channels", "codec", "setting", "bytes", *keys])
    for image in sorted(facts):
        for codec, settings in rows.items():
            for setting in sorted(settings):
                row = settings[setting][image]
                if not math.isnan(row["bytes"]):
                    names = [
                        _inert(sources[image].name),
                        *facts[image].shape[::-1],
                        _inert(codec),
                        str(setting),
                    ]
                    values = ("" if math.isnan(row[key]) else f"{row[key]:.10g}" for key in keys)
                    writer.writerow([*names, int(row["bytes"]), *values])
    return buffer.getvalue()


def _inert(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, and some split cells at semicolons."""
    return re.sub(r"(^|;)(?=[\s\"]*[=+\-@])", r"\1'", name)
