"""Batches of crops from folders of images.

A batch depends on nothing but the seed, the step and the process's rank. So a resumed run sees what an
unbroken one would have seen, and no loader's position needs saving.
"""

import functools
import itertools
import signal
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader
from torchvision.transforms.v2.functional import rgb_to_grayscale

from ratelab.errors import RatelabError
from ratelab.imaging.images import read_image
from ratelab.pixels import drop_alpha, has_alpha, to_uint8
from ratelab.tensors.nested import map_tensors
from ratelab.train.data.augmentation import most_detailed, random_crop
from ratelab.train.data.sampling import Sampler
from ratelab.train.data.seeds import CROPS, ORDER
from ratelab.train.settings import Settings

Transform = Callable[[Tensor], Tensor]

# Decoding costs far more than cropping, so a streamed image serves several steps of one block.
_BLOCK_STEPS, _CROPS_PER_READ = 8, 4


class Batch(NamedTuple):
    images: Tensor
    """(N, C, H, W): uint8, or floats in [0, 1]."""
    extras: Any = ()
    """What else a `Dataset`'s items hold, as a tuple or a dict."""

    def to(self, device: torch.device) -> "Batch":
        return map_tensors(lambda tensor: tensor.to(device), self)


def with_channels(image: Tensor, channels: int) -> Tensor:
    """A float image as a model of 1, 3 or 4 channels takes it: as luma, as RGB on white, or as RGBA."""
    if channels == 4:
        colour, alpha = (image[:-1], image[-1:]) if has_alpha(image) else (image, torch.ones_like(image[:1]))
        return torch.cat([colour.expand(3, -1, -1), alpha])
    image = drop_alpha(image)
    return rgb_to_grayscale(image) if len(image) > channels else image.expand(channels, -1, -1)


def read_uint8(path: Path | str, channels: int) -> Tensor:
    image = read_image(path)
    # Grey is expanded last, so that it stays one plane in memory.
    stored = 1 if len(image) == 1 and channels == 3 else channels
    return to_uint8(with_channels(image, stored)).expand(channels, -1, -1)


class FileBatches:
    """Endless uint8 batches (N, C, crop, crop): from memory if the images fit `cache_mb`, else from disk."""

    def __init__(
        self,
        paths: Sequence[Path],
        settings: Settings,
        on_unreadable: Callable[[str], None],
        channels: int = 3,
        rank: int = 0,
        processes: int = 1,
        transform: Transform | None = None,
    ) -> None:
        self.settings, self.channels, self.rank, self.transform = settings, channels, rank, transform
        self._on_unreadable = on_unreadable
        self.paths = [str(path) for path in paths]
        self.cache = self._read_if_small()
        self.sampler = Sampler(len(self.paths), settings, rank, processes, candidates=settings.candidates)
        self._sources = self._by_source() if settings.data_weights else None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_on_unreadable": None}  # workers return their errors instead

    def stream(self, step: int, *, ahead: bool) -> Generator[Batch, None, None]:
        """With `ahead`, a thread cuts the next batch from memory while the device works on this one."""
        with closing(self.starting_at(step)) as batches, ThreadPoolExecutor(1) as thread:
            # A transform draws from torch's own generator, which the step is using. Loaders prefetch anyway.
            if not ahead or self.transform is not None or self.cache is None:
                yield from map(Batch, batches)
            coming = thread.submit(next, batches)
            while True:
                images, coming = coming.result(), thread.submit(next, batches)
                yield Batch(images)

    def starting_at(self, step: int) -> Generator[Tensor, None, None]:
        if self.cache is not None:
            for current in itertools.count(step):
                yield self._batch([self.cache[i] for i in self._draw(current)], current)
        first_block, done = divmod(step, _BLOCK_STEPS)
        for batches, errors in in_workers(self._block, first_block, self.settings.workers):
            for error in errors:
                self._on_unreadable(error)
            yield from batches[done:]
            done = 0

    def _block(self, block: int) -> tuple[list[Tensor], list[str]]:
        """A block's batches, and the errors of its unreadable files."""
        errors: list[str] = []
        groups = _BLOCK_STEPS // (1 if self.settings.epochs else _CROPS_PER_READ)  # an epoch sees each once
        batches = {}
        for group in range(groups):
            images = [self._first_readable(index, errors) for index in self._draw(block * groups + group)]
            for offset in range(group, _BLOCK_STEPS, groups):
                batches[offset] = self._batch(images, block * _BLOCK_STEPS + offset)
        return [batches[offset] for offset in range(_BLOCK_STEPS)], errors

    def _read_if_small(self) -> list[Tensor] | None:
        budget = self.settings.cache_mb * 2**20
        images, read, size = [], [], 0
        # Files are read in a scattered order, so that the first few tell whether all will fit.
        for count, index in enumerate(np.random.default_rng(0).permutation(len(self.paths)), 1):
            try:
                images.append(read_uint8(self.paths[index], self.channels))
                read.append(self.paths[index])
                size += max(images[-1].numel(), 2**16)  # very many tiny files are slow to read too
            except RatelabError as error:
                self._on_unreadable(str(error))
            if size > budget or (count == 32 and size / count * len(self.paths) > 1.5 * budget):
                return None
        if not images:
            raise RatelabError("none of the training images can be read")
        self.paths = read
        return images

    def _by_source(self) -> list[list[int]]:
        """For each path in `data`, the indices of its images."""
        sources = []
        for source in self.settings.data:
            members = [i for i, path in enumerate(self.paths) if Path(path).is_relative_to(source)]
            if not members:
                raise RatelabError(f"{source} has a data weight, but no image of its own to train on")
            sources.append(members)
        return sources

    def _first_readable(self, start: int, errors: list[str]) -> Tensor:
        for index in range(start, start + len(self.paths)):
            try:
                return read_uint8(self.paths[index % len(self.paths)], self.channels)
            except RatelabError as error:
                errors.append(str(error))
        raise RatelabError("none of the training images can be read")

    def _draw(self, number: int) -> list[int]:
        """The indices of the images for one batch."""
        if not self._sources:
            return self.sampler.indices(number)
        settings = self.settings
        random = np.random.default_rng([settings.seed, ORDER, number, self.rank])
        shares = np.array(settings.data_weights) / sum(settings.data_weights)
        # A crop's candidates share a source, or choosing among them would shift the shares.
        chosen = [self._sources[i] for i in random.choice(len(shares), settings.batch_size, p=shares)]
        return [int(index) for source in chosen for index in random.choice(source, settings.candidates)]

    def _batch(self, images: list[Tensor], step: int) -> Tensor:
        random = np.random.default_rng([self.settings.seed, CROPS, step, self.rank])
        if self.transform is not None:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(int(random.integers(2**63)))
                images = [_checked(self.transform(image.clone()), self.channels) for image in images]
        crops = [random_crop(x, self.settings.crop, random, augment=self.settings.augment) for x in images]
        return most_detailed(torch.stack(crops), self.settings.candidates)


def _checked(image: object, channels: int) -> Tensor:
    if not (isinstance(image, Tensor) and image.ndim == 3 and len(image) in (1, channels) and image.numel()):
        raise RatelabError(f"a transform must return a tensor ({channels}, H, W) or (1, H, W)")
    return (to_uint8(image) if image.is_floating_point() else image.to(torch.uint8)).expand(channels, -1, -1)


def in_workers(make: Callable[[int], Any], first: int, workers: int) -> Iterator[Any]:
    """`make(first)`, `make(first + 1)` and so on, computed ahead by so many processes."""
    for result in DataLoader(
        range(first, sys.maxsize),  # type: ignore[arg-type]
        batch_size=None,
        num_workers=workers,
        collate_fn=functools.partial(_result_or_error, make),
        worker_init_fn=_ignore_interrupts,
        generator=torch.Generator(),
    ):
        if isinstance(result, RatelabError):
            raise result
        yield result


def _result_or_error(make: Callable[[int], Any], number: Any) -> Any:
    try:
        return make(number)
    except RatelabError as error:  # if a worker raised it, torch would add a traceback to its message
        return error


def _ignore_interrupts(_: int) -> None:
    """Ctrl-C and a scheduler's SIGTERM reach the whole process group, but the step must be finished."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the loader ends its workers by message
