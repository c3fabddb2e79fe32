import ast
import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image

import ratelab
from ratelab.eval import Curve, compare, load_study, read_curve
from ratelab.eval.references import Libjpeg, Openjpeg
from ratelab.eval.running import sources
from ratelab.eval.running.fingerprint import OUR_IMPORT, fingerprint, is_own_code
from ratelab.eval.running.operators import count_flops
from ratelab.eval.running.packing import pack, unpack
from ratelab.eval.running.sweeps import SweepPoint, next_values
from ratelab.eval.running.tasks import View
from support.paths import ROOT


class Fragile(Libjpeg):
    """Fails, in the way that `fault` names, on images of some widths."""

    def __init__(self, *, widths=(), fault="raise"):
        super().__init__()
        self.widths, self.fault = widths, fault
        self.register_buffer("weight", torch.zeros(1))

    def compress(self, x, quality):
        if x.shape[2] in self.widths:
            if self.fault == "exit":
                os._exit(1)
            raise ValueError("no good")
        return super().compress(x, quality)


def figures(result):
    return {
        name: {key: values for key, values in curve.results.items() if "time" not in key}
        for name, curve in result.curves.items()
    }


@pytest.mark.parametrize("average", ["psnr", "mse"])
def test_points_are_means_over_real_files(quick, folder, average):
    rates, errors = [], []
    for path in sorted(folder.iterdir()):
        image, file = Image.open(path), io.BytesIO()
        image.save(file, "JPEG", quality=50)
        rates.append(8 * file.tell() / image.width / image.height)
        errors.append(np.mean((np.asarray(image, float) - np.asarray(Image.open(file))) ** 2))
    results = quick(folder, "libjpeg", average=average).curves["libjpeg"].results
    psnr = np.mean(10 * np.log10(255**2 / (np.array(errors) if average == "psnr" else np.mean(errors))))
    assert (results["bpp"][1], results["psnr-rgb"][1]) == pytest.approx((np.mean(rates), psnr))


def test_a_set_may_be_a_generator_and_the_range_an_array(quick, folder):
    result = quick({"Mine": folder.glob("[01].png")}, "libjpeg", range=np.array([28, 38]))
    assert sorted(result.images) == ["0.png", "1.png"] and "--range 28 38" in result._study.command


def test_a_curve_joins_a_lossless_study_that_was_given_a_range(quick, folder, tmp_path):
    quick(folder, "webp", sweeps="lossless", range=(28, 38), out=tmp_path / "study")
    curve = Curve("theirs", {"bpp": [1, 2], "psnr-rgb": [30, 35]})
    assert list(load_study(tmp_path / "study", curve).curves) == ["theirs (published)"]


def test_any_codec_may_name_a_folder_of_results_made_elsewhere(quick, folder, tmp_path):
    class Vtm(ratelab.Codec):
        precoded_folder, settings = tmp_path / "vtm", {"profile": "intra"}

    (tmp_path / "vtm/qp32").mkdir(parents=True)
    (tmp_path / "vtm/qp32/0.bin").write_bytes(bytes(640))
    Image.open(folder / "0.png").quantize(8).convert("RGB").save(tmp_path / "vtm/qp32/0.png")
    curve = quick(folder / "0.png", Vtm()).curves["Vtm"]
    assert (curve.kind, curve.results["bpp"]) == ("elsewhere", [1]) and "profile=intra" in curve.description
    with pytest.raises(ratelab.RatelabError, match="given several times"):
        quick(folder, {"Vtm": [Vtm(), f"precoded:folder={tmp_path}/vtm"]})
    with pytest.raises(ratelab.RatelabError, match="cannot be swept by quality"):
        quick(folder, Vtm(), sweeps={"Vtm": "quality:50"})


def test_only_what_is_new_or_damaged_is_computed(quick, folder, tmp_path):
    first = quick(folder, "libjpeg")
    (folder / "0.png").rename(folder / "00.png")
    assert (first.computed, quick(folder, "libjpeg").computed) == (12, 0)
    a, b, c, *_ = (path for path in (tmp_path / "cache").rglob("*") if path.is_file())
    a.write_bytes(b.read_bytes())
    b.write_bytes(b.read_bytes().replace(b'"bytes": ', b'"bytes": 1'))
    c.write_bytes(b"")
    mended = quick(folder, "libjpeg")
    assert mended.computed == 3 and figures(mended) == figures(first)
    Image.open(folder / "1.png").rotate(180).save(folder / "1.png")
    assert quick(folder, ["libjpeg", "webp"]).computed == 3 + 12


def test_an_interrupted_run_continues(quick, folder, monkeypatch):
    read = sources.read_bytes

    def interrupting(path):
        if path.name == "2.png":
            raise KeyboardInterrupt
        return read(path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sources, "read_bytes", interrupting)
        quick(folder, "libjpeg")
    resumed = quick(folder, "libjpeg")
    assert (resumed.cached, resumed.computed) == (6, 6)


def test_weights_settings_and_code_change_the_fingerprint(tmp_path, monkeypatch):
    retrained = Fragile()
    retrained.weight += 1
    assert fingerprint(Fragile()) == fingerprint(Fragile())
    assert len({fingerprint(codec) for codec in (Fragile(), retrained, Fragile(fault="exit"))}) == 3

    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_tables.py").write_text("STEP = 1\n")
    (tmp_path / "mine.py").write_text(
        "import ratelab\nfrom my_tables import STEP\nclass Mine(ratelab.Codec): ...\n"
    )
    codec = __import__("mine").Mine()
    before = fingerprint(codec)
    assert fingerprint(codec) == before
    (tmp_path / "my_tables.py").write_text("STEP = 2\n")
    assert fingerprint(codec) != before


def test_the_quick_reading_of_our_imports_misses_none():
    def imports(code):
        nodes = (node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Import | ast.ImportFrom))
        return {text for text in map(ast.unparse, nodes) if " ratelab" in text or " ." in text}

    for path in (
        path for top in ("core", "classical", "learned", "eval") for path in (ROOT / top).rglob("*.py")
    ):
        assert imports(b"\n".join(OUR_IMPORT.findall(code := path.read_bytes()))) >= imports(code), path


@pytest.mark.parametrize("bpp", [0.6, 5])
def test_a_view_reaches_a_rate_beyond_the_measured_ones(photo, bpp):
    codec = Libjpeg()
    known = tuple(
        (quality, 8 * len(codec.encode(photo, quality=quality)) / 128 / 160) for quality in (50, 70)
    )
    data = View(SweepPoint("bpp", bpp), known)._search(codec, photo)
    assert 8 * len(data) / 128 / 160 == pytest.approx(bpp, rel=0.1) and not known[0][1] < bpp < known[1][1]


def test_views_come_from_the_files_that_a_networks_sweep_left(quick, folder):
    qualities = []

    class Network(Libjpeg):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros(1))

        def compress(self, x, quality):
            qualities.append(quality)
            return super().compress(x, quality)

        def cache_parts(self):
            return None

    options = {"codecs": {"net": Network(), "webp": "webp"}, "sweeps": "quality:10,25,40,55,70,80,90"}
    quick(folder, **options)
    qualities.clear()
    views = quick(folder, views=2, **options)._study.sets[0].views
    assert len(views) == 4 and not qualities
    for view in views:
        assert [tile["bpp"] for tile in view["tiles"]] == pytest.approx([view["bpp"]] * 2, rel=0.05)


def test_a_bit_map_is_of_the_level_that_is_shown(quick, folder):
    asked = []

    class Levels(Libjpeg):
        rate_levels = {"low": 20.0, "high": 80.0}  # noqa: RUF012

        def bit_map(self, x, quality=75):
            asked.append(quality)
            return torch.ones(x.shape[1:])

        def cache_parts(self):
            return None

    quick(folder / "0.png", Levels()).crops(bpp=0.1, bits=True)
    assert asked == [20]


def test_flops_are_counted_as_pytorch_counts_them():
    from torch.utils.flop_counter import FlopCounterMode

    layers = torch.nn.Sequential(
        torch.nn.Conv2d(3, 4, 3), torch.nn.ConvTranspose2d(4, 2, 2, 2), torch.nn.Linear(12, 5)
    )
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            with FlopCounterMode(display=False) as theirs:
                layers(x := torch.zeros(1, 3, 8, 8))
            assert count_flops(lambda x=x: layers(x)) == theirs.get_total_flops() > 0


def test_a_patch_that_would_not_reach_a_worker_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Libjpeg, "compress", lambda self, x, quality: b"")
        packed = pack(Libjpeg(), "it")
    with pytest.raises(ratelab.RatelabError, match="patched into an imported class"):
        unpack(packed)


@pytest.mark.parametrize(("fault", "jobs"), [("raise", 1), ("exit", 2)])
@pytest.mark.filterwarnings("ignore:dead")
def test_failures_leave_every_mean_on_the_same_images(quick, folder, fault, jobs):
    (folder / "broken.png").write_bytes(b"not a picture")
    codecs = {
        "good": "libjpeg",
        "flaky": Fragile(widths=[79], fault=fault),
        "dead": Fragile(widths=range(999)),
    }
    result = quick(folder, codecs, jobs=jobs)
    assert result.images == ["0.png", "2.png", "3.png"]
    assert list(result.curves) == ["good", "flaky"] and figures(result)["good"] == figures(result)["flaky"]
    blamed = {(failure.image, failure.codec) for failure in result.failures if failure.codec != "dead"}
    assert blamed == {("1.png", "flaky"), ("broken.png", "")}


def test_exact_small_transparent_and_deep_images_are_noted(quick, folder, tmp_path, photo):
    Image.new("RGB", (32, 32), (128, 128, 128)).save(folder / "flat.png")
    ratelab.write_image(folder / "alpha.png", photo[[0, 1, 2, 0], :40, :40])
    ratelab.write_image(folder / "deep.png", (photo[:1, :40, :40] * 60001).round() / 65535)
    ratelab.write_image(folder / "large.png", photo.repeat(1, 2, 2)[:, :161, :161])
    result = quick(folder, ["libjpeg", "webp"])
    for word, image in [("exactly", "flat"), ("on white", "alpha"), ("16 bits", "deep"), ("161", "0")]:
        assert any(word in note and f"{image}.png" in note for note in result.notes)
    result.curves["webp"].save(tmp_path / "webp.json")
    json.loads((tmp_path / "webp.json").read_text(), parse_constant=pytest.fail)
    stored, alone = read_curve(tmp_path / "webp.json"), quick(folder / "large.png", "webp").curves["webp"]
    assert np.isfinite(stored.results["psnr-rgb"]).all() and "flat.png" not in result.images
    assert np.array_equal(stored.points("ms-ssim-rgb"), alone.points("ms-ssim-rgb"))


@pytest.mark.parametrize("offset", [-3, 0, 6])
def test_a_sweep_covers_the_range_in_few_points(offset):
    psnr_at, pending = {}, {25, 55}
    while pending:
        psnr_at |= {quality: 26.5 + offset + 0.15 * quality for quality in pending}
        pending = next_values("quality", psnr_at, (28, 38))
    assert len(psnr_at) <= 7 and max(psnr_at.values()) >= 38
    assert min(psnr_at.values()) <= 28 or 1 in psnr_at


def test_curves_overlap_on_noise_that_never_reaches_the_usual_range(tmp_path):
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8)).save(tmp_path / "n.png")
    low, high = compare(tmp_path / "n.png", ["libjpeg", "openjpeg"], views=0).bd("openjpeg").range
    assert low < high < 28


@pytest.mark.filterwarnings("ignore:dead")
def test_ranges_follow_the_curve_that_stands_in_for_a_failed_anchor(quick, folder):
    codecs, sweeps = {"dead": Fragile(widths=range(99)), "high": "webp"}, {"high": "quality:97,99"}
    result = quick(folder / "0.png", codecs | {"free": "webp"}, sweeps=sweeps)
    ranges = result._study.sets[0].ranges
    assert result.anchor == "high" and ranges["free"][0] == min(result.curves["high"].results["psnr-rgb"])


def test_codecs_swept_by_rate_share_their_rates_even_on_tiny_images(folder):
    class Wasteful(Openjpeg):
        def compress_to_bpp(self, x, bpp):
            return super().compress_to_bpp(x, bpp / 4)

    def settings(codecs):
        result = compare(folder, codecs, views=0, range=(28, 38))
        assert not result.failures
        return result, [curve.description.rpartition("; ")[2] for curve in result.curves.values()]

    result, (first, second) = settings({"a": "openjpeg", "b": Wasteful()})
    assert first == second != settings("openjpeg")[1][0] and first.startswith("bpp:")
    assert any("Too small" in note for note in result.notes)


def test_lossless_codecs_stand_beside_png_and_are_checked(quick, folder):
    class Liar(Libjpeg):
        always_lossless = True

        def compress_lossless(self, x):
            return self.compress(x, 100)

    result = quick(folder, ["webp", Liar()], sweeps="lossless")
    assert [row.name for row in result.lossless] == ["webp", "png"]
    assert all(row.bpp * row.ratio == pytest.approx(24) for row in result.lossless)
    assert "not lossless" in result.failures[0].cause and "Ratio" in str(result)


@pytest.mark.parametrize(
    "arguments",
    [
        "--anchor nope",
        "--sweep quality:0",
        "--sweep nope=bpp:1",
        "--metrics nope",
        "--range 38 28",
        "--jobs -1",
    ],
)
def test_bad_options_get_one_line_before_any_work(run_cli, folder, tmp_path, arguments):
    code, _, err = run_cli(
        "compare", folder, "--codec", "webp", "--out", tmp_path / "out", *arguments.split()
    )
    assert code == 1 and err.count("\n") == 1 and not (tmp_path / "out").exists()


def test_a_cluster_that_loses_a_worker_gives_the_local_figures(quick, folder, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    # The workers have neither this file nor the images. Whichever first gets past image 0 is killed.
    (tmp_path / "fatal.py").write_text(
        "import contextlib, os, signal\n"
        "from ratelab.eval.references import Webp\n"
        "class Fatal(Webp):\n"
        "    def compress(self, x, quality):\n"
        "        if x.shape[2] < 80 and 'GRAVE' in os.environ:\n"
        "            with contextlib.suppress(FileExistsError):\n"
        "                os.mkdir(os.environ['GRAVE'])\n"
        "                os.kill(os.getpid(), signal.SIGKILL)\n"
        "        return super().compress(x, quality)\n"
    )
    monkeypatch.setattr("ratelab.loading.registry._loaded", {})
    codecs = ["libjpeg", f"{tmp_path}/fatal.py:Fatal"]
    options = {"n_workers": 0, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options, scheduler_kwargs={"dashboard": False}) as cluster:
        address = cluster.scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1"]
        command += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--nthreads", "1"]
        command += ["--preload", "ratelab.eval.running.workers"]
        environment = os.environ | {"GRAVE": str(tmp_path / "grave")}
        workers = [subprocess.Popen(command, env=environment) for _ in range(2)]
        try:
            cluster.wait_for_workers(2, timeout=180)
            remote = quick(folder, codecs, scheduler=address, cache=False, sweeps="quality:20,40,60,70,85")
            assert (tmp_path / "grave").exists() and len(cluster.scheduler.workers) == 1
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    local = quick(folder, codecs, cache=False, sweeps="quality:20,40,60,70,85")
    assert not remote.failures and figures(remote) == figures(local)


def test_a_library_on_the_path_is_not_taken_for_the_users_code(tmp_path, monkeypatch):
    for folder, name in (("modules", "a_library"), ("project", "a_project")):
        (tmp_path / folder / name).mkdir(parents=True)
        (tmp_path / folder / name / "__init__.py").touch()
        monkeypatch.syspath_prepend(tmp_path / folder)
    (tmp_path / "modules" / "a_library-1.0.dist-info").mkdir()
    assert is_own_code("a_project") and not is_own_code("a_library")
