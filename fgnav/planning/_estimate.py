"""Planning beside the graph: from an estimate and its uncertainty, and back to factors."""

import math
from typing import Any

import gtsam
import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.special import chdtri, ndtri

from fgnav.core.arrays import Floats, finite_array
from fgnav.core.planar import planar
from fgnav.errors import InputError
from fgnav.planning._body import as_footprint, make_body
from fgnav.planning._costs import not_negative
from fgnav.planning._map import Map
from fgnav.planning._path import Plan
from fgnav.planning._plan import plan
from fgnav.planning._query import SQUEEZE_SHARES
from fgnav.planning._stops import PoseLike, as_pose, clearest_pose
from fgnav.solvers import Estimator


def uncertainty_radius(
    pose: PoseLike, uncertainty: Any, *, probability: float = 0.99, footprint: Any = None
) -> float:
    """The radius round the pose's position that holds the true position, in the pose's unit.

    Args:
        pose: (x, y), (x, y, heading in radians), or a GTSAM pose.
        uncertainty: A shapely geometry that holds the truth; or a covariance, of the position
            (2, 2) or in the tangent space of a `Pose2` (3, 3) or a `Pose3` (6, 6).
        probability: For a covariance, that of the ellipse whose longer half axis is the radius.
        footprint: With one, the margin round it that holds all of the true body. This needs the
            covariance of the whole pose.

    Raises:
        InputError: If the covariance has the wrong shape or a negative variance.
    """
    position, heading = as_pose(pose, "pose")
    if not 0 < probability < 1:
        raise InputError(f"probability must lie between 0 and 1, not {probability}")
    is_region = isinstance(uncertainty, shapely.Geometry)
    covariance = np.zeros((2, 2)) if is_region else _planar_covariance(pose, uncertainty)
    if footprint is not None:
        if heading is None or len(covariance) < 3:
            raise InputError("a footprint needs a pose with a heading, and that pose's covariance")
        return _body_radius(as_footprint(footprint), covariance, probability)
    if is_region:
        corners = finite_array(shapely.get_coordinates(uncertainty), "the region", (None, 2))
        if not len(corners):
            raise InputError("the region is empty")
        return float(np.hypot(*(corners - position).T).max())
    quantile = -2 * math.log1p(-probability)  # of chi-square with 2 degrees of freedom
    return math.sqrt(quantile * np.linalg.eigvalsh(covariance[:2, :2])[1])


def _planar_covariance(pose: PoseLike, given: ArrayLike) -> Floats:
    """That of the position (2, 2), or of x, y and heading (3, 3) in the body's frame."""
    covariance = finite_array(given, "the covariance", (None, None))
    size = 6 if isinstance(pose, gtsam.Pose3) else 3
    if covariance.shape not in ((2, 2), (size, size)):
        raise InputError(f"the covariance must be 2 x 2 or {size} x {size}, not {covariance.shape}")
    if len(covariance) == 6:
        (_, _, heading), in_world = planar(pose)
        derivative = planar(gtsam.Pose2(0, 0, -heading))[1] @ in_world
        covariance = derivative @ covariance @ derivative.T
    smaller, larger = np.linalg.eigvalsh(covariance[:2, :2])
    if min(smaller, covariance[-1, -1]) < -1e-9 * abs(larger):
        raise InputError("the covariance has a negative variance")
    return covariance


def _body_radius(corners: Floats, covariance: Floats, probability: float) -> float:
    """How far a corner can move for any pose in the covariance's ellipsoid.

    The corner (x, y) has the derivative J = [[1, 0, -y], [0, 1, x]]. To first order it moves by at
    most sqrt(c lambda_max(J S J^T)), where c is the chi-square quantile for 3 degrees of freedom.
    The largest turn t = sqrt(c S_33) adds up to |(x, y)| t^2 / 2.
    """
    quantile = float(chdtri(3, 1 - probability))
    derivatives = np.tile(np.eye(2, 3), (len(corners), 1, 1))
    derivatives[:, :, 2] = corners[:, ::-1] * [-1, 1]
    variances = np.linalg.eigvalsh(derivatives @ covariance @ derivatives.transpose(0, 2, 1))[:, 1]
    second_order = np.hypot(*corners.T) * quantile * covariance[2, 2] / 2
    return float((np.sqrt(quantile * variances.clip(0)) + second_order).max())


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

    With a `footprint`, `robot_radius` is the least margin round it, and the uncertainty is that of
    the body's corners, which the heading's adds to. Lengths are in the map's unit.

    Args:
        key: That of a `Pose2` or a `Pose3` in the estimator.
        goal: (x, y), (x, y, heading in radians), or a GTSAM pose.
        region: A shapely polygon that holds the true position. Without one, the variable's
            covariance serves, at `probability`; for the heading it always does.
        squeeze: Where start or goal has less room than that, keep what room they have, but never
            less than `robot_radius`, and prefer the full clearance. Otherwise they are blocked.
        options: Those of `plan`, all but `clearance`.

    Raises:
        NoRouteError, InputError: As `plan` does.
    """
    if "clearance" in options:
        raise InputError("the clearance comes from the estimate; give robot_radius instead")
    pose, footprint = estimator.estimate(key), options.get("footprint")
    clearance = not_negative(robot_radius, "robot_radius")
    if region is None:
        covariance = estimator.covariance(key)
        clearance += uncertainty_radius(
            pose, covariance, probability=probability, footprint=footprint
        )
    else:
        clearance += uncertainty_radius(pose, region, probability=probability)
        if footprint is not None:
            sigma = math.sqrt(_planar_covariance(pose, estimator.covariance(key))[2, 2])
            turn = min(sigma * float(ndtri((1 + probability) / 2)), math.pi)
            clearance += 2 * math.sin(turn / 2) * np.hypot(*as_footprint(footprint).T).max()
    if squeeze:
        return plan_squeezed(area, pose, goal, clearance, robot_radius, **options)
    return plan(area, pose, goal, clearance=clearance, **options)


def plan_squeezed(
    area: Map, start: PoseLike, goal: PoseLike, clearance: float, least: float, **options: Any
) -> Plan:
    """With the room that start and goal have, down to `least`; `clearance` is then preferred."""
    gap = min(_gap(area, end, options.get("footprint"), clearance) for end in (start, goal))
    if gap < clearance:
        options["preferred_clearance"] = max(clearance, options.get("preferred_clearance", 0))
        clearance = max(SQUEEZE_SHARES[0] * gap, least)
    return plan(area, start, goal, clearance=clearance, **options)


def _gap(area: Map, pose: PoseLike, footprint: Any, enough: float) -> float:
    """The robot's distance from the obstacles; any that is `enough` may come out as infinity."""
    point, heading = as_pose(pose, "goal")
    if footprint is None:
        return area.distance(point)
    body = make_body(as_footprint(footprint) / area.resolution, enough / area.resolution)
    heading = None if heading is None else heading - area.origin[2]
    return clearest_pose(area, body, area._to_cells(point), heading)[0] * area.resolution


def motion_factor(
    previous: int, current: int, command: ArrayLike, sigmas: ArrayLike
) -> gtsam.BetweenFactorPose2 | gtsam.BetweenFactorPose3:
    """The between-factor for one (turn, run) command; its `measured()` predicts the next pose.

    Args:
        previous, current: The keys of the poses before and after.
        command: A row of `Plan.commands`: radians, and a length.
        sigmas: The noise of the step in the new body frame, in GTSAM's order. Three (x, y,
            heading) make a `Pose2` factor, and six (roll, pitch, yaw, x, y, z) a `Pose3` factor.

    Raises:
        InputError: Unless there are three or six positive sigmas.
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
