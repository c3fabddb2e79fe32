"""`ratelab crops`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ratelab.cli import common

HELP = common.epilog("ratelab crops study --image kodim07 --box 300,200,128,128 --bpp 0.2 --out crops.pdf")


def crops(
    study: Annotated[Path, Argument(metavar="STUDY", help="The folder that compare wrote.")],
    out: Annotated[Path, Option(metavar="FILE", help="A .pdf, .svg or .png file.")] = Path("crops.pdf"),
    image: Annotated[
        str | None, Option(metavar="NAME", help="Its name or stem. By default, the first.")
    ] = None,
    dataset: Annotated[str | None, Option(metavar="NAME", help="If several sets have such an image.")] = None,
    bpp: Annotated[float | None, Option(help="By default, a low rate that all the codecs reach.")] = None,
    box: Annotated[
        str | None, Option(metavar="LEFT,TOP,WIDTH,HEIGHT", help="By default, where the codecs differ most.")
    ] = None,
    curves: common.Curves = None,
    metrics: common.Metrics = None,
    errors: Annotated[bool, Option("--errors", help="Add error maps.")] = False,
    bits: Annotated[bool, Option("--bits", help="Show where learned codecs spend their bits.")] = False,
    width: common.Width = None,
    device: common.Device = None,
) -> None:
    """Show one image's detail through every codec, at about the same rate.

    This builds the codecs that the study names, and so runs their code: use it on studies that you trust.
    """
    from ratelab.eval import load_study

    load_study(study).crops(
        image,
        bpp=bpp,
        box=common.numbers("--box", box, int),
        dataset=dataset,
        curves=curves,
        metrics=common.split_lists(metrics),
        errors=errors,
        bits=bits,
        width=width,
        device=device,
        out=out,
    )
    print(out)
