"""Comparing codecs on a set of images: the one call behind `ratelab compare`."""

import os
import platform
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import Any, get_args

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.progress import Progress as ProgressBar

from ratelab.codec import Codec
from ratelab.container import RlbCodec
from ratelab.errors import RatelabError, check_choice
from ratelab.eval.rd.bjontegaard import Method, Range, check_range
from ratelab.eval.rd.curves import METRICS, STRUCTURAL, Average
from ratelab.eval.results import CodecRecord, Comparison
from ratelab.eval.running.averaging import average_results
from ratelab.eval.running.cache import ResultCache, cache_home
from ratelab.eval.running.fingerprint import versions
from ratelab.eval.running.harness import Harness, Progress, overlap_windows
from ratelab.eval.running.inputs import (
    CodecLike,
    Entrant,
    baseline,
    choose_anchor,
    find_entrants,
    find_published,
    find_sources,
    printable,
)
from ratelab.eval.running.sweeps import DEFAULT_RANGE, Setting
from ratelab.eval.running.views import make_views
from ratelab.eval.running.workers import available_cores, start_workers
from ratelab.files import PathLike

_OWN_PICTURES = ("rd.png", "rd-ms-ssim.png")
_FLAG_DEFAULTS = {"method": "pchip", "average": "psnr", "views": 3, "anchor": None, "out": None}


def compare(
    images: PathLike | Sequence[PathLike] = (),
    codecs: CodecLike | Sequence[CodecLike] | Mapping[str, CodecLike] = (),
    *,
    out: PathLike | None = None,
    anchor: str | None = None,
    published: PathLike | Sequence[PathLike] = (),
    sweeps: str | Mapping[str, str] | None = None,
    metrics: Sequence[str] = tuple(METRICS),
    range: Range | None = None,
    method: Method = "pchip",
    average: Average = "psnr",
    views: int = 3,
    jobs: int = 1,
    scheduler: str | None = None,
    cache: PathLike | bool = True,
    progress: bool = False,
) -> Comparison:
    """Sweep codecs over images, through real files. With `out`, write the report there too.

    `images` are files and folders, or three sample photographs if none. `codecs` are specs, `Codec` objects
    or TOML files, in a mapping to name them. `sweeps` fixes settings, as in `{"webp": "quality:20,50,80"}`;
    the others adapt to cover `range`. `jobs=0` uses every core. docs/comparing.md has the rest.
    """
    paths, published, sweeps = _listed(images), _listed(published), sweeps or {}
    codecs = codecs if isinstance(codecs, Mapping) else _listed(codecs)
    metrics = list(dict.fromkeys(["psnr-rgb", *_listed(metrics)]))
    for metric in metrics:
        check_choice("metric", metric, METRICS)
    check_choice("method", method, get_args(Method))
    check_choice("average", average, get_args(Average))
    for what, number in (("jobs", jobs), ("views", views)):
        if not isinstance(number, int) or number < 0:
            raise RatelabError(f"{what} must be a whole number, 0 or more, not {number!r}")
    wanted = DEFAULT_RANGE if range is None else check_range(range)
    if out is not None:
        _check_writable(Path(out))
    sources = find_sources(paths, skip=[] if out is None else [Path(out, name) for name in _OWN_PICTURES])
    curve_files = find_published(published)
    entrants = find_entrants(codecs, sweeps)
    lossy = [entrant.name for entrant in entrants if entrant.sweep.kind != "lossless"]
    anchor_name = choose_anchor(anchor, lossy, curve_files)
    others = {curve.name: curve for _, curve in curve_files}
    anchor_psnr: list[float] = others[anchor_name].points()[1].tolist() if anchor_name in others else []
    anchor_reach = (min(anchor_psnr), max(anchor_psnr)) if anchor_psnr else None

    def windows(harness: Harness) -> dict[str, Range]:
        if range is not None:
            return dict.fromkeys(lossy, wanted)
        return overlap_windows(harness, wanted, anchor_name, anchor_reach, average)

    jobs = jobs or available_cores()
    store = ResultCache(cache_home() / "results" if cache is True else cache or None)
    with (
        closing(start_workers([e.codec for e in entrants], jobs, scheduler)) as workers,
        _bar(progress) as advance,
    ):
        harness = Harness(sources, entrants, workers, store, advance)
        harness.sweep(structural=bool(set(metrics) & set(STRUCTURAL)), average=average, windows=windows)
        averages = average_results(harness, metrics, average)
        pictures = make_views(harness, averages, views)

    records = [_record(e, digest, harness) for e, digest in zip(entrants, harness.fingerprints, strict=True)]
    descriptions = {record.name: record.describe() for record in records}
    curves = {name: replace(curve, description=descriptions[name]) for name, curve in averages.curves.items()}
    if curves and anchor_name not in curves | others:
        averages.notes.append(
            f"The anchor {anchor_name} has no curve, so {baseline(list(curves))} stands in."
        )
        anchor_name = baseline(list(curves))
    if others:
        averages.notes.append(
            "Published curves were measured by others. They compare only on the same images."
        )
    flags = {"method": method, "average": average, "views": views, "anchor": anchor, "out": out}
    comparison = Comparison(
        curves=curves | others,
        anchor=anchor_name if anchor_name in curves | others else None,
        lossless=sorted(averages.lossless, key=lambda result: result.bpp),
        images=[sources[image].name for image in averages.images],
        notes=averages.notes,
        failures=sorted(harness.failures),
        computed=harness.computed,
        cached=harness.cached,
        _ranges=dict.fromkeys(others, wanted) | windows(harness),
        _method=method,
        _average=averages.average,
        _records=records,
        _rows=harness.rows,
        _sources=sources,
        _facts=harness.facts,
        _views=pictures,
        _inputs=[*(source.path for source in sources), *(file for file, _ in curve_files)],
        _command=_command(paths, codecs, published, sweeps, metrics, range, flags),
        _machine=f"a Dask cluster ({scheduler})" if scheduler else f"{_processor()}, {jobs} at a time",
        _versions={"Python": platform.python_version()} | versions(),
    )
    if out is not None:
        comparison.save(out)
    return comparison


def _listed(items: Any) -> list[Any]:
    return [items] if isinstance(items, str | os.PathLike | Codec) else list(items)


def _check_writable(folder: Path) -> None:
    """Now, and not after an hour of measuring."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise RatelabError(f"cannot write to {folder}: {existing} is not a writable folder")


@contextmanager
def _bar(shown: bool) -> Iterator[Progress]:
    columns = ("Measuring", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn())
    # No refresh thread, and no redirected output: worker processes are forked from this one.
    quiet: dict[str, Any] = {"auto_refresh": False, "redirect_stdout": False, "redirect_stderr": False}
    with ProgressBar(*columns, console=Console(stderr=True), disable=not shown, **quiet) as bar:
        task, drawn = bar.add_task("", total=None), 0.0

        def advance(done: int, planned: int) -> None:
            nonlocal drawn
            if monotonic() - drawn > 0.2 or done == planned:
                bar.update(task, completed=done, total=planned, refresh=True)
                drawn = monotonic()

        yield advance


def _record(entrant: Entrant, digest: str, harness: Harness) -> CodecRecord:
    codec = entrant.codec
    settings = dict(codec.settings) if isinstance(codec.settings, Mapping) else {}
    plain = {key: value for key, value in codec.options.items() if isinstance(value, str | int | float)}
    weights = codec.weights_hash().hex() if isinstance(codec, RlbCodec) and codec.state_dict() else ""
    shown = (settings or plain) | ({"weights": weights} if weights else {})
    swept: list[Setting] = sorted(harness.rows[entrant.name])
    return CodecRecord(
        name=entrant.name,
        family=codec.name,
        settings=printable(", ".join(f"{key}={value}" for key, value in shown.items())) or "defaults",
        version=printable(str(codec.library_version())) or f"ratelab {versions()['ratelab']}",
        sweep="lossless"
        if swept[0].kind == "lossless"
        else f"{swept[0].kind}:{','.join(f'{s.value:g}' for s in swept)}",
        fingerprint=digest[:12],
    )


def _command(
    paths: list[PathLike],
    codecs: Sequence[CodecLike] | Mapping[str, CodecLike],
    published: Sequence[PathLike],
    sweeps: str | Mapping[str, str],
    metrics: list[str],
    bounds: Range | None,
    flags: dict[str, Any],
) -> str:
    """The command line that repeats a run. A codec that was given as an object leaves a blank to fill."""
    words = ["ratelab", "compare", *map(str, paths)]
    labelled = codecs if isinstance(codecs, Mapping) else {}
    for codec in labelled.values() or codecs:
        words += ["--codec", f"<spec of {codec.name}>" if isinstance(codec, Codec) else str(codec)]
    for path in published:
        words += ["--published", str(path)]
    for name, sweep in ({"*": sweeps} if isinstance(sweeps, str) else sweeps).items():
        spec = labelled.get(name, name)
        words += ["--sweep", sweep if name == "*" else f"{name if isinstance(spec, Codec) else spec}={sweep}"]
    if set(metrics) != set(METRICS):
        words += ["--metrics", ",".join(metrics)]
    if bounds is not None:
        words += ["--range", *(f"{bound:g}" for bound in bounds)]
    for flag, value in flags.items():
        if value != _FLAG_DEFAULTS[flag]:
            words += [f"--{flag}", str(value)]
    return printable(shlex.join(words))


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return models[0] if models else platform.processor() or platform.machine()
