"""From `--model` to the codec that training starts with."""

from ratelab.codec import Codec
from ratelab.errors import RatelabError
from ratelab.registry import codec_class, codec_names, get_codec
from ratelab.specs import parse_options, split_spec


def starting_codec(spec: str) -> Codec:
    """Like `get_codec`, but a bare name of a codec that ships weights means its `untrained` start."""
    head, options = split_spec(spec)
    if (head in codec_names() or ".py:" in head) and not options.keys() & {"model", "weights"}:
        chosen = codec_class(head)
        return chosen.untrained(**parse_options(chosen.name, chosen, options))
    return get_codec(spec)


def check_trainable(codec: Codec) -> None:
    if not codec.differentiable:
        raise RatelabError(f"{codec.name} is not differentiable, so it cannot be trained")
    if not any(parameter.requires_grad for parameter in codec.parameters()):
        raise RatelabError(f"{codec.name} has no weights to train")
