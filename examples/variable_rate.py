"""Train one model for three rates, and then fine-tune its decoder with LPIPS and a discriminator.

    python examples/variable_rate.py PHOTOS OUT [FLAGS FOR TRAIN…]

It needs the extras `compressai` and `perceptual`. The model is a narrow one of CompressAI's, whose argument
`s` chooses the rate. Flags such as `--epochs 2` go to both commands.
"""

import argparse
import contextlib
import shlex
from pathlib import Path

from ratelab.cli.main import app

NET = """from compressai.models.vbr import MeanScaleHyperpriorVbr


class Net(MeanScaleHyperpriorVbr):
    def __init__(self):
        super().__init__(N={size}, M={size})
"""
COMMANDS = (
    """train {photos} --model "net.py:Net:rates={{'s':[0,1,2]}}" """
    "--lambda 0.0018 --lambda 0.0067 --lambda 0.025 --epochs 50 --out ours",
    "train {photos} --model net.py:Net:model=ours --metric mse+0.005*lpips "
    "--gan patch --freeze 'g_a.*' --out sharp",
)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("photos", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--size", type=int, default=64, help="the model's N and M")
    options, flags = parser.parse_known_args()
    photos = shlex.quote(str(options.photos.resolve()))
    options.out.mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(options.out):
        Path("net.py").write_text(NET.format(size=options.size))
        for command in COMMANDS:
            line = f"{command.format(photos=photos)} {shlex.join(flags)}"
            print(f"$ ratelab {line}")
            if code := app(shlex.split(line), standalone_mode=False):
                raise SystemExit(code)


if __name__ == "__main__":
    main()
