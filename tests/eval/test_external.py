import json
import shutil
import sys
from pathlib import Path

import pytest

from ratelab import RatelabError
from ratelab.eval import CommandCodec


def describe(tmp_path, encoding="utf-8", **keys):
    copy = [sys.executable, "-c", "import shutil, sys; shutil.copy(*sys.argv[1:3])", "{input}", "{output}"]
    table = {"encode": [*copy, "{quality}"], "decode": copy} | keys
    (tmp_path / "c.toml").write_text(
        "\r\n".join(f"{k} = {json.dumps(v)}" for k, v in table.items()), encoding
    )
    return tmp_path / "c.toml"


def script(code, *more):
    return [sys.executable, "-c", code, "{input}", "{output}", "{quality}", *more]


@pytest.mark.skipif(not shutil.which("cjxl"), reason="needs libjxl-tools")
def test_jpeg_xl_joins_a_comparison(quick, folder):
    (folder / "0.png").rename(folder / "-o $(x); y.png")
    codec = Path(__file__).parents[2] / "examples/jxl.toml"
    result = quick(folder, ["libjpeg", codec], metrics=["psnr-rgb"])
    assert not result.failures and result.bd("jxl").rate < 0
    assert "cjxl v" in result.curves["jxl"].description


def test_arguments_arrive_as_written_on_the_programs_own_scale(tmp_path, photo):
    echo = script("import sys; open(sys.argv[2], 'w').write(' '.join(sys.argv[3:]))", "$HOME;*", "{width}")
    codec = CommandCodec(describe(tmp_path, "utf-16", encode=echo, quality=[51, 0]))
    assert codec.encode(photo, quality=100) == b"0 $HOME;* 160"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"encode": script("import time; time.sleep(600)"), "timeout": 0.2}, "more than 0.2 s"),
        ({"encode": script("raise SystemExit('bad day')")}, "status 1: bad day"),
        ({"encode": script("pass")}, "wrote no file"),
        ({"encode": ["./absent", "{input}", "{output}", "{quality}"]}, "cannot run"),
        ({"encode": "cjxl {input} {output}"}, "list of strings"),
        ({"decode": ["djxl", "{input}", "{out}"]}, "unknown placeholder"),
        ({"shell": True}, "unknown key"),
    ],
)
def test_faults_are_named(tmp_path, photo, keys, message):
    with pytest.raises(RatelabError, match=message):
        CommandCodec(describe(tmp_path, **keys)).encode(photo)
