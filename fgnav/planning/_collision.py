"""Exact tests of points and lines against the walls of a map.

Lengths are in map cells. A line that starts in free space and keeps a positive distance from
every wall stays in free space, so walls are all that the tests need.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Floats, Ints, kernel
from fgnav.planning._compile import borrowing, subroutine

# No clearance is less than this, which shuts the gap between two cells that meet at a corner.
LEAST_CLEARANCE = 1e-9
SOLID = -9.0  # the distance that marks a cell within an obstacle; below -DISTANCE_ERROR
MOST_BUCKETS = 1 << 22  # bounds the memory on a large map
# In buckets: a wall is listed in a bucket if it can be met within one bucket's side of any point
# there, which is up to half a diagonal from the centre.
_BUCKET_REACH = 1.71
# `distances` understates a distance by less than this: two cell diagonals and its own margin.
DISTANCE_ERROR = 3.5


class CollisionSpace(NamedTuple):
    """The walls of a map, sorted into square buckets for one clearance."""

    distances: NDArray[np.float32]  # by cell, a lower bound on the distance to a wall, or SOLID
    walls: Floats  # (n, 4): from x, y to x, y
    first: Ints  # where each bucket's walls begin in `members`
    members: Ints
    bucket: float  # a bucket's side, and how far from a point in it its list of walls holds
    across: int
    clearance: float
    # (k, 4): segments, like the walls, that a line may touch but not cross.
    barriers: Floats = np.empty((0, 4))

    def with_clearance(self, clearance: float) -> "CollisionSpace":
        """The same buckets, for a smaller clearance."""
        return self._replace(clearance=max(clearance - LEAST_CLEARANCE, LEAST_CLEARANCE))


def make_space(distances: NDArray[np.float32], walls: Floats, clearance: float) -> CollisionSpace:
    bucket = max(2.0, clearance / 2, math.sqrt(distances.size / MOST_BUCKETS))
    down, across = (int(size / bucket) + 1 for size in distances.shape)
    reach = clearance + _BUCKET_REACH * bucket
    buckets, members = _pairs(walls, bucket, across, down, reach).reshape(-1, 2).T
    first, order = sort_into_buckets(buckets, across * down)
    space = CollisionSpace(distances, walls, first, members[order], bucket, across, clearance)
    return space.with_clearance(clearance)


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
                    centre_x, centre_y = (i + 0.5) * bucket, (j + 0.5) * bucket
                    if squared_gap(centre_x, centre_y, ax, ay, bx, by) <= reach**2:
                        if not counting:
                            pairs[count], pairs[count + 1] = j * across + i, wall
                        count += 2
        if counting:
            pairs = np.empty(count, np.int64)
    return pairs


@subroutine
def squared_gap(x: float, y: float, ax: float, ay: float, bx: float, by: float) -> float:
    """|p - a - t (b - a)|^2 with t = clip((p - a).(b - a) / |b - a|^2, 0, 1), for p = (x, y)."""
    dx, dy = bx - ax, by - ay
    share = min(max(((x - ax) * dx + (y - ay) * dy) / (dx * dx + dy * dy + 1e-300), 0.0), 1.0)
    ex, ey = x - ax - share * dx, y - ay - share * dy
    return ex * ex + ey * ey


@subroutine
def free_distance(distances: NDArray[np.float32], clearance: float, x: float, y: float) -> float:
    """How far a point can surely move: 0 if that is unknown, and -1 if it is surely blocked."""
    if not (0 <= x < distances.shape[1] and 0 <= y < distances.shape[0]):
        return -1.0
    spare = float(distances[int(y), int(x)]) - clearance
    return -1.0 if spare < -DISTANCE_ERROR else max(spare, 0.0)


@subroutine
def crosses_barrier(barriers: Floats, ax: float, ay: float, bx: float, by: float) -> bool:
    """Whether the segment from a to b crosses a barrier from p to q.

    It does if (b - a) x (p - a) and (b - a) x (q - a) differ in sign, and so do (p - a) x (q - a)
    and (p - b) x (q - b).
    """
    for k in range(len(barriers)):
        px, py, qx, qy = (
            barriers[k, 0] - ax,
            barriers[k, 1] - ay,
            barriers[k, 2] - ax,
            barriers[k, 3] - ay,
        )
        p_side, q_side = (bx - ax) * py - (by - ay) * px, (bx - ax) * qy - (by - ay) * qx
        a_side = px * qy - py * qx
        if p_side * q_side <= 0 and (a_side > 0) != (a_side + p_side - q_side > 0):
            return True
    return False


@borrowing
def line_is_free(space: CollisionSpace, ax: float, ay: float, bx: float, by: float) -> bool:
    """Whether the segment keeps the clearance. Far from walls it is crossed in long strides.

    Two segments cross, or else their distance is the least from an end of one to the other.
    """
    distances, walls, first, members, bucket, across, clearance, barriers = space
    if crosses_barrier(barriers, ax, ay, bx, by):
        return False
    length = math.sqrt((bx - ax) ** 2 + (by - ay) ** 2)
    ux, uy = ((bx - ax) / length, (by - ay) / length) if length > 0 else (1.0, 0.0)
    done = 0.0
    while done <= length:
        # Look one bucket ahead, since a point's free distance holds on both sides of it.
        probe = min(done + bucket, length)
        x, y = ax + probe * ux, ay + probe * uy
        spare = free_distance(distances, clearance, x, y)
        if spare < 0:
            return False
        done = probe + max(spare, bucket)
        if spare >= bucket:
            continue
        at = int(y / bucket) * across + int(x / bucket)
        for member in range(first[at], first[at + 1]):
            wall = members[member]
            px, py = walls[wall, 0] - ax, walls[wall, 1] - ay
            qx, qy = walls[wall, 2] - ax, walls[wall, 3] - ay
            # The wall's ends, across and along the segment.
            p_side, q_side = ux * py - uy * px, ux * qy - uy * qx
            if (min(p_side, q_side) >= clearance) | (max(p_side, q_side) <= -clearance):
                continue
            p_along, q_along = ux * px + uy * py, ux * qx + uy * qy
            if min(p_along, q_along) >= length + clearance or max(p_along, q_along) <= -clearance:
                continue
            if p_side * q_side < 0:
                crossing = p_along + (q_along - p_along) * p_side / (p_side - q_side)
                if 0 <= crossing <= length:
                    return False
            gap = min(
                squared_gap(0.0, 0.0, p_along, p_side, q_along, q_side),
                squared_gap(length, 0.0, p_along, p_side, q_along, q_side),
                p_side**2 + max(-p_along, p_along - length, 0.0) ** 2,
                q_side**2 + max(-q_along, q_along - length, 0.0) ** 2,
            )
            if gap < clearance * clearance:
                return False
    return True


@borrowing
def advance(
    x: float, y: float, heading: float, curvature: float, run: float
) -> tuple[float, float, float]:
    """The pose after a run, backwards if it is negative, at constant curvature.

    The chord has the length 2 sin(k s / 2) / k and the direction heading + k s / 2.
    """
    half = curvature * run / 2
    chord = run if half == 0 else 2 * math.sin(half) / curvature
    middle = heading + half
    return x + chord * math.cos(middle), y + chord * math.sin(middle), middle + half


@kernel
def points_are_free(space: CollisionSpace, points: Floats) -> NDArray[np.bool_]:
    free = np.empty(len(points), np.bool_)
    for i in range(len(points)):
        free[i] = line_is_free(space, points[i, 0], points[i, 1], points[i, 0], points[i, 1])
    return free
