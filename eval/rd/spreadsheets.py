"""Curves in text tables, as spreadsheets and scripts save them.

A header is any row with a rate in it. Several codecs may be named in a column, stand side by side with a rate
each, or follow one another under titles. A table with a row for each image is averaged at each setting.
"""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ratelab.disk.names import some
from ratelab.errors import RatelabError, warn
from ratelab.eval.quality.names import METRICS
from ratelab.eval.rd import cells, headings
from ratelab.eval.rd.curves import Curve
from ratelab.eval.rd.image_sets import named_set, set_of_images

_SUMMARIES = {"total", "sum", "average", "avg", "mean"}
_MOST_COLUMNS = 1000
_SUBJECT = re.compile(r'data for "([^"]+)" on (\w+)')  # as tensorflow/compression's files begin


class NoTableError(RatelabError):
    """A text file that holds no table of results at all."""


class _Block(NamedTuple):
    """A header, the row above it, and the rows below it by the indices of their lines."""

    header: list[str]
    above: list[str]
    rows: dict[int, list[str]]


class _Row(NamedTuple):
    """One point of one curve, or one image at one point."""

    image: str
    settings: tuple[str, ...]
    """The cells of the columns that are headed as settings."""
    cells: Sequence[str]
    values: dict[str, float]


def read_sheet(path: str) -> list[Curve]:
    """A file's curves, with the values as they are written, and the data sets that the file names."""
    lines, comments = cells.read_lines(path)
    blocks = _blocks(path, lines, comments)
    found: dict[tuple[str, str], list[_Row]] = {}
    spellings: dict[str, str] = {}
    for block in blocks:
        for index, dataset, name, row in _rows(path, block, titled=len(blocks) > 1):
            rows = found.setdefault((dataset, spellings.setdefault(name.casefold(), name)), [])
            if rows and rows[0].values.keys() != row.values.keys():
                raise RatelabError(f"{path}, line {index + 1}: {name or 'it'} had other columns further up")
            rows.append(row)
    if not found:
        needed = "a header such as codec,bpp,psnr and rows below it"
        raise NoTableError(f"{path} is not a curve: it needs {needed}")
    subject = _SUBJECT.search("\n".join(comments.values()))
    name, dataset = subject.groups() if subject else (_name_of_file(Path(path)), "")
    return [_curve(path, own or name, its_set or dataset, rows) for (its_set, own), rows in found.items()]


def _blocks(path: str, lines: list[str], comments: dict[int, str]) -> list[_Block]:
    """Split a file at its headers, with the delimiter that gives a header and the most rows of numbers."""
    readings, problem = [], None
    for delimiter in cells.DELIMITERS:
        try:
            rows = cells.split(lines, delimiter)
        except csv.Error as error:
            problem = error
            continue
        counted = {index for index, row in rows.items() if sum(map(cells.is_number, row)) > 1}
        headers = {i: row for i, row in rows.items() if i not in counted and headings.is_header(row)}
        if counted and min(headers, default=len(lines)) > min(counted):
            headers |= _commented_headers(comments, {i: rows[i] for i in counted}, delimiter, headers)
        readings.append((bool(headers), len(counted), rows, headers))
    if not readings:
        raise RatelabError(f"{path} is not a table: {problem}")
    *_, rows, headers = max(readings, key=lambda reading: reading[:2])
    blocks: list[_Block] = []
    above: list[str] = []
    for index in sorted(rows.keys() | headers.keys()):
        if index in headers:
            if blocks and blocks[-1].rows and not any(map(cells.is_number, above)):
                blocks[-1].rows.popitem()  # the titles of this block
            blocks.append(_Block(headers[index], above, {}))
            above = []
        else:
            above = rows[index]
            if blocks:
                blocks[-1].rows[index] = above
    return blocks


def _commented_headers(
    comments: dict[int, str], data: dict[int, list[str]], delimiter: str, plain: dict[int, list[str]]
) -> dict[int, list[str]]:
    """Headers that are written as comments, as NumPy writes them, or that comments describe in words."""
    headers, waiting = {}, list[int]()
    for index in sorted(i for i in comments.keys() | data.keys() if i < min(plain, default=math.inf)):
        if index in comments:
            waiting.append(index)
        elif waiting:
            width = _width(data[index])
            # A "#" may also head a column of row numbers.
            texts = (t for i in waiting for t in (comments[i], comments[i].lstrip("#%/ \t")))
            header = headings.described_header((comments[i] for i in waiting), width)
            for text in texts:
                with suppress(csv.Error):
                    row = cells.split([text], delimiter).get(0, [])
                    if _width(row) == width and headings.is_commented_header(row):
                        header = row
            if header:
                headers[waiting[-1]] = header
            waiting = []
    return headers


def _width(row: list[str]) -> int:
    return max((column for column, cell in enumerate(row, 1) if cell), default=0)


def _rows(path: str, block: _Block, *, titled: bool) -> Iterator[tuple[int, str, str, _Row]]:
    """Yield each row with its line's index, its data set and its curve's name. Either may be unnamed."""
    width = len(block.header)
    if width > _MOST_COLUMNS:
        raise RatelabError(f"{path} has {width} columns, and at most {_MOST_COLUMNS} are read")
    try:
        first = next(iter(block.rows.values()), [])
        layout = headings.layout_of(block.header, block.above, first, titled=titled)
    except RatelabError as error:
        raise RatelabError(f"{path}: {error}") from None
    rows = {index: row + [""] * (width - len(row)) for index, row in block.rows.items()}
    keys = {column: key for _, columns in layout.curves for key, column in columns.items()}
    small = {column for column, key in keys.items() if headings.is_small(key, block.header[column])}
    marks = cells.decimal_marks(path, {c: {row[c] for row in rows.values()} for c in keys}, small)
    names = {"codec": "", "dataset": "", "image": ""}
    for index, row in rows.items():
        labels = {kind: row[column] for kind, column in layout.labels.items() if row[column]}
        if _SUMMARIES & {cell.lower() for cell in (row[0], *labels.values())}:
            continue
        names |= labels  # an empty cell repeats the one above
        if sum(map(bool, row)) == 1 and not any(map(cells.is_number, row)):  # a title or a footnote
            continue
        if any(row[width:]):
            raise RatelabError(
                f"{path}, line {index + 1}, has more cells than the header; "
                "are there decimal commas or thousands separators between commas?"
            )
        for title, columns in layout.curves:
            if all(cells.is_blank(row[column]) for column in columns.values()):
                continue
            values = {}
            for key, column in columns.items():
                if (value := cells.number(row[column], marks[column])) is None and key in ("bpp", *METRICS):
                    raise RatelabError(
                        f"{path}, line {index + 1}: {row[column]!r} is not a number; fix the cell or empty it"
                    )
                values[key] = math.nan if value is None else value
            settings = tuple(row[column] for column in layout.settings)
            name = " ".join(filter(None, [names["codec"], title]))
            yield index, names["dataset"], name, _Row(names["image"], settings, row[:width], values)


def _curve(path: str, name: str, dataset: str, rows: list[_Row]) -> Curve:
    images, warnings = {row.image for row in rows}, []
    if images != {""}:
        points, images = _means(path, name, rows)
        dataset = dataset or set_of_images(images)
        if any("yuv4" in image.lower() for image in images):
            warnings.append("its images are YUV files, so its PSNR may not be that of RGB")
    else:
        points = [list(row.values.values()) for row in rows]
        settings = [row.settings for row in rows if any(row.settings)]
        if len(set(settings)) < len(settings):
            warn(
                f"{name} in {path} has several rows at one setting, and each is taken as a point; "
                "if they are single images, name those in a column headed image"
            )
    columns = zip(rows[0].values, map(list, zip(*points, strict=True)), strict=True)
    results = {key: values for key, values in columns if key == "bpp" or not all(map(math.isnan, values))}
    return Curve(name, results, dataset=dataset, warnings=tuple(warnings))


def _means(path: str, name: str, rows: list[_Row]) -> tuple[list[list[float]], set[str]]:
    """The mean at each setting, over the images that every setting has, and those images."""
    points: dict[object, dict[str, list[float]]] = {}
    for row, setting in zip(rows, _settings(path, name, rows), strict=True):
        points.setdefault(setting, {})[row.image] = list(row.values.values())
    shared = set.intersection(*map(set, points.values()))
    if not shared:
        raise RatelabError(f"{name} in {path} has a row for each image, but no image has every setting")
    if lacking := sorted({row.image for row in rows} - shared):
        warn(f"{name} in {path} lacks some settings for {some(lacking, 1)}, so every mean leaves those out")
    with np.errstate(all="ignore"):
        means = [np.mean([at[image] for image in sorted(shared)], 0).tolist() for at in points.values()]
    return means, shared


def _settings(path: str, name: str, rows: list[_Row]) -> list[object]:
    """Each row's setting: by the columns headed as such, or else by one that repeats for each image."""

    def is_unique(settings: Sequence[object]) -> bool:
        return len({(row.image, setting) for row, setting in zip(rows, settings, strict=True)}) == len(rows)

    settings = [tuple(cells.number(c) if cells.is_number(c) else c for c in row.settings) for row in rows]
    if rows[0].settings and is_unique(settings):
        return list(settings)
    images = len({row.image for row in rows})
    for column in zip(*(row.cells for row in rows), strict=False) if len(rows) > images else ():
        if len(set(column)) * images == len(rows) and is_unique(column):
            return list(column)
    raise RatelabError(
        f"{name} in {path} has a row for each image, but no column, such as quality, qp or lambda, "
        "tells an image's rows apart"
    )


def _name_of_file(file: Path) -> str:
    """A file's stem, or its project and version if it is like Cool-chic's `results/v5.0/image-kodak.tsv`."""
    *folders, version = ["", *file.absolute().parent.parts]
    if not (re.fullmatch(r"v\d+(\.\d+)+", version) and named_set(file.stem) and "-" in file.stem):
        return file.stem
    return f"{folders[-2]} {version}" if folders[-1] == "results" else version
