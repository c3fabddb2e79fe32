import contextlib
import io
import itertools

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw

import ratelab
from ratelab import RatelabError
from ratelab.codec import container
from ratelab.learned import Cnn
from ratelab.learned.cnn import codec as codec_module
from ratelab.learned.cnn.bitstream import patches
from ratelab.learned.cnn.networks import feedback, wavelet
from ratelab.learned.cnn.networks.encoder import correction_penalty
from ratelab.learned.cnn.released import model as released
from ratelab.learned.cnn.search import gradients, refinement
from ratelab.pixels import as_image, psnr, to_pillow


@pytest.fixture(scope="module")
def cnn():
    return ratelab.get_codec("cnn")


def screenshot():
    page = Image.new("RGB", (96, 64), "white")
    draw = ImageDraw.Draw(page)
    draw.rectangle((0, 0, 96, 14), fill="navy")
    draw.text((2, 1), "File Edit View", fill="white")
    draw.text((2, 18), "bits = -log2(p)\nerror: 0.25\n[OK] [Cancel]", fill="black")
    return as_image(page)


NOISE = as_image(np.random.default_rng(0).integers(0, 256, (64, 96, 3), np.uint8))
CONTENT = {
    "noise": NOISE,
    "saturated": NOISE[:, :8, :12].round().repeat_interleave(8, 1).repeat_interleave(8, 2)[:, 3:, 5:],
    "checkerboard": as_image((np.indices((64, 96)).sum(0) % 2).astype(float)),
    "flat": torch.tensor([255, 0, 51.0]).view(3, 1, 1).expand(3, 64, 96) / 255,
    "screenshot": screenshot(),
}


def cost(codec, x, quality):
    data = codec.encode(x, quality=quality)
    error = (255 * (codec.decode(data) - x)).square().mean()
    return 8 * len(data) / x[0].numel() + codec.distortion_weight(torch.tensor(quality)) * error


@pytest.mark.parametrize("name", CONTENT)
def test_psnr_rises_with_quality_on_any_content(cnn, name):
    x = CONTENT[name]
    results = [psnr(x, cnn.decode(cnn.encode(x, quality=quality))) for quality in (1, 25, 50, 75, 100)]
    # Past 50 dB the error is a fraction of a level, and rounding decides.
    # A checkerboard is one coefficient over and over, so the luck of a single rounding decides sooner.
    enough = 42 if name == "checkerboard" else 50
    assert all(after > min(before, enough) for before, after in itertools.pairwise(results)), results
    assert results[-1] > 38


@pytest.mark.parametrize("name", CONTENT)
def test_lossless_is_exact_on_any_content(cnn, name):
    for x in (CONTENT[name], CONTENT[name][:1, :1, :1], CONTENT[name][:, :9, :1]):
        assert torch.equal(ratelab.decode(cnn.encode(x, lossless=True)), x)


def test_a_harmful_decoder_network_is_turned_off(cnn, photo):
    harmful = Cnn()
    torch.nn.init.constant_(harmful.decoder.body[-1].bias, 20)
    expected = psnr(photo, cnn.decode(cnn.encode(photo, quality=60)))
    assert psnr(photo, harmful.estimate(photo[None], 60).x_hat[0].detach()) < expected - 10
    assert psnr(photo, harmful.decode(harmful.encode(photo, quality=60))) > expected - 1


def test_lossless_is_smaller_than_openjpeg(cnn, photo):
    reference = io.BytesIO()
    to_pillow(photo).save(reference, "JPEG2000", mct=1, no_jp2=True)
    assert len(cnn.encode(photo, lossless=True)) < reference.tell()


def test_it_beats_openjpeg_at_equal_bytes(cnn, photo):
    data = cnn.encode(photo, quality=50)
    reference = ratelab.get_codec("openjpeg")
    rival = reference.decode(
        reference.encode(photo, bpp=8 * (len(data) + 150) / photo[0].numel())
    )  # and headers
    assert psnr(photo, cnn.decode(data)) > psnr(photo, rival) + 1


@pytest.mark.parametrize("level", [1, 2])
def test_the_feedback_is_the_gradient_of_the_pictures_error(level, monkeypatch):
    monkeypatch.setattr(feedback, "STRENGTH", 1)
    torch.manual_seed(0)
    low, details = torch.randn(1, 3, 24, 24), torch.randn(1, 36, 12, 12)
    details[:, 6:] = 0
    picture = wavelet.merge_level(low, details.requires_grad_(), (48, 48))
    if level == 2:
        picture = wavelet.merge_level(picture, torch.zeros(1, 36, 24, 24), (96, 96))
    expected = torch.autograd.grad(picture.square().sum() / 2, details)[0][:, 6:9]
    loop = feedback.Feedback(level, low)
    sent = details.detach()[:, :6]
    loop.note(torch.zeros_like(sent), sent, torch.ones_like(sent), None)
    miss = (loop.adjusted(torch.zeros_like(expected)) + expected)[..., 2:-2, 2:-2]
    assert miss.std() < 0.2 * expected.std()  # the kernel leaves out the far, faint overlaps


def searching(steps, effort="best"):
    codec = Cnn(effort=effort)
    codec.descent = codec.descent._replace(steps=steps)
    return codec


def test_more_effort_costs_less(photo):
    fast, default, best = (cost(Cnn(effort=effort), photo, 40.0) for effort in ("fast", "default", "best"))
    assert best < default < fast


@pytest.mark.parametrize("effort", ["default", "best"])
def test_targets_land_in_their_windows(photo, effort):
    codec, x = searching(2, effort), photo[:, :96, :96]
    assert 0.98 <= 8 * len(codec.encode(x, bpp=0.8)) / x[0].numel() / 0.8 <= 1
    assert 35 <= psnr(x, codec.decode(codec.encode(x, psnr=35))) <= 35.05


@pytest.mark.parametrize("orientation", range(8))
def test_the_decoder_undoes_every_orientation(cnn, photo, monkeypatch, orientation):
    monkeypatch.setattr(codec_module, "best_orientation", lambda *_: orientation)
    x = photo[:, :24, :40]
    assert psnr(x, cnn.decode(searching(0).encode(x, quality=90))) > 37


def test_the_search_gains_by_foreseeing_jumps_and_the_filter(photo, monkeypatch):
    def total(codec):
        return sum(cost(codec, photo, quality) for quality in (30.0, 50.0, 70.0))

    monkeypatch.setattr(codec_module, "best_orientation", lambda *_: 0)
    whole, blind = total(searching(6)), searching(6)
    monkeypatch.setattr(refinement, "surrogate_gradients", contextlib.nullcontext)
    monkeypatch.setattr(Cnn, "as_in_a_file", lambda model, x, x_hat, quality: x_hat)
    assert whole < total(blind)


def test_a_secant_sees_what_leaving_zero_costs():
    def features(coded, residual):
        return torch.cat([coded, coded.abs(), residual.square()], 1)

    coded, residual = torch.zeros(1, 2, 1, 1, requires_grad=True), torch.zeros(1, 2, 1, 1, requires_grad=True)
    result = gradients.secants(features, coded, residual, torch.tensor([0.7, -0.7]).view(1, 2, 1, 1))
    result.sum().backward()
    assert not result.any()
    assert coded.grad.flatten().tolist() == [2, 0] and residual.grad.flatten().tolist() == [2, -2]


def test_refinement_works_in_tiles_on_grey_and_under_inference_mode(cnn, photo, monkeypatch):
    monkeypatch.setattr(refinement, "_TILE", 128)
    best, x = searching(3), photo[:1, :, :133]
    with torch.inference_mode():
        assert cost(best, x, 60.0) < cost(cnn, x, 60.0)


def test_evaluation_gives_the_payload_and_the_estimate_is_close(cnn, photo):
    batch, qualities = torch.stack([photo, photo.flip(2)]), torch.tensor([45.0, 80.0])
    out, estimate = cnn(batch, qualities), cnn.estimate(batch, qualities)
    for i, quality in enumerate(qualities.tolist()):
        data = cnn.encode(batch[i], quality=quality)
        assert out.bpp[i].item() == pytest.approx(8 * len(container.unpack(data)[1]) / photo[0].numel())
        assert (out.x_hat[i] - cnn.decode(data)).abs().max() < 0.501 / 255
        # The float and exact passes take different paths through the trellis, which shows on few symbols.
        assert estimate.bpp[i].item() == pytest.approx(out.bpp[i].item(), rel=0.02)


def test_every_part_learns_from_rate_and_distortion(train_briefly):
    fresh = Cnn.untrained(context_width=8, encoder_width=8, decoder_width=8, decoder_blocks=2)
    before = {name: parameter.clone() for name, parameter in fresh.named_parameters()}
    for name, parameter in train_briefly(fresh, steps=5).named_parameters():
        assert parameter.isfinite().all()
        assert not torch.equal(parameter, before[name]), name


@pytest.mark.parametrize("offset", [-20, 20])
def test_training_pulls_back_a_pattern_that_the_networks_pass_between_them(photo, offset):
    # Without the penalty, an offset that the encoder adds and the mean predicts has no slope in the rate.
    codec = Cnn.untrained(context_width=8, encoder_width=8, decoder_width=8, decoder_blocks=2).train()
    added, predicted = codec.encoder.body[-1].bias, codec.context.passes[0].filters.bias
    codec.context.passes[0].head.weight.data.zero_()
    added.data[wavelet.LEVEL_CHANNELS] = predicted.data[0] = offset
    flat = torch.full_like(photo[None, :, :64, :64], 0.5)
    codec(flat, 50).bpp.sum().backward()
    assert (added.grad[wavelet.LEVEL_CHANNELS] + predicted.grad[0]) * offset > 1


def test_the_penalty_has_the_gradient_that_it_states():
    decoded, plain = torch.randn(2, 2, 5, 3, 4, generator=torch.Generator().manual_seed(0))
    change = decoded.requires_grad_() - plain
    excess = (change.abs() - 0.4 - 0.4 * plain.abs().amax(1, keepdim=True)).relu()
    assert excess.any() and not excess.all()
    stated = 3 * (change.mean((2, 3), keepdim=True) ** 2 + excess**2)
    penalty = correction_penalty(decoded, plain)
    assert not penalty.any()
    torch.testing.assert_close(*(torch.autograd.grad(bits.sum(), decoded) for bits in (penalty, stated)))


def test_weights_bring_their_design_and_sizes(newest_cnn, photo, tmp_path):
    taker, x = Cnn(), photo[:, :24, :24]
    for giver in (newest_cnn(24), Cnn(weights="v1"), Cnn.untrained(decoder_width=8, decoder_blocks=4)):
        torch.nn.Sequential(taker).load_state_dict(torch.nn.Sequential(giver).state_dict())
        ratelab.save_model(taker, tmp_path / "model.safetensors")
        assert ratelab.get_codec(tmp_path / "model.safetensors").encode(x) == giver.encode(x)
    assert (taker.options["decoder_width"], taker.options["decoder_blocks"]) == (8, 4)


def test_an_optimizer_and_a_freeze_outlive_loading_the_last_releases_weights(photo):
    codec, earlier = Cnn().train(), Cnn(weights="v2").state_dict()
    optimizer = torch.optim.Adam(codec.decoder.parameters())
    codec.context.requires_grad_(False)
    codec.load_state_dict(earlier)
    codec(photo[None, :, :32, :32], 50).x_hat.square().sum().backward()
    optimizer.step()
    changed = {name for name, value in codec.state_dict().items() if not torch.equal(value, earlier[name])}
    assert changed == {name for name in earlier if name.startswith("decoder.")}
    assert not any(parameter.requires_grad for parameter in codec.context.parameters())


def test_a_part_of_the_weights_leaves_the_rest_alone():
    codec = Cnn()
    before = codec.weights_hash()
    part = {name: value for name, value in codec.state_dict().items() if "decoder.body.3" not in name}
    assert codec.load_state_dict(part, strict=False).missing_keys and codec.weights_hash() == before


def test_other_weights_are_refused_by_name(cnn, photo, train_briefly, tmp_path):
    tuned = train_briefly(Cnn(), steps=1)
    ratelab.save_model(tuned, tmp_path / "model.safetensors")
    data = tuned.encode(photo, quality=60)
    assert psnr(photo, ratelab.decode(data, tmp_path)) > 30
    with pytest.raises(RatelabError, match=f"{tuned.weights_hash().hex()}, not {cnn.weights_hash().hex()}"):
        ratelab.decode(data)
    with pytest.raises(RatelabError, match=f"{cnn.weights_hash().hex()}, not {tuned.weights_hash().hex()}"):
        tuned.decode(cnn.encode(photo[:, :16, :16]))


@pytest.mark.parametrize("weights", ["v3", "v2"])
def test_patches_change_nothing(weights, photo, monkeypatch):
    codec = Cnn(weights=weights).eval()
    width = codec.options["context_width"]
    quality, x = torch.tensor([40.0]), torch.cat([photo[None, :, :70]] * 3, 3)[..., :-3]
    with torch.no_grad():
        latents = codec.analyze(x, quality)
        decoded = latents | {
            f"state{n}": torch.randn(1, width, *latents[f"level{n}"].shape[2:]) for n in (1, 2, 3)
        }
        picture = codec.synthesize(decoded, quality, x.shape[2:])
        monkeypatch.setattr(patches, "_PIXELS_IN_ONE", 0)
        monkeypatch.setattr(released, "_STRIP", 0)
        monkeypatch.setattr(patches, "_SIDE", 64)
        torch.testing.assert_close(codec.analyze(x, quality), latents, atol=1e-4, rtol=0)
        torch.testing.assert_close(
            codec.synthesize(decoded, quality, x.shape[2:]), picture, atol=1e-5, rtol=0
        )


@pytest.mark.parametrize("weights", ["v3", "v2"])
def test_patches_change_neither_the_file_nor_the_picture(weights, photo, monkeypatch):
    monkeypatch.setattr(patches, "_SIDE", 64)
    cnn = Cnn(weights=weights)
    x = torch.cat([photo[:, :, :70], NOISE[:, :, :70]] * 6, 1)[:, :-3]  # noise takes another strength
    data = cnn.encode(x, quality=30)
    picture = cnn.decode_payload(container.unpack(data)[1], x.shape)
    monkeypatch.setattr(patches, "_PIXELS_IN_ONE", 0)
    monkeypatch.setattr(released, "_STRIP", 0)
    assert cnn.encode(x, quality=30) == data
    torch.testing.assert_close(cnn.decode_payload(container.unpack(data)[1], x.shape), picture)


@pytest.mark.parametrize("width", [1025, 1103])
def test_no_seam_shows_between_context_tiles(cnn, photo, width):
    strip = torch.cat([photo, photo.flip(2)] * 4, 2)[:, :70, :width]
    for x, axis in ((strip, 1), (strip.mT, 2)):
        errors = (cnn.decode(cnn.encode(x, quality=50)) - x).square().mean((0, axis))
        assert (
            errors[1020:1028].mean() < 1.5 * errors[700:708].mean()
        )  # the same content, far from the border


def test_the_bit_map_adds_up_and_follows_the_detail(cnn, photo):
    x = torch.cat([photo, torch.full_like(photo, 0.5)], 2)
    bits = cnn.bit_map(x, quality=50)
    assert bits.sum().item() == pytest.approx(8 * len(cnn.encode(x, quality=50)), rel=0.05)
    assert bits[:, :160].sum() > 10 * bits[:, 200:].sum()
