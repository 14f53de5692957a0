"""Finds the floor, and follows it along the path, since roads slope and estimates drift.

A plane is the vector (n, d) with the unit normal n up; a point's height is n . p + d.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from fgnav.core.arrays import Floats
from fgnav.errors import NoAnswerError
from fgnav.mapping._view import View

_STRIDE = 6  # of the pixels from which planes are made
_TRIALS, _SCORED_POINTS = 600, 5000
_FARTHEST_FROM_UP = math.radians(60)
_STEEPEST = 0.35  # the sine of the slope between neighbouring points that may be floor
# The floor is the lowest level surface with this share of the largest one's points. If so many lie
# below a path of this width in metres, only those count: a pit beside it is no floor.
_LEAST_SHARE, _LEAST_POINTS, _PATH_WIDTH = 0.2, 20, 0.6
# How much the floor's slope and its height in metres wander over a metre of path.
_WANDER = np.array([0.005, 0.005, 0.005])
# A view's points share their errors: all of them together measure a height to this, in metres.
_VIEW_SIGMA = 0.002


def follow_floor(views: Sequence[View], up: Floats, step: float) -> Floats:
    """The plane (4,) of the floor at each view. Points within `step` metres of it belong to it.

    It is a Kalman filter over the path, on the plane's two slopes and its height below the camera.
    """
    grids = [view.points(_STRIDE) for view in views]
    centres = np.array([view.centre for view in views])
    is_near = np.linalg.norm(centres - centres[0], axis=1) < 2 * views[0].reach
    near = [grid for grid, wanted in zip(grids, is_near, strict=True) if wanted]
    plane = _first_plane(near, centres[is_near], up / np.linalg.norm(up), step)
    planes = []
    # The way back over the first stretch refines the plane for a start that sees no floor.
    order = [*range(int(is_near.cumprod().sum()) - 1, 0, -1), *range(len(views))]
    covariance, before = np.diag([0.03, 0.03, step / 2]) ** 2, centres[order[0]]
    axes = _level_axes(plane[:3], views[0].world_T_camera[:3, :3])
    for index in order:
        axes = _level_axes(plane[:3], axes.T)
        moved, before = axes @ (centres[index] - before), centres[index]
        shift = np.vstack([np.eye(2, 3), [*moved, 1]])
        covariance = shift @ covariance @ shift.T + np.diag(_WANDER**2) * np.linalg.norm(moved)
        plane, covariance = _fitted(grids[index], before, plane, axes, covariance, step)
        planes.append(plane)
    return np.array(planes[-len(views) :])


def _level_axes(normal: Floats, near: Floats) -> Floats:
    """Two axes (2, 3) in the plane; the first is below the first column of `near`."""
    x = near[:, 0] if abs(near[:, 0] @ normal) < 0.9 else near[:, 1]
    y = np.cross(normal, x) / np.linalg.norm(np.cross(normal, x))
    return np.array([np.cross(y, normal), y])


def _level_points(grid: Floats, normal: Floats) -> Floats:
    """(n, 3): those from which the surface is level to both neighbours, unlike a wall's foot."""
    steps = np.array([grid[1:, :-1], grid[:-1, 1:]]) - grid[:-1, :-1]
    level = abs(steps @ normal) < _STEEPEST * np.linalg.norm(steps, axis=3)
    return np.asarray(grid[:-1, :-1][level.all(axis=0)])


def _first_plane(grids: list[Floats], centres: Floats, up: Floats, step: float) -> Floats:
    """By RANSAC, among the planes that lie below the cameras and along their path."""
    random = np.random.default_rng(0)
    triangles = np.vstack(
        [np.stack([g[:-3, :-3], g[3:, :-3], g[:-3, 3:]], axis=2).reshape(-1, 3, 3) for g in grids]
    )
    triangles = triangles[np.isfinite(triangles).all(axis=(1, 2))]
    # By the order of its corners, a triangle's normal points to the side of the camera.
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    trials = random.permutation(np.flatnonzero(normals @ up > math.cos(_FARTHEST_FROM_UP)))[
        :_TRIALS
    ]
    normals = normals[trials]
    offsets = -np.einsum("ni,ni->n", normals, triangles[trials, 0])
    points = triangles[:: len(triangles) // _SCORED_POINTS + 1, 0]
    support = (abs(points @ normals.T + offsets) < step / 2).sum(axis=0)
    heights = centres @ normals.T + offsets
    support = support * (heights.min(axis=0) > np.ptp(heights, axis=0) + step) * (normals @ up)
    if not support.any():
        raise NoAnswerError("no floor is in view below the camera near the path's start")
    normal = normals[support.argmax()]
    points = np.vstack([_level_points(grid, normal) for grid in grids])
    points = points[points @ normal < (centres @ normal).min() - step]
    flat = np.eye(3) - np.outer(normal, normal)
    below_path = KDTree(centres @ flat).query(points @ flat)[0] < _PATH_WIDTH / 2
    levels = np.sort((points[below_path] if below_path.sum() > _LEAST_POINTS else points) @ normal)
    if not len(levels):
        raise NoAnswerError("no floor is in view below the camera near the path's start")
    counts = levels.searchsorted(levels + step / 2) - levels.searchsorted(levels - step / 2)
    lowest = levels[np.argmax(counts >= _LEAST_SHARE * counts.max())]
    return np.append(normal, -levels[np.argmax(counts * (levels < lowest + 2 * step))])


def _fitted(
    grid: Floats, centre: Floats, plane: Floats, axes: Floats, covariance: Floats, step: float
) -> tuple[Floats, Floats]:
    """The filter's update, by reweighted least squares with Tukey's weights.

    A point at (u, v) from the camera's foot has the height h = a u + b v + c over the old plane.
    """
    points = _level_points(grid, plane[:3])
    rows = np.column_stack([(points - centre) @ axes.T, np.ones(len(points))])
    heights, change = points @ plane[:3] + plane[3], np.zeros(3)
    for _ in range(4):
        weights = (1 - ((heights - rows @ change) / step) ** 2).clip(0) ** 2
        weighted = rows.T * weights / (grid[..., 0].size * _VIEW_SIGMA**2)
        information = np.linalg.inv(covariance) + weighted @ rows
        change = np.linalg.solve(information, weighted @ heights)
    tilt = change[:2] @ axes
    plane = plane - np.append(tilt, change[2] - tilt @ centre)
    return plane / np.linalg.norm(plane[:3]), np.linalg.inv(information)
