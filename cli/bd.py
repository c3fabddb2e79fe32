"""`ratelab bd`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


def bd(
    anchor: Annotated[Path, Argument(metavar="ANCHOR.json", help="A curve in CompressAI's schema.")],
    test: Annotated[Path, Argument(metavar="TEST.json", help="The curve to judge.")],
    metric: Annotated[str, Option(metavar="NAME", help="A metric that both files hold.")] = "psnr-rgb",
    bounds: Annotated[
        tuple[float, float] | None,
        Option("--range", metavar="LOW HIGH", help="In dB. By default, all that the curves share."),
    ] = None,
    method: Annotated[str, Option(metavar="NAME", help="Interpolation: pchip, cubic or akima.")] = "pchip",
) -> None:
    """BD-rate and BD-PSNR between two curve files."""
    from ratelab import eval as evaluation

    curves = evaluation.read_curve(anchor), evaluation.read_curve(test)
    options: dict[str, Any] = {"metric": metric, "range": bounds, "method": method}
    delta = evaluation.bd(*curves, **options)
    print(f"{curves[1].name} against the anchor {curves[0].name}")
    print(f"Range: {delta.range[0]:.2f} to {delta.range[1]:.2f} dB of {metric}, {method}")
    print(f"BD-rate: {delta.rate:+.2f}%")
    quality = "none, as the curves share no rates" if delta.quality is None else f"{delta.quality:+.3f} dB"
    print(f"BD-{'PSNR' if 'psnr' in metric else 'quality'}: {quality}")
    if delta.interval:
        print("95% interval of BD-rate: {:+.2f}% to {:+.2f}%".format(*delta.interval))
    if delta.spread:
        print("Single images: lowest {:+.2f}%, median {:+.2f}%, highest {:+.2f}%".format(*delta.spread))
