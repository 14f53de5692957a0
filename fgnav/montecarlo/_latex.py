"""A campaign's tables in LaTeX."""

import re
from collections.abc import Iterable
from functools import partial
from typing import Any

from fgnav import __version__
from fgnav.montecarlo._tables import Cell, in_words, tables

# What fits the 345 pt of LaTeX's `article` in \small, and one of its pages.
_LETTERS, _LINES = 74, 44
_BEGIN = r"\par\noindent\begin{tabular*}{\linewidth}{@{\extracolsep{\fill}}"
_ESCAPES = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's end, these two would be its arguments
    "*": "{*}",
}


def latex_table(summary: dict[str, Any], scenario: str) -> str:
    """Tables that need no package. Each fits a page, which may break between them.

    An interval stands under its figure; but beside it in a sweep, which has many rows.
    """
    stacked = "sweep" not in summary
    lines = [f"% fgnav {__version__}: {' '.join(scenario.split())}", r"\begingroup\small"]
    for table in tables(summary, _LETTERS, partial(_width, stacked), in_words):
        count, most = len(table.header), _LINES // (1 + stacked)
        begin = _BEGIN + "l" * count + "}"
        title = rf"\multicolumn{{{count}}}{{@{{}}l}}{{\emph{{{_escaped(table.title)}}}}} \\"
        for first in range(0, len(table.rows), most):
            lines += [begin, *[title] * bool(table.title and not first), r"\hline"]
            lines += [_row(map(_name, table.header), stacked=True), r"\hline"]
            for row in table.rows[first : first + most]:
                cells = [*map(_name, row[: table.labels]), *map(_figure, row[table.labels :])]
                lines.append(_row(cells, stacked=stacked))
            lines += [r"\hline", r"\end{tabular*}\par\medskip"]
    return "\n".join([*lines, r"\endgroup", ""])


def _width(stacked: bool, cell: Cell) -> float:
    """In letters, with the space between columns."""
    above, below = len(cell[0]), 0.8 * len(cell[1])
    return 2.4 + (above + below if cell[1][:1] == "[" and not stacked else max(above, below))


def _row(cells: Iterable[Cell], *, stacked: bool) -> str:
    mains, seconds = zip(*cells, strict=True)
    small = [text and rf"{{\scriptsize {text}}}" for text in seconds]
    if stacked and any(small):
        return " & ".join(mains) + " \\\\[-2pt]\n" + " & ".join(small) + r" \\[2pt]"
    return " & ".join(f"{a} {b}".strip() for a, b in zip(mains, small, strict=True)) + r" \\"


def _escaped(text: str) -> str:
    return "".join(_ESCAPES.get(letter, letter) for letter in " ".join(text.split()))


def _name(cell: Cell) -> Cell:
    """With its unit, in which `m2` is an area."""
    name, unit = map(_escaped, cell)
    return name.replace(" - ", " $-$ "), re.sub(r"(?<=[a-z])([23])\b", r"$^\1$", unit)


def _figure(cell: Cell) -> Cell:
    value, interval = (
        text and "$" + re.sub(r"e(-?\d+)", r"{\\cdot}10^{\1}", text) + "$" for text in cell
    )
    return value, interval
