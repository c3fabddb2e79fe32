import pytest
import torch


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
