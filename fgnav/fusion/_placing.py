"""Where a recording starts in the world, from its first measurements of position."""

import math
from typing import NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import NoAnswerError
from fgnav.factors import Trajectory
from fgnav.fusion._sources import Sources

# The path is placed once this many fixes lie this many sigmas from the first.
_LEAST_FIXES, _LEAST_SPAN = 5, 50.0
# With gravity known, only the heading is wanted. Without, a straight path leaves the roll open,
# and a bend is waited for during the first frames.
_LEAST_LEVEL_SPAN, _LEAST_BEND, _FRAMES_FOR_A_BEND = 20.0, 10.0, 30
_MOST_FRAMES = 500
_START_TURN = 0.3  # the sigma of the placed start's orientation
_TOP_SPEED = 30.0  # m/s; bounds how far the first pose may lie from the first fixes


class Fixes(NamedTuple):
    times: Floats
    points: Floats
    levers: Floats
    sigmas: Floats

    @staticmethod
    def of(sources: Sources) -> "Fixes | None":
        ordered = sorted((each for _, each in sources.measurements), key=lambda each: each.time)
        rows = [(m.time, *m.position) for m in ordered if m.position and m.time >= sources.times[0]]
        return Fixes(*map(np.array, zip(*rows, strict=True))) if rows else None

    def rough_start(self, time: float) -> tuple[gtsam.Pose3, Floats]:
        """A pose near the first fixes, and its sigmas. Its orientation is unknown."""
        first = slice(_LEAST_FIXES)
        reach = 10 * np.median(self.sigmas) + _TOP_SPEED * (self.times[first][-1] - time)
        pose = gtsam.Pose3(gtsam.Rot3(), np.median(self.points[first], axis=0))
        return pose, np.repeat([math.pi, reach], 3)

    def are_enough(self, time: float, frames: int, *, level: bool) -> bool:
        """Whether a path up to `time`, which took so many camera frames, can be placed."""
        count = int(np.searchsorted(self.times, time, "right"))
        if count == len(self.times) or (frames >= _MOST_FRAMES and count >= _LEAST_FIXES):
            return True
        shifts = (self.points[:count] - self.points[0]) / np.median(self.sigmas)
        distances = np.linalg.norm(shifts[:, :2] if level else shifts, axis=1)
        least_span = _LEAST_LEVEL_SPAN if level else _LEAST_SPAN
        if np.count_nonzero(distances > least_span) < _LEAST_FIXES:
            return False
        if level or not 0 < frames < _FRAMES_FOR_A_BEND:
            return True
        return bool(np.linalg.svd(shifts, compute_uv=False)[1] > _LEAST_BEND * count**0.5)

    def place(
        self, path: Trajectory, *, metric: bool, level: bool, upright: bool = False
    ) -> tuple[gtsam.Pose3, Floats, float]:
        """The first pose, its sigmas, and the scale. A `level` path is only turned about z.

        With `upright`, a bend that is within the fixes' noise does not decide the roll.
        """
        sigma, shifts = float(np.median(self.sigmas)), self.points - self.points.mean(axis=0)
        weight = 0.0
        if upright and np.linalg.svd(shifts, compute_uv=False)[1] < sigma * len(shifts) ** 0.5:
            weight = sigma / _START_TURN
        move, scale = _aligned(path, self, weight, metric=metric, level=level)
        start = move * gtsam.Pose3(path.poses[0])
        extent = np.ptp(self.points[path.covers(self.times, max_gap=np.inf)], axis=0).max()
        reach = 10 * np.median(self.sigmas) + 0.1 * extent + 1
        return start, np.repeat([_START_TURN, reach], 3), scale


def _aligned(
    path: Trajectory, fixes: Fixes, weight: float, *, metric: bool, level: bool
) -> tuple[gtsam.Pose3, float]:
    """The move and the scale that lay the path on the fixes, of which a few may be wrong."""
    from scipy.spatial.transform import Rotation

    times, points, levers, _ = fixes
    covered = path.covers(times, max_gap=np.inf)
    if covered.sum() < (1 if metric else 3):
        raise NoAnswerError("too few position measurements fall within the poses' times")
    at, measured = path.at(times[covered], max_gap=np.inf), points[covered]
    own, arms = at.positions, np.einsum("nij,nj->ni", at.poses[:, :3, :3], levers[covered])
    kept, rotation = np.ones(len(own), dtype=bool), Rotation.identity()
    for _ in range(4):
        points = measured - rotation.apply(arms)
        a, b = own[kept] - own[kept].mean(axis=0), points[kept] - points[kept].mean(axis=0)
        if not metric and not a.any():
            raise NoAnswerError("the camera does not move, so positions cannot give its scale")
        scale = 1.0 if metric else float(np.linalg.norm(b) / np.linalg.norm(a))
        rotation = Rotation.from_matrix(
            _heading(a, b) if level else _rotation(scale * a, b, weight)
        )
        shift = (points - scale * rotation.apply(own))[kept].mean(axis=0)
        misses = np.linalg.norm(points - scale * rotation.apply(own) - shift, axis=1)
        kept = misses <= 2.5 * np.median(misses) + 1e-9
    return gtsam.Pose3(gtsam.Rot3(rotation.as_matrix()), shift), scale


def _heading(own: Floats, measured: Floats) -> Floats:
    """The turn about z by arg sum(conj(a) b), with both paths' x and y as complex numbers."""
    turn = np.vdot(own[:, 0] + 1j * own[:, 1], measured[:, 0] + 1j * measured[:, 1])
    return np.asarray(gtsam.Rot3.Rz(np.angle(turn)).matrix())


def _rotation(own: Floats, measured: Floats, least_weight: float) -> Floats:
    """A straight path leaves the roll open; the body then starts upright. If that would make a
    level path a climb, it looks straight down instead, as a drone's camera does."""
    from scipy.spatial.transform import Rotation

    climbs = [np.sum(each[:, 2] ** 2) > np.sum(each[:, :2] ** 2) for each in (own, measured)]
    weight = max(0.03 * float(np.linalg.norm(measured)) + 1e-3, least_weight)
    world = np.array([[1e-6, 0, 0], [0, 0, 1]]) * weight
    body = np.array([[0, 0, 1e-6], [-1, 0, 0]]) * weight if climbs == [True, False] else world
    found = Rotation.align_vectors(np.vstack([measured, world]), np.vstack([own, body]))[0]
    return np.asarray(found.as_matrix())
