"""Run by test_comparing.py, beside `photos` and `old`. The stand-in device takes a whole process."""

import importlib.util
import signal
import sys
from pathlib import Path

import torch

import ratelab
from ratelab.cli.main import app
from ratelab.eval import Metric, compare
from ratelab.loading.user_code import load_member
from ratelab.train import train

sys.path.insert(0, str(Path(__file__).parents[2] / "support"))
standin = importlib.import_module("gpu_standin")
net = sys.argv[1]
family = f"{net}:weights=old/*.pth.tar"
waits = []
standin.Module.synchronize = staticmethod(lambda device=None: waits.append(device))


def mae(x, y):
    assert x.device.type == y.device.type == "gpu"
    return (x - y).abs().mean((1, 2, 3))


def used_the_device(work):
    before = standin.ops.total()
    work()
    return standin.ops.total() > before + 20


module = load_member(net)(gains=[1, 40])
codecs = {"Ours": [family, module]}
plain = compare("photos", codecs, metrics=["psnr"], views=0)
metric = Metric("mae", mae, higher_is_better=False)
placed = compare("photos", codecs, metrics=[metric], views=1, device="gpu", jobs=2)
assert not placed.failures and placed.computed >= 9, placed.failures
assert placed.curves["Ours"].results["psnr-rgb"] == plain.curves["Ours"].results["psnr-rgb"]
assert len(waits) >= 4 * 9 and module.gain.device.type == "cpu"
assert "1 at a time" in placed.save("out").read_text("utf-8")

for words in (["encode", "photos/0.png", "a.rlb", "--bpp", "20"], ["decode", "a.rlb", "a.png"]):
    assert used_the_device(
        lambda words=words: app([*words, "--codec", family, "--device", "gpu"], standalone_mode=False)
    )
x, codec = ratelab.read_image("photos/0.png"), ratelab.get_codec(net).to("gpu")
with torch.autocast("gpu"):
    data = codec.encode(x)
assert data == ratelab.get_codec(net).encode(x)

quick = {
    "steps": 3,
    "lr": 0.01,
    "warmup": 0,
    "crop": 16,
    "batch_size": 2,
    "quiet": True,
    "baselines": [],
    "valid_crop": 16,
}
for model, is_cuda in ((net, True), ("factorized:width=4,latents=4", False)):
    standin.rules.float64 = standin.rules.float64_download = is_cuda
    eigh = torch.linalg.eigh

    def only_on_the_cpu(matrix, eigh=eigh):
        if matrix.device.type != "cpu":
            raise NotImplementedError("aten::_linalg_eigh is not implemented for this device")
        return eigh(matrix)

    torch.linalg.eigh = eigh if is_cuda else only_on_the_cpu
    options = quick | {"model": model, "optimizer": "soap", "precision": "float32", "out": f"run{is_cuda}"}
    assert train(
        "photos", device="gpu", on_step=lambda *_: signal.raise_signal(signal.SIGTERM), **options
    ).interrupted
    seen = []
    result = train(
        out=options["out"],
        resume=True,
        quiet=True,
        on_step=lambda c, _, s=seen: s.append(next(c.parameters()).detach().clone()),
    )
    assert [weight.device.type for weight in seen] == ["gpu", "gpu"], "a resumed run keeps its device"
    assert not torch.equal(*seen)
    assert Path(options["out"], "best.safetensors").exists() and not result.skipped

if importlib.util.find_spec("compressai"):
    from ratelab.learned.foreign import architectures

    zoo = ratelab.get_codec("compressai:arch=bmshj2018-factorized,pretrained=true").to("gpu")
    small = ratelab.get_codec("compressai:arch=bmshj2018-factorized,N=4,M=4")
    architectures.read_zoo = lambda *_: [architectures.Part("", small.network.state_dict())]
    standin.rules.float64 = standin.rules.float64_download = True
    assert used_the_device(lambda: zoo.decode(zoo.encode(x)))
print("all checked")
