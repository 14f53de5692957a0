"""The one table reader, for files as people really save them, and the one CSV writer."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.errors import InputError
from fgnav.io._files.text import PathLike, read_text, write_atomically

# A spreadsheet's error value in the first cell is no comment.
_COMMENT = re.compile(r'[\t"]*(#(?!N/A|DIV/0|VALUE!|REF!|NAME\?|NUM!|NULL!)|%|//)')
_NUMBER = re.compile(
    r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE
)
_UNIT = re.compile(r"\s*[(\[].*[)\]]\s*$")
_QUOTED = re.compile(r'"[^"]*"')
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass
class Table:
    """The data rows of a file as text, with the line on which each stands.

    Attributes:
        headings: The rows and comments above the data, nearest first, split into cells.
        header: Whether the nearest heading is a proper row, and not a comment.
        columns: After `select`, the position of each column that was found.
    """

    path: PathLike
    rows: list[list[str]]
    lines: list[int]
    headings: list[list[str]]
    header: bool
    decimal_comma: bool
    columns: dict[str, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def heading_with(self, wanted: Mapping[str, Sequence[str]]) -> list[str] | None:
        """The cleaned heading that names all `wanted` columns, each by itself or by an alias."""
        for heading in self.headings:
            names = [_clean(cell) for cell in heading]
            if len(names) >= self.width and all(
                _find(names, name, aliases) is not None for name, aliases in wanted.items()
            ):
                return names
        return None

    def select(
        self,
        required: Mapping[str, Sequence[str]],
        optional: Mapping[str, Sequence[str]] | None = None,
    ) -> "Table":
        """Find columns by name or alias; without a header they stand in the order given."""
        wanted = {**required, **(optional or {})}
        names = self.heading_with(required)
        if names is None:
            self._require_no_header(required)
            self.columns = dict(zip(wanted, range(self.width), strict=False))
            return self
        for name, aliases in wanted.items():
            if (position := _find(names, name, aliases)) is not None:
                if names.count(names[position]) > 1:
                    raise InputError(f"{self.path}: the header has two columns {names[position]!r}")
                self.columns[name] = position
        return self

    def _require_no_header(self, required: Mapping[str, Sequence[str]]) -> None:
        heading = self.headings[0] if self.header else []
        names = [_clean(cell) for cell in heading]
        missing = [name for name, other in required.items() if _find(names, name, other) is None]
        # Any other line above the data is a title.
        if len(heading) == self.width > 1 or (len(heading) > self.width and len(missing) < 2):
            raise InputError(
                f"{self.path}: the header has no column {', '.join(map(repr, missing))}; "
                f"it has {', '.join(heading)[:200]}"
            )
        if self.width < len(required):
            raise self.error(0, f"expected the columns {' '.join(required)}, found {self.width}")

    def texts(self, column: str | int) -> list[str]:
        """A column's cells, which may be empty."""
        at = self.columns[column] if isinstance(column, str) else column
        return [row[at] if at < len(row) else "" for row in self.rows]

    def labels(self, column: str | int, *, allow_empty: bool = False) -> list[str]:
        """A column of ids or names. Whole numbers are spelled one way: `7`, `07` and `7.0`."""
        cells = self.texts(column)
        spelled = {cell: self._label(cell) for cell in set(cells)}
        for cell, label in spelled.items():
            if label.lower() == "nan" or not (label or allow_empty):
                raise self.error(cells.index(cell), f"{_title(column)} is {label or 'empty'}")
        return [spelled[cell] for cell in cells]

    def _label(self, cell: str) -> str:
        if whole := re.fullmatch(r"([-+]?\d{1,30})([.,]0*)?", cell):
            return str(int(whole[1]))
        if re.fullmatch(r"\d[.,]\d+[eE]\+\d{1,2}", cell) and (value := self._number(cell)) % 1 == 0:
            return str(int(value))  # as numpy.savetxt writes an integer
        return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA_STARTS) else cell

    def numbers(self, column: str | int, *, empty: float | None = None) -> Floats:
        """A column of finite numbers. An empty cell is an error unless `empty` stands in."""
        cells = self.texts(column)
        try:
            values = np.array(cells, dtype=float)
        except ValueError:
            values = np.array([self._number(cell) for cell in cells])
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if cells[row] or empty is None:
                found = repr(cells[row][:40]) if cells[row] else "empty"
                raise self.error(row, f"{_title(column)} must be a finite number, but is {found}")
            values[row] = empty
        return values

    def _number(self, cell: str) -> float:
        if not _NUMBER.fullmatch(cell):
            return np.nan
        if not self.decimal_comma and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
            return np.nan  # a thousand and more, or one and a bit?
        return float(cell.replace(",", ".").replace("\u2212", "-"))

    def integers(self, column: str | int) -> Ints:
        """A column of whole numbers."""
        try:
            return np.array(self.texts(column), dtype=np.int64)
        except (ValueError, OverflowError):
            values = self.numbers(column)
        for row in np.flatnonzero((values % 1 != 0) | (np.abs(values) > 2**53)).tolist():
            raise self.error(row, f"{_title(column)} must be a whole number, but is {values[row]}")
        return values.astype(np.int64)

    def matrix(self, columns: Iterable[str | int]) -> Floats:
        """Several columns of numbers side by side."""
        return np.column_stack([self.numbers(column) for column in columns])

    def require_unique(self, what: str, *keys: Any) -> None:
        """Name the first row that repeats an earlier one in all of `keys`."""
        arrays = [np.asarray(key) for key in keys]
        order = np.lexsort(arrays)
        same = np.all([key[order][1:] == key[order][:-1] for key in arrays], axis=0)
        if same.any():
            earlier, later = min(
                zip(order[:-1][same], order[1:][same], strict=True), key=lambda p: p[1]
            )
            raise self.error(later, f"the same {what} as on line {self.lines[earlier]}")


def read_table(path: PathLike) -> Table:
    """Split a text file into rows and cells; `Table.select` then finds the columns."""
    lines = [line.strip(" \xa0") for line in read_text(path).split("\n")]
    numbers = [
        number
        for number, line in enumerate(lines, 1)
        if line.strip(',;\t" ') and not _COMMENT.match(line) and line[:4] != "sep="
    ]
    content = [_without_remark(lines[number - 1]) for number in numbers]
    delimiter = _delimiter(content[:: len(content) // 200 + 1])
    rows = [_split(line, delimiter) for line in content]
    first = _first_data_row(rows)
    if first == len(rows):
        raise InputError(f"{path}: the file has no data rows")
    above = [line for line in lines[: numbers[first] - 1] if line.strip(',;\t" ')][::-1][:20]
    headings = [_heading(line, delimiter, len(rows[first])) for line in above]
    if header := first > 0:
        headings.insert(0, _heading(content[first - 1], delimiter, len(rows[first])))
    table = Table(path, rows[first:], numbers[first:], headings, header, delimiter != ",")
    _require_even_rows(table, len(headings[0]) if header and delimiter else 0)
    if table.rows[-1][0].lower().rstrip(":") in _TOTALS:
        raise table.error(len(table) - 1, "this row is a total, not data; take it out")
    return table


def _without_remark(line: str) -> str:
    return line if " #" not in line or '"' in line else re.split(r" #(?: |$)", line)[0]


def _delimiter(sample: list[str]) -> str | None:
    """None stands for runs of white space."""
    bare = [_QUOTED.sub("q", line) for line in sample]
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in line for line in bare) > len(bare):
            parts = [line.split(delimiter) for line in bare]
            # Spaces between numbers: the commas are decimal marks, or the tabs are only padding.
            spaced = sum(
                any(len(words := part.split()) > 1 and all(map(_is_number, words)) for part in row)
                for row in parts
            )
            return None if delimiter in "\t," and 2 * spaced > len(bare) else delimiter
    return None


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        text = line if delimiter else line.replace("\t", " ")
        cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    elif delimiter is None:
        return line.split()
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _first_data_row(rows: list[list[str]]) -> int:
    """Titles and headers are the leading rows that have no number where most rows have one."""
    sample = rows[:: len(rows) // 50 + 1]
    sample = sample[len(sample) // 2 :]
    counts = Counter(at for row in sample for at, cell in enumerate(row) if _is_number(cell))
    numeric = [at for at, count in counts.items() if 2 * count > len(sample)]
    for index, row in enumerate(rows):
        hits = sum(at < len(row) and _is_number(row[at]) for at in numeric)
        words = sum(bool(cell) and not _is_number(cell) for cell in row)
        usual_words = sum(bool(cell) and not _is_number(cell) for cell in sample[-1])
        if hits and (2 * hits > len(numeric) or words <= usual_words + 1):
            return index
    return len(rows)


def _heading(line: str, delimiter: str | None, width: int) -> list[str]:
    text = line.lstrip("#%/ ")
    if delimiter is None:
        text = re.sub(r"\s*[(\[][^)\]]*[)\]]", "", text)
        return _split(text, "," if text.count(",") >= width - 1 > 0 else None)
    cells = _split(text, delimiter)
    return cells if sum(map(bool, cells)) > 1 or width == 1 else cells[:1]


def _require_even_rows(table: Table, header_width: int) -> None:
    """A row with a cell too many or too few would put its values in the wrong columns."""
    widths = Counter(map(len, table.rows))
    if len(widths) == 1 and not 1 < header_width < len([c for c in table.rows[0] if c]):
        return
    usual = header_width if header_width > 1 else widths.most_common(1)[0][0]
    for index, row in enumerate(table.rows):
        if any(row[usual:]) or (len(row) < usual and header_width <= 1):
            raise table.error(index, f"expected {usual} values, found {len(row)}")
        row[:] = (row + [""] * usual)[:usual]


def _clean(cell: str) -> str:
    return re.sub(r"[\s_.-]+", "", _UNIT.sub("", cell)).lower()


def _find(names: list[str], name: str, aliases: Sequence[str]) -> int | None:
    return next((names.index(c) for c in map(_clean, (name, *aliases)) if c in names), None)


def _title(column: str | int) -> str:
    return column if isinstance(column, str) else f"column {column + 1}"


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and value.startswith(_FORMULA_STARTS) and not _is_number(value):
            return f"'{value}"
        return repr(float(value)) if isinstance(value, float | np.floating) else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([cell(value) for value in row] for row in rows)
    write_atomically(path, text.getvalue())
