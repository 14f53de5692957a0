"""Pairs of start and goal: a Moving AI `.scen`, or a table."""

import re
from pathlib import Path

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._files.table import read_table
from fgnav.io._files.text import PathLike, read_text
from fgnav.planning import Map

COLUMNS = {"start_x": ("sx",), "start_y": ("sy",), "goal_x": ("gx",), "goal_y": ("gy",)}
# The map's name may hold spaces, so the numbers are counted from the end.
_SCEN_ROW = re.compile(r"\d+\s+\S.*?" + r"\s+(\d{1,9})" * 6 + r"\s+[\d.,eE+-]+")


def read_queries(path: PathLike, area: Map) -> Floats:
    """Rows of start x, start y, goal x and goal y, in the coordinates of `area`.

    A `.scen` file names cells of the map, and gives their centres.
    """
    lines = [line.strip() for line in read_text(path).split("\n")]
    first = next(filter(None, lines), "").lower()
    if Path(path).suffix.lower() != ".scen" and not re.fullmatch(r"version\s+[\d.]+", first):
        table = read_table(path).select(COLUMNS)
        if table.heading_with(COLUMNS) is None and table.width > 5:
            raise table.error(0, f"{table.width} columns need a header with {', '.join(COLUMNS)}")
        return table.matrix(COLUMNS)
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
