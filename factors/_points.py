"""Compiled geometry of one feature track: its best point, and the derivatives there.

A point is `(a, b, rho)`: the ray `(a, b, 1)` of a host view and the inverse depth along it, so
that points at infinity are ordinary. Residuals are in sigmas; see `Rig`.
"""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints, inlined, kernel
from fgnav.core.simd import load, store
from fgnav.factors._rig import Rig, camera_of, camera_poses, magnification


class Tracks(NamedTuple):
    """Observations grouped by track; those of track t are `offsets[t]:offsets[t + 1]`.

    A track's observations from one pose follow each other, and the last of them is a pixel.

    Attributes:
        given: How many of a track's first observations another factor has counted already.
        views: For each observation, an index into the poses.
        rays: (n, 2) undistorted coordinates x/z, y/z; for a depth z, 1/z and 0.
        sensors: For each observation, which of the rig's made it.
    """

    offsets: Ints
    given: Ints
    views: Ints
    rays: Floats
    sensors: Ints


def tracks_of(lengths: Ints, views: Ints, rays: Floats, sensors: Ints | None = None) -> Tracks:
    """Tracks of these lengths, of which nothing is counted yet; by default of the first camera."""
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    sensors = np.zeros_like(views) if sensors is None else sensors
    return Tracks(offsets, np.zeros_like(lengths), views, rays, sensors)


def subset(tracks: Tracks, chosen: Bools) -> tuple[Tracks, Bools]:
    """The chosen tracks, and which observations are theirs."""
    lengths = np.diff(tracks.offsets)
    rows, offsets = np.repeat(chosen, lengths), np.append(0, np.cumsum(lengths[chosen]))
    own = tracks.views[rows], tracks.rays.compress(rows, axis=0), tracks.sensors[rows]
    return Tracks(offsets, tracks.given[chosen], *own), rows


# The columns of a linearised observation, which has two rows: by the step of its pose, by the
# point, the residual, and, once it is whitened, by the step of its parent's pose.
POSE, POINT, RESIDUAL, PARENT, WIDTH = 0, 6, 9, 10, 16
LENS = WIDTH  # six more, where the calibration's error is a variable


@inlined
def linearize(
    host: Floats, point: Floats, pose: Floats, ray: Floats, weights: Floats, rows: Floats
) -> bool:
    """Fill `rows` (2, WIDTH) for one observation; False if the point is not in front.

    With the rotations R and centres c of the host h and of the camera, the point times rho is

        depth (x, y, 1) = R' d,    d = R_h (a, b, 1) + rho t,    t = c_h - c

    A pixel measures (x, y), and a depth measures rho / depth.
    """
    a, b, rho = point[0], point[1], point[2]
    tx, ty, tz = host[0, 3] - pose[0, 3], host[1, 3] - pose[1, 3], host[2, 3] - pose[2, 3]
    dx = host[0, 0] * a + host[0, 1] * b + host[0, 2] + rho * tx
    dy = host[1, 0] * a + host[1, 1] * b + host[1, 2] + rho * ty
    dz = host[2, 0] * a + host[2, 1] * b + host[2, 2] + rho * tz
    depth = pose[0, 2] * dx + pose[1, 2] * dy + pose[2, 2] * dz
    if not depth > 1e-3:
        return False
    x = (pose[0, 0] * dx + pose[1, 0] * dy + pose[2, 0] * dz) / depth
    y = (pose[0, 1] * dx + pose[1, 1] * dy + pose[2, 1] * dz) / depth
    wx, wy = weights[0], weights[1]
    if wy == 0:
        inverse, gain = rho / depth, -wx * rho / depth**2
        for j in range(PARENT):
            rows[0, j] = rows[1, j] = 0.0
        rows[0, 0], rows[0, 1], rows[0, 5] = wx * inverse * y, -wx * inverse * x, wx * inverse**2
        mx, my, mz = gain * pose[0, 2], gain * pose[1, 2], gain * pose[2, 2]
        rows[0, POINT] = mx * host[0, 0] + my * host[1, 0] + mz * host[2, 0]
        rows[0, POINT + 1] = mx * host[0, 1] + my * host[1, 1] + mz * host[2, 1]
        rows[0, POINT + 2] = mx * tx + my * ty + mz * tz + wx / depth
        rows[0, RESIDUAL] = wx * (inverse - ray[0])
        return True
    rows[0, 0], rows[0, 1], rows[0, 2] = wx * x * y, -wx * (1 + x * x), wx * y
    rows[1, 0], rows[1, 1], rows[1, 2] = wy * (1 + y * y), -wy * x * y, -wy * x
    for axis in range(2):
        seen = x if axis == 0 else y
        gain = weights[axis] / depth
        rows[axis, 3 + axis], rows[axis, 4 - axis] = -rho * gain, 0.0
        rows[axis, 5] = rho * gain * seen
        mx = gain * (pose[0, axis] - seen * pose[0, 2])
        my = gain * (pose[1, axis] - seen * pose[1, 2])
        mz = gain * (pose[2, axis] - seen * pose[2, 2])
        rows[axis, POINT] = mx * host[0, 0] + my * host[1, 0] + mz * host[2, 0]
        rows[axis, POINT + 1] = mx * host[0, 1] + my * host[1, 1] + mz * host[2, 1]
        rows[axis, POINT + 2] = mx * tx + my * ty + mz * tz
        rows[axis, RESIDUAL] = weights[axis] * (seen - ray[axis])
    return True


@inlined
def radial_term(x: float, y: float) -> float:
    """r^2 within a pinhole's view, and about what a fisheye's first term gives beyond that."""
    square = x * x + y * y
    return square / (1 + square / 16)


@inlined
def _lens_columns(ray: Floats, sensor: int, weights: Floats, rows: Floats) -> None:
    """Fill the LENS columns of a linearised observation with -B, in sigmas; see `LensError`.

    B is taken at the predicted ray. At the measured one, a smaller image would seem to fit better.
    """
    for j in range(LENS, LENS + 6):
        rows[0, j] = rows[1, j] = 0.0
    if weights[1] > 0:
        x, y = ray[0] + rows[0, RESIDUAL] / weights[0], ray[1] + rows[1, RESIDUAL] / weights[1]
        s = radial_term(x, y)
        for axis in range(2):
            radial = -weights[axis] * (y if axis else x)
            rows[axis, LENS], rows[axis, LENS + 1 + axis] = radial, -weights[axis]
            rows[axis, LENS + 3] = radial * s
            rows[axis, LENS + 4 + axis] = -weights[axis] if sensor else 0.0


@inlined
def _through_lens(rig: Rig, camera: int, ray: Floats, rows: Floats) -> None:
    """A pixel's noise is even in the image as it was taken, and not among the undistorted rays."""
    xx, xy, yx, yy = magnification(rig, camera, ray)
    x, y = load(rows[0], 0, PARENT), load(rows[1], 0, PARENT)
    store(rows[0], 0, xx * x + xy * y)
    store(rows[1], 0, yx * x + yy * y)
    if rows.shape[1] > LENS:
        u, v = load(rows[0], LENS, 6), load(rows[1], LENS, 6)
        store(rows[0], LENS, xx * u + xy * v)
        store(rows[1], LENS, yx * u + yy * v)


@inlined
def point_system(rows: Floats, count: int, system: Floats) -> None:
    """The lower triangle of [E e]'[E e] (4, 4) over the first `count` observations."""
    aa = ba = bb = ra = rb = rr = ea = eb = er = ee = 0.0
    for i in range(count):
        for axis in range(2):
            a, b = rows[i, axis, POINT], rows[i, axis, POINT + 1]
            r, e = rows[i, axis, POINT + 2], rows[i, axis, RESIDUAL]
            aa, ba, bb = aa + a * a, ba + b * a, bb + b * b
            ra, rb, rr = ra + r * a, rb + r * b, rr + r * r
            ea, eb, er, ee = ea + e * a, eb + e * b, er + e * r, ee + e * e
    system[0, 0], system[1, 0], system[1, 1] = aa, ba, bb
    system[2, 0], system[2, 1], system[2, 2] = ra, rb, rr
    system[3, 0], system[3, 1], system[3, 2], system[3, 3] = ea, eb, er, ee


@inlined
def factorize(system: Floats, rho: float, typical: float, relief: float, prior: float) -> float:
    """Cholesky in place, with a prior on inverse depth around `typical`; returns its weight.

    Afterwards `system[:3, :3]` is the factor L, `system[3, :3]` is L^-1 E'e, and `system[3, 3]`
    is the least chi-square. A negative `prior` asks for the sigma `relief * typical`. Its weight
    fades as the track measures rho itself, and is none for one with parallax, which stays unbiased.
    """
    s = system
    floor = 1e-12 * s[2, 2] + 1e-30
    s[0, 0] = np.sqrt(s[0, 0])
    s[1, 0], s[2, 0], s[3, 0] = s[1, 0] / s[0, 0], s[2, 0] / s[0, 0], s[3, 0] / s[0, 0]
    s[1, 1] = np.sqrt(s[1, 1] - s[1, 0] ** 2)
    s[2, 1] = (s[2, 1] - s[2, 0] * s[1, 0]) / s[1, 1]
    s[3, 1] = (s[3, 1] - s[3, 0] * s[1, 0]) / s[1, 1]
    measured = max(s[2, 2] - s[2, 0] ** 2 - s[2, 1] ** 2, 0.0)
    if prior < 0:
        prior = max(1 / (relief * typical) ** 2 - relief**2 * measured, 0.0) if typical > 0 else 0.0
    s[2, 2] = np.sqrt(measured + prior + floor)
    s[3, 2] = (s[3, 2] + prior * (rho - typical) - s[3, 0] * s[2, 0] - s[3, 1] * s[2, 1]) / s[2, 2]
    explained = s[3, 0] ** 2 + s[3, 1] ** 2 + s[3, 2] ** 2
    s[3, 3] = max(s[3, 3] + prior * (rho - typical) ** 2 - explained, 0.0)
    return prior


@inlined
def freedom_of(sensors: Ints, cameras: int) -> int:
    """A track's constraints: two rows for each pixel and one for each depth, less the point."""
    rows = 0
    for sensor in sensors:
        rows += 2 if sensor < cameras else 1
    return rows - 3


@inlined
def _camera_index(tracks: Tracks, rig: Rig, observation: int) -> int:
    """Into `camera_poses`."""
    camera = camera_of(rig, tracks.sensors[observation])
    return int(tracks.views[observation] * len(rig.mounts) + camera)


@inlined
def _first_inverse_depth(
    placed: Floats, tracks: Tracks, first: int, last: int, rig: Rig, typical: float
) -> float:
    """The linear estimate along the last ray, or the depth that was measured with that ray."""
    rays = tracks.rays
    host, a, b = placed[_camera_index(tracks, rig, last)], rays[last, 0], rays[last, 1]
    numerator, denominator = 0.0, 0.0
    for i in range(first, last):
        if tracks.sensors[i] >= len(rig.mounts):
            if tracks.views[i] == tracks.views[last]:
                return float(rays[i, 0])
            continue
        pose = placed[_camera_index(tracks, rig, i)]
        for axis in range(2):
            along_ray, along_baseline = 0.0, 0.0
            for k in range(3):
                normal = pose[k, axis] - rays[i, axis] * pose[k, 2]
                along_ray += normal * (host[k, 0] * a + host[k, 1] * b + host[k, 2])
                along_baseline += normal * (host[k, 3] - pose[k, 3])
            numerator -= along_ray * along_baseline
            denominator += along_baseline**2
    damping = (1e-3 / typical) ** 2 if typical > 0 else 1e-30
    return (numerator + damping * typical) / (denominator + damping)


@inlined
def fit_point(
    placed: Floats,
    tracks: Tracks,
    track: int,
    rig: Rig,
    typical: float,
    relief: float,
    point: Floats,
    rows: Floats,
    system: Floats,
) -> float:
    """Find the point, hosted by the last camera, that needs the least correction of the pixels.

    `placed` are the `camera_poses`. Leaves `rows` and the factorized `system` linearised at
    `point`. Returns the weight of the depth prior, or -1 if no point lies in front of all views.
    """
    first, last = tracks.offsets[track], tracks.offsets[track + 1] - 1
    host = placed[_camera_index(tracks, rig, last)]
    point[0], point[1] = tracks.rays[last, 0], tracks.rays[last, 1]
    point[2] = _first_inverse_depth(placed, tracks, first, last, rig, typical)
    prior, has_lens = -1.0, rows.shape[2] > LENS
    for attempt in range(8):
        for i in range(first, last + 1):
            pose, weights = placed[_camera_index(tracks, rig, i)], rig.weights[tracks.sensors[i]]
            if not linearize(host, point, pose, tracks.rays[i], weights, rows[i - first]):
                return -1.0
            if has_lens:
                _lens_columns(tracks.rays[i], tracks.sensors[i], weights, rows[i - first])
            if rig.lenses.shape[1] and tracks.sensors[i] < len(rig.mounts):
                _through_lens(rig, tracks.sensors[i], tracks.rays[i], rows[i - first])
        point_system(rows, last + 1 - first, system)
        prior = factorize(system, point[2], typical, relief, -1.0)
        s = system
        if s[3, 0] ** 2 + s[3, 1] ** 2 + s[3, 2] ** 2 < 1e-3 or attempt == 7:
            break
        rho = s[3, 2] / s[2, 2]
        b = (s[3, 1] - s[2, 1] * rho) / s[1, 1]
        point[0] -= (s[3, 0] - s[1, 0] * b - s[2, 0] * rho) / s[0, 0]
        point[1] -= b
        point[2] -= rho
    return prior if np.isfinite(system[3, 3]) else -1.0


@inlined
def misfit(point: Floats, system: Floats) -> float:
    """A fitted track's chi-square, with the cost of bringing its point in front of the host."""
    return float(system[3, 3] + (min(point[2], 0.0) * system[2, 2]) ** 2)


@inlined
def robust_weight(chi_square: float, freedom: int, spread: float) -> tuple[float, float]:
    """A track's weight and cost, where `spread` is the inliers' variance in squared sigmas.

    The weight is exactly 1 for nearly all good tracks, so covariances stay honest; beyond that
    it falls as in dynamic covariance scaling, and the cost of a wrong track is bounded.
    """
    limit = spread * (freedom + 3 * np.sqrt(2.0 * freedom))
    if chi_square <= limit:
        return 1.0, chi_square
    return (2 * limit / (limit + chi_square)) ** 2, 3 * limit - 4 * limit**2 / (limit + chi_square)


@kernel
def longest(offsets: Ints) -> int:
    """The number of observations in the longest track."""
    most = 1
    for track in range(len(offsets) - 1):
        most = max(most, offsets[track + 1] - offsets[track])
    return most


@kernel
def triangulate(
    poses: Floats, tracks: Tracks, rig: Rig, typical: float, relief: float
) -> tuple[Floats, Floats, Floats]:
    """Each track's point (n, 3), its information's Cholesky factor (n, 3, 3), and its misfit.

    The misfit is infinite where there is no point.
    """
    count = len(tracks.offsets) - 1
    found = np.zeros((count, 3)), np.zeros((count, 3, 3)), np.full(count, np.inf)
    rows, system = np.empty((longest(tracks.offsets), 2, WIDTH)), np.zeros((4, 4))
    _fit_points(camera_poses(poses, rig), tracks, rig, typical, relief, rows, system, found)
    return found


@inlined
def _fit_points(
    placed: Floats,
    tracks: Tracks,
    rig: Rig,
    typical: float,
    relief: float,
    rows: Floats,
    system: Floats,
    found: tuple[Floats, Floats, Floats],
) -> None:
    points, factors, misfits = found
    for t in range(len(misfits)):
        if fit_point(placed, tracks, t, rig, typical, relief, points[t], rows, system) >= 0:
            misfits[t] = misfit(points[t], system)
            for i in range(3):
                for j in range(i + 1):
                    factors[t, i, j] = system[i, j]
