"""Make the start of the run that trains `cnn`'s `v3`: the `v2` weights, grown into the newer design.

python recipes/cnn_v3_start.py OUT.safetensors

The grown model computes nearly what `v2` does, so no training is lost (Net2Net; Chen et al. 2016).
New blocks and new hidden units start with no say. A wider state holds the old channels and then copies of
their mean, all scaled so that its normalization gives the old channels back, and zeros in the new ones.
"""

import argparse
from pathlib import Path
from typing import Any

import skimage.data
import torch
from torch import Tensor, nn

import ratelab
from ratelab.learned import Cnn
from ratelab.learned.cnn.model import Sizes
from ratelab.learned.cnn.networks.wavelet import LEVEL_CHANNELS
from ratelab.pixels import as_image, psnr

SIZES = Sizes(context_width=64, encoder_width=48, decoder_width=64, decoder_blocks=5)
_NOISE = 0.3  # on the weights that read new channels, so that those get gradients of their own


def written(values: Tensor, width: int) -> Tensor:
    """Weights or biases that add to a state, for a wider one."""
    means = values.mean(0, keepdim=True).expand(width - len(values), *values.shape[1:])
    return torch.cat([values, means]) * (width / len(values)) ** 0.5


def read(weight: Tensor, width: int) -> Tensor:
    """Weights that read a state, for a wider one. The new channels are all alike, so their weights cancel."""
    outputs, before, *kernel = weight.shape
    noise = torch.randn(outputs, width - before, *kernel) * weight.std() * _NOISE
    return torch.cat([weight * (before / width) ** 0.5, noise - noise.mean(1, keepdim=True)], 1)


def grow_writer(old: Any, new: Any) -> None:
    new.weight.zero_()[:, : old.in_channels] = written(old.weight, new.out_channels)
    new.bias.copy_(written(old.bias, new.out_channels))


def grow_reader(old: Any, new: Any) -> None:
    new.weight.copy_(read(old.weight, new.in_channels))
    new.bias.copy_(old.bias)


def grow_blocks(old: nn.Module, new: nn.Module) -> None:
    stacked: list[Any] = [
        [part for part in network.modules() if hasattr(part, "factors")] for network in (old, new)
    ]
    for small, large in zip(*stacked, strict=False):
        weight, hidden = read(small.factors.weight, large.factors.in_channels), small.project.in_channels
        for part, values in ((large.factors.weight, weight), (large.factors.bias, small.factors.bias)):
            part.unflatten(0, (2, -1))[:, :hidden] = values.unflatten(0, (2, -1))
        grow_writer(small.project, large.project)


@torch.no_grad()
def grown(old: Any) -> Cnn:
    new: Any = Cnn.untrained(**SIZES._asdict())
    for name in ("low_band", "context.coder", "decoder.from_picture"):
        new.get_submodule(name).load_state_dict(old.get_submodule(name).state_dict())

    grow_writer(old.encoder.body[0], new.encoder.body[0])
    grow_blocks(old.encoder, new.encoder)
    grow_reader(old.encoder.body[-1], new.encoder.body[-1])

    small, large, width = old.context, new.context, SIZES.context_width
    for pair in zip([small.from_low, *small.from_pass], [large.from_low, *large.from_pass], strict=True):
        grow_writer(*pair)
    for part, values in (
        (large.from_coarser.weight, read(small.from_coarser.weight, width)),
        (large.from_coarser.bias, small.from_coarser.bias),
    ):
        part.copy_(written(values.unflatten(0, (-1, 4)), width).flatten(0, 1))  # a channel has four phases
    for before, after in zip(small.passes, large.passes, strict=True):
        grow_blocks(before.block, after.block)
        grow_reader(before.head, after.head)
        after.filters.load_state_dict(before.filters.state_dict())
        after.spread.load_state_dict(before.spread.state_dict())

    of_details, of_state = old.decoder.from_latents.weight.tensor_split([LEVEL_CHANNELS], 1)
    new.decoder.from_latents.weight.copy_(torch.cat([of_details, read(of_state, width)], 1))
    new.decoder.from_latents.bias.copy_(old.decoder.from_latents.bias)
    grow_blocks(old.decoder, new.decoder)
    grow_reader(old.decoder.body[-1], new.decoder.body[-1])
    return new.eval()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path)
    out = parser.parse_args().out
    torch.manual_seed(0)
    old, x = ratelab.get_codec("cnn:weights=v2"), as_image(skimage.data.astronaut()[:192, 128:320])
    ratelab.save_model(grown(old), out)
    for name, codec in (("v2", old), ("grown", ratelab.get_codec(out))):
        data = codec.encode(x, quality=50)
        print(f"{name}: {len(data)} bytes at {psnr(x, codec.decode(data)):.2f} dB on a test picture")


if __name__ == "__main__":
    main()
