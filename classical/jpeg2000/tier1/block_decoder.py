"""Decoding code-blocks (T.800 annex D) and undoing their quantization (annexes E and H)."""

import numpy as np

from ratelab.classical.jpeg2000 import code_blocks
from ratelab.classical.jpeg2000.code_blocks import Packets, ends_segment
from ratelab.classical.jpeg2000.layout import Layout
from ratelab.classical.jpeg2000.tier1 import contexts, mq, passes
from ratelab.native.compilation import at, helper, kernel, whole
from ratelab.native.records import Record, record, zeroed
from ratelab.native.threads import in_threads, thread_count

BAND = record(planes="i8", style="i8", roi_shift="i8", reversible="?", step="f8")
MAX_PLANES = 61


def decode_blocks(layout: Layout, packets: Packets, bands: np.ndarray, out: np.ndarray) -> bool:
    """Fill `out`, which starts as zeros, with a tile's coefficients. False if a block is damaged."""
    coded = np.flatnonzero((packets.headers["first_piece"] > 0) & (layout.blocks["width"] > 0))
    threads = thread_count(layout.samples)

    def work(first: int) -> bool:
        scratch = zeroed(passes.BLOCK), np.zeros(len(packets.data) + 3, np.uint8)
        return _decode(coded[first::threads].copy(), layout.blocks, packets, bands, out, *scratch)

    return all(in_threads(work, range(threads), threads))


@helper
def _gather(packets: Packets, index: int, number: int, style: int, segment: np.ndarray) -> tuple[int, int]:
    """Join the pieces of the segment that starts at pass `number`. Return the next piece and pass."""
    end = 1
    while index:
        piece = packets.pieces[index]
        start = piece.start
        for offset in range(piece.length):
            segment[at(end + offset)] = packets.data[at(start + offset)]
        end, number, index = end + piece.length, number + piece.passes, piece.next
        if ends_segment(style, number - 1):
            break
    segment[end] = segment[end + 1] = 0xFF
    return index, number


@helper
def _store(block: Record, place: Record, band: Record, out: np.ndarray) -> None:
    """Scale a region of interest back down (H.1), and reconstruct at the middle of each interval (E.1)."""
    values, width, shift = block.values, place.width, band.roi_shift
    for index in range(at(width * place.height if shift else 0)):
        size = abs(values[index])
        if size >> shift > 1:
            size = size >> shift | whole(size & ((1 << shift) - 1) != 0)
            values[index] = size if values[index] > 0 else -size
    reversible, half_step = band.reversible, band.step / 2
    for y in range(place.height):
        target = place.offset + y * place.stride
        for x in range(width):
            value = values[at(y * width + x)]
            out[at(target + x)] = np.trunc(value * 0.5) if reversible else value * half_step


@kernel
def _decode(
    chosen: np.ndarray,
    places: np.ndarray,
    packets: Packets,
    bands: np.ndarray,
    out: np.ndarray,
    block: Record,
    segment: np.ndarray,
) -> bool:
    intact, writing = True, np.bool_(False)
    for index in chosen:
        place, header = places[index], packets.headers[index]
        band = bands[place.band]
        style, planes = band.style, band.planes - header.zero_planes
        passes.begin(block, place)
        block.causal = style & code_blocks.CAUSAL != 0
        for i in range(at(place.width * place.height)):
            block.values[i] = 0
        piece, end = header.first_piece, whole(0)
        while piece:
            start = end
            piece, end = _gather(packets, piece, start, style, segment)
            if end > 3 * planes - 2:
                intact = False
                break
            block.raw = style & code_blocks.BYPASS != 0 and start >= 10 and start % 3 != passes.CLEANUP  # D.9
            coder = mq.start_decoding(segment, block.raw)
            for number in range(start, end):
                if number == 0 or style & code_blocks.RESET:
                    passes.reset_states(block)
                plane, cleanup = planes - 1 - (number + 2) // 3, number % 3 == passes.CLEANUP
                if number % 3 == passes.REFINEMENT:
                    coder, _ = passes.refine(coder, segment, block, plane, writing)
                else:
                    coder, _ = passes.find(coder, segment, block, plane, cleanup, writing)
                for digit in range(4 if cleanup and style & code_blocks.SEGMENTATION_SYMBOLS else 0):
                    context = whole(contexts.UNIFORM)
                    coder, bit = mq.code(coder, segment, block.states, context, digit, writing, block.raw)
                    intact &= bit != digit & 1  # 1010 (D.5)
        _store(block, place, band, out)
    return intact
