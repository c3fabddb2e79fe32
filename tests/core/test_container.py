import pytest
from hypothesis import given
from hypothesis import strategies as st

import ratelab
from ratelab import RatelabError, container
from ratelab.container import Header, codec_tag, pack, unpack

HEADER = Header(codec_tag("hyperprior"), b"abcd", (3, 512, 768))


@given(st.integers(1, 4), st.integers(1, 15000), st.integers(1, 15000), st.binary(max_size=40))
def test_header_and_payload_come_back(channels, height, width, payload):
    header = Header(codec_tag("x"), b"1234", (channels, height, width))
    assert unpack(pack(header, payload)) == (header, payload)


def test_it_costs_at_most_24_bytes_at_kodak_size():
    assert len(pack(HEADER, b"")) <= 24


def test_every_truncation_and_every_flipped_bit_is_detected():
    data = pack(HEADER, b"some payload")
    flipped = [
        data[:i] + bytes([data[i] ^ 1 << bit]) + data[i + 1 :] for i in range(len(data)) for bit in range(8)
    ]
    for damaged in flipped + [data[:length] for length in range(len(data))] + [data + b"\0"]:
        with pytest.raises(RatelabError):
            unpack(damaged)


def test_a_newer_format_is_refused_by_name(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(container, "FORMAT_VERSION", 200)
        data = pack(HEADER, b"")
    with pytest.raises(RatelabError, match="version 200 needs a newer"):
        ratelab.decode(data)


def test_an_enormous_image_is_refused_unless_the_limit_is_raised(monkeypatch):
    data = pack(Header(codec_tag("cnn"), b"abcd", (3, 100_000, 100_000)), b"")
    with pytest.raises(RatelabError, match="RATELAB_MAX_PIXELS"):
        ratelab.decode(data)
    monkeypatch.setenv("RATELAB_MAX_PIXELS", str(10**10))
    assert unpack(data)[0].shape == (3, 100_000, 100_000)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"hello", "not a JPEG"),
        ("a.rlb", "bytes"),
        (pack(Header(codec_tag("nobody's"), b"abcd", (1, 1, 1)), b""), "not loaded"),
    ],
)
def test_decode_names_what_it_cannot_read(data, cause):
    with pytest.raises(RatelabError, match=cause):
        ratelab.decode(data)
