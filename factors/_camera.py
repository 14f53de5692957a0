"""The pinhole camera with lens distortion and a mounting."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array, inlined, kernel, positive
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

    Raises:
        InputError: If a focal length is not positive, a value is not finite, or the model is
            unknown or has another number of coefficients.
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
        """The pinhole matrix (3, 3), in pixels."""
        return np.array([[self.fx, self.skew, self.cx], [0, self.fy, self.cy], [0, 0, 1.0]])

    def project(self, points: ArrayLike) -> Floats:
        """Pixels (n, 2) of points (n, 3) in the optical frame; NaN for those behind it.

        Raises `InputError` for another shape, or a value that is not finite.
        """
        xyz = finite_array(points, "points", (None, 3))
        rays = xyz[:, :2] / np.where(xyz[:, 2:] > 0, xyz[:, 2:], np.nan)
        return self._through_lens(_distort_all, rays) @ self.matrix[:2, :2].T + self.matrix[:2, 2]

    def normalize(self, pixels: ArrayLike) -> Floats:
        """Undistorted coordinates (x/z, y/z) of pixels (n, 2); NaN where the lens has no ray.

        Raises `InputError` for another shape, or a value that is not finite.
        """
        target = finite_array(pixels, "pixels", (None, 2))
        target[:, 1] = (target[:, 1] - self.cy) / self.fy
        target[:, 0] = (target[:, 0] - self.cx - self.skew * target[:, 1]) / self.fx
        return self._through_lens(_undistort_all, target)

    def _through_lens(
        self, function: Callable[[Floats, Floats, bool], Floats], xy: Floats
    ) -> Floats:
        if self.model == "radtan" and not any(self.distortion):
            return xy
        coefficients = np.array([*self.distortion, *[0.0] * 8][:8])
        return function(xy, coefficients, self.model == "fisheye")


@inlined
def _distort(x: float, y: float, k: Floats, fisheye: bool) -> tuple[float, float]:
    """OpenCV's two models, with s = x^2 + y^2:

    fisheye:  (x, y) a (1 + k1 a^2 + ... + k4 a^8) / sqrt(s),  a = atan(sqrt(s))
    radtan:   (x, y) (1 + k1 s + k2 s^2 + k3 s^3) / (1 + k4 s + k5 s^2 + k6 s^3) + tangential
    """
    s = x * x + y * y
    if fisheye:
        radius = max(np.sqrt(s), 1e-12)
        angle = np.arctan(radius)
        a = angle * angle
        gain = angle * (1 + a * (k[0] + a * (k[1] + a * (k[2] + a * k[3])))) / radius
        return x * gain, y * gain
    gain = (1 + s * (k[0] + s * (k[1] + s * k[4]))) / (1 + s * (k[5] + s * (k[6] + s * k[7])))
    return (
        x * gain + 2 * k[2] * x * y + k[3] * (s + 2 * x * x),
        y * gain + k[2] * (s + 2 * y * y) + 2 * k[3] * x * y,
    )


@kernel
def _distort_all(rays: Floats, k: Floats, fisheye: bool) -> Floats:
    bent = np.empty_like(rays)
    for n in range(len(rays)):
        bent[n, 0], bent[n, 1] = _distort(rays[n, 0], rays[n, 1], k, fisheye)
    return bent


@kernel
def _undistort_all(bent: Floats, k: Floats, fisheye: bool) -> Floats:
    """Newton's method: the usual fixed-point iteration stalls in a wide lens's corners."""
    rays, step = np.full_like(bent, np.nan), 1e-7
    for n in range(len(bent)):
        x, y = bent[n, 0], bent[n, 1]
        for _ in range(30):
            u, v = _distort(x, y, k, fisheye)
            (a, c), (b, d) = _distort(x + step, y, k, fisheye), _distort(x, y + step, k, fisheye)
            a, b, c, d = (a - u) / step, (b - u) / step, (c - v) / step, (d - v) / step
            u, v, determinant = bent[n, 0] - u, bent[n, 1] - v, a * d - b * c
            if abs(u) + abs(v) < 1e-12:
                # Past the radius where the polynomial turns back, a solution is a mirror image.
                if determinant > 0 and a > 0:
                    rays[n, 0], rays[n, 1] = x, y
                break
            x, y = x + (d * u - b * v) / determinant, y + (a * v - c * u) / determinant
    return rays


def cameras_of(rig: Camera | Sequence[Camera]) -> tuple[Camera, ...]:
    """A rig's cameras. One camera is a rig of one."""
    cameras = tuple(rig) if isinstance(rig, Sequence) else (rig,)
    if not cameras or not all(isinstance(camera, Camera) for camera in cameras):
        raise InputError("expected a Camera, or a sequence of them for a rig")
    return cameras
