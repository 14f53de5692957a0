"""Arriving within a tolerance of the goal, and carrying on along an earlier path.

The exact path to a pose jumps to a whole loop when that pose moves by a millimetre. So a control
loop needs paths that end beside the goal, though only where that saves much more than it misses by.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.planar import wrap
from fgnav.planning._collision import advance
from fgnav.planning._patterns import FLATTEST, Vehicle, arc_run
from fgnav.planning._sweep import Pose, free_run
from fgnav.planning._viterbi import (
    GEAR,
    NO_SOLUTION,
    PENALTY,
    PathProblem,
    Solution,
    chained,
    joined,
    move_cost,
)

# The poses that are tried within a goal's tolerance: distances and turns as shares of it, and
# directions. A share of 0.999 stays inside the tolerance after rounding.
_DISTANCE_SHARES = np.array([0.125, 0.25, 0.5, 0.75, 0.999])
_DIRECTIONS = np.arange(16) * math.tau / 16
_TURN_SHARES = np.array([0, 0.5, -0.5, 0.999, -0.999])
_EXACT = 1e-7  # in cells or radians: a smaller miss is rounding
# A path may miss the goal if that saves this many times the miss, plus this share of the vehicle's
# size. The second term keeps an exact path from losing to one that saves next to nothing.
_MISS_WEIGHT, _LEAST_SAVING = 2.0, 0.02

Moves = list[tuple[float, float]]


class Goal(NamedTuple):
    """A position, a heading or None, and how far from each a path may end."""

    point: Floats
    heading: float | None
    distance: float
    angle: float

    def misses(self, pose: Sequence[float]) -> tuple[float, float]:
        turn = 0.0 if self.heading is None else abs(wrap(pose[2] - self.heading))
        return math.dist(pose[:2], self.point), turn

    def holds(self, pose: Sequence[float]) -> bool:
        distance, angle = self.misses(pose)
        return distance <= self.distance + _EXACT and angle <= self.angle + _EXACT

    def penalty(self, pose: Sequence[float], size: float) -> float:
        """The length that ending at a pose must save, for a vehicle of this size."""
        distance, angle = self.misses(pose)
        if max(distance, angle) < _EXACT:
            return 0.0
        return _MISS_WEIGHT * (distance + size * angle) + _LEAST_SAVING * size

    def points(self) -> Floats:
        """Positions within the tolerance, the nearest first."""
        offsets = np.outer(self.distance * _DISTANCE_SHARES, np.exp(1j * _DIRECTIONS)).ravel()
        around = self.point + np.column_stack([offsets.real, offsets.imag])
        return np.vstack([self.point, around]) if self.distance else self.point[None]

    def headings(self) -> Floats:
        assert self.heading is not None
        shares = _TURN_SHARES if self.angle else _TURN_SHARES[:1]
        return np.asarray(self.heading + min(self.angle, math.pi) * shares)


def replayed(problem: PathProblem, start: Floats, moves: Moves, goal: Goal) -> Solution:
    """The path that these moves make from a state, if it is free and ends within the tolerance."""
    space, body, field, vehicle = problem
    pieces = chained(start.tolist(), moves)
    end = advance(*pieces[-1])
    if not goal.holds(end):
        return NO_SOLUTION
    cost = start[PENALTY] + field.least * goal.penalty(end, problem.size)
    gear = start[GEAR]
    for x, y, heading, curvature, run in pieces.tolist():
        pose = (x, y, heading)
        drivable = abs(curvature) * vehicle.radius <= 1 + 1e-9 and (run >= 0 or vehicle.reverse)
        if not drivable or free_run(space, body, pose, curvature, run) < abs(run):
            return NO_SOLUTION
        cost, gear = cost + move_cost(field, vehicle, pose, curvature, run, gear), run
    return Solution(float(cost), joined([pieces]))


def near_misses(start: Pose, goal: Goal, vehicle: Vehicle) -> Iterator[Moves]:
    """Paths of at most two pieces that end near the goal, where three would end on it."""
    x, y, heading = start
    cos, sin = math.cos(heading), math.sin(heading)
    dx, dy = goal.point[0] - x, goal.point[1] - y
    ahead, left = cos * dx + sin * dy, cos * dy - sin * dx  # the goal in the start's frame
    yield []
    yield [(0.0, ahead)]
    radii = [vehicle.radius, -vehicle.radius]
    through_goal = (ahead**2 + left**2) / (2 * left) if left else math.inf  # that arc's radius
    is_drivable = vehicle.radius < abs(through_goal) < FLATTEST
    for a in [*radii, through_goal] if is_drivable else radii:
        nearest = math.atan2(ahead / a, 1 - left / a)
        yield [(1 / a, arc_run(vehicle, a, nearest, 0))]
    if goal.heading is None:
        return
    turn = goal.heading - heading
    for a in radii:
        arc = (1 / a, arc_run(vehicle, a, turn, 0))
        # From the start's centre of turning to the goal's: on the same side, and on the other.
        same = ahead - a * math.sin(turn), left + a * math.cos(turn) - a
        other = ahead + a * math.sin(turn), left - a * math.cos(turn) - a
        joint = math.atan2(other[1], other[0]) + math.copysign(math.pi / 2, a)
        yield [arc]
        yield [(0.0, same[0]), arc]
        yield [arc, (0.0, same[0] * math.cos(turn) + same[1] * math.sin(turn))]
        yield [
            (1 / a, arc_run(vehicle, a, joint, 0)),
            (-1 / a, arc_run(vehicle, -a, turn - joint, 0)),
        ]


def remainder(pieces: Floats, pose: Pose, size: float) -> Floats:
    """The pieces from the point of a path that is nearest to a pose, in position and heading."""
    options = []
    for x, y, heading, curvature, run in pieces.tolist():
        dx, dy, cos, sin = pose[0] - x, pose[1] - y, math.cos(heading), math.sin(heading)
        done, left = cos * dx + sin * dy, cos * dy - sin * dx
        runs = [done]
        if curvature:
            middle = curvature * run / 2
            turns = math.atan2(curvature * done, 1 - curvature * left), pose[2] - heading
            runs = [(middle + wrap(turn - middle)) / curvature for turn in turns]
        closest = []
        for done in np.clip(runs, min(run, 0), max(run, 0)).tolist():
            there = advance(x, y, heading, curvature, done)
            gap = math.dist(there[:2], pose[:2]) + size * abs(wrap(there[2] - pose[2]))
            closest.append((gap, [*there, curvature, run - done]))
        options.append(min(closest))
    index = min(range(len(options)), key=lambda k: options[k][0])
    return np.vstack([options[index][1], pieces[index + 1 :]])
