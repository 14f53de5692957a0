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
_MOST_FRAMES = 500
_TOP_SPEED = 30.0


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

    def are_enough(self, time: float, frames: int) -> bool:
        """Whether a path of so many frames, up to `time`, can be placed."""
        count = int(np.searchsorted(self.times, time, "right"))
        distances = np.linalg.norm(self.points[:count] - self.points[0], axis=1)
        far = np.count_nonzero(distances > _LEAST_SPAN * np.median(self.sigmas))
        if far >= _LEAST_FIXES or count == len(self.times):
            return True
        return frames >= _MOST_FRAMES and count >= _LEAST_FIXES

    def place(self, path: Trajectory, *, metric: bool) -> tuple[gtsam.Pose3, Floats, float]:
        """The first pose, its sigmas, and the scale."""
        start, scale = _aligned(path, self.times, self.points, self.levers, metric)
        extent = np.ptp(self.points[path.covers(self.times)], axis=0).max()
        return start, np.repeat([0.3, 10 * np.median(self.sigmas) + 0.1 * extent + 1], 3), scale


def _aligned(
    path: Trajectory, times: Floats, points: Floats, levers: Floats, metric: bool
) -> tuple[gtsam.Pose3, float]:
    """The first pose and the scale that lay the path on the points, of which a few may be wrong."""
    from scipy.spatial.transform import Rotation

    covered = path.covers(times)
    if covered.sum() < (1 if metric else 3):
        raise NoAnswerError("too few position measurements fall within the poses' times")
    at, measured = path.at(times[covered]), points[covered]
    own, arms = at.positions, np.einsum("nij,nj->ni", at.poses[:, :3, :3], levers[covered])
    kept, rotation = np.ones(len(own), dtype=bool), Rotation.identity()
    for _ in range(4):
        points = measured - rotation.apply(arms)
        a, b = own[kept] - own[kept].mean(axis=0), points[kept] - points[kept].mean(axis=0)
        if not metric and not a.any():
            raise NoAnswerError("the camera does not move, so positions cannot give its scale")
        scale = 1.0 if metric else float(np.linalg.norm(b) / np.linalg.norm(a))
        # A straight path leaves the roll open; the body then starts upright.
        upright = np.diag([1e-6, 0, 1.0]) * (0.03 * np.linalg.norm(b) + 1e-3)
        rotation = Rotation.align_vectors(np.vstack([b, upright]), np.vstack([scale * a, upright]))[
            0
        ]
        shift = (points - scale * rotation.apply(own))[kept].mean(axis=0)
        misses = np.linalg.norm(points - scale * rotation.apply(own) - shift, axis=1)
        kept = misses <= 2.5 * np.median(misses) + 1e-9
    return gtsam.Pose3(gtsam.Rot3(rotation.as_matrix()), shift), scale
