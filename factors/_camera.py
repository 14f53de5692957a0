"""The pinhole camera with lens distortion and a mounting."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError

_COEFFICIENTS = {"radtan": (0, 4, 5, 8), "fisheye": (0, 4)}


@dataclass(frozen=True)
class Camera:
    """A calibrated camera. The optical frame has x right, y down and z forward.

    Attributes:
        fx, fy, cx, cy, skew: The pinhole matrix, in pixels.
        distortion: In OpenCV's order: `k1 k2 p1 p2 [k3 [k4 k5 k6]]` for the model `radtan`,
            `k1 k2 k3 k4` for `fisheye` (equidistant).
        size: Width and height of the image, if known.
        body_T_camera: The mounting.
    """

    fx: float
    fy: float
    cx: float
    cy: float
    skew: float = field(default=0.0, kw_only=True)
    model: Literal["radtan", "fisheye"] = field(default="radtan", kw_only=True)
    distortion: tuple[float, ...] = field(default=(), kw_only=True)
    size: tuple[int, int] | None = field(default=None, kw_only=True)
    body_T_camera: gtsam.Pose3 = field(default_factory=gtsam.Pose3, kw_only=True)

    def __post_init__(self) -> None:
        positive(self.fx, "the focal length fx")
        positive(self.fy, "the focal length fy")
        finite_array([self.cx, self.cy, self.skew], "the principal point and skew", (3,))
        if self.model not in _COEFFICIENTS:
            raise InputError(f"the camera model must be radtan or fisheye, not {self.model!r}")
        coefficients = finite_array(self.distortion, "distortion", (None,))
        if len(coefficients) not in _COEFFICIENTS[self.model]:
            counts = " or ".join(map(str, _COEFFICIENTS[self.model][1:]))
            raise InputError(
                f"{self.model} distortion has {counts} coefficients, not {len(coefficients)}"
            )
        object.__setattr__(self, "distortion", tuple(coefficients.tolist()))

    @property
    def matrix(self) -> Floats:
        """The 3x3 pinhole matrix."""
        return np.array([[self.fx, self.skew, self.cx], [0, self.fy, self.cy], [0, 0, 1.0]])

    def project(self, points: ArrayLike) -> Floats:
        """Pixels (n, 2) of points (n, 3) in the optical frame; NaN for those behind it."""
        xyz = finite_array(points, "points", (None, 3))
        distorted = self._distort(xyz[:, :2] / np.where(xyz[:, 2:] > 0, xyz[:, 2:], np.nan))
        return distorted @ self.matrix[:2, :2].T + self.matrix[:2, 2]

    def normalize(self, pixels: ArrayLike) -> Floats:
        """Undistorted coordinates (x/z, y/z) of pixels (n, 2); NaN where the lens has no ray."""
        target = finite_array(pixels, "pixels", (None, 2))
        target[:, 1] = (target[:, 1] - self.cy) / self.fy
        target[:, 0] = (target[:, 0] - self.cx - self.skew * target[:, 1]) / self.fx
        if self.model == "radtan" and not any(self.distortion):
            return target
        with np.errstate(all="ignore"):
            return self._undistort(target)

    def _distort(self, xy: Floats) -> Floats:
        squared = np.sum(xy**2, axis=1)
        if self.model == "fisheye":
            radius = np.maximum(np.sqrt(squared), 1e-12)
            angle = np.arctan(radius)
            bent = angle * np.polyval([*self.distortion[::-1], 1.0], angle**2)
            return np.asarray(xy * (bent / radius)[:, None])
        k1, k2, p1, p2, k3, k4, k5, k6 = (*self.distortion, *[0.0] * 8)[:8]
        radial = np.polyval([k3, k2, k1, 1.0], squared) / np.polyval([k6, k5, k4, 1.0], squared)
        x, y = xy.T
        return np.column_stack(
            [
                x * radial + 2 * p1 * x * y + p2 * (squared + 2 * x * x),
                y * radial + p1 * (squared + 2 * y * y) + 2 * p2 * x * y,
            ]
        )

    def _undistort(self, target: Floats) -> Floats:
        """Newton's method: the usual fixed-point iteration stalls in a wide lens's corners."""
        xy = target.copy()
        for _ in range(30):
            here = self._distort(xy)
            miss = target - here
            a, c = (self._distort(xy + np.array([1e-7, 0])) - here).T / 1e-7
            b, d = (self._distort(xy + np.array([0, 1e-7])) - here).T / 1e-7
            determinant = a * d - b * c
            if not np.any(np.abs(miss) > 1e-12):
                break
            xy[:, 0] += (d * miss[:, 0] - b * miss[:, 1]) / determinant
            xy[:, 1] += (a * miss[:, 1] - c * miss[:, 0]) / determinant
        # Past the radius where the polynomial turns back, a solution is a mirror image.
        xy[~((np.abs(miss).max(axis=1) < 1e-9) & (determinant > 0) & (a > 0))] = np.nan
        return xy


def cameras_of(rig: Camera | Sequence[Camera]) -> tuple[Camera, ...]:
    """A rig's cameras. One camera is a rig of one."""
    cameras = tuple(rig) if isinstance(rig, Sequence) else (rig,)
    if not cameras or not all(isinstance(camera, Camera) for camera in cameras):
        raise InputError("expected a Camera, or a sequence of them for a rig")
    return cameras
