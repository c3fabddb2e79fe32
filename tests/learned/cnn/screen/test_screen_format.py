"""The payload of screen content: stored files, any palette and map, and forgeries."""

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ratelab
from ratelab import RatelabError
from ratelab.codec.container import unpack
from ratelab.learned import Cnn
from ratelab.learned.cnn.screen import palette, payload
from ratelab.learned.cnn.screen.model.raster import TARGET, IndexModel
from ratelab.learned.cnn.screen.payload import Parts
from ratelab.learned.lossless.binary_coder import Decoder, Encoder
from support.damage import check
from support.paths import FIXTURES

EXACT = ["cnn-screen-v1", "cnn-screen-v1-grey"]


def stream_of(indices, colours, transparent=False):
    targets = np.zeros(indices.size, TARGET)
    targets["index"] = indices.ravel()
    IndexModel(indices.shape, colours, transparent=transparent).code(encoder := Encoder(), targets)
    return encoder.finish()


def grey_layer(_, shape):
    return torch.full(shape, 0.5)


@settings(max_examples=30)
@given(
    st.tuples(st.integers(1, 40), st.integers(1, 40)), st.integers(1, 255), st.booleans(), st.integers(1, 12)
)
@example((1, 65536), 255, True, 999)
@example((210, 200), 1, True, 12)
def test_any_palette_and_map_come_back(size, count, transparent, block):
    chance = np.random.default_rng([*size, count])
    colours = chance.integers(0, 256, (count, 3)) & chance.choice([255, 248, 128], (count, 1))
    data = b"?" + palette.write(colours)
    read, end = palette.read(data + b"?", 1)
    assert np.array_equal(read, colours) and end == len(data)
    indices = chance.integers(0, count + transparent, size)[np.ix_(*(np.arange(n) // block for n in size))]
    model = IndexModel(size, colours, transparent=transparent)
    model.code(decoder := Decoder(stream_of(indices, colours, transparent), "map"))
    decoder.finish()
    assert np.array_equal(model.indices, indices)


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("flush", [False, True])
def test_a_stored_map_decodes_exactly_even_where_subnormal_numbers_are_flushed(name, flush):
    torch.set_flush_denormal(flush)
    try:
        decoded = ratelab.decode((FIXTURES / f"{name}.rlb").read_bytes())
    finally:
        torch.set_flush_denormal(False)
    assert torch.equal(decoded, ratelab.read_image(FIXTURES / f"{name}.png"))


def test_a_stored_file_with_both_layers():
    data, name = (FIXTURES / "cnn-screen-v1-layered.rlb").read_bytes(), "cnn-screen-v1-layered.png"
    errors = (255 * (ratelab.decode(data) - ratelab.read_image(FIXTURES / name))).abs().round()
    assert errors.max() <= 1 and errors.mean() < 0.01  # a tie in the network's rounding may fall either way


def test_a_small_step_between_the_layers_is_smoothed_and_an_edge_is_kept():
    indices = np.ones((24, 24), int)
    indices[:, :8] = 0
    for level, largest_step in ((122, 1.5), (60, 67.5)):
        colours = np.full((1, 3), level)
        forged = Parts(20, colours, stream_of(indices, colours, True), b"layer").pack()
        row = 255 * payload.decode(forged, (3, 24, 24), grey_layer)[0, 12]
        assert float(row.diff().max()) == pytest.approx(largest_step, abs=0.3)
        assert row[:8].round().eq(level).all() and row[12:].eq(127.5).all()


def test_forgeries_are_named():
    cnn, colours, indices = Cnn(), np.array([[0, 0, 0], [9, 9, 9]]), np.eye(12, dtype=int)
    good = Parts(50, colours, stream_of(indices, colours), b"")
    layered = good._replace(indices=stream_of(2 * indices, colours, True))
    forgeries = [
        (good._replace(palette=np.array([[0, 0, 0], [300, 9, 9]])), "palette is invalid"),
        (good._replace(palette=np.array([[0, 0, -1], [9, 9, 9]])), "palette is invalid"),
        (good._replace(indices=good.indices + b"more"), "index map does not end"),
        (good._replace(quality=0), "header"),
        (good._replace(indices=stream_of(indices, colours, True), layer=b"?"), "leaves no pixel"),
        (layered._replace(layer=good.pack()), "quality"),  # a layer cannot have layers
    ]
    assert cnn.decode_payload(good.pack(), (3, 12, 12)).max() == pytest.approx(9 / 255)
    for parts, message in forgeries:
        with pytest.raises(RatelabError, match=f"damaged.*{message}"):
            cnn.decode_payload(parts.pack(), (3, 12, 12))
    for shape in ((4, 12, 12), (3, 1, 70_000), (3, 4000, 4000)):
        with pytest.raises(RatelabError, match="damaged"):
            cnn.decode_payload(good.pack(), shape)
    for length in range(len(payload.MARK), len(good.pack())):
        with pytest.raises(RatelabError, match="damaged"):
            cnn.decode_payload(good.pack()[:length], (3, 12, 12))


def test_damage_to_a_payload():
    chance, files = np.random.default_rng(0), []
    for count, transparent in ((1, True), (5, False), (40, True), (255, False)):
        colours = chance.integers(0, 256, (count, 3))
        indices = chance.integers(0, count + transparent, (5, 5)).repeat(3, 0).repeat(4, 1)
        files.append(Parts(50, colours, stream_of(indices, colours, transparent), b"?" * transparent).pack())
    check(files, lambda data: payload.decode(data, (3, 15, 20), grey_layer).clamp(0, 1), header=30)


def test_earlier_releases_would_take_the_mark_for_an_impossible_quality():
    assert int.from_bytes(unpack((FIXTURES / "cnn-screen-v1.rlb").read_bytes())[1][:2]) < 64
