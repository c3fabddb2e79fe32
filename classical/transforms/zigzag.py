"""The zigzag scan, which orders a block's coefficients from low frequencies to high (T.81 figure A.6)."""

import torch
from torch import Tensor

from ratelab.classical.arguments import Values, as_tensor, check_count
from ratelab.errors import RatelabError

__all__ = ["unzigzag", "zigzag", "zigzag_order"]


def zigzag_order(height: int = 8, width: int | None = None) -> Tensor:
    """The row-major index of each step of the scan. The block is square unless `width` is given.

    >>> zigzag_order(3).tolist()
    [0, 1, 3, 6, 4, 2, 5, 7, 8]
    """
    width = height if width is None else width
    check_count("height", height)
    check_count("width", width)
    row, column = torch.arange(height)[:, None], torch.arange(width)
    diagonal = row + column
    return (diagonal * (height + width) + torch.where(diagonal % 2 == 1, row, column)).flatten().argsort()


def zigzag(blocks: Values) -> Tensor:
    """Scan (…, H, W) into (…, H·W).

    >>> zigzag(torch.tensor([[1, 2, 6], [3, 5, 7], [4, 8, 9]])).tolist()
    [1, 2, 3, 4, 5, 6, 7, 8, 9]
    """
    blocks = as_tensor("blocks", blocks, dims=2, or_empty=True)
    return blocks.flatten(-2)[..., zigzag_order(*blocks.shape[-2:]).to(blocks.device)]


def unzigzag(scans: Values, height: int = 8, width: int | None = None) -> Tensor:
    """The inverse of `zigzag`.

    >>> unzigzag(torch.arange(1, 10), 3).tolist()
    [[1, 2, 6], [3, 5, 7], [4, 8, 9]]
    """
    scans, order = as_tensor("scans", scans, or_empty=True), zigzag_order(height, width)
    if scans.shape[-1:] != order.shape:
        raise RatelabError(f"scans must have the shape (…, {len(order)}), not {tuple(scans.shape)}")
    return scans[..., order.argsort().to(scans.device)].unflatten(-1, (height, -1))
