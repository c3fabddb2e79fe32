"""`ratelab table`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ratelab.cli import common

HELP = common.epilog(
    "ratelab table study --common-range --out bd.tex",
    "ratelab table study --anchor VTM --columns parameters,macs,times --intervals",
)
Limits = tuple[float, float] | None
CommonRange = Annotated[
    bool | None,
    Option(
        "--common-range/--own-ranges",
        help="Take BD-rates over the one range that all the curves cover.",
        show_default=False,
    ),
]


def table(
    sources: common.Sources,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A .tex, .md or .csv file. By default, print it.")
    ] = None,
    format: Annotated[
        str | None, Option(metavar="NAME", help="latex, markdown, csv or text. By default, that of FILE.")
    ] = None,
    metrics: common.Metrics = None,
    datasets: common.Datasets = None,
    curves: common.Curves = None,
    anchor: Annotated[
        str | None, Option(metavar="NAME", help="By default, the study's, or the first curve.")
    ] = None,
    range: Annotated[Limits, Option(metavar="LOW HIGH", help="The PSNRs to compare over.")] = None,
    common_range: CommonRange = None,
    columns: Annotated[list[str] | None, Option(metavar="LIST", help="Any of parameters,macs,times.")] = None,
    intervals: Annotated[bool, Option("--intervals", help="Add 95% intervals.")] = False,
    per_image: Annotated[bool, Option("--per-image", help="The mean of the images' own BD-rates.")] = False,
    caption: Annotated[str | None, Option(metavar="TEXT", help="In place of ours.")] = None,
    label: Annotated[str, Option(metavar="TEXT", help="For LaTeX's \\ref.")] = "tab:bd-rate",
) -> None:
    """Write a table of BD-rates for a paper: codecs down, data sets and metrics across."""
    options = dict(locals())  # the flags are the keywords of `Comparison.table`
    from ratelab.eval import load_study

    options |= {"metrics": common.split_lists(metrics), "columns": common.split_lists(columns)}
    options["format"] = format or (None if out else "text")
    text = load_study(*options.pop("sources")).table(**options)
    print(out or text.rstrip())
