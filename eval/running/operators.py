"""Counting the arithmetic of the operators that PyTorch runs."""

from collections.abc import Callable
from typing import Any

from ratelab.tensors.operators import intercepting


def count_flops(work: Callable[[], object]) -> int:
    """By the formulas of PyTorch's `FlopCounterMode`, which itself would import the compiler."""
    from torch.utils.flop_counter import flop_registry

    counts = []

    def counted(mode: Any, operator: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        formula = flop_registry.get(operator.overloadpacket)
        if formula is None:
            with mode:  # in inference mode, a linear layer arrives whole
                if (result := operator.decompose(*arguments, **options)) is not NotImplemented:
                    return result
        result = operator(*arguments, **options)
        counts.append(0 if formula is None else formula(*arguments, **options, out_val=result))
        return result

    with intercepting(counted):
        work()
    return sum(counts)
