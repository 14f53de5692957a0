"""A rig's cameras as arrays, for the compiled kernels.

The kernels' poses are those of the first camera. Each observation names a *sensor*: with n
cameras, sensor c is camera c's pixel, and sensor n + c is the depth that it measures.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, Ints, inlined, kernel, positive
from fgnav.core.simd import load, store
from fgnav.errors import InputError
from fgnav.factors._camera import Camera
from fgnav.factors._views import pixel_weights

# Structured light and stereo both measure disparity, so their error in inverse depth is the same
# at all ranges. This is a consumer depth camera's, its calibration included: 1/m, or m at 1 m.
DEPTH_SIGMA = 0.005
_KNOTS, _LEAST_MAGNIFICATION = 64, 0.01


class Rig(NamedTuple):
    """The cameras, as arrays for the kernels.

    Attributes:
        mounts: (n, 4, 4) matrices `first_T_camera`.
        adjoints: (n, 6, 6), which turn a step of the first camera into each camera's own.
        weights: (2 n, 2), which turn each sensor's residual into sigmas. A depth's second is zero.
        lenses: (n, knots, 2), each lens's `_magnifications`; without knots if none distorts.
    """

    mounts: Floats
    adjoints: Floats
    weights: Floats
    lenses: Floats


def rig_of(cameras: Sequence[Camera], pixel_sigma: float, depth_sigma: float = DEPTH_SIGMA) -> Rig:
    mounts = [cameras[0].body_T_camera.between(camera.body_T_camera) for camera in cameras]
    weights = [pixel_weights(camera, pixel_sigma) for camera in cameras]
    weights += [np.array([1 / positive(depth_sigma, "depth_sigma"), 0.0])] * len(cameras)
    return Rig(
        np.array([mount.matrix() for mount in mounts]),
        np.array([mount.inverse().AdjointMap() for mount in mounts]).copy(),
        np.array(weights),
        np.array([_magnifications(each) for each in cameras])
        if any(each.model == "fisheye" or any(each.distortion) for each in cameras)
        else np.zeros((len(cameras), 0, 2)),
    )


def _magnifications(camera: Camera) -> Floats:
    """Along the radius and across it, at the radii r with even steps of r / (1 + r) from 0 to 1."""
    shares = np.linspace(0, 1, _KNOTS).clip(1e-3, 1 - 1e-3)
    radii = shares / (1 - shares)

    def bent(radius: Floats) -> Floats:
        right, left = (
            camera.project(np.outer(r, [1, 0, 0]) + np.eye(3)[2]) for r in (radius, -radius)
        )
        return np.asarray((right - left)[:, 0] / (2 * camera.fx))

    along = (bent(radii + 1e-4) - bent(radii - 1e-4)) / 2e-4
    return np.maximum(np.column_stack([along, bent(radii) / radii]), _LEAST_MAGNIFICATION)


@inlined
def magnification(rig: Rig, camera: int, ray: Floats) -> tuple[float, float, float, float]:
    """The lens's matrix (2, 2) at a ray, by rows, for residuals in sigmas.

    With the magnifications m_r and m_t, and the ray's direction u from the centre, it is

        m_t I + (m_r - m_t) u u'
    """
    table, square = rig.lenses[camera], ray[0] ** 2 + ray[1] ** 2 + 1e-18
    place = (len(table) - 1) * (1 - 1 / (1 + np.sqrt(square)))
    knot = min(max(int(place), 0), len(table) - 2)
    along = table[knot, 0] + (place - knot) * (table[knot + 1, 0] - table[knot, 0])
    across = table[knot, 1] + (place - knot) * (table[knot + 1, 1] - table[knot, 1])
    gain, aspect = (along - across) / square, rig.weights[camera, 0] / rig.weights[camera, 1]
    xx, yy, xy = across + gain * ray[0] ** 2, across + gain * ray[1] ** 2, gain * ray[0] * ray[1]
    return xx, xy * aspect, xy / aspect, yy


def rays_by_camera(cameras: Sequence[Camera], seen_by: Ints, pixels: Floats) -> Floats:
    """Normalised coordinates (n, 2), each through its own camera's lens; NaN where it has none."""
    if len(seen_by) and seen_by.max() >= len(cameras):
        raise InputError(f"a feature names camera {seen_by.max()}, but the rig has {len(cameras)}")
    if len(cameras) == 1:
        return cameras[0].normalize(pixels)
    rays = np.empty_like(pixels)
    for index, camera in enumerate(cameras):
        rays[seen_by == index] = camera.normalize(pixels[seen_by == index])
    return rays


@kernel
def camera_poses(poses: Floats, rig: Rig) -> Floats:
    """(m n, 4, 4): the n cameras at the first of m poses, then at the second, and so on."""
    count = len(rig.mounts)
    if count == 1:
        return poses
    placed = np.zeros((len(poses) * count, 4, 4))
    for index in range(len(placed)):
        pose, mount = poses[index // count], rig.mounts[index % count]
        for i in range(4):
            for k in range(4):
                for j in range(4):
                    placed[index, i, j] += pose[i, k] * mount[k, j]
    return placed


@inlined
def camera_of(rig: Rig, sensor: int) -> int:
    count = len(rig.mounts)
    return sensor if sensor < count else sensor - count


@inlined
def to_first_camera(rig: Rig, sensor: int, rows: Floats) -> None:
    """Turn the pose columns of `rows` from a step of the sensor's camera to one of the first."""
    camera = camera_of(rig, sensor)
    if camera:
        m = rig.adjoints[camera]
        for axis in range(2):
            step = rows[axis, 0] * load(m[0], 0, 6)
            for i in range(1, 6):
                step += rows[axis, i] * load(m[i], 0, 6)
            store(rows[axis], 0, step)
