import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from ratelab.learned.cnn.bitstream import fitted_filter, patches
from ratelab.learned.entropy.channel import Reader, Writer

STEP = 12.0
OPPONENT = functional.normalize(torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]]).double())


def blurred(x):
    return functional.avg_pool2d(x, 3, 1, 1, count_include_pad=False).lerp(x, 0.5)


def through_a_stream(picture, original):
    """The filtered picture, the bits that its filters took, and the filters."""
    writer, fitted = Writer(picture.shape, {}), fitted_filter.fit(picture, original, STEP)
    fitted_filter.transmit(writer, fitted)
    data, result = writer.finish(), picture.clone()
    filters = fitted_filter.transmit(Reader(picture.shape, data), None)
    np.testing.assert_array_equal(filters, np.stack(fitted))
    fitted_filter.apply(result, filters, STEP)
    return result, 8 * len(data), filters


def error_in_bits(picture, original):
    return 9 * float(((picture.clamp(0, 1) - original) * 255 / STEP).square().mean(1).sum())


@given(st.integers(1, 35), st.integers(1, 35), st.sampled_from([1, 3]))
def test_it_is_the_stated_sum(height, width, colours):
    torch.manual_seed(height)
    picture = 0.5 + 0.6 * torch.randn(1, colours, height, width) ** 3 / 9
    exponents, counts = torch.randint(3, 9, (colours, 2)), torch.randint(-4, 5, (colours, colours, 2, 6))
    clipped = picture[0].clamp(0, 1).double().expand(3, -1, -1)
    planes = torch.einsum("ck,khw->chw", OPPONENT[:colours], clipped) * 255 / STEP
    padded = functional.pad(planes, (2, 2, 2, 2), mode="replicate")
    offsets = (0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)
    pairs = [padded.roll((y, x), (1, 2)) + padded.roll((-y, -x), (1, 2)) - 2 * padded for y, x in offsets]
    whole = torch.stack(pairs, 1)[..., 2:-2, 2:-2]
    parts = torch.stack([whole.clamp(-0.4, 0.4), functional.softshrink(whole, 0.4)], 1)
    change = torch.einsum(
        "ocpt,cp,cpthw,ok->khw", counts.double(), 0.5 ** exponents.double(), parts, OPPONENT[:colours]
    )
    filters = torch.cat([torch.ones(colours), exponents.flatten(), counts.flatten()])[None]
    fitted_filter.apply(picture, filters, STEP)
    expected = (clipped + change * STEP / 255)[:colours]
    torch.testing.assert_close(picture[0].double(), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("colours", [1, 3])
def test_it_finds_a_filter_of_its_own_kind(photo, colours):
    torch.manual_seed(0)
    picture, counts = 0.3 + 0.4 * photo[None, :colours, :, :-3], torch.randint(-3, 4, (12 * colours**2,))
    original = picture.clone()
    hidden = torch.cat([torch.ones(colours), torch.full((2 * colours,), 4), counts])
    fitted_filter.apply(original, hidden[None], STEP)
    result, bits, _ = through_a_stream(picture, original.clamp(0, 1))
    assert error_in_bits(result, original) + bits < 0.1 * error_in_bits(picture, original)


def test_each_square_has_a_filter_of_its_own(photo, monkeypatch):
    monkeypatch.setattr(patches, "_SIDE", 128)
    square = photo[None, :, :128, :128]
    original = torch.cat([square, square, blurred(square), square[..., :1]], 3)
    picture = torch.cat([blurred(square), square, square, square[..., :1]], 3)
    result, _, filters = through_a_stream(picture, original)
    assert filters.any(1).tolist() == [True, False, True, False]
    for before, after, target in list(
        zip(*(x.split(128, 3) for x in (picture, result, original)), strict=True)
    )[::2]:
        assert error_in_bits(after, target) < 0.5 * error_in_bits(before, target)


@given(
    st.integers(1, 40), st.integers(1, 40), st.sampled_from(["noise", "stripes", "flat"]), st.floats(0, 0.3)
)
def test_it_never_costs_more_than_it_saves(height, width, kind, noise):
    torch.manual_seed(width)
    shape = {"noise": (3, height, width), "stripes": (1, 1, width), "flat": (3, 1, 1)}[kind]
    original = torch.rand(shape).round().expand(1, 3, height, width)
    picture = blurred(functional.pad(original, (1, 1, 1, 1)))[..., 1:-1, 1:-1] + noise * torch.randn(shape)
    result, bits, _ = through_a_stream(picture, original)
    assert error_in_bits(result, original) + bits <= error_in_bits(picture, original) * 1.0001 + 24


def test_a_picture_that_is_no_number_gets_no_filter(photo):
    (fitted,) = fitted_filter.fit(torch.full_like(photo[None], torch.nan), photo[None], STEP)
    assert not fitted.any()


def test_a_file_takes_out_what_a_blurring_decoder_does(newest_cnn, photo, monkeypatch):
    codec, x = newest_cnn(noise=0), photo[:, :96, :96]
    rebuilt = patches.rebuilt

    def error():
        return float((codec.decode(codec.encode(x, quality=90)) - x).square().mean())

    def blurring(decoded, size, patch, decoder, level=1):
        picture = rebuilt(decoded, size, patch, decoder, level)
        return blurred(picture) if level == 1 else picture

    sharp = error()
    monkeypatch.setattr(patches, "rebuilt", blurring)
    filtered = error()
    monkeypatch.setattr(codec, "filtered", False)
    assert filtered < 1.3 * sharp < 0.7 * error()


def test_a_search_sees_the_picture_of_the_file_with_the_plain_gradient(photo):
    original = photo[None]
    picture = blurred(original).mul(0.98).add(0.01).requires_grad_()
    seen = fitted_filter.straight_through(picture, original, STEP)
    seen.sum().backward()
    assert torch.equal(seen, through_a_stream(picture.detach(), original)[0])
    assert not torch.equal(seen, picture) and (picture.grad == 1).all()
