"""`exact=true`: a network's own `compress` and `decompress`, run so that its strings decode anywhere."""

from typing import Any

from torch import Tensor, nn

from ratelab.errors import RatelabError


class Portable:
    """Stands in for a network in CompressAI's style, whose weights must not change while this is in use."""

    def __init__(self, network: nn.Module) -> None:
        raise RatelabError("exact=true is not available yet")

    def compress(self, x: Tensor) -> dict[str, Any]:
        raise NotImplementedError

    def decompress(self, *arguments: Any, **keywords: Any) -> Any:
        raise NotImplementedError
