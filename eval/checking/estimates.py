"""The second question: do a file's size and picture agree with what `forward` says of them?"""

import functools
import math

from ratelab.codec.interface import Codec
from ratelab.eval.checking.coding import RoundTrip, as_measured, described, seeded
from ratelab.eval.checking.findings import Finding
from ratelab.eval.checking.tracing import likelihoods_in
from ratelab.pixels import psnr
from ratelab.tensors.devices import device_of

_RATE_TOLERANCE = 0.1
_CODER_BYTES = 64  # each of a model's strings ends with the coder's state
_HEADER_BYTES = 32
_TABLE_BITS = 16
_PSNR_TOLERANCE = 0.3  # dB
_answer = functools.partial(Finding, "estimate")


def ask_estimate(codec: Codec, trip: RoundTrip) -> Finding:
    if not codec.differentiable or type(codec).forward is Codec.forward or trip.setting.kind != "quality":
        return _answer("skipped", "it has no estimate of its files")
    try:
        batch = trip.image[None].to(device_of(codec), copy=True)
        with codec.evaluating(), seeded(codec, 0):
            likelihoods = []
            # In evaluation mode, the `forward` of a `LearnedCodec` gives the real file's figures.
            if callable(estimate := getattr(type(codec), "estimate", None)):
                x_hat, bpp = estimate(codec, batch, trip.setting.value)
            else:
                (x_hat, bpp), outputs = codec.forward_with_outputs(batch, trip.setting.value)
                likelihoods = likelihoods_in(outputs)
        expected, picture = float(bpp) * trip.image[0].numel() / 8, as_measured(trip.image, x_hat[0])
    except Exception as error:
        reason = described(error)
        return _answer("warning", f"its files cannot be compared with forward, which fails: {reason}")
    strings = codec.size_without_header(trip.file)
    size = len(trip.file) if strings is None else strings
    overhead = _CODER_BYTES + _HEADER_BYTES * (strings is None)
    sizes = f"{size:,} bytes where forward estimates {expected:,.0f}"
    real, estimated = psnr(trip.image, trip.picture), psnr(trip.image, picture)
    pictures = f"{real:.2f} dB where forward gives {estimated:.2f}"
    # A coder escapes a symbol that its tables lack, which may cost less than its likelihood says.
    escapes = sum(float((-part.log2() - _TABLE_BITS).clamp(min=0).sum()) for part in likelihoods) / 8
    problems = []
    if not math.isfinite(expected):
        problems.append(f"forward estimates {expected} bytes, so some likelihood is zero, negative or NaN")
    elif size > (1 + _RATE_TOLERANCE) * expected + overhead:
        problems.append(
            f"a file takes {sizes}, which suggests stale tables or a weak coder; call update(force=True) "
            "before saving, and code with the distribution that forward uses"
        )
    elif size < (1 - _RATE_TOLERANCE) * (expected - escapes) - _HEADER_BYTES:
        problems.append(
            f"a file takes only {sizes}, which suggests a leak or a crude estimate; see that the strings "
            "hold every latent"
        )
    if abs(min(real, 100) - min(estimated, 100)) > _PSNR_TOLERANCE:
        problems.append(f"a file gives {pictures}; see that both quantize and reconstruct alike")
    if problems:
        return _answer("warning", "; and ".join(problems))
    return _answer("ok", f"its files agree with forward's estimate ({sizes}, {pictures})")
