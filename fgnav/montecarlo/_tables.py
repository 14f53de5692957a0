"""A campaign's figures as tables: for the eye and for a spreadsheet."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

Cell = tuple[str, str]  # a figure and its interval, or a metric and its unit

_COUNTS = ("runs", "failures", "failed")
_TITLES = {
    "common": "On the runs that every method finished, with 95% intervals",
    "own": "Over all runs, with 95% intervals",
    "difference": "Paired differences, on the same seeds",
}
_OWN_BESIDE_COMMON = "On the runs that each method finished"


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
    """The first `labels` columns name a row. A metric has a column in a sweep, and else a row."""

    title: str
    labels: int
    header: list[Cell]
    rows: list[list[Cell]]

    def as_text(self) -> list[list[str]]:
        """The header, and then the rows."""
        return [[" ".join(filter(None, c)) for c in row] for row in (self.header, *self.rows)]


def in_words(metric: str) -> str:
    words = metric.split("_")
    return " ".join(w.upper() if w in ("rmse", "rms", "nees", "ate") else w for w in words)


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


def _inline_width(cell: Cell) -> float:
    return len(" ".join(cell)) + 2


def tables(
    summary: dict[str, Any],
    letters: int,
    width: Callable[[Cell], float] = _inline_width,
    spelt: Callable[[str], str] = str,
) -> Iterator[Table]:
    """Each has as many columns as fit in `letters`. `spelt` gives a metric's name."""
    parts = summary.get("sweep") or [summary]
    swept = list(parts[0].get("parameters", ()))
    named = not swept or len(summary["methods"]) > 1
    found = [(part.get("parameters", {}), figure) for part in parts for figure in _figures(part)]
    has_common = any("common" in part for part in parts)
    for kind, title in _TITLES.items():
        cells: dict[Cell, dict[tuple[str, ...], Cell]] = {}
        runs: dict[tuple[str, ...], int] = {}
        for point, figure in (each for each in found if each[1].kind == kind):
            row = (*map(str, point.values()), *[figure.method] * named)
            head = spelt(figure.metric), figure.unit and f"({figure.unit})"
            cells.setdefault(head, {})[row] = _rounded(figure)
            runs[row] = max(runs.get(row, 0), figure.runs * (figure.metric != "failure_rate"))
        names = [*swept, *["method"] * named] if swept else [""]
        columns = [[(name, ""), *((row[i], "") for row in runs)] for i, name in enumerate(names)]
        columns.append([("runs", ""), *((str(count), "") for count in runs.values())])
        for head, own in cells.items():
            columns.append([head, *(own.get(row, ("", "")) for row in runs)])
        if not swept:
            columns = list(map(list, zip(*columns, strict=True)))
        labels, groups = columns[: len(names)], list[list[list[Cell]]]()
        for column in columns[len(names) :] if runs else ():
            beside = [*labels, *(groups[-1] if groups else ()), column]
            if not groups or sum(max(map(width, each)) for each in beside) > letters:
                groups.append([])
            groups[-1].append(column)
        title = _OWN_BESIDE_COMMON if kind == "own" and has_common else title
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


def text_table(summary: dict[str, Any], letters: int = 112) -> str:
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
