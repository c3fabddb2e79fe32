"""Packets: which bytes belong to which code-block (T.800 B.9 and B.10). One loop both writes and reads."""

import numpy as np

from ratelab.classical.jpeg2000.code_blocks import Packets, ends_segment
from ratelab.classical.jpeg2000.layout import NODES_A_BLOCK, Layout
from ratelab.classical.jpeg2000.tier2 import packet_headers as fields
from ratelab.native.compilation import at, bit_length, helper, kernel, whole
from ratelab.native.records import Record, integer_record, table_of

_HEADER = integer_record("style", "zero_planes", "passes", "length_bits", "first_piece", "last_piece")
_PIECE = integer_record("start", "length", "passes", "next", "block")
_NO_PLAN = table_of(passes=np.zeros((0, 0)), end=np.zeros((0, 0)))
_SOP, _EPH = 0x91, 0x92
_MAX_PASSES = 255
_MAX_ZERO_PLANES = 320  # above any sum of guard bits, exponent and shift of a region of interest
_HEADER_BYTES_A_BLOCK = 32  # in one layer: two tags, a count of passes and a length take less


def read_packets(
    layout: Layout, order: np.ndarray, styles: np.ndarray, body: bytes, packed: bytes, layers: int
) -> tuple[Packets, bool]:
    """The pieces of the first `layers` layers, and whether the packets are intact.

    `styles` has each block's style. `packed` holds the packets' headers, if they are not in the `body`.
    """
    data = np.frombuffer(bytearray().join([body, packed]), np.uint8)
    # A piece takes at least three bits of a header.
    packets, trees = _new_tables(layout, data, min(3 * len(data), _MAX_PASSES * layout.block_count))
    packets.headers["style"] = styles
    cursor = np.array([(False, len(body), len(data), 0, 0)], fields.CURSOR)[0]
    return packets, _code(packets, cursor, trees, order, layout.groups, layers, _NO_PLAN, data) >= 0


def write_packets(
    layout: Layout, order: np.ndarray, plan: np.ndarray, zero_planes: np.ndarray, codewords: np.ndarray
) -> bytes:
    """One tile's packets.

    `plan[layer, block]` has the block's `passes` in all earlier layers, and their `end` in `codewords`.
    """
    passes, body = plan["passes"], (plan["end"][-1] - plan["end"][0]).sum()
    data = np.zeros(body + _HEADER_BYTES_A_BLOCK * plan.size + 2 * len(order), np.uint8)
    packets, trees = _new_tables(layout, data, plan.size)
    tags = np.stack([(passes[1:] == 0).sum(0), np.where(passes[-1], zero_planes, _MAX_ZERO_PLANES)])
    trees["value"] = _MAX_ZERO_PLANES
    _fill_trees(trees, layout.groups.ravel(), tags)
    cursor = np.array([(True, len(data), len(data), 0, 0)], fields.CURSOR)[0]
    return data[: _code(packets, cursor, trees, order, layout.groups, 0, plan, codewords)].tobytes()


def _new_tables(layout: Layout, data: np.ndarray, pieces: int) -> tuple[Packets, np.ndarray]:
    """With the tag trees: one of the blocks' first layers, and one of their zero bit-planes."""
    packets = Packets(data, np.zeros(layout.block_count, _HEADER), np.empty(pieces + 2, _PIECE))
    return packets, np.zeros((2, NODES_A_BLOCK * layout.block_count), fields.NODE)


@helper
def _block_at(group: Record, leaf: int) -> int:
    return group.first + leaf // group.across * group.stride + leaf % group.across


@kernel
def _fill_trees(trees: np.ndarray, groups: np.ndarray, tags: np.ndarray) -> None:
    """Give each node the least value of the leaves under it."""
    for group in groups:
        for leaf in range(group.across * group.down):
            block, start = _block_at(group, leaf), whole(0)
            for level in range(fields.root_level(group), -1, -1):
                index, start = fields.node_above(group, leaf, level, start)
                for kind in range(2):
                    node = trees[kind, index]
                    node.value = min(whole(node.value), tags[kind, block])


@helper
def _code_lengths(
    data: np.ndarray, cursor: Record, header: Record, passes: int, length: int, pieces: np.ndarray, used: int
) -> int:
    """Add a block's pieces in this packet (B.10.6, B.10.7). Return their new count, or −1 on nonsense."""
    end = header.passes + fields.code_pass_count(data, cursor, passes)
    while fields.code_flag(data, cursor, bit_length(length) > header.length_bits + 2 + bit_length(passes)):
        header.length_bits += 1
    if end > _MAX_PASSES or header.length_bits > 32:
        return -1
    for number in range(header.passes, end):
        if number == end - 1 or ends_segment(header.style, number):
            if used == len(pieces):
                return -1
            piece = pieces[used]
            piece.passes, piece.next, header.passes = number + 1 - header.passes, 0, number + 1
            bits = header.length_bits + 2 + bit_length(piece.passes)
            piece.length = fields.code_bits(data, cursor, length, bits)
            used += 1
    return used


@helper
def _has_marker(data: np.ndarray, position: int, end: int, code: int) -> bool:
    return position + 2 <= end and data[position] == 0xFF and data[position + 1] == code


@kernel
def _code(
    packets: Packets,
    cursor: Record,
    trees: np.ndarray,
    order: np.ndarray,
    groups: np.ndarray,
    layers: int,
    plan: np.ndarray,
    codewords: np.ndarray,
) -> int:
    """Return where the packets end, or −1 if the data stops inside a packet or makes no sense.

    The `cursor` starts where the packets' bodies end. If any data lies beyond, that holds their headers.
    """
    data, headers, pieces = packets
    body_end, headers_apart = cursor.position, cursor.position < cursor.end
    position, used = whole(0), whole(1)
    for packet in order:
        layer, first_new, filled = packet.layer, used, np.bool_(False)
        if _has_marker(data, position, body_end, whole(_SOP)):
            position += 6
        if not headers_apart:
            cursor.position = position
        if cursor.position == cursor.end:
            break
        cursor.byte = cursor.bits_left = 0
        for band in range(3 * cursor.writing):
            group = groups[packet.precinct, band]
            for leaf in range(group.across * group.down):
                block = _block_at(group, leaf)
                filled |= plan[layer + 1, block].passes > headers[block].passes
        for band in range(3 * fields.code_flag(data, cursor, filled)):
            group = groups[packet.precinct, band]
            for leaf in range(group.across * group.down):
                block = _block_at(group, leaf)
                header, passes, length = headers[block], whole(0), whole(0)
                if cursor.writing:
                    before, after = plan[layer, block], plan[layer + 1, block]
                    passes, length = after.passes - before.passes, after.end - before.end
                if header.passes:
                    if not fields.code_flag(data, cursor, passes > 0):
                        continue
                elif fields.code_tag(data, cursor, trees[0], group, leaf, layer + 1) > layer:
                    continue
                else:
                    limit = whole(_MAX_ZERO_PLANES)
                    header.zero_planes = fields.code_tag(data, cursor, trees[1], group, leaf, limit)
                first, used = used, _code_lengths(data, cursor, header, passes, length, pieces, used)
                if used < 0:
                    return -1
                for index in range(first, used):
                    pieces[index].block = block
        cursor.position += cursor.byte == 0xFF
        if _has_marker(data, cursor.position, cursor.end, whole(_EPH)):
            cursor.position += 2
        if cursor.position > cursor.end:
            return -1
        if not headers_apart:
            position = cursor.position
        for index in range(first_new, used):
            piece = pieces[index]
            piece.start = position
            position += piece.length
            if position > body_end:
                return -1
            if cursor.writing:
                source, target = plan[layer, piece.block].end, piece.start
                for offset in range(piece.length):
                    data[at(target + offset)] = codewords[at(source + offset)]
            elif layer < layers:
                header = headers[piece.block]
                if header.first_piece:
                    pieces[header.last_piece].next = index
                else:
                    header.first_piece = index
                header.last_piece = index
    return position
