"""The model with its kernels: each stage of the data flow runs with them put in."""

import functools
from typing import Any, Self

import torch

from ratelab.errors import warn
from ratelab.learned.cnn.fast.kernels.running import are_plain
from ratelab.learned.cnn.fast.substitution import kernels_for
from ratelab.learned.cnn.model import Sizes, WaveletCnn


class Note:
    """The one warning that a changed model gives. Its copies share it, and it is no part of their state."""

    __slots__ = ("given",)

    def __init__(self) -> None:
        self.given = False

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def give(self, cause: str) -> None:
        if not self.given:
            self.given = True
            warn(f"{cause}, so that part of cnn runs as written, without its kernels, and is slower")


def _with_kernels(name: str) -> Any:
    """The inherited method of this name, run with the kernels put in."""

    @functools.wraps(getattr(WaveletCnn, name))
    def stage(self: "FastCnn", *arguments: Any, **named: Any) -> Any:
        method = getattr(super(FastCnn, self), name)
        if not self.kernels or torch.compiler.is_compiling():
            return method(*arguments, **named)
        with kernels_for(self, self._note.give):
            return method(*arguments, **named)

    return stage


class FastCnn(WaveletCnn):
    kernels = True
    """False runs the PyTorch definition alone, which reads the same files."""

    analyze = _with_kernels("analyze")
    transmit = _with_kernels("transmit")
    synthesize = _with_kernels("synthesize")
    as_in_a_file = _with_kernels("as_in_a_file")
    _choose_side_information = _with_kernels("_choose_side_information")
    _picture = _with_kernels("_picture")
    # These run several stages, for which the model is then checked once.
    estimate = _with_kernels("estimate")
    compress = _with_kernels("compress")
    decode_payload = _with_kernels("decode_payload")
    _write = _with_kernels("_write")

    def __init__(self, sizes: Sizes):
        super().__init__(sizes)
        self._note = Note()

    def _may_be_edited(self) -> bool:
        """Inside a stage, whether the kernels' checks found a change to the model, or could not look."""
        return self._note.given or not (self.kernels and are_plain())
