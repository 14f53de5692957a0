"""The ways from one pose to another in at most five arcs and lines, obstacles aside.

They are Roth's patterns and all of Reeds and Shepp's, which include Dubins's. A radius is signed,
positive to the left; a run is signed, negative backwards. With t(h) the unit vector of a heading
and n(h) that to its left, a pose p on a circle of radius a has the centre p + a n(h). A line of
length L moves that centre by L t(h), and a change of radius from a to b by (b - a) n(h). Each
pattern solves for the headings at which those moves lead from the first centre to the last.
"""

import math
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.planning._compile import borrowing, subroutine
from fgnav.planning._sweep import Pose

MOST_PIECES = 5
# The centre of a flatter arc is too far away for exact arithmetic.
FLATTEST = 1e5
_MOST_PATTERNS = 192  # rows of work space for one pair of poses
_RATIOS = (1.0, 6 / 5, 5 / 6)  # of a pattern's last radius to its first, as in the paper
_TINY = 1e-8  # in cells: a shorter piece is rounding
_QUARTER = math.pi / 2

# For each piece, the radius and the turn of an arc, or 0 and the run of a line.
_Pattern = tuple[tuple[float, float], ...]
_NONE = (0.0, 0.0)


class Vehicle(NamedTuple):
    radius: float
    reverse: bool
    reverse_weight: float = 1.0
    gear_change: float = 0.0  # as a length


class Patterns(NamedTuple):
    """Work space for the patterns between two poses."""

    pieces: Floats  # (n, MOST_PIECES, 2): curvature and run; unused pieces have a run of 0
    lengths: Floats  # weighted for reversing and for changes of gear
    used: Ints  # (1,), the number of rows


def make_patterns() -> Patterns:
    pieces = np.empty((_MOST_PATTERNS, MOST_PIECES, 2))
    return Patterns(pieces, np.empty(_MOST_PATTERNS), np.zeros(1, np.int64))


@borrowing
def arc_run(vehicle: Vehicle, radius: float, turn: float, gear: int) -> float:
    """The run that turns the heading by `turn`, in this gear, or with 0 in the cheaper one."""
    angle = turn if radius > 0 else -turn
    angle -= math.tau * math.floor(angle * (1 / math.tau))
    if min(angle, math.tau - angle) * max(abs(radius), 10.0) < 10 * _TINY:
        return 0.0
    cheaper_back = vehicle.reverse and vehicle.reverse_weight * (math.tau - angle) < angle
    return abs(radius) * (angle - math.tau if gear < 0 or (gear == 0 and cheaper_back) else angle)


@subroutine
def _put(vehicle: Vehicle, out: Patterns, longest: float, word: _Pattern) -> None:
    """Add a word with each arc in its cheaper gear; if changes cost, in each single gear too."""
    for gear in (0, 1, -1):
        row, length, last, changes = out.used[0], 0.0, 0.0, 0
        for k in range(MOST_PIECES):
            radius, run = word[k]
            curvature = 0.0
            if radius and run:
                curvature, run = 1 / radius, arc_run(vehicle, radius, run, gear)
            elif abs(run) <= _TINY:
                run = 0.0
            out.pieces[row, k, 0], out.pieces[row, k, 1] = curvature, run
            length += run if run > 0 else -vehicle.reverse_weight * run
            changes += run * last < 0
            last = run if run else last
        out.lengths[row] = length + changes * vehicle.gear_change
        out.used[0] += out.lengths[row] < longest and (gear == 0 or changes == 0)
        # Another gear turns an arc into the rest of its circle, which is seldom worth it.
        if gear == 0 and (length >= longest or changes * vehicle.gear_change < vehicle.radius):
            break


@borrowing
def patterns(start: Pose, end: Pose, vehicle: Vehicle, longest: float, out: Patterns) -> int:
    """Fill `out` with the patterns whose weighted length is below `longest`, and count them."""
    least, reverse = vehicle.radius, vehicle.reverse
    dx, dy, h0, h1 = end[0] - start[0], end[1] - start[1], start[2], end[2]
    c0, s0, c1, s1 = math.cos(h0), math.sin(h0), math.cos(h1), math.sin(h1)
    versine, sine = 2 * math.sin((h1 - h0) / 2) ** 2, s1 * c0 - c1 * s0
    smallest, out.used[0] = least * (1 - 1e-9), 0

    # Arc-line and line-arc, which the poses fix.
    for arc_first in (True, False):
        a = (dx * s1 - dy * c1 if arc_first else dy * c0 - dx * s0) / versine
        line = (dx * c1 + dy * s1 if arc_first else dx * c0 + dy * s0) - a * sine
        if smallest <= abs(a) < FLATTEST and (reverse or line > -_TINY):
            before = 0.0 if arc_first else line
            word = ((0.0, before), (a, h1 - h0), (0.0, line - before), _NONE, _NONE)
            _put(vehicle, out, longest, word)

    for ratio in _RATIOS:
        for k in (ratio, -ratio):  # the last radius over the first
            wx, wy = s0 - k * s1, k * c1 - c0  # centre to centre is (dx, dy) + a (wx, wy)

            # Arc-arc: the circles touch, |(dx, dy) + a (wx, wy)| = |a (k - 1)|.
            square, linear, constant = 2 * k * versine, dx * wx + dy * wy, dx * dx + dy * dy
            if k != 1 and linear * linear >= square * constant:
                root = -linear - math.copysign(math.sqrt(linear**2 - square * constant), linear)
                for a in (constant / root, root / square):
                    if smallest <= abs(a) * min(ratio, 1.0) < FLATTEST:
                        joint = math.atan2(dy + a * wy, dx + a * wx)
                        joint -= math.copysign(_QUARTER, a * (k - 1))
                        word = ((a, joint - h0), (k * a, h1 - joint), _NONE, _NONE, _NONE)
                        _put(vehicle, out, longest, word)

            for side in (1.0, -1.0):
                a = side * least / min(ratio, 1.0)  # the smaller radius is at the limit
                ex, ey = dx + a * wx, dy + a * wy
                apart = math.sqrt(ex * ex + ey * ey)
                bearing = math.atan2(ey, ex) if apart > _TINY else h0
                centres = (a, k * a, h0, h1, apart, bearing)
                _with_a_line(vehicle, out, longest, centres)
                if ratio == 1 and apart <= 6 * least:
                    _arcs_alone(vehicle, out, longest, centres)
        if not out.used[0]:  # the shortest pattern is among those of equal radii
            break
    return int(out.used[0])


# The first and last radius, the first and last heading, and the centres' distance and bearing.
_Centres = tuple[float, float, float, float, float, float]


@subroutine
def _with_a_line(vehicle: Vehicle, out: Patterns, longest: float, centres: _Centres) -> None:
    """Arc-line-arc, and Reeds and Shepp's words with a quarter circle at either end of the line.

    In the line's frame the centres are (L + 2 r g q, b' - a') apart, for the gear g, q quarter
    circles, and the radii a' and b' of the arcs next to the line.
    """
    a, b, h0, h1, apart, bearing = centres
    least, reverses = vehicle.radius, vehicle.reverse and abs(a) == abs(b)
    cheapest = min(vehicle.reverse_weight, 1.0)
    for variant in range(4 if reverses else 1):
        leads, trails = variant & 1, variant >> 1
        offset = (-b if trails else b) - (-a if leads else a)
        if apart < abs(offset) or (leads and trails and a == b):
            continue
        along = math.sqrt(apart * apart - offset * offset)
        line = along - 2 * least * (leads + trails)
        if line < 0 or cheapest * (line + _QUARTER * least * (leads + trails)) > longest:
            continue
        slant = math.atan2(offset, along) if offset else 0.0
        for way in range(2 if reverses else 1):
            gear, heading = (-1.0, bearing + slant + math.pi) if way else (1.0, bearing - slant)
            lead = -gear * math.copysign(_QUARTER, a) * leads
            trail = -gear * math.copysign(_QUARTER, b) * trails
            first, last = (a, heading - lead - h0), (b, h1 - heading - trail)
            if variant:
                word = (first, (-a, lead), (0.0, gear * line), (-b, trail), last)
            else:
                word = (first, (0.0, gear * line), last, _NONE, _NONE)
            _put(vehicle, out, longest, word)


@subroutine
def _arcs_alone(vehicle: Vehicle, out: Patterns, longest: float, centres: _Centres) -> None:
    """Three or four arcs at full lock, to alternate sides, with centres D = 2 r d apart.

    Three arcs: the middle centre is acos(d / 2) off the bearing. Four arcs, whose inner two turn
    by u and u: 2 cos u - 1 = d. Four whose inner two turn by u and -u: |2 - exp(iu)| = d.
    """
    a, b, h0, h1, apart, bearing = centres
    d, across = apart / (2 * vehicle.radius), bearing + math.copysign(_QUARTER, a)
    for sign in (1.0, -1.0):
        if a == b and d <= 2:
            swing = sign * math.acos(d / 2)
            enter, leave = across + swing, across - swing - math.pi
            word = ((a, enter - h0), (-a, leave - enter), (a, h1 - leave), _NONE, _NONE)
            _put(vehicle, out, longest, word)
        if a != b and vehicle.reverse:
            if d <= 1:
                u = back = sign * math.acos((1 + d) / 2)
                enter = across - u
            else:
                u = sign * math.acos(max((5 - d * d) / 4, -1.0))
                enter, back = across + math.atan2(math.sin(u), 2 - math.cos(u)), -u
            word = ((a, enter - h0), (-a, u), (a, back), (b, h1 - enter - u - back), _NONE)
            _put(vehicle, out, longest, word)
