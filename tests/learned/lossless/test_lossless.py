"""`cnn`'s lossless mode, and the alpha and the profile of its lossy files."""

import dataclasses
import io
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from PIL import Image, ImageDraw

import ratelab
from ratelab import RatelabError, RatelabWarning
from ratelab.codec import container
from ratelab.codec.container import pack, unpack
from ratelab.learned import Cnn
from ratelab.learned.lossless import survey
from ratelab.learned.lossless.model.tile import TileModel
from ratelab.pixels import as_image, psnr, to_pillow
from support.paths import FIXTURES

STORED = ["cnn-lossless-v2", "cnn-lossless-v2-deep", "cnn-lossless-v2-tiled", "cnn-lossless-v2-photo"]
PROFILE = bytes(16) + b"RGB " + bytes(range(200))
pytestmark = pytest.mark.filterwarnings("error::ratelab.errors.RatelabWarning")


@pytest.fixture(scope="module")
def cnn():
    return ratelab.get_codec("cnn")


@pytest.fixture
def rgba(photo):
    rows, columns = np.indices((40, 56))
    disc = (600 - 30 * np.hypot(rows - 20, columns - 28)).clip(0, 255).astype(np.uint8)
    return torch.cat([photo[:, :40, :56], as_image(disc)])


def page_of_text():
    page = Image.new("RGB", (200, 120), "white")
    draw = ImageDraw.Draw(page)
    draw.rectangle((0, 0, 200, 14), fill="navy")
    for line in range(8):
        draw.text((3, 16 + 12 * line), f"{line * 37}: bits = -log2(p[{line}]) + rate", fill=(20 * line, 0, 0))
    return as_image(page)


@given(
    shape=st.tuples(st.integers(1, 4), st.integers(1, 24), st.integers(1, 24)),
    depth=st.integers(8, 16),
    colours=st.sampled_from([1, 2, 7, 1000]),
    extreme=st.booleans(),
)
@example(shape=(4, 9, 9), depth=16, colours=7, extreme=True)
@example(shape=(2, 2, 2049), depth=8, colours=7, extreme=False)
@example(shape=(1, 2049, 1), depth=12, colours=1000, extreme=False)
def test_any_image_comes_back_exactly(cnn, shape, depth, colours, extreme):
    chance, peak = np.random.default_rng(shape), 2**depth - 1
    palette = chance.integers(0, peak + 1, (shape[0], colours))
    palette = palette % 2 * peak if extreme else palette
    x = torch.from_numpy(palette[:, chance.integers(0, colours, shape[1:])]).float() / peak
    assert torch.equal(cnn.decode(cnn.encode(x, lossless=True)), x)


@pytest.mark.parametrize("name", STORED)
@pytest.mark.parametrize("flush", [False, True])
def test_the_format_stands_still_even_where_subnormal_numbers_are_flushed(cnn, name, flush, monkeypatch):
    monkeypatch.setattr(survey, "has_repeats", lambda _: not name.endswith("photo"))
    data, x = (FIXTURES / f"{name}.rlb").read_bytes(), ratelab.read_image(FIXTURES / f"{name}.png")
    torch.set_flush_denormal(flush)
    try:
        assert torch.equal(ratelab.decode(data), x)
        assert unpack(cnn.encode(x, lossless=True))[1] == unpack(data)[1]
    finally:
        torch.set_flush_denormal(False)


def test_stored_files_and_index_maps_decode_on_a_processor_without_extensions():
    paths = [FIXTURES / name for name in (*STORED, "cnn-screen-v1", "cnn-screen-v1-grey")]
    script = (
        "import sys, ratelab\n"
        "for name in sys.argv[1:]:\n"
        "    assert ratelab.decode(open(name + '.rlb', 'rb').read()).equal(ratelab.read_image(name + '.png'))"
    )
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    subprocess.run([sys.executable, "-c", script, *paths], env=generic, check=True)


def test_halves_give_one_file_on_any_number_of_threads(cnn, photo, monkeypatch):
    x, files = photo[:, :33, :40], set()
    whole = cnn.encode(x, lossless=True)
    monkeypatch.setattr(survey, "_WORTH_TWO_THREADS", 0)
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        files.add(data := cnn.encode(x, lossless=True))
        assert torch.equal(cnn.decode(data), x)
    assert len(files) == 1 and whole not in files


def test_it_is_smaller_than_webp_on_a_photograph_and_on_text(cnn, photo):
    for x, share in ((photo, 0.92), (page_of_text(), 0.8)):
        to_pillow(x).save(webp := io.BytesIO(), "WEBP", lossless=True, quality=100)
        assert len(cnn.encode(x, lossless=True)) < share * webp.tell()


def test_what_adds_no_information_costs_little(cnn, photo):
    def size(x):
        return len(cnn.encode(x, lossless=True))

    x, grey = photo[:, :48, :48], photo[1:2, :48, :48]
    assert size(torch.full((3, 200, 200), 0.2)) < 40
    assert size(x.tile(1, 3, 3)) < 1.1 * size(x)
    assert size(torch.cat([x, torch.ones_like(grey)])) < 1.03 * size(x)
    assert size((grey * 255).round() * 256 / 65535) == size(grey)


@pytest.mark.parametrize("channels", [1, 3])
def test_repeats_are_sought_only_where_there_are_some(photo, channels):
    def has_repeats(x):
        return survey.has_repeats(list((x[:channels] * 255).round().numpy().astype(np.uint16)))

    copied, dithered = photo.clone(), as_image(to_pillow(photo / 3).convert("P").convert("RGB"))
    copied[:, 5:60, 3:70] = photo[:, 70:125, 90:157]
    assert not has_repeats(photo)
    assert all(map(has_repeats, [copied, dithered, photo.repeat_interleave(2, 1), page_of_text()]))


def test_a_deep_image_is_coded_at_its_own_depth(cnn):
    x = torch.from_numpy(np.random.default_rng(0).integers(0, 4096, (1, 64, 64))).float() / 4095
    data = cnn.encode(x, lossless=True)
    assert cnn.file_facts(data)["bits"] == 12
    assert 12 < 8 * len(data) / x.numel() < 12.4


def test_a_forged_size_is_refused_as_soon_as_the_stream_ends(cnn, photo, monkeypatch):
    header, payload = unpack(cnn.encode(photo[:, :16, :16], lossless=True))
    strips, code = [], TileModel.code
    monkeypatch.setattr(TileModel, "code", lambda *arguments: strips.append(1) or code(*arguments))
    for shape in ((3, 2048, 2048), (3, 15000, 15000), (3, 1, 200_000_000)):
        with pytest.raises(RatelabError, match="damaged"):
            cnn.decode(pack(dataclasses.replace(header, shape=shape), payload))
    assert 0 < len(strips) < 300  # of the first shape's 1,024


@pytest.mark.parametrize("weights", ["v2", "shipped"])
def test_a_stream_that_runs_out_is_refused_in_both_formats(photo, weights):
    codec = Cnn(weights=weights)
    for x in (photo[:, :16, :20], page_of_text()[:, 10:42, :60]):
        header, payload = unpack(codec.encode(x, lossless=True))
        # A cut near either end can leave the whole stream of another image, which only the checksum tells.
        for length in range(40, len(payload) - 24, 13):
            with pytest.raises(RatelabError, match="damaged"):
                codec.decode_payload(payload[:length], header.shape)


def test_the_first_format_may_leave_out_the_zeros_of_a_flat_end(photo):
    codec, x = Cnn(weights="v2"), torch.zeros(1, 400, 64)
    for top in (0, 1, 8):
        x[:, :top] = photo[:1, :top, :64]
        assert torch.equal(codec.decode(codec.encode(x, lossless=True)), x)


def test_the_first_release_would_take_a_new_file_for_an_impossible_quality(cnn, photo):
    mark = unpack(cnn.encode(photo[:, :4, :4], lossless=True))[1][:2]
    assert 0 < int.from_bytes(mark) < 64


def test_named_old_weights_write_what_the_first_release_reads(rgba):
    stored = (FIXTURES / "cnn-v1-lossless.rlb").read_bytes()
    assert Cnn(weights="v1").encode(ratelab.decode(stored), lossless=True) == stored
    old = Cnn(weights="v2")
    with pytest.warns(RatelabWarning, match="ICC profile"):
        data = old.encode(rgba[:3], lossless=True, profile=PROFILE)
    assert (data[3], old.file_facts(data)["lossless format"]) == (1, 1)
    with pytest.warns(RatelabWarning, match="ICC profile.*without its alpha"):
        data = old.encode(rgba, profile=PROFILE)
    assert (data[3], len(old.decode(data))) == (1, 3)
    for x in (rgba, (rgba[:1] * 1000).round() / 1023):  # which the first format cannot hold
        assert torch.equal(old.decode(old.encode(x, lossless=True)), x)


@pytest.mark.parametrize("channels", [2, 4])
def test_a_lossy_file_keeps_alpha_exactly_and_codes_the_colours_as_without_it(cnn, rgba, channels):
    x = rgba[-channels:]
    decoded = ratelab.decode(cnn.encode(x, quality=40))
    assert torch.equal(decoded[-1], x[-1])
    assert torch.equal(decoded[:-1], cnn.decode(cnn.encode(x[:-1], quality=40)))


def test_targets_count_alpha_and_the_profile(cnn, rgba):
    data = cnn.encode(rgba, bpp=4, profile=PROFILE)
    assert 3.8 < 8 * len(data) / rgba[0].numel() <= 4
    assert ratelab.read_profile(data) == PROFILE
    assert 36 <= psnr(rgba, cnn.decode(cnn.encode(rgba, psnr=36))) < 36.2


def test_a_lossy_file_still_has_8_bits_and_says_so(cnn, rgba):
    with pytest.warns(RatelabWarning, match="from 12 bits to 8"):
        decoded = cnn.decode(cnn.encode((rgba * 4000).round() / 4095))
    assert torch.equal(decoded, (decoded * 255).round() / 255)


def test_a_stored_lossy_file_with_alpha_and_a_profile():
    data, expected = (FIXTURES / "cnn-v3-whole.rlb").read_bytes(), FIXTURES / "cnn-v3-whole.png"
    errors = (255 * (ratelab.decode(data) - ratelab.read_image(expected))).abs().round()
    assert errors.max() <= 1 and errors[3].max() == 0
    assert ratelab.read_profile(data) == ratelab.read_profile(expected) is not None


def test_the_commands_carry_a_whole_image(run_cli, tmp_path, rgba):
    x = (rgba * 60000).round() / 65535
    ratelab.write_image(tmp_path / "in.png", x, profile=PROFILE)
    assert run_cli("encode", tmp_path / "in.png", tmp_path / "a.rlb", "--lossless")[::2] == (0, "")
    assert run_cli("decode", tmp_path / "a.rlb", tmp_path / "out.png")[::2] == (0, "")
    assert torch.equal(ratelab.read_image(tmp_path / "out.png"), x)
    assert ratelab.read_profile(tmp_path / "out.png") == PROFILE


def test_decoding_unpacks_and_hashes_once(cnn, photo, monkeypatch):
    data, calls = cnn.encode(photo[:, :8, :8]), []
    for name in ("unpack", "hash_weights"):
        real = getattr(container, name)
        monkeypatch.setattr(container, name, lambda x, name=name, real=real: calls.append(name) or real(x))
    cnn.decode(data)
    assert calls == ["unpack", "hash_weights"]


def test_the_dtype_changes_no_file(cnn, photo):
    x = photo[:, :24, :24]
    for target in ({"quality": 50}, {"lossless": True}):
        assert Cnn().double().encode(x, **target) == cnn.encode(x, **target)
