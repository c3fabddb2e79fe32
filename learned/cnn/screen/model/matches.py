"""Template matching in the decoder: earlier places whose surroundings look like the present pixel's.

A match is a distance back in the raster. Candidates come from the neighbours' best matches, as in PatchMatch
(Barnes et al., 2009), and from the table of contexts. A match need not be exact, so a letter that was drawn
at another fraction of a pixel still helps. `shades` is the picture so far, with one number for each pixel.
"""

import numpy as np

from ratelab.learned.lossless.portable_math import f32
from ratelab.native.compilation import at, helper, inlined
from ratelab.native.records import Record, record
from ratelab.native.vectors import LANES, clamp, load, magnitude, total, zeros

TEMPLATE_ROWS, TEMPLATE_LEFT = 8, 10  # the template has LANES columns, of which so many lie to the left
_MOST = 24

MATCHES = record(
    count="i8",
    distances=("i8", _MOST),
    errors=("f4", _MOST),
    template=("f4", (TEMPLATE_ROWS, LANES)),  # each pixel's weight, from the present row upwards
)


def prepare(matches: Record) -> None:
    up, right = np.ogrid[:TEMPLATE_ROWS, -TEMPLATE_LEFT : LANES - TEMPLATE_LEFT]
    matches["template"] = ((up > 0) | (right < 0)) * 2 / (1 + up * up + right * right)


@helper
def consider(matches: Record, shades: np.ndarray, pitch: int, here: int, distance: int) -> None:
    """Add a candidate, unless it is known. The list stays sorted by error, and a tie goes to the earlier."""
    if matches.count == _MOST or distance == 0:
        return
    for i in range(at(matches.count)):
        if matches.distances[i] == distance:
            return
    sums = zeros(shades)
    for up in range(TEMPLATE_ROWS):
        first = here - up * pitch - TEMPLATE_LEFT
        difference = load(shades, (first,)) - load(shades, (first - distance,))
        sums += magnitude(clamp(difference, 1)) * load(matches.template, (up, 0))
    error, rank = total(sums), matches.count
    while rank and matches.errors[at(rank - 1)] > error:
        matches.errors[at(rank)] = matches.errors[at(rank - 1)]
        matches.distances[at(rank)] = matches.distances[at(rank - 1)]
        rank -= 1
    matches.errors[at(rank)], matches.distances[at(rank)] = error, distance
    matches.count += 1


@inlined
def grade_of(error: float) -> int:
    """From 0 for an exact match to 7 for a poor one."""
    grade = 0
    for bound in (0.0, 0.04, 0.12, 0.25, 0.5, 1.0, 2.0):
        grade += error > f32(bound)
    return grade
