"""The `ratelab` command: its subcommands, and the one place where errors become messages."""

import logging
import sys
import warnings
from typing import Any

import typer

from ratelab.cli import analyze, bd, codecs, compare, data, decode, encode, info, train
from ratelab.errors import RatelabError, RatelabWarning, first_line

app = typer.Typer(
    help="Compare, train and run image codecs. Every figure comes from real files.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(compare.compare)
app.command()(encode.encode)
app.command()(decode.decode)
app.command()(train.train)
app.command()(analyze.analyze)
app.command()(bd.bd)
app.command()(info.info)
app.command()(codecs.codecs)
app.add_typer(data.app, name="data")


def main() -> None:
    with warnings.catch_warnings():
        if not sys.warnoptions:
            warnings.simplefilter("ignore")
            warnings.simplefilter("default", RatelabWarning)
            logging.getLogger("matplotlib").setLevel(logging.ERROR)  # its font cache, and read-only homes
            warnings.showwarning = _show_warning
        try:
            app()
        except RatelabError as error:
            sys.exit(f"error: {' '.join(str(error).splitlines())}")
        except OSError as error:
            sys.exit(f"error: {first_line(error)}" + (f": {error.filename}" if error.filename else ""))
        except MemoryError:
            sys.exit("error: out of memory")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
