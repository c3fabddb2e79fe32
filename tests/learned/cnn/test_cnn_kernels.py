"""The compiled kernels, each against its counterpart in plain PyTorch."""

import contextlib
import copy
import hashlib
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils import prune

import ratelab
from ratelab.codec.container import unpack
from ratelab.learned import BilinearBlock, Cnn, Conv
from ratelab.learned.cnn.bitstream import fitted_filter
from ratelab.learned.cnn.fast import proof
from ratelab.learned.cnn.fast.kernels import (
    decoder_inputs,
    differences,
    float_blocks,
    float_conv,
    integer_blocks,
    integer_inputs,
    integer_layers,
    overlaps,
)
from ratelab.learned.cnn.fast.kernels import wavelet as fast_wavelet
from ratelab.learned.cnn.fast.kernels.integer_context import IntegerContext
from ratelab.learned.cnn.networks import wavelet
from ratelab.learned.cnn.networks.blocks import LevelBlock, run_stack
from ratelab.learned.cnn.networks.conditioning import Conditioning
from ratelab.learned.cnn.networks.decoder import Decoder
from ratelab.learned.cnn.networks.feedback import Feedback
from ratelab.learned.entropy.channel import Reader, Writer
from ratelab.learned.exact.mode import portable_arithmetic
from ratelab.learned.fixed_point.arithmetic import fixed_point_arithmetic, portable_exp, snap
from ratelab.native import threads as pool
from support import prove_kernels

SIDES = st.integers(1, 9) | st.just(70)
NOISE = torch.rand(3, 37, 70, generator=torch.Generator().manual_seed(0))


def counts(x):
    return (x[0].permute(1, 2, 0) * 1024).numpy()


def read(codec, payload, shape):
    """All that the range decoder's side knows before any floating-point network runs."""
    return codec._transmit_exactly(Reader((1, *shape), payload[2:]), codec._read_quality(payload))


def assert_equal(these, those):
    assert these.keys() == those.keys()
    for name, value in these.items():
        assert torch.equal(value.float(), those[name].float()), name


@pytest.fixture
def threads(monkeypatch):
    monkeypatch.setattr(pool, "_POSITIONS_FOR_A_THREAD", 4)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


def test_the_record_is_of_this_code():
    assert json.loads(proof.RECORD.read_text()) == prove_kernels.record(), (
        "run tests/support/prove_kernels.py"
    )


@given(
    SIDES, SIDES, st.integers(1, 40), st.sampled_from([0.1, 1.99, 30]), st.sampled_from([1, 31.9, 1e4, 4e5])
)
def test_a_layer_has_the_exact_sums_at_any_magnitude(height, width, inputs, weight, size):
    torch.manual_seed(inputs)
    conv, x = Conv(inputs, 19), size * (2 * torch.rand(1, inputs, height, width) - 1)
    torch.nn.init.uniform_(conv.weight, -weight, weight)
    torch.nn.init.normal_(conv.bias)
    conv.weight.data[0], x[..., 0] = weight, -size  # the largest sums that these magnitudes allow
    with fixed_point_arithmetic():
        expected, source = counts(conv(x)), np.ascontiguousarray(counts(snap(x)) / 1024)
    state, layer = (
        integer_blocks.new_state(height, width, 19),
        integer_layers.layer_of(conv.weight, conv.bias),
    )
    integer_layers.add_layer(state, layer, integer_inputs.extended(None, 0, source))
    limit = integer_layers.SATURATION
    np.testing.assert_array_equal(state[..., :19], expected.clip(-limit, limit))


@given(SIDES, SIDES, st.integers(2, 40), st.sampled_from([0.3, 1.5]), st.sampled_from([0.01, 5, 3000]))
def test_a_block_has_the_exact_result(height, width, channels, weight, size):
    torch.manual_seed(channels)
    block = BilinearBlock(channels, channels // 2 + 1)
    for parameter in block.parameters():
        torch.nn.init.uniform_(parameter, -weight, weight)
    x, bias = size * torch.randn(1, channels, height, width).double(), torch.randn_like(block.factors.bias)
    with fixed_point_arithmetic():
        assert torch.equal(integer_blocks.with_bias(block, x, bias), block.with_bias(x, bias))


@pytest.mark.parametrize("weights", ["v3", "v2", "noisy"])
def test_the_definition_reads_the_same_bits(weights, newest_cnn, photo, threads):
    codec = newest_cnn(10) if weights == "noisy" else Cnn(weights=weights).eval()
    codec.screen = False  # or noise would get its lossless file, which is smaller
    with fixed_point_arithmetic():
        assert weights == "v2" or IntegerContext.of(codec.context).blocks
    cases = [(photo[:, :61, :83], 50), (NOISE.round(), 100), (NOISE[:1, :9, :1], 1), (NOISE[:, :1, :2], 80)]
    if weights == "noisy":
        cases.append((torch.cat([photo[:, :6]] * 2, 2), 70))  # all six levels
    for x, quality in cases:
        codec.kernels = True
        payload = unpack(codec.encode(x, quality=quality))[1]
        decoded = read(codec, payload, x.shape)
        codec.kernels = False
        assert_equal(decoded, read(codec, payload, x.shape))


@pytest.mark.filterwarnings("ignore:the context network has")
@pytest.mark.parametrize("noise", [1, 100, float("nan")])
def test_no_weights_make_the_definition_disagree(newest_cnn, noise):
    codec, x = newest_cnn(), NOISE[None, :, :20, :24].round()
    for parameter in codec.context.parameters():
        parameter.data += noise * torch.randn_like(parameter)
    with codec.evaluating():
        quality = codec._stored_quality(100)
        writer = Writer(x.shape, codec.analyze(x, quality.float()))
        written = codec._transmit_exactly(writer, quality)
    codec.kernels = False
    decoded = codec._transmit_exactly(Reader(x.shape, writer.finish()), quality)
    assert_equal(*({name: value.nan_to_num() for name, value in side.items()} for side in (written, decoded)))


def test_every_step_is_far_from_a_tie_in_rounding():
    qualities = torch.arange(64, 6401, dtype=torch.float64) / 64
    counts = 1024 * portable_exp(4.79 - 0.0324 * (qualities - 2))
    assert ((counts % 1 - 0.5).abs() > 1e-11 * counts).all()
    for rules in (contextlib.nullcontext, portable_arithmetic):
        with fixed_point_arithmetic(), rules():
            steps = Conditioning(qualities).step
        assert torch.equal(1024 * steps, counts.round())


def test_a_context_that_might_saturate_keeps_to_the_layers():
    context = Cnn().context
    for block in context.modules():
        if isinstance(block, BilinearBlock):
            block.project.weight.data.fill_(15)
    with fixed_point_arithmetic():
        assert IntegerContext.of(context).blocks is None


CODECS = Cnn(weights="v2"), Cnn.untrained(context_width=16, decoder_width=16)


@pytest.mark.filterwarnings("ignore:cnn stops reading")
@given(st.binary(max_size=300), st.sampled_from([b"", b"\xff" * 40]), st.sampled_from([1, 3]))
def test_any_payload_gives_a_finite_picture(data, start, channels):
    for codec in CODECS:
        assert codec.decode_payload(b"\x19\x00" + start + data, (channels, 9, 18)).isfinite().all()


@pytest.mark.filterwarnings("ignore:.* has a hook")
@pytest.mark.parametrize("change", ["data", "pruning"])
def test_derived_weights_follow_every_change(newest_cnn, change):
    def changed(codec):
        for layer in (codec.context.passes[0].head, codec.decoder.body[0].project):
            if change == "pruning":
                prune.identity(layer, "weight")
            next(p for p in layer.parameters() if p.ndim == 4).data.mul_(3)
        return codec

    used, fresh = newest_cnn(), newest_cnn()
    for layer in (fresh.context.passes[0].head, fresh.decoder.body[0].project):
        layer.weight.data.mul_(3)
    before = used.encode_payload(NOISE, 50)
    with used.evaluating():
        used.decode_payload(before, NOISE.shape)
        after, expected = (codec.payload_round_trip(NOISE, 50) for codec in (changed(used), fresh))
        assert before != used.encode_payload(NOISE, 50) == fresh.encode_payload(NOISE, 50)
    torch.testing.assert_close(after, expected)


DECODER = """
import hashlib, sys, torch, ratelab
from numba.core.registry import cpu_target
from ratelab.learned.entropy.channel import Reader

codec, payload = ratelab.get_codec(sys.argv[1]), bytes.fromhex(sys.argv[2])
decoded = codec._transmit_exactly(Reader((1, 3, 37, 70), payload[2:]), codec._read_quality(payload))
digest = hashlib.sha256(b"".join(value.contiguous().numpy().tobytes() for value in decoded.values()))
print(cpu_target.target_context.codegen().magic_tuple()[1], digest.hexdigest())
"""


def test_a_generic_processor_decodes_the_same_bits(newest_cnn, tmp_path):
    codec = newest_cnn(24, noise=0.1)
    ratelab.save_model(codec, tmp_path / "model.safetensors")
    payload = unpack(codec.encode(NOISE, quality=95))[1]
    values = read(codec, payload, NOISE.shape).values()
    digest = hashlib.sha256(b"".join(value.contiguous().numpy().tobytes() for value in values))
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "ATEN_CPU_CAPABILITY": "default"}
    command = [sys.executable, "-c", DECODER, tmp_path / "model.safetensors", payload.hex()]
    output = subprocess.check_output(command, env={**os.environ, **generic}, text=True)
    assert output.split() == ["generic", digest.hexdigest()]


@given(st.integers(1, 21), st.integers(1, 21))
def test_the_inverse_wavelet_rounds_as_pytorch_does(height, width):
    size = height, width
    low, details = (100 * part for part in wavelet.split_level(torch.randn(2, 3, *size)))
    with torch.no_grad():
        fast = fast_wavelet.merge_level(low, details, size)
    torch.testing.assert_close(fast, wavelet.merge_level(low, details, size), atol=1e-3, rtol=0)
    with fixed_point_arithmetic():
        inputs = snap(low), snap(details), size
        assert torch.equal(fast_wavelet.merge_level(*inputs), wavelet.merge_level(*inputs))


@pytest.mark.parametrize("level", [1, 2])
def test_the_feedback_is_the_defined_one(level):
    torch.manual_seed(0)
    low, present = torch.randn(2, 3, 9, 13), torch.rand(1, 36, 5, 7) > 0.1
    loops = [kind(level, low) for kind in (Feedback, overlaps.HostFeedback)]
    for mask in present.split(wavelet.PASS_SIZES, 1):
        values = 3 * torch.randn(2, *mask.shape[1:], dtype=torch.float64)
        torch.testing.assert_close(*(loop.adjusted(values) for loop in loops), atol=1e-5, rtol=0)
        for loop in loops:
            loop.note(values, values.round(), values.round(), mask)
    torch.testing.assert_close(*(loop.errors() for loop in loops))


@given(st.integers(1, 35), st.integers(1, 35), st.sampled_from([1, 3]))
def test_the_fitted_filter_has_the_defined_sums(height, width, colours):
    torch.manual_seed(height)
    (planes, errors), weights = torch.randn(2, colours, height, width), torch.randn(12 * colours, 3)
    found = differences.weighted(planes, weights), *differences.normal_equations(planes, errors)
    expected = (
        fitted_filter.weighted_differences(planes, weights),
        *fitted_filter.normal_equations(planes, errors),
    )
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-4)


def derivatives(layer, x, run):
    """Its output, its gradients, and the gradients of one of those."""
    inputs = [x.requires_grad_(), *(weight for weight in layer.parameters() if weight.requires_grad)]
    y = run(layer, x)
    first = torch.autograd.grad(y.sin().sum(), inputs, retain_graph=True)
    slope = torch.autograd.grad(y.sin().sum(), x, create_graph=True)[0]
    return y, *first, *torch.autograd.grad(slope.square().sum(), inputs)


def assert_like_float64(layer, x, kernel, definition, name):
    for parameter in layer.parameters():
        torch.nn.init.normal_(parameter, std=0.05)
    found = derivatives(layer, x, kernel)
    assert name in found[0].grad_fn.name()
    expected = derivatives(copy.deepcopy(layer).double(), x.detach().double(), definition)
    assert name not in expected[0].grad_fn.name()
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).abs().max() < 1e-4 * theirs.abs().max()


@pytest.mark.parametrize("learns", [True, False])
@pytest.mark.parametrize(
    ("shape", "outputs"), [((1, 16, 1, 1), 32), ((3, 9, 7, 10), 30), ((2, 48, 30, 19), 5)]
)
def test_the_float_convolution_and_its_derivatives(shape, outputs, learns, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    torch.manual_seed(0)
    conv = Conv(shape[1], outputs).requires_grad_(learns)
    assert_like_float64(conv, torch.randn(shape), float_conv.convolved, Conv.forward, "_Convolution")


@pytest.mark.parametrize("learns", [True, False])
@pytest.mark.parametrize(
    ("shape", "hidden"), [((1, 16, 1, 1), 8), ((3, 48, 7, 10), 24), ((2, 32, 30, 19), 48)]
)
def test_the_float_block_and_its_derivatives(shape, hidden, learns, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    torch.manual_seed(0)
    block = LevelBlock(shape[1], hidden).requires_grad_(learns)

    def at_two_levels(run):
        return lambda block, x: run(block, run(block, x, block.bias_at(2)), block.bias_at(1))

    runs = map(at_two_levels, (float_blocks.with_bias, BilinearBlock.with_bias))
    assert_like_float64(block, torch.randn(shape), *runs, "_Block")


@torch.no_grad()
def test_the_float_block_without_gradients_leaves_its_input_alone(threads):
    torch.manual_seed(0)
    block, x = BilinearBlock(48, 24), torch.randn(2, 33, 22, 48).movedim(3, 1)
    for parameter in block.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    fast = float_blocks.with_bias(block, x, None)
    torch.testing.assert_close(fast, block.double()(x.double()).float(), atol=1e-4, rtol=0)


@torch.no_grad()
def test_a_stack_that_works_in_place_leaves_its_input_alone():
    torch.manual_seed(0)
    stack = torch.nn.Sequential(LevelBlock(16, 8, coarse=True), LevelBlock(16, 8), LevelBlock(16, 8))
    for parameter in stack.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    x = torch.randn(1, 5, 6, 16).movedim(3, 1)
    for level in (1, 2):
        fast = float_blocks.run_stack(stack, x, level)
        torch.testing.assert_close(fast, run_stack(stack, x, level), atol=1e-4, rtol=0)


@given(SIDES, SIDES, st.sampled_from([1e-3, 1, 1e4]))
def test_the_decoder_starts_from_the_defined_features(height, width, size):
    torch.manual_seed(height)
    decoder, grid = Decoder(32, 1, 10), wavelet.halved((height, width), 2)
    inputs = (
        size * torch.randn(2, 3, height, width),
        size * torch.randn(2, 36, *grid),
        torch.randn(2, 10, *grid),
    )
    with torch.no_grad():
        fused = decoder_inputs.features(decoder, *inputs)
    expected = decoder.double().features(*(x.double() for x in inputs))
    assert (fused - expected).abs().max() < 2e-4 * expected.abs().max()
