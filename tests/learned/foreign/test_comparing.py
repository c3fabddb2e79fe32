"""The user's models, and results made elsewhere, in a comparison."""

import csv
import importlib.util
import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from torch.nn import functional

import ratelab
from ratelab import RatelabError, RatelabWarning
from ratelab.eval import compare, load_study, read_curve
from ratelab.eval.running import workers
from ratelab.eval.running.candidates import split_label
from ratelab.eval.running.packing import pack, unpack
from ratelab.eval.running.precoded import precoded_files
from ratelab.learned.foreign.conditions import coding
from ratelab.loading import user_code
from ratelab.pixels import psnr
from ratelab.tensors.nested import leaves_with_paths
from support.paths import ROOT

PSNR = {"metrics": ["psnr"], "views": 0}
pytestmark = pytest.mark.filterwarnings("ignore:.*forward estimates")  # the test model's estimate is crude


def figures(curve):
    return curve.results["bpp"], curve.results["psnr-rgb"]


def test_a_family_is_one_curve_and_a_new_checkpoint_costs_one_point(net, checkpoint, photos):
    paths = [checkpoint(gain) for gain in (60, 5, 12)]
    codecs = [f"Ours={net}:weights=old/*.pth.tar", "libjpeg"]
    first = compare(photos, codecs, anchor="ours", metrics=["psnr"], views=1)
    images = [ratelab.read_image(path) for path in sorted(Path(photos).iterdir())]
    lowest = ratelab.get_codec(net, weights=paths[1])
    files = [lowest.encode(x) for x in images]
    rates, psnrs = figures(first.curves["Ours"])
    assert rates == sorted(rates) and rates[0] == pytest.approx(
        np.mean([8 * len(f) / 48 / 64 for f in files])
    )
    assert psnrs[0] == pytest.approx(
        np.mean([psnr(x, lowest.decode(f)) for x, f in zip(images, files, strict=True)])
    )
    assert first.bd("libjpeg").interval and "decoding_time" in first.curves["Ours"].results
    (saved,) = json.loads(first.save("out").with_name("study.json").read_text())["sets"]
    (record,) = (record for record in saved["records"] if record["name"] == "Ours")
    assert record["kmacs"] == pytest.approx([0.036, 0.036]) and record["parameters"] == 305
    assert saved["views"] and all("picture" in tile for view in saved["views"] for tile in view["tiles"])

    repeated = compare(photos, [f"Ours={net}:weights={path}" for path in paths], **PSNR)
    assert figures(repeated.curves["Ours"]) == (rates, psnrs) and not repeated.computed
    checkpoint(30)
    assert compare(photos, codecs[0], **PSNR).computed == 3


def test_a_member_that_fails_on_an_image_costs_that_image_alone(net, checkpoint, photos):
    Image.new("RGB", (8, 300)).save("photos/tall.png")
    result = compare(photos, {"Ours": [f"{net}:weights={checkpoint(gain)}" for gain in (5, 12)]}, **PSNR)
    assert len(result.images) == 3 and len(result.failures) == 2
    assert "tall.png: Ours at " in str(result.failures[0]) and "too tall" in result.failures[0].cause


def test_an_estimate_is_labelled_everywhere(net, photos):
    models = [
        user_code.load_member(net.replace(":Net", ":Estimator"))(gains=[1, gain]) for gain in (5, 15, 50)
    ]
    result = compare(photos, {"Guess": models, "libjpeg": "libjpeg"}, metrics=["psnr"], views=1, out="out")
    shown = [
        str(result),
        result.table(),
        *(Path("out", name).read_text() for name in ("table.tex", "report.html")),
    ]
    legends = (
        legend
        for axes in result.plot().axes
        for legend in (axes.get_legend(), *axes.figure.legends)
        if legend
    )
    shown.append(" ".join(text.get_text() for legend in legends for text in legend.get_texts()))
    assert all("Guess (estimated)" in text for text in shown)
    assert read_curve("out/curves/Guess.json").kind == "estimated"
    rows = [
        row
        for row in csv.DictReader(Path("out/per_image.csv").read_text().splitlines())
        if row["codec"] == "Guess"
    ]
    assert {(row["kind"], row["bytes"]) for row in rows} == {("estimated", "")}
    with pytest.raises(RatelabError, match="writes no files"):
        ratelab.learned.wrap(models[0]).encode(np.zeros((4, 4), np.uint8))


def test_random_weights_get_a_warning_and_a_note(net, photos):
    with pytest.warns(RatelabWarning, match="random weights"):
        assert any("random weights" in note for note in compare(photos, net, **PSNR).notes)


@pytest.mark.parametrize(
    ("text", "label"),
    [
        ("jpeg:effort=best", ""),
        ("A=jpeg:effort=best", "A"),
        ("λ=0.01_a&b=repo/models/net.py:Net:N=3", "λ=0.01_a&b"),
        ("4:4:4=webp", "4:4:4"),
        ("lr=0.1/model.safetensors", ""),
        ("A=lr=0.1", "A"),
        ("A=nothing", "A"),
        ("gone/a=b", ""),
    ],
)
def test_a_label_ends_where_a_spec_begins(net, text, label):
    Path("lr=0.1").mkdir()
    Path("lr=0.1/model.safetensors").touch()
    assert split_label(text) == (label, text.removeprefix(label + "=" * bool(label)))


def precode(photos, folder):
    for quality in (20, 50, 85):
        (setting := Path(folder, f"q{quality}")).mkdir(parents=True)
        for path in Path(photos).iterdir():
            Image.open(path).save(setting / f"{path.stem}.bin", "JPEG", quality=quality)
            Image.open(setting / f"{path.stem}.bin").save(setting / path.name)
            (setting / f"{path.stem}.log").write_text("done")


def test_precoded_results_equal_the_codecs_own_and_a_missing_file_is_named(photos):
    precode(photos, "far/One")
    codecs = {"Far": "precoded:folder=far", "libjpeg": "libjpeg"}
    result = compare(
        {"One": photos, "Two": photos}, codecs, sweeps="quality:20,50,85", metrics=["psnr"], views=1
    )
    one = result["One"].curves
    assert figures(one["Far"]) == figures(one["libjpeg"]) and "Far (decoded elsewhere)" in str(result)
    assert "Far" not in result["Two"].curves and any(
        "Two: Far has no folder" in note for note in result.notes
    )
    Path("far/One/q50/1.bin").unlink()
    Image.new("RGB", (64, 48)).save("far/One/q20/0.png")
    result = compare(photos, "precoded:folder=far/One", **PSNR)
    assert result.images == ["0.png", "2.png"] and result.computed == 1
    assert str(Path("far/One/q50/1.*")) in result.failures[0].cause


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ("k1_rec.png k1.png.bin", "k1_rec.png k1.png.bin"),
        ("k1.png k1_rec.png k1_diff.png k1.bin k1.log k10.bin", "k1_rec.png k1.bin"),
        ("dec_k1.png enc_k1.bits", "dec_k1.png enc_k1.bits"),
        ("k1_qp32.png k1_qp32.bin k1_orig.png", "k1_qp32.png k1_qp32.bin"),
        ("k1.png k1.bin k1_z.bin k1.hyper.bin k1_b.bin k1_b.png", "k1.png k1.bin k1.hyper.bin k1_z.bin"),
        ("k1.png k1/y.bin k1/z.bin", "k1.png y.bin z.bin"),
        ("k1.png k1.bin k1_2.png k1_2.bin", "k1.png k1.bin"),
        ("k1_2.png k1_2.bin", "k1.png is missing"),
        ("k1.png k1.bin k1.jxl", "which is its bitstream"),
        ("k1.png k1.bin k1.bin.gz", "which is its bitstream"),
        ("k1_a.png k1_c.png k1.bin", "which is its picture"),
    ],
)
def test_precoded_files_are_found_under_the_names_that_people_give(files, expected):
    for name in files.split():
        Path("q", name).parent.mkdir(exist_ok=True, parents=True)
        Path("q", name).touch()
    try:
        picture, streams, _ = precoded_files(Path("q"), "k1.png", frozenset({"k1.png", "k1_b.png"}))
    except RatelabError as error:
        assert expected in str(error) and " is " in expected
    else:
        assert " ".join(path.name for path in (picture, *streams)) == expected


def test_further_streams_count_and_are_named(photos):
    precode(photos, "far")
    before = figures(compare(photos, "precoded:folder=far", **PSNR).curves["precoded:folder=far"])[0]
    for path in Path("far").glob("*/*.bin"):
        path.with_stem(f"{path.stem}_z").write_bytes(bytes(48 * 64 // 8))
    curve = compare(photos, "precoded:folder=far", **PSNR).curves["precoded:folder=far"]
    assert (
        figures(curve)[0] == pytest.approx([rate + 1 for rate in before]) and "0_z.bin" in curve.warnings[0]
    )


def test_without_header_counts_the_strings_alone_from_the_same_cache(net, checkpoint, photos):
    spec = f"{net}:weights={checkpoint(12)}"
    network, options = ratelab.get_codec(spec).network, {"sweeps": {"webp": "quality:50"}, **PSNR}
    whole, bare = (
        compare(photos, {"A": spec, "webp": "webp"}, without_header=flag, **options) for flag in (False, True)
    )
    with coding():
        padded = (
            functional.pad(ratelab.read_image(path)[None], (0, 0, 8, 8)) for path in Path(photos).iterdir()
        )
        sizes = [
            sum(len(one) for _, one in leaves_with_paths(network.compress(x)["strings"])) for x in padded
        ]
    assert figures(bare.curves["A"])[0] == pytest.approx([8 * np.mean(sizes) / 48 / 64]) and not bare.computed
    assert [curve.without_header for result in (whole, bare) for curve in result.curves.values()] == [
        0,
        0,
        1,
        0,
    ]
    assert figures(bare.curves["webp"]) == figures(whole.curves["webp"])


def test_identical_points_are_named(net, checkpoint, photos):
    result = compare(photos, {"A": f"{net}:weights={checkpoint(12)}"}, sweeps={"A": "quality:20,80"}, **PSNR)
    assert any(
        "identical results at quality=20, quality=80" in note and "rates=" in note for note in result.notes
    )


def test_spawned_workers_give_the_same_figures(net, checkpoint, photos, monkeypatch):
    Path("mine.py").write_text("def mae(x, y):\n    return (x - y).abs().mean((1, 2, 3))\n")
    options = {"metrics": ["mine.py:mae"], "views": 0, "cache": False}
    codecs = {"Ours": [f"{net}:weights={checkpoint(5)}", user_code.load_member(net)(gains=[1, 40])]}
    monkeypatch.setattr(workers, "_may_fork", lambda: False)
    spawned, alone = (compare(photos, codecs, jobs=jobs, **options) for jobs in (2, 1))
    assert (
        not spawned.failures and spawned.curves["Ours"].results["mae"] == alone.curves["Ours"].results["mae"]
    )


def test_a_repository_travels_to_a_worker_without_its_disk(net, photo, monkeypatch):
    codec = ratelab.get_codec(net)
    packed, data = pack(codec, "it"), codec.encode(photo)
    expected = codec.decode(data)
    shutil.rmtree("repo")
    monkeypatch.setattr(user_code, "mounts", {})
    for name in [name for name in sys.modules if name.startswith(packed.mounts[0].package)]:
        monkeypatch.delitem(sys.modules, name)
    remote = unpack(packed)
    assert type(remote.network) is not type(codec.network) and (remote.decode(data) == expected).all()


def test_a_family_runs_on_dask(net, checkpoint, photos):
    distributed = pytest.importorskip("distributed")
    codecs = {"Ours": [f"{net}:weights={checkpoint(gain)}" for gain in (5, 12)]}
    options = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
    }
    with distributed.LocalCluster(n_workers=1, scheduler_kwargs={"dashboard": False}, **options) as cluster:
        remote = compare(photos, codecs, scheduler=cluster.scheduler_address, cache=False, **PSNR)
    assert not remote.failures and figures(remote.curves["Ours"]) == figures(
        compare(photos, codecs, **PSNR).curves["Ours"]
    )


def test_the_commands_run_on_a_device_with_a_gpus_rules(net, checkpoint, photos):
    """No real GPU has been tried: tests/support/gpu_standin.py tells what this one can show."""
    for gain in (5, 12):
        checkpoint(gain)
    script = Path(__file__).with_name("on_the_device.py")
    done = subprocess.run([sys.executable, script, net], capture_output=True, text=True, timeout=500)
    assert done.returncode == 0 and done.stdout.endswith("all checked\n"), done.stderr[-3000:]


@pytest.mark.skipif(not importlib.util.find_spec("compressai"), reason="needs ratelab[compressai]")
def test_the_papers_workflow(photos, photo, tmp_path, monkeypatch):
    from compressai.models import base

    monkeypatch.setattr(base, "get_scale_table", lambda: np.logspace(-0.9, 1, 8).tolist())  # a quick update()
    example = runpy.run_path(ROOT / "examples/paper/workflow.py")
    example["main"](
        Path(photos), Path(photos), tmp_path / "out", 4, "--steps 2 --crop 64 --batch-size 1 --no-validate"
    )
    study = load_study("out/study")
    assert [len(curve.results["bpp"]) for name, curve in study.curves.items() if name != "openjpeg"] == [
        3,
        3,
        4,
        4,
    ]
    assert not study.failures and Path("out/study/Test/curves/Earlier.json").exists()
    assert all(Path("out", name).stat().st_size > 500 for name in ("rd.pdf", "bd.tex", "crops.pdf"))
