"""The `ratelab` command: its subcommands, and the one place where errors become messages."""

import atexit
import gc
import io
import logging
import sys
import warnings
from typing import Annotated, Any

import typer

import ratelab
from ratelab.cli import (
    analyze,
    bd,
    check,
    codecs,
    compare,
    crops,
    data,
    decode,
    encode,
    info,
    measure,
    plot,
    table,
    train,
)
from ratelab.errors import RatelabError, RatelabWarning, first_line

app = typer.Typer(
    help="Compare, train and run image codecs. Every figure comes from real files.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _module in (
    compare,
    check,
    plot,
    table,
    crops,
    bd,
    train,
    encode,
    decode,
    measure,
    info,
    analyze,
    codecs,
):
    app.command(epilog=_module.HELP)(getattr(_module, _module.__name__.rpartition(".")[2]))
app.add_typer(data.app, name="data")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"ratelab {ratelab.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    pass


def main() -> None:
    # A full garbage collection walks all of PyTorch's and numba's objects. Their imports would set off
    # several, and Python's exit one more, for most of a second in all.
    gc.set_threshold(*gc.get_threshold()[:2], 200)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        # Redirected on Windows, they have a code page that lacks λ, × and most users' names.
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        if not sys.warnoptions:
            warnings.simplefilter("ignore")
            warnings.simplefilter("default", RatelabWarning)
            logging.getLogger("matplotlib").setLevel(logging.ERROR)  # its font cache, and read-only homes
            warnings.showwarning = _show_warning
        try:
            app(prog_name="ratelab")
        except RatelabError as error:
            sys.exit(f"error: {' '.join(str(error).splitlines())}")
        except OSError as error:
            sys.exit(f"error: {first_line(error)}" + (f": {error.filename}" if error.filename else ""))
        except MemoryError:
            sys.exit("error: out of memory")
        except Exception as error:
            from ratelab.loading.user_code import cause, place_of

            if not place_of(error):  # ours, so the traceback is what a report of it needs
                raise
            sys.exit(f"error: {cause(error)}")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
