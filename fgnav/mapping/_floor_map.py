"""From shots and their poses to a grid of free, occupied and unknown cells."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cv2
import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Bools, Floats, finite_array, positive
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import Camera, Trajectory
from fgnav.factors.internal import cameras_of
from fgnav.mapping._cells import Cells
from fgnav.mapping._depth import DepthImager
from fgnav.mapping._floor import follow_floor
from fgnav.mapping._view import View
from fgnav.planning import Map

# A shot is used once the camera has moved or turned so far, or so many seconds have passed.
_NEW_METRES, _NEW_RADIANS, _NEW_SECONDS = 0.1, 0.1, 1.0
_MOST_CELLS = 50_000_000
_FRACTION_BITS = 4  # of the coordinates that OpenCV draws


@dataclass(frozen=True, eq=False)
class FloorMap:
    """A grid on the floor. A cell that is neither free nor occupied is unknown.

    Attributes:
        free, occupied: (rows, columns). Cell `[j, i]` is at x = i and y = j, as in a `Map`.
        resolution: A cell's side, in metres.
        origin: x and y of the outer corner of cell `[0, 0]`.
        floor_T_world: Takes the trajectory into the map's frame, whose floor is at z = 0. Its
            origin is below the first camera pose, and x is where that looks.
        robot_height: Up to which there are no obstacles over a free cell.
    """

    free: Bools
    occupied: Bools
    resolution: float
    origin: tuple[float, float]
    floor_T_world: gtsam.Pose3
    robot_height: float
    warnings: tuple[str, ...] = ()

    @cached_property
    def area(self) -> Map:
        """For the planner: all but the free cells are blocked."""
        return Map(~self.free, resolution=self.resolution, origin=(*self.origin, 0.0))


def map_floor(
    rig: Camera | Sequence[Camera],
    shots: Iterable[tuple[float, Sequence[Any], Any]],
    trajectory: Trajectory,
    *,
    resolution: float = 0.05,
    robot_radius: float = 0.2,
    robot_height: float | None = None,
    step_height: float = 0.08,
    up: ArrayLike | None = None,
    moving: Mapping[float, Sequence[Sequence[float]]] | None = None,
) -> FloorMap:
    """Map the floor that a stereo pair or a depth camera has seen. Lengths are in metres.

    A cell is free if its floor was seen or driven over, and no obstacle stays above it.

    Args:
        shots: Each a time, an image or None for each camera, and the first camera's depth image
            in metres or None. Those outside the trajectory are passed over.
        trajectory: The body's poses, best the smoothed ones.
        resolution: A cell's side. It is doubled while the map would exceed 50 million cells.
        robot_radius: So far round the body's and the camera's paths, the floor was driven over.
        robot_height: By default, a step's height more than the camera's.
        step_height: What is lower than this is floor.
        up: In the world, to within 60 degrees. By default, the images' top is up.
        moving: By a shot's time, boxes (left, top, right, bottom) of the first camera to ignore.

    Raises:
        InputError: No shot has a depth image or a stereo pair, or a length is not positive.
        NoAnswerError: No floor was seen.
    """
    resolution, step = positive(resolution, "resolution"), positive(step_height, "step_height")
    radius, warnings = positive(robot_radius, "robot_radius"), []
    eyes = trajectory.poses @ cameras_of(rig)[0].body_T_camera.matrix()
    axes, paths = eyes[:, :3, :3], np.array([trajectory.positions, eyes[:, :3, 3]])
    views = _views(DepthImager(rig), shots, trajectory, moving or {})
    up = -axes[:, :, 1].mean(axis=0) if up is None else finite_array(up, "up", (3,))
    positive(float(np.linalg.norm(up)), "the length of up")
    planes = follow_floor(views, up, step)
    centres = np.array([view.centre for view in views])
    heights = np.einsum("ni,ni->n", planes[:, :3], centres) + planes[:, 3]
    if heights.min() <= 0:
        raise NoAnswerError("the path passes below the floor on which it starts; map one storey")
    top = float(np.median(heights)) + step if robot_height is None else robot_height
    positive(top, "robot_height")
    feet = centres - heights[:, None] * planes[:, :3]
    floor_T_world = _floor_frame(planes, feet, axes[0])
    turn, shift = floor_T_world[:3, :3], floor_T_world[:3, 3]
    if (spread := np.ptp(centres @ turn[2])) > top / 2:
        warnings.append(
            f"floor map: the path rises and falls by {spread:.1f} m, and the map has one level; "
            "stairs are obstacles in it, and storeys overlap"
        )

    seen = [_bounds(view.points() @ turn[:2].T) for view in views]
    low, high = _bounds(np.vstack([*seen, *paths @ turn[:2].T])) + shift[:2]
    asked = resolution
    while np.prod((high - low + 2 * radius) / resolution + 4) > _MOST_CELLS:
        resolution *= 2
    if resolution > asked:
        warnings.append(f"floor map: it is so large that its cells are {resolution:g} m wide")
    origin = (np.floor((low - radius) / resolution) - 1) * resolution
    columns, rows = (np.ceil((high + radius - origin) / resolution).astype(int) + 1).tolist()
    grid_T_world = floor_T_world.copy()
    grid_T_world[:2, 3] -= origin
    cells = Cells(grid_T_world, (rows, columns), resolution)
    for view, plane in zip(views, planes, strict=True):
        cells.add(view, plane, step, top)
    occupied = cells.occupied(views)
    driven = _driven(cells.of(paths), (rows, columns), radius / resolution)
    return FloorMap(
        (cells.floor | driven) & ~occupied,
        occupied,
        resolution,
        (float(origin[0]), float(origin[1])),
        gtsam.Pose3(floor_T_world),
        top,
        tuple(warnings),
    )


def _views(
    imager: DepthImager,
    shots: Iterable[tuple[float, Sequence[Any], Any]],
    trajectory: Trajectory,
    moving: Mapping[float, Sequence[Sequence[float]]],
) -> list[View]:
    views, last_time, last = [], -math.inf, gtsam.Pose3()
    for time, images, depth in shots:
        if not trajectory.covers([time], max_gap=math.inf)[0]:
            continue
        index = int(trajectory.times.searchsorted(time))
        near = slice(max(index - 1, 0), index + 1)
        stretch = Trajectory(trajectory.times[near], trajectory.poses[near])
        pose = gtsam.Pose3(stretch.at([time], max_gap=math.inf).poses[0])
        turned = np.linalg.norm(last.rotation().logmap(pose.rotation()))
        is_new = last.range(pose) > _NEW_METRES or turned > _NEW_RADIANS
        if (is_new or time >= last_time + _NEW_SECONDS) and (image := imager.find(images, depth)):
            views.append(View.of(image, pose.matrix(), image.within(moving.get(time, ()))))
            last_time, last = time, pose
    if not views:
        raise InputError("a floor map needs depth images, or the images of a stereo pair")
    return views


def _bounds(points: Floats) -> Floats:
    """The least and the greatest x and y, (2, 2); NaN if no point is known."""
    x, y = points[..., 0].ravel(), points[..., 1].ravel()
    return np.array([[extreme.reduce(x), extreme.reduce(y)] for extreme in (np.fmin, np.fmax)])


def _floor_frame(planes: Floats, feet: Floats, world_R_camera: Floats) -> Floats:
    """`floor_T_world` for the mean plane. A camera that looks down has its top ahead."""
    z = planes[:, :3].mean(axis=0) / np.linalg.norm(planes[:, :3].mean(axis=0))
    ahead = world_R_camera[:, 2] if abs(world_R_camera[:, 2] @ z) < 0.9 else -world_R_camera[:, 1]
    y = np.cross(z, ahead) / np.linalg.norm(np.cross(z, ahead))
    matrix = np.eye(4)
    matrix[:3, :3] = np.cross(y, z), y, z
    matrix[:3, 3] = -np.append(matrix[:2, :3] @ feet[0], z @ feet.mean(axis=0))
    return matrix


def _driven(paths: Floats, shape: tuple[int, int], radius: float) -> Bools:
    """The cells within `radius` of the two paths (2, n, 2), or between them; all in cells."""
    image, apart = np.zeros(shape, np.uint8), np.linalg.norm(paths[1] - paths[0], axis=1).max()
    for places in np.linspace(paths[0], paths[1], math.ceil(apart / max(radius, 1)) + 1):
        line = np.rint((np.vstack([places[:1], places]) - 0.5) * 2**_FRACTION_BITS).astype(np.int32)
        cv2.polylines(image, [line], False, 1, max(int(2 * radius) - 1, 1), shift=_FRACTION_BITS)
    return image.view(bool)
