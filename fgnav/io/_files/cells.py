"""Text to rows of cells, for files as people really save them."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._files.dates import WITH_SPACES, is_date
from fgnav.io._files.headers import HeaderLine
from fgnav.io._files.text import PathLike
from fgnav.io._files.units import parse_unit

MAX_LINE_LENGTH = 1 << 16

# A spreadsheet's error value in the first cell is no comment.
_COMMENT = re.compile(r'[\t"]*(#(?!N/A|DIV/0|VALUE!|REF!|NAME\?|NUM!|NULL!)|%|//)')
_NUMBER = re.compile(
    r"[-+\u2212]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE
)
_LABEL = re.compile(r"^([\w ]{1,40}[:=]|(columns?|format|fields|header)\b)\s*", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_FULL_WIDTH = {code + 0xFEE0: code for code in b"+,-."}
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_BLOCK = 1 << 20  # characters of a long table that are parsed at once
_HEAD = 1 << 16  # characters from which its delimiter and header are found
_HEAD_LINES = 200
_MOST_ODD_CELLS = 10_000  # with more cells that are no numbers, it is read as text


@dataclass
class Cells:
    """The data rows of a file, with the line on which each stands.

    Attributes:
        rows: As text. With `values`, only the first of them.
        header_lines: The rows and comments above the data, nearest first.
        delimiter: None stands for runs of white space.
        values: The columns of a long table of numbers. What is no number is NaN there, and
            stands in `odd_cells` under its row and column.
    """

    rows: list[list[str]]
    lines: list[int] | np.typing.NDArray[np.int32]
    header_lines: list[HeaderLine]
    delimiter: str | None
    values: list[Floats] | None = None
    odd_cells: dict[tuple[int, int], str] = field(default_factory=dict)


def split_cells(text: str, path: PathLike) -> Cells:
    lines = text.split("\n")
    numbers, content = _content(lines, 1, path)
    delimiter = _delimiter(content[:: len(content) // 200 + 1])
    rows = [_split(line, delimiter) for line in content]
    first = _first_data_row(rows)
    if first == len(rows):
        raise InputError(f"{path}: the file has no data rows")
    above = [line.strip(" \xa0") for line in lines[: numbers[first] - 1]]
    header_lines = _header_lines(above, delimiter, len(rows[first]))
    cells = Cells(rows[first:], numbers[first:], header_lines, delimiter)
    header = header_lines[0].cells if first > 0 and delimiter else ()
    _require_even_rows(cells, len(header), path)
    _require_no_total(cells.rows[-1], numbers[-1], path)
    return cells


def first_data_line(lines: list[str], path: PathLike) -> tuple[int, str | None]:
    """Its index and the delimiter, from the table's head."""
    numbers, content = _content(lines[:_HEAD_LINES], 1, path)
    delimiter = _delimiter(content)
    first = _first_data_row([_split(line, delimiter) for line in content])
    return [*numbers, len(lines) + 1][first] - 1, delimiter


def row_of(line: str, delimiter: str | None) -> list[str]:
    """No cells for a blank line or a comment."""
    line = line.strip(" \xa0")[:MAX_LINE_LENGTH]
    return (
        [] if _is_blank(line) or _COMMENT.match(line) else _split(_without_remark(line), delimiter)
    )


def split_numbers(text: str, path: PathLike) -> Cells | None:
    """As `split_cells`, in compiled code and a tenth of the memory. None unless the text is a
    long table of numbers."""
    if len(text) < 4 * _HEAD:
        return None
    try:
        head = split_cells(text[: text.rfind("\n", 0, _HEAD)], path)
    except InputError:
        return None
    width, capacity = len(head.rows[0]), text.count("\n") + 1
    if width * capacity > len(text) or not all(map(is_number, head.rows[0])):
        return None
    cells = Cells(head.rows[:1], [], head.header_lines, head.delimiter)
    columns, lines = [np.empty(capacity) for _ in range(width)], np.empty(capacity, np.int32)
    line, count = int(head.lines[0]), 0
    start = sum(len(skipped) + 1 for skipped in text[:_HEAD].split("\n")[: line - 1])
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        block = text[start:end]
        values, numbers = _block(block, line, count, cells, path)
        if len(cells.odd_cells) > _MOST_ODD_CELLS:
            return None
        for column, part in zip(columns, values.T, strict=True):
            column[count : count + len(values)] = part
        lines[count : count + len(values)] = numbers
        start, line, count = end, line + block.count("\n"), count + len(values)
    cells.values, cells.lines = [column[:count] for column in columns], lines[:count]
    return cells


def _block(
    text: str, first_line: int, first_row: int, cells: Cells, path: PathLike
) -> tuple[Floats, list[int] | np.typing.NDArray[np.int64]]:
    """Some lines as numbers, and where they stand."""
    width, delimiter = len(cells.rows[0]), cells.delimiter
    plain = text if delimiter == "," else text.replace(",", ".")
    lines = plain.removesuffix("\n").split("\n")
    if (values := _load(lines, delimiter, width)) is not None:
        return values, np.arange(first_line, first_line + len(lines))
    numbers, content = _content(text.split("\n"), first_line, path)
    rows = [_split(line, delimiter) for line in content]
    values = np.empty((len(rows), width))
    for index, (row, number) in enumerate(zip(rows, numbers, strict=True)):
        _require_no_total(row, number, path)
        if any(row[width:]) or len(row) < width:
            raise InputError(f"{path}, line {number}: expected {width} values, found {len(row)}")
        values[index] = parsed = [to_number(cell, delimiter) for cell in row[:width]]
        odd = (at for at, value in enumerate(parsed) if value != value)
        cells.odd_cells.update({(first_row + index, at): row[at] for at in odd})
    return values, numbers


def _load(lines: list[str], delimiter: str | None, width: int) -> Floats | None:
    """None unless each line is `width` plain numbers."""
    if not lines[0].strip():
        return None
    try:
        values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return values if values.shape == (len(lines), width) else None


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def to_number(cell: str, delimiter: str | None) -> float:
    """NaN for what is no number."""
    if not is_number(cell := cell if cell.isascii() else cell.translate(_FULL_WIDTH)):
        return np.nan
    if delimiter == "," and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
        return np.nan  # a thousand and more, or one and a bit?
    return float(cell.replace(",", ".").replace("\u2212", "-"))


def _content(lines: list[str], first_line: int, path: PathLike) -> tuple[list[int], list[str]]:
    """The lines that are neither blank nor comments, and their numbers."""
    numbers, content = [], []
    for number, line in enumerate(lines, first_line):
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(f"{path}, line {number}: it has over {MAX_LINE_LENGTH} characters")
        line = line.strip(" \xa0")
        if not _is_blank(line) and not _COMMENT.match(line):
            numbers.append(number)
            content.append(_without_remark(line))
    return numbers, content


def _is_blank(line: str) -> bool:
    return not line.strip(',;\t" ').strip() or line[:4] == "sep="


def _without_remark(line: str) -> str:
    return line if " #" not in line or '"' in line else re.split(r" #(?: |$)", line)[0]


def _delimiter(sample: list[str]) -> str | None:
    bare = [_QUOTED.sub("q", line) for line in sample]
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in line for line in bare) > len(bare):
            parts = [line.split(delimiter) for line in bare]
            # Spaces between numbers: the commas are decimal marks, or the tabs are only padding.
            spaced = sum(
                any(len(words := part.split()) > 1 and all(map(is_number, words)) for part in row)
                for row in parts
            )
            return None if delimiter in "\t," and 2 * spaced > len(bare) else delimiter
    return None


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        text = line if delimiter else line.replace("\t", " ")
        cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    elif delimiter is None:
        cells = WITH_SPACES.findall(line) if ":" in line else line.split()
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells] or [""]


def _first_data_row(rows: list[list[str]]) -> int:
    """Titles and headers are the leading rows that have no number where most rows have one."""
    sample = rows[:: len(rows) // 50 + 1]
    sample = sample[len(sample) // 2 :]
    counts = Counter(at for row in sample for at, cell in enumerate(row) if is_value(cell))
    numeric = [at for at, count in counts.items() if 2 * count >= len(sample)]
    for index, row in enumerate(rows):
        hits = sum(at < len(row) and is_value(row[at]) for at in numeric)
        words = sum(bool(cell) and not is_value(cell) for cell in row)
        usual_words = sum(bool(cell) and not is_value(cell) for cell in sample[-1])
        if hits and (2 * hits > len(numeric) or words <= usual_words + 1):
            return index
    return len(rows)


def _header_lines(above: list[str], delimiter: str | None, width: int) -> list[HeaderLine]:
    """The nearest proper row comes first, and a row of units is joined to the row above it."""
    nearest = [line for line in reversed(above) if not _is_blank(line)][:20]
    header_lines = [_header_line(line, delimiter, width) for line in nearest]
    if len(header_lines) > 1 and len(header_lines[0].cells) == len(header_lines[1].cells):
        units = [cell.strip("[]()-") for cell in header_lines[0].cells]
        if any(units) and all(parse_unit(unit) for unit in units if unit):
            pairs = zip(header_lines[1].cells, units, strict=True)
            cells = tuple(f"{name} [{unit}]" if unit else name for name, unit in pairs)
            header_lines[:2] = [
                HeaderLine(cells, header_lines[0].comment and header_lines[1].comment)
            ]
    rows = [header_line for header_line in header_lines if not header_line.comment]
    return rows[:1] + header_lines


def _header_line(line: str, delimiter: str | None, width: int) -> HeaderLine:
    comment = _COMMENT.match(line) is not None
    text = line.lstrip("#%/ ") if comment else _without_remark(line)
    if comment and not re.match(r"(time|frame)\w*\s*[:=]", text, re.IGNORECASE):
        text = _LABEL.sub("", text)
    own = delimiter if delimiter and (delimiter in text or not comment) else None
    own = own or next((mark for mark in ",;" if text.count(mark) >= width - 1 > 0), None)
    if own is not None:
        cells = _split(text, own)
        cells = cells if sum(map(bool, cells)) > 1 or width == 1 else cells[:1]
    elif len(spaced := re.split(r"\s{2,}|\t", text.strip())) == width > 1:
        cells = [name.strip('" ') for name in spaced]  # names of several words, set wider apart
    else:  # a unit in brackets stays with its name
        words = re.findall(r'"[^"]*"|[^\s(\[]*(?: ?[(\[][^()\[\]]{0,40}[)\]])|\S+', text)
        cells = [word.strip('" ') for word in words]
    if delimiter is None and len(cells) == width + 1:  # a date and its time are one cell
        cells = [cell for cell in cells if cell.lower() != "date"]
    return HeaderLine(tuple(cells), comment)


def _require_even_rows(cells: Cells, header_width: int, path: PathLike) -> None:
    """A row with a cell too many or too few would put its values in the wrong columns."""
    rows = cells.rows
    widths = Counter(map(len, rows))
    if len(widths) > 1 or 1 < header_width < sum(map(bool, rows[0])):
        usual = header_width if header_width > 1 else widths.most_common(1)[0][0]
        for row, line in zip(rows, cells.lines, strict=True):
            if any(row[usual:]) or (len(row) < usual and header_width <= 1):
                raise InputError(f"{path}, line {line}: expected {usual} values, found {len(row)}")
            row[:] = (row + [""] * usual)[:usual]
    if len(rows[0]) > max(header_width, 4) and not any(row[-1] for row in rows):
        for row in rows:  # a delimiter closes each line
            row.pop()


def _require_no_total(row: list[str], line: int, path: PathLike) -> None:
    if row[0].lower().rstrip(":") in _TOTALS:
        raise InputError(f"{path}, line {line}: this row is a total, not data; take it out")
