"""Record that `cnn`'s kernels compute what its PyTorch does, if the tests that compare them pass.

    python tests/support/prove_kernels.py

Run it after an edit to code that a kernel restates. Until then that code runs as written, and slowly.
"""

import dis
import inspect
import itertools
import json
import subprocess
import sys
from pathlib import Path
from types import FunctionType, ModuleType

from ratelab.learned.cnn.fast import proof, substitution

TESTS = Path(__file__).parents[1] / "learned" / "cnn" / "test_cnn_kernels.py"
NETWORKS, LAYERS = "ratelab.learned.cnn.networks", "ratelab.learned.layers"
CONV, BLOCK = f"{LAYERS}.conv:Conv", f"{LAYERS}.blocks:BilinearBlock"
TRELLIS = "ratelab.learned.entropy.trellis_model:TrellisModel"
# The classes of the objects that each definition calls, which its code does not name.
CLASSES = {
    "Conv.forward": [CONV],
    "BilinearBlock.with_bias": [CONV, BLOCK],
    "run_stack": [CONV, BLOCK, "torch.nn:Sequential", f"{NETWORKS}.blocks:LevelBlock"],
    "Decoder.features": [CONV],
    "TrellisModel.stream_codebook": [TRELLIS],
    "LowBandModel.forward": [
        "ratelab.learned.entropy.scalar_models:ConditionalPrior",
        "ratelab.learned.entropy.quantization:Quantizer",
    ],
    "feedback_for": [f"{NETWORKS}.feedback:Feedback"],
    "ContextModel.forward": [
        CONV,
        BLOCK,
        "torch.nn:Sequential",
        f"{NETWORKS}.blocks:LevelBlock",
        f"{NETWORKS}.conditioning:Conditioning",
        f"{NETWORKS}.context:ContextModel",
        f"{NETWORKS}.context:Pass",
        TRELLIS,
    ],
}
# The kernels call these too, or files do not depend on them. So what these call in turn is free to change.
SHARED = {
    "carry",
    "_search_from_device",
    "_pull",
    "_overlaps",
    "floating_point",
    "formula",
    "_conditional_tables",
}
_CALLED = "__call__", "forward", "_conv_forward"
_UNDER_CONV = "torch.nn:Conv2d.forward", "torch.nn.functional:conv2d"
_FILLERS = "EXTENDED_ARG", "PUSH_NULL"


def globals_of(code):
    """The global names that the code loads, each with the attribute that it then takes, if any."""
    for inner in proof.codes_in(code):
        steps = (step for step in dis.get_instructions(inner) if step.opname not in _FILLERS)
        for step, after in itertools.pairwise(steps):
            if step.opname == "LOAD_GLOBAL":
                yield step.argval, after.argval if after.opname in ("LOAD_ATTR", "LOAD_METHOD") else None


def reached(definition):
    """The names of all the functions and constants that a definition's result can depend on."""
    found, attributes = set(), {"backward", *_CALLED}
    classes = list(CLASSES.get(definition.partition(":")[2], ()))
    if definition.endswith("feedback_for"):
        attributes |= {"__init__", "errors", "adjusted", "note"}
    waiting = {definition, *(_UNDER_CONV if CONV in classes else ())}
    while waiting:
        found.add(name := waiting.pop())
        function = inspect.unwrap(proof.value_of(name))
        ours = isinstance(function, FunctionType) and function.__module__.startswith("ratelab.learned.")
        if ours and function.__name__ not in SHARED:
            attributes |= {each for code in proof.codes_in(function.__code__) for each in code.co_names}
            for key, attribute in globals_of(function.__code__):
                if key not in function.__globals__:  # a built-in
                    continue
                value, place = function.__globals__[key], f"{function.__module__}:{key}"
                watched = isinstance(value, ModuleType) and value.__name__.startswith(("ratelab", "torch"))
                waiting.add(f"{place}.{attribute}" if watched and attribute else place)
                if isinstance(value, type) and attribute == "apply":  # an autograd function
                    classes.append(place)
        for place in classes:
            kind = proof.value_of(place)
            waiting |= {f"{place}.{key}" for key in _CALLED if hasattr(kind, key)}
            for base in (base for base in kind.__mro__ if base.__module__.startswith("ratelab")):
                for key in attributes & vars(base).keys():  # as the class has it, and as `super()` finds it
                    waiting |= {f"{place}.{key}", f"{base.__module__}:{base.__name__}.{key}"}
        waiting -= found
    return sorted(found)


def record():
    return {
        definition: {name: proof.digest(proof.value_of(name)) for name in reached(definition)}
        for definition in substitution.kernels(print)
    }


if __name__ == "__main__":
    before = proof.RECORD.read_text()
    proof.RECORD.write_text(json.dumps(record(), indent=1) + "\n")
    passed = False
    try:
        passed = not subprocess.call([sys.executable, "-m", "pytest", "-q", TESTS])
    finally:
        if not passed:
            proof.RECORD.write_text(before)
    sys.exit(0 if passed else "the kernels differ from the PyTorch, so the record stays as it was")
