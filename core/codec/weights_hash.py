"""The four bytes by which an `.rlb` file names the weights that made it."""

import hashlib
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from ratelab.errors import RatelabError

NO_WEIGHTS = bytes(4)


def hash_weights(state: Mapping[str, Tensor]) -> bytes:
    """A hash of the names and values in a codec's state, whichever floating-point type holds the values.

    Values that float32 cannot hold are not rounded to it: the rounded model is another model, and could
    decode this one's files to noise.

    >>> weights = torch.tensor([0.5, 3.0])
    >>> hash_weights({"w": weights}) == hash_weights({"w": weights.double()})
    True
    """
    check_state(state)
    return _hash_bytes({key: _exactly_as(value, torch.float32) for key, value in state.items()})


def check_state(state: Mapping[str, object]) -> None:
    """Refuse a `state_dict` with more than tensors, which `get_extra_state` can cause."""
    if others := [key for key, value in state.items() if not isinstance(value, Tensor)]:
        raise RatelabError(f"a codec's state must be tensors, and {others[0]} is not; make it a buffer")


def earlier_hashes(state: Mapping[str, Tensor]) -> Iterator[bytes]:
    """What files of ratelab 0.1 may call these weights. It hashed them in the type that they had then."""
    yield _hash_bytes(state)
    for dtype in (torch.float64, torch.float16, torch.bfloat16):
        yield _hash_bytes({key: _exactly_as(value, dtype) for key, value in state.items()})


def _exactly_as(value: Tensor, dtype: torch.dtype) -> Tensor:
    """`value` in `dtype` if it is floating point and loses nothing there, or else as it is."""
    if value.dtype == dtype or not value.is_floating_point():
        return value
    value = value.cpu()
    cast = value.to(dtype)
    return cast if torch.allclose(cast.double(), value.double(), 0, 0, equal_nan=True) else value


def _hash_bytes(state: Mapping[str, Tensor]) -> bytes:
    digest = hashlib.sha256()
    for key in sorted(state):
        digest.update(key.encode())
        digest.update(state[key].cpu().contiguous().reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.digest()[:4] if state else NO_WEIGHTS
