"""Tables for pdfLaTeX with booktabs. They are in ASCII, and names stay text."""

import re
import unicodedata
from collections.abc import Iterator

from ratelab.errors import RatelabError, warn
from ratelab.eval.reporting.formats import Table, with_minus

_COLUMN, _PAGE, _GAP = 234, 496, 8  # points, in a two-column paper
# Computer Modern, which is wider than Times: its em in points, and its characters in hundredths of an em.
_SIZES = {"small": 9.25, "footnotesize": 8.5, "scriptsize": 8.0}
_WIDTHS = dict.fromkeys("+-−%&=mwMW", 82) | dict.fromkeys(" .,:;()[]ijlftr", 32)
_MATH = {"−": "-", "×": r"\times", "·": r"\cdot", "±": r"\pm", "≤": r"\leq", "≥": r"\geq", "≈": r"\approx"}
_MATH |= {"→": r"\to", "↑": r"\uparrow", "↓": r"\downarrow", "∞": r"\infty", "µ": r"\mu"}
_MATH |= {"²": "^2", "³": "^3", "°": r"^\circ", "†": r"^\dagger"}
_SYMBOLS = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum", "|": "textbar", "`": "`"}
_SYMBOLS |= {"<": "textless", ">": "textgreater", "…": "dots"}
_SYMBOLS |= {"ß": "ss", "æ": "ae", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L"}
_PUNCTUATION = {"–": "--", "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''", '"': r"\texttt{\char34}"}
_LATEX = {
    **_PUNCTUATION,
    **{character: "\\" + character for character in "#$%&_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # after \\ or a rule, they start an argument
    **{character: f"${command}$" for character, command in _MATH.items()},
    **{character: f"\\{command}{{}}" for character, command in _SYMBOLS.items()},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),  # TeX lacks Greek letters that look Latin
}
_COMBINING = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_COMBINING, "`'^~=u.\"rHvc", strict=True))
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"


def as_latex(table: Table, label: str = "") -> str:
    """A wide table gets smaller type, then both columns of the page, and at last is scaled down."""
    if not re.fullmatch(r"[A-Za-z0-9:._-]*", label):
        raise RatelabError(f"a LaTeX label has letters, digits and : . _ - only, not {label!r}")
    ems = sum(table.widths(_width, gap=90)) / 100 * (1.05 if table.bold else 1)
    widths = {size: ems * em + _GAP * len(table.header) for size, em in _SIZES.items()}
    kind, room = ("table", _COLUMN) if widths["footnotesize"] <= _COLUMN else ("table*", _PAGE)
    size = next((size for size, width in widths.items() if width <= room), None)
    notes = latex_text(" ".join(table.footnotes))
    lines = [
        rf"% Needs \usepackage{{booktabs{'' if size else ',graphicx'}}}.",
        rf"\begin{{{kind}}}[t]\centering",
        rf"\caption{{{latex_text(table.title)}}}" + (rf"\label{{{label}}}" if label else ""),
        rf"\medskip\{size or 'scriptsize'}\setlength{{\tabcolsep}}{{4pt}}",
        "" if size else r"\resizebox{\linewidth}{!}{%",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        r"\toprule",
        *_group_lines(table),
        _row(table, -1, table.header),
        r"\midrule",
        *(_row(table, index, row) for index, row in enumerate(table.rows)),
        r"\bottomrule",
        r"\end{tabular}" + ("" if size else "}"),
        notes and rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {notes}}}",
        rf"\end{{{kind}}}",
    ]
    return "\n".join(filter(None, lines)) + "\n"


def warn_of_missing_characters(text: str) -> None:
    codes = re.findall(r"\{\[\}U\+([0-9A-F]{4,6})\{]", text)
    if missing := "".join(chr(int(code, 16)) for code in dict.fromkeys(codes)):
        warn(f"pdfLaTeX lacks {missing}, so the table shows code points; rename with --curve NAME=NEW")


def latex_text(text: str) -> str:
    """Escape text, with no need for a package. A character that TeX lacks is shown as its code point."""
    runs = re.split("(?<=-)(?=-)", unicodedata.normalize("NFC", text))  # two hyphens would become a dash
    return "{}".join("".join(map(_escaped, run)) for run in runs)


def _escaped(character: str) -> str:
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{base}}}"
    if character in _GREEK_CAPITALS or "α" <= character <= "ω":
        letter = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{letter.capitalize() if character.isupper() else letter}$"
    return f"{{[}}U+{ord(character):04X}{{]}}"


def _width(text: str) -> int:
    return sum(_WIDTHS.get(c, 400 if "U+" in latex_text(c) else 74 if c.isupper() else 52) for c in text)


def _row(table: Table, index: int, row: list[str]) -> str:
    cells = [latex_text(with_minus(cell) if column else cell) for column, cell in enumerate(row)]
    return " & ".join(table.emphasized(index, cells, r"{{\bfseries\boldmath {}}}")) + r" \\"


def _group_lines(table: Table) -> Iterator[str]:
    for spans in table.spans():
        cells = (rf"\multicolumn{{{len(span)}}}{{c}}{{{latex_text(text)}}}" for text, span in spans)
        yield " & ".join(cells) + r" \\"
        yield "".join(rf"\cmidrule(lr){{{span.start + 1}-{span.stop}}}" for text, span in spans if text)
