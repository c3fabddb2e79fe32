"""Comparing codecs on sets of images: the one call behind `ratelab compare`."""

import inspect
import os
import platform
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, get_args

import torch
from torch import nn

from ratelab.disk.files import PathLike
from ratelab.disk.names import printable
from ratelab.errors import RatelabError, check_choice, warn
from ratelab.eval.checking.in_study import checked
from ratelab.eval.quality.lookup import MetricLike, choose_metrics
from ratelab.eval.quality.names import METRICS
from ratelab.eval.quality.probes import metric_doubts
from ratelab.eval.rd.bjontegaard import Method, Range, check_range
from ratelab.eval.rd.curves import Average, Curve
from ratelab.eval.results import Comparison
from ratelab.eval.running.cache import DEFAULT_MEGABYTES, ResultCache
from ratelab.eval.running.candidates import Candidate, Codecs, codecs_of, find_candidates
from ratelab.eval.running.config import command_line, plain_config, read_config
from ratelab.eval.running.fingerprint import versions
from ratelab.eval.running.harness import Plan
from ratelab.eval.running.measuring import measure_set
from ratelab.eval.running.published import check_anchor, find_published, for_each_set
from ratelab.eval.running.session import choose_devices, started
from ratelab.eval.running.sources import ImageSet, find_sources
from ratelab.eval.running.workers import job_count
from ratelab.eval.study import Study
from ratelab.loading.registry import CodecLike

Images = PathLike | Sequence[PathLike]
_OWN_PICTURES = ("rd.png", "rd-*.png", "*/rd.png", "*/rd-*.png")
_LISTS = ("images", "codecs", "published", "metrics")
_ABOUT_THIS_RUN = ("out", "jobs", "scheduler", "cache", "cache_mb", "progress")  # and not about its results


def compare(
    images: Images | Mapping[str, Images] = (),
    codecs: CodecLike | Codecs = (),
    *,
    out: PathLike | None = None,
    anchor: str | None = None,
    published: PathLike | Curve | Sequence[PathLike | Curve] = (),
    sweeps: str | Mapping[str, str] | None = None,
    metrics: Sequence[MetricLike] = tuple(METRICS),
    range: Range | None = None,
    method: Method = "pchip",
    average: Average = "psnr",
    views: int = 3,
    deep: bool = False,
    without_header: bool = False,
    common_range: bool = False,
    device: str | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    cache: PathLike | bool = True,
    cache_mb: float = DEFAULT_MEGABYTES,
    config: PathLike | None = None,
    progress: bool = False,
) -> Comparison:
    """Sweep codecs over images, through real files. With `out`, write the report there too.

    `images` are files and folders, in a mapping to name several sets, or three sample photographs if none.
    `codecs` are specs, `Codec` objects or modules in CompressAI's style. A mapping gives them labels, and a
    list under one label is a family, with a point for each model. `metrics` are names, functions, and
    `Metric` or `SetMetric` objects. `sweeps` fixes settings, as in `{"webp": "quality:20,50,80"}`; the others
    adapt to cover `range`. `without_header` counts a wrapped model's strings alone, as its paper does.
    `common_range` ranks all codecs over the one range that they share. `jobs=0` uses every core. `config` is
    a TOML file, for every argument that is left at its default.

    Each codec whose code is not ours is first asked the first two questions of `check`. An image or a codec
    that fails is left out and listed in the result's `failures`. Anything wrong with the arguments raises a
    `RatelabError` before the work starts. docs/comparing.md has the rest.
    """
    arguments = dict(locals())
    given = {key: value for key, value in arguments.items() if not _is_default(key, value)}
    return run_study(given if config is None else read_config(given.pop("config")) | given)


def run_study(keywords: Mapping[str, Any]) -> Comparison:
    """Run `compare` with these keywords. The study records them, so that it can be repeated."""
    given = {key: _listed(value) if key in _LISTS else value for key, value in keywords.items()}
    options = SimpleNamespace(**_DEFAULTS | given)
    _check(options)
    out, scheduler = options.out and Path(options.out), options.scheduler
    devices = choose_devices(options.device, remote=scheduler is not None)
    metrics = choose_metrics(["psnr-rgb", *options.metrics])
    if options.range is not None:
        options.range = given["range"] = check_range(options.range)
    plan = Plan(metrics, options.anchor, options.range, options.method, options.average, options.views)
    config = plain_config({key: value for key, value in given.items() if key not in _ABOUT_THIS_RUN})

    named = options.images if isinstance(options.images, Mapping) else {"": options.images}
    if not named or any(name and not _listed(paths) for name, paths in named.items()):
        raise RatelabError("each data set needs a folder or some images")
    ours = [path for pattern in _OWN_PICTURES for path in out.glob(pattern)] if out else []
    sets = [
        ImageSet(printable(str(name)), find_sources(_listed(paths), ours)) for name, paths in named.items()
    ]
    sources = [source for images in sets for source in images.sources]
    curve_files = find_published(options.published, [images.name for images in sets])
    published = for_each_set(curve_files, sets)
    candidates = find_candidates(options.codecs, options.sweeps or {})
    if plan.anchor is not None:
        check_anchor(plan.anchor, candidates, [item for items in published.values() for item in items])

    jobs = job_count(options.jobs, devices, codecs := codecs_of(candidates))
    cache = ResultCache(options.cache, options.cache_mb)
    shared = {key: getattr(options, key) for key in ("scheduler", "deep", "without_header", "progress")}
    with started(codecs, metrics, cache, devices=devices, jobs=jobs, **shared) as session:
        candidates = [checked(candidate, sources, session) for candidate in candidates]
        for candidate in candidates:
            _warn_of(candidate)
        place = torch.device(devices[0] if devices and scheduler is None else "cpu")
        doubts = metric_doubts(metrics.values(), [source.name for source in sources], place)
        for doubt in doubts:
            warn(doubt)
        results = []
        for images in sets:
            names = [source.name for source in images.sources]
            own = [candidate.for_set(images.name, names, alone=len(sets) == 1) for candidate in candidates]
            results.append(measure_set(images, own, published[images.name], session, plan))
            results[-1].notes += [f"{doubt}." for doubt in doubts]
    where = f"a Dask cluster ({scheduler})" if scheduler else f"{_processor()}, {jobs} at a time"
    study = Study(
        sets=results,
        labels={key: metric.label or key for key, metric in metrics.items()},
        config=config,
        command=command_line(config | ({"out": str(out)} if out else {})),
        directory=os.getcwd(),
        inputs=[str(source.path) for source in sources] + [str(file) for _, file in curve_files if file],
        machine=where + "".join(f", on {_device_name(device)}" for device in devices if device != "cpu"),
        versions={"Python": platform.python_version()} | versions(),
        computed=session.computed,
        cached=session.cached,
        common_range=bool(options.common_range),
    )
    comparison = Comparison(_study=study, _candidates=candidates, _metrics=metrics, _cache=cache)
    if out:
        comparison.save(out)
    return comparison


_DEFAULTS = {key: parameter.default for key, parameter in inspect.signature(compare).parameters.items()}


def _is_default(key: str, value: Any) -> bool:
    return type(value) is type(_DEFAULTS[key]) and value == _DEFAULTS[key]


def _listed(items: Any) -> Any:
    """One item, or several in any form, as a list. A mapping of them stays a mapping."""
    if isinstance(items, Mapping):
        return {name: list(some) if isinstance(some, Iterator) else some for name, some in items.items()}
    alone = isinstance(items, str | os.PathLike | Curve) or callable(items)
    return [items] if alone and not isinstance(items, nn.ModuleList) else list(items)


def _check(options: SimpleNamespace) -> None:
    """Refuse bad options now, and not after an hour of measuring."""
    check_choice("method", options.method, get_args(Method))
    check_choice("average", options.average, get_args(Average))
    for key in ("jobs", "views", "cache_mb"):
        value = getattr(options, key)
        if not isinstance(value, int | float if key == "cache_mb" else int) or not value >= 0:
            raise RatelabError(f"{key} must be a whole number, 0 or more, not {value!r}")
    if options.out is not None:
        folder = Path(options.out)
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise RatelabError(f"cannot write to {folder}: {existing} is not a writable folder")


def _warn_of(candidate: Candidate) -> None:
    """Say now what the report will say, since the run may take hours. Caveats were given at building."""
    if candidate.trust.rejected:
        warn(f"{candidate.name} gets no curve: {candidate.trust.rejected}")
        return
    for text in candidate.trust.warnings:
        if text not in candidate.codec.caveats:
            warn(f"{candidate.name}: {text}")


def _device_name(device: str) -> str:
    is_gpu = device.startswith("cuda") and torch.cuda.is_available()
    return f"{device} ({torch.cuda.get_device_name(device)})" if is_gpu else device


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
