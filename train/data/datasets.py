"""Batches from a torch `Dataset`, whose items may hold more than an image."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import IterableDataset, default_collate

from ratelab.errors import RatelabError
from ratelab.loading.user_code import cause
from ratelab.pixels import as_image
from ratelab.train.data.images import Batch, in_workers, with_channels
from ratelab.train.data.sampling import Sampler
from ratelab.train.data.seeds import ITEMS, seed_everything


def is_dataset(data: object) -> bool:
    """Anything with a length and items counts, except for a path or a list of paths."""
    if isinstance(data, IterableDataset):
        raise RatelabError("a Dataset needs __len__ and __getitem__, so that a resumed run finds its place")
    if isinstance(data, list | tuple):
        return bool(data) and isinstance(data[0], Tensor | np.ndarray | Image.Image | tuple | Mapping)
    return hasattr(data, "__getitem__") and hasattr(data, "__len__") and not isinstance(data, str | bytes)


def read_item(dataset: Any, index: int, channels: int) -> tuple[Tensor, Any]:
    """An item's image as float (C, H, W), and the rest of it: a tuple, or a dict if the item is one."""
    try:
        item = dataset[index]
        if isinstance(item, Mapping):
            key = "image" if "image" in item else next(iter(item))
            image, extras = item[key], {name: value for name, value in item.items() if name != key}
            return with_channels(as_image(image), channels), extras
        image, *rest = item if isinstance(item, tuple | list) else [item]
        return with_channels(as_image(image), channels), tuple(rest)
    except Exception as error:
        raise RatelabError(f"cannot use item {index} of the Dataset: {cause(error)}") from error


def window(image: Tensor, extras: Any, rows: Tensor, columns: Tensor) -> tuple[Tensor, Any]:
    """The image at these rows and columns. Extras of its own size, such as masks, are cut alike."""

    def cut(value: Any) -> Any:
        if isinstance(value, Image.Image):
            value = np.array(value)
            value = np.moveaxis(value, 2, 0) if value.ndim == 3 else value
        if isinstance(value, Tensor | np.ndarray) and tuple(value.shape[-2:]) == image.shape[1:]:
            return torch.as_tensor(value)[..., rows[:, None], columns]
        return value

    if isinstance(extras, dict):
        return cut(image), {key: cut(value) for key, value in extras.items()}
    return cut(image), tuple(map(cut, extras))


def collated(items: Sequence[tuple[Tensor, Any]]) -> Batch:
    def column(values: Sequence[Any]) -> Any:
        try:
            return default_collate(list(values))
        except (RuntimeError, TypeError):  # such as boxes, of which images have different numbers
            return list(values)

    images, extras = zip(*items, strict=True)
    if isinstance(extras[0], dict):
        return Batch(torch.stack(images), {key: column([e[key] for e in extras]) for key in extras[0]})
    return Batch(torch.stack(images), tuple(map(column, zip(*extras, strict=True))))


@dataclass(frozen=True)
class DatasetBatches:
    """A batch depends only on the seed, the step and the rank. So do the Dataset's own random draws."""

    dataset: Any
    indices: Sequence[int]
    sampler: Sampler
    channels: int

    def stream(self, step: int, *, ahead: bool) -> Generator[Batch, None, None]:
        yield from in_workers(self._batch, step, self.sampler.settings.workers)

    def _batch(self, step: int) -> Batch:
        settings, places = self.sampler.settings, self.sampler.indices(step)
        seed_everything(torch.device("cpu"), settings.seed, step, self.sampler.rank, ITEMS)
        items = [read_item(self.dataset, self.indices[place], self.channels) for place in places]
        sides = [min(settings.crop, max(image.shape[axis] for image, _ in items)) for axis in (1, 2)]
        return collated([window(x, rest, *map(_stretch, x.shape[1:], sides)) for x, rest in items])


def _stretch(length: int, side: int) -> Tensor:
    """`side` places in a row, from a random start. Past the end they are mirrored."""
    start = int(torch.randint(max(length - side, 0) + 1, ()))
    return torch.from_numpy(np.pad(np.arange(length), (0, max(side - length, 0)), "symmetric")[start:][:side])
