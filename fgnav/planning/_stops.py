"""The start, the waypoints and the goal: whether they are free, and the poses allowed at each."""

import math
from collections.abc import Iterable
from contextlib import suppress
from itertools import product, starmap
from typing import Any, NamedTuple, TypeAlias

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array
from fgnav.core.planar import planar
from fgnav.errors import InputError
from fgnav.planning._arrival import Goal
from fgnav.planning._body import Body, placed
from fgnav.planning._collision import CollisionSpace, line_is_free, points_are_free
from fgnav.planning._map import Map
from fgnav.planning._path import NoRouteError, Reason
from fgnav.planning._routing import EDGE_OFFSET, Router
from fgnav.planning._sweep import pose_gaps

PoseLike: TypeAlias = ArrayLike | gtsam.Pose2 | gtsam.Pose3

_AROUND = np.array([(math.cos(a), math.sin(a)) for a in (np.arange(16) + 2) * math.tau / 16])
_LEAST_GAP = 1e-5  # in cells; less is contact
_LEAST_UPRIGHT = math.cos(math.radians(45))  # no robot drives on a steeper slope
ANY_DIRECTION = np.arange(32) * math.tau / 32
ANY_HEADING = np.arange(720) * math.tau / 720


class Stop(NamedTuple):
    """A place on the way, in map cells."""

    point: Floats
    heading: float | None
    anchors: list[Floats]  # where a route may begin or end; several on an edge with two free sides
    margin: float | None = None  # the smaller one that is kept near it, if it lacks the full one


def as_pose(pose: Any, name: str) -> tuple[Floats, float | None]:
    """The position, and the heading if there is one."""
    if isinstance(pose, gtsam.Pose3) and pose.rotation().matrix()[2, 2] < _LEAST_UPRIGHT:
        raise InputError(
            f"{name} must be a pose with z up and x ahead, in a world with z up. Is it a camera's? "
            "Then give the camera its body_T_camera, or plan from (x, y, heading)"
        )
    if isinstance(pose, gtsam.Pose2 | gtsam.Pose3):
        pose = planar(pose)[0]
    values = finite_array(pose, name, (None,))
    if len(values) not in (2, 3):
        raise InputError(f"{name} must be (x, y) or (x, y, heading), not {len(values)} numbers")
    return values[:2], float(values[2]) if len(values) == 3 else None


def free_points(area: Map, space: CollisionSpace, here: Floats) -> list[Floats]:
    """The point if it is free; if it is on an edge, a point just off it on each free side."""
    x, y = here.tolist()
    if not area._covers(here) and line_is_free(space, x, y, x, y):
        return [here]
    # The second offset allows for the rounding of large coordinates.
    rounding = 4 * np.spacing(np.abs(area._to_world(here)).max()) / area.resolution
    found: list[Floats] = []
    for offset in (EDGE_OFFSET, EDGE_OFFSET + rounding):
        around = here + offset * _AROUND
        for near in around[points_are_free(space, around)]:
            if not area._covers(near) and not any(line_is_free(space, *near, *f) for f in found):
                found.append(near)
        if found:
            break
    return found


def lead_out(
    space: CollisionSpace, narrow: CollisionSpace, here: Floats, angles: Iterable[float]
) -> Floats | None:
    """The nearest point of `space`, within three clearances, that a line in `narrow` reaches."""
    runs = np.arange(1, 3 * 8 + 1) / 8 * space.clearance  # in eighths of the clearance
    for run, angle in product(runs, angles):
        there: Floats = here + run * np.array([math.cos(angle), math.sin(angle)])
        if line_is_free(space, *there, *there) and line_is_free(narrow, *here, *there):
            return there
    return None


def body_space(area: Map, body: Body) -> CollisionSpace:
    """The walls, sorted for the circle round the body's box."""
    radius = math.dist(body.box[:2], body.box[2:]) / 2
    return area._space(min(radius + body.margin, max(area.shape)))


def body_gaps(area: Map, body: Body, poses: Floats) -> Floats:
    """At each pose, the distance to the obstacles; infinity where the body keeps its margin."""
    gaps = np.empty(len(poses))
    pose_gaps(body_space(area, body), body, np.ascontiguousarray(poses), gaps)
    anchors = placed(np.array([body.anchor]), poses)[:, 0]
    gaps[area._covers_each(anchors)] = 0.0
    return gaps


def clearest_pose(
    area: Map, body: Body, point: Floats, heading: float | None
) -> tuple[float, Floats]:
    """The gap as in `body_gaps`, and the pose, with the best heading if it may have any."""
    headings = np.array([heading]) if heading is not None else ANY_HEADING if body.reach else [0.0]
    poses = np.column_stack([np.tile(point, (len(headings), 1)), headings])
    gaps = body_gaps(area, body, poses)
    return float(gaps.max()), poses[gaps.argmax()]


class StopFinder:
    """Places the stops of one query.

    Args:
        clearance: That which was asked for, in cells; the body's margin may be a little more.
        squeeze: The share of its own distance from the obstacles that is kept near a stop that is
            within the clearance, or 0 if such a stop is blocked.
    """

    def __init__(
        self, area: Map, router: Router, body: Body, clearance: float, squeeze: float
    ) -> None:
        self._area, self._router, self._body = area, router, body
        self._clearance, self._squeeze = clearance, squeeze

    def find(self, point: Floats, heading: float | None, reason: Reason) -> Stop:
        """The stop. It has no anchors if it is squeezed in and no line leads out from there."""
        area, body, space = self._area, self._body, self._router.space
        if not body.reach and (anchors := free_points(area, space, point)):
            return Stop(point, heading, anchors)
        gap, pose = clearest_pose(area, body, point, heading)
        if gap < _LEAST_GAP or (gap < self._clearance - 1e-9 and not self._squeeze):
            raise self._blocked(point, heading, gap, reason)
        anchor = placed(np.array([body.anchor]), pose[None])[0, 0]
        margin = None
        if gap < body.margin:
            kept = gap >= self._clearance - 1e-9
            margin = max(gap / 2, self._clearance - 1e-9) if kept else self._squeeze * gap
        if not (anchors := free_points(area, space, anchor)):
            narrow = space.with_clearance(body.inradius + (margin or 0.0))
            way_out = lead_out(space, narrow, anchor, ANY_DIRECTION)
            anchors = [] if way_out is None else [way_out]
        return Stop(point, heading, anchors, margin)

    def find_goal(self, goal: Goal, before: Stop) -> Stop:
        """The goal's stop, or if that is blocked, the nearest free one within its tolerance."""
        try:
            return self.find(goal.point, goal.heading, "goal blocked")
        except NoRouteError:
            turns = goal.heading is not None and self._body.reach
            headings = goal.headings().tolist() if turns else [goal.heading]
            for point, heading in product(goal.points(), headings):
                with suppress(NoRouteError):
                    stop = self.find(point, heading, "goal blocked")
                    if any(starmap(self._router.may_join, product(before.anchors, stop.anchors))):
                        return stop
            raise

    def _blocked(
        self, point: Floats, heading: float | None, gap: float, reason: Reason
    ) -> NoRouteError:
        area, scale = self._area, self._area.resolution
        if area._is_outside(point):
            cause = "is outside the map"
        elif gap >= _LEAST_GAP:
            cause = "has the footprint" if self._body.reach else "is"
            cause += f" {gap * scale:.4g} from an obstacle"
            cause += f", within the clearance of {self._clearance * scale:g}"
        elif self._body.reach and not area._covers(point):
            cause = "has the footprint on an obstacle" + " at every heading" * (heading is None)
        else:
            cause = "is in an obstacle"
        x, y = np.round(area._to_world(point), 9) + 0.0
        return NoRouteError(f"{reason}: ({x:.10g}, {y:.10g}) {cause}", reason=reason)
