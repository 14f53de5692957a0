"""Exact tests of lines and arcs against the walls of a map.

Lengths are in map cells. A curve that starts in free space and keeps a positive distance from
every wall stays in free space, so walls are all that the tests need.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Floats, Ints, inlined, kernel

# No clearance is less than this, which shuts the gap between two cells that meet at a corner.
TOUCH = 1e-9
SOLID = -9.0
# `room` understates a distance by less than this: two cell diagonals and its own margin.
_ROOM_ERROR = 3.5


class Space(NamedTuple):
    """The walls of a map, sorted into square buckets for one clearance."""

    room: NDArray[np.float32]  # by cell, a lower bound on the distance to a wall, or SOLID
    walls: Floats  # (n, 4): from x, y to x, y
    first: Ints  # where each bucket's walls begin in `members`
    members: Ints
    bucket: float  # a bucket's side, and how far its walls vouch for a curve
    across: int
    clearance: float


def make_space(room: NDArray[np.float32], walls: Floats, clearance: float) -> Space:
    bucket = max(2.0, clearance / 2)
    down, across = (int(size / bucket) + 1 for size in room.shape)
    reach = clearance + 1.71 * bucket
    buckets, members = np.array(_pairs(walls, bucket, across, down, reach)).reshape(-1, 2).T
    first, order = sort_into_buckets(buckets, across * down)
    kept = max(clearance - TOUCH, TOUCH)
    return Space(room, walls, first, members[order], bucket, across, kept)


def sort_into_buckets(buckets: Ints, count: int) -> tuple[Ints, Ints]:
    """Where each bucket begins among the sorted items, and the order that sorts them."""
    first = np.zeros(count + 1, np.int64)
    np.cumsum(np.bincount(buckets, minlength=count), out=first[1:])
    return first, np.argsort(buckets, kind="stable")


@kernel
def _pairs(walls: Floats, bucket: float, across: int, down: int, reach: float) -> Ints:
    """Bucket, wall, bucket, wall and so on, for each wall within `reach` of a bucket's centre."""
    pairs = np.empty(0, np.int64)
    for counting in (True, False):
        count = 0
        for wall in range(len(walls)):
            ax, ay, bx, by = walls[wall, 0], walls[wall, 1], walls[wall, 2], walls[wall, 3]
            left, right = int((min(ax, bx) - reach) / bucket), int((max(ax, bx) + reach) / bucket)
            low, high = int((min(ay, by) - reach) / bucket), int((max(ay, by) + reach) / bucket)
            for j in range(max(low, 0), min(high + 1, down)):
                for i in range(max(left, 0), min(right + 1, across)):
                    if _gap2((i + 0.5) * bucket, (j + 0.5) * bucket, ax, ay, bx, by) <= reach**2:
                        if not counting:
                            pairs[count], pairs[count + 1] = j * across + i, wall
                        count += 2
        if counting:
            pairs = np.empty(count, np.int64)
    return pairs


@inlined
def _gap2(x: float, y: float, ax: float, ay: float, bx: float, by: float) -> float:
    """The squared distance from a point to a segment."""
    dx, dy = bx - ax, by - ay
    share = min(max(((x - ax) * dx + (y - ay) * dy) / (dx * dx + dy * dy + 1e-300), 0.0), 1.0)
    ex, ey = x - ax - share * dx, y - ay - share * dy
    return ex * ex + ey * ey


@inlined
def spare_room(room: NDArray[np.float32], clearance: float, x: float, y: float) -> float:
    """How far a point can surely move: 0 if that is unknown, and -1 if it is surely blocked."""
    if not (0 <= x < room.shape[1] and 0 <= y < room.shape[0]):
        return -1.0
    spare = float(room[int(y), int(x)]) - clearance
    return -1.0 if spare < -_ROOM_ERROR else max(spare, 0.0)


@kernel
def line_is_free(space: Space, ax: float, ay: float, bx: float, by: float) -> bool:
    """Whether the segment keeps the clearance. Far from walls it is crossed in long strides."""
    room, walls, first, members, bucket, across, clearance = space
    length = math.sqrt((bx - ax) ** 2 + (by - ay) ** 2)
    ux, uy = ((bx - ax) / length, (by - ay) / length) if length > 0 else (1.0, 0.0)
    done = 0.0
    while done <= length:
        x, y = ax + done * ux, ay + done * uy
        spare = spare_room(room, clearance, x, y)
        if spare < 0:
            return False
        if spare > 0.5:
            done += spare
            continue
        at = int(y / bucket) * across + int(x / bucket)
        for member in range(first[at], first[at + 1]):
            wall = members[member]
            px, py, qx, qy = walls[wall, 0], walls[wall, 1], walls[wall, 2], walls[wall, 3]
            p_side, q_side = ux * (py - ay) - uy * (px - ax), ux * (qy - ay) - uy * (qx - ax)
            if min(p_side, q_side) >= clearance or max(p_side, q_side) <= -clearance:
                continue
            if p_side * q_side < 0:
                share = p_side / (p_side - q_side)
                along = ux * (px - ax + share * (qx - px)) + uy * (py - ay + share * (qy - py))
                if 0 <= along <= length:
                    return False
            ends = min(_gap2(ax, ay, px, py, qx, qy), _gap2(bx, by, px, py, qx, qy))
            corners = min(_gap2(px, py, ax, ay, bx, by), _gap2(qx, qy, ax, ay, bx, by))
            if min(ends, corners) < clearance * clearance:
                return False
        done += bucket
    return True


@kernel
def advance(
    x: float, y: float, heading: float, curvature: float, run: float
) -> tuple[float, float, float]:
    """The pose after a run, backwards if it is negative, at constant curvature."""
    half = curvature * run / 2
    chord = run if half == 0 else 2 * math.sin(half) / curvature
    middle = heading + half
    return x + chord * math.cos(middle), y + chord * math.sin(middle), middle + half


@kernel
def piece_is_free(
    space: Space, x: float, y: float, heading: float, curvature: float, run: float
) -> bool:
    """Whether a line or an arc, given as for `advance`, keeps the clearance."""
    end_x, end_y, _ = advance(x, y, heading, curvature, run)
    if curvature == 0:
        return line_is_free(space, x, y, end_x, end_y)
    room, walls, first, members, bucket, across, clearance = space
    cx, cy = x - math.sin(heading) / curvature, y + math.cos(heading) / curvature
    radius = 1 / abs(curvature)
    mid_x, mid_y, _ = advance(x, y, heading, curvature, run / 2)
    # A point of the circle is on the arc if it is no farther from the arc's middle than its ends.
    half_chord2 = (x - mid_x) ** 2 + (y - mid_y) ** 2
    done = 0.0
    while done <= abs(run):
        here_x, here_y, _ = advance(x, y, heading, curvature, math.copysign(done, run))
        spare = spare_room(room, clearance, here_x, here_y)
        if spare < 0:
            return False
        if spare > 0.5:
            done += spare
            continue
        at = int(here_y / bucket) * across + int(here_x / bucket)
        for member in range(first[at], first[at + 1]):
            wall = members[member]
            px, py, qx, qy = walls[wall, 0], walls[wall, 1], walls[wall, 2], walls[wall, 3]
            if min(_gap2(x, y, px, py, qx, qy), _gap2(end_x, end_y, px, py, qx, qy)) < clearance**2:
                return False
            length = math.sqrt((qx - px) ** 2 + (qy - py) ** 2)
            ux, uy = (qx - px) / length, (qy - py) / length
            foot, aside = ux * (cx - px) + uy * (cy - py), ux * (cy - py) - uy * (cx - px)
            cut = math.sqrt(max(radius * radius - aside * aside, 0.0))
            # The wall is nearest at an end, at the centre's foot, or where it cuts the circle.
            for place in (0.0, length, foot, foot - cut, foot + cut):
                along = min(max(place, 0.0), length)
                dx, dy = px + along * ux - cx, py + along * uy - cy
                out = math.sqrt(dx * dx + dy * dy) + 1e-300
                if abs(out - radius) < clearance:
                    ex, ey = cx + dx * radius / out - mid_x, cy + dy * radius / out - mid_y
                    if ex * ex + ey * ey <= half_chord2:
                        return False
        done += bucket
    return True


@kernel
def points_are_free(space: Space, points: Floats) -> NDArray[np.bool_]:
    free = np.empty(len(points), np.bool_)
    for i in range(len(points)):
        free[i] = line_is_free(space, points[i, 0], points[i, 1], points[i, 0], points[i, 1])
    return free
