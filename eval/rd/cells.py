"""The cells of a text table, and the numbers in them, however a spreadsheet or a script wrote them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping

from ratelab.disk.files import read_bytes, read_text
from ratelab.errors import RatelabError, warn

DELIMITERS = "\t;,| "
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]{3,5}[!?])|%|//)')  # but not a spreadsheet's error, as #DIV/0!
_TRAILING_COMMENT = re.compile(r"([,;\s][\d.]{1,30})\s{1,99}#\s.*")  # after a row's last number
_NO_VALUE = {"", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"}
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
"""For each decimal mark, a number whose thousands are separated by the other."""
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d*)?")


def read_lines(path: str) -> tuple[list[str], dict[int, str]]:
    """A file's lines with its comments blanked, and the lines that are comments, by their indices."""
    try:
        text = read_text(path)
    except RatelabError:
        text = read_bytes(path).decode("cp1252", "replace").replace("\r\n", "\n").replace("\r", "\n")
        warn(f"{path} is not UTF-8, and is read as Windows-1252; if its names look wrong, save it as UTF-8")
    text = re.sub("[\0\u200b\ufeff]", "", unicodedata.normalize("NFKC", text))
    lines = re.sub(r'\A"?sep=."?\n', "\n", text).split("\n")  # Excel's hint for the delimiter
    comments = {index: line.strip() for index, line in enumerate(lines) if _COMMENT.match(line)}
    lines = [line if '"' in line else _TRAILING_COMMENT.sub(r"\1", line) for line in lines]
    return ["" if index in comments else line for index, line in enumerate(lines)], comments


def split(lines: Iterable[str], delimiter: str) -> dict[int, list[str]]:
    """The rows that hold anything, by the index of their last line. Other text may raise `csv.Error`."""
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows = ([" ".join(cell.split()).removeprefix("'") for cell in row] for row in reader)
    return {reader.line_num - 1: row for row in rows if any(row)}  # noqa: B035 (the reader counts on)


def is_blank(cell: str) -> bool:
    return cell.strip("-:").lower() in _NO_VALUE


def is_number(cell: str) -> bool:
    return not is_blank(cell) and number(cell) is not None


def number(cell: str, mark: str = "") -> float | None:
    """A cell's number. An empty cell gives NaN, and text gives None.

    `mark` is the decimal mark, which decides whether "1,234" is over a thousand. Without one, it is not.
    """
    if is_blank(cell):
        return math.nan
    bare = _bare(cell)
    for decimal, grouped in _GROUPED.items():
        if grouped.fullmatch(bare) and (decimal == mark or not _AMBIGUOUS.fullmatch(bare)):
            bare = bare.replace(_OTHER_MARK[decimal], "")
            break
    try:
        return float(bare.replace(",", ".")) if "_" not in bare else None
    except ValueError:
        return None


def decimal_marks(path: str, columns: Mapping[int, set[str]], small: set[int]) -> dict[int, str]:
    """The mark by which each column's "1,234" is read: that of its other cells, or else that of the table.

    `small` names the columns that cannot reach a thousand. They need no mark, and all their cells show one.
    """
    shown = {column: set[str]() for column in columns}
    for column, cells in columns.items():
        for bare in map(_bare, filter(is_number, cells)):
            last = max(".,", key=bare.rfind)
            if last in bare and (column in small or not _AMBIGUOUS.fullmatch(bare)):
                shown[column].add(last if bare.count(last) == 1 else _OTHER_MARK[last])
    everywhere, marks = set().union(*shown.values()), dict.fromkeys(columns, "")
    for column in columns.keys() - small:
        unclear = (cell for cell in columns[column] if "," in cell and _AMBIGUOUS.fullmatch(_bare(cell)))
        if len(evidence := shown[column] or everywhere) == 1:
            (marks[column],) = evidence
        elif cell := min(unclear, default=""):
            warn(f"{path}: the comma in {cell!r} is read as decimal; if it separates thousands, remove it")
    return marks


def _bare(cell: str) -> str:
    bare = re.sub(r"(?i)(db|bpp|%)$", "", cell).strip().replace("−", "-")
    return re.sub("[ '’]", "", bare) if _SPACED.fullmatch(bare) else bare
