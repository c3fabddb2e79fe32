"""Huffman codes: optimal lengths, with or without a limit, canonical codewords, and a textbook coder."""

import heapq
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ratelab.errors import RatelabError

__all__ = ["canonical_codes", "huffman_code", "huffman_decode", "huffman_encode", "huffman_lengths"]


def huffman_lengths(counts: ArrayLike, *, max_length: int | None = None) -> np.ndarray:
    """The codeword lengths that spend the fewest bits on symbols with these counts or probabilities.

    A symbol that never occurs gets length 0, and a lone symbol length 1. With `max_length` the code is the
    best among those that keep the limit, found by package-merge (Larmore and Hirschberg, 1990).

    >>> huffman_lengths([8, 4, 2, 2]).tolist()
    [1, 2, 3, 3]
    """
    weights = np.asarray(counts, np.float64)
    if weights.ndim != 1 or not np.all(np.isfinite(weights) & (weights >= 0)):
        raise RatelabError("counts must be a list of finite numbers that are not negative")
    used = np.flatnonzero(weights)
    used = used[np.argsort(weights[used], kind="stable")]
    if max_length is not None and max_length < max(1, (len(used) - 1).bit_length()):
        raise RatelabError(f"max_length={max_length} is too short for {len(used)} symbols")
    lengths = np.zeros(len(weights), np.int64)
    if len(used) < 2:
        lengths[used] = 1
        return lengths
    lengths[used] = _tree_depths(weights[used].tolist())
    if max_length is not None and lengths.max() > max_length:
        lengths[used] = _package_merge(weights[used], max_length)
    return lengths


def canonical_codes(lengths: ArrayLike) -> list[int]:
    """The codeword of each symbol: counting up, shorter words first, ties in symbol order (T.81 annex C)."""
    sizes = np.asarray(lengths)
    if sizes.ndim != 1 or (sizes.size and (sizes.dtype.kind not in "iu" or sizes.min() < 0)):
        raise RatelabError("lengths must be a list of whole numbers that are not negative")
    codes, code, previous = [0] * len(sizes), 0, 0
    for length, symbol in sorted((size, symbol) for symbol, size in enumerate(sizes.tolist()) if size):
        code <<= length - previous
        if code >> length:
            raise RatelabError("lengths break Kraft's inequality: no prefix code has them")
        codes[symbol], code, previous = code, code + 1, length
    return codes


def huffman_code(symbols: Iterable[Hashable], *, max_length: int | None = None) -> dict[Any, str]:
    """The best code for a message, or for a mapping from symbols to counts, as strings of 0 and 1.

    >>> sorted(huffman_code("aaaabbc").items())
    [('a', '0'), ('b', '10'), ('c', '11')]
    """
    counts = symbols if isinstance(symbols, Mapping) else Counter(_plain(symbols))
    lengths = huffman_lengths(list(counts.values()), max_length=max_length)
    words = zip(counts, canonical_codes(lengths), lengths, strict=True)
    return {symbol: f"{code:0{length}b}" for symbol, code, length in words if length}


def huffman_encode(symbols: Iterable[Hashable], code: Mapping[Any, str]) -> str:
    """The message's codewords, joined.

    >>> huffman_encode("abca", {"a": "0", "b": "10", "c": "11"})
    '010110'
    """
    try:
        return "".join(code[symbol] for symbol in _plain(symbols))
    except KeyError as error:
        raise RatelabError(f"code has no word for the symbol {error}") from None


def huffman_decode(bits: str, code: Mapping[Any, str]) -> list[Any]:
    """The inverse of `huffman_encode`.

    >>> huffman_decode("010110", {"a": "0", "b": "10", "c": "11"})
    ['a', 'b', 'c', 'a']
    """
    symbol_of = {word: symbol for symbol, word in code.items()}
    symbols, word = [], ""
    for bit in bits:
        word += bit
        if word in symbol_of:
            symbols.append(symbol_of[word])
            word = ""
    if word:
        raise RatelabError(f"bits hold no codeword from position {len(bits) - len(word)}")
    return symbols


def _plain(symbols: Iterable[Hashable]) -> Iterable[Hashable]:
    """Tensors hash by identity, so their elements cannot serve as symbols."""
    if not isinstance(symbols, Iterable):
        raise RatelabError(f"symbols must be a tensor, a string or a sequence, not {type(symbols).__name__}")
    return symbols.flatten().tolist() if isinstance(symbols, Tensor | np.ndarray) else symbols


def _tree_depths(weights: list[float]) -> list[int]:
    """Huffman's merging of the two lightest nodes. The weights rise, so their list is a heap already."""
    count = len(weights)
    heap, parents = list(zip(weights, range(count), strict=True)), [0] * (2 * count - 1)
    for node in range(count, 2 * count - 1):
        (lightest, first), (second_lightest, second) = heapq.heappop(heap), heap[0]
        parents[first] = parents[second] = node
        heapq.heapreplace(heap, (lightest + second_lightest, node))
    depths = [0] * len(parents)
    for node in reversed(range(len(parents) - 1)):
        depths[node] = depths[parents[node]] + 1
    return depths[:count]


def _package_merge(weights: np.ndarray, max_length: int) -> np.ndarray:
    """Lengths for rising weights: a symbol's length is the number of levels at which it is chosen."""
    levels, packages = [], weights[:0]
    for _ in range(max_length):
        items = np.concatenate([weights, packages])
        order = items.argsort(kind="stable")
        levels.append(order < len(weights))
        items = items[order]
        packages = items[:-1:2] + items[1::2]
    lengths, chosen = np.zeros(len(weights), np.int64), 2 * len(weights) - 2
    for is_leaf in reversed(levels):
        leaves = int(np.count_nonzero(is_leaf[:chosen]))
        lengths[:leaves] += 1
        chosen = 2 * (chosen - leaves)
    return lengths
