"""`ratelab codecs`."""

import inspect
import typing

from ratelab.cli import common

HELP = common.epilog("ratelab codecs", specs=True)


def codecs() -> None:
    """List the codecs and their options."""
    from ratelab.errors import RatelabError
    from ratelab.loading.registry import codec_class, codec_names
    from ratelab.loading.specs import option_parameters

    for name in codec_names():
        try:
            found = codec_class(name)
        except RatelabError as error:
            print(f"{name:<14} unavailable: {error}")
            continue
        summary = (inspect.getdoc(found) or "").partition("\n")[0]
        print(f"{name:<14} {summary}")
        for key, parameter in option_parameters(found).items():
            print(f"{'':<16} {key}{_describe(parameter)}")


def _describe(parameter: inspect.Parameter) -> str:
    default = parameter.default
    text = "" if default in (None, parameter.empty) else f"={default}"
    text = text.lower() if isinstance(default, bool) else text
    members = (parameter.annotation, *typing.get_args(parameter.annotation))
    choices = [str(c) for m in members if typing.get_origin(m) is typing.Literal for c in typing.get_args(m)]
    return text + (f"  ({', '.join(choices)})" if choices else "")
