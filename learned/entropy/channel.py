"""Channels, which take a model's latents to the decoder: as an estimated rate, or as a bitstream.

A model's `transmit` is written once against `Channel`. Run with an `Estimator` it is the training pass,
with a `Writer` the encoder, and with a `Reader` the decoder.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ratelab.learned.entropy.range_coder import NO_TRELLIS, RangeDecoder, RangeEncoder


class Channel:
    """What `transmit` sends its latents through. `shape` is that of the batch of images, (N, C, H, W)."""

    def __init__(self, shape: tuple[int, ...], latents: Mapping[str, Tensor] | None):
        self.shape = shape
        self.latents = latents

    def latent(self, name: str) -> Tensor | None:
        """What the analysis gave under this name, or None in the decoder."""
        return None if self.latents is None else self.latents[name]


class Estimator(Channel):
    """Collects differentiable rates in place of a stream.

    `refining` is for a search over the latents themselves: then even those quantized to zero get gradients.
    """

    def __init__(self, shape: tuple[int, ...], latents: Mapping[str, Tensor], *, refining: bool = False):
        super().__init__(shape, latents)
        self.refining = refining
        self.charges: list[Tensor] = []

    def charge(self, bits: Tensor) -> None:
        """Add the bits of each element of a latent, (N, C, h, w)."""
        self.charges.append(bits.sum(1, keepdim=True))

    def bits(self) -> Tensor:
        return torch.stack([charge.sum((1, 2, 3)) for charge in self.charges]).sum(0)


class Stream(Channel, ABC):
    """A channel that writes or reads a bitstream. If `checked`, `check` is a CRC-32 of the symbols so far."""

    def __init__(self, shape: tuple[int, ...], latents: Mapping[str, Tensor] | None, checked: bool):
        super().__init__(shape, latents)
        self.check = 0 if checked else None

    @abstractmethod
    def carry(
        self, symbols: Tensor | None, rows: Tensor, tables: np.ndarray, first_trellis_row: int = NO_TRELLIS
    ) -> tuple[Tensor, Tensor]:
        """Write or read int32 symbols, each under its row of `tables`. Return them and the rows used."""

    @abstractmethod
    def carry_bits(self, answers: np.ndarray | None, chances_of_no: np.ndarray) -> np.ndarray:
        """Write or read booleans, each under its own probability. Return them."""

    def _checked(self, symbols: np.ndarray) -> np.ndarray:
        if self.check is not None:
            self.check = zlib.crc32(symbols.tobytes(), self.check)
        return symbols


class Writer(Stream):
    def __init__(
        self,
        shape: tuple[int, ...],
        latents: Mapping[str, Tensor],
        *,
        checked: bool = False,
        on_cpu: bool = True,
    ):
        own = {name: latent.detach().cpu() if on_cpu else latent.detach() for name, latent in latents.items()}
        super().__init__(shape, own, checked)
        self._encoder = RangeEncoder()

    def carry(
        self, symbols: Tensor | None, rows: Tensor, tables: np.ndarray, first_trellis_row: int = NO_TRELLIS
    ) -> tuple[Tensor, Tensor]:
        assert symbols is not None
        self._encoder.encode(self._checked(flat(symbols)), flat(rows), tables)
        return symbols, rows

    def carry_bits(self, answers: np.ndarray | None, chances_of_no: np.ndarray) -> np.ndarray:
        assert answers is not None
        self._encoder.encode_bits(self._checked(answers), chances_of_no)
        return answers

    def finish(self) -> bytes:
        return self._encoder.finish()


class Reader(Stream):
    def __init__(self, shape: tuple[int, ...], data: bytes, *, checked: bool = False):
        super().__init__(shape, None, checked)
        self._decoder = RangeDecoder(data)

    def carry(
        self, symbols: Tensor | None, rows: Tensor, tables: np.ndarray, first_trellis_row: int = NO_TRELLIS
    ) -> tuple[Tensor, Tensor]:
        decoded, used_rows = self._decoder.decode(flat(rows), tables, first_trellis_row)
        return unflat(self._checked(decoded), rows), unflat(used_rows, rows)

    def carry_bits(self, answers: np.ndarray | None, chances_of_no: np.ndarray) -> np.ndarray:
        return self._checked(self._decoder.decode_bits(chances_of_no))

    def is_at_the_end(self) -> bool:
        return self._decoder.is_at_the_end()


def flat(x: Tensor) -> np.ndarray:
    """The elements of (N, C, h, w) in stream order, which is channels last."""
    return x.detach().permute(0, 2, 3, 1).contiguous().view(-1).cpu().numpy()


def unflat(values: np.ndarray, like: Tensor) -> Tensor:
    batch, channels, height, width = like.shape
    return torch.from_numpy(values).view(batch, height, width, channels).permute(0, 3, 1, 2).to(like.device)
