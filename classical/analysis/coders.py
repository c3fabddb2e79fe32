"""The sections on whole codecs, which they meet through the registry. Rates are sizes of real files."""

import torch
from torch import Tensor

from ratelab.classical.analysis.parts import Section, Table, busiest_window, decibels, heat_map, picture
from ratelab.classical.ezw import Ezw
from ratelab.codec.family import Family
from ratelab.codec.interface import Codec, own_quality
from ratelab.errors import RatelabError
from ratelab.loading.decoding import decode
from ratelab.loading.registry import get_codec
from ratelab.pixels import psnr

_PASSES_SHOWN = 6
_CROP = 128
_QUALITY = 50


def ezw_passes(x: Tensor) -> Section:
    codec = Ezw(partial=True)
    data = codec.encode(x, quality=60)
    passes = codec.passes(data)
    pictures, rows = [], []
    for number, one in enumerate(passes, 1):
        y = codec.decode(data[: one.size])
        rate, score = f"{8 * one.size / x[0].numel():.4f}", decibels(psnr(x, y))
        counts = *map(one.dominant.count, "PNZT"), len(one.subordinate), one.size
        rows.append([str(number), f"{one.threshold:,.1f}", *(f"{count:,}" for count in counts), rate, score])
        if number > len(passes) - _PASSES_SHOWN - 1 and (number < len(passes) or number <= _PASSES_SHOWN):
            pictures.append(picture(y, f"Pass {number}: {one.size:,} bytes, {score}"))
    table = Table(
        "P and N: newly significant, positive or negative. Z: an isolated zero. T: the root of a zerotree.",
        rows,
        ("Pass", "Threshold", "P", "N", "Z", "T", "Refinements", "Bytes", "bpp", "PSNR"),
    )
    return Section(
        "EZW, pass by pass",
        "The zerotree coder sends the largest wavelet coefficients first, and halves its threshold in each "
        "pass. All these pictures come from one file, cut short at different lengths."
        + ("" if passes else " This picture is so plain that no coefficient reaches the last threshold."),
        [pictures[:3], pictures[3:], [table]] if passes else [],
    )


def blocking_and_ringing(x: Tensor) -> Section:
    blocky = get_codec("jpeg").encode(x, quality=5)
    # ezw stops at the exact byte, so that the two files are equal in size.
    files = {"JPEG (8×8 DCT)": blocky, "EZW (9/7 wavelet)": Ezw().encode_to_size(x, len(blocky))}
    decoded = {name: decode(data) for name, data in files.items()}
    errors = (torch.stack(list(decoded.values())) - x).abs()
    rows, columns = busiest_window(errors.sum((0, 1)), min(_CROP, *x.shape[1:]))
    crops = [picture(x[:, rows, columns], "Original, magnified", magnified=True)]
    whole = []
    for name, y in decoded.items():
        size = len(files[name])
        caption = f"{name}: {size:,} bytes, {8 * size / x[0].numel():.3f} bpp, {decibels(psnr(x, y))}"
        whole.append(picture(y, caption))
        crops.append(picture(y[:, rows, columns], name, magnified=True))
    return Section(
        "Blocking against ringing at equal rate",
        "Starved of bits, each transform fails in the shape of its own basis. JPEG's blocks are coded "
        "apart, so their seams show. Wavelets overlap and have no seams, but they blur texture and ripple "
        "beside edges.",
        [whole, crops],
    )


def learned_bits(x: Tensor, codec: Codec) -> Section:
    title, (low, high) = f"Where {codec.name} spends its bits", codec.quality_range()
    quality = min(max(_QUALITY, low), high)
    model = codec.member_at(quality) if isinstance(codec, Family) else codec
    quality = quality if model is codec else own_quality(model)
    if (bits := model.bit_map(x, quality)) is None:
        raise RatelabError(f"{codec.name} cannot tell where its bits go; name a learned codec")
    if model.rate_is_estimated:
        with model.evaluating():
            (y,), (bpp,) = model(x[None], quality)
    else:
        data = model.encode(x, quality=quality)
        y, bpp = model.decode(data), 8 * len(data) / x[0].numel()
    figures = f"{bpp:.3f} bpp{' (estimated)' * model.rate_is_estimated}, {decibels(psnr(x, y))}"
    ordered = bits.flatten().sort(descending=True).values
    share = float(ordered[: len(ordered) // 4].sum() / ordered.sum().clamp(min=1e-9))
    costs = heat_map(bits, float(bits.quantile(0.995)), "Bits a pixel", "The entropy model's estimate.")
    return Section(
        title,
        "The learned codec's entropy model gives each latent a probability, and so a cost. Edges and "
        "texture are dear, and smooth areas nearly free. Here the dearest quarter of the picture takes "
        f"{share:.0%} of the bits.",
        [[picture(y, figures if model.single_rate else f"Quality {quality:g}: {figures}"), costs]],
    )
