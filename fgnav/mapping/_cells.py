"""What views say of a grid's cells: where the floor was seen, and which obstacles stayed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fgnav.core.arrays import Bools, Floats, kernel
from fgnav.mapping._view import View

_SIGMAS = 2.0  # by which a point must be above a step's height, or a depth beyond a point
_MOST_VOTES = 4  # so that many views outweigh all before them, when a thing has come or gone
_LAYER_CELLS = 2  # a voxel's height


class Cells:
    """A grid of `shape` on the plane z = 0 of the frame `grid_T_world`, from its origin."""

    def __init__(self, grid_T_world: Floats, shape: tuple[int, int], resolution: float) -> None:
        self._to_cells, self._resolution = grid_T_world[:2] / resolution, resolution
        self.floor = np.zeros(shape, dtype=bool)
        self._voxels: list[tuple[Any, Floats]] = []

    def of(self, points: Floats) -> Floats:
        """Places (..., 2) in cells, of points (..., 3) in the world."""
        return np.asarray(points @ self._to_cells[:, :3].T + self._to_cells[:, 3])

    def add(self, view: View, plane: Floats, step: float, top: float) -> None:
        """Points up to `step` from the plane are floor, and those from there to `top` obstacles."""
        points = view.points()
        heights, places = points @ plane[:3] + plane[3], self.of(points)
        _fill(self.floor, places, abs(heights) < step)
        # A depth's error moves the point along its ray, so its height by the same share.
        sigmas = view.sigma * view.depths * abs(view.centre @ plane[:3] + plane[3] - heights)
        solid = (heights > step + _SIGMAS * sigmas) & (heights < top)
        layer = _LAYER_CELLS * self._resolution
        column, row = places[solid].astype(np.int64).T
        keys = (heights[solid] / layer).astype(np.int64) * self.floor.size
        keys += row * self.floor.shape[1] + column
        keys, first = np.unique(keys, return_index=True)
        self._voxels.append(
            (keys, np.column_stack([points[solid][first], view.depths[solid][first]]))
        )

    def occupied(self, views: Sequence[View]) -> Bools:
        """Where a voxel was seen more than it was seen through, lately."""
        keys, rows = (np.concatenate(parts) for parts in zip(*self._voxels, strict=True))
        # Each voxel is tested at the point that was measured from nearest.
        order = np.lexsort((rows[:, 3], keys))
        order = order[np.diff(keys[order], prepend=-1) > 0]
        points, votes = np.ascontiguousarray(rows[order, :3]), np.zeros(len(order), np.int64)
        for view in views:
            _vote(
                votes,
                points,
                np.asarray(np.linalg.inv(view.world_T_camera), float),
                view.pinhole,
                view.depths,
                view.nearest,
                view.sigma,
                view.reach,
                self._resolution,
            )
        occupied = np.zeros_like(self.floor)
        occupied.flat[keys[order][votes > 0] % occupied.size] = True
        return occupied


@kernel
def _fill(grid: Bools, places: Floats, is_floor: Bools) -> None:
    """Mark the cells between each four neighbouring pixels that all show the floor."""
    for v in range(is_floor.shape[0] - 1):
        for u in range(is_floor.shape[1] - 1):
            if not (
                is_floor[v, u]
                and is_floor[v + 1, u]
                and is_floor[v, u + 1]
                and is_floor[v + 1, u + 1]
            ):
                continue
            x, y = places[v, u, 0], places[v, u, 1]
            ax, ay = places[v, u + 1, 0] - x, places[v, u + 1, 1] - y
            bx, by = places[v + 1, u, 0] - x, places[v + 1, u, 1] - y
            cx, cy = places[v + 1, u + 1, 0] - x - ax - bx, places[v + 1, u + 1, 1] - y - ay - by
            across, down = int(2 * math.hypot(ax, ay)) + 1, int(2 * math.hypot(bx, by)) + 1
            for i in range(across):
                for j in range(down):
                    s, t = i / across, j / down
                    row = int(y + s * ay + t * by + s * t * cy)
                    grid[row, int(x + s * ax + t * bx + s * t * cx)] = True


@kernel
def _vote(
    votes: Any,
    points: Floats,
    camera_T_world: Floats,
    pinhole: tuple[float, float, float],
    depths: Any,
    nearest: Any,
    sigma: float,
    reach: float,
    slack: float,
) -> None:
    """A point at the depth z gains a vote if the view measures z there, to within
    slack + 2 sigma z^2, and loses one if all that the view sees round it is farther."""
    (focal, cx, cy), m = pinhole, camera_T_world
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        depth = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3]
        if not 0 < depth <= reach + slack:
            continue
        u = focal * (m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]) / depth + cx + 0.5
        v = focal * (m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3]) / depth + cy + 0.5
        if not (0 <= u < depths.shape[1] and 0 <= v < depths.shape[0]):
            continue
        allowed, least = slack + _SIGMAS * sigma * depth * depth, nearest[int(v), int(u)]
        if least > depth + allowed:
            votes[n] = max(votes[n] - 1, -_MOST_VOTES)
        elif abs(depths[int(v), int(u)] - depth) <= allowed or abs(least - depth) <= allowed:
            votes[n] = min(votes[n] + 1, _MOST_VOTES)
