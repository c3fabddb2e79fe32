"""One image through every codec at about the same rate, for the report's viewer and for `crops`."""

import base64
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from PIL import Image

from ratelab.errors import RatelabError
from ratelab.eval.running.averaging import Averages
from ratelab.eval.running.candidates import Candidate, largest_first
from ratelab.eval.running.harness import Harness
from ratelab.eval.running.session import Request, Session
from ratelab.eval.running.sources import Source
from ratelab.eval.running.sweeps import SweepPoint
from ratelab.eval.running.tasks import RATE_TOLERANCE, Outcome, View, failure_in
from ratelab.eval.study import VIEW_SIDE
from ratelab.pixels import to_pillow

Box = tuple[int, int, int, int]
"""Left, top, width and height."""
Rates = Mapping[SweepPoint, float]
"""A codec's settings, and their rates on one image."""
Measured = Mapping[Candidate, Rates]

MAX_PICTURES = 96  # bounds the report at about 12 MB
POSITIONS = (0.15, 0.55)  # between the lowest and the highest log-rate that every codec was seen to reach
_CELL = 8


def make_views(
    harness: Harness, averages: Averages, titles: Mapping[Candidate, str]
) -> Iterator[dict[str, Any]]:
    """For a few evenly spread images at two rates: a part of the original, and that part from each codec."""
    session, images = harness.session, averages.images
    most = max(MAX_PICTURES // (len(POSITIONS) * (len(titles) + 1)), 1) if titles else 0
    count, wanted = min(harness.plan.views, len(images), most), []
    for image in (images[int((i + 0.5) * len(images) / count)] for i in range(count)):
        measured = {
            c: {setting: float(rows["bpp"][image]) for setting, rows in averages.points[c.name].items()}
            for c in titles
        }
        rates = sorted({shared_rate(measured, position) for position in POSITIONS})
        wanted += [(harness.sources[image], bpp, measured) for bpp in rates]
    for (source, bpp, _), outcomes in zip(wanted, pictures_near(session, wanted), strict=True):
        try:
            original = to_pillow(session.original(source))
        except RatelabError:
            continue
        pictures = {c: Image.open(io.BytesIO(o["file"])) for c, o in outcomes.items() if "file" in o}
        box = busiest_box(original, list(pictures.values()), (VIEW_SIDE, VIEW_SIDE))
        tiles = [
            {"name": titles[c], "error": failure_in(outcome)}
            | ({"bpp": outcome["bpp"], "picture": _embedded(pictures[c], box)} if c in pictures else {})
            | {"psnr": outcome["psnr"] if math.isfinite(outcome.get("psnr", math.nan)) else None}
            for c, outcome in outcomes.items()
        ]
        yield {
            "image": source.name,
            "bpp": bpp,
            "box": box,
            "original": _embedded(original, box),
            "tiles": tiles,
        }


def pictures_near(
    session: Session, wanted: Sequence[tuple[Source, float, Measured]]
) -> Iterator[dict[Candidate, Outcome]]:
    """Each codec's view of each image at a rate, in the order asked. The workers go on meanwhile."""
    rows = [{c: _request(c, source, bpp, rates[c]) for c in rates} for source, bpp, rates in wanted]
    distinct = dict.fromkeys(row[candidate] for row in rows for candidate in largest_first(row))
    arriving, outcomes = session.run(distinct, len(distinct)), dict[Request, Outcome]()
    for place, row in enumerate(rows):
        while not outcomes.keys() >= set(row.values()):
            outcomes.update([next(arriving)])
        yield {candidate: outcomes[request] for candidate, request in row.items()}
        # Whole pictures are large, so only those stay that a later row shows.
        outcomes = {r: outcomes[r] for later in rows[place + 1 :] for r in later.values() if r in outcomes}


def _request(candidate: Candidate, source: Source, bpp: float, rates: Rates) -> Request:
    """A codec of fixed points gives its nearest. Any other is searched, unless a point is close enough."""
    setting = nearest_setting(rates, bpp)
    is_fixed = setting.label or candidate.kind != "measured" or len(set(candidate.codec.quality_range())) == 1
    if is_fixed or (setting.kind == "quality" and abs(math.log(rates[setting] / bpp)) < RATE_TOLERANCE):
        return Request(View(setting), candidate.codec_at(setting), source, candidate)
    known = tuple((float(point.value), rate) for point, rate in rates.items() if point.kind == "quality")
    return Request(View(SweepPoint("bpp", bpp), known), candidate.codec, source, candidate)


def nearest_setting(rates: Rates, bpp: float) -> SweepPoint:
    return min(rates, key=lambda setting: abs(math.log(rates[setting] / bpp)))


def shared_rate(measured: Measured, position: float) -> float:
    """A rate that all the codecs reach. Where one has fixed points, the others meet it at one of them."""
    low = max(min(rates.values()) for rates in measured.values())
    high = min(max(rates.values()) for rates in measured.values())
    bpp = low ** (1 - position) * high**position
    if fixed := next((rates for rates in measured.values() if next(iter(rates)).label), None):
        return float(f"{fixed[nearest_setting(fixed, bpp)]:.3g}")
    # On a grid of half octaves, so that adding a codec seldom moves the others' cached pictures.
    step = round(2 * math.log2(bpp))
    # A network is slow to encode, so a rate at which its sweep left a file stands in for the grid's.
    largest = largest_first(measured)[0]
    for rate in measured[largest].values() if largest.networks() else ():
        if round(2 * math.log2(rate)) == step and low <= rate <= high:
            return float(f"{rate:.3g}")
    return float(f"{2 ** (step / 2):.2g}")


def busiest_box(original: Image.Image, pictures: Sequence[Image.Image], size: tuple[int, int]) -> Box:
    """Where the codecs differ most from one another, or a lone one from the original."""
    width, height = min(size[0], original.width), min(size[1], original.height)
    compared = [*pictures, original][: max(len(pictures), 2)]
    total, squares = (np.zeros((original.height, original.width), np.float32) for _ in range(2))
    for picture in compared:
        total += (plane := np.asarray(picture.convert("L"), np.float32))
        squares += plane**2
    spread = np.sqrt((squares / len(compared) - (total / len(compared)) ** 2).clip(min=0))
    sums = np.pad(spread.cumsum(0, np.float64).cumsum(1), ((1, 0), (1, 0)))
    windows = (
        sums[height:, width:] - sums[:-height, width:] - sums[height:, :-width] + sums[:-height, :-width]
    )
    top, left = np.unravel_index(windows[::_CELL, ::_CELL].argmax(), windows[::_CELL, ::_CELL].shape)
    return int(left) * _CELL, int(top) * _CELL, width, height


def _embedded(picture: Image.Image, box: Box) -> str:
    left, top, width, height = box
    buffer = io.BytesIO()
    picture.crop((left, top, left + width, top + height)).save(
        buffer, "WEBP", lossless=True, method=0, quality=0
    )
    return "data:image/webp;base64," + base64.b64encode(buffer.getvalue()).decode()
