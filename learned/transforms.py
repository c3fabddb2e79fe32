"""The analysis and synthesis transforms of Ballé et al. 2018: four strided 5×5 convolutions, with GDN."""

from collections.abc import Sequence

from torch import Tensor, nn

from ratelab.learned.layers import Conv, Gdn, pad_to_multiple


class AnalysisTransform(nn.Module):
    """Images (N, 3, H, W) to latents (N, latents, ⌈H/16⌉, ⌈W/16⌉), which grow with the quality."""

    def __init__(self, width: int, latents: int):
        super().__init__()
        stages = [(Conv(inputs, width, 5, stride=2), Gdn(width)) for inputs in (3, width, width)]
        self.layers = nn.Sequential(
            *(layer for stage in stages for layer in stage), Conv(width, latents, 5, stride=2)
        )

    def forward(self, x: Tensor, quality: Tensor) -> Tensor:
        return self.layers(4 * (pad_to_multiple(x, 16) - 0.5)) * _gain(quality)


class SynthesisTransform(nn.Module):
    """The way back from `AnalysisTransform`, to images 16 times the latents' size."""

    def __init__(self, width: int, latents: int):
        super().__init__()
        stages = [(_upsample(inputs, width), Gdn(width, inverse=True)) for inputs in (latents, width, width)]
        self.layers = nn.Sequential(*(layer for stage in stages for layer in stage), _upsample(width, 3))

    def forward(self, y: Tensor, quality: Tensor) -> Tensor:
        return self.layers(y / _gain(quality)) / 4 + 0.5


def latent_size(shape: Sequence[int], stride: int) -> tuple[int, int]:
    """The rows and columns of a latent that has one position for `stride` pixels a side."""
    return -(-shape[-2] // stride), -(-shape[-1] // stride)


def _upsample(inputs: int, outputs: int) -> nn.Module:
    return nn.ConvTranspose2d(inputs, outputs, 5, stride=2, padding=2, output_padding=1)


def _gain(quality: Tensor) -> Tensor:
    """Grows as √λ does in `Codec.distortion_weight`, and lets fresh latents survive rounding."""
    return (6 * 10 ** ((quality - 50) / 80)).view(-1, 1, 1, 1)
