"""`ratelab measure`."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import Annotated

from typer import Argument, Option

from ratelab.cli import common
from ratelab.disk.files import check_distinct, write_bytes
from ratelab.disk.names import printable, some
from ratelab.errors import RatelabError, warn

HELP = common.epilog(
    "ratelab measure photo.png photo.jpg",
    "ratelab measure photos/ decoded/ --metrics psnr,lpips,fid,mine.py:edges",
)


def measure(
    original: Annotated[Path, Argument(metavar="A", help="The original image, or a folder of them.")],
    decoded: Annotated[Path, Argument(metavar="B", help="The other image, or a folder with the same stems.")],
    metrics: common.Metrics = None,
    deep: Annotated[bool, Option("--deep", help="Measure at the original's depth, not in 8 bits.")] = False,
    device: common.Device = None,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="Also write the figures there.")] = None,
) -> None:
    """Measure how close images are to their originals.

    For folders, the last row has the means, and the value of each metric of a whole set, such as FID. An
    image that has no partner or cannot be read does not stop the rest, and the exit code is then 3.
    """
    from ratelab import read_image
    from ratelab.eval.quality.lookup import choose_metrics
    from ratelab.eval.quality.names import METRICS
    from ratelab.eval.quality.pairing import partners
    from ratelab.eval.quality.probes import metric_doubts
    from ratelab.eval.quality.reported import Measurement
    from ratelab.tensors.devices import choose_device

    if original.is_dir() != decoded.is_dir() and original.exists() and decoded.exists():
        raise RatelabError("name two images or two folders")
    pairs = partners(original, decoded) if original.is_dir() else {original: [decoded]}
    if out:
        for path in itertools.chain(pairs, *pairs.values()):
            check_distinct(path, out)
    names = {a: a.relative_to(original).as_posix() if original.is_dir() else a.name for a in pairs}
    chosen, place = choose_metrics(common.split_lists(metrics) or METRICS), choose_device(device or "cpu")
    for doubt in metric_doubts(chosen.values(), list(names.values()), place):
        warn(doubt)
    measurement, rows = Measurement(chosen, place, deep=deep), dict[str, dict[str, float]]()

    def add(a: Path) -> None:
        if len(pairs[a]) != 1:
            raise RatelabError(f"{a} has {'several partners' if pairs[a] else 'no partner'} in {decoded}")
        (b,) = pairs[a]
        row = names[a] if original.is_dir() else b.name
        # No variable holds the images here, so large ones are freed as soon as they are rounded.
        rows[row] = measurement.add(read_image(a), read_image(b), names[a])

    try:
        if original.is_dir():
            common.for_each("Measuring", list(pairs), add)
        else:
            add(original)
    finally:
        if rows:
            for change, changed in measurement.changes.items():
                warn(printable(f"{change}: {some(changed)}"))
            if len(rows) > 1:
                rows[f"mean of {len(rows)}"] = _means(rows, list(chosen))
            try:
                list(rows.values())[-1].update(measurement.distances())
            finally:  # a distance that fails does not take the other figures with it
                _show(list(chosen), rows, out)


def _means(rows: Mapping[str, Mapping[str, float]], keys: list[str]) -> dict[str, float]:
    """The means of the finite values, since one exact image would make the mean PSNR infinite."""
    means, left_out = {}, dict[tuple[str, ...], list[str]]()
    for key in keys:
        finite = [row[key] for row in rows.values() if math.isfinite(row[key])]
        means[key] = fmean(finite) if finite else sum(row[key] for row in rows.values())
        if 0 < len(finite) < len(rows):
            images = tuple(name for name, row in rows.items() if not math.isfinite(row[key]))
            left_out.setdefault(images, []).append(key)
    for images, listed in left_out.items():
        metrics = ", ".join(listed)
        warn(f"left out of the mean of {metrics}, as infinite or undefined: {printable(some(images))}")
    return means


def _show(keys: list[str], rows: Mapping[str, Mapping[str, float]], out: Path | None) -> None:
    from ratelab.eval.reporting.formats import Table, as_csv, as_text

    lines = [[printable(name), *(row.get(key, math.nan) for key in keys)] for name, row in rows.items()]
    cells = [[str(name), *("n/a" if v != v else f"{v:.6g}" for v in values)] for name, *values in lines]
    print(as_text(Table("", ["image", *keys], cells, [])).lstrip("\n"))
    if out is not None:
        write_bytes(out, as_csv([["image", *keys], *lines]).encode())
