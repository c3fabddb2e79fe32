import math
import random

import pytest
import torch

from ratelab import RatelabError
from ratelab.codec.rate_control import search_bpp

IMAGE = torch.empty(1, 100, 80)  # so that 1 bpp is 1,000 bytes


@pytest.mark.parametrize("noise", [0, 0.015])
def test_the_window_is_hit_even_where_sizes_are_noisy(noise):
    def compress(quality):
        return bytes(round(500 * math.exp(quality / 30 + random.Random(round(64 * quality)).gauss(0, noise))))

    for bpp in torch.linspace(0.6, 13, 200).tolist():
        assert 0.98 <= len(search_bpp(compress, IMAGE, bpp)) / 1000 / bpp <= 1


def test_a_staircase_gives_the_step_below_without_many_trials():
    tried = []
    assert len(search_bpp(lambda q: tried.append(q) or bytes(1000 * (1 + int(q / 10))), IMAGE, 3.5)) == 3000
    assert len(tried) <= 24


def test_the_ends_of_the_range():
    assert len(search_bpp(lambda quality: bytes(round(10 * quality)), IMAGE, 50)) == 1000
    with pytest.raises(RatelabError, match=r"smallest file takes 0\.01 bpp"):
        search_bpp(lambda quality: bytes(round(10 * quality)), IMAGE, 0.001)
