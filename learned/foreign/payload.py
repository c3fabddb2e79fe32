"""The payload of a wrapped model's file. docs/payloads.md gives its bytes."""

import zlib
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch

from ratelab.codec.rlb import read_varint, write_varint
from ratelab.errors import RatelabError
from ratelab.learned.foreign import structures
from ratelab.learned.foreign.arguments import Arguments
from ratelab.learned.foreign.conditions import CHECK_SIZE
from ratelab.learned.foreign.layout import Layout, strings_in
from ratelab.learned.foreign.padding import USUAL_MULTIPLE, Size, rounded_up

# The flags in the first byte. Release 0.2 knows the first three, and the two highest bits are still free.
_EXACT, _CHECKED, _NAMED, _LEVEL, _STRINGS_ONLY, _MARGINS = (1 << bit for bit in range(6))
_IN_WORDS = 128  # added to the lengths' width if they count 32-bit words, as those of rANS streams can
_DAMAGED = "this .rlb file is damaged, or needs a newer ratelab"


class Payload(NamedTuple):
    exact: bool
    """Whether the strings were made in portable arithmetic."""
    check: bytes
    """A checksum of the coded symbols. It is empty if they could not be watched."""
    arguments: Arguments
    """What `decompress` takes of the result of `compress`."""
    level: dict[str, Any]
    """What it takes of `rates`."""


def write_payload(
    payload: Payload, names: list[str], image: Size, size: Size, layout: Callable[..., Layout], allowance: int
) -> bytes:
    """The bytes for an `image` that was padded to `size`. `names` are the parameters of `decompress`.

    The payload describes its own nesting and shapes if that takes no more than `allowance` bytes, so that
    decoding needs no trial. Otherwise it holds the strings alone, provided that `layout` gives the rest.
    """
    flags = _EXACT * payload.exact | _CHECKED * bool(payload.check) | _LEVEL * bool(payload.level)
    level = {names.index(key): value for key, value in payload.level.items()}
    head = payload.check + (structures.write(level) if level else b"")
    body, strings = structures.write(payload.arguments), strings_in(payload.arguments)
    is_long = strings and len(body) - sum(map(len, strings)) > allowance
    known = layout(payload.level, exact=payload.exact) if is_long else None
    if known is None or structures.write(known.filled(strings, size)) != body:
        return bytes([flags | _NAMED * isinstance(payload.arguments, dict)]) + head + body
    if size != rounded_up(image, USUAL_MULTIPLE):
        flags |= _MARGINS
        head += write_varint(size[0] - image[0]) + write_varint(size[1] - image[1])
    return bytes([flags | _STRINGS_ONLY]) + head + _layout_check(known, size) + _joined(strings)


def read_payload(
    data: bytes, names: list[str], image: Size, layout: Callable[..., Layout], device: torch.device
) -> Payload:
    """The reverse of `write_payload`. It calls `layout` only for a payload of strings alone."""
    if not data or data[0] >= 2 * _MARGINS:
        raise RatelabError(_DAMAGED)
    flags, position = data[0], 1 + CHECK_SIZE * bool(data[0] & _CHECKED)
    exact, check, level = bool(flags & _EXACT), data[1:position], {}
    if flags & _LEVEL:
        stored, position = structures.read_from(data, position, device)
        if not isinstance(stored, dict) or any(type(n) is not int or not 0 <= n < len(names) for n in stored):
            raise RatelabError(_DAMAGED)
        level = {names[n]: value for n, value in stored.items()}
    if not flags & _STRINGS_ONLY:
        arguments = structures.read(data[position:], device)
        if flags & _MARGINS or not isinstance(arguments, dict if flags & _NAMED else list):
            raise RatelabError(_DAMAGED)
        return Payload(exact, check, arguments, level)
    size = rounded_up(image, USUAL_MULTIPLE)
    if flags & _MARGINS:
        rows, position = read_varint(data, position)
        columns, position = read_varint(data, position)
        size = image[0] + rows, image[1] + columns
    known = layout(level, exact=exact)
    if data[position : position + 1] != _layout_check(known, size):
        raise RatelabError("this .rlb file is damaged, or its model's compress now returns other shapes")
    arguments = known.filled(_split(data[position + 1 :], known.count_strings()), size)
    if arguments is None:
        raise RatelabError(_DAMAGED)
    return Payload(exact, check, arguments, level)


def _layout_check(layout: Layout, size: Size) -> bytes:
    return bytes([zlib.crc32(structures.write(layout.filled([b""] * layout.count_strings(), size))) & 255])


def _joined(strings: list[bytes]) -> bytes:
    """The width of the lengths in bits, the lengths of all strings but the last, and the strings."""
    unit = 1 if any(len(string) % 4 for string in strings[:-1]) else 4
    lengths = [len(string) // unit for string in strings[:-1]]
    width = max(lengths, default=0).bit_length()
    packed = sum(length << width * place for place, length in enumerate(lengths))
    head = bytes([width + _IN_WORDS * (unit == 4)]) + packed.to_bytes(-(-width * len(lengths) // 8), "little")
    return head + b"".join(strings)


def _split(data: bytes, count: int) -> list[bytes]:
    in_words, width = divmod(data[0] if data else 0, _IN_WORDS)
    start = 1 + -(-width * (count - 1) // 8)
    packed = int.from_bytes(data[1:start], "little")
    unit = 4 if in_words else 1
    lengths = [(packed >> width * place) % (1 << width) * unit for place in range(count - 1)]
    edges = list(accumulate(lengths, initial=start))
    if edges[-1] > len(data):
        raise RatelabError("damaged .rlb file: it ends inside a string")
    return [data[first:last] for first, last in pairwise([*edges, len(data)])]
