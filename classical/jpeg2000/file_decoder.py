"""From the bytes of a .j2k or .jp2 file to its components, or to a picture."""

import numpy as np
import torch
from torch import Tensor

from ratelab.classical.arguments import check_count
from ratelab.classical.jpeg2000.colour_spaces import COLOUR_COUNTS, colour_space, to_grey_or_rgb
from ratelab.classical.jpeg2000.syntax import jp2
from ratelab.classical.jpeg2000.syntax.marker_reader import read_codestream
from ratelab.classical.jpeg2000.syntax.parameters import MAX_LEVELS, PROGRESSIONS, Area, Component
from ratelab.classical.jpeg2000.tile_decoder import Decoder
from ratelab.errors import RatelabError
from ratelab.imaging.arrays import straight_alpha
from ratelab.imaging.boxes import jp2_header_boxes
from ratelab.imaging.losses import FIRST_FRAME, report_loss
from ratelab.pixels import holds, rounded_to, sample_depth

_FLOAT32_BITS = 24


def decode_components(
    data: bytes, *, reduce: int = 0, layers: int | None = None, partial: bool = False
) -> list[np.ndarray]:
    """One int32 array (H, W) a component, each at its own size, depth and sign.

    A JP2 file's palette and channel order are applied; its colour space is not. `reduce` halves the size that
    many times, `layers` reads only the first quality layers, and `partial` accepts a file that is cut short.

    >>> import ratelab
    >>> data = ratelab.get_codec("jpeg2000").encode(torch.tensor([[0, 1, 1023]]) / 1023, lossless=True)
    >>> decode_components(data)[0].tolist()
    [[0, 1, 1023]]
    """
    decoder, description = _open(data, reduce, layers, partial)
    _, planes = decoder.decode()
    return [plane.astype(np.int32) for plane, _, _ in jp2.channels(planes, decoder.components, description)]


def decode_picture(data: bytes, reduce: int, layers: int | None, partial: bool) -> Tensor:
    """Grey or RGB, perhaps with alpha, as float32 (C, H, W) in [0, 1]."""
    decoder, description = _open(data, reduce, layers, partial)
    flat, planes = decoder.decode()
    channels = jp2.channels(planes, decoder.components, description)
    space = colour_space(description, [c for _, c, kind in channels if kind in (None, jp2.COLOUR)])
    colours = COLOUR_COUNTS[space]
    alphas = [c for c in channels[colours:] if c[2] in (jp2.OPACITY, jp2.PREMULTIPLIED_OPACITY)]
    if len(channels) == colours + 1 and channels[-1][2] is None:
        alphas = channels[-1:]
    shown = channels[:colours] + alphas[:1]
    if len(shown) < len(channels):
        report_loss(f"cut to {len(shown)} of {len(channels)} components (decode_components gives all)")
    if bytes(data[:12]) == jp2.SIGNATURE and [kind for kind, _ in jp2_header_boxes(data)].count(b"jp2c") > 1:
        report_loss(FIRST_FRAME)

    formats = [component for _, component, _ in shown]
    image = decoder.stream.size.image
    grid = min(c.dx for c in formats) << reduce, min(c.dy for c in formats) << reduce
    shape = (len(shown), *image.divided(*grid).shape)
    if any(plane.size == 0 for plane, _, _ in shown):
        raise RatelabError("a component of this JPEG 2000 file has no samples at this size")
    if len(shown) == len(planes) and all(
        s[0] is p and p.shape == shape[1:] for s, p in zip(shown, planes, strict=True)
    ):
        samples = flat.reshape(shape)
    else:
        samples = np.empty(shape, np.float32)
        for target, (plane, component, _) in zip(samples, shown, strict=True):
            target[:] = _enlarged(plane, component, image, grid, reduce)
    x = torch.from_numpy(samples).float()
    for channel, component in zip(x, formats, strict=True):
        if component.signed:
            channel += 1 << (component.depth - 1)
        channel /= (1 << component.depth) - 1

    coloured = x[:colours]
    if (converted := to_grey_or_rgb(coloured, formats[:colours], space)) is not coloured:
        x = torch.cat([converted, x[colours:]])
    depths = {component.depth for component in formats}
    if max(depths) > _FLOAT32_BITS:
        report_loss(f"reduced to {_FLOAT32_BITS} bits (decode_components gives all)")
    elif len(depths) > 1 and max(depths) <= 16 and not holds(sample_depth(x), x):
        x = rounded_to(x, 16)  # one depth that tells all their levels apart
    return straight_alpha(x) if alphas and alphas[0][2] == jp2.PREMULTIPLIED_OPACITY else x


def codestream_facts(data: bytes) -> dict[str, object]:
    """What the main header says, without decoding a block."""
    stream = read_codestream(jp2.unwrap(data)[0], partial=False)
    (height, width), coding = stream.size.image.shape, stream.header.coding[None]
    assert stream.header.organization is not None  # it comes with the coding style
    return {
        "size": f"{width}×{height}",
        "channels": len(stream.size.components),
        "bits": ", ".join(dict.fromkeys(str(component.depth) for component in stream.size.components)),
        "wavelet": f"{'reversible 5/3' if coding.reversible else '9/7'}, {coding.levels} levels",
        "tiles": stream.size.tile_count,
        "layers": stream.header.organization.layers,
        "progression": PROGRESSIONS[stream.header.organization.progression],
    }


def _open(data: bytes, reduce: int, layers: int | None, partial: bool) -> tuple[Decoder, jp2.Description]:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise RatelabError(f"data must be a file's bytes, not {type(data).__name__}")
    check_count("reduce", reduce, 0, MAX_LEVELS)
    if layers is not None:
        check_count("layers", layers)
        layers = int(min(layers, 65535))
    codestream, description = jp2.unwrap(bytes(data))
    return Decoder(read_codestream(codestream, partial), int(reduce), layers, partial), description


def _enlarged(
    plane: np.ndarray, component: Component, image: Area, grid: tuple[int, int], reduce: int
) -> np.ndarray:
    """Repeat the samples of a subsampled component onto the picture's grid."""
    dx, dy = component.dx << reduce, component.dy << reduce
    own, full = image.divided(dx, dy), image.divided(*grid)
    rows = np.arange(full.y0, full.y1) * grid[1] // dy - own.y0
    columns = np.arange(full.x0, full.x1) * grid[0] // dx - own.x0
    return plane.take(rows, 0, mode="clip").take(columns, 1, mode="clip")
