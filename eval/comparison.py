"""Comparing codecs on sets of images: the one call behind `ratelab compare`."""

import inspect
import os
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

import torch
from torch import nn

from ratelab.disk.cache import cache_home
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
from ratelab.eval.running.candidates import Candidate, Codecs, find_candidates
from ratelab.eval.running.config import command_line, plain_config, read_config
from ratelab.eval.running.fingerprint import versions
from ratelab.eval.running.harness import Plan
from ratelab.eval.running.measuring import measure_set
from ratelab.eval.running.published import check_anchor, find_published, for_each_set
from ratelab.eval.running.session import choose_devices, started
from ratelab.eval.running.sources import find_sources, image_set
from ratelab.eval.running.workers import job_count
from ratelab.eval.study import Study
from ratelab.loading.registry import CodecLike

Images = PathLike | Sequence[PathLike]
_OWN_PICTURES = ("rd.png", "rd-*.png", "*/rd.png", "*/rd-*.png")
_ABOUT_THIS_RUN = ("out", "jobs", "scheduler", "cache", "cache_mb")  # and not about its results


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
    return run_study(given.pop("config", None), given)


def run_study(config: PathLike | None, given: Mapping[str, Any], **defaults: Any) -> Comparison:
    """`compare`'s keywords: those `given`, over those in the file `config`, over `defaults`."""
    given = {**({} if config is None else read_config(config)), **given}
    for key in ("images", "codecs", "published", "metrics"):
        if key in given and not isinstance(given[key], Mapping):
            given[key] = _listed(given[key])
    options = _DEFAULTS | defaults | given
    out, scheduler = options["out"] and Path(options["out"]), options["scheduler"]
    _check(options)
    devices = choose_devices(options["device"], remote=scheduler is not None)
    place = torch.device(devices[0] if devices and scheduler is None else "cpu")
    metrics = choose_metrics(["psnr-rgb", *options["metrics"]])
    bounds = None if options["range"] is None else check_range(options["range"])
    plan = Plan(metrics, options["anchor"], bounds, options["method"], options["average"], options["views"])

    named = options["images"] if isinstance(options["images"], Mapping) else {"": options["images"]}
    ours = [path for pattern in _OWN_PICTURES for path in out.glob(pattern)] if out else []
    if not named or any(name and not _listed(paths) for name, paths in named.items()):
        raise RatelabError("each data set needs a folder or some images")
    sources = {printable(str(name)): find_sources(_listed(paths), ours) for name, paths in named.items()}
    blanks = {
        n: Curve(n, {}, images=[s.digest for s in found], dataset=image_set(n, found))
        for n, found in sources.items()
    }
    curve_files = find_published(options["published"], list(sources))
    published = for_each_set(curve_files, blanks)
    candidates = find_candidates(options["codecs"], options["sweeps"] or {})
    if plan.anchor is not None:
        lossy = [candidate.name for candidate in candidates if candidate.sweep.kind != "lossless"]
        check_anchor(plan.anchor, lossy, [item for items in published.values() for item in items])

    codecs = list(dict.fromkeys(codec for candidate in candidates for codec in candidate.codecs()))
    jobs, cache = job_count(options["jobs"], devices, codecs), options["cache"]
    store = ResultCache(cache_home() / "results" if cache is True else cache or None, options["cache_mb"])
    shared = {key: options[key] for key in ("scheduler", "deep", "without_header", "progress")}
    with started(codecs, metrics, store, devices=devices, jobs=jobs, **shared) as session:
        every_source = [source for found in sources.values() for source in found]
        candidates = [checked(candidate, every_source, session) for candidate in candidates]
        for candidate in candidates:
            _warn_of(candidate)
        doubts = metric_doubts(metrics.values(), [source.name for source in every_source], place)
        for doubt in doubts:
            warn(doubt)
        sets = []
        for name, blank in blanks.items():
            own = [
                candidate.for_set(name, (s.name for s in sources[name]), alone=len(blanks) == 1)
                for candidate in candidates
            ]
            sets.append(measure_set(blank, sources[name], own, published[name], session, plan))
            sets[-1].notes += [f"{doubt}." for doubt in doubts]
    repeating = plain_config(
        {key: value for key, value in given.items() if key not in (*_ABOUT_THIS_RUN, "progress")}
    )
    where = f"a Dask cluster ({scheduler})" if scheduler else f"{_processor()}, {jobs} at a time"
    study = Study(
        sets=sets,
        labels={key: metric.label or key for key, metric in metrics.items()},
        config=repeating,
        command=command_line(repeating | ({"out": str(out)} if out else {})),
        directory=os.getcwd(),
        inputs=[
            str(path)
            for path in (
                *(s.path for found in sources.values() for s in found),
                *(p.file for p in curve_files),
            )
            if path
        ],
        machine=where + "".join(f", on {_device_name(device)}" for device in devices if device != "cpu"),
        versions={"Python": platform.python_version()} | versions(),
        computed=session.computed,
        cached=session.cached,
        common_range=bool(options["common_range"]),
    )
    comparison = Comparison(_study=study, _candidates=candidates, _metrics=metrics, _cache=store)
    if out:
        comparison.save(out)
    return comparison


_DEFAULTS = {key: parameter.default for key, parameter in inspect.signature(compare).parameters.items()}


def _is_default(key: str, value: Any) -> bool:
    return type(value) is type(_DEFAULTS[key]) and value == _DEFAULTS[key]


def _listed(items: Any) -> list[Any]:
    alone = isinstance(items, str | os.PathLike | Curve) or callable(items)
    return [items] if alone and not isinstance(items, nn.ModuleList) else list(items)


def _check(options: Mapping[str, Any]) -> None:
    """Now, and not after an hour of measuring."""
    check_choice("method", options["method"], get_args(Method))
    check_choice("average", options["average"], get_args(Average))
    for key in ("jobs", "views", "cache_mb"):
        if not isinstance(options[key], int | float if key == "cache_mb" else int) or not options[key] >= 0:
            raise RatelabError(f"{key} must be a whole number, 0 or more, not {options[key]!r}")
    if options["out"] is not None:
        folder = Path(options["out"])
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
    return (
        f"{device} ({torch.cuda.get_device_name(device)})"
        if device.startswith("cuda") and torch.cuda.is_available()
        else device
    )


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return models[0] if models else platform.processor() or platform.machine()
