"""The one table reader, which finds columns and converts their units, and the one CSV writer."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.errors import InputError
from fgnav.io._files.cells import Cells, is_number, split_cells, split_numbers, to_number
from fgnav.io._files.damage import CUT, decode_log, intact_rows, is_rare
from fgnav.io._files.dates import is_date, parts_of
from fgnav.io._files.headers import HeaderLine, Wanted, clean
from fgnav.io._files.notes import collected_notes, note
from fgnav.io._files.text import PathLike, read_bytes, write_atomically
from fgnav.io._files.units import parse_unit

ANY_STEP = 1e4
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NOT_FINITE = re.compile(r"[-+]?(nan|inf(inity)?|ovf)", re.IGNORECASE)  # `ovf` is Arduino's
# Any delimiter, and not the comma alone, since a reader has to guess which one a file has.
_TO_QUOTE = re.compile(r'[,;|"\t\r\n]')
_LARGEST = 1e100  # its square is still finite
_LARGEST_WHOLE = 2.0**53
# What headers have in brackets that says nothing of a unit's size.
_NO_UNIT = ("", "-", "1", "utc", "gpst", "unix", "epoch", "posix", "wgs84", "optional", "distorted")


class Table:
    """The data rows of a file. `select` finds the columns, and the other methods read them.

    Attributes:
        lines: The line of the file on which each row stands.
        columns: After `select`, the position of each column that was found.
        units: The unit that the header states for each of them, if any.
        is_log, torn: Whether it came from `read_log`, and the lines that this set aside.
        longest_step: The most seconds from row to row that are usual for its kind of sensor.
    """

    def __init__(self, path: PathLike, cells: Cells) -> None:
        self.path, self._cells = path, cells
        self.lines, self.header_lines = cells.lines, cells.header_lines
        self.columns: dict[str, int] = {}
        self.units: dict[str, str] = {}
        self.is_log, self.torn, self.longest_step = False, list[int](), ANY_STEP

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def first_row(self) -> list[str]:
        return self._cells.rows[0]

    @property
    def width(self) -> int:
        return len(self.first_row)

    @property
    def delimiter(self) -> str | None:
        """None stands for runs of white space."""
        return self._cells.delimiter

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def refuse(self, rows: Sequence[int], cause: str) -> None:
        """Raise for the first of these bad rows, unless they are a log's occasional damage."""
        if len(rows) and not (self.is_log and is_rare(len(rows), len(self))):
            raise self.error(rows[0], cause)

    def header_with(self, wanted: Wanted) -> HeaderLine | None:
        """The header line that names all `wanted` columns, each by itself or by an alias."""
        for header_line in self.header_lines:
            for aligned in header_line.alignments(self.width):
                known = aligned.known(wanted)
                # A short comment may name the leading columns; a short row is a title.
                leading = aligned.comment and 0 in known.values() and len(wanted) > 2
                if len(known) == len(wanted) and (len(aligned.cells) >= self.width or leading):
                    return aligned
        return None

    def position_of(self, name: str, *aliases: str) -> int | None:
        """Where the header has this column, selected or not."""
        header_line = self.header_with({name: aliases})
        return None if header_line is None else header_line.find(name, aliases)[0][0]

    def named(self, wanted: Wanted) -> dict[str, Sequence[str]]:
        """Those of these columns that the header has: for ones that have no place in the order."""
        return {name: others for name, others in wanted.items() if self.header_with({name: others})}

    def select(
        self, required: Wanted, optional: Wanted | None = None, *, unused: Sequence[str] = ()
    ) -> "Table":
        """Find columns by name or alias; without a header they stand in the order given.

        While an optional column is missing, the header's other names are noted, as one of them
        may be meant for it. `unused` are those that are known to be something else.
        """
        wanted = {**required, **(optional or {})}
        header_line = self.header_with(required)
        if header_line is None:
            return self._select_by_order(required, wanted)
        for name, aliases in wanted.items():
            found = header_line.find(name, aliases)
            if len(found) > 1:
                twice = header_line.cells[found[0][0]]
                raise InputError(f"{self.path}: the header has two columns {clean(twice)!r}")
            if found and found[0][0] not in self.columns.values():
                self.columns[name], self.units[name] = found[0]
        taken = {*self.columns.values(), *header_line.known(dict.fromkeys(unused, ())).values()}
        taken |= {at for at, cell in enumerate(self.first_row) if "time" in self and is_date(cell)}
        others = [cell for at, cell in enumerate(header_line.cells) if cell and at not in taken]
        if others and (missing := [name for name in wanted if name not in self]):
            note(
                f"{self.path}: the header has no {_listed(missing)}, and "
                f"{_listed(others)} {'is' if len(others) == 1 else 'are'} not read"
            )
        return self

    def _select_by_order(self, required: Wanted, wanted: Wanted) -> "Table":
        parted = [parts_of(cell) for cell in self.first_row[:2]] == [(True, False), (False, True)]
        self.columns = dict(zip(wanted, range(parted, self.width), strict=False))
        for header_line in self.header_lines:
            if self._is_header(header_line, wanted):
                self._accept_partial_header(header_line, required, wanted)
                break
        else:
            if self.header_lines and len(self.header_lines[0].cells) == self.width > 1:
                note(
                    f"{self.path}: {' '.join(self.header_lines[0].cells)[:200]!r} is taken for a "
                    f"remark, and the columns for {' '.join(self.columns)}"
                )
        if self.width < len(required):
            raise self.error(0, f"expected the columns {' '.join(required)}, found {self.width}")
        return self

    def _is_header(self, header_line: HeaderLine, wanted: Wanted) -> bool:
        """Whether the line is meant to name the columns, and is no title or prose."""
        known, count = len(header_line.known(wanted)), len(header_line.cells)
        if count == self.width:
            return known >= min(2, count) or (count > 1 and not header_line.comment)
        if count < self.width:
            return known >= 3
        return 2 * known > count or (known >= len(wanted) - 1 > 0 and not header_line.comment)

    def _accept_partial_header(
        self, header_line: HeaderLine, required: Wanted, wanted: Wanted
    ) -> None:
        """One unknown name in a comment can only be the column that the others leave over."""
        known = header_line.known(wanted)
        missing = [name for name in required if name not in known]
        in_order = all(self.columns.get(name) == position for name, position in known.items())
        fits = header_line.comment and len(header_line.cells) == self.width >= len(required)
        if len(missing) != 1 or not in_order or not fits:
            lacks = f"has no column {_listed(missing)}" if missing else "does not fit the rows"
            raise InputError(
                f"{self.path}: the header {lacks}; it has {', '.join(header_line.cells)[:200]}"
            )
        self.columns = {**known, missing[0]: self.columns[missing[0]]}
        self.units = {name: header_line.unit_at(at) for name, at in self.columns.items()}
        taken = header_line.cells[self.columns[missing[0]]]
        note(f"{self.path}: the column {taken[:40]!r} is taken for {missing[0]}")

    def _position(self, column: str | int) -> int:
        return self.columns[column] if isinstance(column, str) else column

    def texts(self, column: str | int) -> list[str]:
        """A column's cells, which may be empty."""
        if self._cells.values is not None:
            with collected_notes():  # they were given when it was first read
                text = decode_log(read_bytes(self.path), self.path)
                text = (
                    intact_rows(text, self.path)[0] if self.is_log else _intact_end(text, self.path)
                )
            self._cells = split_cells(text, self.path)
        at = self._position(column)
        return [row[at] if at < len(row) else "" for row in self._cells.rows]

    def labels(self, column: str | int, *, allow_empty: bool = False) -> list[str]:
        """A column of ids or names. Whole numbers are spelled one way: `7`, `07` and `7.0`."""
        cells = self.texts(column)
        spelled = {cell: self._label(cell) for cell in dict.fromkeys(cells)}
        for cell, label in spelled.items():
            if label.lower() == "nan" or not (label or allow_empty):
                raise self.error(cells.index(cell), f"{_title(column)} is {label or 'empty'}")
        return [spelled[cell] for cell in cells]

    def _label(self, cell: str) -> str:
        if whole := re.fullmatch(r"([-+]?\d{1,30})([.,]0*)?", cell):
            return str(int(whole[1]))
        if re.fullmatch(r"\d[.,]\d+[eE]\+\d{1,2}", cell):  # as numpy.savetxt writes an integer
            value = to_number(cell, self.delimiter)
            return str(int(value)) if value % 1 == 0 else cell
        return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA_STARTS) else cell

    def codes(self, column: str | int) -> tuple[tuple[str, ...], Ints]:
        """The distinct labels, shorter ones first, and each row's index among them."""
        if (values := self._loaded(column)) is not None and _whole(values).all():
            ids = values.astype(np.int64)
            if ids.min() >= 0:
                distinct, codes = _ranks(ids)
                return tuple(map(str, distinct.tolist())), codes
        labels = self.labels(column)
        names = sorted(set(labels), key=lambda name: (len(name), name))
        code_of = {name: index for index, name in enumerate(names)}
        return tuple(names), np.array([code_of[label] for label in labels])

    def _loaded(self, column: str | int) -> Floats | None:
        values, at = self._cells.values, self._position(column)
        return values[at] if values is not None and at < len(values) else None

    def numbers(
        self,
        column: str | int,
        *,
        unit: str | None = None,
        empty: float | None = None,
        nan: bool = False,
    ) -> Floats:
        """A column of finite numbers, converted from the unit that the header states.

        Args:
            unit: The result's, and the file's if it states none. By default, any in SI.
            empty: What an empty cell stands for. By default it is an error.
            nan: Whether a cell may be NaN or infinite, as a log writes for a missing measurement,
                or now and then be garbled in a log. All of these give NaN.
        """
        if (values := self._loaded(column)) is None:
            cells = self.texts(column)
            try:
                values = np.array(cells, dtype=float)
            except ValueError:
                values = np.array([to_number(cell, self.delimiter) for cell in cells])
        odd = np.flatnonzero(~(np.abs(values) < _LARGEST)).tolist()
        if (factor := self.factor(column, unit)) != 1 or odd:
            # Dividing by 1e9 gives the nearest second; multiplying by 1e-9 may not.
            divisor = round(1 / factor)
            values = values / divisor if abs(divisor * factor - 1) < 1e-12 else values * factor
        bad, at = [], self._position(column)
        for row in odd:
            cell = self._cell(row, at)
            values[row] = np.nan if cell or empty is None else empty
            if (cell or empty is None) and not (nan and _NOT_FINITE.fullmatch(cell)):
                bad.append(row)
        if bad:
            found = repr(cell[:40]) if (cell := self._cell(bad[0], at)) else "empty"
            cause = f"{_title(column)} must be a finite number, but is {found}"
            if not nan:
                raise self.error(bad[0], cause)
            self.refuse(bad, cause)
        return values

    def readings(self, column: str | int, unit: str | None = None) -> Floats:
        """A sensor's `numbers`, with NaN where a row has none."""
        return np.array(self.numbers(column, unit=unit, empty=np.nan, nan=True))

    def _cell(self, row: int, at: int) -> str:
        if (values := self._loaded(at)) is not None:
            return self._cells.odd_cells.get((row, at), str(values[row]))
        return self._cells.rows[row][at] if at < self.width else ""

    def stated_unit(self, column: str | int) -> str | None:
        """The unit that the header gives the column. Brackets that hold none are noted."""
        text = self.units.get(column, "") if isinstance(column, str) else ""
        if parse_unit(text) is not None:
            return text
        if text.lower() not in _NO_UNIT:
            note(f"{self.path}: {text!r} after {column} is no known unit; nothing is converted")
        return None

    def factor(self, column: str | int, unit: str | None) -> float:
        """What the column's numbers are multiplied by, to be in `unit`."""
        text = self.stated_unit(column)
        stated, wanted = parse_unit(text or ""), parse_unit(unit or "")
        if stated is None:
            return 1.0
        counts = stated.dimension[-1] != 0
        if counts or (wanted is not None and stated.dimension != wanted.dimension):
            raise InputError(
                f"{self.path}: {column} is in {text}, which cannot be converted to {unit or 'SI'}"
            )
        return stated.size / (wanted.size if wanted else 1.0)

    def integers(self, column: str | int) -> Ints:
        """A column of whole numbers."""
        if self._loaded(column) is None:
            try:
                return np.array(self.texts(column), dtype=np.int64)
            except (ValueError, OverflowError):
                pass
        values = self.numbers(self._position(column) if self.units.get(str(column)) else column)
        for row in np.flatnonzero(~_whole(values)).tolist():
            raise self.error(row, f"{_title(column)} must be a whole number, but is {values[row]}")
        return values.astype(np.int64)

    def matrix(self, columns: Iterable[str | int], **options: Any) -> Floats:
        """Several columns of `numbers` side by side."""
        return np.column_stack([self.numbers(column, **options) for column in columns])

    def release(self) -> None:
        """Free the cells of a long table. Its errors can still name their lines."""
        self._cells = Cells(self._cells.rows[:1], self.lines, self.header_lines, self.delimiter)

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
    """Split a text file into rows and cells; `Table.select` then finds the columns.

    Its lines may count the frames, so only at its end is a torn row set aside.
    """
    return parse_table(_intact_end(decode_log(read_bytes(path), path), path), path)


def _intact_end(text: str, path: PathLike) -> str:
    if text.endswith("\n") and not text.endswith(f"{CUT}\n"):
        return text
    last = text.count("\n", 0, -1) + 1
    with collected_notes():
        is_torn = last in intact_rows(text, path)[1]
    if is_torn:
        note(f"{path}: its last row is torn, and is set aside")
    return text[: text.rfind("\n", 0, -1) + 1] if is_torn else text


def read_log(path: PathLike, *, longest_step: float = ANY_STEP) -> Table:
    """As `read_table`, for what a logger wrote row by row: damaged rows are set aside."""
    return parse_log(decode_log(read_bytes(path), path), path, longest_step=longest_step)


def parse_log(text: str, path: PathLike, *, longest_step: float = ANY_STEP) -> Table:
    text, torn = intact_rows(text, path)
    table = parse_table(text, path)
    table.is_log, table.torn, table.longest_step = True, torn, longest_step
    return table


def parse_table(text: str, path: PathLike) -> Table:
    """The table in `text`, which is the content of `path`."""
    # A table of numbers goes back to its file for the text of a cell; a pipe cannot be read twice.
    cells = split_numbers(text, path) if Path(path).is_file() else None
    return Table(path, cells or split_cells(text, path))


def _whole(values: Floats) -> np.typing.NDArray[np.bool_]:
    return np.asarray((np.rint(values) == values) & (np.abs(values) < _LARGEST_WHOLE))


def _ranks(ids: Ints) -> tuple[Ints, Ints]:
    """As `np.unique` with its inverse, without a sort where the ids are dense."""
    if ids.max() > 4 * len(ids):
        distinct = np.unique(ids)
        return distinct, np.searchsorted(distinct, ids)
    present = np.zeros(ids.max() + 1, dtype=bool)
    present[ids] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[ids]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:8]) + (", ..." if len(names) > 8 else "")


def _title(column: str | int) -> str:
    return column if isinstance(column, str) else f"column {column + 1}"


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> str:
        if isinstance(value, float | np.floating):
            return repr(float(value))
        text = "" if value is None else str(value)
        if isinstance(value, str) and text.startswith(_FORMULA_STARTS) and not is_number(text):
            text = f"'{text}"
        return '"' + text.replace('"', '""') + '"' if _TO_QUOTE.search(text) else text

    lines = (",".join(map(cell, row)) or '""' for row in chain([header], rows))
    write_atomically(path, "".join(f"{line}\n" for line in lines))
