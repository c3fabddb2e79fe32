import os
import subprocess
import sys

import pytest
import torch

import ratelab
from ratelab.pixels import psnr


@pytest.fixture
def source(tmp_path, photo):
    ratelab.write_image(tmp_path / "in.png", photo[:, :64, :80])
    return tmp_path / "in.png"


@pytest.mark.parametrize(
    ("suffix", "magic"),
    [(".jpg", b"\xff\xd8"), (".j2k", b"\xff\x4f"), (".JP2", b"\0\0\0\x0cjP"), (".rlb", b"RLB")],
)
def test_the_suffix_picks_the_codec_and_the_bytes_the_decoder(run_cli, source, tmp_path, suffix, magic):
    coded = tmp_path / f"out{suffix}"
    code, out, _ = run_cli("encode", source, coded, "--quality", 80)
    assert code == 0
    assert f"{coded.stat().st_size:,} bytes" in out
    assert coded.read_bytes().startswith(magic)
    assert run_cli("decode", coded.rename(tmp_path / "unnamed"), tmp_path / "back.png") == (0, "", "")
    assert psnr(ratelab.read_image(source), ratelab.read_image(tmp_path / "back.png")) > 32


@pytest.mark.parametrize("name", ["out.j2k", "out.rlb"])
def test_lossless_is_exact(run_cli, source, tmp_path, name):
    run_cli("encode", source, tmp_path / name, "--lossless")
    run_cli("decode", tmp_path / name, tmp_path / "back.png")
    assert torch.equal(ratelab.read_image(source), ratelab.read_image(tmp_path / "back.png"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("encode missing.png out.jpg", "missing.png"),
        ("encode text.png out.jpg", "not an image"),
        ("encode in.png in.png --codec jpeg", "is the input"),
        ("encode in.png out.xyz", "--codec"),
        ("encode in.png out.jpg --codec jpg", "valid: jpeg"),
        ("encode in.png out.jpg --quality 50 --bpp 1", "one of"),
        ("encode in.png in.png/out.jpg", "cannot write"),
        ("decode text.png out.png", "not a JPEG"),
        ("decode cut.rlb out.png", "damaged"),
        ("decode . out.png", "is a folder"),
        ("decode gone.rlb out.png", "cannot read"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(run_cli, source, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.png").write_text("hello")
    (tmp_path / "cut.rlb").write_bytes(b"RLB\x01 and no more")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, _, err = run_cli(*arguments.split())
    assert code != 0
    assert len(err.splitlines()) == 1
    assert cause in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_codecs_lists_every_name_with_its_options(run_cli):
    code, out, _ = run_cli("codecs")
    assert code == 0
    assert [line.split()[0] for line in out.splitlines() if line[0] != " "] == ratelab.codec_names()
    assert "effort=default  (fast, default, best)" in out
    assert "progression=LRCP" in out and "=True" not in out and "=False" not in out


def test_a_model_is_an_input_too(run_cli, source, tmp_path):
    ratelab.save_model(ratelab.get_codec("jpeg"), model := tmp_path / "model.safetensors")
    assert "is the input" in run_cli("encode", source, model, "--codec", tmp_path)[2]


def test_compilation_says_so_and_happens_once(tmp_path):
    script = "import ratelab.eval, torch; ratelab.eval.measure(torch.ones(16, 16), torch.zeros(16, 16))"
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(
            [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
        ).stderr
        for _ in range(2)
    )
    assert (first.count("compiling"), second) == (1, "")


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "ratelab.cli", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "compare" in result.stdout
    assert "typer" in result.stderr
    assert "torch" not in result.stderr
