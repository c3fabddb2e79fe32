"""From the channels of a file to grey or RGB, by its enumerated colour space (T.801 table M.25)."""

from collections.abc import Sequence

from torch import Tensor

from ratelab.classical.jpeg2000.syntax import jp2
from ratelab.classical.jpeg2000.syntax.parameters import Component
from ratelab.imaging.losses import FROM_CMYK, report_loss, report_shift
from ratelab.pixels import rounded_to
from ratelab.tensors.colour_matrices import BT601, BT709, mix_channels, ycbcr_matrices

# For each: the weights of luma, and whether it has video's range, with black at 16 and white at 235.
_YCBCR = {
    jp2.YCBCR_1: (BT709, True),
    jp2.YCBCR_2: (BT601, False),
    jp2.YCBCR_3: (BT601, True),
    jp2.YCCK: (BT601, False),
    jp2.SYCC: (BT601, False),
    jp2.YPBPR_1125: (BT709, True),
    jp2.YPBPR_1250: (BT601, True),
    jp2.E_SYCC: (BT601, False),
}
COLOUR_COUNTS = {
    **dict.fromkeys([jp2.BLACK_IS_ONE, jp2.WHITE_IS_ONE, jp2.GREY], 1),
    **dict.fromkeys([*_YCBCR, jp2.PHOTO_YCC, jp2.CMY, jp2.SRGB], 3),
    **dict.fromkeys([jp2.CMYK, jp2.YCCK], 4),
}
# Photo CD's equations for a display: each channel's zero and scale at 8 bits, then the matrix.
_PHOTO_YCC_ZEROS, _PHOTO_YCC_SCALES = (0, 156, 137), (1.3584, 2.2179, 1.8215)
_PHOTO_YCC_TO_RGB = ((1.0, 0.0, 1.0), (1.0, -0.194, -0.509), (1.0, 1.0, 0.0))


def colour_space(description: jp2.Description, colours: Sequence[Component]) -> int:
    """The space to read these channels in. One that cannot be used is reported, and read as grey or RGB."""
    plain = jp2.SRGB if len(colours) >= 3 else jp2.GREY
    if description.has_profile:
        return plain
    for space in description.colour_spaces:  # a file may offer several (T.800 I.5.3.3)
        if space is not None and COLOUR_COUNTS.get(space, len(colours) + 1) <= len(colours):
            return space
    if description.colour_spaces:
        if (first := description.colour_spaces[0]) != jp2.SRGB:  # grey files are often marked so
            which = "an unknown colour space" if first is None else f"the unsupported colour space {first}"
            report_loss(f"shown as stored, in {which}, so the colours may be wrong")
        return plain
    # A bare codestream does not say. Nobody subsamples green and blue alone, so those two are chroma.
    steps = [(colour.dx, colour.dy) for colour in colours[:3]]
    subsampled = len(steps) == 3 and steps[1] == steps[2] != steps[0] and min(steps) == steps[0]
    return jp2.SYCC if subsampled else plain


def to_grey_or_rgb(x: Tensor, formats: Sequence[Component], space: int) -> Tensor:
    """`x` holds a space's colours, each as unsigned samples over their peak."""

    def by_channel(values: Sequence[float]) -> Tensor:
        return x.new_tensor(values)[:, None, None]

    if space in _YCBCR or space == jp2.PHOTO_YCC:
        depths = by_channel([component.depth for component in formats[:3]])
        peaks = (2**depths - 1) * 2 ** (8 - depths)
        in_8_bits = x[:3] * peaks
        if space == jp2.PHOTO_YCC:
            report_loss("turned from PhotoYCC into RGB, with highlights clipped")
            zeros, scales = by_channel(_PHOTO_YCC_ZEROS), by_channel(_PHOTO_YCC_SCALES)
            rgb = mix_channels(_PHOTO_YCC_TO_RGB, (in_8_bits - zeros) * scales / 255)
        else:
            luma, video_range = _YCBCR[space]
            zeros = by_channel([16 * video_range, 128, 128])
            spans = by_channel([219, 224, 224]) if video_range else peaks
            rgb = mix_channels(ycbcr_matrices(luma)[1], (in_8_bits - zeros) / spans)
        rgb = rgb.clamp_(0, 1) * (1 - x[3] if space == jp2.YCCK else 1)
    else:
        if signed := [component.depth for component in formats if component.signed]:
            report_shift(signed[0])
        if space not in (jp2.BLACK_IS_ONE, jp2.CMY, jp2.CMYK):
            return x
        rgb = (1 - x[:3]) * (1 - x[3] if space == jp2.CMYK else 1)
    if len(x) == 4:
        report_loss(FROM_CMYK, warn_alone=False)
    return rounded_to(rgb, min(formats[0].depth, 16))
