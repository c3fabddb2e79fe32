"""The order of a tile's packets (T.800 B.12)."""

from collections.abc import Sequence

import numpy as np

from ratelab.classical.jpeg2000.layout import Precincts
from ratelab.classical.jpeg2000.syntax.parameters import MAX_LEVELS, PROGRESSIONS, Organization, Volume
from ratelab.native.records import table_of


def packet_order(
    precincts: Precincts, organization: Organization, volumes: Sequence[Volume] = ()
) -> np.ndarray:
    """Each packet's precinct and layer. The standard's nested loops are a sort by a progression's name."""
    component, resolution, x, y = precincts
    everything = Volume(0, 0, organization.layers, MAX_LEVELS + 1, 1 << 16, organization.progression)
    sent = np.zeros(len(component), np.int64)
    parts = []
    for volume in volumes or [everything]:
        inside = (volume.first_resolution <= resolution) & (resolution < volume.resolution_end)
        inside &= (volume.first_component <= component) & (component < volume.component_end)
        counts = np.maximum(min(volume.layer_end, organization.layers) - sent, 0) * inside
        precinct = np.repeat(np.arange(len(counts)), counts)
        layer = np.arange(len(precinct)) + (sent + counts - np.cumsum(counts))[precinct]
        sent += counts
        keys = {"L": [layer], "R": [resolution[precinct]], "C": [component[precinct]]}
        keys["P"] = [y[precinct], x[precinct]]
        order = np.lexsort([key for letter in PROGRESSIONS[volume.progression] for key in keys[letter]][::-1])
        parts.append(table_of(precinct=precinct[order], layer=layer[order]))
    return np.concatenate(parts)
