"""The `block` codec: the textbook block transform coder."""

from ratelab.classical.block.codec import Block

__all__ = ["Block"]
