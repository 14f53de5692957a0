"""Kernels on convex polygons, which are anticlockwise arrays (n, 2).

A set is enclosed by lines that touch it from outside. Any direction gives a valid line, so neither
a curve nor a dropped edge nor a rounded normal can cut into the set.
"""

import math

import numpy as np

from fgnav.core.arrays import Floats, kernel
from fgnav.factors.internal import wrapped

_PADDING = 1e-9  # metres by which each line is moved outwards, against rounding
_TOLERANCE = 1e-8  # metres by which a corner must cross a line to be cut off
_SAME_DIRECTION = 1e-4  # radians; lines that are more parallel meet too inexactly
_SLANT = 1 / math.e
_EXTRA_NORMALS = 16  # evenly spaced tangents, which enclose the arcs of a sweep


@kernel
def area(polygon: Floats) -> float:
    """The sum of (p[i - 1] - p[0]) x (p[i] - p[0]) / 2."""
    total = 0.0
    for i in range(2, len(polygon)):
        total += (polygon[i - 1, 0] - polygon[0, 0]) * (polygon[i, 1] - polygon[0, 1])
        total -= (polygon[i - 1, 1] - polygon[0, 1]) * (polygon[i, 0] - polygon[0, 0])
    return total / 2


@kernel
def support(points: Floats, nx: float, ny: float) -> float:
    """h(n) = max of n . p: how far the points reach along (nx, ny)."""
    reach = -math.inf
    for i in range(len(points)):
        reach = max(reach, nx * points[i, 0] + ny * points[i, 1])
    return reach


@kernel
def normal_angle(polygon: Floats, i: int) -> float:
    """The outward direction of the edge that ends at corner `i`."""
    return math.atan2(polygon[i - 1, 0] - polygon[i, 0], polygon[i, 1] - polygon[i - 1, 1])


@kernel
def holds(polygon: Floats, x: float, y: float) -> bool:
    """Whether n . (x, y) <= h(n) for the outward normal n of each edge."""
    for i in range(len(polygon)):
        angle = normal_angle(polygon, i)
        nx, ny = math.cos(angle), math.sin(angle)
        if nx * x + ny * y > support(polygon, nx, ny) + _TOLERANCE:
            return False
    return True


@kernel
def clip(polygon: Floats, nx: float, ny: float, limit: float) -> Floats:
    """The part where `nx x + ny y <= limit`; it may have no corners."""
    if support(polygon, nx, ny) <= limit + _TOLERANCE:
        return polygon
    out, count = np.empty((2 * len(polygon), 2)), 0
    for i in range(len(polygon)):
        ax, ay, bx, by = polygon[i - 1, 0], polygon[i - 1, 1], polygon[i, 0], polygon[i, 1]
        before, here = nx * ax + ny * ay - limit - _PADDING, nx * bx + ny * by - limit - _PADDING
        if (before > 0) != (here > 0):
            share = before / (before - here)
            out[count, 0], out[count, 1] = ax + share * (bx - ax), ay + share * (by - ay)
            count += 1
        if here <= 0:
            out[count, 0], out[count, 1] = bx, by
            count += 1
    return out[:count]


@kernel
def _insert(angles: Floats, count: int, angle: float) -> int:
    """Add a direction to the first `count`, which are sorted, unless it is there already."""
    angle %= math.tau
    at = 0
    while at < count and angles[at] < angle:
        at += 1
    for neighbour in range(at - 1, at + 1):
        if count and abs(wrapped(angles[neighbour % count] - angle)) < _SAME_DIRECTION:
            return count
    for i in range(count, at, -1):
        angles[i] = angles[i - 1]
    angles[at] = angle
    return count + 1


@kernel
def _cost_of_dropping(lines: Floats, i: int, count: int) -> float:
    """The area that is added if the neighbours of line `i` are extended until they meet.

    It is a triangle whose base lies on that line: height^2 sin(a + b) / (2 sin a sin b), where a
    and b are the angles from the line's normal to its neighbours'.
    """
    p, q, r = lines[(i - 1) % count], lines[i], lines[(i + 1) % count]
    sin_a, sin_b = p[0] * q[1] - p[1] * q[0], q[0] * r[1] - q[1] * r[0]
    sin_both = p[0] * r[1] - p[1] * r[0]
    if sin_both < _SAME_DIRECTION:
        return math.inf
    height = (p[2] * sin_b + r[2] * sin_a) / sin_both - q[2]
    return float(height * height * sin_both / (2 * sin_a * sin_b))


@kernel
def _corners(lines: Floats, most: int, x: float, y: float) -> Floats:
    """The polygon of sorted tangents (nx, ny, reach from (x, y)), less those that matter least.

    Two tangents with the normals n and m and the reaches g and h meet at
    (g m_y - h n_y, h n_x - g m_x) / (n x m).
    """
    count = len(lines)
    for i in range(count):
        lines[i, 3] = _cost_of_dropping(lines, i, count)
    while count > 3:
        cheapest = 0
        for i in range(count):
            if lines[i, 3] < lines[cheapest, 3]:
                cheapest = i
        if lines[cheapest, 3] > (1e-18 if count <= most else 1e300):
            break
        count -= 1
        for i in range(cheapest, count):
            for column in range(4):
                lines[i, column] = lines[i + 1, column]
        for i in range(cheapest - 1, cheapest + 1):
            lines[i % count, 3] = _cost_of_dropping(lines, i % count, count)
    out = np.empty((count, 2))
    for i in range(count):
        p, q = lines[(i - 1) % count], lines[i]
        sine = p[0] * q[1] - p[1] * q[0]
        out[i, 0] = x + ((p[2] + _PADDING) * q[1] - (q[2] + _PADDING) * p[1]) / sine
        out[i, 1] = y + ((q[2] + _PADDING) * p[0] - (p[2] + _PADDING) * q[0]) / sine
    return out


@kernel
def sweep(base: Floats, arm: Floats, low: float, high: float, slack: float, most: int) -> Floats:
    """At most `most` corners around `base + R(angle) arm + disk(slack)`, for all those angles.

    `base` and `arm` are polygons or single points. The tangent with the normal n is at

        h(n) = h_base(n) + max over j of |arm_j| cos(least angle from n to R arm_j) + slack
    """
    angles, count = np.empty(len(base) + 2 * len(arm) + _EXTRA_NORMALS), 0
    for i in range(len(base)):
        count = _insert(angles, count, normal_angle(base, i))
    polar, centre_x, centre_y = np.empty((len(arm), 2)), 0.0, 0.0
    for i in range(len(arm)):
        count = _insert(angles, count, normal_angle(arm, i) + low)
        count = _insert(angles, count, normal_angle(arm, i) + high)
        polar[i, 0] = math.hypot(arm[i, 0], arm[i, 1])
        polar[i, 1] = math.atan2(arm[i, 1], arm[i, 0]) + (low + high) / 2
        centre_x, centre_y = centre_x + arm[i, 0], centre_y + arm[i, 1]
    ahead = math.atan2(centre_y, centre_x) + (low + high) / 2
    for i in range(_EXTRA_NORMALS):
        count = _insert(angles, count, ahead + i * math.tau / _EXTRA_NORMALS)
    local = np.empty((len(base), 2))  # map coordinates may be millions of metres
    for i in range(len(base)):
        local[i, 0], local[i, 1] = base[i, 0] - base[0, 0], base[i, 1] - base[0, 1]
    lines = np.empty((count, 4))
    for i in range(count):
        reach = -math.inf
        for j in range(len(arm)):
            short = max(abs(wrapped(angles[i] - polar[j, 1])) - (high - low) / 2, 0.0)
            reach = max(reach, polar[j, 0] * math.cos(short))
        lines[i, 0], lines[i, 1] = math.cos(angles[i]), math.sin(angles[i])
        lines[i, 2] = support(local, lines[i, 0], lines[i, 1]) + reach + slack
    return _corners(lines, most, base[0, 0], base[0, 1])


@kernel
def intersection(polygon: Floats, other: Floats) -> Floats:
    """`polygon`, clipped by each edge of `other`."""
    for i in range(len(other)):
        angle = normal_angle(other, i)
        nx, ny = math.cos(angle), math.sin(angle)
        polygon = clip(polygon, nx, ny, support(other, nx, ny))
    return polygon


@kernel
def outline(points: Floats) -> Floats:
    """The corners of the points' convex hull, which may be only one or two: Andrew's chain.

    They are sorted along a slant, across which no border happens to lie.
    """
    along = (points[:, 0] - points[0, 0]) + _SLANT * (points[:, 1] - points[0, 1])
    order, hull, count = np.argsort(along), np.empty((2 * len(points), 2)), 0
    for way in (order, order[::-1].copy()):
        begun = count
        for i in way:
            x, y = points[i, 0], points[i, 1]
            while count > begun + 1:
                ax, ay = hull[count - 2, 0] - x, hull[count - 2, 1] - y
                if ax * (hull[count - 1, 1] - y) > ay * (hull[count - 1, 0] - x):
                    break
                count -= 1
            hull[count, 0], hull[count, 1], count = x, y, count + 1
        count -= 1  # the other way begins there
    return hull[: max(count, 1)]


def padded(polygon: Floats, distance: float, most: int) -> Floats:
    """At most `most` corners around all that is within `distance` of the polygon."""
    return sweep(polygon, np.zeros((1, 2)), 0.0, 0.0, float(distance), most)
