"""A log as a power cut or a restart leaves it: zero bytes, torn rows, and the header again.

A torn row has a count of cells unlike the other rows', or a last number that is cut short. Another
header than the first is an error.
"""

import re
from collections import Counter

from fgnav.errors import InputError
from fgnav.io._files.cells import first_data_line, is_value, row_of
from fgnav.io._files.notes import counted, note
from fgnav.io._files.text import PathLike, decode_text

CUT = "\ufffd"
"""Ends a line that the log's unwritten bytes cut off."""
_UNWRITTEN = re.compile(rb"\0+|\xff{8,}")  # a file system's blocks, and erased flash
_LAST_NUMBER = re.compile(r"[-+]?(\d+)(?:[.,](\d*))?")
_SAMPLE = 20  # rows that show how the last column is written


def decode_log(data: bytes, path: PathLike) -> str:
    """As `decode_text`, less the stretches that were never written."""
    first = _UNWRITTEN.search(data) if b"\0" in data or b"\xff" * 8 in data else None
    if first is None or first.start() < 16:  # UTF-16 has zeros from the start
        return decode_text(data, path)
    parts = [decode_text(part, path) for part in _UNWRITTEN.split(data)]
    note(f"{path}: it has bytes that were never written, as after a power cut; they are skipped")
    ended = (part if part[-1:] in "\n" else f"{part}{CUT}\n" for part in parts[:-1])
    return "".join(ended) + parts[-1]


def is_rare(count: int, rows: int) -> bool:
    """Whether so many bad rows are damage. More mean that the file is of another form."""
    return count <= max(2, rows // 5) and 2 * count < rows


def intact_rows(text: str, path: PathLike) -> tuple[str, list[int]]:
    """The text with its damaged lines left blank, and the numbers of those that held a row."""
    lines = text.split("\n")
    first, delimiter = first_data_line(lines, path)
    rows = {
        at: line.count(delimiter) + 1 if delimiter else len(line.split())
        for at, line in enumerate(lines[first:], first)
        if line
    }
    if not rows:
        return text, []
    usual, headers = Counter(rows.values()).most_common(1)[0][0], set(lines[:first])
    model = next(lines[at] for at, count in rows.items() if count == usual)
    width, torn, repeats = len(row_of(model, delimiter)), [], []
    for at, count in rows.items():
        line = lines[at]
        if count == usual and line[-1] != CUT and line[0].isdigit():
            continue
        if not (cells := row_of(line, delimiter)):
            continue
        if line in headers:
            repeats.append(at)
        elif len(cells) < width or any(cells[width:]) or line[-1] == CUT:
            torn.append(at)
        elif not any(map(is_value, cells)) and _names_columns(cells, headers, delimiter):
            raise InputError(f"{path}, line {at + 1}: another header begins; split the file here")
    whole = sorted(rows.keys() - {*torn, *repeats})
    ends = {len(lines) - 1, *(at - 1 for at in repeats)}
    torn += _cut_in_last_cell(lines, whole, ends, delimiter)
    if not is_rare(len(torn), len(rows)):
        torn = [at for at in torn if lines[at][-1] == CUT]
    if not torn and not repeats:
        return text, []
    for at in (*torn, *repeats):
        lines[at] = ""
    if repeats:
        note(f"{path}: {counted(len(repeats), 'repeated header line')} skipped")
    if torn:
        note(f"{path}: {counted(len(torn), 'torn row')} set aside, from line {min(torn) + 1}")
    return "\n".join(lines), sorted(at + 1 for at in torn)


def _names_columns(cells: list[str], headers: set[str], delimiter: str | None) -> bool:
    return any(cell and cell in row_of(line, delimiter) for line in headers for cell in cells)


def _cut_in_last_cell(
    lines: list[str], whole: list[int], ends: set[int], delimiter: str | None
) -> list[int]:
    """Rows whose last number is shorter than the logger writes it.

    A logger with a fixed count of decimals shows that in any row. Otherwise only a row at one of
    the `ends`, where the logger stopped, is suspect.
    """

    def digits(at: int) -> tuple[int, int] | None:
        """The count of decimals, or else of whole digits."""
        found = _LAST_NUMBER.fullmatch((row_of(lines[at], delimiter) or [""])[-1])
        return found and (len(found[2] or ""), 0 if found[2] else len(found[1]))

    sample = [at for at in whole[:: len(whole) // _SAMPLE + 1] if at not in ends]
    lengths = [length for at in sample if (length := digits(at))]
    if len(lengths) < 3:
        return []
    (decimals, _), count = Counter(lengths).most_common(1)[0]
    padded = any(lines[at][-1] == "0" and digits(at) == (decimals, 0) for at in sample)
    if decimals > 1 and padded and count >= len(lengths) - 1:
        least, mark = (decimals, 0), "." if delimiter == "," else ".,"
        suspects = [at for at in whole if lines[at][-decimals - 1 :][0] not in mark]
    else:
        suspects, least = [at for at in whole[1:] if at in ends], min(lengths)
    return [at for at in suspects if (digits(at) or least) < least]
