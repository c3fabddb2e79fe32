"""Huffman tables as a DHT segment holds them: 16 counts of words by length, then the symbols (B.2.4.2)."""

from functools import lru_cache

import numpy as np

from ratelab.classical.coding.huffman import canonical_codes, huffman_lengths
from ratelab.classical.jpeg.frame import damaged

DC, AC = 0, 1
END_OF_BLOCK, SIXTEEN_ZEROS = 0x00, 0xF0

# A decoding table has one entry, length << 8 | symbol, for each value of the next SHORT_BITS bits. Longer
# words follow those in code order, and are found by 16 bits in a second part. Zero means no word.
SHORT_BITS = 10
SHORT_ENTRIES = 1 << SHORT_BITS
LONG_ENTRIES = 256 << (15 - SHORT_BITS)
FIRST_LONG_PREFIX = SHORT_ENTRIES + LONG_ENTRIES + 1  # the index at which that prefix is kept
NO_TABLE = bytes(16)


def _example_ac_table(counts: list[int], short_symbols: str) -> bytes:
    """In the example tables, all other symbols have 16-bit words, in rising order."""
    listed = bytes.fromhex(short_symbols)
    others = (run << 4 | size for run in range(16) for size in range(1, 11))
    return bytes(counts) + listed + bytes(symbol for symbol in others if symbol not in listed)


# Tables K.3 to K.6, by class and number.
STANDARD_TABLES = {
    (DC, 0): bytes([0, 1, 5, 1, 1, 1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0, *range(12)]),
    (DC, 1): bytes([0, 3, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0, 0, 0, 0, *range(12)]),
    (AC, 0): _example_ac_table(
        [0, 2, 1, 3, 3, 2, 4, 3, 5, 5, 4, 4, 0, 0, 1, 125],
        "0102 03 000411 051221 3141 06135161 072271 14328191a1 082342b1c1 1552d1f0 24336272 82",
    ),
    (AC, 1): _example_ac_table(
        [0, 2, 1, 2, 4, 4, 3, 4, 7, 5, 4, 4, 0, 1, 2, 119],
        "0001 02 0311 04052131 06124151 076171 13223281 08144291a1b1c1 09233352f0 156272d1 0a162434 e1 25f1",
    ),
}


def optimal_lengths(counts: np.ndarray) -> np.ndarray:
    """Lengths of at most 16 bits. A rarest, made-up symbol takes the forbidden word of all ones (K.2)."""
    return huffman_lengths(np.append(counts, 0.5), max_length=16)[:-1]


def optimal_table(counts: np.ndarray) -> bytes:
    lengths = optimal_lengths(counts)
    symbols = np.flatnonzero(lengths)
    symbols = symbols[np.argsort(lengths[symbols], kind="stable")]
    return bytes(np.bincount(lengths, minlength=17)[1:].tolist() + symbols.tolist())


@lru_cache(maxsize=16)
def encoding_table(table: bytes) -> np.ndarray:
    """codeword << 8 | length, for each of the 256 symbols."""
    symbols, lengths = _symbols_and_lengths(table)
    words = np.zeros(256, np.int64)
    words[symbols] = np.array(canonical_codes(lengths), np.int64) << 8 | lengths
    return words


@lru_cache(maxsize=16)
def decoding_table(table: bytes) -> np.ndarray:
    symbols, lengths = _symbols_and_lengths(table)
    spans = 1 << (16 - lengths)
    if spans.sum() > 1 << 16:
        raise damaged("a Huffman table has more codewords than their lengths allow")
    entries, is_short = lengths << 8 | symbols, lengths <= SHORT_BITS
    short = np.repeat(entries[is_short], spans[is_short] >> (16 - SHORT_BITS))
    long = np.repeat(entries[~is_short], spans[~is_short])
    lookup = np.zeros(FIRST_LONG_PREFIX + 1, np.uint16)
    lookup[: len(short)] = short
    lookup[SHORT_ENTRIES : SHORT_ENTRIES + len(long)] = long
    lookup[FIRST_LONG_PREFIX] = len(short)
    return lookup


def _symbols_and_lengths(table: bytes) -> tuple[np.ndarray, np.ndarray]:
    values = np.frombuffer(table, np.uint8).astype(np.int64)
    return values[16:], np.repeat(np.arange(1, 17, dtype=np.int64), values[:16])
