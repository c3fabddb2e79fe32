"""`cnn` on screenshots: what its files promise."""

import itertools
import runpy
import sys

import numpy as np
import pytest
import torch

import ratelab
from ratelab import RatelabError
from ratelab.codec.container import unpack
from ratelab.learned import Cnn
from ratelab.learned.cnn import codec
from ratelab.learned.cnn.screen import is_screen_content, lossless_may_fit, payload, regions
from ratelab.pixels import as_image, psnr, to_pillow
from support.drawings import clouds, page
from support.paths import ROOT

PROFILE = bytes(16) + b"RGB " + bytes(range(200))
PHOTO = np.s_[:, 13:75, 29:107]


@pytest.fixture(scope="module")
def cnn():
    return Cnn().eval()


@pytest.fixture(scope="module")
def network():
    return Cnn(screen=False).eval()


@pytest.fixture(scope="module")
def composed():
    x = page()
    x[PHOTO] = clouds(62, 78)
    return x


def test_text_is_far_smaller_and_better_than_in_the_network(cnn, network):
    x = page()
    ours, plain = cnn.encode(x, quality=30), network.encode(x, quality=30)
    assert len(ours) < 0.7 * len(plain)
    assert psnr(x, ratelab.decode(ours)) > psnr(x, ratelab.decode(plain)) + 3
    assert cnn.file_facts(ours)["tools"].startswith("palette of ")
    assert cnn.file_facts(plain)["tools"] == "network"


def test_size_and_psnr_rise_with_the_quality_and_stay_under_the_lossless_file(cnn):
    x = page()
    files = [cnn.encode(x, quality=quality) for quality in (1, 10, 25, 50, 75, 100)]
    for lower, higher in itertools.pairwise(files):
        assert len(lower) <= len(higher) and psnr(x, cnn.decode(lower)) <= psnr(x, cnn.decode(higher))
    assert 1.5 * len(files[0]) < len(files[-1]) <= len(cnn.encode(x, lossless=True))


def test_colours_that_carry_meaning_survive_a_low_quality(cnn):
    x = page()
    errors = 255 * (cnn.decode(cnn.encode(x, quality=5)) - x).abs()
    assert errors[:, 3:8, 4:9].mean((1, 2)).max() < 25  # the logo
    assert errors[:, [1, 12, 26], 100].max() < 5  # the page, and the diff's two backgrounds


def test_a_photograph_in_a_page_goes_to_the_network_up_to_its_edges(cnn, composed):
    data = cnn.encode(composed, quality=50)
    assert "and network" in cnn.file_facts(data)["tools"]
    marked = payload.decode(unpack(data)[1], composed.shape, lambda _, shape: torch.full(shape, torch.nan))
    expected = torch.zeros_like(composed, dtype=torch.bool)
    expected[PHOTO] = True
    assert (marked.isnan() != expected).float().mean() < 0.02
    assert psnr(composed, cnn.decode(data)) > 35


def test_the_best_effort_refines_the_networks_layer_once(composed, monkeypatch):
    shapes = []
    monkeypatch.setattr(codec, "best_orientation", lambda *_: codec.TRANSPOSED)
    monkeypatch.setattr(codec, "refine", lambda _, batch, *__: shapes.append(batch.shape) or {})
    assert psnr(composed, ratelab.decode(Cnn(effort="best").encode(composed, quality=50))) > 35
    assert len(shapes) == 1 and shapes[0].numel() < 0.6 * composed.numel()


def test_targets_are_met_closely(cnn):
    x = page(96, 68)
    assert 0.95 * 0.9 < 8 * len(cnn.encode(x, bpp=0.9)) / x[0].numel() <= 0.9
    assert 33 <= psnr(x, cnn.decode(cnn.encode(x, psnr=33))) < 33.3
    assert torch.equal(cnn.decode(cnn.encode(x, bpp=8)), x)
    with pytest.raises(RatelabError, match="out of reach"):
        cnn.encode(x[:, :30, :40], bpp=0.01)


@pytest.mark.parametrize("channels", [1, 2, 4])
def test_grey_alpha_and_a_profile(cnn, composed, channels):
    alpha = page()[:1]
    x = torch.cat([composed[: 1 if channels < 3 else 3], alpha])[:channels]
    profile = PROFILE if channels == 4 else None
    data = cnn.encode(x, quality=40, profile=profile)
    decoded = ratelab.decode(data)
    assert "palette" in cnn.file_facts(data)["tools"] and ratelab.read_profile(data) == profile
    assert decoded.shape == x.shape and psnr(x, decoded) > 33
    assert channels == 1 or torch.equal(decoded[-1:], alpha)


@pytest.mark.parametrize("size", [(3, 3), (3, 200), (200, 3), (17, 9)])
def test_a_flat_image_of_any_shape_is_exact(cnn, size):
    x = torch.full((3, *size), 0.2)
    assert torch.equal(cnn.decode(cnn.encode(x, quality=20)), x)


def test_photographs_are_spared(cnn, network, photo):
    framed = torch.nn.functional.pad(photo, (9, 9, 9, 9))
    assert not any(map(is_screen_content, [photo, framed, photo[:1], photo[:, :9, :12], clouds(64, 64)]))
    assert all(map(is_screen_content, [page(), page()[:1], photo.round()]))
    assert cnn.encode(photo[:, :32, :32]) == network.encode(photo[:, :32, :32])
    assert not lossless_may_fit(photo[:, :64, :64], len(network.encode(photo[:, :64, :64], quality=100)))


def test_an_image_that_fails_the_quick_test_still_stays_under_its_lossless_file(cnn, network, photo):
    tiled, dithered = photo[:, 40:56, 40:53].tile(1, 4, 5), to_pillow(photo[:, 40:88, 40:88]).convert("P")
    for x in (tiled, as_image(dithered.convert("RGB"))):
        exact = cnn.encode(x, lossless=True)
        assert not is_screen_content(x) and len(network.encode(x, quality=100)) > len(exact)
        assert cnn.encode(x, quality=100) == exact
    assert cnn.encode(x, bpp=24) == exact


def test_forward_old_weights_and_a_subclass_with_its_own_payload_use_the_network(cnn, network):
    class Reversed(Cnn):
        def encode_payload(self, x, quality):
            return super().encode_payload(x, quality)[::-1]

        def decode_payload(self, data, shape):
            return super().decode_payload(data[::-1], shape)

    x, own = page(48, 40), Reversed()
    plain = network.encode(x)
    with torch.no_grad():
        assert cnn(x[None]).bpp * x[0].numel() == pytest.approx(8 * len(unpack(plain)[1]))
    assert torch.equal(own.decode(own.encode(x)), network.decode(plain))
    old = Cnn(weights="v2")
    assert old.file_facts(old.encode(x))["tools"] == "network"


def test_the_minimum_cut_is_near_the_best_of_all_cuts():
    chance = np.random.default_rng(0)
    every = np.array(list(itertools.product([False, True], repeat=12))).reshape(-1, 3, 4)
    for _ in range(20):
        gains, borders = chance.normal(0, 2, (3, 4)), chance.random((3, 4, 2))
        cuts = np.concatenate([regions._minimum_cut(gains, borders, 20)[None], every])
        values = (cuts * gains).sum((1, 2))
        values -= (np.diff(cuts, axis=1) * borders[:-1, :, 0]).sum((1, 2))
        values -= (np.diff(cuts, axis=2) * borders[:, :-1, 1]).sum((1, 2))
        assert values[0] > values.max() - 0.01


@pytest.mark.filterwarnings("ignore::ratelab.errors.RatelabWarning")
@pytest.mark.parametrize(
    ("script", "arguments", "expected"),
    [
        ("benchmarks/screens.py", "rate screens", "against avif: -"),
        ("benchmarks/screens.py", "pages screens --photos photos", "against the better single tool"),
        ("benchmarks/screens.py", "speed screens", "decode: median"),
        ("recipes/screen_priors.py", "screens --crops 2", " 0 0 0 "),
    ],
)
def test_the_scripts_run(script, arguments, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for folder, x in (("screens", page(64, 54)), ("photos", clouds(64, 64))):
        (tmp_path / folder).mkdir()
        ratelab.write_image(tmp_path / folder / "a.png", x)
    monkeypatch.setattr(sys, "argv", [script, *arguments.split()])
    runpy.run_path(str(ROOT / script), run_name="__main__")
    assert expected in capsys.readouterr().out
