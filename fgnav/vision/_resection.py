"""The pose of a new view from the tracks it continues, with the earlier views held fixed.

This only finds a starting value and the wrong matches; the graph does the estimating. Each
point enters with its uncertainty, so one of unknown depth acts as an epipolar constraint.
"""

from typing import NamedTuple

import cv2
import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints, inlined, kernel, median_of
from fgnav.core.simd import load, store
from fgnav.factors.internal import (
    POINT,
    RESIDUAL,
    WIDTH,
    Rig,
    Tracks,
    camera_of,
    camera_poses,
    linearize,
    to_first_camera,
)

# A depth counts as known when its sigma is below this share of it.
_KNOWN_DEPTH = 0.25
# More tracks than this do not give a better starting value.
_MOST_TRACKS = 150
_OUTLIER_CHI_SQUARE = 1e6  # of an observation that cannot be evaluated
_PASSES = 3  # of the iterated update


class Points(NamedTuple):
    """Triangulated tracks, each in the frame of the camera `poses[host]`; see `triangulate`."""

    poses: Floats
    hosts: Ints
    points: Floats
    factors: Floats

    def subset(self, chosen: Bools | Ints) -> "Points":
        rows = _rows(chosen)
        points, factors = self.points.take(rows, 0), self.factors.take(rows, 0)
        return Points(self.poses, self.hosts.take(rows), points, factors)

    def has_depth(self, share: float = _KNOWN_DEPTH) -> Bools:
        return np.asarray(self.points[:, 2] * self.factors[:, 2, 2] > 1 / share)

    def in_world(self) -> Floats:
        rays = np.column_stack([self.points[:, :2], np.ones(len(self.points))])
        hosts = self.poses[self.hosts]
        offsets = np.einsum("nij,nj->ni", hosts[:, :3, :3], rays / self.points[:, 2:])
        return np.asarray(hosts[:, :3, 3] + offsets)


def points_of(poses: Floats, tracks: Tracks, rig: Rig, fitted: Floats, factors: Floats) -> Points:
    last = tracks.offsets[1:] - 1
    hosts = len(rig.mounts) * tracks.views[last] + tracks.sensors[last]
    return Points(camera_poses(poses, rig), hosts, fitted, factors)


class Sightings(NamedTuple):
    """Points, each with the ray in which one of the rig's sensors sees it now."""

    points: Points
    rays: Floats
    sensors: Ints

    def subset(self, chosen: Bools | Ints) -> "Sightings":
        rows = _rows(chosen)
        return Sightings(self.points.subset(rows), self.rays.take(rows, 0), self.sensors.take(rows))


def _rows(chosen: Bools | Ints) -> Ints:
    """For `take`, which is several times as fast as an index into short rows."""
    return np.flatnonzero(chosen) if chosen.dtype == bool else np.asarray(chosen, np.int64)


def resect(seen: Sightings, rig: Rig, guess: Floats, guess_sigmas: Floats) -> tuple[Floats, Floats]:
    """The first camera's pose (4, 4) and its information, by robust Gauss-Newton from `guess`."""
    if len(seen.rays) > 2 * _MOST_TRACKS:
        depth = seen.points.has_depth()
        groups = np.flatnonzero(depth), np.flatnonzero(~depth)
        seen = seen.subset(np.concatenate([own[:: len(own) // _MOST_TRACKS + 1] for own in groups]))
    return _gauss_newton(seen, rig, guess, 1 / guess_sigmas**2)


def search(seen: Sightings, rig: Rig) -> Floats | None:
    """A pose by RANSAC in the camera that sees most, for when there is no good guess."""
    depth = seen.points.has_depth()
    camera = int(np.bincount(seen.sensors[depth], minlength=1).argmax())
    depth &= seen.sensors == camera
    if depth.sum() < 6:
        return None
    world = seen.points.subset(depth).in_world()
    centre = world.mean(axis=0)
    try:
        found, turn, shift, _ = cv2.solvePnPRansac(
            world - centre,
            seen.rays[depth],
            np.eye(3),
            None,
            iterationsCount=200,
            reprojectionError=8 / rig.weights[camera, 0],
            flags=cv2.SOLVEPNP_AP3P,
        )
    except cv2.error:  # raised for degenerate sets of points
        return None
    if not found or not np.isfinite([turn, shift]).all():
        return None
    pose = np.eye(4)
    pose[:3, :3] = cv2.Rodrigues(turn)[0].T
    pose[:3, 3] = centre - pose[:3, :3] @ shift.ravel()
    return np.asarray(pose @ np.linalg.inv(rig.mounts[camera]))


@kernel
def innovations(seen: Sightings, rig: Rig, pose: Floats) -> Floats:
    """How badly each observation fits its track from this pose, as a chi-square."""
    moved, whitened = _first_points(seen.points), np.empty((len(seen.rays), 2, 7))
    return _measure(seen, rig, pose, moved, whitened)


@kernel
def _first_points(points: Points) -> Floats:
    """At infinity where depth is unknown, since that lies in front of any nearby view."""
    moved = points.points.copy()
    for t in range(len(moved)):
        if moved[t, 2] * points.factors[t, 2, 2] < 1.5:
            moved[t, 2] = 0.0
    return moved


@kernel
def _measure(seen: Sightings, rig: Rig, pose: Floats, moved: Floats, whitened: Floats) -> Floats:
    placed, chi_squares = camera_poses(pose.reshape(1, 4, 4), rig), np.empty(len(seen.rays))
    _update(
        seen, rig, placed, moved, whitened, (np.empty((2, WIDTH)), np.empty((2, 4))), chi_squares
    )
    return chi_squares


@inlined
def _update(
    seen: Sightings,
    rig: Rig,
    placed: Floats,
    moved: Floats,
    whitened: Floats,
    scratch: tuple[Floats, Floats],
    chi_squares: Floats,
) -> None:
    """An iterated Kalman update of each point in `moved`; `whitened` gets the rows [F e].

    With the point's information L L' and its columns E, the gain is G = E L'^-1, and the
    innovation's covariance is I + G G' = S S'. The rows are whitened by S^-1.
    """
    (points, rays, _), (rows, gain) = seen, scratch
    for t in range(len(rays)):
        host, point = points.poses[points.hosts[t]], moved[t]
        prior, f = points.points[t], points.factors[t]  # f is L
        chi_squares[t] = _OUTLIER_CHI_SQUARE
        sensor = seen.sensors[t]
        camera = placed[camera_of(rig, sensor)]
        for _ in range(_PASSES if f[0, 0] > 0 else 0):
            if not linearize(host, point, camera, rays[t], rig.weights[sensor], rows):
                chi_squares[t] = _OUTLIER_CHI_SQUARE
                point[2] *= 0.5
                continue
            to_first_camera(rig, sensor, rows)
            for k in range(2):
                a = rows[k, POINT] / f[0, 0]
                b = (rows[k, POINT + 1] - f[1, 0] * a) / f[1, 1]
                c = (rows[k, POINT + 2] - f[2, 0] * a - f[2, 1] * b) / f[2, 2]
                gain[k, 0], gain[k, 1], gain[k, 2], gain[k, 3] = a, b, c, rows[k, RESIDUAL]
                for i in range(3):
                    gain[k, 3] += rows[k, POINT + i] * (prior[i] - point[i])
            x, y = gain[0], gain[1]
            s00 = np.sqrt(1 + x[0] ** 2 + x[1] ** 2 + x[2] ** 2)
            s10 = (x[0] * y[0] + x[1] * y[1] + x[2] * y[2]) / s00
            s11 = np.sqrt(max(1 + y[0] ** 2 + y[1] ** 2 + y[2] ** 2 - s10**2, 1.0))
            for i in range(7):
                upper, lower = (rows[0, i], rows[1, i]) if i < 6 else (x[3], y[3])
                whitened[t, 0, i] = upper / s00
                whitened[t, 1, i] = (lower - s10 * upper / s00) / s11
            v = whitened[t, 1, 6] / s11
            u = (whitened[t, 0, 6] - s10 * v) / s00
            rho = (x[2] * u + y[2] * v) / f[2, 2]
            b = (x[1] * u + y[1] * v - f[2, 1] * rho) / f[1, 1]
            a = (x[0] * u + y[0] * v - f[1, 0] * b - f[2, 0] * rho) / f[0, 0]
            change = abs(prior[2] - rho - point[2])
            point[0], point[1], point[2] = prior[0] - a, prior[1] - b, prior[2] - rho
            slope = rows[0, POINT + 2] ** 2 + rows[1, POINT + 2] ** 2
            behind = min(point[2], 0.0) ** 2 * (f[2, 2] ** 2 + slope / 2)
            chi_squares[t] = whitened[t, 0, 6] ** 2 + whitened[t, 1, 6] ** 2 + behind
            if change**2 * slope < 4:
                break
        if not chi_squares[t] < _OUTLIER_CHI_SQUARE:
            chi_squares[t] = _OUTLIER_CHI_SQUARE
            point[0], point[1], point[2] = prior[0], prior[1], 0.0


@kernel
def _gauss_newton(
    seen: Sightings, rig: Rig, guess: Floats, guess_weights: Floats
) -> tuple[Floats, Floats]:
    """Steps d = -H^-1 g, with [H g] = sum(w F' [F e]) plus the guess's prior.

    An observation's weight is w = (1 + chi^2 / width)^-3.
    """
    points, rays, pose, travelled = seen.points, seen.rays, guess.copy(), np.zeros(6)
    moved, whitened = _first_points(points), np.zeros((len(rays), 2, 7))
    information = np.zeros((6, 6))
    for _ in range(25):
        chi_squares = _measure(seen, rig, pose, moved, whitened)
        # The loss starts as wide as the misfit and narrows with it. Its weight must fall faster
        # than Cauchy's: a wrong match looks like a very near point, with great leverage.
        system = np.zeros((6, 7))
        _add_rows(whitened, chi_squares, max(4 * median_of(chi_squares), 2.0), system)
        for i in range(6):
            system[i, i] += guess_weights[i]
            system[i, 6] += guess_weights[i] * travelled[i]
            for j in range(6):
                information[i, j] = system[i, j]
        gain = _step(system, pose, travelled)
        if not gain > 0.3:
            break
    return pose, information


@inlined
def _add_rows(whitened: Floats, chi_squares: Floats, width: float, system: Floats) -> None:
    for t, chi_square in enumerate(chi_squares):
        if chi_square < _OUTLIER_CHI_SQUARE:
            weight, x, y = (1 + chi_square / width) ** -3, whitened[t, 0], whitened[t, 1]
            for i in range(6):
                product = x[i] * load(x, 0, 7) + y[i] * load(y, 0, 7)
                store(system[i], 0, load(system[i], 0, 7) + weight * product)


@kernel
def _step(system: Floats, pose: Floats, travelled: Floats) -> float:
    """Solve [H g] by elimination and move the pose; returns the expected fall in chi-square."""
    gain = 0.0
    for i in range(6):
        gain += system[i, 6] ** 2 / system[i, i]
        for k in range(6):
            share = system[k, i] / system[i, i] if k != i else 0.0
            for j in range(7):
                system[k, j] -= share * system[i, j]
    if not np.isfinite(gain):
        return 0.0
    step = np.empty(6)
    for i in range(6):
        step[i] = -system[i, 6] / system[i, i]
        travelled[i] += step[i]
    # The Cayley map: an exact rotation that agrees with the exponential to second order.
    x, y, z = step[0] / 2, step[1] / 2, step[2] / 2
    scale = 2 / (1 + x * x + y * y + z * z)
    for i in range(3):
        a, b, c = pose[i, 0], pose[i, 1], pose[i, 2]
        pose[i, 3] += a * step[3] + b * step[4] + c * step[5]
        p, q, r = b * z - c * y, c * x - a * z, a * y - b * x
        pose[i, 0] += scale * (p + q * z - r * y)
        pose[i, 1] += scale * (q + r * x - p * z)
        pose[i, 2] += scale * (r + p * y - q * x)
    return gain
