"""How bit-level loops are compiled: by numba, at their first use, once, and with a notice."""

import logging
import mmap
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.cpython.unsafe.numbers import leading_zeros

from ratelab.native.pipeline import Pipeline
from ratelab.tensors.uncompiled import uncompiled


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with a cache, and without the GIL.

    The result is untyped, because compiled code treats Python's and NumPy's integers as one.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(nogil=True, **options)(function)
        if dispatcher is function:  # NUMBA_DISABLE_JIT
            return function
        # A call enters Python only to find its types and to compile. `torch.compile` must trace neither.
        for name in ("_compile_for_args", "typeof_pyval"):
            if hasattr(dispatcher, name):
                setattr(dispatcher, name, uncompiled(getattr(dispatcher, name)))
        try:
            _keep_compiled_code(dispatcher, options)
        except RuntimeError:  # neither the installation nor the user's cache folder can be written
            _notice.cached = False
        return dispatcher

    return decorate


def _keep_compiled_code(dispatcher: Any, options: dict[str, Any]) -> None:
    """In our cache, which builds on numba's private parts, or in numba's own if those have changed."""
    with suppress(AttributeError, ImportError, TypeError):
        from ratelab.native.kernel_cache import KernelCache

        if hasattr(dispatcher._cache, "load_overload"):
            dispatcher._cache = KernelCache(dispatcher.py_func, options)
            return
    dispatcher.enable_caching()


# Python calls a *kernel*, and compiled code calls a *helper*. Those that allocate nothing need no reference
# counts (_nrt), which cost more than the work itself when arrays are passed to a function once a bit.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": Pipeline}
kernel: Any = compiled(_nrt=False, **_OPTIONS)
allocating_kernel: Any = compiled(**_OPTIONS)
helper: Any = numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)
allocating_helper: Any = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
inlined: Any = numba.njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)

at: Any = np.uint64
"""An unsigned index spares numba's test for one that counts from the end."""
whole: Any = np.int64
"""A constant passed as `whole(0)` has the type of any integer. A bare `0` would compile its callee again."""


@helper
def bit_length(number: int) -> int:
    return 64 - leading_zeros(number)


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
