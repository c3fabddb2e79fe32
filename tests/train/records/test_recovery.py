"""Signals, kills, bad batches, full disks, and several processes."""

import errno
import functools
import os
import shutil
import signal
import subprocess
import sys
import types
from pathlib import Path

import pytest
import torch

import ratelab
from ratelab import RatelabError, RatelabWarning
from ratelab.loading.registry import codec_class
from ratelab.train import train
from ratelab.train.records.checkpoints import checkpoint_bytes, read_checkpoint
from ratelab.train.records.folder import RunFolder
from support.paths import FIXTURES

FIXTURE = FIXTURES / "checkpoint-v1.safetensors"


@pytest.mark.parametrize(
    ("name", "changes"),
    [("SIGTERM", {}), ("SIGINT", {"optimizer": "adam"}), ("SIGTERM", {"cache_mb": 0, "workers": 0})],
)
def test_a_signal_saves_and_the_resumed_run_is_exact(run, monkeypatch, tmp_path, same_weights, name, changes):
    whole = run("whole", **changes)
    with monkeypatch.context() as patch:
        patch.setenv("TOY_SIGNAL", f"{name}:13")
        stopped = run(**changes)
    assert stopped.interrupted and stopped.steps == 13 and not same_weights(stopped.model, whole.model)
    resumed = train(out=tmp_path / "run", resume=True, quiet=True)
    assert not resumed.interrupted and same_weights(resumed.model, whole.model)


def test_after_sigkill_the_resumed_run_is_exact(run, photos, toy, tmp_path, same_weights, log):
    flags = "--steps 24 --crop 16 --batch-size 2 --warmup 2 --no-validate --optimizer adam"
    flags += " --device cpu --save-seconds 0 --log-every 1"
    command = [
        sys.executable,
        "-m",
        "ratelab.cli",
        "train",
        photos,
        "--model",
        toy,
        "--out",
        tmp_path / "run",
    ]
    killed = subprocess.run([*command, *flags.split()], env=os.environ | {"TOY_SIGNAL": "SIGKILL:15"})
    assert killed.returncode == -signal.SIGKILL
    # What a kill in the middle of a write leaves.
    (tmp_path / "run" / ".ratelab-0.tmp").write_bytes(b"half")
    with (tmp_path / "run" / "log.jsonl").open("a") as file:
        file.write('{"event": "train", "step": 15}\n{"event": "tra')
    assert same_weights(run(resume=True).model, run("whole", optimizer="adam").model)
    assert [record["step"] for record in log("train")] == list(range(1, 25))
    assert not list((tmp_path / "run").glob("*.tmp"))


def test_a_run_is_not_overwritten_unasked(run):
    before = run(resume=True).model.read_bytes()  # with nothing to resume, it starts
    with pytest.raises(RatelabError, match="already holds a run"):
        run(seed=1)
    with pytest.raises(RatelabError, match="this run has seed 0"):
        run(seed=1, resume=True)
    assert run(resume=True).model.read_bytes() == before
    assert run(seed=1, overwrite=True).model.read_bytes() != before


def spoiled(toy, factor_at):
    class Spoiled(codec_class(toy)):
        calls = 0

        def forward(self, x, quality):
            self.calls += 1
            out = super().forward(x, quality)
            return out._replace(x_hat=out.x_hat * factor_at(self.calls))

    return Spoiled()


def test_a_non_finite_batch_is_skipped_and_counted(run, toy, log):
    with pytest.warns(RatelabWarning, match="not finite"):
        result = run(model=spoiled(toy, lambda call: torch.nan if call in (3, 9) else 1))
    assert result.skipped == 2 and [record["step"] for record in log("skip")] == [3, 9]
    assert all(parameter.isfinite().all() for parameter in result.codec.parameters())


@pytest.mark.filterwarnings("ignore::ratelab.RatelabWarning")
@pytest.mark.parametrize("factor", [torch.nan, 1e6])
def test_lasting_divergence_stops_with_advice(run, toy, tmp_path, monkeypatch, factor):
    monkeypatch.setattr("ratelab.train.steps.progress._MOST_BLOWN_UP_STEPS", 20)
    model = spoiled(toy, lambda call: factor if call > 25 else 1)
    with pytest.raises(RatelabError, match=r"diverged.*--lr"):
        run(model=model, steps=400, optimizer="adam", lr=1e-5, save_seconds=0)
    assert read_checkpoint(tmp_path / "run" / "checkpoint.safetensors")["counters"]["step"] <= 26


def test_a_signal_during_divergence_keeps_the_good_checkpoint(run, toy, tmp_path):
    def factor(call):
        if call == 30:
            signal.raise_signal(signal.SIGTERM)
        return 1e6 if call > 25 else 1

    with pytest.warns(RatelabWarning, match="checkpoint from before"):
        assert run(
            model=spoiled(toy, factor), steps=400, optimizer="adam", lr=1e-5, save_seconds=0
        ).interrupted
    assert read_checkpoint(tmp_path / "run" / "checkpoint.safetensors")["counters"]["step"] <= 26


def test_a_checkpoint_of_weights_alone_resumes_with_a_new_warm_up(run, monkeypatch, tmp_path, log):
    with monkeypatch.context() as patch:
        patch.setenv("TOY_SIGNAL", "SIGTERM:13")
        run(log_every=1, decay=0)
    path = tmp_path / "run" / "checkpoint.safetensors"
    kept = {k: v for k, v in read_checkpoint(path).items() if k in ("settings", "counters", "weights")}
    path.write_bytes(checkpoint_bytes(kept))
    assert train(out=tmp_path / "run", resume=True, quiet=True).steps == 24
    assert [record["lr"] for record in log("train")[12:15]] == [0.003, 0.0015, 0.003]


def test_the_folder_is_locked_on_windows_too(tmp_path, monkeypatch):
    def locking(descriptor, mode, size):
        raise PermissionError(errno.EACCES, "Permission denied")  # as the C runtime answers

    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK=2))
    with monkeypatch.context() as patch, pytest.raises(RatelabError, match="another process"):
        patch.setattr(sys, "platform", "win32")
        RunFolder(tmp_path).locked().__enter__()


def test_a_full_disk_keeps_the_last_checkpoint(run, monkeypatch, same_weights):
    syncs = iter(range(1000))

    def fsync(_):
        if next(syncs) > 10:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.warns(RatelabWarning, match="last good"), pytest.raises(RatelabError, match="No space"):
            run(save_seconds=0)
    assert same_weights(run(resume=True).model, run("whole").model)


def test_a_damaged_checkpoint_is_named(run, tmp_path):
    run(steps=1)
    path = tmp_path / "run" / "checkpoint.safetensors"
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(RatelabError, match="damaged"):
        run(resume=True)


def test_a_checkpoint_of_format_1_resumes(photos, toy, tmp_path):
    shutil.copy(FIXTURE, tmp_path / "checkpoint.safetensors")
    model = ratelab.get_codec(toy, width=2)
    assert train(photos, model=model, out=tmp_path, resume=True, steps=5, quiet=True).steps == 5
    assert '"event": "start", "step": 3' in (tmp_path / "log.jsonl").read_text()


def test_a_checkpoint_of_format_2_resumes(photos, toy, tmp_path):
    shutil.copy(FIXTURES / "checkpoint-v2.safetensors", path := tmp_path / "checkpoint.safetensors")
    before, model = read_checkpoint(path), ratelab.get_codec(toy, width=2)
    scheduler = functools.partial(torch.optim.lr_scheduler.MultiStepLR, milestones=[2, 4])
    train(photos, model=model, scheduler=scheduler, out=tmp_path, resume=True, steps=5, quiet=True)
    after = read_checkpoint(path)
    assert after["optimizer"]["param_groups"][0]["lr"] == pytest.approx(3e-5)
    assert after["other_optimizers"]["gan"]["state"][0]["step"] == 5
    weights = [key for key in before["losses"]["gan"] if key.endswith("original")]
    assert all(
        0 < (after["losses"]["gan"][key] - before["losses"]["gan"][key]).abs().max() < 1e-3 for key in weights
    )


def test_a_checkpoint_of_format_1_with_frozen_quantiles_resumes(photos, tmp_path):
    pytest.importorskip("compressai")
    shutil.copy(
        FIXTURES / "checkpoint-compressai-v1.safetensors", path := tmp_path / "checkpoint.safetensors"
    )
    train(photos, out=tmp_path, resume=True, steps=3, quiet=True)
    assert {float(moments["step"]) for moments in read_checkpoint(path)["optimizer"]["state"].values()} == {3}


def test_a_checkpoint_of_the_first_cnn_design_resumes(photos, tmp_path):
    shutil.copy(FIXTURE.with_name("checkpoint-cnn-v1.safetensors"), tmp_path / "checkpoint.safetensors")
    result = train(photos, out=tmp_path, resume=True, steps=4, quiet=True)
    before = read_checkpoint(FIXTURE.with_name("checkpoint-cnn-v1.safetensors"))["average"]
    torch.testing.assert_close(ratelab.get_codec(result.model).state_dict(), before, atol=0.05, rtol=0)


def test_a_folder_in_use_is_refused(run, tmp_path):
    (tmp_path / "run").mkdir()
    hold = "import fcntl, sys; fcntl.lockf(f := open(sys.argv[1], 'a'), fcntl.LOCK_EX); print(); input()"
    command = [sys.executable, "-u", "-c", hold, tmp_path / "run" / ".lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(RatelabError, match="another process"):
            run()
        other.communicate(b"\n")


def test_two_processes_share_weights_but_not_data(photos, toy, tmp_path):
    script = Path(__file__).with_name("one_rank.py")
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    loopback = ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [*launch, *loopback, script, photos, toy, tmp_path]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert "find_unused_parameters" not in done.stderr
    first, second = (torch.load(tmp_path / f"seen-{rank}.pt") for rank in range(2))
    assert first["steps"] == second["steps"] == [3, 6]  # one process's signal stopped both
    assert not any(torch.equal(a, b) for a, b in zip(first["batches"], second["batches"], strict=True))
    for ours in (first, second):  # with a discriminator and a loss whose state depends on each process's data
        torch.testing.assert_close(ours["resumed"], first["unbroken"], atol=0, rtol=0)
    assert (tmp_path / "run-0" / "model.safetensors").exists() and not (tmp_path / "run-1").exists()


def test_a_validation_far_behind_the_best_gets_a_warning(run, log, no_figures):
    def spoil(codec, figures):
        if figures["step"] == 4:
            codec.synthesis.bias.data += 1

    with pytest.warns(RatelabWarning, match=r"at step 6 the validation loss is \d+% above its best") as given:
        run(steps=6, validate=True, valid_every=3, baselines=[], on_step=spoil)
    assert len(given) == 1 and [record["best"] for record in log("valid")] == [True, False]


def test_a_resumed_run_takes_a_device_together_with_a_setting_of_its_discriminator(run, tmp_path):
    run(gan="patch:width=2", steps=1)
    assert train(out=tmp_path / "run", resume=True, steps=2, device="cpu", gan_lr=1e-5, quiet=True).steps == 2
