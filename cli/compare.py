"""`ratelab compare`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

from ratelab.cli import common
from ratelab.errors import RatelabError

HELP = common.epilog(
    "ratelab compare photos/ --codec jpeg --codec webp",
    "ratelab compare --dataset Kodak=kodak/ --dataset CLIC=clic/ --out study \\",
    "  --codec Ours=net.py:Net:model=ours --codec 'Old=net.py:Net:weights=old/*.pth' \\",
    "  --codec VTM=precoded:folder=vtm/ --published paper.csv --anchor VTM",
    specs=True,
)
_FAILURES_SHOWN = 10


def compare(
    context: Context,
    images: Annotated[
        list[Path] | None,
        Argument(metavar="[PATH]...", help="Images and folders. By default, three photographs."),
    ] = None,
    codecs: Annotated[
        list[str] | None,
        Option(
            "--codec",
            metavar="[LABEL=]SPEC",
            help="Repeat it. Models under one label make one curve. By default, ours and four references.",
        ),
    ] = None,
    dataset: Annotated[
        list[str] | None,
        Option(metavar="NAME=PATH", help="A named set of images, in place of PATH. Repeat it."),
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML file that holds a whole study. Flags override it.")
    ] = None,
    anchor: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="By default BPG if published for these images, else libjpeg or the first codec.",
        ),
    ] = None,
    published: Annotated[
        list[Path] | None, Option(metavar="PATH", help="Curves to overlay: JSON, CSV or TSV, or a folder.")
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where the report goes.")] = Path("report"),
    sweep: Annotated[
        list[str] | None,
        Option(
            metavar="[LABEL=]SETTINGS",
            help="Fix one codec's settings, or all: quality:20,50,80, bpp:0.25,1, psnr:30,36 or lossless.",
        ),
    ] = None,
    metrics: Annotated[
        list[str] | None,
        Option(
            "--metrics",
            "--metric",
            metavar="LIST",
            help="Such as psnr,ms-ssim,lpips,mine.py:edges. By default, the PSNRs and SSIMs.",
        ),
    ] = None,
    bounds: Annotated[
        tuple[float, float] | None,
        Option("--range", metavar="LOW HIGH", help="The PSNRs to cover and compare. By default, 28 38."),
    ] = None,
    method: Annotated[str, Option(metavar="NAME", help="Interpolation: pchip, cubic or akima.")] = "pchip",
    average: Annotated[
        str, Option(metavar="NAME", help="psnr: mean PSNR. mse: PSNR of the mean MSE.")
    ] = "psnr",
    views: Annotated[int, Option(metavar="N", help="Images in the side-by-side viewer.")] = 3,
    deep: Annotated[bool, Option("--deep", help="Keep images of 9 to 16 bits at their depth.")] = False,
    without_header: Annotated[
        bool, Option("--without-header", help="Count a wrapped model's strings alone, as its paper does.")
    ] = False,
    common_range: Annotated[
        bool, Option("--common-range", help="Rank all codecs over the one range that they share.")
    ] = False,
    device: Annotated[
        str | None, Option(metavar="NAMES", help="Such as cuda, or cuda:0,cuda:1: one job runs on each.")
    ] = None,
    jobs: Annotated[int, Option(metavar="N", help="Processes, of one thread each. 0 means one a core.")] = 0,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    cache: Annotated[
        Path | None,
        Option(metavar="DIR", help="Where results are kept. By default, ~/.cache/ratelab/results."),
    ] = None,
    cache_mb: Annotated[int, Option(metavar="N", help="The most that the cache's coded files take.")] = 2048,
    no_cache: Annotated[
        bool, Option("--no-cache", help="Measure everything anew, and keep nothing.")
    ] = False,
) -> None:
    """Compare codecs on images, and write a report.

    The exit code is 3 if the report was written but some image or codec failed.
    """
    from ratelab.eval.comparison import run_study
    from ratelab.eval.running.config import read_config

    if images and dataset:
        raise RatelabError("give images as PATH or as --dataset, not both")
    # Any other flag is the keyword of its own name.
    keywords = {
        "dataset": ("images", _named_sets(dataset or [])),
        "sweep": (
            "sweeps",
            {name or "*": text for name, _, text in (s.rpartition("=") for s in sweep or ())},
        ),
        "metrics": ("metrics", common.split_lists(metrics)),
        "bounds": ("range", bounds),
    }
    flags = [
        key for key in context.params if common.was_given(context, key) and key not in ("config", "no_cache")
    ]
    given = read_config(config) if config else {}
    given |= (keywords.get(key, (key, context.params[key])) for key in flags)
    given["out"] = out = Path(given.get("out") or out)
    comparison = run_study({"jobs": jobs, "progress": True} | given | ({"cache": False} if no_cache else {}))
    print(comparison)
    print(
        f"\n{out / 'report.html'}: {comparison.computed} results computed, {comparison.cached} from the cache"
    )
    # A codec that failed its check has had a warning and a note already.
    failures = [failure for failure in comparison.failures if failure.setting or not failure.codec]
    for failure in failures[:_FAILURES_SHOWN]:
        print(f"failed: {failure}", file=sys.stderr)
    if len(failures) > _FAILURES_SHOWN:
        print(f"failed: {len(failures) - _FAILURES_SHOWN} more", file=sys.stderr)
    if comparison.failures:
        raise Exit(common.PARTLY_FAILED)


def _named_sets(texts: list[str]) -> dict[str, list[str]]:
    """A name may come again, for more folders. A bare path is named after its last part."""
    sets: dict[str, list[str]] = {}
    for text in texts:
        name, _, path = (
            text.partition("=") if "=" in text and not Path(text).exists() else (Path(text).name, "", text)
        )
        if not (name and path):
            raise RatelabError(f"a data set is NAME=PATH, not {text!r}")
        sets.setdefault(name, []).append(path)
    return sets
