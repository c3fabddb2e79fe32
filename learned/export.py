"""A learned codec's two transforms as `torch.export` programs, for runtimes other than PyTorch."""

import torch
from torch import Tensor, nn
from torch.export import ExportedProgram

from ratelab.learned.base import LearnedCodec
from ratelab.learned.entropy.channel import Estimator


def export_transforms(codec: LearnedCodec, size: tuple[int, int]) -> tuple[ExportedProgram, ExportedProgram]:
    """`analyze(x, quality)` and `synthesize(decoded, quality)`, for one RGB image of `size`, (H, W).

    `x` is (1, 3, H, W), `quality` is (1,), and `decoded` is the dict that `transmit` returns. The synthesis
    gives the picture cropped to `size`, and not yet clipped. `transmit` itself is not exported: another
    runtime's arithmetic would not give the same probabilities.
    """
    weight = next(codec.parameters())
    x, quality = weight.new_full((1, 3, *size), 0.5), weight.new_full((1,), 50)
    with codec.evaluating():
        decoded = codec.transmit(Estimator(x.shape, codec.analyze(x, quality)), quality)
        return (
            torch.export.export(_Analysis(codec), (x, quality)),
            torch.export.export(_Synthesis(codec, size), (decoded, quality)),
        )


class _Analysis(nn.Module):
    def __init__(self, codec: LearnedCodec):
        super().__init__()
        self.codec, self.training = codec, False

    def forward(self, x: Tensor, quality: Tensor) -> dict[str, Tensor]:
        return self.codec.analyze(x, quality)


class _Synthesis(nn.Module):
    def __init__(self, codec: LearnedCodec, size: tuple[int, int]):
        super().__init__()
        self.codec, self.size, self.training = codec, size, False

    def forward(self, decoded: dict[str, Tensor], quality: Tensor) -> Tensor:
        return self.codec.synthesize(decoded, quality, self.size)[..., : self.size[0], : self.size[1]]
