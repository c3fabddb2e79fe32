"""Decoding a file whose format is found from its bytes."""

import re

from torch import Tensor

from ratelab.codec import container
from ratelab.codec.interface import Codec
from ratelab.disk.signatures import format_of
from ratelab.errors import RatelabError
from ratelab.loading.registry import CodecLike, as_codec, codec_class, trusted_names
from ratelab.tensors.uncompiled import uncompiled

_CODEC_OF = {"J2K": "jpeg2000", "JP2": "jpeg2000"} | {k: k.lower() for k in ("JPEG", "WEBP", "AVIF", "JXL")}
# Bare video streams: a start code, then a parameter set or a delimiter (annex B of H.265 and of H.266).
_STREAMS = {"hevc": rb"\0?\0\0\x01[\x40\x46]\x01", "vvc": rb"\0?\0\0\x01\0[\x71\x79\xa1]"}
_decoders: dict[tuple[type[Codec], bytes], Codec] = {}


@uncompiled
def decode(data: bytes, codec: CodecLike | None = None) -> Tensor:
    """Return a file's image as float32 (C, H, W) in [0, 1].

    Name the `codec` only for a file made by a model or a codec that ratelab does not ship.

    >>> import numpy as np, ratelab
    >>> data = ratelab.get_codec("jpeg").encode(np.zeros((8, 12, 3), np.uint8))
    >>> decode(data).shape
    torch.Size([3, 8, 12])
    """
    if not isinstance(data, bytes | bytearray | memoryview):
        raise RatelabError(f"decode takes a file's bytes, not {type(data).__name__}")
    data = bytes(data)
    return (codec_for(data) if codec is None else as_codec(codec)).decode(data)


def codec_for(data: bytes) -> Codec:
    if data.startswith(container.MAGIC):
        header, _ = container.unpack(data)
        if name := codec_name(header):
            return _decoder(codec_class(name), header.weights_hash)
        raise RatelabError("this .rlb file was made by a codec that is not loaded; name it as the codec")
    if name := _CODEC_OF.get(format_of(data) or "") or video_codec(data):
        return _decoder(codec_class(name), container.NO_WEIGHTS)
    raise RatelabError("not a JPEG, JPEG 2000, WebP, AVIF or .rlb file" if data else "the file is empty")


def video_codec(data: bytes) -> str | None:
    return next((name for name, start in _STREAMS.items() if re.match(start, data)), None)


def codec_name(header: container.Header) -> str | None:
    return next((name for name in trusted_names() if container.codec_tag(name) == header.codec_tag), None)


def _decoder(chosen: type[Codec], weights_hash: bytes) -> Codec:
    """A decoder is built only once, since loading weights can take longer than decoding."""
    if (chosen, weights_hash) in _decoders:
        return _decoders[chosen, weights_hash]
    if not issubclass(chosen, container.RlbCodec):
        return _decoders.setdefault((chosen, weights_hash), chosen().eval())
    codec = chosen.for_weights(weights_hash).eval()
    if codec.has_weights(weights_hash):  # else it will refuse the file, and is not worth keeping
        _decoders[chosen, weights_hash] = codec
    return codec
