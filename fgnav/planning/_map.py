"""A map: blocked cells, polygons, or both, with a cost factor and a height for each cell."""

import copy
import math
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any, TypeVar

import cv2
import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray

from fgnav.core.arrays import Bools, Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.planning._collision import DISTANCE_ERROR, SOLID, CollisionSpace, make_space
from fgnav.planning._connectivity import Components
from fgnav.planning._outline import (
    CORNER_STEP,
    Contour,
    Outline,
    grid_outline,
    make_contour,
    polygon_outline,
    shifted,
    thinned,
)
from fgnav.planning._rasterising import touched_and_inside

MAX_CELLS = 100_000_000
# Walls are sampled every half cell, so they may be a quarter cell nearer than the marked cells.
DISTANCE_MARGIN = 0.3
_POLYGON_CELLS = 256  # along the longer side of a map that is made of polygons
_CACHE_ENTRIES = 20  # a control loop may ask for a new clearance at every step
_Value = TypeVar("_Value")


class Map:
    """Where a robot can go and what that costs. All that is outside the map is blocked.

    A map never changes, and keeps what it has prepared: reuse it for many queries.

    Args:
        blocked: (rows, columns), true for an obstacle. Cell `[j, i]` covers x from i to i + 1 and
            y from j to j + 1, times `resolution`, from the origin.
        resolution: The side of a cell. Its unit, as a rule the metre, is that of all lengths.
        origin: x, y and yaw (radians) of the outer corner of cell `[0, 0]`.
        cost: (rows, columns), a positive factor on the length that is driven in each cell.
        height: (rows, columns), the height of each cell's centre.

    Raises:
        InputError: If shapes differ, a value is not finite, or there are over 100 million cells.
    """

    def __init__(
        self,
        blocked: ArrayLike,
        *,
        resolution: float = 1.0,
        origin: ArrayLike = (0.0, 0.0, 0.0),
        cost: ArrayLike | None = None,
        height: ArrayLike | None = None,
    ) -> None:
        if not (isinstance(blocked, np.ndarray) and blocked.dtype == bool and blocked.ndim == 2):
            blocked = finite_array(blocked, "blocked", (None, None))
        require_map_size(*blocked.shape)
        self._cells: Bools = np.array(blocked, dtype=bool, order="C")
        self._polygons = shapely.Polygon()  # in cells, as all private geometry is
        self.resolution = positive(resolution, "resolution")
        self.origin = finite_array(origin, "origin", (3,))
        self.cost, self.height = self._layers(cost, height)
        self._prepared: dict[Hashable, Any] = {}

    @classmethod
    def from_polygons(cls, free: Any, *, resolution: float | None = None) -> "Map":
        """The inside of one or several shapely polygons; their holes are obstacles.

        Routes keep to the exact outline. `resolution` is that of the costs alone, by default
        1/256 of the longer side. All lengths are in the polygons' unit.

        Raises:
            InputError: If a polygon is not valid, or the area is empty.
        """
        area = _union(free, "the free area")
        if area.is_empty:
            raise InputError("the free area is empty")
        left, low, right, high = area.bounds
        if resolution is None:
            resolution = max(right - left, high - low) / _POLYGON_CELLS
        side = positive(resolution, "resolution")
        rows, columns = math.ceil((high - low) / side) + 2, math.ceil((right - left) / side) + 2
        require_map_size(rows, columns)
        origin = (left - side, low - side, 0)
        made = cls(np.zeros((rows, columns), bool), resolution=side, origin=origin)
        inside = shapely.transform(area, made._to_cells)
        made._polygons = shapely.box(0, 0, columns, rows).difference(inside)
        return made

    def with_obstacles(self, polygons: Any) -> "Map":
        """This map with one or several shapely polygons blocked too, by their exact outline.

        Raises:
            InputError: If one is not a valid polygon.
        """
        rows, columns = self.shape
        added = shapely.transform(_union(polygons, "an obstacle"), self._to_cells)
        parts = shapely.get_parts(added.intersection(shapely.box(-1, -1, columns + 1, rows + 1)))
        made = copy.copy(self)
        made._polygons = shapely.union_all([self._polygons, *parts[shapely.area(parts) > 0]])
        made._prepared = {}
        vars(made)["_grid_outline"] = self._grid_outline
        for stale in ("blocked", "_has_polygons", "_outline", "_distances"):
            vars(made).pop(stale, None)
        return made

    def with_costs(
        self, *, cost: ArrayLike | None = None, height: ArrayLike | None = None
    ) -> "Map":
        """This map with other cost factors or heights, (rows, columns); what is not given stays.

        Raises:
            InputError: If a shape is not the map's, or a factor is not positive.
        """
        made = copy.copy(self)
        made.cost, made.height = self._layers(
            self.cost if cost is None else cost, self.height if height is None else height
        )
        made._prepared = {}
        return made

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self._cells.shape[0], self._cells.shape[1]

    @cached_property
    def blocked(self) -> Bools:
        """Whether each cell's centre is in an obstacle, (rows, columns) and read-only."""
        blocked = self._cells.view() if not self._has_polygons else self._cells.copy()
        for part in shapely.get_parts(self._polygons):
            if not part.is_empty:
                rows, columns = self.shape
                bounds = np.ceil(part.bounds).clip(0, [columns, rows, columns, rows])
                left, low, right, high = bounds.astype(int).tolist()
                y, x = np.ogrid[max(low - 1, 0) : high, max(left - 1, 0) : right]
                blocked[y, x] |= shapely.contains_xy(part, x + 0.5, y + 0.5)
        blocked.flags.writeable = False
        return blocked

    def centres(self) -> Floats:
        """The x and y of each cell's centre, (rows, columns, 2), in the map's unit."""
        y, x = np.indices(self.shape) + 0.5
        return self._to_world(np.stack([x, y], axis=-1))

    def distance(self, point: ArrayLike) -> float:
        """The exact distance from (x, y) to the nearest obstacle, in the map's unit; 0 inside one.

        Raises:
            InputError: If the point is not two finite numbers.
        """
        here = self._to_cells(finite_array(point, "point", (2,)))
        if self._covers(here):
            return 0.0
        walls = self._outline.walls
        starts, spans = walls[:, :2], walls[:, 2:] - walls[:, :2]
        shares = (((here - starts) * spans).sum(1) / (spans**2).sum(1)).clip(0, 1)
        nearest = starts + shares[:, None] * spans
        return float(np.hypot(*(nearest - here).T).min() * self.resolution)

    def _layers(
        self, cost: ArrayLike | None, height: ArrayLike | None
    ) -> tuple[Floats | None, Floats | None]:
        factors = None if cost is None else finite_array(cost, "cost", self.shape)
        if factors is not None and factors.min() <= 0:
            raise InputError(f"cost factors must be positive, but one is {factors.min()}")
        heights = None if height is None else finite_array(height, "height", self.shape)
        for layer in (factors, heights):
            if layer is not None:
                layer.flags.writeable = False
        return factors, heights

    @cached_property
    def _has_polygons(self) -> bool:
        return not self._polygons.is_empty

    @cached_property
    def _rotation(self) -> Floats:
        c, s = math.cos(self.origin[2]), math.sin(self.origin[2])
        return np.array([[c, -s], [s, c]])

    def _to_cells(self, points: Floats) -> Floats:
        return np.asarray((points - self.origin[:2]) @ self._rotation / self.resolution)

    def _to_world(self, points: Floats) -> Floats:
        return np.asarray(points @ self._rotation.T * self.resolution + self.origin[:2])

    def _is_outside(self, point: Floats) -> bool:
        return not (0 <= point[0] < self.shape[1] and 0 <= point[1] < self.shape[0])

    def _covers(self, point: Floats) -> bool:
        """Whether an obstacle covers the point; on an edge either answer may come."""
        if self._is_outside(point) or self._cells[int(point[1]), int(point[0])]:
            return True
        return self._has_polygons and bool(shapely.contains_xy(self._polygons, *point))

    def _covers_each(self, points: Floats) -> Bools:
        """As `_covers`, for points (n, 2)."""
        inside = np.asarray(((points >= 0) & (points < self.shape[::-1])).all(axis=1))
        x, y = np.where(inside[:, None], points, 0).T
        cells = y.astype(int), x.astype(int)
        covered = self._cells[cells] | ~inside
        if self._has_polygons:
            unsure = self._distances[cells] <= 0
            shapely.prepare(self._polygons)
            covered[unsure] |= shapely.contains_xy(self._polygons, x[unsure], y[unsure])
        return np.asarray(covered)

    @cached_property
    def _grid_outline(self) -> Outline:
        return grid_outline(self._cells)

    @cached_property
    def _outline(self) -> Outline:
        both = zip(self._grid_outline, polygon_outline(self._polygons), strict=True)
        return Outline(*(np.vstack(pair) for pair in both))

    @cached_property
    def _distances(self) -> NDArray[np.float32]:
        """For each cell, a lower bound on the distance from any point in it to a wall."""
        near = np.pad(self._cells, 1, constant_values=True).view(np.uint8)
        solid, block = self._cells, np.ones((3, 3), np.uint8)
        if self._has_polygons:
            touched, inside = touched_and_inside(self._polygons, near.shape)
            near |= touched
            solid = solid | np.greater(inside, cv2.dilate(touched, block))[1:-1, 1:-1]
        # The gap between two cells is the distance from one's centre to the other's neighbours'.
        far = np.equal(cv2.dilate(near, block), 0)[1:-1, 1:-1].view(np.uint8)
        distances = cv2.distanceTransform(far, cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
        distances -= np.float32(DISTANCE_MARGIN)
        distances[solid] = SOLID
        return np.asarray(distances)

    def _cached(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        value: _Value = self._prepared.pop(key) if key in self._prepared else make()
        self._prepared[key] = value
        if len(self._prepared) > _CACHE_ENTRIES:
            del self._prepared[next(iter(self._prepared))]
        return value

    def _space(self, clearance: float) -> CollisionSpace:
        return self._cached(
            ("space", clearance),
            lambda: make_space(self._distances, self._outline.walls, clearance),
        )

    def _components(self, clearance: float) -> Components:
        # Among cells alone the distances are known better: to a diagonal and their margin.
        error = math.sqrt(2) + DISTANCE_MARGIN if not self._has_polygons else DISTANCE_ERROR
        least = max(clearance - error - 0.01, SOLID / 2)
        return self._cached(("components", least), lambda: Components(self._distances >= least))

    def _contour(
        self,
        space: CollisionSpace,
        spacing: float,
        *,
        corner_step: float = CORNER_STEP,
        chord: float = 0.0,
        shift: float = 0.0,
    ) -> Contour:
        """It is thinned by chords up to the length `chord`, and then shifted."""

        def make() -> Contour:
            if shift:
                return shifted(self._contour(space, spacing, chord=chord), space, shift)
            if chord:
                return thinned(self._contour(space, spacing), space, chord)
            return make_contour(self._outline, space, spacing, corner_step)

        return self._cached(("contour", space.clearance, spacing, corner_step, chord, shift), make)


def require_map_size(rows: int, columns: int) -> None:
    if not 0 < rows * columns <= MAX_CELLS:
        raise InputError(f"a map must have 1 to {MAX_CELLS:,} cells, not {columns} x {rows}")


def _union(polygons: Any, name: str) -> Any:
    parts = list(polygons) if isinstance(polygons, Iterable) else [polygons]
    for part in parts:
        if not isinstance(part, shapely.Polygon | shapely.MultiPolygon):
            raise InputError(f"{name} must be a shapely polygon, not a {type(part).__name__}")
        if not part.is_valid:
            raise InputError(f"{name} is not a valid polygon: {shapely.is_valid_reason(part)}")
    return shapely.union_all(parts)
