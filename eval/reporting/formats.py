"""Tables as plain text, Markdown and CSV. Names stay text in each."""

import csv
import io
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from rich.cells import cell_len

from ratelab.disk.files import PathLike
from ratelab.errors import RatelabError

FORMATS = {".tex": "latex", ".md": "markdown", ".csv": "csv", ".txt": "text"}
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+\-@])')  # some spreadsheets split cells at semicolons too


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    footnotes: list[str]
    groups: Sequence[Sequence[str]] = ()
    """Rows of headings above `header`, from the top. Equal neighbours merge into one."""
    bold: Collection[tuple[int, int]] = ()
    """The row and the column of each cell that is set in bold."""

    def spans(self) -> list[list[tuple[str, range]]]:
        """For each row of `groups`, its headings with the columns that they stand over."""
        found = []
        for row in self.groups:
            runs = [(text, list(run)) for text, run in itertools.groupby(range(len(row)), row.__getitem__)]
            found.append([(text, range(run[0], run[-1] + 1)) for text, run in runs])
        return found

    def emphasized(self, row: int, cells: Iterable[str], markup: str) -> list[str]:
        """A row's cells, with the bold ones formatted by `markup`."""
        return [markup.format(cell) if (row, c) in self.bold else cell for c, cell in enumerate(cells)]

    def widths(self, width_of: Callable[[str], int] = cell_len, gap: int = 2) -> list[int]:
        """The columns' widths, with room for the headings above them. By default they are in characters."""
        widths = [max(map(width_of, column)) for column in zip(self.header, *self.rows, strict=True)]
        for text, columns in itertools.chain.from_iterable(reversed(self.spans())):
            widths[columns[0]] += max(width_of(text) + gap - sum(widths[c] + gap for c in columns), 0)
        return widths


def format_of_file(path: PathLike) -> str:
    if (suffix := Path(path).suffix.lower()) not in FORMATS:
        raise RatelabError(f"cannot tell the format of {path}; end it in one of {', '.join(FORMATS)}")
    return FORMATS[suffix]


def with_minus(figure: str) -> str:
    """Put a minus sign, which is as wide as a plus, in place of a number's hyphen."""
    return re.sub(r"(?<![\w.])-(?=\d)", "−", figure)


def as_text(table: Table) -> str:
    def padded(text: str, width: int, share_before: float) -> str:
        room = width - cell_len(text)  # a Chinese character takes two places
        before = math.ceil(room * share_before)
        return " " * before + text + " " * (room - before)

    widths, rows = table.widths(), []
    for spans in table.spans():
        rows.append([padded(text, sum(widths[c] + 2 for c in span) - 2, 0.5) for text, span in spans])
    for row in (table.header, *table.rows):
        rows.append([padded(cell, widths[column], column > 0) for column, cell in enumerate(row)])
    lines = ("  ".join(row).rstrip() for row in rows)
    return "\n".join([table.title, *lines, *table.footnotes])


def as_markdown(table: Table) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&$~]", r"\\\g<0>", text)

    cells = [table.emphasized(index, map(escaped, row), "**{}**") for index, row in enumerate(table.rows)]
    headings = (", ".join(filter(None, column)) for column in zip(*table.groups, table.header, strict=True))
    header, *rows = ("| " + " | ".join(row) + " |" for row in (map(escaped, headings), *cells))
    grid = "\n".join([header, "|:--|" + "--:|" * (len(table.header) - 1), *rows])
    return "\n\n".join([escaped(table.title), grid, *map(escaped, table.footnotes)]) + "\n"


def as_csv(rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe, and numbers stay as they are."""
    writer = csv.writer(buffer := io.StringIO())
    for row in rows:
        writer.writerow(_FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell for cell in row)
    return buffer.getvalue()
