import json
from typing import Literal

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

import ratelab
from ratelab import RatelabError
from ratelab.loading import registry
from ratelab.loading.specs import join_spec, split_spec


class Knobs(ratelab.Codec):
    name = "knobs"

    def __init__(
        self, *, size: Literal[4, 8] = 8, gain: float = 1.0, on: bool = False, depth: int | None = None
    ):
        super().__init__()
        self.values = (size, gain, on, depth)
        self.weight = torch.nn.Parameter(torch.randn(size))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "_loaded", {})
    ratelab.register_codec(Knobs)


def test_options_are_parsed_by_their_annotations():
    assert ratelab.get_codec("knobs:size=4, gain=2.5,on=true,depth=3").values == (4, 2.5, True, 3)
    assert ratelab.get_codec("knobs:size=4", size=8).values == (8, 1.0, False, None)
    assert not ratelab.get_codec("knobs").training


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("knob", "unknown codec 'knob'; valid: jpeg, jpeg2000, cnn.*knobs"),
        ("knobs:sise=4", "valid: size, gain, on, depth"),
        ("knobs:size=5", "valid: 4, 8"),
        ("knobs:on=maybe", "valid: true, false"),
        ("knobs:gain=nan", "must be a number"),
        ("knobs:depth=1.5", "whole number"),
        ("knobs:on", "not key=value"),
        ("knobs:on=1,on=0", "twice"),
        ("missing/model.safetensors", "no such file"),
        ("missing.py:Codec", "cannot load missing.py"),
        ("mine.py", "mine.py:MyCodec"),
    ],
)
def test_a_wrong_spec_is_told_what_is_valid(spec, message):
    with pytest.raises(RatelabError, match=message):
        ratelab.get_codec(spec)


def test_a_saved_model_is_a_spec(tmp_path):
    codec = Knobs(size=4, gain=3.0)
    ratelab.save_model(codec, tmp_path / "model.safetensors")
    for spec in (tmp_path / "model.safetensors", tmp_path, f"knobs:model={tmp_path}"):
        loaded = ratelab.get_codec(spec)
        assert loaded.values == codec.values
        assert torch.equal(loaded.weight, codec.weight)
    assert ratelab.get_codec(f"{tmp_path}:on=yes").values[2]
    with pytest.raises(RatelabError, match="do not fit knobs"):
        ratelab.get_codec(f"{tmp_path}:size=8")


def test_a_damaged_model_is_refused(tmp_path):
    path = tmp_path / "model.safetensors"
    ratelab.save_model(Knobs(), path)
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(RatelabError, match="cannot read the model"):
        ratelab.get_codec(path)


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(RatelabError, match="built-in"):
        ratelab.register_codec(type("Mine", (ratelab.Codec,), {"name": "jpeg"}))


@pytest.mark.parametrize(
    "change",
    [
        {"options": {"size": json.loads("[" * 300 + "]" * 300)}},
        {"options": {"gain": 10**400}},
        {"options": {"gain": {"tensor": "weight", "trained": "x"}}},
        {"options": {"depth": {"class": "Wavelet", "arguments": {"dict": [[1]]}}}},
        {"options": {"depth": "x"}},
        {"options": []},
        {"format": None},
        {"codec": "os:system"},
        {"qualities": [1, 10**400]},
        {"training": {"lambda": [1]}},
        {"training": {"lambdas": [1, "nan"]}},
        {"unsaved": 3},
        "[" * 100_000,
        "9" * 5000,
        "",
    ],
    ids=lambda change: str(change)[:30],
)
def test_bad_json_in_a_model_file_is_one_line(change, tmp_path):
    description = {"format": 1, "codec": "knobs", "options": {}}
    text = change if isinstance(change, str) else json.dumps(description | change)
    safetensors.torch.save_file(Knobs().state_dict(), tmp_path / "model.safetensors", {"ratelab": text})
    with pytest.raises(RatelabError) as raised:
        ratelab.get_codec(tmp_path)
    assert "\n" not in str(raised.value)


def test_an_installed_class_goes_by_its_modules_name():
    assert ratelab.get_codec(f"{__name__}:Knobs:size=4").values[0] == 4
    assert registry.is_spec("torch.nn:Linear:in_features=1") and not registry.is_spec("absent.models:Net")
    with pytest.raises(RatelabError, match=r"cannot load absent\.models: ModuleNotFoundError"):
        ratelab.get_codec("absent.models:Net")
    with pytest.raises(RatelabError, match="json has no 'Net'"):
        ratelab.get_codec("json:Net")


@given(
    st.dictionaries(st.sampled_from(["a", "weights", "N"]), st.text("ab,=./ 1", min_size=1).map(str.strip))
)
def test_options_come_back_from_a_spec(options):
    assert split_spec(join_spec("net.py:Net", options)) == ("net.py:Net", options)


def test_a_subclass_that_hands_its_options_on_takes_its_bases(tmp_path):
    @ratelab.register_codec
    class Changed(Knobs):
        def __init__(self, extra: int = 0, **options):
            super().__init__(**options)

    ratelab.save_model(ratelab.get_codec("Changed:extra=1,size=4"), tmp_path / "model.safetensors")
    assert ratelab.get_codec(tmp_path).values[0] == 4


def test_an_annotation_that_only_a_type_checker_can_read_is_passed_over(tmp_path):
    (tmp_path / "typed.py").write_text(
        "from __future__ import annotations\n"
        "import ratelab\n"
        "class Typed(ratelab.Codec):\n"
        "    def __init__(self, step: float = 2, table: npt.ArrayLike | None = None):\n"
        "        super().__init__()\n"
    )
    assert ratelab.get_codec(f"{tmp_path / 'typed.py'}:Typed:step=2.5").options == {"step": 2.5}


def test_state_that_is_no_tensor_is_named(tmp_path):
    class Counting(ratelab.RlbCodec):
        def get_extra_state(self):
            return {"calls": 1}

    for use in (Counting().weights_hash, lambda: ratelab.save_model(Counting(), tmp_path / "model")):
        with pytest.raises(RatelabError, match="_extra_state is not"):
            use()
