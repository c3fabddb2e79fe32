"""What the columns of a table of results hold, from its header or from the comments above it."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ratelab.errors import RatelabError
from ratelab.eval.quality.names import METRICS, known_metric, metric_key
from ratelab.eval.rd.cells import is_blank, is_number

_RATE = re.compile(
    r"(?i)(?<![a-z])(bit-?rate|rate)?[ _(\[]{0,3}(bpp|bits?[ /_-]{1,3}(per[ _-])?(pixel|px))(?![a-z])[)\]]?"
    r"|^(bit-?)?rate$"
)
_LABELS = {
    "codec": {"codec", "name", "method", "model", "label", "curve", "algorithm"},
    "dataset": {"dataset", "data-set", "set", "data", "test-set"},
    "image": {
        word + suffix
        for word in ("image", "img", "picture", "photo", "file", "path", "seq", "sequence")
        for suffix in ("", "name", "-name", "-id", "-path")
    },
}
_SETTINGS = {"quality", "q", "qp", "crf", "lambda", "lmbda", "λ", "setting", "point"}
_ROW_NUMBERS = {"#", "no", "id", "index", ""}
_SIZES = {"width", "height", "w", "h", "channels", "n-pixels", "n-frames"}
_IMAGE_NAME = re.compile(r"(?i).*\.(png|jpe?g|ppm|pgm|bmp|tiff?|webp|yuv)|kodim\d+")
_CHECKPOINT = re.compile(r"(?i)ckpt|checkpoint|\.(pth?|safetensors)\b")
_SPELLINGS = {"msssim": "ms-ssim", "rgb-psnr": "psnr", "y-psnr": "psnr-y"}
_AS_WRITTEN = {"fid", "kid", "nlpd", "psnr-hvs", "wasserstein"}  # programs for 0.2 ask for results["FID"]
_TOTALS = ("total", "sum", "all", "overall", "", "real", "actual", "file")  # the likeliest first
_PLACES = {"first": 0, "1st": 0, "left": 0, "second": 1, "2nd": 1, "right": 1, "third": 2, "3rd": 2}
_DESCRIPTION = re.compile(rf"(?i)\b(?:({'|'.join(_PLACES)})(?: column\b|:)|col(?:umn|\.)? ?([1-9])\b)(.*)")
_SMALL = re.compile("snr|ssim|lpips|dists")
_METRIC = re.compile(r"(?i)\b(ms[-_ ]?ssim|ssim|psnr|mse|lpips|dists|vmaf)\b")

CurveColumns = tuple[str, dict[str, int]]
"""A curve's title, and its columns by their keys. They serve several curves if another column names those."""


class Layout(NamedTuple):
    labels: dict[str, int]
    """The columns that name a row's "codec", "dataset" and "image", where there are such."""
    settings: list[int]
    """The columns that hold the codec's setting."""
    curves: list[CurveColumns]


def is_header(row: Sequence[str]) -> bool:
    cells = [cell for cell in row if cell]
    return len(cells) > 1 and any(map(_RATE.search, cells)) and not any(map(is_number, cells))


def is_commented_header(row: Sequence[str]) -> bool:
    """Whether a comment is a header. A sentence may mention the rate too, so a heading must be known."""
    return is_header(row) and any(_RATE.fullmatch(cell) or known_metric(key_of(cell)) for cell in row)


def is_small(key: str, heading: str) -> bool:
    """Whether a column's values cannot reach a thousand. Those of a rate without a unit can."""
    return not heading.lower().endswith("rate") if key == "bpp" else bool(_SMALL.search(key))


def described_header(comments: Iterable[str], width: int) -> list[str] | None:
    """The header that comments such as "The second column contains PSNR values" stand for.

    The result files of tensorflow/compression have these, and write luma as "PSNR/sRGB/Y'".
    """
    header = [""] * width
    for found in filter(None, map(_DESCRIPTION.search, comments)):
        column, text = _PLACES[found[1].lower()] if found[1] else int(found[2]) - 1, found[3]
        if column < width and (metric := _METRIC.search(text)):
            planes = re.search(r"(?i)\b(?:(y'?cb'?cr|yuv)|y|luma)\b", text)
            header[column] = metric[1].lower() + ("" if not planes else "-ycbcr" if planes[1] else "-y")
            header[column] += " dB" * bool(re.search(r"\bdB\b", text))
        elif column < width and _RATE.search(text):
            header[column] = "bpp"
    return header if is_header(header) else None


def layout_of(header: Sequence[str], above: Sequence[str], first: Sequence[str], *, titled: bool) -> Layout:
    """`above` is the row before the header, which may hold titles, and `first` is the row after it."""
    keys = [key_of(cell) for cell in header]
    samples = list(enumerate(first[: len(keys)]))
    files = [column for column, cell in samples if _IMAGE_NAME.fullmatch(cell)]
    checkpoints = {column for column, cell in samples if _CHECKPOINT.search(cell)}
    labels = {"image": files[0]} if files else {}
    for column, key in enumerate(keys):
        kind = next((kind for kind, headings in _LABELS.items() if key in headings), None)
        if kind and column not in labels.values() and not (kind == "image" and column in checkpoints):
            labels.setdefault(kind, column)
    is_text = first and not (is_blank(first[0]) or is_number(first[0]))
    if is_text and 0 not in labels.values() and keys[0] not in _SETTINGS and not _RATE.search(header[0]):
        labels.setdefault("codec", 0)  # a first column of names, whatever its heading
    passed_over = _SETTINGS | _ROW_NUMBERS | (_SIZES if "image" in labels else set())
    usable = [c for c, key in enumerate(keys) if c not in labels.values() and key not in passed_over]
    curves = _curve_columns(header, usable, above, titled=titled and "codec" not in labels)
    return Layout(labels, [column for column, key in enumerate(keys) if key in _SETTINGS], curves)


def key_of(heading: str) -> str:
    """`PSNR (dB)` is `psnr-rgb`, and `MS_SSIM [dB]` is `ms-ssim-db`. Others stay as they are written."""
    words = "-".join(re.findall(r"[^\s_()\[\]/↑↓.:,-]+", heading.lower()))
    bare = re.sub(r"(-in)?-db\b", "", words)
    key = metric_key(_SPELLINGS.get(bare, bare))
    if "ssim" in key and key in METRICS and bare != words:
        return key.replace("-rgb", "-db")
    roles = (*_LABELS.values(), _SETTINGS, _ROW_NUMBERS, _SIZES)
    known = known_metric(key) or any(key in headings for headings in roles)
    written = heading.strip(" _-:")
    return key if known and metric_key(written) not in _AS_WRITTEN else written


def _curve_columns(
    header: Sequence[str], usable: list[int], above: Sequence[str], *, titled: bool
) -> list[CurveColumns]:
    """Group columns into curves. Several rates belong to curves side by side, or are a total and parts."""
    of_a_metric = {header[c]: c for c in usable if header[c].startswith("bpp:")}  # as in `Curve.results`
    usable = [c for c in usable if header[c] not in of_a_metric]
    rates = {c: _RATE.sub("", header[c]).strip(" _-:()[]/") for c in usable if _RATE.search(header[c])}
    if not rates:
        raise RatelabError("no column holds the rate")
    curves = _by_name(header, usable, rates) or _by_place(header, usable, rates, above, titled=titled)
    if len(rates) > 1 and set.intersection(*(set(columns) for _, columns in curves)) == {"bpp"}:
        if totals := _totals(header, rates):
            usable = [c for c in usable if c in totals or c not in rates]
            curves = _by_place(header, usable, dict.fromkeys(totals, ""), above, titled=titled)
        if any(len(columns) == 1 for _, columns in curves):
            listed = ", ".join(header[column] for column in rates)
            raise RatelabError(f"it is unclear which of {listed} is the whole rate; head that one bpp")
    return [(title, columns | of_a_metric) for title, columns in curves]


def _totals(header: Sequence[str], rates: dict[int, str]) -> list[int]:
    """The columns that hold a whole rate. `rates` has what each rate's heading says beside "bpp"."""
    for word in _TOTALS:
        if found := [column for column, qualifier in rates.items() if qualifier.lower() == word]:
            return [column for column in found if not header[column].lower().endswith("rate")] or found
    return []


def _by_name(header: Sequence[str], usable: list[int], rates: dict[int, str]) -> list[CurveColumns]:
    """Find curves by headings such as `A bpp, B bpp, A PSNR, B PSNR`, in any order. Others give none."""
    curves = {name: {"bpp": column} for column, name in rates.items() if name}
    if not len(curves) == len(rates) > 1:
        return []
    for column in (column for column in usable if column not in rates):
        if name := max((name for name in curves if _unnamed(header[column], name)), key=len, default=""):
            curves[name][key_of(_unnamed(header[column], name))] = column
    return list(curves.items()) if all(len(columns) > 1 for columns in curves.values()) else []


def _by_place(
    header: Sequence[str], usable: list[int], rates: dict[int, str], above: Sequence[str], *, titled: bool
) -> list[CurveColumns]:
    """Give each rate the columns around it, with as many before it as stand before the first rate."""
    places = [place for place, column in enumerate(usable) if column in rates]
    starts, several, curves = [place - places[0] for place in places], len(rates) > 1, list[CurveColumns]()
    for (rate, name), start, end in zip(rates.items(), starts, [*starts[1:], len(usable)], strict=True):
        name = name if several else ""
        around = (column for column in usable[start:end] if column not in rates)
        others = {key_of(_unnamed(header[column], name) or header[column]): column for column in around}
        over = above[usable[start - 1] + 1 if start else 0 : usable[end - 1] + 1]
        titles = [cell for cell in over if (several or titled) and not (is_blank(cell) or is_number(cell))]
        title = name or (titles[-1] if titles else str(len(curves) + 1) * several)
        curves.append((title, {"bpp": rate} | others))
    return curves


def _unnamed(heading: str, name: str) -> str:
    """A heading without a curve's name. It is empty if the name is not there, or is a metric's own suffix."""
    before, found, after = heading.partition(name) if name else ("", "", "")
    joints = before[-1:] + found[:1], found[-1:] + after[:1]
    is_whole = found and not any(len(joint) == 2 and joint.isalpha() for joint in joints)
    return before + after if is_whole and not known_metric(key_of(heading)) else ""
