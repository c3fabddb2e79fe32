"""The first question: does a file decode from its bytes alone?"""

import functools
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from ratelab.errors import RatelabError
from ratelab.eval.checking.coding import (
    RoundTrip,
    Subject,
    as_measured,
    described,
    is_one_of,
    is_same_picture,
    round_trip,
    size_of,
)
from ratelab.eval.checking.findings import Finding
from ratelab.eval.checking.probes import RandomImage, with_channels_for
from ratelab.eval.checking.processes import ThisProcess
from ratelab.pixels import psnr

_DRAWS = 8
_CLOCK_TICK = 0.02  # seconds. A file's time is taken from a coarser clock than ours.
_LEAK = "its files do not decode from their bytes alone"
_REMEDY = "close the leak by putting all that the decoder needs into the file"
_answer = functools.partial(Finding, "decoding")


class UnfitProcess(Exception):
    """The codec cannot even code its own images in this kind of process, so the process proves nothing."""


def code_images(subject: Subject, photos: Sequence[Tensor]) -> tuple[list[RoundTrip], RandomImage, list[str]]:
    """Code the photographs and then a random image of another size, to overwrite what they left behind.

    The last result says why any photograph could not be coded.
    """
    codec, trips, errors = subject.codec, [], []
    for photo in photos:
        try:
            trips.append(round_trip(codec, with_channels_for(codec, photo), subject.setting))
        except (Exception, SystemExit) as error:
            errors.append(f"it cannot code a {size_of(photo)} image: {described(error)}")
    channels, height, width = photos[0].shape
    # Two sizes that stay apart after padding. Some codecs take only the size of their own images.
    other = (128, 192) if height > 128 or width > 192 else (192, 128)
    needed = max(len(trips), 1) + 1
    for shape in ((3, *other), (channels, height, width), (3, *other)):
        with suppress(Exception, SystemExit):
            random = RandomImage(shape[1:])
            image = with_channels_for(codec, random.samples[: shape[0]])
            trips.append(round_trip(codec, image, subject.other_setting))
            if len(trips) == needed:
                return trips, random, errors
    raise RatelabError(errors[0] if errors else "it cannot code a second image")


def ask_decoding(
    index: int,
    trips: Sequence[RoundTrip],
    random: RandomImage,
    process: ThisProcess,
    started: float,
    restart: Callable[[], ThisProcess],
) -> Finding:
    """`process` was `started` before the `trips` were made. The last of them is of the `random` image."""
    time.sleep(_CLOCK_TICK)
    process.call("hide_files", started - _CLOCK_TICK, time.time() - _CLOCK_TICK / 2)
    problem = first_difference(index, trips, process)
    finding = _after_other_images(index, trips, process, problem, restart) if problem else None
    if finding and finding.status == "failed":
        return finding
    first, last = trips[0], trips[-1]
    if random.is_impossible(8 * len(last.file), last.picture):
        return _answer(
            "failed",
            f"{_LEAK}: its picture of a random image takes at least {random.bits_in(last.picture) / 8:,.0f} "
            f"bytes to describe, but its file has {len(last.file):,}; {_REMEDY}",
        )
    return finding or _answer(
        "ok",
        f"its files decode to the same pictures {process.where} ({len(first.file):,} bytes and "
        f"{psnr(first.image, first.picture):.2f} dB at {size_of(first.image)})",
    )


def first_difference(index: int, trips: Sequence[RoundTrip], process: ThisProcess) -> str | None:
    """What is wrong with the first file that the process decodes to another picture, if any does."""

    def decode(trip: RoundTrip, seed: int) -> Tensor:
        samples = process.call("decode", index, trip.file, seed, seconds=_patience(trips))
        return as_measured(trip.image, torch.from_numpy(samples))

    for trip in trips:
        try:
            if is_same_picture(trip, picture := decode(trip, 0)):
                continue
            # A decoder may draw noise from a generator of its own, which no seed reaches.
            draws = [picture, decode(trip, 1)]
            if not torch.equal(*draws):
                draws += [decode(trip, seed) for seed in range(2, _DRAWS)]
                if is_one_of(trip, draws):
                    continue
        except RatelabError as error:
            return f"decoding fails ({error})"
        before, after = psnr(trip.image, trip.picture), psnr(trip.image, picture)
        return f"a file decodes to another picture ({after:.2f} dB, not {before:.2f})"
    return None


def _after_other_images(
    index: int,
    trips: Sequence[RoundTrip],
    process: ThisProcess,
    problem: str,
    restart: Callable[[], ThisProcess],
) -> Finding | None:
    """Let the process code images of its own. That shows whether it is fit, and what the encoder keeps."""
    shapes = [(tuple(trip.image.shape), trip.setting) for trip in (trips[-1], trips[0])]
    survived = not process.is_lost
    if not survived:  # its successor has seen our images, so it can only help to name the cause
        process = restart()
    files = process.call("hidden_files")[0]
    try:
        variables = process.call("code_others", index, shapes, seconds=_patience(trips))
    except RatelabError as error:
        raise UnfitProcess(str(error)) from None
    if survived and first_difference(index, trips, process) is None:
        if process.call("hidden_files")[1]:
            return None  # it only missed a table that it keeps on disk
        return _answer(
            "warning",
            f"{process.where} its files decode only after some other image was encoded; the figures hold, "
            "but `ratelab decode` will fail, so move what the encoder prepares into the constructor",
        )
    if files := files or ([] if process.is_lost else process.call("hidden_files")[0]):
        cause = f"the decoder reads {files[0]}, which the encoder wrote beside the file"
    elif variables:
        cause = f"{process.where} {problem}, and the encoder leaves {', '.join(variables[:3])} behind"
    else:
        cause = (
            f"{process.where} {problem}, so something probably leaks through memory or the disk, or a part "
            "of the model is drawn anew in each process"
        )
    return _answer("failed", f"{_LEAK}: {cause}; {_REMEDY}")


def _patience(trips: Sequence[RoundTrip]) -> float:
    """The seconds after which a process is taken to hang, as a fork does that waits for a lost thread."""
    return 30 + 20 * max(trip.seconds for trip in trips)
