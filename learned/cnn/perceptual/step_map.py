"""The step map in a file: the scale of a Laplace distribution, and then the map's differences under it."""

from torch import Tensor

from ratelab.errors import RatelabError
from ratelab.learned.cnn.networks.low_band import send_differences
from ratelab.learned.cnn.networks.wavelet import halved
from ratelab.learned.cnn.perceptual.bands import BLOCK_BITS
from ratelab.learned.entropy.channel import Channel, Reader
from ratelab.learned.entropy.quantization import Quantizer
from ratelab.learned.entropy.scalar_models import ConditionalPrior

LARGEST_VALUE = 31
_SCALES_PER_E = 4


def transmit(channel: Channel, quality: Tensor) -> Tensor:
    """Send the latent "step_map", and return it."""
    prior = ConditionalPrior("laplace", Quantizer(rate="ste"))
    like = quality.new_ones(channel.shape[0], 1, *halved((channel.shape[2], channel.shape[3]), BLOCK_BITS))
    decoded = send_differences(prior, channel, channel.latent("step_map"), like, _SCALES_PER_E)
    if isinstance(channel, Reader) and decoded.abs().max() > LARGEST_VALUE:
        raise RatelabError(f"damaged .rlb file: its step map has a value beyond ±{LARGEST_VALUE}")
    return decoded
