"""Side information: a small second latent that is sent first, and becomes a coder's context."""

from torch import Tensor, nn

from ratelab.learned.contexts.coders import MakeCoder, MeanScale, latent_features
from ratelab.learned.entropy.channel import Channel
from ratelab.learned.entropy.scalar_models import FactorizedPrior
from ratelab.learned.layers.conv import Conv
from ratelab.learned.layers.transforms import latent_size


class MeanScaleHyperprior(nn.Module):
    """Sends z, of a quarter of y's size each way, and then y by `coder`, with a context made from z.

    Minnen et al. 2018: https://arxiv.org/abs/1809.02736
    Return `analyze(y)` from the codec's `analyze`, and call the module in its `transmit`.
    """

    def __init__(self, channels: int, *, coder: MakeCoder = MeanScale, width: int = 48, context: int = 64):
        super().__init__()
        self.analysis = nn.Sequential(
            Conv(2 * channels, width, 1),
            nn.LeakyReLU(),
            Conv(width, width, 3, stride=2),
            nn.LeakyReLU(),
            Conv(width, width // 2, 3, stride=2),
        )
        self.prior = FactorizedPrior(width // 2)
        self.synthesis = nn.Sequential(
            nn.ConvTranspose2d(width // 2, width, 4, stride=2, padding=1),
            nn.LeakyReLU(),
            nn.ConvTranspose2d(width, context, 4, stride=2, padding=1),
        )
        self.coder = coder(channels, context)

    def analyze(self, y: Tensor) -> dict[str, Tensor]:
        """Both latents, from y of shape (N, channels, h, w)."""
        return {"y": y, "z": 16 * self.analysis(latent_features(y))}  # so that a fresh z survives rounding

    def forward(self, channel: Channel, size: tuple[int, int]) -> Tensor:
        """Send the latents "z" and "y", and return y as decoded. `size` is y's (h, w)."""
        z = self.prior(channel, channel.latent("z"), latent_size(size, 4))
        context = 8 * self.synthesis(z)[..., : size[0], : size[1]]  # of order 1 at the start
        return self.coder(channel, channel.latent("y"), context)
