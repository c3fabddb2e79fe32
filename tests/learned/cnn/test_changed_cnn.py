"""A `cnn` that its user has changed runs as written, in training and in files, and the rest stays fast."""

import collections
import cProfile
import functools
import inspect
import re
import runpy
import sys
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn import functional

import ratelab
from ratelab import RatelabError, RatelabWarning
from ratelab.eval import compare
from ratelab.learned import BilinearBlock, Cnn, Conv
from ratelab.learned.cnn.fast import proof, substitution
from ratelab.learned.cnn.fast.kernels import float_blocks, integer_blocks, integer_context
from ratelab.learned.cnn.networks import context, wavelet
from ratelab.learned.cnn.networks.blocks import LevelBlock, at_level
from ratelab.learned.cnn.networks.context import Pass
from ratelab.learned.cnn.networks.decoder import Decoder
from ratelab.learned.cnn.networks.feedback import Feedback
from ratelab.learned.fixed_point import arithmetic
from ratelab.learned.layers import blocks
from ratelab.train import train
from support.paths import FIXTURES, ROOT
from support.sources import MODULES, imported_modules

pytestmark = pytest.mark.filterwarnings("ignore:.*runs as written")


@pytest.fixture
def x(photo):
    return photo[:, 40:64, 60:88]  # two levels


@pytest.fixture
def cnn(newest_cnn):
    codec = newest_cnn(noise=0.05)
    codec.filtered = False  # as in its estimates
    return codec


@pytest.fixture
def calls(monkeypatch):
    """How often each kind of kernel has run."""
    counts = collections.Counter()

    def count(kind, owner, name):
        kernel = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: counts.update([kind]) or kernel(*a, **k))

    count("float block", float_blocks, "_forward")
    count("integer block", integer_blocks, "add_block")
    count("whole level", integer_context.IntegerContext, "__call__")
    return counts


def notes_of(work):
    with warnings.catch_warnings(record=True, action="always") as caught:
        work()
    return [str(each.message) for each in caught if each.category is RatelabWarning]


def round_trip(codec, x):
    """The payload, the decoded latents and the picture."""
    with codec.evaluating():
        payload = codec.encode_payload(x, 80)
        return payload, *read(codec, payload, x)


def read(codec, payload, x):
    latents, transmit = {}, codec._transmit_exactly
    with codec.evaluating(), mock.patch.object(codec, "_transmit_exactly") as watched:
        watched.side_effect = lambda *inputs: latents.update(transmit(*inputs)) or dict(latents)
        picture = codec.decode_payload(payload, x.shape)
    return {name: value.float() for name, value in latents.items()}, picture


def edit_source(monkeypatch, tmp_path, function, old, new):
    """Give `function` the code that it would have if its file had been edited so before the import."""
    function = inspect.unwrap(function)
    module = sys.modules[function.__module__]
    source = Path(module.__file__).read_text("utf-8")
    assert source.count(old) == 1
    (path := tmp_path / "edited.py").write_text(source.replace(old, new), "utf-8")
    exec(
        compile(path.read_text("utf-8"), path, "exec", dont_inherit=True),
        edited := {"__name__": module.__name__},
    )
    for name in function.__qualname__.split("."):
        edited = edited[name] if isinstance(edited, dict) else getattr(edited, name)
    monkeypatch.setattr(function, "__code__", inspect.unwrap(edited).__code__)


class Halved(LevelBlock):
    def forward(self, x):
        return x + 0.5 * (super().forward(x) - x)


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.heads = nn.LayerNorm(16), nn.MultiheadAttention(16, 2, batch_first=True)

    def forward(self, x):
        tokens = self.norm(x.flatten(2).mT)
        return x + self.heads(tokens, tokens, tokens)[0].mT.reshape(x.shape)


def shifted_scale(self, *inputs, forward=Pass.forward):
    state, mean, log_scale, tail = forward(self, *inputs)
    return state, mean, log_scale + 2, tail


def first_pass(cnn):
    return cnn.context.passes[0]


def add(*layers):
    return lambda cnn, *_: first_pass(cnn).block.extend([layer() for layer in layers])


def source(function, old, new):
    return lambda cnn, *fixtures: edit_source(*fixtures, function, old, new)


CHANGES = {
    "block on its class": lambda c, patch, _: patch.setattr(BilinearBlock, "with_bias", lambda _, x, bias: x),
    "block on an instance": lambda c, *_: setattr(first_pass(c).block[0], "with_bias", lambda x, bias: x),
    "pass on its class": lambda c, patch, _: patch.setattr(Pass, "forward", shifted_scale),
    "subclass": lambda c, *_: setattr(first_pass(c).block[0], "__class__", Halved),
    "hook": lambda c, *_: first_pass(c).block[0].factors.register_forward_hook(lambda _, x, y: 2 * y),
    "hook on a stack": lambda c, *_: first_pass(c).block.register_forward_pre_hook(lambda _, x: -x[0]),
    "constant": lambda c, patch, _: patch.setattr(blocks, "NORMALIZED_GAIN", 0.5),
    "function": lambda c, patch, _: patch.setattr(context, "signed_log", torch.tanh),
    "attribute": lambda c, *_: setattr(c.context.from_low, "padding_mode", "replicate"),
    "nn.Conv2d": add(lambda: nn.Conv2d(16, 16, 3, padding=1)),
    "nn.Conv2d in a block": lambda c, *_: setattr(
        first_pass(c).block[0], "factors", nn.Conv2d(16, 32, 3, padding=1, bias=False)
    ),
    "Conv with GELU": add(lambda: Conv(16, 16), nn.GELU),
    "Conv of another size": lambda c, *_: setattr(first_pass(c), "head", Conv(16, 36, 3)),
    "PReLU and attention": add(nn.PReLU, Attention),
    "wrapped stack": lambda c, *_: setattr(
        first_pass(c), "block", nn.Sequential(first_pass(c).block, nn.Tanh())
    ),
    "source of the block": source(BilinearBlock.with_bias, "(first * second)", "(first * second.tanh())"),
    "source of the features": source(
        context.pass_features, "log_magnitude(residual)", "residual.abs().sqrt()"
    ),
    "source of the wavelet": source(
        wavelet._merge, "1 / GAIN), _scale(high, GAIN", "0.8), _scale(high, GAIN"
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_reaches_the_file_as_the_definition_reads_it(change, cnn, x, monkeypatch, tmp_path):
    with cnn.evaluating():
        before, found = cnn.encode_payload(x, 80), []
    CHANGES[change](cnn, monkeypatch, tmp_path)
    (note,) = notes_of(lambda: found.extend(round_trip(cnn, x)))
    assert "is slower" in note and found[0] != before
    estimate = float(cnn.estimate(x[None], 80).bpp.detach()) * x[0].numel() / 8
    assert estimate == pytest.approx(len(found[0]) - 3, rel=0.06)  # less the quality and the strength
    cnn.kernels = False
    latents, picture = read(cnn, found[0], x)
    torch.testing.assert_close(latents, found[1], atol=0, rtol=0)
    torch.testing.assert_close(picture, found[2], atol=1e-4, rtol=0)


@pytest.mark.parametrize("change", ["block on its class", "hook", "source of the block"])
def test_training_obeys_a_change_on_one_thread(change, cnn, x, monkeypatch, tmp_path):
    def gradient():
        out = cnn.train()(x[None], 80)
        return torch.autograd.grad(out.bpp.sum() + out.x_hat.sum(), cnn.context.from_low.weight)[0]

    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    before = gradient()
    CHANGES[change](cnn, monkeypatch, tmp_path)
    found, cnn.kernels = gradient(), False
    assert (found - gradient()).norm() < 0.1 * (found - before).norm()


def test_an_edit_that_few_inputs_would_show_is_obeyed(cnn, x, monkeypatch, tmp_path):
    payload, _, before = round_trip(cnn, x)
    edit_source(
        monkeypatch, tmp_path, Decoder.features, "STATE_GAIN * state", "state * (state.shape[3] != 7) / 2"
    )
    assert not torch.allclose(read(cnn, payload, x)[1], before, atol=1e-4)


def test_comments_and_layout_are_no_change(cnn, x, monkeypatch, tmp_path, calls):
    new = '"""Other words."""\n    # A remark.\n    compressed = (\n        signed_log(coded)\n    )'
    old = f'"""{context.pass_features.__doc__}"""\n    compressed = signed_log(coded)'
    edit_source(monkeypatch, tmp_path, context.pass_features, old, new)
    assert notes_of(lambda: cnn.encode(x)) == [] and calls["whole level"] == 2


@pytest.mark.parametrize(
    ("place", "lost"), [("context.passes.1.block.0", "integer"), ("decoder.body.0", "float")]
)
def test_the_rest_stays_fast_and_a_hook_that_only_looks_changes_no_bit(place, lost, cnn, x, calls):
    latents = round_trip(cnn, x)[1]
    whole, seen = calls.copy(), []
    calls.clear()
    cnn.get_submodule(place).register_forward_hook(lambda *_: seen.append(1))
    torch.testing.assert_close(round_trip(cnn, x)[1], latents, atol=0, rtol=0)
    kinds = "integer block", "float block"
    assert seen and [whole[kind] - calls[kind] for kind in kinds] == [len(seen) * (lost in k) for k in kinds]
    assert calls["whole level"] == whole["whole level"] > 0


@pytest.mark.parametrize("between", ["", "# a remark\n", "\t\n\n"])
def test_a_statement_at_the_end_of_a_function_is_a_change(between, monkeypatch, tmp_path):
    old = "self._errors = concatenate(self._errors, errors if present is None else errors * present)\n"
    edit_source(monkeypatch, tmp_path, Feedback.note, old, f"{old}{between}        self._errors *= 2\n")
    assert proof.first_change("ratelab.learned.cnn.networks.feedback:feedback_for").endswith("Feedback.note")


def test_a_profiler_is_no_change(cnn, x):
    first_pass(cnn).head.register_forward_hook(lambda *_: None)  # so that the definition's own loops run
    cProfile.Profile().runcall(cnn.encode, x)
    assert not any(map(proof.first_change, substitution.kernels(print)))


def test_a_diverged_state_is_refused(cnn, x):
    first_pass(cnn).block.register_forward_hook(lambda _, x, y: y * torch.nan)
    with pytest.raises(RatelabError, match="has diverged"):
        cnn.encode(x)


def test_a_removed_change_gives_the_kernels_back(cnn, x, calls):
    hook = cnn.context.from_low.register_forward_hook(lambda _, x, y: -y)
    cnn.encode(x)
    hook.remove()
    cnn.encode(x)
    assert calls["whole level"] == 2


def test_a_weight_that_is_no_parameter_is_followed(cnn, x):
    layer, weight = cnn.context.from_low, cnn.context.from_low.weight.detach()
    del layer.weight
    files = []
    for layer.weight in (weight, -weight):
        files.append(cnn.encode(x))
    assert files[0] != files[1]


def test_a_hook_on_all_modules_sees_every_layer(cnn, x):
    seen = set()
    with nn.modules.module.register_module_forward_hook(lambda layer, *_: seen.add(layer)):
        cnn.encode(x)
    assert seen >= {layer for layer in cnn.modules() if isinstance(layer, Conv)}


@pytest.mark.parametrize("name", ["cnn-v3-best-grey", "cnn-v2-best-grey", "cnn-v1-best-grey"])
def test_without_kernels_stored_files_decode_and_none_runs(name, calls):
    data, codec = (FIXTURES / f"{name}.rlb").read_bytes(), ratelab.get_codec("cnn:kernels=false")
    assert (codec.decode(data) - ratelab.read_image(FIXTURES / f"{name}.png")).abs().max() < 1.01 / 255
    assert not calls


@pytest.mark.parametrize("place", ["context.passes.0.head", "context.passes.3.block", "low_band.prior"])
def test_an_inexact_op_is_refused_by_name(place, cnn, x):
    cnn.get_submodule(place).register_forward_hook(lambda _, x, y: y + torch.special.i0e(y))
    cnn.estimate(x[None])
    with pytest.raises(RatelabError, match=r"test_changed_cnn.py, line \d+: the op special_i0e .* there$"):
        cnn.encode(x)


def test_a_changed_context_gives_the_same_bits_in_any_dtype(cnn, x):
    add(nn.PReLU, Attention)(cnn)
    payload, latents, _ = round_trip(cnn, x)
    torch.testing.assert_close(read(cnn.double(), payload, x)[0], latents, atol=0, rtol=0)


def test_the_best_effort_searches_a_changed_model(cnn, x, monkeypatch):
    monkeypatch.setattr(context, "pass_features", lambda coded, residual: torch.cat([coded.tanh()] * 3, 1))
    cnn.effort, cnn.descent = "best", cnn.descent._replace(steps=1)
    assert len(notes_of(lambda: cnn.decode(cnn.encode(x[:, :16, :16])))) == 1


class Standardized(Conv):
    def _conv_forward(self, x, weight, bias):
        return super()._conv_forward(x, weight / weight.std(), bias)


FLOAT_FORMS = {
    "Conv": source(Conv.forward, "super().forward(x)", "super().forward(1.02 * x)"),
    "Standardized": lambda c, *_: setattr(c.context.from_low, "__class__", Standardized),
    "log_magnitude": source(arithmetic.log_magnitude, "abs().log1p()", "abs().clamp(max=1000).log1p()"),
    "signed_log": source(arithmetic._SignedLog.forward, "grown.log()", "grown.log2()"),
    "normalize_channels": source(arithmetic.normalize_channels, "eps=epsilon", "eps=2 * epsilon"),
}


@pytest.mark.parametrize("name", FLOAT_FORMS)
def test_an_edit_that_files_do_not_follow_is_named(name, cnn, x, monkeypatch, tmp_path):
    cnn.kernels = name != "signed_log"
    FLOAT_FORMS[name](cnn, monkeypatch, tmp_path)
    with torch.autocast("cpu", enabled=name == "log_magnitude"):
        notes = notes_of(lambda: cnn.encode(x[:, :8, :8]))
    assert {note.split()[6] for note in notes if "fixed-point forms of" in note} == {name}


@pytest.mark.parametrize("weights", ["v1", "v2"])
def test_the_earlier_designs_use_no_code_of_the_present_one(weights, x):
    def use():
        decoded.append(ratelab.decode((FIXTURES / f"cnn-{weights}-best-grey.rlb").read_bytes()))
        codec = Cnn(weights=weights)
        codec.decode(codec.encode(x[:, :8, :8]))
        codec.train()(x[None, :, :8, :8]).bpp.backward()

    decoded, profile = [], cProfile.Profile()
    profile.runcall(use)
    assert (
        decoded[0] - ratelab.read_image(FIXTURES / f"cnn-{weights}-best-grey.png")
    ).abs().max() < 1.01 / 255
    files = {Path(getattr(entry.code, "co_filename", "")).as_posix() for entry in profile.getstats()}
    live = r"learned/(cnn/(model|networks|perceptual|bitstream/(?!forms)|fast/kernels)|layers/blocks)"
    assert any("cnn/released/" in file for file in files)
    assert [file for file in files if re.search(live, file)] == []


def test_the_earlier_designs_import_nothing_else_of_cnn():
    for name in (name for name in MODULES if name.startswith("ratelab.learned.cnn.released")):
        imported = set(imported_modules(MODULES[name].read_text("utf-8"), name))
        assert not [each for each in imported if re.search(r"cnn\.(?!released)|layers\.(conv|blocks)", each)]


def test_a_changed_earlier_design_is_still_checked(x):
    (codec := Cnn(weights="v2")).context.from_low.register_forward_hook(lambda _, x, y: torch.special.i0e(y))
    with pytest.raises(RatelabError, match="the op special_i0e"):
        codec.encode(x)


def test_a_level_block_adds_its_levels_bias():
    torch.manual_seed(0)
    block, x = LevelBlock(4, 3), torch.randn(1, 4, 5, 5)
    for parameter in block.parameters():
        nn.init.normal_(parameter)
    normalized = 0.25 * functional.layer_norm(x.movedim(1, 3), [4], eps=1 / 16).movedim(3, 1)
    for level, row in ((1, 0), (3, 2), (6, 3)):
        a, b = (block.factors(normalized) + block.level_bias.view(4, 6, 1, 1)[row]).chunk(2, 1)
        with at_level(level):
            torch.testing.assert_close((block(x), block(x, level)), (x + block.project(a * b),) * 2)
    with pytest.raises(RatelabError, match="needs its level"):
        block(x)


class Deeper(Cnn):
    def __init__(self, width: int = 8):
        super().__init__(
            weights="none", context_width=8, encoder_width=8, decoder_width=width, decoder_blocks=2
        )
        self.decoder.body.insert(1, LevelBlock(width, 4, coarse=True))
        first_pass(self).block.append(nn.Sequential(nn.Conv2d(8, 8, 1), nn.GELU()))


class WithOptions(Cnn):
    def __init__(self, **options):
        super().__init__(**options)
        self.decoder.body.append(nn.Tanh())


class HookedWhileSending(Cnn):
    def transmit(self, channel, quality):
        with self.context.from_low.register_forward_hook(lambda _, x, y: -y):
            return super().transmit(channel, quality)


def test_a_hook_that_a_subclass_sets_for_one_stage_reaches_the_file(cnn, x):
    (codec := HookedWhileSending()).load_state_dict(cnn.state_dict())
    codec.filtered = False
    cnn.context.from_low.register_forward_hook(lambda _, x, y: -y)
    assert round_trip(codec, x)[0] == round_trip(cnn, x)[0]


def test_a_subclass_may_pass_its_options_on(tmp_path):
    ratelab.save_model(codec := WithOptions.untrained(decoder_width=8), tmp_path / "model.safetensors")
    reopened = ratelab.get_codec(f"{__file__}:WithOptions:model={tmp_path},effort=fast")
    assert (reopened.weights_hash(), reopened.effort) == (codec.weights_hash(), "fast")


def test_training_from_shipped_weights_warns_of_the_recipes_learning_rate(x, tmp_path):
    ratelab.write_image(tmp_path / "x.png", x)
    with warnings.catch_warnings(), pytest.raises(RatelabWarning, match=r"give --lr 0\.001 or less"):
        warnings.filterwarnings("error", ".*learning rate")  # which also spares the run itself
        train(tmp_path / "x.png", model="cnn:weights=shipped", out=tmp_path / "run", steps=1)
    assert Cnn.untrained().fine_tuning_lr is None


def test_a_subclass_trains_saves_and_reopens(x, train_briefly, tmp_path):
    codec = Deeper.untrained(width=16)
    start = first_pass(codec).block[-1][0].weight.clone()
    ratelab.save_model(train_briefly(codec, steps=2), tmp_path / "model.safetensors")
    assert not torch.equal(first_pass(codec).block[-1][0].weight, start)
    reopened, data = ratelab.get_codec(f"{__file__}:Deeper:model={tmp_path}"), codec.encode(x)
    assert torch.equal(reopened.decode(data), codec.decode(data)) and reopened.encode(x) == data


@pytest.mark.parametrize(
    "layer", [lambda: LevelBlock(16, 8, coarse=True), lambda: BilinearBlock(16, 4), nn.GELU]
)
def test_loading_keeps_an_inserted_layer(layer, cnn, tmp_path):
    cnn.decoder.body.insert(0, inserted := layer())
    cnn.load_state_dict(cnn.state_dict())
    assert cnn.decoder.body[0] is inserted
    with pytest.raises(RuntimeError, match="Missing key"):
        cnn.load_state_dict(Cnn(weights="v2").state_dict())
    assert cnn.decoder.body[0] is inserted
    ratelab.save_model(cnn, tmp_path / "model.safetensors")
    with pytest.raises(RatelabError, match="layers were changed"):
        ratelab.get_codec(tmp_path)


def test_loading_does_not_rebuild_away_a_hook(cnn):
    cnn.decoder.body[0].register_forward_hook(lambda *_: None)
    with pytest.raises(RuntimeError, match="size mismatch"):
        cnn.load_state_dict(Cnn().state_dict())


def test_a_plain_cnn_refuses_the_file_of_a_swapped_layer_with_the_same_weights(cnn, newest_cnn, x):
    first_pass(cnn).block.append(nn.Tanh())
    with pytest.raises(RatelabError, match="made with cnn weights"):
        newest_cnn(noise=0.05).decode(cnn.encode(x))


def test_a_file_of_other_code_with_the_same_weights_gets_a_warning(cnn, x, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Pass, "forward", shifted_scale)
        data = cnn.encode(x)
    with pytest.warns(RatelabWarning, match="same weights and other code"):
        cnn.decode(data)


def test_the_example_prints_a_bd_rate_with_its_interval(photo, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for index, image in enumerate(photo[:, 32:64].split(56, 2)):
        ratelab.write_image(f"photos/{index}.png", image)
    monkeypatch.setattr("ratelab.eval.compare", lambda *given, out, **options: compare(*given, **options))
    monkeypatch.setattr("ratelab.train.train", functools.partial(train, crop=32, batch_size=1, quiet=True))
    arguments = "out --train photos --test photos --minutes 0.001 --qualities 20,50,80"
    monkeypatch.setattr("sys.argv", ["", *arguments.split()])
    runpy.run_path(str(ROOT / "examples/changed_cnn.py"), run_name="__main__")
    assert re.search(r"weights: [-+]\d+\.\d% \(95% interval: [-+]\d", capsys.readouterr().out)
