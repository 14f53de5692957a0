"""Planning beside the graph: from an estimate and its uncertainty, and back to factors."""

import math
from typing import Any

import gtsam
import numpy as np
import shapely
from numpy.typing import ArrayLike

from fgnav.core.arrays import finite_array
from fgnav.core.planar import planar
from fgnav.errors import InputError
from fgnav.planning._costs import not_negative
from fgnav.planning._map import Map
from fgnav.planning._path import Plan
from fgnav.planning._plan import plan
from fgnav.planning._stops import PoseLike, as_pose
from fgnav.solvers import Estimator


def uncertainty_radius(pose: PoseLike, uncertainty: Any, *, probability: float = 0.99) -> float:
    """The radius round the pose's position that holds the true position.

    Args:
        uncertainty: A shapely geometry that holds the truth; or a covariance, of the position
            (2, 2) or in the tangent space of a `Pose2` (3, 3) or a `Pose3` (6, 6).
        probability: For a covariance, that of the ellipse whose longer half axis is the radius.
    """
    position, _ = as_pose(pose, "pose")
    if not 0 < probability < 1:
        raise InputError(f"probability must lie between 0 and 1, not {probability}")
    if isinstance(uncertainty, shapely.Geometry):
        corners = finite_array(shapely.get_coordinates(uncertainty), "the region", (None, 2))
        if not len(corners):
            raise InputError("the region is empty")
        return float(np.hypot(*(corners - position).T).max())
    covariance = finite_array(uncertainty, "the covariance", (None, None))
    size = 6 if isinstance(pose, gtsam.Pose3) else 3
    if covariance.shape not in ((2, 2), (size, size)):
        raise InputError(f"the covariance must be 2 x 2 or {size} x {size}, not {covariance.shape}")
    # In the plane, the body's frame only turns the ellipse.
    derivative = planar(pose)[1][:2] if len(covariance) == 6 else np.eye(2, len(covariance))
    smaller, larger = np.linalg.eigvalsh(derivative @ covariance @ derivative.T)
    if smaller < -1e-9 * abs(larger):
        raise InputError("the covariance has a negative variance")
    return math.sqrt(-2 * math.log1p(-probability) * larger)


def plan_from_estimate(
    area: Map,
    estimator: Estimator,
    key: int,
    goal: PoseLike,
    *,
    robot_radius: float = 0.0,
    region: Any = None,
    probability: float = 0.99,
    squeeze: bool = False,
    **options: Any,
) -> Plan:
    """Plan from a pose variable, with a clearance of `robot_radius` plus its uncertainty.

    Args:
        region: A shapely polygon that holds the true position. Without one, the variable's
            covariance serves, at `probability`.
        squeeze: Where start or goal has less room than that, keep what room they have, but never
            less than `robot_radius`, and prefer the full clearance. Otherwise they are blocked.
        options: Those of `plan`, all but `clearance`.
    """
    if "clearance" in options:
        raise InputError("the clearance comes from the estimate; give robot_radius instead")
    pose = estimator.estimate(key)
    uncertainty = estimator.covariance(key) if region is None else region
    clearance = not_negative(robot_radius, "robot_radius")
    clearance += uncertainty_radius(pose, uncertainty, probability=probability)
    if squeeze:
        room = min(area.distance(as_pose(end, "goal")[0]) for end in (pose, goal))
        if room < clearance:
            options["preferred_clearance"] = max(clearance, options.get("preferred_clearance", 0))
            clearance = max(0.95 * room, robot_radius)  # a little less, to have room to steer
    return plan(area, pose, goal, clearance=clearance, **options)


def motion_factor(
    previous: int, current: int, command: ArrayLike, sigmas: ArrayLike
) -> gtsam.BetweenFactorPose2 | gtsam.BetweenFactorPose3:
    """The between-factor for one (turn, run) command; its `measured()` predicts the next pose.

    Args:
        sigmas: The noise of the step in the new body frame, in GTSAM's order. Three (x, y,
            heading) make a `Pose2` factor, and six (roll, pitch, yaw, x, y, z) a `Pose3` factor.
    """
    turn, run = finite_array(command, "command", (2,))
    spread = finite_array(sigmas, "sigmas", (None,))
    if len(spread) not in (3, 6) or spread.min() <= 0:
        raise InputError("sigmas must be 3 positive numbers for Pose2, or 6 for Pose3")
    step = gtsam.Pose2(run * math.cos(turn), run * math.sin(turn), turn)
    noise = gtsam.noiseModel.Diagonal.Sigmas(spread)
    if len(spread) == 3:
        return gtsam.BetweenFactorPose2(previous, current, step, noise)
    return gtsam.BetweenFactorPose3(previous, current, gtsam.Pose3(step), noise)
