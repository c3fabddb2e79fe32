"""`ratelab plot`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ratelab.cli import common
from ratelab.cli.table import CommonRange, Limits

HELP = common.epilog(
    "ratelab plot study --out rd.pdf",
    "ratelab plot study --metric psnr,ms-ssim --curve Ours --curve hevc=H.265 --highlight Ours",
    "ratelab plot study --against decode-time --out speed.pdf",
)


def plot(
    sources: common.Sources,
    out: Annotated[Path, Option(metavar="FILE", help="A .pdf, .svg or .png file.")] = Path("rd.pdf"),
    metrics: common.Metrics = None,
    datasets: common.Datasets = None,
    curves: common.Curves = None,
    highlight: Annotated[str | None, Option(metavar="NAME", help="The curve to stand out.")] = None,
    against: Annotated[
        str,
        Option(metavar="AXIS", help="bpp; or decode-time, encode-time, macs or parameters, for BD-rates."),
    ] = "bpp",
    anchor: Annotated[
        str | None, Option(metavar="NAME", help="For BD-rates. By default, the study's.")
    ] = None,
    common_range: CommonRange = None,
    log: Annotated[
        bool | None, Option("--log/--linear", help="The horizontal axis.", show_default=False)
    ] = None,
    xlim: Annotated[Limits, Option(metavar="LOW HIGH", help="The horizontal limits.")] = None,
    ylim: Annotated[Limits, Option(metavar="LOW HIGH", help="The vertical limits.")] = None,
    inset: Annotated[str | None, Option(metavar="X0,X1,Y0,Y1", help="A part to magnify.")] = None,
    width: common.Width = None,
    height: Annotated[float | None, Option(metavar="INCHES", help="By default, to suit the width.")] = None,
    math: Annotated[bool, Option("--math", help="Typeset $…$ in names.")] = False,
) -> None:
    """Draw a figure for a paper, with a panel for each data set and metric."""
    options = dict(locals())  # the flags are the keywords of `Comparison.plot`
    from ratelab.eval import load_study

    options |= {"metrics": common.split_lists(metrics), "inset": common.numbers("--inset", inset, float)}
    load_study(*options.pop("sources")).plot(**options)
    print(out)
