"""A few images through every codec at equal rates, for the report's viewer."""

from typing import Any

import numpy as np

from ratelab.eval.running.averaging import Averages
from ratelab.eval.running.harness import Harness, Request
from ratelab.eval.running.tasks import View

MAX_PICTURES = 96  # bounds the report at about 12 MB
_POSITIONS = (0.15, 0.55)  # between the lowest and the highest log-rate that every codec was seen to reach


def make_views(harness: Harness, averages: Averages, count: int) -> list[dict[str, Any]]:
    """For `count` evenly spread images and two rates each: the original's middle, and each codec's."""
    codecs = {index: e for index, e in enumerate(harness.entrants) if e.name in averages.curves}
    if not codecs:
        return []
    count = min(count, len(averages.images), max(MAX_PICTURES // (len(_POSITIONS) * (len(codecs) + 1)), 1))
    requests: list[Request] = []
    for row in (int((i + 0.5) * len(averages.images) / count) for i in range(count)):
        rates = {index: averages.curves[e.name].per_image["bpp"][row] for index, e in codecs.items()}
        low, high = max(map(min, rates.values())), min(map(max, rates.values()))
        for bpp in sorted({_round_rate(low ** (1 - position) * high**position) for position in _POSITIONS}):
            for index, entrant in codecs.items():
                seen = zip(averages.settings[entrant.name], rates[index].tolist(), strict=True)
                known = tuple(
                    (float(setting.value), rate) for setting, rate in seen if setting.kind == "quality"
                )
                requests.append((index, int(averages.images[row]), View(bpp, known)))

    outcomes = dict(harness.run(requests, len(requests)))
    views: dict[tuple[int, float], dict[str, Any]] = {}
    for codec, image, task in requests:
        assert isinstance(task, View)
        view = views.setdefault(
            (image, task.bpp), {"image": harness.sources[image].name, "bpp": task.bpp, "tiles": []}
        )
        tile = dict(outcomes[codec, image, task], name=codecs[codec].name)
        if "original" in tile:
            view["original"] = tile.pop("original")
            tile["psnr"] = tile["psnr"] if np.isfinite(tile["psnr"]) else None
        view["tiles"].append(tile)
    return [view for view in views.values() if "original" in view]


def _round_rate(bpp: float) -> float:
    """To a coarse grid, so that adding a codec seldom moves the others' cached pictures."""
    return float(f"{2 ** (round(2 * np.log2(bpp)) / 2):.2g}")
