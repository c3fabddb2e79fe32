"""How bit-level loops are compiled: by numba, at their first use, once, and with a notice."""

import logging
import mmap
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from ratelab.kernel_cache import KernelCache
from ratelab.uncompiled import uncompiled


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with a cache, and without the GIL.

    The result is untyped, because compiled code treats Python's and NumPy's integers as one.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(nogil=True, **options)(function)
        # A call enters Python only to find its types and to compile. `torch.compile` must trace neither.
        dispatcher._compile_for_args = uncompiled(dispatcher._compile_for_args)
        dispatcher.typeof_pyval = uncompiled(dispatcher.typeof_pyval)
        try:
            dispatcher._cache = KernelCache(function, options)
        except RuntimeError:  # neither the installation nor the user's cache folder can be written
            _notice.cached = False
        return dispatcher

    return decorate


class _Notice(event.Listener):
    def __init__(self) -> None:
        self.cached = True
        self._given = mmap.mmap(-1, 1)  # shared with forked workers, so that only one of them speaks

    def on_start(self, started: event.Event) -> None:
        if not self._given[0] and started.data["dispatcher"].py_func.__module__.startswith("ratelab."):
            self._given[0] = 1
            again = (
                "this happens once"
                if self.cached
                else "set NUMBA_CACHE_DIR to a writable folder to keep them"
            )
            logging.getLogger("ratelab").warning(f"note: compiling the coders' inner loops; {again}")

    def on_end(self, ended: event.Event) -> None:
        pass


_notice = _Notice()
event.register("numba:compile", _notice)  # numba sends it only where its cache has no answer
