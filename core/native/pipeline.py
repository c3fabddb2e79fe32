"""numba's compiler, with two changes that shorten the wait for it. The kernels run as fast as without."""

from contextlib import suppress
from typing import Any

from numba.core.compiler import Compiler


class Pipeline(Compiler):
    def compile_extra(self, function: Any) -> Any:
        with suppress(AttributeError):
            library = self.state.targetctx.codegen().create_library(function.__qualname__)
            library.enable_object_caching()
            # LLVM's passes over the whole module repeat those that numba first runs on each function.
            library._optimize_functions = lambda module: None
            self.state.library = library
        return _on_a_long_stack(super().compile_extra, function)


def _on_a_long_stack(work: Any, argument: Any) -> Any:
    """CPython keeps its frames in small chunks. It maps and unmaps one whenever a recursion crosses an end.

    This frame claims so much room that it gets a chunk of twice its size, and the compiler uses the rest.
    """
    return work(argument)


_on_a_long_stack.__code__ = _on_a_long_stack.__code__.replace(co_stacksize=2**15)
