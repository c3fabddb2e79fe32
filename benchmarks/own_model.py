"""What `compare` costs on a user's model, against the loop that the user would write. Needs CompressAI.

python benchmarks/own_model.py KODAK

Both sides code the same images with the same checkpoints of examples/paper/net.py, on all cores, and take
PSNR and MS-SSIM. The weights are random and scaled to everyday rates. Ours also makes its viewer and its
report. Each side is a fresh process, and its start-up is the time that it takes on one 64×64 image.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
from PIL import Image
from torchvision.transforms.functional import to_tensor

REPOSITORY = Path(__file__).parents[1] / "examples" / "paper"


def new_model(size: int) -> torch.nn.Module:
    sys.path.insert(0, str(REPOSITORY))
    from net import Net

    return Net(size).eval()


@torch.no_grad()
def plain_loop(images: Path, checkpoints: Path, size: int) -> None:
    from pytorch_msssim import ms_ssim

    for checkpoint in sorted(checkpoints.glob("*.pth")):
        model = new_model(size)
        model.load_state_dict(torch.load(checkpoint))
        model.update()
        for path in sorted(images.iterdir()):
            x = to_tensor(Image.open(path).convert("RGB"))[None]
            coded = model.compress(x)
            y = model.decompress(coded["strings"], coded["shape"])["x_hat"].clamp(0, 1)
            similarity = ms_ssim(x, y, data_range=1) if min(x.shape[2:]) > 160 else None
            print(sum(len(s[0]) for s in coded["strings"]), -10 * (x - y).square().mean().log10(), similarity)


def seconds(command: list, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("images", type=Path, help="a folder of images whose sides are multiples of 64")
    parser.add_argument("--size", type=int, default=128, help="the model's N")
    parser.add_argument("--models", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--plain-loop", type=Path, help="run only that, on the checkpoints in this folder")
    options = parser.parse_args()
    if options.plain_loop:
        return plain_loop(options.images, options.plain_loop, options.size)
    with tempfile.TemporaryDirectory() as scratch:
        (tiny := Path(scratch, "tiny")).mkdir()
        Image.open(min(options.images.iterdir())).crop((0, 0, 64, 64)).save(tiny / "corner.png")
        for index in range(options.models):
            torch.manual_seed(index)
            model = new_model(options.size)
            model.analysis[-1].weight.data *= 10 * (index + 1)
            torch.save(model.state_dict(), Path(scratch, f"{index}.pth"))
        spec = f"{REPOSITORY / 'net.py'}:Net:N={options.size},weights={Path(scratch, '*.pth')}"
        ours = [sys.executable, "-m", "ratelab", "compare", "--codec", spec, "--metrics", "psnr,ms-ssim"]
        ours += ["--no-cache", "--out", Path(scratch, "report")]
        theirs = [sys.executable, __file__, "--plain-loop", scratch, "--size", options.size]
        (a, a_start), (b, b_start) = (
            [seconds([*command, images], options.repeats) for images in (options.images, tiny)]
            for command in (ours, theirs)
        )
    print(
        f"compare: {a:.1f} s, of which start-up {a_start:.1f}; plain loop: {b:.1f} s, of which {b_start:.1f}"
    )
    print(
        f"ratio {a / b:.2f} in all, and {(a - a_start) / (b - b_start):.2f} without start-up (target 1 "
        "or less)"
    )


if __name__ == "__main__":
    main()
