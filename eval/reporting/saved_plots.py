"""The plots in a study's folder.

Loading matplotlib and drawing take longer than the rest of a run that is fully cached. So each file carries a
hash of all that it was drawn from, and is kept as long as that hash holds.
"""

import functools
import hashlib
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from ratelab.disk.names import file_stems
from ratelab.display import plot_style
from ratelab.eval.quality.names import METRICS
from ratelab.eval.reporting.selection import Selection, select
from ratelab.eval.reporting.styles import curve_styles
from ratelab.eval.study import Study

_DPI = 200
_SUFFIXES = (".png", ".svg", ".pdf")


def plot_files(study: Study, folder: Path) -> dict[str, bytes]:
    """The plots of PSNR, of MS-SSIM and of each metric beyond the built-in ones, where they were measured."""
    own = [results.curves[name] for results in study.sets for name in results.own_names()]
    measured = [key for key in study.labels or ["psnr-rgb"] if any(curve.has(key) for curve in own)]
    metrics = [key for key in measured if key in ("psnr-rgb", "ms-ssim-rgb") or key not in METRICS]
    stems = {key: f"rd-{stem}" for key, stem in file_stems(metrics, ["ms-ssim"]).items()}
    stems |= {"psnr-rgb": "rd", "ms-ssim-rgb": "rd-ms-ssim"}
    files = {} if metrics else _drawn(study, None, "rd", "")
    for key in metrics:
        selection = select(study, key)
        stamp = _stamp(selection)
        files |= _kept(folder, stems[key], stamp) or _drawn(study, selection, stems[key], stamp)
    return files


def _drawn(study: Study, selection: Selection | None, stem: str, stamp: str) -> dict[str, bytes]:
    """One plot's files. Without a selection of curves, it shows the lossless codecs as bars."""
    from ratelab.eval.reporting import paper, plots

    choices = plots.Choices(log=True, width="page")
    figure = plots.draw(selection, choices) if selection else plots.lossless_bars(study.sets[0])
    paper.fix_layout(figure)
    return {stem + suffix: paper.file_of(figure, suffix, _DPI, stamp) for suffix in _SUFFIXES}


def _kept(folder: Path, stem: str, stamp: str) -> dict[str, bytes]:
    with suppress(OSError):
        files = {stem + suffix: (folder / (stem + suffix)).read_bytes() for suffix in _SUFFIXES}
        if stamp and all(stamp.encode() in data for data in files.values()):
            return files
    return {}


def _stamp(selection: Selection) -> str:
    """A hash of all that a plot is drawn from. Names beyond ASCII get none, as the fonts matter too."""
    (metric,) = selection.metrics
    curves = [
        (results.name, curve.name, curve.title, [values.tolist() for values in curve.points(metric)])
        for results in selection.sets
        for curve in results.curves.values()
        if curve.has(metric)
    ]
    panels = metric, selection.study.label(metric), [results.name for results in selection.sets]
    inputs = repr((panels, curves, selection.names, curve_styles(selection), selection.warnings()))
    digest = hashlib.sha256((inputs + _code()).encode(errors="replace")).hexdigest()
    return f"ratelab {digest[:32]}" if inputs.isascii() else ""


@functools.cache
def _code() -> str:
    sources = [Path(plot_style.__file__), *sorted(Path(__file__).parents[1].rglob("*.py"))]
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, sources)))
    return digest.hexdigest() + metadata.version("matplotlib")
