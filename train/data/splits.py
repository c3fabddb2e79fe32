"""A run's data: the batches that it trains on, and the items that it holds out for validation."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ratelab.disk.files import find_images
from ratelab.errors import RatelabError, warn
from ratelab.train.data.datasets import DatasetBatches, read_item
from ratelab.train.data.images import FileBatches, read_uint8
from ratelab.train.data.sampling import Sampler
from ratelab.train.settings import Objects, Settings

Item = tuple[Tensor, Any]
"""A float image (C, H, W) and its extras. They are None for a file, if the loss expects a Dataset's."""
_HELD_OUT, _FEWEST_TO_HOLD_OUT_FROM = 4, 20


def load_data(
    settings: Settings, objects: Objects, channels: int, rank: int, processes: int
) -> tuple[FileBatches | DatasetBatches, list[Item]]:
    """The batches, and for the first process the items to validate on."""

    @functools.cache  # once for each file
    def on_unreadable(error: str) -> None:
        if rank == 0:
            warn(f"{error}; skipped")

    dataset, transform, files = objects.get("data"), objects.get("transform"), find_images(settings.valid)
    holds_out = settings.validate and "valid" not in objects and not settings.valid
    batches: FileBatches | DatasetBatches
    if dataset is None:
        paths = find_images(settings.data)
        kept, held_out = split(len(paths), holds_out)
        training = _without([paths[index] for index in kept], files)
        files, held_out = files + [paths[index] for index in held_out], []
        batches = FileBatches(training, settings, on_unreadable, channels, rank, processes, transform)
    elif transform is not None:
        raise RatelabError("a Dataset transforms its own items; leave out transform")
    elif not len(dataset):
        raise RatelabError("the Dataset is empty")
    else:
        kept, held_out = split(len(dataset), holds_out)
        batches = DatasetBatches(dataset, kept, Sampler(len(kept), settings, rank, processes), channels)
    if rank or not settings.validate:
        return batches, []
    indices = range(len(objects["valid"])) if "valid" in objects else held_out
    items = [read_item(objects.get("valid", dataset), index, channels) for index in indices]
    for path in files:
        try:
            items.append((read_uint8(path, channels).float() / 255, () if dataset is None else None))
        except RatelabError as error:
            on_unreadable(str(error))
    if not (items or holds_out):
        raise RatelabError("none of the validation images can be read")
    return batches, items


def split(count: int, holds_out: bool) -> tuple[list[int], list[int]]:
    """The indices to train and to validate on. They overlap only if there are too few to keep them apart."""
    spread = np.linspace(0, count - 1, _HELD_OUT if holds_out and count else 0)
    chosen = np.unique(spread.astype(int)).tolist()
    return [i for i in range(count) if count < _FEWEST_TO_HOLD_OUT_FROM or i not in chosen], chosen


def _without(paths: list[Path], held_out: list[Path]) -> list[Path]:
    """The paths that are not held out, unless that leaves none."""
    resolved = {path.resolve() for path in held_out}
    names = {path.name for path in (*held_out, *resolved)}  # spares resolving every path of a large set
    return [path for path in paths if path.name not in names or path.resolve() not in resolved] or paths
