"""The section that follows one block through baseline JPEG (ITU-T T.81, A.3 and F.1.2)."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from ratelab import classical
from ratelab.classical.analysis.parts import Section, Table, luma, matrix, picture
from ratelab.classical.jpeg import standard_tables

_END_OF_BLOCK, _SIXTEEN_ZEROS = (0, 0), (15, 0)
_MAX_CODE_LENGTH = 16
_CODE_HEADER = "What", "Symbol (run, size)", "Huffman code", "Extra bits"
_ACTIVITY_RANK = 0.9  # the block shown has more detail than this share of the blocks


class Token(NamedTuple):
    """A run of zeros and the value after it. Its Huffman symbol holds the run and the value's size."""

    run: int
    value: int

    @property
    def symbol(self) -> tuple[int, int]:
        return self.run, abs(self.value).bit_length()

    @property
    def extra_bits(self) -> str:
        size = self.symbol[1]
        return f"{self.value if self.value > 0 else self.value + (1 << size) - 1:0{size}b}" if size else ""


def ac_tokens(scan: list[int]) -> list[Token]:
    tokens, previous = [], 0
    for place in (place for place in range(1, len(scan)) if scan[place]):
        long_runs, run = divmod(place - previous - 1, 16)
        tokens += [Token(*_SIXTEEN_ZEROS)] * long_runs + [Token(run, scan[place])]
        previous = place
    return tokens + [Token(*_END_OF_BLOCK)] * (previous < len(scan) - 1)


def one_block(x: Tensor) -> Section:
    plane = luma(x)
    table = standard_tables()[0]
    blocks = classical.to_blocks(plane)
    coefficients = classical.dct2(blocks - 128).flatten(0, 1)
    quantized = (coefficients / table).round().long()
    scans = classical.zigzag(quantized)
    chosen = int(scans[:, 1:].abs().sum(1).argsort(stable=True)[int(_ACTIVITY_RANK * len(scans))])
    row, column = divmod(chosen, blocks.shape[1])
    pixels = blocks[row, column]
    rebuilt = (classical.idct2(quantized[chosen] * table) + 128).round().clamp(0, 255)
    rows = _code_rows(scans, chosen)
    bits = [cells[-2] + cells[-1] for cells in rows]
    scan = " ".join(map(str, scans[chosen].tolist()))
    return Section(
        "One block through JPEG",
        f"A detailed block of Y, at x = {8 * column}, y = {8 * row}, through every stage at quality 50. Its "
        f"512 bits become {len(''.join(bits))}. Quantization is the only stage that loses anything.",
        [
            [
                picture(pixels / 255, "The block.", magnified=True),
                matrix(pixels, "1. Its samples."),
                matrix(coefficients[chosen], "2. Less 128, through the DCT."),
            ],
            [
                matrix(table, "3. The standard's quantization table."),
                matrix(quantized[chosen], "4. Divided by the table, and rounded."),
                matrix(classical.unzigzag(torch.arange(64)), "5. The order of the zigzag scan."),
            ],
            [Table("6. The scan. Zeros gather at its end.", [[scan]])],
            [Table("7. Run lengths, then Huffman codes fitted to all blocks of Y.", rows, _CODE_HEADER)],
            [Table("8. The block's bits.", [[" ".join(bits)]])],
            [
                picture(rebuilt / 255, "The decoded block.", magnified=True),
                matrix(rebuilt, "9. Multiplied by the table, through the inverse DCT, plus 128."),
                matrix(rebuilt - pixels, "10. The error."),
            ],
        ],
    )


def _code_rows(scans: Tensor, chosen: int) -> list[list[str]]:
    differences = [Token(0, value) for value in classical.dpcm_encode(scans[:, 0]).long().tolist()]
    tokens = [ac_tokens(scan) for scan in scans.tolist()]
    dc_code, ac_code = (
        classical.huffman_code((token.symbol for token in some), max_length=_MAX_CODE_LENGTH)
        for some in (differences, itertools.chain(*tokens))
    )
    dc, names = differences[chosen], {_END_OF_BLOCK: "end of block", _SIXTEEN_ZEROS: "16 zeros"}
    what = f"DC, less the last block's: {dc.value}"
    rows = [[what, f"size {dc.symbol[1]}", dc_code[dc.symbol], dc.extra_bits]]
    for token in tokens[chosen]:
        zeros = f"{token.run} zero{'s' * (token.run > 1)}, then " if token.run else ""
        what = names.get(token.symbol, f"{zeros}{token.value}")
        rows.append([what, str(token.symbol), ac_code[token.symbol], token.extra_bits])
    return rows
