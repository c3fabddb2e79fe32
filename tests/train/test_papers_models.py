"""Models as papers have them: with levels, other channels, leaks, and parts that cannot be copied."""

import threading
import zlib

import pytest
import torch
from torch import nn

import ratelab
from ratelab import RatelabError, RatelabWarning
from ratelab.train import train

NET = """
import torch
from torch import nn


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.g_a, self.g_s = nn.Conv2d(3, 4, 2, 2), nn.ConvTranspose2d(4, 3, 2, 2)
        self.gains = nn.Parameter(torch.tensor([4.0, 8.0, 16.0, 32.0]))

    def forward(self, x, s=0):
        y = self.g_a(x) * self.gains[s]
        y = y + torch.rand_like(y) - 0.5 if self.training else y.round()
        return {"x_hat": self.g_s(y / self.gains[s]), "likelihoods": {"y": 1 / (2 + y.abs())}, "level": s}
"""
LAMBDAS = (0.002, 0.01, 0.05)


@pytest.fixture
def net(tmp_path):
    (tmp_path / "net.py").write_text(NET)
    return f"{tmp_path / 'net.py'}:Net"


def test_each_step_trains_one_level_at_its_own_lambda(run, net, tmp_path, log, no_figures):
    def loss(x, out, outputs, lmbda):
        return {"loss": out.bpp + (out.x_hat - x).square().mean(), "level": outputs["level"], "lmbda": lmbda}

    spec = f"{net}:rates={{'s':[0,1,3]}}"
    result = run(model=spec, lmbda=LAMBDAS, loss=loss, steps=9, log_every=1, validate=True, baselines=[])
    drawn = [(record["level"], round(record["lmbda"], 5)) for record in log("train")]
    assert sorted(drawn) == sorted(3 * [*zip([0, 1, 3], LAMBDAS, strict=True)]) and drawn != 3 * drawn[:3]
    assert (result.codec.network.gains != torch.tensor([4, 8, 16, 32])).tolist() == [True, True, False, True]
    rates = log("valid")[0]["results"]["bpp"]
    assert len(rates) == 3 and rates == sorted(set(rates)) and not list((tmp_path / "run").glob("lambda-*"))

    run("tuned", model=f"{net}:model={tmp_path / 'run'}", steps=3, log_every=1)
    found = [(record["loss"] - record["bpp"]) / 255**2 / record["mse"] for record in log("train", "tuned")]
    assert sorted(found) == pytest.approx(LAMBDAS, rel=1e-3)
    assert train(out=tmp_path / "tuned", resume=True, steps=4, quiet=True).codec.trained_lambdas == LAMBDAS
    structural = run("structural", model=f"{net}:model={tmp_path / 'run'}", metric="ms-ssim", steps=1)
    assert 2.4 < min(structural.codec.trained_lambdas) < 3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, "one --lambda for each of the 3, not 0"),
        ({"lmbda": LAMBDAS[:2]}, "not 2"),
        ({"lmbda": LAMBDAS[::-1]}, "must rise"),
        ({"lmbda": LAMBDAS, "chain": True}, "nothing to chain"),
    ],
)
def test_lambdas_must_fit_the_levels(run, net, tmp_path, changes, cause):
    with pytest.raises(RatelabError, match=cause):
        run(model=f"{net}:rates={{'s':[0,1,2]}}", **changes)
    assert not (tmp_path / "run").exists()


class Banded(nn.Module):
    def __init__(self, bands=3):
        super().__init__()
        self.down, self.up = nn.Conv2d(bands, 4, 4, 4), nn.ConvTranspose2d(4, bands, 4, 4)

    def forward(self, x):
        y = 8 * self.down(x)
        y = y + torch.rand_like(y) - 0.5 if self.training else y.round()
        return {"x_hat": self.up(y / 8), "likelihoods": {"y": 1 / (2 + y.abs())}}

    def compress(self, x):
        y = (8 * self.down(x)).round().to(torch.int8)
        return {"strings": [[zlib.compress(y.numpy().tobytes())]], "shape": y.shape[2:]}

    def decompress(self, strings, shape):
        y = torch.frombuffer(bytearray(zlib.decompress(strings[0][0])), dtype=torch.int8)
        return {"x_hat": self.up(y.view(1, 4, *shape) / 8)}


@pytest.mark.parametrize("bands", [1, 4])
def test_a_model_of_one_or_four_channels_trains_and_validates(run, log, bands, no_figures):
    options = {
        "validate": True,
        "baselines": ["libjpeg", "webp"],  # webp leaves out an alpha that is opaque
        "gan": "patch:width=2",
        "candidates": 2,
        "valid_crop": 16,
    }
    codec = run(model=Banded(bands), steps=2, **options).codec
    assert log("valid")[0]["results"]["psnr-rgb"][0] > 0
    assert codec.decode(codec.encode(torch.zeros(bands, 5, 7))).shape == (bands, 5, 7)


def test_a_model_that_deepcopy_refuses_trains_and_chains(run):
    class Keeping(Banded):
        def forward(self, x):
            self.kept = {"latents": self.down(x)}
            return super().forward(x)

    network = Keeping()
    network.lock = threading.Lock()
    first, second = run(
        model=network, lmbda=[0.05, 0.01], chain=True, steps=2, lr=0.01
    ).codec.members.values()
    assert not torch.equal(first.network.up.weight, second.network.up.weight)


@pytest.mark.parametrize("writes_files", [False, True])
def test_validation_does_not_measure_nan_as_black(run, toy, log, tmp_path, writes_files):
    codec = ratelab.get_codec(toy)
    codec.rate_is_estimated = not writes_files
    codec.synthesis.register_forward_hook(lambda layer, _, out: out if layer.training else out * torch.nan)
    with pytest.warns(RatelabWarning, match="validation failed.*NaN"):
        run(model=codec, steps=1, validate=True, baselines=[])
    assert not log("valid") and not (tmp_path / "run" / "best.safetensors").exists()


@pytest.mark.filterwarnings("ignore:Net's methods also take")
def test_a_leak_ends_the_run_at_its_first_validation(run, toy, tmp_path, log, no_figures):
    (tmp_path / "leaky.py").write_text(
        NET + "\n"
        "    def compress(self, x):\n"
        "        self.picture = x\n"
        "        return {'strings': [[b'nothing']], 'shape': x.shape[2:]}\n\n"
        "    def decompress(self, strings, shape):\n"
        "        return {'x_hat': self.picture}\n"
    )
    options = {"steps": 6, "validate": True, "valid_every": 2, "baselines": [], "check": True}
    with pytest.raises(RatelabError, match=r"Net fails its check.*saved at step 2"):
        run(model=f"{tmp_path / 'leaky.py'}:Net", **options)
    assert train(out=tmp_path / "run", resume=True, check=False, quiet=True).steps == 6
    assert [record["step"] for record in log("start")] == [0, 2]
