"""Each op in portable arithmetic, against PyTorch's own in float64."""

import threading

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch.nn import functional as F

from ratelab import RatelabError
from ratelab.learned.exact import series
from ratelab.learned.exact.mode import portable_arithmetic
from ratelab.tensors import operators
from support import exact_cases

noise = exact_cases.noise
FEW = settings(max_examples=8, phases=[Phase.generate])  # each example runs dozens of ops
LAYOUTS = {
    "contiguous": lambda x: x,
    "channels last": lambda x: x.contiguous(memory_format=torch.channels_last),
    "transposed": lambda x: x.mT.contiguous().mT,
    "strided": lambda x: x.repeat_interleave(2, 3)[..., 1::2],
}


@st.composite
def batches(draw):
    shape = draw(st.integers(1, 2)), 4, draw(st.integers(1, 9)), draw(st.integers(1, 19))
    return LAYOUTS[draw(st.sampled_from(list(LAYOUTS)))](noise(*shape, seed=draw(st.integers(0, 99))))


def exact_and_expected(cases, x):
    for name, case in cases.items():
        with portable_arithmetic():
            result, plain = case(x), case(x.contiguous())
        assert exact_cases.digest(result) == exact_cases.digest(plain), f"{name} depends on the memory layout"
        assert result.dtype == torch.float32, name
        with torch.no_grad():
            yield name, result, case(x.double()).float()


@FEW
@given(batches(), st.sampled_from([1e-25, 1.0, 1e25]))
def test_linear_ops_are_right_at_any_size(x, size):
    for name, result, expected in exact_and_expected(exact_cases.LINEAR, x * size):
        torch.testing.assert_close(result, expected, rtol=1e-5, atol=1e-5 * size, msg=f"{name}: {{}}".format)


@FEW
@given(batches())
def test_layers_are_right(x):
    for name, result, expected in exact_and_expected(exact_cases.SHAPED, 3 * x):
        torch.testing.assert_close(result, expected, rtol=1e-5, atol=3e-5, msg=f"{name}: {{}}".format)


@FEW
@given(batches(), st.sampled_from([1e-30, 1e-4, 1.0, 5.0, 100.0, 1e30]))
def test_functions_are_right_to_the_last_bit_but_one(x, size):
    for name, result, expected in exact_and_expected(exact_cases.ELEMENTWISE, x * size):
        floor = 1e-14 if "gelu" in name and size > 1 else 1e-44  # PyTorch's own loses the tail in 1 + erf
        torch.testing.assert_close(
            result, expected, rtol=2e-7, atol=floor, equal_nan=True, msg=f"{name}: {{}}".format
        )


def test_functions_meet_zero_infinity_and_nan_as_pytorch_does():
    x = torch.tensor([0, 1, -1, torch.inf, -torch.inf, torch.nan]).view(1, 1, 1, -1)
    cases = {name: case for name, case in exact_cases.ELEMENTWISE.items() if name not in ("gelu", "power")}
    for name, result, expected in exact_and_expected(cases, x):
        torch.testing.assert_close(result, expected, equal_nan=True, msg=f"{name}: {{}}".format)


@pytest.mark.parametrize(
    "name", ["exp", "exp2", "expm1", "log", "log2", "log1p", "erf", "erfc", "sin", "cos"]
)
def test_the_series_have_twelve_digits(name):
    x = torch.logspace(-9, 1.4, 5000, dtype=torch.float64)
    x = x if "log" in name else torch.cat([x, -x])
    floor = 1e-15 if name in ("sin", "cos") else 0
    np.testing.assert_allclose(getattr(series, name)(x.numpy()), getattr(torch, name)(x), 1e-12, floor)


@given(
    st.integers(0, 14),
    st.integers(0, 40),
    st.integers(0, 35),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_a_product_adds_its_rounded_terms_in_order(rows, terms, columns, dtype):
    a, b = noise(rows, terms).to(dtype) / 3, noise(terms, columns, seed=1).to(dtype) / 7
    expected = np.zeros((rows, columns), a.numpy().dtype)
    for column, row in zip(a.T.numpy(), b.numpy(), strict=True):
        expected += column[:, None] * row
    with portable_arithmetic():
        assert torch.equal(a @ b, torch.from_numpy(expected))


def test_what_a_mask_hides_changes_nothing():
    """An autoregressive encoder holds values where its decoder has zeros, and may work on the whole plane."""
    x, mask = noise(1, 8, 9, 9), (torch.arange(25) < 12).view(5, 5)
    weight, spoiled = noise(16, 8, 5, 5) * mask, x.clone()
    spoiled[..., 2:7, 2:7] += 1e20 * ~mask
    with portable_arithmetic():
        assert torch.equal(
            F.conv2d(spoiled, weight)[..., 2:3, 2:3], F.conv2d(x[..., 2:7, 2:7] * mask, weight)
        )
        whole, start = (F.scaled_dot_product_attention(t, t, t, is_causal=True) for t in (x, x[:, :, :4]))
        assert torch.equal(whole[:, :, :4], start)


def test_what_pytorch_leaves_open_is_settled():
    with portable_arithmetic():
        assert not torch.empty(1000).any()
        assert not torch.tensor([-0.0] * 37).relu().signbit().any()
        assert torch.tensor([torch.nan, 1e30, -1e30]).long().tolist() == [0, 2**62, -(2**62)]
        assert torch.zeros(99).topk(3)[1].tolist() == torch.zeros(99).argsort()[:3].tolist() == [0, 1, 2]
        last = torch.zeros(1).index_put_((torch.zeros(99999).long(),), torch.arange(99999.0))
        assert last.item() == 99998


def test_a_view_that_works_in_training_works_in_a_file():
    x = noise(1, 5, 6, 4).permute(0, 3, 1, 2)
    for block in (torch.nn.Conv2d(4, 4, 1), torch.nn.GELU(), torch.nn.AvgPool2d(2), torch.nn.GroupNorm(2, 4)):
        for batch in (x, x.contiguous()):
            with portable_arithmetic():
                result = block(batch)
            assert result.stride()[1:] == block(batch).stride()[1:]


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("fft_r2c", lambda x: torch.fft.rfft(x)),
        ("rand_like", lambda x: torch.rand_like(x)),
        ("atan", lambda x: x.long().atan()),
        ("bernoulli", lambda x: F.dropout(x)),
        ("grid_sampler", lambda x: F.grid_sample(x, x[..., :2], align_corners=True)),
        ("with complex numbers", lambda x: torch.view_as_complex(x[..., :2]) * 2),
        ("with dropout", lambda x: F.scaled_dot_product_attention(x, x, x, dropout_p=0.5)),
    ],
)
def test_any_other_op_is_refused_with_its_name_and_line(name, call):
    where = rf"test_exact_ops.py, line {call.__code__.co_firstlineno}: .*{name}.* not exact.*exact=false"
    with pytest.raises(RatelabError, match=where), portable_arithmetic():
        call(noise(1, 4, 4, 4))


def test_settings_of_the_process_change_nothing():
    x = noise(2, 4, 5, 6)

    def run():
        with portable_arithmetic():
            made = [
                torch.arange(99) * 0.1,
                torch.arange(99) / 7,
                torch.ones(3) * 0.1,
                torch.tensor([0.1]).exp(),
            ]
            return [
                *made,
                x * 1e-39,
                *(exact_cases.CASES[name](x) for name in ("conv", "transformer", "bilinear")),
            ]

    expected = run()
    with torch.inference_mode(), torch.autocast("cpu"):
        results = run()
    torch.set_default_dtype(torch.float64)
    torch.set_flush_denormal(True)
    try:
        results += run()
        assert (x * 1e-39 == 0).all()
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_flush_denormal(False)
    torch.testing.assert_close(results, 2 * expected, rtol=0, atol=0)


def test_a_missing_hook_of_pytorchs_gives_the_same_bits_or_one_line(monkeypatch):
    x = noise(2, 4, 5, 6)

    def run():
        with portable_arithmetic():
            return [case(x) for case in exact_cases.SHAPED.values()]

    expected = run()
    monkeypatch.delattr(torch._C, "_AutoDispatchBelowAutograd")
    torch.testing.assert_close(run(), expected, rtol=0, atol=0)
    operators._mode_class.cache_clear()
    monkeypatch.delattr(torch.utils._python_dispatch, "TorchDispatchMode")
    with pytest.raises(RatelabError, match="has no TorchDispatchMode"):
        run()
    monkeypatch.delattr(torch._C, "_dispatch_has_kernel_for_dispatch_key")
    with pytest.raises(RatelabError, match=r"exact arithmetic needs _dispatch_has_kernel.*PyTorch 2"):
        run()


def test_other_threads_are_left_alone():
    entered, checked = threading.Event(), threading.Event()

    def hold():
        with portable_arithmetic():
            entered.set()
            checked.wait(60)

    thread = threading.Thread(target=hold)
    thread.start()
    entered.wait(60)
    try:
        assert torch.rand(3, requires_grad=True).atan().requires_grad
        assert not torch.utils._python_dispatch.is_in_torch_dispatch_mode()
    finally:
        checked.set()
        thread.join()
