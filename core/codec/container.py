"""Codecs that have no standard format, and keep their payloads in the `.rlb` container."""

import hashlib
import zlib
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ratelab.codec.interface import Codec, check_picture
from ratelab.codec.rlb import MAGIC, Header, inflate, pack, read_varint, unpack, write_varint
from ratelab.codec.weights_hash import NO_WEIGHTS, earlier_hashes, hash_weights
from ratelab.errors import RatelabError
from ratelab.pixels import has_alpha, to_uint8
from ratelab.tensors.uncompiled import uncompiled

__all__ = ["MAGIC", "NO_WEIGHTS", "RlbCodec", "codec_tag", "read_varint", "write_varint"]


def codec_tag(name: str) -> bytes:
    """Three bytes that stand for a codec's name, so that anyone's codec fits the same short header."""
    return hashlib.sha256(name.encode()).digest()[:3]


class RlbCodec(Codec):
    """A codec whose files are `.rlb`. A subclass writes and reads the payload, and gets the rest.

    The payload must hold every option that decoding needs, except those that a saved model holds.
    """

    whole_images: ClassVar[bool] = False
    """Set it in a subclass to have the container carry alpha and an ICC profile beside the payload. That
    sets `keeps_alpha` and `keeps_profile`, and the payload's methods still see one or three channels."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "whole_images" in vars(cls):
            for flag in {"keeps_alpha", "keeps_profile"} - vars(cls).keys():
                setattr(cls, flag, cls.whole_images)

    def encode_payload(self, x: Tensor, quality: float) -> bytes:
        """The bytes between the header and the checksum, for an image and a quality as `compress` gets them.

        The header already holds the image's shape, the codec's name and a hash of its weights.
        """
        raise RatelabError(f"{self.name} does not implement encode_payload")

    def decode_payload(self, payload: bytes, shape: tuple[int, int, int]) -> Tensor:
        """The image of `shape`, (C, H, W), from its payload alone. `decode` clips it and rounds it to 8 bits.

        The checksum has passed, but the payload may be forged: raise a `RatelabError` if it makes no sense.
        `decode` raises one itself for a picture with NaN.
        """
        raise RatelabError(f"{self.name} does not implement decode_payload")

    def encode_alpha(self, alpha: Tensor) -> bytes:
        """With `whole_images`, at least one byte for the alpha plane (1, H, W), which lies in [0, 1].

        By default it is exact at 8 bits: each sample less the one before it, deflated.
        """
        return zlib.compress(np.diff(to_uint8(alpha).numpy().ravel(), prepend=np.uint8(0)).tobytes())

    def decode_alpha(self, data: bytes, size: tuple[int, int]) -> Tensor:
        """The plane (1, H, W) of `size` from the bytes of `encode_alpha`, or a `RatelabError`."""
        steps = np.frombuffer(inflate("alpha", data, size[0] * size[1]), np.uint8)
        if len(steps) != size[0] * size[1]:
            raise RatelabError("damaged .rlb file: its alpha is smaller than its image")
        return torch.from_numpy(steps.cumsum(dtype=np.uint8)).view(1, *size).float().div_(255)

    @classmethod
    def for_weights(cls, weights_hash: bytes) -> Self:
        """The codec to decode a file with when the user names none."""
        return cls()

    def weights_hash(self) -> bytes:
        """Four bytes that tell these weights from others, the same on every machine and device."""
        return hash_weights(self.state_dict())

    def has_weights(self, weights_hash: bytes) -> bool:
        """Whether a file with this hash in its header was made with this codec's weights."""
        return weights_hash == self.weights_hash() or weights_hash in earlier_hashes(self.state_dict())

    def split_alpha(self, x: Tensor) -> tuple[Tensor, bytes]:
        """The channels that go into the payload, and the coded alpha for `pack_file`, if there is any."""
        return (x[:-1], self.encode_alpha(x[-1:])) if self.whole_images and has_alpha(x) else (x, b"")

    def pack_file(self, x: Tensor, payload: bytes, alpha: bytes = b"") -> bytes:
        """The whole file for image `x` and its payload, with the `alpha` that `split_alpha` took off it."""
        return self.wrap(x, payload, alpha) if alpha else self.wrap(x, payload)  # an override may take two

    def wrap(self, x: Tensor, payload: bytes, alpha: bytes = b"") -> bytes:
        """The earlier name of `pack_file`, which subclasses may call and override."""
        channels, height, width = x.shape
        profile = self.icc_profile if self.whole_images else None
        header = Header(codec_tag(self.name), self.weights_hash(), (channels, height, width), profile, alpha)
        return pack(header, payload)

    def compress(self, x: Tensor, quality: float) -> bytes:
        colours, alpha = self.split_alpha(x)
        return self.pack_file(x, self.encode_payload(colours, quality), alpha)

    def payload_round_trip(self, x: Tensor, quality: float) -> tuple[Tensor, int]:
        """For `real_output`: the picture before it is rounded to 8 bits, and the payload's size alone."""
        payload = self.encode_payload(x, quality)
        channels, height, width = x.shape
        return self.decode_payload(payload, (channels, height, width)).clamp(0, 1), len(payload)

    @uncompiled
    def decode(self, data: bytes) -> Tensor:
        header, payload = unpack(data)
        if header.codec_tag != codec_tag(self.name):
            raise RatelabError(f"this file was not made by {self.name}")
        maker = self._maker_of(header.weights_hash)
        if maker is None:
            raise RatelabError(
                f"this file was made with {self.name} weights {header.weights_hash.hex()}, "
                f"not {self.weights_hash().hex()}; name the model that made it as the codec"
            )
        with maker.evaluating():
            return maker._decode_unpacked(header, payload)

    def _maker_of(self, weights_hash: bytes) -> "RlbCodec | None":
        """The codec that decodes a file with this hash. A subclass may hand the file to other weights."""
        return self if self.has_weights(weights_hash) else None

    def _decode_unpacked(self, header: Header, payload: bytes) -> Tensor:
        channels, height, width = header.shape
        picture = self.decode_payload(payload, (channels - bool(header.alpha), height, width)).cpu()
        check_picture(self.name, picture)
        if header.alpha:
            picture = torch.cat([picture, self.decode_alpha(header.alpha, (height, width)).cpu()])
        return to_uint8(picture).float().div_(255)
