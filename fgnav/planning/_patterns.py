"""The ways from one pose to another in at most three arcs and lines, and Viterbi over them.

A radius is signed, positive to the left; a run is signed, negative backwards.
"""

import math
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, Ints, kernel
from fgnav.planning._collision import Space, advance, piece_is_free
from fgnav.planning._costs import Field, piece_cost

# In choosing a path, a run backwards counts this many times.
REVERSE_COST = 1.5
MOST_PATTERNS = 40
_RATIOS = (1.0, 6 / 5, 5 / 6)
_TINY = 1e-8
# The centre of a flatter arc is too far away for exact arithmetic.
FLATTEST = 1e5

Pose = tuple[float, float, float]


class Vehicle(NamedTuple):
    radius: float
    reverse: bool


@kernel
def _arc(radius: float, turn: float, reverse: bool) -> float:
    """The run that turns the heading by `turn`, give or take full circles."""
    angle = (turn if radius > 0 else -turn) % math.tau
    if min(angle, math.tau - angle) * max(abs(radius), 10.0) < 10 * _TINY:
        return 0.0
    backwards = reverse and REVERSE_COST * (math.tau - angle) < angle
    return abs(radius) * (angle - math.tau if backwards else angle)


@kernel
def _put(out: Floats, row: int, pieces: tuple[float, float, float, float, float, float]) -> int:
    out[row, 6] = 0.0
    for k in range(0, 6, 2):
        curvature, run = pieces[k], pieces[k + 1] if abs(pieces[k + 1]) > _TINY else 0.0
        out[row, k], out[row, k + 1] = curvature, run
        out[row, 6] += run if run > 0 else -REVERSE_COST * run
    return row + 1


@kernel
def patterns(start: Pose, end: Pose, vehicle: Vehicle, out: Floats) -> int:
    """Fill rows of `out` with three (curvature, run) and their weighed length; count them."""
    least, reverse = vehicle
    dx, dy, h0, h1 = end[0] - start[0], end[1] - start[1], start[2], end[2]
    c0, s0, c1, s1 = math.cos(h0), math.sin(h0), math.cos(h1), math.sin(h1)
    versine, sine = 2 * math.sin((h1 - h0) / 2) ** 2, math.sin(h1 - h0)
    smallest, count = least * (1 - 1e-9), 0

    # Arc-line and line-arc, which the poses fix.
    for arc_first in (True, False):
        a = (dx * s1 - dy * c1 if arc_first else dy * c0 - dx * s0) / versine
        line = (dx * c1 + dy * s1 if arc_first else dx * c0 + dy * s0) - a * sine
        if smallest <= abs(a) < FLATTEST and (reverse or line > -_TINY):
            arc, before = _arc(a, h1 - h0, reverse), 0.0 if arc_first else line
            count = _put(out, count, (0.0, before, 1 / a, arc, 0.0, line - before))

    for ratio in _RATIOS:
        for k in (ratio, -ratio):  # the second radius over the first
            wx, wy = s0 - k * s1, k * c1 - c0  # centre to centre is (dx, dy) + a (wx, wy)

            # Arc-arc: the circles touch, which is a quadratic equation for a.
            square, linear, constant = 2 * k * versine, dx * wx + dy * wy, dx * dx + dy * dy
            if k != 1 and linear * linear >= square * constant:
                root = -linear - math.copysign(math.sqrt(linear**2 - square * constant), linear)
                for a in (constant / root, root / square):
                    if smallest <= abs(a) * min(ratio, 1.0) < FLATTEST:
                        joint = math.atan2(dy + a * wy, dx + a * wx) - math.atan2(a * (k - 1), 0.0)
                        one, two = _arc(a, joint - h0, reverse), _arc(k * a, h1 - joint, reverse)
                        count = _put(out, count, (1 / a, one, 0.0, 0.0, 1 / (k * a), two))

            for side in (1.0, -1.0):
                # Arc-line-arc, with the smaller radius at the limit.
                a = side * least / min(ratio, 1.0)
                ex, ey, offset = dx + a * wx, dy + a * wy, a * (k - 1)
                apart = math.hypot(ex, ey)
                bearing = math.atan2(ey, ex) if apart > _TINY else h0
                if apart < abs(offset):
                    continue
                tangent = math.sqrt(max(apart * apart - offset * offset, 0.0))
                for way in range(2 if reverse and ratio == 1 else 1):
                    line = -tangent if way else tangent
                    joint = bearing - math.atan2(offset, line)
                    one, two = _arc(a, joint - h0, reverse), _arc(k * a, h1 - joint, reverse)
                    count = _put(out, count, (1 / a, one, 0.0, line, 1 / (k * a), two))

                # Three arcs, which the paper lacks: the shortest way to turn round nearby.
                if k == 1 and apart <= 4 * least:
                    for swing in (math.acos(apart / (4 * least)), -math.acos(apart / (4 * least))):
                        enter = bearing + swing + side * math.pi / 2
                        leave = bearing - swing - side * math.pi / 2
                        one, two = _arc(a, enter - h0, reverse), _arc(-a, leave - enter, reverse)
                        three = _arc(a, h1 - leave, reverse)
                        count = _put(out, count, (1 / a, one, -1 / a, two, 1 / a, three))
    return count


@kernel
def connect(
    space: Space, field: Field, vehicle: Vehicle, start: Pose, end: Pose, limit: float, out: Floats
) -> tuple[float, int]:
    """The cost and the row in `out` of the cheapest free pattern below `limit`, or row -1."""
    count, chosen = patterns(start, end, vehicle, out), -1
    while True:
        row = 0
        for other in range(1, count):
            if out[other, 6] < out[row, 6]:
                row = other
        if count == 0 or field.least * out[row, 6] >= limit:
            return limit, chosen
        out[row, 6] = math.inf
        (x, y, heading), cost = start, 0.0
        for k in range(0, 6, 2):
            curvature, run = out[row, k], out[row, k + 1]
            if run != 0:
                weight = 1.0 if run > 0 else REVERSE_COST
                cost += weight * piece_cost(field, x, y, heading, curvature, run)
                if cost >= limit or not piece_is_free(space, x, y, heading, curvature, run):
                    cost = math.inf
                    break
                x, y, heading = advance(x, y, heading, curvature, run)
        if cost < limit:
            limit, chosen = cost, row


@kernel
def viterbi(
    space: Space, field: Field, vehicle: Vehicle, poses: Floats, stages: Ints, window: int
) -> tuple[Floats, Ints, Floats]:
    """For each pose: its least cost from stage 0, the pose before it, and the pattern between.

    `stages` rise. A pattern may span `window` stages, or any number from the first or to the last.
    """
    costs, parents = np.empty(len(poses)), np.empty(len(poses), np.int64)
    pieces, out = np.empty((len(poses), 6)), np.empty((MOST_PATTERNS, 7))
    for j in range(len(poses)):
        costs[j], parents[j] = 0.0 if stages[j] == 0 else math.inf, -1
        end = (poses[j, 0], poses[j, 1], poses[j, 2])
        for i in range(j):
            span = stages[j] - stages[i]
            if span == 0 or (span > window and stages[i] > 0 and stages[j] < stages[-1]):
                continue
            # Earlier poses come first and win ties, so that a path has few pieces.
            limit = costs[j] - costs[i] - 1e-7 if costs[i] < math.inf else 0.0
            start = (poses[i, 0], poses[i, 1], poses[i, 2])
            if field.least * math.hypot(end[0] - start[0], end[1] - start[1]) < limit:
                cost, row = connect(space, field, vehicle, start, end, limit, out)
                if row >= 0:
                    costs[j], parents[j] = costs[i] + cost, i
                    for k in range(6):
                        pieces[j, k] = out[row, k]
    return costs, parents, pieces
