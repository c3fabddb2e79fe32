"""`ratelab compare`."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

PARTLY_FAILED = 3
_FAILURES_SHOWN = 10


def compare(
    paths: Annotated[
        list[Path] | None,
        Argument(metavar="[PATH]...", help="Images and folders. By default, three photographs."),
    ] = None,
    codec: Annotated[
        list[str] | None,
        Option(
            metavar="SPEC", help="A spec, or a TOML file. Repeat it. By default, ours and four references."
        ),
    ] = None,
    anchor: Annotated[
        str | None,
        Option(metavar="NAME", help="By default BPG if published, else libjpeg, else the first codec."),
    ] = None,
    published: Annotated[
        list[Path] | None, Option(metavar="PATH", help="A curve file, or a folder of them, to overlay.")
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where the report goes.")] = Path("report"),
    sweep: Annotated[
        list[str] | None,
        Option(
            metavar="[SPEC=]SETTINGS",
            help="Fix one codec's settings, or all: quality:20,50,80, bpp:0.25,1, psnr:30,36 or lossless.",
        ),
    ] = None,
    metrics: Annotated[
        str | None, Option(metavar="LIST", help="Such as psnr-rgb,ms-ssim-rgb. By default, all.")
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
    jobs: Annotated[int, Option(metavar="N", help="Processes, of one thread each. 0 means one a core.")] = 0,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    cache: Annotated[
        Path | None,
        Option(metavar="DIR", help="Where results are kept. By default, ~/.cache/ratelab/results."),
    ] = None,
    no_cache: Annotated[
        bool, Option("--no-cache", help="Measure everything anew, and keep nothing.")
    ] = False,
) -> None:
    """Compare codecs on images, and write a report.

    The exit code is 3 if the report was written but some image or codec failed.
    """
    from ratelab import eval as evaluation

    options: dict[str, Any] = {"method": method, "average": average}
    if metrics is not None:
        options["metrics"] = [name.strip() for name in metrics.split(",")]
    comparison = evaluation.compare(
        paths or (),
        codec or (),
        out=out,
        anchor=anchor,
        published=published or (),
        sweeps={
            name or "*": settings for name, _, settings in (text.rpartition("=") for text in sweep or ())
        },
        range=bounds,
        views=views,
        jobs=jobs,
        scheduler=scheduler,
        cache=not no_cache and (cache or True),
        progress=True,
        **options,
    )
    print(comparison)
    print(
        f"\n{out / 'report.html'}: {comparison.computed} results computed, {comparison.cached} from the cache"
    )
    for failure in comparison.failures[:_FAILURES_SHOWN]:
        print(f"failed: {failure}", file=sys.stderr)
    if len(comparison.failures) > _FAILURES_SHOWN:
        print(f"failed: {len(comparison.failures) - _FAILURES_SHOWN} more", file=sys.stderr)
    if comparison.failures:
        raise Exit(PARTLY_FAILED)
