"""The DCT, DFT, Walsh–Hadamard transform and KLT of square blocks, behind one interface."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from ratelab.classical.arguments import Values, as_finite, as_floats, check_count
from ratelab.classical.transforms.compaction import markov_covariance
from ratelab.classical.transforms.dct import dct_matrix, from_blocks, to_blocks
from ratelab.classical.transforms.zigzag import unzigzag
from ratelab.errors import RatelabError, check_choice

KINDS = ("dct", "dft", "real-dft", "wht", "klt", "separable-klt")
_MAX_FULL_SIZE = 64  # a transform that is not separable has size⁴ entries


class BlockTransform:
    """A linear transform of n×n blocks: images (..., H, W) to coefficients (..., rows, columns, n, n).

    `BlockTransform.named` makes the textbook ones. For your own, `basis` is an (n, n) matrix whose rows are
    applied down the columns, and along the rows too unless `horizontal` is given; or (n, n, n, n), an image
    for each coefficient. Gradients reach them. `orthonormal` promises that the transpose is the inverse.

    >>> BlockTransform.named("wht", 2)(torch.ones(2, 2))[0, 0].round().tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """

    def __init__(self, basis: Values, horizontal: Values | None = None, *, orthonormal: bool = False) -> None:
        self.basis = as_floats("basis", basis, allow_complex=True)
        if self.basis.ndim not in (2, 4) or len(set(self.basis.shape)) != 1:
            raise RatelabError(f"basis must be (n, n) or (n, n, n, n), not {tuple(self.basis.shape)}")
        self.horizontal = self.basis
        if horizontal is not None:
            self.horizontal = as_floats("horizontal", horizontal, allow_complex=True)
            if self.basis.ndim != 2 or self.horizontal.shape != self.basis.shape:
                raise RatelabError("horizontal and basis must be square matrices of one size")
        self.size = len(self.basis)
        self._orthonormal = orthonormal

    @classmethod
    def named(cls, kind: str = "dct", size: int = 8, *, fit: Values | None = None) -> Self:
        """An orthonormal transform, with its low frequencies or strongest components at the top left.

        "dft" is complex, in NumPy's order. "real-dft" holds the same information in n² real numbers. "klt"
        and "separable-klt" are fitted to the blocks of the images `fit`, which the others ignore.
        """
        check_choice("kind", kind, KINDS)
        check_count("size", size, 1, _MAX_FULL_SIZE if kind in ("real-dft", "klt") else None)
        if not kind.endswith("klt"):
            make = {"dct": _dct_matrix, "dft": dft_matrix, "real-dft": _real_dft_basis, "wht": walsh_matrix}
            return cls(make[kind](size), orthonormal=True)
        if fit is None:
            raise RatelabError(f"fit must give the images that the {kind} is fitted to")
        blocks = to_blocks(as_finite("fit", fit, dims=2).detach().double(), size).reshape(-1, size, size)
        blocks = blocks - blocks.mean(0)
        model = markov_covariance(size, 0.95).to(blocks)
        if kind == "klt":
            images = unzigzag(_fit(blocks.flatten(1), torch.kron(model, model)).T, size)
            return cls(images.permute(1, 2, 0).unflatten(2, (size, size)), orthonormal=True)
        return cls(_fit(blocks.mT.flatten(0, 1), model), _fit(blocks.flatten(0, 1), model), orthonormal=True)

    def __call__(self, x: Values) -> Tensor:
        """The coefficients. Edges are repeated to fill the last blocks."""
        return _apply(to_blocks(as_floats("x", x, dims=2), self.size), self.basis, self.horizontal)

    def inverse(self, coefficients: Values, shape: Sequence[int] | None = None) -> Tensor:
        """The real images, cut to the last two entries of `shape` if it is given."""
        coefficients = as_floats("coefficients", coefficients, dims=4, allow_complex=True)
        *_, rows, columns, height, width = coefficients.shape
        if (height, width) != (self.size, self.size):
            raise RatelabError(
                f"coefficients must be blocks of {self.size}×{self.size}, not {height}×{width}"
            )
        size = (rows * height, columns * width) if shape is None else tuple(shape[-2:])
        if [math.ceil(side / self.size) for side in size] != [rows, columns]:
            raise RatelabError(f"shape {size} does not have {rows}×{columns} blocks of {height}×{width}")
        return from_blocks(self._synthesize(coefficients).real, (size[0], size[1]))

    def basis_images(self) -> Tensor:
        """(n, n, n, n): at [u, v], the block that coefficient (u, v) alone stands for."""
        impulses = torch.eye(self.size**2, dtype=self.basis.dtype, device=self.basis.device)
        return self._synthesize(impulses.reshape((self.size,) * 4))

    def _synthesize(self, coefficients: Tensor) -> Tensor:
        basis = self._inverted(self.basis)
        horizontal = basis if self.horizontal is self.basis else self._inverted(self.horizontal)
        return _apply(coefficients, basis, horizontal)

    def _inverted(self, basis: Tensor) -> Tensor:
        matrix = basis.reshape(self.size ** (basis.ndim // 2), -1)
        try:
            return (matrix.mH if self._orthonormal else torch.linalg.inv(matrix)).reshape(basis.shape)
        except torch.linalg.LinAlgError:
            raise RatelabError("basis is singular, so the transform has no inverse") from None


def dft_matrix(size: int) -> Tensor:
    """The unitary DFT: exp(−2πi·kn/N)/√N.

    >>> (2 * dft_matrix(4)[1]).imag.round().int().tolist()
    [0, -1, 0, 1]
    """
    check_count("size", size)
    return torch.fft.fft(torch.eye(size, dtype=torch.float64), norm="ortho")


def walsh_matrix(size: int) -> Tensor:
    """The orthonormal Walsh–Hadamard transform in sequency order: row k changes sign k times.

    >>> (2 * walsh_matrix(4)).round().int().tolist()
    [[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, -1, 1], [1, -1, 1, -1]]
    """
    check_count("size", size)
    if size & (size - 1):
        raise RatelabError(f"size must be a power of two for the Walsh–Hadamard transform, not {size}")
    rows = torch.ones(1, 1, dtype=torch.float64)
    while len(rows) < size:
        rows = torch.kron(rows.new_tensor([[1, 1], [1, -1]]), rows)
    return rows[(rows.diff() != 0).sum(1).argsort()] / math.sqrt(size)


def klt_matrix(covariance: Values) -> Tensor:
    """A covariance matrix's eigenvectors as rows, strongest first, signed like the DCT's rows.

    >>> klt_matrix([[1.0, 0.9], [0.9, 1.0]]).round(decimals=2).tolist()
    [[0.71, 0.71], [0.71, -0.71]]
    """
    covariance = as_finite("covariance", covariance, dims=2)
    is_square = covariance.shape[-1] == covariance.shape[-2]
    if not (is_square and torch.allclose(covariance, covariance.mT, atol=1e-6)):
        raise RatelabError("covariance must be a square, symmetric matrix")
    rows = torch.linalg.eigh(covariance).eigenvectors.mT.flip(-2)
    agreement = (rows * _dct_matrix(rows.shape[-1]).to(rows)).sum(-1, keepdim=True)
    return torch.where(agreement < 0, -rows, rows)


def _dct_matrix(size: int) -> Tensor:
    return dct_matrix(size, dtype=torch.float64)


def _fit(vectors: Tensor, model: Tensor) -> Tensor:
    covariance = vectors.T @ vectors / len(vectors)
    # A trace of the Markov model settles the directions that too few or flat blocks leave open.
    return klt_matrix(covariance + (1e-10 * covariance.diagonal().mean() + 1e-30) * model)


def _real_dft_basis(size: int) -> Tensor:
    """A real block's DFT has conjugate pairs; one place of a pair gets √2·Re, and the other √2·Im."""
    waves = torch.einsum("ui,vj->uvij", dft_matrix(size), dft_matrix(size))
    places = torch.arange(size * size).reshape(size, size, 1, 1)
    mirror = -torch.arange(size) % size
    partners = places[mirror][:, mirror]
    paired = math.sqrt(2) * torch.where(places < partners, waves.real, waves.imag)
    by_frequency = torch.minimum(torch.arange(size), mirror).argsort(stable=True)  # 0, 1, −1, 2, −2, …
    return torch.where(places == partners, waves.real, paired)[by_frequency][:, by_frequency]


def _apply(blocks: Tensor, basis: Tensor, horizontal: Tensor) -> Tensor:
    if basis.is_complex() or horizontal.is_complex():
        blocks = blocks.to(torch.promote_types(blocks.dtype, torch.complex64))
    if basis.ndim == 4:
        return torch.tensordot(blocks, basis.to(blocks), ([-2, -1], [2, 3]))
    return ((blocks @ horizontal.to(blocks).T).mT @ basis.to(blocks).T).mT
