"""The side of a check that runs in the fresh process: it has the model, and is given only files."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from ratelab.codec.interface import Codec
from ratelab.codec.weights_hash import hash_weights
from ratelab.eval.checking import side_channels
from ratelab.eval.checking.coding import decode, described, round_trip
from ratelab.eval.checking.probes import RandomImage, with_channels_for
from ratelab.eval.running.packing import Packed, unpack
from ratelab.eval.running.sweeps import SweepPoint
from ratelab.loading import user_code
from ratelab.loading.registry import as_codec

Reply = tuple[str | None, Any]
"""An error's line, or else None and the result."""


def weights_of(codecs: Sequence[Codec]) -> list[bytes]:
    hashes = {}
    for codec in set(codecs):  # the levels of a model share one
        stored = {key: value for key, value in codec.state_dict().items() if torch.is_tensor(value)}
        floats = {key: value for key, value in stored.items() if value.is_floating_point()}
        hashes[codec] = hash_weights(dict(codec.named_parameters()) | floats)
    return [hashes[codec] for codec in codecs]


class Decoder:
    """`codecs` has the codec of each subject. Its methods take and return only what pickles plainly."""

    def __init__(self, codecs: Sequence[Codec]) -> None:
        self.codecs, self.guard = codecs, side_channels.FileGuard()

    def reply(self, method: str, arguments: Sequence[Any]) -> Reply:
        try:
            return None, getattr(self, method)(*arguments)
        except (Exception, SystemExit) as error:  # anyone's codec, so anything
            return described(error), None

    def rebuild(self, specs: Sequence[str], weights: list[bytes]) -> bool:
        """Build the codecs anew from their specs, as a reader of the file would. Say if that worked.

        It does not where the weights are random, or the files are on another machine.
        """
        for name in [name for name in sys.modules if name.startswith(user_code.PREFIX) and "." in name]:
            del sys.modules[name]  # a fork has the user's modules, with all that they remember
        torch.default_generator.seed()
        np.random.seed()
        with suppress(Exception, SystemExit):
            codec = as_codec(specs[0] if len(specs) == 1 else list(specs))
            for codecs in ([point.codec for point in codec.operating_points().values()], [codec]):
                if weights_of(codecs) == weights:
                    self.codecs = codecs
                    return True
        return False

    def receive(self, packed: Packed) -> None:
        self.codecs = unpack(packed)

    def place(self, device: str) -> str:
        """Move the codecs, and tell the instruction set that PyTorch uses here."""
        for codec in self.codecs:
            codec.to(device)
        return torch.backends.cpu.get_cpu_capability()

    def hide_files(self, start: float, end: float) -> None:
        """Keep the files that were written between these times from the decoder."""
        self.guard.encoding_time = start, end

    def decode(self, index: int, file: bytes, seed: int) -> np.ndarray:
        with self.guard.hiding():
            return np.asarray(decode(self.codecs[index], file, seed))

    def hidden_files(self) -> tuple[list[str], bool]:
        """The encoder's files that the last decoding asked for, and whether any has proved harmless."""
        return self.guard.refused, bool(self.guard.harmless)

    def code_others(self, index: int, shapes: Sequence[tuple[Sequence[int], SweepPoint]]) -> list[str]:
        """Code random images of these shapes. Name the variables that depend on them, and set those back.

        What is left is whatever the codec prepares once, for every image.
        """
        codec = self.codecs[index]
        states = [side_channels.variables_of(codec)]
        with self.guard.learning():
            for (channels, height, width), setting in shapes:
                image = with_channels_for(codec, RandomImage((height, width)).samples[:channels])
                round_trip(codec, image, setting)
                states.append(side_channels.variables_of(codec))
        first, (before, after) = states[0], states[-2:]
        names = [name for name in after if name in before and before[name].digest != after[name].digest]
        for name in names:
            side_channels.restore(after[name], first.get(name))
        return names
