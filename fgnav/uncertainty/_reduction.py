"""Which poses of a region agree with a set of sightings.

The wedge is cut into slices. Within one the heading is almost known, so each sighting confines the
position closely, and all sightings act together. What is left of the slices is the new region.
"""

import math

import numpy as np

from fgnav.core.arrays import Floats, kernel
from fgnav.factors.internal import (
    BEARING,
    BEARING_BOUND,
    END_X,
    END_Y,
    RADIUS,
    RANGE,
    RANGE_BOUND,
    SENSOR_X,
    SENSOR_Y,
    X,
    Y,
    line_normal,
)
from fgnav.uncertainty._polygon import area, clip, support

_SLICES, _WIDE_SLICES = 16, 64  # of a wedge that is narrower than a radian, and of a wider one
_PASSES = 5  # the wedge is sliced anew while a pass halves it
_HALVINGS = 5  # of the bisection that finds each end of the wedge within its slice
_TANGENTS = 8  # at most so many cuts bring a polygon close to a disk
_DISK_TOLERANCE = 1.0002  # a corner within this many radii is left uncut


@kernel
def _inside_disk(polygon: Floats, x: float, y: float, radius: float) -> Floats:
    """Cut the corners that stick out of a disk, each along a tangent."""
    for _ in range(_TANGENTS):
        farthest, dx, dy = 0.0, 0.0, 0.0
        for i in range(len(polygon)):
            squared = (polygon[i, 0] - x) ** 2 + (polygon[i, 1] - y) ** 2
            if squared > farthest:
                farthest, dx, dy = squared, polygon[i, 0] - x, polygon[i, 1] - y
        distance = math.sqrt(farthest)
        if distance <= radius * _DISK_TOLERANCE or distance == 0:
            break
        nx, ny = dx / distance, dy / distance
        polygon = clip(polygon, nx, ny, nx * x + ny * y + radius)
    return polygon


@kernel
def _outside_disk(polygon: Floats, x: float, y: float, radius: float) -> Floats:
    """The convex hull of the part outside a disk.

    An edge from a along e meets the circle where |e|^2 t^2 + 2 (a . e) t + |a|^2 - radius^2 = 0.
    """
    out, count = np.empty((3 * len(polygon), 2)), 0
    for i in range(len(polygon)):
        ax, ay = polygon[i - 1, 0] - x, polygon[i - 1, 1] - y
        bx, by = polygon[i, 0] - x, polygon[i, 1] - y
        before, here = ax * ax + ay * ay - radius**2, bx * bx + by * by - radius**2
        if (before < 0) != (here < 0):
            ex, ey = bx - ax, by - ay
            squared, along = ex * ex + ey * ey, ax * ex + ay * ey
            root = math.sqrt(max(along * along - squared * before, 0.0))
            share = min(max(((root if before < 0 else -root) - along) / squared, 0.0), 1.0)
            out[count, 0], out[count, 1] = x + ax + share * ex, y + ay + share * ey
            count += 1
        if here >= 0:
            out[count, 0], out[count, 1] = polygon[i, 0], polygon[i, 1]
            count += 1
    return out[:count]


@kernel
def _by_point(
    polygon: Floats, row: Floats, x: float, y: float, heading: float, half: float, slack: float
) -> Floats:
    """Classes I and II: the landmark is in a sector, so the robot is in its mirror image.

    |angle(landmark - p) - heading - BEARING| <= half + BEARING_BOUND, and
    ||landmark - p| - RANGE| <= RANGE_BOUND, for a position p and each to within `slack`.
    """
    slack += row[RADIUS]
    for side in (-1.0, 1.0):
        if math.isnan(row[BEARING]):
            break
        outward = heading + row[BEARING] + side * (half + row[BEARING_BOUND] - math.pi / 2)
        nx, ny = math.cos(outward), math.sin(outward)
        polygon = clip(polygon, nx, ny, nx * x + ny * y + slack)
    if not math.isnan(row[RANGE]):
        polygon = _inside_disk(polygon, x, y, row[RANGE] + row[RANGE_BOUND] + slack)
        nearest = max(row[RANGE] - row[RANGE_BOUND] - slack - 1e-9, 0.0)
        polygon = _outside_disk(polygon, x, y, nearest)
    return polygon


@kernel
def _by_line(
    polygon: Floats, row: Floats, x: float, y: float, heading: float, half: float, slack: float
) -> Floats:
    """Class III: the bearing gives the heading alone, and the range a strip beside the line.

    |angle(n) - heading - BEARING| <= half + BEARING_BOUND + tilt, and
    |n . (landmark - p) - RANGE| <= RANGE_BOUND + slack, for the line's normal n and a position p.
    """
    length = math.hypot(row[END_X] - row[X], row[END_Y] - row[Y])
    tilt = math.asin(2 * row[RADIUS] / length)
    normal, miss = line_normal(row, heading)
    allowed = half + row[BEARING_BOUND] + tilt
    if abs(miss) > allowed + 1e-9:
        return polygon[:0]
    if math.isnan(row[RANGE]) or allowed >= math.pi / 2:
        return polygon
    # Past its ends, the line's uncertainty grows with the distance from its middle.
    tx, ty = (row[END_X] - row[X]) / length, (row[END_Y] - row[Y]) / length
    middle = tx * x + ty * y + length / 2
    along = max(support(polygon, tx, ty) - middle, support(polygon, -tx, -ty) + middle) + slack
    error = row[RANGE_BOUND] + row[RADIUS] * max(2 * along / length, 1.0)
    near, far = row[RANGE] - error, row[RANGE] + error
    near, far = min(near, near / math.cos(tilt)), max(far, far / math.cos(tilt))
    nx, ny = math.cos(normal), math.sin(normal)
    polygon = clip(polygon, nx, ny, nx * x + ny * y - near + slack)
    return clip(polygon, -nx, -ny, far + slack - nx * x - ny * y)


@kernel
def within_slice(polygon: Floats, rows: Floats, low: float, high: float) -> Floats:
    """Where the robot can be if its heading is between `low` and `high`."""
    heading, half = (low + high) / 2, (high - low) / 2
    c, s = math.cos(heading), math.sin(heading)
    for index in range(len(rows)):
        row = rows[index]
        # Moving the landmark back by the sensor's arm leaves a sensor at the body's origin.
        x = row[X] - c * row[SENSOR_X] + s * row[SENSOR_Y]
        y = row[Y] - s * row[SENSOR_X] - c * row[SENSOR_Y]
        slack = half * math.hypot(row[SENSOR_X], row[SENSOR_Y])
        if math.isnan(row[END_X]):
            polygon = _by_point(polygon, row, x, y, heading, half, slack)
        else:
            polygon = _by_line(polygon, row, x, y, heading, half, slack)
        if not len(polygon):
            break
    return polygon


@kernel
def _tightened_end(polygon: Floats, rows: Floats, end: float, inward: float) -> float:
    """An end of the wedge, moved past the parts of its slice that are impossible."""
    for _ in range(_HALVINGS):
        inward /= 2
        if not len(within_slice(polygon, rows, min(end, end + inward), max(end, end + inward))):
            end += inward
    return end


@kernel
def occupied_run(nonempty: Floats, circular: bool) -> tuple[int, int]:
    """The first and last slice of the shortest run that has all those that are not empty."""
    count, first, last = len(nonempty), -1, -1
    gap, gap_end = 0, 0
    for i in range(count):
        if nonempty[i]:
            if first < 0:
                first = i
            elif i - last > gap:
                gap, gap_end = i - last, i
            last = i
    if circular and gap > first + count - last:
        return gap_end, gap_end - gap + count
    return first, last


@kernel
def agreeing(
    polygon: Floats, low: float, high: float, rows: Floats
) -> tuple[Floats, float, float, Floats]:
    """Points whose hull holds the positions left (maybe none), the wedge, and one pose in both."""
    pose = np.zeros(3)
    points, used = np.empty((_WIDE_SLICES * (len(polygon) + 16), 2)), 0
    for attempt in range(_PASSES):
        count = _SLICES if high - low < 1 else _WIDE_SLICES
        width, nonempty, largest, used = (high - low) / count, np.zeros(count), -1.0, 0
        for i in range(count):
            part = within_slice(polygon, rows, low + i * width, low + (i + 1) * width)
            if used + len(part) > len(points):
                part, used = polygon, 0  # no room: the whole polygon holds every slice
            nonempty[i], x, y = len(part), 0.0, 0.0
            for j in range(len(part)):
                points[used, 0], points[used, 1] = part[j, 0], part[j, 1]
                x, y, used = x + part[j, 0], y + part[j, 1], used + 1
            if len(part) and area(part) > largest:
                largest = area(part)
                pose[0], pose[1], pose[2] = x / len(part), y / len(part), low + (i + 0.5) * width
        if not used:
            break
        first, last = occupied_run(nonempty, high - low > math.tau - 1e-9)
        low, high = low + first * width, low + (last + 1) * width
        if 2 * (last + 1 - first) > count or attempt == _PASSES - 1:
            low = _tightened_end(polygon, rows, low, width)
            high = _tightened_end(polygon, rows, high, -width)
            break
    return points[:used], low, high, pose
