"""What `block` and `ezw` both promise."""

import itertools

import pytest
import torch

import ratelab
from ratelab import RatelabError, get_codec
from ratelab.classical import LearnableWavelet
from ratelab.codec import container
from ratelab.pixels import psnr
from support.damage import CASES, check

SPECS = [
    "ezw",
    "ezw:wavelet=haar,levels=2",
    "ezw:wavelet=5/3",
    "block",
    "block:transform=klt,size=16",
    "block:transform=dft,size=5,coding=largest",
    "block:transform=wht,size=32,coding=matrix",
    "block:size=4,coding=zonal",
    "block:transform=klt,coding=zonal",
]


@pytest.mark.parametrize("spec", SPECS)
def test_a_file_decodes_from_its_bytes_alone_to_what_forward_gives(photo, spec):
    codec, qualities = get_codec(spec), (20.0, 50.5, 85.0)
    files = [codec.encode(photo, quality=quality) for quality in qualities]
    decoded = [ratelab.decode(data) for data in files]
    out = codec(photo.expand(3, -1, -1, -1), quality=torch.tensor(qualities))
    for data, y, x_hat, bpp in zip(files, decoded, *out, strict=True):
        assert (x_hat - y).abs().max() < 0.51 / 255
        # The estimate is calibrated on the default options.
        slack = 2 if ":" in spec else 1.25
        assert 1 / slack < float(bpp) / (8 * len(data) / photo[0].numel()) < slack
    assert len(files[0]) < len(files[1]) < len(files[2])
    assert 22 < psnr(photo, decoded[0]) < psnr(photo, decoded[1]) < psnr(photo, decoded[2])


@pytest.mark.parametrize("spec", SPECS)
def test_gradients_reach_the_image_and_the_quality(photo, spec):
    x, quality = photo[None, :, :40, :40].clone().requires_grad_(), torch.tensor(50.0, requires_grad=True)
    out = get_codec(spec).train()(x, quality)
    for loss in (out.x_hat.square().sum(), out.bpp.sum()):
        for gradient in torch.autograd.grad(loss, (x, quality), retain_graph=True):
            assert gradient.isfinite().all()
            assert gradient.any()


@pytest.mark.parametrize("spec", SPECS)
def test_any_size_grey_or_colour_flat_or_noisy(spec):
    generator, codec = torch.Generator().manual_seed(0), get_codec(spec)
    for shape in [(1, 1, 1), (3, 1, 9), (1, 7, 2), (3, 6, 22), (1, 37, 43)]:
        noisy = torch.randint(256, shape, generator=generator) / 255
        for x in (noisy, torch.full(shape, 128 / 255), torch.ones(shape)):
            y = ratelab.decode(codec.encode(x, quality=100))
            assert y.shape == shape
            assert psnr(x, y) > (22 if "matrix" in spec else 30)  # JPEG's matrix is hard on noise


@pytest.mark.parametrize("spec", ["ezw", "block"])
def test_targets_of_rate_and_psnr_are_met(photo, spec):
    codec = get_codec(spec)
    assert 0.97 < 8 * len(codec.encode(photo, bpp=1)) / photo[0].numel() <= 1
    assert 34 <= psnr(photo, ratelab.decode(codec.encode(photo, psnr=34))) < 34.1


def test_a_damaged_payload_under_a_valid_checksum_gives_an_error_or_a_picture(photo):
    x, codecs = photo[:, :12, :18], [get_codec(spec) for spec in SPECS[::2]]
    codecs.append(get_codec("ezw", wavelet=LearnableWavelet("5/3")))
    codecs.append(get_codec("block:size=4,coding=matrix", matrix=torch.ones(4, 4)))
    headers, payloads = zip(*(container.unpack(codec.encode(x)) for codec in codecs), strict=True)
    in_turn = itertools.cycle(headers)  # as `check` takes the payloads

    def decode(payload):
        y = ratelab.decode(container.pack(next(in_turn), payload))
        assert y.shape == x.shape
        return y

    for payload in payloads:
        with pytest.raises(RatelabError, match="damaged"):
            decode(payload[:5])
    check(payloads, decode, header=60, values=(0, 127, 255), cases=CASES * 2 // 5)
