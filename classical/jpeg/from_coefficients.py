"""From quantized coefficients to an image. Samples are rounded where and how libjpeg rounds them."""

import numpy as np
import torch
from torch import Tensor

from ratelab.classical.jpeg import fast_dct
from ratelab.classical.jpeg.frame import Frame, Quantized, Samples, ceil_div
from ratelab.classical.transforms.color import TO_RGB
from ratelab.native.compilation import allocating_kernel, kernel
from ratelab.native.threads import in_parts
from ratelab.native.vectors import LANES, between, cast, load, rint, split_in_eight, store

_TO_RGB = np.array(TO_RGB, np.float32)
_HALF = np.float32(0.5 + 2**-10)  # flat blocks often land on a half, and float noise must not decide them


def reconstruct(content: Quantized | Samples) -> Tensor:
    """Grey or RGB, as float32 (C, H, W) in [0, 1]."""
    frame = content.frame
    peak = 2**frame.precision - 1
    planes = [
        _full_size(content.planes[c] if isinstance(content, Samples) else _inverse_dct(content, c), frame, c)
        for c in frame.components
    ]
    if frame.color in ("ycbcr", "ycck"):
        image = _to_rgb(planes[:3], peak)
    else:
        image = np.empty((min(len(planes), 3), *frame.size), np.float32)
        for channel, plane in zip(image, planes, strict=False):
            np.divide(plane, np.float32(peak), out=channel, dtype=np.float32)
    x = torch.from_numpy(image)
    if frame.color == "ycck":
        x.neg_().add_(1)
    if len(planes) == 4:  # inks are stored inverted, as Adobe's programs write them: the peak is no ink
        x.mul_(torch.from_numpy(planes[3].astype(np.float32))).round_().div_(peak)
    return x


def interpolates(factors: tuple[float, float], width: int) -> bool:
    """Whether libjpeg upsamples a plane of this width by interpolation, and not by repeating samples."""
    return factors == (2, 1) or (factors in ((1, 2), (2, 2)) and width > 2)


def _inverse_dct(quantized: Quantized, component: int) -> np.ndarray:
    frame = quantized.frame
    (height, width), levels = frame.plane_size(component), quantized.plane(component)
    plane = np.empty((8 * len(levels), 8 * levels.shape[1]), np.uint16)
    steps = (quantized.tables[component] * fast_dct.FACTORS / 8).astype(np.float32)
    in_parts(_decode_blocks, len(levels), levels.size // 256, levels, steps, 2**frame.precision - 1, plane)
    return np.ascontiguousarray(plane[:height, :width])


def _to_rgb(planes: list[np.ndarray], peak: int) -> np.ndarray:
    count = planes[0].size
    flat = [plane.ravel() if count >= LANES else np.resize(plane, LANES) for plane in planes]
    image = np.empty((3, len(flat[0])), np.float32)
    in_parts(_convert, ceil_div(len(flat[0]), LANES), count // 256, *flat, peak, image)
    return np.ascontiguousarray(image[:, :count]).reshape(3, *planes[0].shape)


def _full_size(plane: np.ndarray, frame: Frame, component: int) -> np.ndarray:
    (v, h), (v_max, h_max), (height, width) = frame.sampling[component], frame.max_sampling, frame.size
    if (v, h) == (v_max, h_max):
        return plane
    if not interpolates((v_max / v, h_max / h), plane.shape[1]):
        return plane.take(np.arange(height) * v // v_max, 0).take(np.arange(width) * h // h_max, 1)
    full = np.empty(frame.size, np.uint16)
    _interpolate(plane, v_max // v, h_max // h, full)
    return full


@kernel
def _decode_blocks(
    start: int, stop: int, levels: np.ndarray, steps: np.ndarray, peak: int, plane: np.ndarray
) -> None:
    middle = np.float32((peak + 1) // 2) + _HALF
    for row in range(start, stop):
        for column in range(levels.shape[1]):
            block = cast(fast_dct.load_block(levels, (row, column, 0)), np.float32)
            samples = between(fast_dct.inverse(block * fast_dct.load_block(steps, (0,))) + middle, 0, peak)
            lines = split_in_eight(cast(cast(samples, np.int32), np.uint16))
            for y in range(8):
                store(plane, (8 * row + y, 8 * column), lines[y])


@allocating_kernel
def _interpolate(plane: np.ndarray, v: int, h: int, full: np.ndarray) -> None:
    """Three parts of the nearer sample and one of the farther, along each axis whose factor is 2."""
    rows, columns = plane.shape
    height, width = full.shape
    line = np.empty(columns + 2, np.int32)
    even_bias, odd_bias = (8, 7) if v == 2 else (4, 8)  # halves go down and up in turn
    for y in range(height):
        near = y // v
        far = near if v == 1 else min(max(near + 2 * (y & 1) - 1, 0), rows - 1)
        nearer, farther, output = plane[near], plane[far], full[y]
        for x in range(columns):
            line[x + 1] = 3 * np.int32(nearer[x]) + np.int32(farther[x])
        line[0], line[columns + 1] = line[1], line[columns]
        if h == 1:
            for x in range(width):
                output[x] = (line[x + 1] + 1 + (y & 1)) >> 2
            continue
        for x in range(width // 2):
            output[2 * x] = (3 * line[x + 1] + line[x] + even_bias) >> 4
            output[2 * x + 1] = (3 * line[x + 1] + line[x + 2] + odd_bias) >> 4
        if width & 1:
            output[width - 1] = (3 * line[columns] + line[columns - 1] + even_bias) >> 4


@kernel
def _convert(
    start: int, stop: int, luma: np.ndarray, blue: np.ndarray, red: np.ndarray, peak: int, image: np.ndarray
) -> None:
    middle = (peak + 1) // 2
    for vector in range(start, stop):
        i = min(LANES * vector, len(luma) - LANES)
        y = cast(load(luma, (i,)), np.float32)
        cb, cr = cast(load(blue, (i,)), np.float32) - middle, cast(load(red, (i,)), np.float32) - middle
        for channel in range(3):
            chroma = rint(cb * _TO_RGB[channel, 1] + cr * _TO_RGB[channel, 2])
            store(image, (channel, i), between(y + chroma, 0, peak) / peak)
