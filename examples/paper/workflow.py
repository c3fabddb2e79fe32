"""Take the model in net.py from training to a paper's figures. It needs the extra `compressai`.

    python examples/paper/workflow.py PHOTOS TEST_PHOTOS OUT

The commands are all that a researcher types. `make_stand_ins` only makes up what they would have already:
an earlier model's checkpoints, a folder that was coded elsewhere, and a spreadsheet of others' results.
"""

import argparse
import contextlib
import shlex
import shutil
from pathlib import Path

import torch
from PIL import Image

import ratelab
from ratelab.cli.main import app
from ratelab.eval import compare
from ratelab.files import find_images

LAMBDAS = "--lambda 0.0018 --lambda 0.0067 --lambda 0.025"


def ratelab_command(line: str) -> None:
    print(f"\n$ ratelab {line}")
    if code := app(shlex.split(line), standalone_mode=False):
        raise SystemExit(code)


def make_stand_ins(test_photos: Path) -> None:
    Path("old").mkdir(exist_ok=True)
    for name, member in ratelab.get_codec("net.py:Net:model=earlier").members.items():
        state = {f"module.{key}": value for key, value in member.network.state_dict().items()}
        torch.save({"epoch": 1, "state_dict": state}, f"old/{name}.pth.tar")
    for quality in (1, 5, 20, 60):
        (folder := Path("elsewhere", f"q{quality}")).mkdir(parents=True, exist_ok=True)
        for path in find_images([test_photos]):
            Image.open(path).convert("RGB").save(folder / f"{path.stem}.bin", "WEBP", quality=quality)
            Image.open(folder / f"{path.stem}.bin").save(folder / f"{path.stem}.png")
    rates, psnrs = (
        compare(test_photos, "libjpeg", sweeps="quality:1,5,20,60", views=0).curves["libjpeg"].points()
    )
    rows = (
        f"JPEG;{rate:.4f};{psnr:.2f}\n".replace(".", ",") for rate, psnr in zip(rates, psnrs, strict=True)
    )
    Path("paper.csv").write_text("Others' results\nCodec;bpp;PSNR (dB)\n" + "".join(rows))


def main(photos: Path, test_photos: Path, out: Path, size: int, training: str) -> None:
    photos, test_photos = photos.resolve(), test_photos.resolve()
    shutil.copytree(Path(__file__).parent, out, dirs_exist_ok=True)
    with contextlib.chdir(out):
        data, test = shlex.quote(str(photos)), shlex.quote(f"Test={test_photos}")
        ratelab_command(f"train {data} --model net.py:Net:N={size} {LAMBDAS} --out ours --resume {training}")
        ratelab_command(
            f"train {data} --model net.py:Net:N={size // 2} {LAMBDAS} --out earlier --resume {training}"
        )
        make_stand_ins(test_photos)
        ratelab_command(
            f"compare --dataset {test} --metrics psnr,ms-ssim --codec Ours=net.py:Net:model=ours "
            f"--codec 'Earlier=net.py:Net:N={size // 2},weights=old/*.pth.tar' --codec openjpeg "
            "--codec WebP=precoded:folder=elsewhere --published paper.csv --anchor openjpeg --out study"
        )
        ratelab_command("plot study --highlight Ours --out rd.pdf")
        ratelab_command("table study --columns parameters,macs --out bd.tex")
        ratelab_command("crops study --out crops.pdf")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for argument in ("photos", "test_photos", "out"):
        parser.add_argument(argument, type=Path)
    parser.add_argument("--size", type=int, default=32, help="the model's N")
    parser.add_argument(
        "--training",
        default="--minutes 1 --chain --optimizer soap --lr 0.002 --crop 64",
        help="flags for train",
    )
    main(**vars(parser.parse_args()))
