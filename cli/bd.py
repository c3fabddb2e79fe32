"""`ratelab bd`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ratelab.cli import common
from ratelab.cli.table import Limits

HELP = common.epilog("ratelab bd paper.csv:VTM study/curves/Ours.json --range 28 38")


def bd(
    anchor: Annotated[Path, Argument(metavar="ANCHOR", help="A curve file: JSON, CSV, or FILE.csv:NAME.")],
    test: Annotated[Path, Argument(metavar="TEST", help="The curve to judge.")],
    metric: Annotated[str, Option(metavar="NAME", help="Any metric that both files hold.")] = "psnr-rgb",
    range: Annotated[
        Limits, Option(metavar="LOW HIGH", help="In dB, or the metric's unit. By default, the whole overlap.")
    ] = None,
    method: Annotated[str, Option(metavar="NAME", help="Interpolation: pchip, cubic or akima.")] = "pchip",
) -> None:
    """BD-rate and BD-PSNR between two curve files."""
    from ratelab import eval as evaluation
    from ratelab.eval.quality.names import metric_key
    from ratelab.eval.rd.scales import quality_name, quality_text, range_text

    metric = metric_key(metric)
    curves = evaluation.read_curve(anchor), evaluation.read_curve(test)
    options: dict[str, Any] = {"metric": metric, "range": range, "method": method}
    delta = evaluation.bd(*curves, **options)
    print(f"{curves[1].title} against the anchor {curves[0].title}")
    print(f"Range: {range_text(metric, delta.range, 2)} of {metric}, {method}")
    print(f"BD-rate: {delta.rate:+.2f}%")
    quality = "none, as the curves share no rates" + " or the fit swings" * (method != "pchip")
    if delta.quality is not None:
        quality = quality_text(metric, delta.quality, 3)
    print(f"{quality_name(metric)}: {quality}")
    if delta.interval:
        print("95% interval of BD-rate: {:+.2f}% to {:+.2f}%".format(*delta.interval))
    if delta.spread:
        print(f"Mean of the images' BD-rates, each over its own overlap: {delta.mean_of_images:+.2f}%")
        print("Single images: lowest {:+.2f}%, median {:+.2f}%, highest {:+.2f}%".format(*delta.spread))
