"""Damaged studies, curves and settings open or give a RatelabError. RATELAB_FUZZ_CASES runs more."""

import json
import random
from contextlib import suppress

import pytest

from ratelab import RatelabError
from ratelab.eval import CommandCodec, compare, load_study, read_curves
from ratelab.eval.running.config import command_line, plain_config, read_config
from ratelab.eval.study_files import config_text
from support.damage import CASES
from support.paths import FIXTURES

TEXTS = {
    "a.csv": "Title;;\nDataset;Codec;bpp;PSNR (dB)\nKodak;A;0,25;30,5\n;;0,5;33\n\n"
    'B\tC\nbpp\tpsnr\tbpp\t"ms-ssim"\n1\t2\t3\t4\n',
    "c.toml": 'encode = ["a", "{input}", "{output}", "{quality}"]\ndecode = ["./b", "{input}", "{output}"]\n'
    'quality = [51, 0]\ntimeout = 9.5\nyuv = { chroma = "420", bits = 8 }\n',
    "a.toml": 'codecs = ["A=jpeg"]\nrange = [28, 38]\nviews = 0\n'
    '[datasets]\nKodak = "kodak"\n[sweeps]\nA = "bpp:1"\n',
}
ODD_VALUES = [
    None,
    "",
    "text",
    -1,
    0,
    1e308,
    10**400,
    2**63,
    "\0",
    "\ud800",
    [],
    {},
    [[]],
    [None],
    [1, 2],
    {"a": 1},
    True,
]

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize(
    ("name", "read"), [("a.csv", read_curves), ("a.toml", read_config), ("c.toml", CommandCodec)]
)
def test_mutated_text(tmp_path, name, read):
    rng, opened = random.Random(0), 0
    pieces = [
        *TEXTS[name],
        "bpp",
        "rate",
        "\r",
        "\0",
        "nan",
        "1e999",
        "é",
        "codec",
        "#",
        "9" * 400,
        "[" * 999,
        "\\u0000",
    ]
    for _ in range(CASES):
        text = list(TEXTS[name])
        for _ in range(rng.randint(1, 4)):
            start = rng.randrange(len(text))
            text[start : start + rng.choice([0, 1, 1, 12])] = rng.choices(pieces, k=rng.randint(0, 2))
        (tmp_path / name).unlink(missing_ok=True)  # a file that is written over goes to the disk at once
        (tmp_path / name).write_text("".join(text), "utf-8")
        with suppress(RatelabError):
            opened += bool(read(tmp_path / name))
    assert 0 < opened < CASES


def test_a_study_with_odd_values(tmp_path):
    rng, opened = random.Random(0), 0
    text = (FIXTURES / "study-v1.json").read_text()
    for _ in range(CASES // 4):
        document = holder = json.loads(text)
        holder = document["sets"][0] if rng.random() < 0.8 else document
        while True:
            key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
            if not (isinstance(holder[key], dict | list) and holder[key]) or rng.random() < 0.3:
                break
            holder = holder[key]
        holder[key] = rng.choice(ODD_VALUES)
        (tmp_path / "study.json").unlink(missing_ok=True)
        (tmp_path / "study.json").write_text(json.dumps(document))
        with suppress(RatelabError):
            study = load_study(tmp_path)
            opened += bool(repr(study) and study.table(columns=["parameters", "macs", "times"]))
    assert 0 < opened < CASES // 4


@pytest.mark.parametrize(
    "value",
    [
        "[" * 2000 + "]" * 2000,
        "[" * 200 + "]" * 200,
        f"[1, {'9' * 400}]",
        "9" * 5000,
        '[["a"]]',
        '"\\u0000"',
        "[inf, nan]",
    ],
    ids=["deepest", "deep", "huge", "digits", "nested", "null", "endless"],
)
def test_no_value_gives_a_traceback_under_any_key(value, tmp_path):
    command = 'encode = ["a", "{input}", "{output}", "{quality}"]\ndecode = ["a", "{input}", "{output}"]\n'
    for key in ("name", "quality", "extension", "yuv", "yuv.bits", "input"):
        (tmp_path / "c.toml").write_text(f"{command}{key} = {value}")
        with pytest.raises(RatelabError, match=r"\A.{,500}\Z"):
            CommandCodec(tmp_path / "c.toml")
    for key in ("images", "range", "views", "cache_mb", "out", "published", "datasets.a", "sweeps.webp"):
        (tmp_path / "s.toml").write_text(f"{key} = {value}")
        with pytest.raises(RatelabError, match=r"\A.{,500}\Z"):
            compare(codecs="webp", config=tmp_path / "s.toml")


@pytest.mark.parametrize("space", ["\u202f", "\xa0", "\u3000", "\u200d", "\t", "\x7f"])
def test_a_study_repeats_on_a_path_with_an_unusual_character(space, tmp_path):
    config = plain_config({"images": [name := f"at 9.41{space}AM.png"], "codecs": [f"A={name}"]})
    (tmp_path / "study.toml").write_text(config_text(config), "utf-8")
    assert read_config(tmp_path / "study.toml") == {"images": [name], "codecs": [f"A={name}"]}
    assert name in command_line(config) or space in "\t\x7f"
