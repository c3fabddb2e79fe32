"""The `.rlb` container, for codecs that have no standard format. docs/formats.md gives its layout."""

import hashlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ratelab.codec import Codec
from ratelab.errors import RatelabError
from ratelab.limits import check_limit
from ratelab.pixels import to_uint8

MAGIC = b"RLB"
FORMAT_VERSION = 1
NO_WEIGHTS = bytes(4)
_CHECKSUM_SIZE = 4


@dataclass(frozen=True)
class Header:
    codec_tag: bytes
    weights_hash: bytes
    shape: tuple[int, int, int]


def codec_tag(name: str) -> bytes:
    """Three bytes that stand for a codec's name, so that anyone's codec fits the same short header."""
    return hashlib.sha256(name.encode()).digest()[:3]


def hash_weights(state: Mapping[str, Tensor]) -> bytes:
    digest = hashlib.sha256()
    for key in sorted(state):
        digest.update(key.encode())
        digest.update(state[key].cpu().contiguous().reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.digest()[:4] if state else NO_WEIGHTS


def pack(header: Header, payload: bytes) -> bytes:
    body = MAGIC + bytes([FORMAT_VERSION]) + header.codec_tag + header.weights_hash
    body += b"".join(map(write_varint, header.shape)) + payload
    return body + zlib.crc32(body).to_bytes(_CHECKSUM_SIZE, "little")


def unpack(data: bytes, *, partial: bool = False) -> tuple[Header, bytes]:
    """Split a file into header and payload.

    With `partial`, a file that fails its checksum is taken to be cut short, and all that follows the
    header is returned. That is of use to embedded codecs only.
    """
    if not data.startswith(MAGIC):
        raise RatelabError("not an .rlb file")
    body, checksum = data[:-_CHECKSUM_SIZE], data[-_CHECKSUM_SIZE:]
    if zlib.crc32(body) != int.from_bytes(checksum, "little"):
        if not partial:
            raise RatelabError("damaged .rlb file: the checksum does not match")
        body = data
    channels, position = read_varint(body, 11)
    if body[3] != FORMAT_VERSION:
        raise RatelabError(f".rlb format version {body[3]} needs a newer ratelab")
    height, position = read_varint(body, position)
    width, position = read_varint(body, position)
    if not (1 <= channels <= 4 and height and width):
        raise RatelabError(f"damaged .rlb file: no image has the shape {(channels, height, width)}")
    check_limit("pixels", height * width)
    return Header(body[4:7], body[7:11], (channels, height, width)), body[position:]


def write_varint(value: int) -> bytes:
    """LEB128: seven bits a byte, lowest first, the top bit set on all but the last."""
    encoded = bytearray()
    while value >= 128:
        encoded.append(value & 127 | 128)
        value >>= 7
    return bytes([*encoded, value])


def read_varint(data: bytes, position: int) -> tuple[int, int]:
    """The number at `position`, and the position after it."""
    value = 0
    for count, byte in enumerate(data[position : position + 9]):
        value |= (byte & 127) << 7 * count
        if byte < 128:
            return value, position + count + 1
    raise RatelabError("damaged .rlb file: it ends inside a number")


class RlbCodec(Codec):
    """A codec whose files are `.rlb`. A subclass writes and reads the payload, and gets the rest.

    The payload must hold every option that decoding needs, except those that a saved model holds.
    """

    def encode_payload(self, x: Tensor, quality: float) -> bytes:
        """The bytes between the header and the checksum, for an image and a quality as `compress` gets them.

        The header already holds the image's shape, the codec's name and a hash of its weights.
        """
        raise RatelabError(f"{self.name} does not implement encode_payload")

    def decode_payload(self, payload: bytes, shape: tuple[int, int, int]) -> Tensor:
        """The image of `shape`, (C, H, W), from its payload alone. `decode` clips it and rounds it to 8 bits.

        The checksum has passed, but the payload may be forged: raise a `RatelabError` if it makes no sense.
        """
        raise RatelabError(f"{self.name} does not implement decode_payload")

    @classmethod
    def for_weights(cls, weights_hash: bytes) -> Self:
        """The codec to decode a file with when the user names none."""
        return cls()

    def weights_hash(self) -> bytes:
        """Four bytes that tell these weights from others, the same on every machine and device."""
        return hash_weights(self.state_dict())

    def wrap(self, x: Tensor, payload: bytes) -> bytes:
        """The whole file for image `x` and its payload."""
        channels, height, width = x.shape
        return pack(Header(codec_tag(self.name), self.weights_hash(), (channels, height, width)), payload)

    def compress(self, x: Tensor, quality: float) -> bytes:
        return self.wrap(x, self.encode_payload(x, quality))

    def payload_round_trip(self, x: Tensor, quality: float) -> tuple[Tensor, int]:
        """For `real_output`: the picture before it is rounded to 8 bits, and the payload's size alone."""
        payload = self.encode_payload(x, quality)
        channels, height, width = x.shape
        return self.decode_payload(payload, (channels, height, width)).clamp(0, 1), len(payload)

    def decode(self, data: bytes) -> Tensor:
        header, payload = unpack(data)
        if header.codec_tag != codec_tag(self.name):
            raise RatelabError(f"this file was not made by {self.name}")
        if header.weights_hash != (own := self.weights_hash()):
            raise RatelabError(
                f"this file was made with {self.name} weights {header.weights_hash.hex()}, not {own.hex()}; "
                "name the model that made it as the codec"
            )
        with self.evaluating():
            return to_uint8(self.decode_payload(payload, header.shape).cpu()).float().div_(255)
