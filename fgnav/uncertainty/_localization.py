"""The result of a localiser's run."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from fgnav.core.arrays import Bools, Floats
from fgnav.factors import Sighting, Trajectory
from fgnav.solvers import Verdict
from fgnav.uncertainty._log import Robot
from fgnav.uncertainty._region import Region

PLANAR_AXES = np.array([3, 4, 2])  # x, y and heading in the tangent of a `Pose3`
_ON_GROUND = 1e-6**2  # the variance of roll, pitch and height, which are zero by assumption


@dataclass(frozen=True, eq=False)
class Localization:
    """A localiser's run, with n entries: the start, and each move. In metres and radians.

    Attributes:
        times: (n,), in seconds.
        smoothed: (n, 3): x, y and heading, improved by the sightings of the next seconds.
        online: (n, 3): each pose as it was known at its time.
        regions: With all sightings up to their time, late ones too.
        lost: (n,): where true, the region is only a search area, or too large to be of use.
        accepted, set_aside: All sightings, by what became of them.
        covariances: (n, 3, 3): of the online poses, on the world's axes.
        verdict: Whether the result can be trusted, judged without truth.
        robot: The one that `localize` was given, or else the one that it learnt.
        learnt: The robot that fits the log best, if `localize` has studied that.
        smoothed_regions, smoothed_lost: As `regions` and `lost`, with all later sightings too.
    """

    times: Floats
    smoothed: Floats
    online: Floats
    regions: list[Region]
    lost: Bools
    accepted: list[Sighting]
    set_aside: list[Sighting]
    _: KW_ONLY
    covariances: Floats | None = None
    verdict: Verdict = field(default_factory=Verdict)
    robot: Robot | None = None
    learnt: Robot | None = None
    smoothed_regions: list[Region] | None = None
    smoothed_lost: Bools | None = None

    @property
    def trajectory(self) -> Trajectory:
        """The smoothed poses in space, at height zero."""
        return on_ground(self.times, self.smoothed)

    @property
    def online_trajectory(self) -> Trajectory:
        """The online poses in space, with their covariances in GTSAM's order and frame."""
        path = on_ground(self.times, self.online)
        if self.covariances is None:
            return path
        body_R_world = path.poses[:, :3, :3].transpose(0, 2, 1)
        in_body = body_R_world @ self.covariances @ body_R_world.transpose(0, 2, 1)
        covariances = np.tile(_ON_GROUND * np.eye(6), (len(path), 1, 1))
        covariances[:, PLANAR_AXES[:, None], PLANAR_AXES] = in_body
        return Trajectory(path.times, path.poses, covariances=covariances)


def on_ground(times: Floats, poses: Floats) -> Trajectory:
    matrices = np.tile(np.eye(4), (len(poses), 1, 1))
    c, s = np.cos(poses[:, 2]), np.sin(poses[:, 2])
    matrices[:, :2, :2] = np.array([[c, -s], [s, c]]).transpose(2, 0, 1)
    matrices[:, :2, 3] = poses[:, :2]
    return Trajectory(times, matrices)
