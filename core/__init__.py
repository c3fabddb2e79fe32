"""Classical and learned image codecs behind one interface: differentiable, and writing real files."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ratelab.errors import RatelabError, RatelabWarning

if TYPE_CHECKING:
    from ratelab.codec import Codec, CodecOutput, batch_quality
    from ratelab.container import RlbCodec
    from ratelab.decoding import decode
    from ratelab.family import Family
    from ratelab.imaging.images import read_image, write_image
    from ratelab.imaging.profiles import read_profile
    from ratelab.model_files import save_model
    from ratelab.registry import codec_names, get_codec, register_codec

__version__ = "0.2.0"

__all__ = [
    "Codec",
    "CodecOutput",
    "Family",
    "RatelabError",
    "RatelabWarning",
    "RlbCodec",
    "batch_quality",
    "codec_names",
    "decode",
    "get_codec",
    "read_image",
    "read_profile",
    "register_codec",
    "save_model",
    "write_image",
]

# Loaded on first use, so that the command line can answer without importing torch.
_MODULE_OF = {
    "Codec": "codec",
    "CodecOutput": "codec",
    "Family": "family",
    "RlbCodec": "container",
    "batch_quality": "codec",
    "codec_names": "registry",
    "decode": "decoding",
    "get_codec": "registry",
    "read_image": "imaging.images",
    "read_profile": "imaging.profiles",
    "register_codec": "registry",
    "save_model": "model_files",
    "write_image": "imaging.images",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'ratelab' has no attribute {name!r}")
    return getattr(import_module(f"ratelab.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
