"""Dense depth, from a depth camera or a stereo pair, as an ideal pinhole camera would see it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import gtsam
import numpy as np
from numpy.typing import ArrayLike, NDArray

from fgnav.core.arrays import Bools, Floats
from fgnav.core.images import grey
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.factors.internal import DEPTH_SIGMA, cameras_of

DISPARITY_SIGMA = 0.2  # pixels of the images that are matched
_MOST_FOCAL = 360.0  # pixels; finer images are reduced
_WIDEST_RAY = 2.0  # tangent; a pinhole cannot show half of the sphere
_WIDEST_ANGLE = math.radians(45)  # between a pair's axes, and of its baseline to their image plane
_NEAREST = 0.26  # the largest disparity in radians: a point four baselines away
_BLOCK = 5  # pixels


@dataclass(frozen=True, eq=False)
class DepthImage:
    """Depths (rows, columns) in metres, NaN where there is none.

    Attributes:
        camera: The pinhole that sees them, with its mounting. It is where the rig's first is.
        sources: (rows, columns, 2), the first camera's pixel for each.
        sigma: Of an inverse depth, in 1/m. A depth z has the noise `sigma` z^2.
    """

    depths: NDArray[np.float32]
    camera: Camera
    sources: NDArray[np.float32]
    sigma: float

    def within(self, boxes: Iterable[Sequence[float]]) -> Bools:
        """Where any box (left, top, right, bottom) of the first camera's image is."""
        inside, u, v = np.zeros(self.depths.shape, bool), *np.moveaxis(self.sources, 2, 0)
        for left, top, right, bottom in boxes:
            inside |= (left <= u) & (u <= right) & (top <= v) & (v <= bottom)
        return inside


class DepthImager:
    """Takes the first camera's depth image, or else matches it with the first that overlaps it."""

    def __init__(self, rig: Camera | Sequence[Camera]) -> None:
        self._cameras = cameras_of(rig)
        frames = {n: _rectified(self._cameras[0], c) for n, c in enumerate(self._cameras) if n}
        self._pair = next(((n, turn) for n, turn in frames.items() if turn is not None), None)
        self._views: dict[Any, tuple[Camera, list[NDArray[np.float32]]]] = {}

    def find(
        self, images: Sequence[ArrayLike | None], depth: ArrayLike | None
    ) -> DepthImage | None:
        """None if there is neither a depth image nor both images of a pair."""
        if depth is not None:
            if (given := np.asarray(depth)).dtype.kind != "f" or given.ndim != 2:
                raise InputError("a depth image must hold metres, as floating-point numbers")
            view, (sources,) = self._view(given.shape, np.eye(3), self._cameras[:1])
            depths = cv2.remap(given.astype(np.float32), sources, None, cv2.INTER_NEAREST)
            depths[~(np.isfinite(depths) & (depths > 0))] = np.nan
            return DepthImage(depths, view, sources, DEPTH_SIGMA)
        if self._pair is None or self._pair[0] >= len(images):
            return None
        left, right = images[0], images[self._pair[0]]
        return None if left is None or right is None else self._match(grey(left), grey(right))

    def _match(self, *images: NDArray[np.uint8]) -> DepthImage:
        assert self._pair is not None
        cameras = self._cameras[0], self._cameras[self._pair[0]]
        view, tables = self._view(images[0].shape, self._pair[1], cameras)
        most = 16 * math.ceil(_NEAREST * view.fx / 16)
        rectified = []
        for camera, image, table in zip(cameras, images, tables, strict=True):
            smooth = cv2.GaussianBlur(image, (0, 0), max(0.4 * camera.fx / view.fx, 0.3))
            seen = cv2.remap(smooth, table, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
            # The matcher leaves out as many columns as it has disparities.
            rectified.append(cv2.copyMakeBorder(seen, 0, 0, most, 0, cv2.BORDER_REPLICATE))
        matcher = cv2.StereoSGBM.create(
            numDisparities=most,
            blockSize=_BLOCK,
            P1=8 * _BLOCK**2,
            P2=32 * _BLOCK**2,
            disp12MaxDiff=1,
            uniquenessRatio=10,
            speckleWindowSize=4 * _BLOCK**2,
            speckleRange=1,
            mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
        )
        disparities = matcher.compute(*rectified)[:, most:].astype(np.float32) / 16
        rows, columns = np.indices(disparities.shape)
        matches = columns - disparities.astype(int)
        valid = (disparities > 0) & (matches > _BLOCK)
        for table, image, at in zip(tables, images, (columns, matches), strict=True):
            inside: Any = ((table >= 0) & (table <= np.subtract(image.shape[::-1], 1))).all(axis=2)
            valid &= inside[rows, at.clip(0, inside.shape[1] - 1)]
        baseline = cameras[0].body_T_camera.range(cameras[1].body_T_camera)
        depths = (view.fx * baseline / np.where(valid, disparities, np.nan)).astype(np.float32)
        return DepthImage(depths, view, tables[0], DISPARITY_SIGMA / (view.fx * baseline))

    def _view(
        self, shape: tuple[int, ...], first_R_view: Floats, cameras: Sequence[Camera]
    ) -> tuple[Camera, list[NDArray[np.float32]]]:
        """The pinhole that covers the first camera's image, and each camera's pixels for its."""
        if (key := (shape, len(cameras))) not in self._views:
            first, focal = cameras[0], min(cameras[0].fx, _MOST_FOCAL)
            grid = np.stack(np.meshgrid(*(np.linspace(0, n - 1, 17) for n in shape[::-1])), -1)
            rays = first.normalize(grid.reshape(-1, 2)) @ first_R_view[:2] + first_R_view[2]
            rays = rays[rays[:, 2] > 0]
            reach = focal * (rays[:, :2] / rays[:, 2:]).clip(-_WIDEST_RAY, _WIDEST_RAY)
            centre, size = -reach.min(axis=0), np.rint(np.ptp(reach, axis=0)).astype(int) + 1
            mounting = first.body_T_camera * gtsam.Pose3(gtsam.Rot3(first_R_view), np.zeros(3))
            view = Camera(focal, focal, *centre, size=(size[0], size[1]), body_T_camera=mounting)
            u, v = np.meshgrid(*map(np.arange, size))
            rays = np.dstack([u - view.cx, v - view.cy, np.full(u.shape, focal)]).reshape(-1, 3)
            turns = (mounting.between(c.body_T_camera).rotation().matrix() for c in cameras)
            tables = [c.project(rays @ turn) for c, turn in zip(cameras, turns, strict=True)]
            self._views[key] = (
                view,
                [
                    np.nan_to_num(table, nan=-9).reshape(*u.shape, 2).astype(np.float32)
                    for table in tables
                ],
            )
        return self._views[key]


def _rectified(first: Camera, second: Camera) -> Floats | None:
    """`first_R_view`, whose x is along the baseline; None if the two are no stereo pair."""
    between = first.body_T_camera.between(second.body_T_camera)
    baseline, axis = between.translation(), between.rotation().matrix()[:, 2]
    length = np.linalg.norm(baseline)
    if axis[2] < math.cos(_WIDEST_ANGLE) or abs(baseline[2]) >= length * math.sin(_WIDEST_ANGLE):
        return None
    x, y = baseline / length, np.cross(axis + np.array([0, 0, 1]), baseline)
    y /= np.linalg.norm(y)
    return np.column_stack([x, y, np.cross(x, y)])
