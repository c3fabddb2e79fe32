"""Where a tile's samples lie: the order of the channels, a pixel's neighbours, and a packed colour."""

from ratelab.native.compilation import inlined

LONGEST_SIDE = 2048  # of a tile
REACH = 4  # no neighbour is more rows or columns away than this

# The pixels that are known, as (rows up, columns right), nearest first: W, N, NW, NE, WW, NN and so on.
NEIGHBOURS = sorted(
    ((up, right) for up in range(REACH + 1) for right in range(-REACH, REACH + 1) if up or right < 0),
    key=lambda place: (place[0] ** 2 + place[1] ** 2, place),
)


def distances(pitch: int, count: int) -> list[int]:
    """How far back the nearest neighbours lie, in a raster whose rows are `pitch` apart."""
    return [up * pitch - right for up, right in NEIGHBOURS[:count]]


def green_first(channels: int) -> list[int]:
    """The order of coding, which is its own inverse. Green predicts the other colours best."""
    return [1, 0, 2, 3][:channels] if channels > 2 else list(range(channels))


@inlined
def sample_of(colour: int, channel: int) -> int:
    """A colour is a pixel's samples, 16 bits each, in one int64."""
    return colour >> 16 * channel & 65535
