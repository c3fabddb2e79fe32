"""`ratelab data`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from ratelab.cli import common

app = Typer(
    help="Fetch public test images and published curves.",
    no_args_is_help=True,
    rich_markup_mode=None,
    epilog=common.epilog("ratelab data get kodak"),
)
Root = Annotated[
    Path | None, Option(metavar="DIR", help="Where sets are kept. By default, ~/.cache/ratelab/data.")
]


@app.command(epilog=common.epilog("ratelab data get kodak curves"))
def get(
    names: Annotated[list[str], Argument(metavar="NAME...", help="See `ratelab data list`.")],
    root: Root = None,
    mirror: Annotated[str | None, Option(metavar="URL", help="Fetch the same file names from here.")] = None,
) -> None:
    """Download, check and unpack data sets, and print their folders."""
    from ratelab.eval import get_data

    for name in names:
        print(get_data(name, root=root, mirror=mirror, progress=True))


@app.command("list", epilog=common.epilog("ratelab data list"))
def list_sets(root: Root = None) -> None:
    """List the data sets, and the folders of those that are here."""
    from ratelab.eval.datasets.catalogue import DATA_SETS
    from ratelab.eval.datasets.downloads import data_folder

    for name, data_set in DATA_SETS.items():
        folder = data_folder(name, root)
        print(f"{name:<13} {data_set.summary}" + (f"\n{'':<13} in {folder}" if folder.is_dir() else ""))
