"""The style that all of ratelab's plots share. Importing this does not load matplotlib."""

import functools
import io
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from cycler import cycler

from ratelab.errors import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.text import Text

# Okabe and Ito's colours, which colour-blind readers tell apart, then more. Red is kept for a highlight.
COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#8c510a", "#56b4e9", "#5d3a9b", "#000000", "#882255"),
    *("#999933", "#808080", "#00a5b8", "#c51b8a", "#1b5e20", "#9f8fef", "#ee8866", "#1a237e", "#66bb1e"),
)
_STYLE = {
    "font.size": 9,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.6,
    "figure.constrained_layout.use": True,
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "ps.fonttype": 42,
    "svg.hashsalt": "ratelab",
}
_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


@contextmanager
def plot_style(changes: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Draw and save inside this, or under it as a decorator. It ignores the user's matplotlibrc."""
    import matplotlib.style

    with matplotlib.style.context(["default", _STYLE, dict(changes or {})]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # `add_fallback_fonts` says it once
        yield


def figure_bytes(figure: "Figure", kind: str = "png", dpi: float = 130, creator: str = "") -> bytes:
    """A figure as a file of that kind, without a date, so that drawing it again gives the same bytes."""
    from matplotlib.text import Text

    add_fallback_fonts(artist for artist in figure.findobj() if isinstance(artist, Text))
    metadata: dict[str, Any] = {"Creator": creator} if creator else {}
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi, metadata=metadata | _UNDATED.get(kind, {}))
    return buffer.getvalue()


def add_fallback_fonts(texts: Iterable["Text"]) -> None:
    """Give each text an installed font for the characters that its own lack, such as Chinese, or warn."""
    from matplotlib.font_manager import FontProperties, findfont

    for text in (text for text in texts if not text.get_text().isascii()):
        families, missing = list(text.get_fontfamily()), ""
        files: list[str] = [findfont(FontProperties(family=[family])) for family in families]
        for character in dict.fromkeys("".join(text.get_text().split())):
            if any(character in _characters(file) for file in files):
                continue
            having = (font for font in _installed_fonts() if character in _characters(font[1]))
            if found := next(having, None):
                families.append(found[0])
                files.append(found[1])
            else:
                missing += character
        text.set_fontfamily(families)
        if missing:
            warn(
                f"no installed font has {missing}, so the figure shows boxes; install one or change the name"
            )


@functools.cache
def _installed_fonts() -> list[tuple[str, str]]:
    """Each family with a file of it. TrueType comes first, since a PDF embeds that best."""
    from matplotlib.font_manager import findSystemFonts, fontManager

    # matplotlib keeps its list of fonts, and so misses those that were installed after it.
    for file in sorted(set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}):
        with suppress(OSError, RuntimeError):
            fontManager.addfont(file)
    fonts = sorted(fontManager.ttflist, key=lambda font: (not font.fname.lower().endswith(".ttf"), font.name))
    # These draw a box for any character, or give TeX's symbols the codes of letters.
    usable = (font for font in fonts if not font.name.startswith(("Last Resort", "LastResort", "cm")))
    return list({font.name: font.fname for font in usable if font.style == "normal"}.items())


@functools.cache
def _characters(file: str) -> frozenset[str]:
    from matplotlib.font_manager import get_font

    with suppress(OSError, RuntimeError, ValueError):
        return frozenset(map(chr, get_font(file).get_charmap()))
    return frozenset()
