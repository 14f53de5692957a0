"""The cells of a mask or of heights, laid over a map whose own cells may be others."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import shapely

from fgnav.core.arrays import Bools, Floats
from fgnav.errors import InputError
from fgnav.io._files.notes import note
from fgnav.io._files.text import PathLike
from fgnav.planning import Map
from fgnav.planning.internal import row_runs

IN_DEGREES = "the coordinates are degrees of longitude and latitude; project them to metres, as UTM"
_CELLS_AT_ONCE = 1 << 20


class CellGrid(NamedTuple):
    """Cells as in `Map`, which need not be square."""

    shape: tuple[int, ...]
    sides: tuple[float, float]
    origin: tuple[float, ...]  # x, y and yaw

    @classmethod
    def of(cls, area: Map) -> "CellGrid":
        return cls(area.shape, (area.resolution, area.resolution), tuple(area.origin.tolist()))

    def to_cells(self, points: Floats) -> Floats:
        return np.asarray((points - self.origin[:2]) @ self._rotation() / self.sides)

    def to_world(self, points: Floats) -> Floats:
        return np.asarray(points * self.sides @ self._rotation().T + self.origin[:2])

    def outline(self) -> Any:
        return shapely.transform(shapely.box(0, 0, *self.shape[::-1]), self.to_world)

    def polygons(self, cells: Bools) -> Any:
        """The true cells as polygons in the world."""
        row, first, end = row_runs(cells).T
        joined = shapely.simplify(shapely.union_all(shapely.box(first, row, end, row + 1)), 0)
        parts = shapely.get_parts(shapely.make_valid(shapely.transform(joined, self.to_world)))
        return parts[shapely.area(parts) > 0]

    def sample(self, function: Callable[[Floats], Any], dtype: Any) -> Any:
        """`function` of the cells' centres in the world, a few rows at a time to save memory."""
        values, (rows, columns) = np.empty(self.shape, dtype), self.shape
        for first in range(0, rows, step := _CELLS_AT_ONCE // columns + 1):
            y, x = np.mgrid[first : min(first + step, rows), :columns] + 0.5
            values[first : first + step] = function(self.to_world(np.stack([x, y], axis=-1)))
        return values

    def locate(self, points: Floats) -> tuple[Bools, tuple[Any, Any]]:
        """Which of the world's points lie on the grid, and the rows and columns of those."""
        x, y = np.moveaxis(np.floor(self.to_cells(points)), -1, 0)
        inside = (x >= 0) & (x < self.shape[1]) & (y >= 0) & (y < self.shape[0])
        return inside, (y[inside].astype(int), x[inside].astype(int))

    def _rotation(self) -> Floats:
        cos, sin = np.cos(self.origin[2]), np.sin(self.origin[2])
        return np.array([[cos, -sin], [sin, cos]])


def with_blocked(area: Map, cells: Bools, grid: CellGrid) -> Map:
    """The map with a grid's true cells blocked too."""
    if not cells.any():
        return area
    if grid == CellGrid.of(area) and not area._has_polygons:
        layers: dict[str, Any] = {"cost": area.cost, "height": area.height}
        return Map(area.blocked | cells, resolution=area.resolution, origin=area.origin, **layers)
    return area.with_obstacles(grid.polygons(cells))  # so that no cell is lost or grows


def highest_on(area: Map, values: Any, grid: CellGrid) -> Any:
    """A grid's values in the map's cells: 0 off the grid, and the highest where it is finer."""
    target = CellGrid.of(area)
    if grid == target:
        return values

    def look_up(points: Floats) -> Any:
        inside, cells = grid.locate(points)
        found = np.zeros(inside.shape, values.dtype)
        found[inside] = values[cells]
        return found

    highest = target.sample(look_up, values.dtype)
    if min(grid.sides) < area.resolution * (1 if grid.origin[2] == area.origin[2] else 1.5):
        for first in range(0, len(values), step := _CELLS_AT_ONCE // values.shape[1] + 1):
            y, x = np.nonzero(values[first : first + step] > 0)
            centres = np.column_stack([x, y + first]).astype(float) + 0.5
            inside, cells = target.locate(grid.to_world(centres))
            np.maximum.at(highest, cells, values[y + first, x][inside])
    return highest


def require_no_degrees(bounds: Any, path: PathLike) -> None:
    """A small patch far from the origin, within the range of longitude and latitude, is those."""
    left, low, right, high = bounds
    size, offset = max(right - left, high - low), max(abs(left), abs(low))
    if max(-left, right) > 360 or max(-low, high) > 90:
        return
    if size < 0.1 and (offset > 10 * size or size < 0.01):
        raise InputError(f"{path}: {IN_DEGREES}")
    if size < 2 and offset > 5 * size:
        note(f"{path}: the map is taken to be {size:.3g} m wide; if it is in degrees, project it")
