"""The decoder network, which starts as no correction to the inverse wavelet's picture."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ratelab.learned.cnn.networks.blocks import level_blocks, run_stack
from ratelab.learned.cnn.networks.wavelet import FOLD, LEVEL_CHANNELS
from ratelab.learned.fixed_point.arithmetic import signed_log
from ratelab.learned.layers.conv import Conv
from ratelab.learned.layers.replaceable import replaceable
from ratelab.learned.layers.shapes import concatenate, pad_to_multiple

CONTRAST_GAIN, STATE_GAIN = 3, 0.5
PICTURE_CHANNELS = 3 * FOLD**2


class Decoder(nn.Module):
    """Finds a residual for a level's rebuilt picture, working at a quarter of its resolution."""

    levels = 3
    """How many of the finest levels it corrects."""

    def __init__(self, width: int, blocks: int, state_width: int):
        super().__init__()
        self.from_picture = Conv(PICTURE_CHANNELS, width)
        self.from_latents = Conv(LEVEL_CHANNELS + state_width, width, 1)
        self.body = nn.Sequential(
            *level_blocks(width, width // 2, shared=blocks, coarse=3),
            Conv(width, PICTURE_CHANNELS, 1, zero=True),
        )

    def forward(self, picture: Tensor, details: Tensor, state: Tensor, level: int) -> Tensor:
        """The residual, from the picture, the level's decoded details and the context's final state."""
        folded = run_stack(self.body, self.features(picture, details, state), level)
        return functional.pixel_shuffle(0.125 * folded, FOLD)[..., : picture.shape[2], : picture.shape[3]]

    @replaceable
    def features(self, picture: Tensor, details: Tensor, state: Tensor) -> Tensor:
        """What the blocks start from. Of the picture they see only how it differs from its local mean."""
        colours = functional.pixel_unshuffle(pad_to_multiple(picture, FOLD), FOLD).unflatten(1, (3, -1))
        local_mean = functional.avg_pool2d(colours.mean(2), 3, 1, 1, count_include_pad=False)
        contrast = signed_log(CONTRAST_GAIN * (colours - local_mean[:, :, None])).flatten(1, 2)
        features = self.from_picture(contrast.contiguous(memory_format=torch.channels_last))
        return features + self.from_latents(concatenate(signed_log(details), STATE_GAIN * state))
