"""Pairs of start and goal: a Moving AI `.scen`, or a table."""

import re
from pathlib import Path

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._files.notes import note
from fgnav.io._files.table import read_table
from fgnav.io._files.text import PathLike, read_text
from fgnav.planning import Map

COLUMNS = {"start_x": ("sx",), "start_y": ("sy",), "goal_x": ("gx",), "goal_y": ("gy",)}
_HEADINGS = {
    f"{end}_yaw": (
        *(f"{end}_{name}" for name in ("heading", "theta", "th", "angle")),
        *(f"{end[0]}{name}" for name in ("yaw", "theta", "th")),
    )
    for end in ("start", "goal")
}
_OTHER_COLUMNS = ("id", "name", "query", "length", "shortest", "cost")
# The map's name may hold spaces, so the numbers are counted from the end.
_SCEN_ROW = re.compile(r"\d+\s+\S.*?" + r"\s+(\d{1,9})" * 6 + r"\s+[\d.,eE+-]+")


def read_queries(path: PathLike, area: Map, *, headings: bool = False) -> Floats:
    """Rows (n, 4) of start x, start y, goal x and goal y, in the coordinates of `area`.

    A `.scen` file names cells of the map, and gives their centres.

    Args:
        headings: Give rows of six, with radians after each y; NaN where the file has none.

    Raises:
        InputError: If a row cannot be read, or a `.scen` is for a map of another size.
    """
    lines = [line.strip() for line in read_text(path).split("\n")]
    first = next(filter(None, lines), "").lower()
    if Path(path).suffix.lower() == ".scen" or re.fullmatch(r"version\s+[\d.]+", first):
        rows = np.insert(_read_scenario(path, lines, area), [2, 4], np.nan, axis=1)
    else:
        rows = _read_table(path)
    if headings:
        return rows
    if not np.isnan(rows[:, 2::3]).all():
        note(f"{path}: its headings are left out; read them with headings=True")
    return rows[:, [0, 1, 3, 4]]


def _read_table(path: PathLike) -> Floats:
    table = read_table(path)
    named = table.header_with(COLUMNS) is not None
    table.select(COLUMNS, _HEADINGS if named else None, unused=_OTHER_COLUMNS)
    if not named and table.width > 5:
        raise table.error(0, f"{table.width} columns need a header with {', '.join(COLUMNS)}")
    yaws = [
        table.numbers(name, unit="rad", empty=np.nan, nan=True)
        if name in table
        else np.full(len(table), np.nan)
        for name in _HEADINGS
    ]
    return np.insert(table.matrix(COLUMNS), [2, 4], np.transpose(yaws), axis=1)


def _read_scenario(path: PathLike, lines: list[str], area: Map) -> Floats:
    cells = []
    for number, line in enumerate(lines, 1):
        if not line or line.lower().startswith(("version", "#")):
            continue
        if not (row := _SCEN_ROW.fullmatch(line)):
            raise InputError(
                f"{path}, line {number}: expected bucket, map, width, height, start x and y, "
                "goal x and y, and length"
            )
        width, height, *ends = map(int, row.groups())
        if (height, width) != area.shape:
            raise InputError(
                f"{path}, line {number}: this is for a map of {width} x {height} cells, "
                f"not {area.shape[1]} x {area.shape[0]}"
            )
        cells.append(ends)
    if not cells:
        raise InputError(f"{path}: the file has no queries")
    return area._to_world(np.reshape(cells, (-1, 2)) + 0.5).reshape(-1, 4)
