import re
import subprocess
import sys

import pytest
import torch

from ratelab import RatelabError, get_codec
from ratelab import classical as c

X = torch.ones(4, 4)


def test_importing_the_toolbox_loads_no_compiler_and_no_plotting():
    code = "import sys, ratelab.classical; print([m for m in ('numba', 'matplotlib') if m in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


def test_every_public_name_is_documented_and_none_is_shadowed_by_its_module(request):
    manual = (request.config.rootpath / "docs" / "toolbox.md").read_text(encoding="utf-8")
    assert [name for name in c.__all__ if not re.search(rf"`{name}\b", manual)] == []
    assert all(callable(getattr(c, name)) and getattr(c, name).__doc__ for name in c.__all__)


@pytest.mark.parametrize(
    ("argument", "call"),
    [
        ("kind", lambda: c.BlockTransform.named("dst")),
        ("size", lambda: c.BlockTransform.named("wht", 6)),
        ("size", lambda: c.BlockTransform.named("dct", 2.5)),
        ("fit", lambda: c.BlockTransform.named("klt")),
        ("basis", lambda: c.BlockTransform(torch.ones(2, 3))),
        ("basis", lambda: c.BlockTransform(X).basis_images()),
        ("x", lambda: c.BlockTransform.named()("photo.png")),
        ("shape", lambda: c.BlockTransform.named().inverse(torch.ones(1, 1, 8, 8), (9, 8))),
        ("covariance", lambda: c.klt_matrix([[1, 2], [0, 1]])),
        ("correlation", lambda: c.markov_covariance(4, 1)),
        ("count", lambda: c.keep_largest(X, 17)),
        ("variances", lambda: c.coding_gain([1, -1])),
        ("wavelet", lambda: c.fwt(X, "db99")),
        ("wavelet", lambda: c.fwt(X, [1, 1])),
        ("levels", lambda: c.fwt2(X, levels=-1)),
        ("bands", lambda: c.ifwt([X, X[:, :1]])),
        ("bands", lambda: c.idwt(None)),
        ("pyramid", lambda: c.mosaic(X)),
        ("pyramid", lambda: c.idwt2(c.dwt(X))),
        ("size", lambda: c.upsample(X, size=8)),
        ("step", lambda: c.midrise(X, 0)),
        ("step", lambda: c.midtread(X, [1, 2, 3])),
        ("levels", lambda: c.midtread(X, levels=4)),
        ("offset", lambda: c.dead_zone(X, offset=2)),
        ("quantized", lambda: c.sqnr(X, X[0])),
        ("dim", lambda: c.sqnr(X, X, dim=2)),
        ("mu", lambda: c.mu_law_compress(X, mu=0)),
        ("a", lambda: c.a_law_expand(X, a=0.5)),
        ("source", lambda: c.lloyd_max("cauchy", 4)),
        ("levels", lambda: c.lloyd_max(X, 2)),
        ("support", lambda: c.lloyd_max(torch.exp, 2)),
        ("size", lambda: c.lbg(X, 5)),
        ("vectors", lambda: c.lbg(X / 0, 2)),
        ("probabilities", lambda: c.entropy([0, 0])),
        ("symbols", lambda: c.empirical_entropy("")),
        ("lengths", lambda: c.run_length_decode([1, 2], [1])),
        ("predictor", lambda: c.dpcm_encode(X, predictor=X)),
        ("distortion", lambda: c.gaussian_rate(0)),
        ("rate", lambda: c.reverse_water_filling([1, 2])),
        ("distortions", lambda: c.blahut_arimoto([1, 1], X, slope=1)),
        ("size", lambda: get_codec("block:size=64")),
        ("size", lambda: get_codec("block:transform=wht,size=12")),
        ("keep", lambda: get_codec("block:keep=3")),
        ("matrix", lambda: get_codec("block:coding=matrix", matrix=X)),
        ("wavelet", lambda: get_codec("ezw:wavelet=db2")),
        ("levels", lambda: get_codec("ezw:levels=11")),
    ],
)
def test_an_invalid_argument_is_named(argument, call):
    with pytest.raises(RatelabError, match=rf"\b{argument}\b"):
        call()


@pytest.mark.parametrize(
    "name", ["block_dct", "from_blocks", "relaxed_round", "rgb_to_rct", "upsample", "ycbcr_to_rgb", "zigzag"]
)
def test_an_array_serves_as_a_tensor_and_a_file_name_is_refused(name):
    x = torch.arange(24.0).reshape(2, 3, 2, 2)
    assert torch.equal(getattr(c, name)(x.numpy()), getattr(c, name)(x))
    with pytest.raises(RatelabError, match="must be a tensor of numbers, not str"):
        getattr(c, name)("photo.png")
