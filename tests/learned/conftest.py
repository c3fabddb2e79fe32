import pytest
import torch

from ratelab.learned import Cnn


@pytest.fixture
def newest_cnn():
    """Make a small `cnn` of the newest design, with noise on its weights so that every layer has a say."""

    def make(width=16, noise=0.03):
        torch.manual_seed(0)
        codec = Cnn.untrained(context_width=width, encoder_width=16, decoder_width=16, decoder_blocks=2)
        for parameter in codec.parameters():
            parameter.data += noise * torch.randn_like(parameter)
        return codec.eval()

    return make


@pytest.fixture
def train_briefly(photo):
    """Train a codec on a corner of the photograph, and return it in evaluation mode."""

    def train(codec, steps=20):
        x, quality = photo[None, :, :64, :64], torch.tensor([50.0])
        optimizer = torch.optim.Adam(codec.train().parameters(), 2e-3)
        for _ in range(steps):
            out = codec(x, quality)
            optimizer.zero_grad()
            (out.bpp + codec.distortion_weight(quality) * (255 * (out.x_hat - x)).square().mean()).backward()
            optimizer.step()
        return codec.eval()

    torch.manual_seed(0)
    return train
