"""The lines above a table's data, and the names and units that they give its columns."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from fgnav.io._files.units import parse_unit

Wanted = Mapping[str, Sequence[str]]
"""Columns by our name for each, with its other names."""

_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")
# What `rostopic echo -p` and `ros2 topic echo --csv` put before a field's own name.
_MESSAGE_PATH = re.compile(r"^(field\.|/\S*?[/.](?=header|pose|twist|angular|linear))")
_LONGEST_NAME = 200
COUNTER = "timecounter"
"""Stands for a column that is named only by its unit of time, as `millis()` is."""


@dataclass(frozen=True)
class HeaderLine:
    """One line, split into cells. A comment may be prose; a proper row of full width is not."""

    cells: tuple[str, ...]
    comment: bool

    def find(self, name: str, aliases: Sequence[str]) -> list[tuple[int, str]]:
        """The position and the stated unit of each cell that has the first name to occur."""
        for candidate in map(clean, (name, *aliases)):
            found = [
                (position, unit)
                for position, cell in enumerate(self.cells)
                if (unit := _readings(cell[:_LONGEST_NAME]).get(candidate)) is not None
            ]
            if found:
                return found
        return []

    def known(self, wanted: Wanted) -> dict[str, int]:
        """The position of each of the `wanted` columns that is named here."""
        found = {name: self.find(name, aliases) for name, aliases in wanted.items()}
        return {name: places[0][0] for name, places in found.items() if places}

    def alignments(self, width: int) -> Iterator["HeaderLine"]:
        """The ways to lay the cells over `width` columns: a comment may have words around them."""
        spare = len(self.cells) - width if self.comment else 0
        for start in range(min(max(spare, 0), 20) + 1):
            yield HeaderLine(self.cells[start : start + width], True) if spare > 0 else self

    def unit_at(self, position: int) -> str:
        """The unit in a cell whose name is not known."""
        cell = self.cells[position][:_LONGEST_NAME] if position < len(self.cells) else ""
        return next(filter(None, _readings(cell).values()), "")


def clean(name: str) -> str:
    return re.sub(r"[\s_./-]+", "", name).lower()


@lru_cache(maxsize=1024)
def _readings(cell: str) -> dict[str, str]:
    """Each name that the cell may stand for, with the unit that the rest of it then states."""
    cell = _MESSAGE_PATH.sub("", cell.lstrip("#% "))  # a spreadsheet quotes or moves the mark
    if brackets := _BRACKETS.search(cell):
        name = cell[: brackets.start()]
        return {each: brackets[1].strip() or unit for each, unit in _readings(name).items()}
    readings = {clean(cell): ""}
    if cell.lower() in ("millis", "micros", "milliseconds", "microseconds", "ms", "us"):
        readings[COUNTER] = cell
    words = re.split(r"[\s_/]+|(?<=[a-z])(?=[A-Z])", cell)
    for count in range(1, min(len(words), 4)):
        unit = "/".join(word for word in words[-count:] if word != "per")
        if parse_unit(unit) and not unit.startswith("in/"):
            rest = words[:-count]
            readings[clean("".join(rest[:-1] if rest[-1] == "in" else rest))] = unit
    return readings
