"""Running a function of ours in place of each of PyTorch's operators."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from ratelab.errors import RatelabError
from ratelab.tensors.modes import shared_by_threads
from ratelab.tensors.uncompiled import uncompiled

Handler = Callable[[Any, Any, tuple[Any, ...], dict[str, Any]], Any]


@contextmanager
def intercepting(handler: Handler) -> Iterator[None]:
    """Inside, this thread runs `handler(mode, operator, arguments, options)` in place of each operator.

    The handler's own operators are intercepted only inside `with mode:`. A kernel of `torch.compile` would
    pass the handler by, so compiled functions run as plain Python.
    """
    has_compiler = "torch._dynamo" in sys.modules  # importing it takes seconds
    with _eager() if has_compiler else nullcontext(), _mode_class(has_compiler)(handler):
        yield


@shared_by_threads
def _eager() -> Any:
    return torch.compiler.set_stance("force_eager")


@functools.cache
def _mode_class(is_eager: bool) -> Any:
    """It is made at its first use, since its base class is private to PyTorch and has no public equal."""
    try:
        from torch.utils import _python_dispatch as dispatch
        from torch.utils._python_dispatch import TorchDispatchMode
    except ImportError:
        raise RatelabError(f"PyTorch {torch.__version__} has no TorchDispatchMode; install another") from None

    class Mode(TorchDispatchMode):
        def __init__(self, handler: Handler) -> None:
            super().__init__()
            self._handler = handler

        def __torch_dispatch__(self, operator: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
            return self._handler(self, operator, arguments, options or {})

        if not is_eager:  # a model may call `torch.compile` for the first time in here
            __torch_dispatch__ = uncompiled(__torch_dispatch__)

        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return False  # or the first operator would import the compiler

        # The inherited methods serve too, but they set process-wide flags, which two threads corrupt.
        if hasattr(dispatch, "_push_mode") and hasattr(dispatch, "_pop_mode"):

            def __enter__(self) -> "Mode":
                dispatch._push_mode(self)
                return self

            def __exit__(self, *_: object) -> None:
                dispatch._pop_mode()

    return Mode
