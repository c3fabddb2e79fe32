"""An adaptive binary arithmetic coder whose stream may be cut at any byte.

One function, `code_bit`, both writes and reads, so that a coder built on it states its model once. The
reader knows which bits the bytes in hand settle whatever bytes might follow, and stops at the first that
they do not. That is what an embedded codec needs, and what table-driven range coders do not offer.
"""

import numpy as np

from ratelab.native.compilation import helper, kernel
from ratelab.native.records import Record, integer_record

STOP = -1
"""What `code_bit` returns, from then on, once the budget is spent or the data has run out."""

# `low` is the interval's base when writing, and the code's offset in it when reading.
_FIELDS = integer_record("writing", "low", "width", "position", "limit", "unknown", "stopped")
_REGISTERS = np.dtype((np.record, _FIELDS))  # whose fields are attributes also under NUMBA_DISABLE_JIT
_PRECISION = 20
_COUNT_BITS = 8
_MEMORY = 126  # a context averages its first bits equally, and later forgets at about 1/128 a bit
_LEAST_PROBABILITY = 128
_SPARE_BYTES = 16
_RATES = (1 << 16) // np.arange(2, _MEMORY + 3)  # 1/(n + 2): the Krichevsky–Trofimov estimator


def new_contexts(count: int) -> np.ndarray:
    """For each context, the probability of a zero above the count of bits seen."""
    return np.full(count, 1 << (_PRECISION - 1 + _COUNT_BITS), np.int32)


def new_writer(budget: int) -> tuple[Record, np.ndarray]:
    """Registers and a buffer for a stream of at most `budget` bytes."""
    registers = np.zeros(1, _REGISTERS)[0]
    registers["writing"], registers["width"], registers["limit"] = True, 1 << 32, budget
    return registers, np.zeros(budget + _SPARE_BYTES, np.uint8)


def new_reader(stream: bytes) -> tuple[Record, np.ndarray]:
    registers = np.zeros(1, _REGISTERS)[0]
    registers["width"], registers["limit"] = 1, len(stream)
    return registers, np.frombuffer(stream, np.uint8).copy()


def finish(registers: Record, buffer: np.ndarray) -> bytes:
    """The stream written: a prefix of what any larger budget would have given."""
    size, budget = int(registers["position"]), int(registers["limit"])
    if registers["stopped"]:
        return buffer[:budget].tobytes()
    # The range is at least 2^24, so two more bytes name a part of it that no later byte can leave.
    value = (int.from_bytes(buffer[:size].tobytes()) << 16) + (int(registers["low"]) + 0xFFFF >> 16)
    return value.to_bytes(size + 2)[:budget]


@helper
def bytes_used(registers: Record) -> int:
    """A length of the stream that settles every bit so far."""
    return registers.position + 4 * registers.writing


@kernel
def code_bit(registers: Record, buffer: np.ndarray, contexts: np.ndarray, context: int, bit: int) -> int:
    """Write `bit`, or ignore it and read one. Return the bit, or STOP."""
    if registers.stopped:
        return STOP
    low, width, position = registers.low, registers.width, registers.position
    probability, count = contexts[context] >> _COUNT_BITS, contexts[context] & ((1 << _COUNT_BITS) - 1)
    if registers.writing:
        split = width * probability >> _PRECISION
        low += split * bit
        width = width - split if bit else split
        if low >> 32:
            low &= 0xFFFFFFFF
            carried = position - 1
            while buffer[carried] == 0xFF:
                buffer[carried] = 0
                carried -= 1
            buffer[carried] += 1
        while width < 1 << 24:
            buffer[position] = low >> 24
            # Past the budget, go on until a byte can absorb a carry: those before it are then final.
            if position >= registers.limit and (low >> 24 != 0xFF or position + 4 >= len(buffer)):
                registers.stopped = 1
            position += 1
            low = (low & 0xFFFFFF) << 8
            width <<= 8
    else:
        # Bytes past the end count as zeros; `unknown` is the most that they could add to the code.
        while width < 1 << 24 or position < 4:
            low <<= 8
            width <<= 8
            if position < registers.limit:
                low |= buffer[position]
            else:
                registers.unknown = min(registers.unknown << 8 | 0xFF, 1 << 40)
            position += 1
        split = width * probability >> _PRECISION
        bit = 1 if low >= split else 0
        if not bit and low + registers.unknown >= split:
            registers.stopped = 1
            return STOP
        low -= split * bit
        width = width - split if bit else split
    registers.low, registers.width, registers.position = low, width, position
    target = _LEAST_PROBABILITY if bit else (1 << _PRECISION) - _LEAST_PROBABILITY
    probability += (target - probability) * _RATES[count] + (1 << 15) >> 16
    contexts[context] = probability << _COUNT_BITS | min(count + 1, _MEMORY)
    return bit
