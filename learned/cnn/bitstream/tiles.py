"""Sending the pyramid, from its coarsest level to its finest.

Streams send it in tiles, to bound the memory. Only the context stops at their borders. The transform and both
other networks span them, so no seam shows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ratelab.learned.cnn.bitstream.patches import Patch, squares
from ratelab.learned.cnn.networks import feedback, wavelet
from ratelab.learned.cnn.networks.conditioning import Conditioning
from ratelab.learned.cnn.networks.context import ContextModel, Level
from ratelab.learned.cnn.networks.low_band import LowBandModel
from ratelab.learned.cnn.networks.wavelet import halved
from ratelab.learned.entropy.channel import Channel, Estimator
from ratelab.learned.entropy.trellis_model import Codebook
from ratelab.learned.fixed_point.arithmetic import snap

_TILE = 1024  # pixels a side
_LARGEST_HALF = torch.finfo(torch.float16).max


class Transmission(NamedTuple):
    """One batch on its way through a channel."""

    channel: Channel
    conditioning: Conditioning
    low_band: LowBandModel
    context: ContextModel
    codebook: Codebook
    kept_states: int  # how many of the finest levels' states the decoder network needs
    with_feedback: bool

    def run(self) -> dict[str, Tensor]:
        """What the decoder then knows. A writer's latents are overwritten, if there are several tiles."""
        size = self.channel.shape[2], self.channel.shape[3]
        levels = wavelet.level_count(size)
        if isinstance(self.channel, Estimator) or max(size) <= _TILE:
            return self._tile(levels, Patch((0, 0), size))
        whole = {name: latent.float() for name, latent in (self.channel.latents or {}).items()}
        for tile in squares(size, _TILE):
            for name, part in self._tile(levels, tile).items():
                halvings, dtype = _halvings(name, levels), torch.float32
                if name.startswith("state"):  # the states are most of the memory that decoding needs
                    part, dtype = part.clamp_(-_LARGEST_HALF, _LARGEST_HALF), torch.float16
                if name not in whole:
                    shape = 1, *halved(size, halvings), part.shape[1]
                    whole[name] = part.new_empty(shape, dtype=dtype).movedim(3, 1)
                tile.of(whole[name], halvings).copy_(part)
        return whole

    def _tile(self, levels: int, tile: Patch) -> dict[str, Tensor]:
        channel = self.channel

        def latent(name: str) -> Tensor | None:
            whole = channel.latent(name)
            return None if whole is None else snap(tile.of(whole, _halvings(name, levels)))

        like = self.conditioning.step.new_zeros(channel.shape[0], 3, *halved(tile.size, levels))
        low = self.low_band(channel, target := latent("low"), like, levels)
        low_error = (low - target).detach() if self.with_feedback and target is not None else None
        decoded, state = {"low": low}, None
        for number in range(levels, 0, -1):
            name, size = f"level{number}", halved(tile.size, number - 1)
            errors = None if low_error is None else feedback.feedback_for(number, low_error)
            present = wavelet.presence(size, channel.shape[1] == 1, low.device)
            level = Level(number, self.conditioning, low, state, present, latent(name), errors)
            decoded[name], state = self.context(channel, self.codebook, level)
            if number <= self.kept_states:
                decoded[f"state{number}"] = state
            if number > 1:
                low = wavelet.merge_level(low, decoded[name], size)
                if errors is not None and low_error is not None:
                    low_error = wavelet.merge_level(
                        low_error, wavelet.reordered(errors.errors()).to(low_error), size
                    )
        return decoded


def _halvings(name: str, levels: int) -> int:
    """How many times smaller than the image a latent's grid is, as a power of two."""
    return levels if name == "low" else int(name[-1]) + 1
