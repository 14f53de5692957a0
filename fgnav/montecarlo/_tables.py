"""A campaign's figures as tables: for the eye, for LaTeX and for a spreadsheet."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from fgnav import __version__

Cell = tuple[str, str]  # a figure and its interval, or a metric and its unit

_COUNTS = ("runs", "failures", "failed")
_TITLES = {
    "own": "Over all runs, with 95% intervals",
    "common": "On the runs that every method finished",
    "difference": "Paired differences, on the same seeds",
}
_OWN_BESIDE_COMMON = "On the runs that each method finished"
# What fits the 345 pt of LaTeX's `article` in \small, and one of its pages.
_LATEX_LETTERS, _LATEX_ROWS = 72, 42
_LATEX_ESCAPES = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's end, these two would be its arguments
    "*": "{*}",
}


class _Figure(NamedTuple):
    """A row of `table.csv`, after the swept parameters."""

    kind: str
    method: str
    metric: str
    unit: str
    value: float
    low: float | None
    high: float | None
    runs: int


class Table(NamedTuple):
    """The first `labels` columns name a row."""

    title: str
    labels: int
    header: list[Cell]
    rows: list[list[Cell]]

    def as_text(self) -> list[list[str]]:
        """The header, and then the rows."""
        header = [f"{name} ({unit})" if unit else name for name, unit in self.header]
        return [header, *([" ".join(filter(None, cell)) for cell in row] for row in self.rows)]


def _figures(part: dict[str, Any]) -> Iterator[_Figure]:
    units = part["units"]
    for kind, block in (("common", part.get("common", {})), ("own", part)):
        for method, own in block.get("methods", {}).items():
            for name, value in own.items():
                if name in _COUNTS:
                    continue
                low, high = block["intervals"][method].get(name, (None, None))
                failures = own.get("failures", 0) * (name != "failure_rate")
                runs = block["runs"] if kind == "common" else own["runs"] - failures
                yield _Figure(kind, method, name, units.get(name, ""), value, low, high, runs)
    for pair, metrics in part["differences"].items():
        for name, found in metrics.items():
            numbers = (found[key] for key in ("mean", "low", "high", "pairs"))
            yield _Figure("difference", pair, name, units[name], *numbers)


def csv_table(summary: dict[str, Any]) -> tuple[list[str], list[list[Any]]]:
    """A row for each figure. Those that pool a sweep have no parameters."""
    parts = summary.get("sweep", [])
    swept = list(parts[0]["parameters"]) if parts else []
    rows = [
        [*(str(part.get("parameters", {}).get(name, "")) for name in swept), *figure]
        for part in (*parts, summary)
        for figure in _figures(part)
    ]
    return [*(f"swept_{n}" if n in _Figure._fields else n for n in swept), *_Figure._fields], rows


def tables(
    summary: dict[str, Any], letters: int, width: Callable[[Cell], float] | None = None
) -> Iterator[Table]:
    """A row for each point and method, and as many metrics side by side as fit in `letters`."""
    width = width or (lambda cell: len(" ".join(cell)) + 2)
    parts = summary.get("sweep") or [summary]
    swept = list(parts[0].get("parameters", ()))
    # A column that says the same in every row of a long table is no use.
    named = not swept or len(summary["methods"]) > 1
    found = [(part.get("parameters", {}), figure) for part in parts for figure in _figures(part)]
    has_common = any("common" in part for part in parts)
    for kind in ("common", "own", "difference"):
        title = _OWN_BESIDE_COMMON if kind == "own" and has_common else _TITLES[kind]
        cells: dict[Cell, dict[tuple[str, ...], Cell]] = {}
        runs: dict[tuple[str, ...], int] = {}
        for point, figure in (each for each in found if each[1].kind == kind):
            row = (*map(str, point.values()), *[figure.method] * named)
            cells.setdefault((figure.metric, figure.unit), {})[row] = _rounded(figure)
            runs[row] = max(runs.get(row, 0), figure.runs * (figure.metric != "failure_rate"))
        names = [*swept, *["method"] * named]
        labels = [[(name, ""), *((row[i], "") for row in runs)] for i, name in enumerate(names)]
        columns = [[("runs", ""), *((str(count), "") for count in runs.values())]]
        for head, own in cells.items():
            columns.append([head, *(own.get(row, ("", "")) for row in runs)])
        groups: list[list[list[Cell]]] = []
        for column in columns if runs else ():
            beside = [*labels, *(groups[-1] if groups else ()), column]
            too_wide = sum(max(map(width, each)) for each in beside) > letters
            if not groups or (too_wide and groups[-1] != columns[:1]):
                groups.append([])
            groups[-1].append(column)
        for index, group in enumerate(groups):
            header, *rows = map(list, zip(*labels, *group, strict=True))
            yield Table("" if index else title, len(labels), header, rows)


def _rounded(figure: _Figure) -> Cell:
    """To three digits, or as many as tell the limits apart."""
    if figure.low is None or figure.high is None or figure.low == figure.high:
        return _digits(figure.value, 3), ""
    ratio = max(abs(figure.value) / (figure.high - figure.low), 1)
    digits = min(max(math.ceil(math.log10(ratio)) + 1, 3), 6)
    value, low, high = (_digits(x, digits) for x in (figure.value, figure.low, figure.high))
    return value, f"[{low}, {high}]"


def _digits(number: float, digits: int) -> str:
    if abs(number) < 1e6 and (number == round(number) or abs(number) >= 10 ** (digits - 1)):
        return str(round(number))
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{number:#.{digits}g}").removesuffix(".")


def text_table(summary: dict[str, Any], letters: int = 100) -> str:
    lines = []
    for table in tables(summary, letters):
        lines += ["", *filter(None, [table.title])]
        header, *rows = table.as_text()
        for column in range(len(summary["sweep"][0]["parameters"]) if "sweep" in summary else 0):
            for row in rows:  # as --set takes it
                row[column] = f"{header[column]}={row[column]}"
            header[column] = ""
        rows.insert(0, header)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join(lines[1:])


def latex_table(summary: dict[str, Any], scenario: str) -> str:
    """Plain `tabular`s that need no package. Each fits a page, which may break between them."""

    def width(cell: Cell) -> float:
        is_figure = cell[1].startswith("[")
        return 2.4 + (len(cell[0]) + 0.8 * len(cell[1]) if is_figure else max(map(len, cell)))

    lines = [f"% fgnav {__version__}: {' '.join(scenario.split())}", r"\begingroup\small\centering"]
    for table in tables(summary, _LATEX_LETTERS, width):
        count = len(table.header)
        title = rf"\multicolumn{{{count}}}{{l}}{{\rlap{{\emph{{{_escaped(table.title)}}}}}}}"
        head = [_row([_escaped(name) for name, _ in table.header])]
        if any(units := [_latex_unit(unit) for _, unit in table.header]):
            head.append(_row(units))
        for first in range(0, len(table.rows), _LATEX_ROWS):
            lines.append(rf"\begin{{tabular}}{{{'l' * count}}}")
            lines += [_row([title])] * bool(table.title and not first)
            lines += [r"\hline", *head, r"\hline"]
            for row in table.rows[first : first + _LATEX_ROWS]:
                names = [_escaped(name) for name, _ in row[: table.labels]]
                lines.append(_row([*names, *map(_latex_figure, row[table.labels :])]))
            lines += [r"\hline", r"\end{tabular}\par\medskip"]
    return "\n".join([*lines, r"\endgroup", ""])


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _escaped(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(letter, letter) for letter in " ".join(text.split()))


def _latex_unit(unit: str) -> str:
    """`m2` is an area."""
    return re.sub(r"(?<=[a-z])([23])\b", r"$^\1$", f"({_escaped(unit)})") if unit else ""


def _latex_figure(cell: Cell) -> str:
    value, interval = (re.sub(r"e(-?\d+)", r"{\\cdot}10^{\1}", text) for text in cell)
    return f"${value}$" * bool(value) + rf" {{\scriptsize${interval}$}}" * bool(interval)
