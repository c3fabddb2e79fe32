"""Train in your own loop under Accelerate, with ratelab for the loss, the validation and the report.

    accelerate launch examples/accelerate_loop.py PHOTOS VALID_PHOTOS OUT

It needs the extras `compressai` and `examples`. `compare` opens Accelerate's own checkpoints.
"""

import argparse
from pathlib import Path

import torch
from accelerate import Accelerator, DistributedDataParallelKwargs
from compressai.models import MeanScaleHyperprior
from PIL import Image
from torchvision.transforms import v2

import ratelab
from ratelab.eval import compare
from ratelab.files import find_images
from ratelab.learned import wrap
from ratelab.pixels import psnr
from ratelab.train import rate_distortion

QUALITY = 50  # a model of one rate ignores it


def main(photos, valid_photos, out, epochs, size, crop, metric, lmbda):
    to_crop = v2.Compose(
        [v2.RandomCrop(crop, pad_if_needed=True), v2.ToImage(), v2.ToDtype(torch.float32, scale=True)]
    )
    loader = torch.utils.data.DataLoader(
        find_images([photos]),
        batch_size=8,
        shuffle=True,
        collate_fn=lambda paths: torch.stack([to_crop(Image.open(path).convert("RGB")) for path in paths]),
    )
    codec = wrap(MeanScaleHyperprior(size, size)).train()  # a module that holds yours, and pads for it
    # The quantiles get no gradient from the loss, and only the process that validates builds the tables.
    parallel = DistributedDataParallelKwargs(find_unused_parameters=True, broadcast_buffers=False)
    accelerator = Accelerator(kwargs_handlers=[parallel])
    # The auxiliary loss needs no optimizer: `after_step` below lowers it.
    model, optimizer, loader = accelerator.prepare(codec, torch.optim.AdamW(codec.parameters(), 1e-3), loader)

    for epoch in range(1, epochs + 1):
        for x in loader:
            loss = rate_distortion(codec, x, model(x), QUALITY, metric=metric, lmbda=lmbda).loss.mean()
            optimizer.zero_grad()
            accelerator.backward(loss)
            accelerator.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            codec.after_step()
        accelerator.save_state(out / f"epoch-{epoch}")
        if accelerator.is_main_process:
            bpp, decibels = validate(codec, valid_photos)
            print(f"epoch {epoch}: {bpp:.3f} bpp in files, {decibels:.2f} dB")

    if accelerator.is_main_process:
        weights = out / f"epoch-{epochs}" / "model.safetensors"
        spec = f"compressai.models:MeanScaleHyperprior:N={size},M={size},weights={weights}"
        curve = compare(valid_photos, {"ours": spec, "libjpeg": "libjpeg"}, out=out / "report").curves["ours"]
        print(f"compare: {curve.results['bpp'][0]:.3f} bpp in files, {curve.results['psnr-rgb'][0]:.2f} dB")
    accelerator.end_training()


def validate(codec, photos):
    """The mean rate and PSNR of real files. The codec builds its entropy coder's tables by itself."""
    figures = []
    for x in map(ratelab.read_image, find_images([photos])):
        data = codec.encode(x)
        figures.append([8 * len(data) / x[0].numel(), psnr(x, codec.decode(data))])
    return torch.tensor(figures).mean(0).tolist()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("photos", "valid_photos", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--size", type=int, default=64, help="the model's N and M")
    parser.add_argument("--crop", type=int, default=128)
    parser.add_argument("--metric", default="mse", help="such as mse+0.005*lpips")
    parser.add_argument("--lambda", dest="lmbda", type=float, default=0.0067)
    main(**vars(parser.parse_args()))
