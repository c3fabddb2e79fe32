"""Runs from start to end: settings, objectives, validation and the run's folder."""

import math
import tomllib
from dataclasses import fields

import pytest
import torch
import typer.main
from PIL import Image
from safetensors.torch import load_file

import ratelab
from ratelab import CodecOutput, RatelabError, RatelabWarning
from ratelab.cli.main import app
from ratelab.disk.documents import read_toml
from ratelab.eval import Metric
from ratelab.loading.registry import codec_class, untrained_codec
from ratelab.train import Settings, rate_distortion, train
from ratelab.train.settings import merge
from ratelab.train.steps.schedule import lr_scale
from support import damage


@pytest.mark.parametrize("changes", [{"optimizer": "adam"}, {}, {"metric": "ms-ssim"}, {"precision": "bf16"}])
def test_the_loss_falls(run, log, changes):
    run(steps=60, log_every=20, lr=0.02, quality=50, batch_size=4, **changes)
    losses = [record["loss"] for record in log("train")]
    assert losses[-1] < 0.8 * losses[0]


def test_the_command_leaves_a_whole_run(run_cli, photos, toy, tmp_path, log):
    out = tmp_path / "run"
    flags = (
        "--steps",
        40,
        "--crop",
        16,
        "--lr",
        0.02,
        "--valid-every",
        20,
        "--valid",
        photos / "0.png",
        "--no-check",
    )
    code, printed, shown = run_cli("train", photos, "--model", toy, "--out", out, *flags)
    assert code == 0 and "40 steps" in printed and "validation loss" in shown and "7 images" in shown
    assert Image.open(out / "validation.png").width > 500 and Image.open(out / "samples.png").height > 200
    last = log("valid")[-1]
    assert [record["step"] for record in log("valid")] == [20, 40] and last["best"]
    x = ratelab.read_image(photos / "0.png")
    for name in ("model", "best"):  # the logged rate is that of a file
        data = ratelab.get_codec(out / f"{name}.safetensors").encode(x, quality=1 + 99 * 0.1)
        assert last["results"]["bpp"][0] == pytest.approx(8 * len(data) / x[0].numel())


def test_tensorboard_gets_the_logs_numbers(run, log, tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    run(steps=4, log_every=2)
    shown = events.EventAccumulator(str(tmp_path / "run" / "tensorboard")).Reload().Scalars("train/loss")
    assert [event.value for event in shown] == pytest.approx([record["loss"] for record in log("train")])


def test_every_setting_is_a_flag_of_its_own_name():
    command = typer.main.get_command(app).commands["train"]
    expected = {field.name: "--" + field.name.replace("_", "-") for field in fields(Settings)}
    expected |= {
        "baselines": "--baseline",
        "data_weights": "--data-weight",
        "data": "data",
        "milestones": "--milestone",
        "lmbda": "--lambda",
    }
    assert {p.name: p.opts[0] for p in command.params if p.name in expected} == expected


def test_flags_beat_the_file_which_beats_the_recipe(run, toy, tmp_path, same_weights):
    class WithRecipe(codec_class(toy)):
        recipe = {"lr": 0.1, "clip": 2, "decay": 0.5, "minutes": 3}  # noqa: RUF012

    (tmp_path / "config.toml").write_text("lr = 0.01\r\nclip = 3\r\n", encoding="utf-16")
    run(model=WithRecipe(), config=tmp_path / "config.toml", clip=4, steps=2)
    saved = tomllib.loads((tmp_path / "run" / "settings.toml").read_text())
    assert (saved["decay"], saved["lr"], saved["clip"], saved.get("minutes")) == (0.5, 0.01, 4, None)


def test_saved_settings_repeat_a_run(run, tmp_path, same_weights):
    first = run(steps=5, seed=3)
    again = train(config=tmp_path / "run" / "settings.toml", out=tmp_path / "again", quiet=True)
    assert same_weights(first.model, again.model)
    assert not same_weights(first.model, run("other", steps=5, seed=4).model)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"minutes": 1}, "steps or minutes"),
        ({"lr": math.nan}, "lr must be"),
        ({"crop": 0}, "crop must be"),
        ({"batch_size": 1.5}, "whole number"),
        ({"quality": "90:10"}, "LOW:HIGH"),
        ({"optimizer": "sgd"}, "soap, adam"),
        ({"learning_rate": 1}, "unknown setting"),
        ({"device": "abacus"}, "cannot use the device"),
        ({"model": "libjpeg"}, "not differentiable"),
        ({"model": None}, "name the images and the model"),
        ({"epochs": 2}, "steps or epochs"),
        ({"steps": None, "epochs": 0.5}, "epochs must be a whole number"),
        ({"recipe": "mine"}, "unknown recipe"),
        ({"milestones": [5, 3]}, "must rise"),
        ({"milestones": [5], "patience": 1}, "milestones or patience"),
        ({"lr_factor": 2}, "at most 1"),
        ({"patience": 1}, "needs validation"),
        ({"optimizer": torch.optim.LBFGS}, "closure"),
        ({"optimizer": lambda parameters: 1 / 0}, "building the optimizer failed"),
        ({"optimizer": torch.optim.SGD([torch.zeros(1)])}, "holds no weight"),
        ({"scheduler": "cosine"}, "unknown scheduler"),
        ({"scheduler": lambda optimizer: 3}, "must be one of torch"),
        (
            {"scheduler": torch.optim.lr_scheduler.StepLR(torch.optim.SGD([torch.zeros(1)]), 1)},
            "another optimizer",
        ),
        ({"freeze": "g_a.*"}, "matches no weight.*gain, analysis, mix, synthesis"),
        ({"freeze": "*"}, "no weights to train"),
        ({"gan": "stylegan"}, "unknown gan"),
        ({"gan": "patch:depth=3"}, "building the discriminator"),
        ({"gan": "patch", "crop": 4, "gan_start": 10}, "at least 8 pixels"),
        ({"gan": "patch", "gan_weight": -1}, "gan_weight must be"),
        ({"gan": "patch", "freeze": "gan"}, "no weights to train"),
        ({"gan": torch.nn.Bilinear(1, 1, 1)}, "takes input2"),
        ({"gan": torch.nn.Linear(5, 1), "gan_start": 10}, "the discriminator failed"),
        ({"gan_start": 5}, "needs a discriminator"),
        ({"metric": "mse+0.1*fid"}, "whole set of images"),
        ({"metric": Metric("top-1", lambda x, y, names: x, higher_is_better=True)}, "names"),
        ({"data": "nowhere"}, "no such file"),
        ({"validate": True, "baselines": "nothing"}, "unknown codec"),
    ],
)
def test_bad_settings_stop_before_anything_is_written(run, tmp_path, changes, cause):
    with pytest.raises(RatelabError, match=cause):
        run(**changes)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "line",
    [
        "steps = " + "9" * 5000,
        "steps = 0x" + "f" * 5000,
        "quality = [1, " + "9" * 400 + "]",
        "data = " + "[" * 2000 + "]" * 2000,
        "data = [['a']]",
        'data = "a\\u0000"',
        "recipe = ['compressai']",
        "metric = 3",
        "crop = 1e18",
        "precision = {a = 1}",
        "[lr]",
    ],
    ids=lambda line: line[:20],
)
def test_a_bad_config_is_one_short_line(photos, toy, tmp_path, line):
    (tmp_path / "config.toml").write_text(line)
    with pytest.raises(RatelabError) as caught:
        train(model=toy, out=tmp_path / "run", config=tmp_path / "config.toml")
    assert (
        "\n" not in str(caught.value)
        and len(str(caught.value)) < 400
        and "name the images" not in str(caught.value)
    )


def test_damaged_settings_are_read_or_refused(tmp_path):
    def read(data):
        (tmp_path / "config.toml").write_bytes(data)
        settings = Settings(**merge(read_toml(tmp_path / "config.toml")))
        assert Settings(**tomllib.loads(settings.to_toml())) == settings
        return torch.zeros(1)

    text = Settings(data="a\x7f\u202f\U0001f600", gan="patch", milestones=[1, 2], epochs=3).to_toml()
    damage.check([text.encode()], read, header=len(text), values=b'[]{}"=0-e.', cases=damage.CASES // 3)


@pytest.mark.parametrize(("changes", "warned"), [({}, True), ({"lr": 0.003}, False)])
def test_the_recipes_learning_rate_gets_a_warning_in_fine_tuning(run, toy, recwarn, changes, warned):
    codec = ratelab.get_codec(toy)
    codec.fine_tuning_lr = 0.001
    run(model=codec, steps=1, **changes)
    assert any("give --lr 0.001" in str(warning.message) for warning in recwarn) == warned


def test_minutes_end_a_run(run):
    assert run(steps=None, minutes=1e-9).steps == 1


def test_fine_tuning_starts_from_the_model(run):
    first = run()
    tuned = run("tuned", model=first.model.parent, steps=3, lr=1e-7)
    assert torch.allclose(tuned.codec.analysis.weight, first.codec.analysis.weight, atol=1e-5)


def test_a_bare_name_is_untrained():
    assert untrained_codec("cnn:decoder_blocks=2").options["weights"] == "none"


def test_the_schedule_rises_holds_and_falls():
    settings = Settings(steps=100, lr=1, warmup=10, decay=0.5)
    assert [lr_scale(settings, step, step / 100, step) for step in (0, 9, 50, 75, 100)] == [0.1, 1, 1, 0.5, 0]


def test_the_loss_is_the_stated_formula(toy):
    x = torch.full((1, 3, 4, 4), 0.5)
    out = CodecOutput(x + 10 / 255, torch.tensor([2.0]))
    terms = rate_distortion(ratelab.get_codec(toy), x, out, 90, balance=0.5, middle=10)
    assert terms.loss.item() == pytest.approx((2 + 0.18 * 100) / 10, rel=1e-4)
    assert terms.psnr.item() == pytest.approx(20 * math.log10(25.5), rel=1e-4)


def test_the_model_is_the_average_of_the_weights(run, toy):
    gains = []

    class Watched(codec_class(toy)):
        def after_step(self):
            gains.append(self.gain.item())

    saved = load_file(run(model=Watched(), steps=30, lr=0.05, average=0.5).model)["gain"].item()
    mean = 0
    for count, gain in enumerate(gains):
        mean += (gain - mean) * (1 - min(0.5, count / (count + 20)))
    assert saved == pytest.approx(mean, abs=1e-6) and abs(saved - gains[-1]) > 1e-4


def test_weight_decay_shrinks_kernels_only(run, toy):
    plain, decayed = (run(f"run{decay}", steps=1, lr=0.01, warmup=0, weight_decay=decay) for decay in (0, 10))
    assert torch.equal(plain.codec.mix.bias, decayed.codec.mix.bias)
    assert torch.allclose(decayed.codec.mix.weight, 0.9 * plain.codec.mix.weight, atol=0.002)


def test_a_model_that_calls_view_trains(run, toy):
    class Viewing(codec_class(toy)):
        def latents(self, x, quality):
            y = super().latents(x, quality)
            return y.view(len(y), -1).view(y.shape)

    assert run(model=Viewing(), steps=2).steps == 2


def test_a_forward_that_returns_a_plain_number_is_told_what_to_return(run, toy):
    class Plain(codec_class(toy)):
        def forward(self, x, quality):
            return super().forward(x, quality).x_hat, 1.0

    with pytest.raises(RatelabError, match="must return CodecOutput"):
        run(model=Plain())


def test_a_codec_without_files_still_trains(run, toy):
    class NoFiles(codec_class(toy)):
        encode_payload = ratelab.RlbCodec.encode_payload

    with pytest.warns(RatelabWarning, match="validation failed"):
        assert run(model=NoFiles(), steps=2, validate=True).model.exists()
