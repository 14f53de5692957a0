"""Regions of other times, each carried over in one span, with heading and position coupled.

An anchor is a set of poses whose wedge is cut into slices. Each slice has a polygon of its own,
stored as its reach along fixed directions. For such polygons a Minkowski sum is a sum, a hull is a
maximum and an intersection is a minimum.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, inlined, kernel
from fgnav.factors.internal import pack, wrapped
from fgnav.uncertainty._polygon import area, clip, support
from fgnav.uncertainty._reduction import occupied_run, within_slice
from fgnav.uncertainty._region import Region
from fgnav.uncertainty._spans import Odometer

NO_ROWS = pack([], [], None)
_SLICES, _DIRECTIONS = 24, 24
_ANGLES = math.tau * np.arange(_DIRECTIONS) / _DIRECTIONS
_NX, _NY = np.cos(_ANGLES), np.sin(_ANGLES)
_FAR = 1e30  # the reach of the whole plane; that of an empty slice is its negative
_MOST_ANCHORS = 8  # each is carried at every sighting, so they bound the time of a step


class Anchor(NamedTuple):
    """Slice k has the polygon `reaches[k]`, and headings from `low + k width` beyond odometry's.

    Attributes:
        volume: The area of all its positions times the width of its wedge.
        derived: It holds no sighting, and so nothing that the anchors before it do not.
    """

    odometer: Odometer
    low: float
    width: float
    reaches: Floats
    volume: float
    derived: bool


def anchored(
    region: Region, rows: Floats, odometer: Odometer, anchors: Sequence[Anchor], exponent: float
) -> tuple[Region, Anchor] | None:
    """The part of a region that fits the packed sightings and that every anchor can reach, and
    that part as an anchor. None if there is no such part."""
    start, width = region._low, (region._high - region._low) / _SLICES
    low, reaches = start - odometer.heading, np.full((_SLICES, _DIRECTIONS), _FAR)
    for anchor in anchors:
        span = anchor.odometer.span(odometer, exponent)
        _carry(anchor.reaches, anchor.low, anchor.width, *span, reaches, low, width)
    points, first, last, pose = _cut(region._corners, rows, reaches, start, width)
    if not len(points):
        return None
    part = region._part(points, start + first * width, start + (last + 1) * width, pose)
    volume = part.area * (last + 1 - first) * width
    return part, Anchor(odometer, low, width, reaches, volume, bool(anchors) and not len(rows))


def with_new(anchors: tuple[Anchor, ...], new: Anchor) -> tuple[Anchor, ...]:
    """If there are too many, the larger of the two that are most alike in age goes. So the ages
    spread geometrically, and the best anchors stay."""
    anchors = *(each for each in anchors if not each.derived), new
    if len(anchors) <= _MOST_ANCHORS:
        return anchors
    ages = [abs(new.odometer.seconds - each.odometer.seconds) + 1 for each in anchors[:-1]]
    pair = min(range(len(ages) - 1), key=lambda i: ages[i] / ages[i + 1])
    larger = max(pair, pair + 1, key=lambda i: anchors[i].volume)
    return anchors[:larger] + anchors[larger + 1 :]


@inlined
def _add_arm(reach: Floats, arm: complex, angle: float, half: float) -> None:
    """Add R(angle + a) arm for all |a| <= half. With v = R(angle) arm, that reaches at most

    n . v + |n x v| half + |v| half^2 / 2
    """
    turned = arm * complex(math.cos(angle), math.sin(angle))
    x, y = turned.real, turned.imag
    bulge = math.sqrt(x * x + y * y) * half * half / 2
    for d in range(_DIRECTIONS):
        reach[d] += _NX[d] * x + _NY[d] * y + abs(_NX[d] * y - _NY[d] * x) * half + bulge


@kernel
def _carry(
    source: Floats,
    source_low: float,
    source_width: float,
    to_pivot: complex,
    from_pivot: complex,
    turn: float,
    radius: float,
    reaches: Floats,
    low: float,
    width: float,
) -> None:
    """Limit `reaches` to where the source's slices lead. Each goes to the pivot with its own
    heading, and goes on with any heading that is within `turn` of that."""
    at_pivot, hull = source.copy(), np.empty(_DIRECTIONS)
    for k in range(_SLICES):
        _add_arm(at_pivot[k], to_pivot, source_low + (k + 0.5) * source_width, source_width / 2)
    allowed = turn + (source_width + width) / 2 + 1e-9
    for j in range(_SLICES):
        heading = low + (j + 0.5) * width
        beyond = wrapped(heading - source_low - _SLICES * source_width / 2)
        hull[:] = -_FAR
        for k in range(_SLICES):
            apart = abs(beyond - (k + 0.5 - _SLICES / 2) * source_width)
            if min(apart, math.tau - apart) <= allowed:
                for d in range(_DIRECTIONS):
                    hull[d] = max(hull[d], at_pivot[k, d])
        _add_arm(hull, from_pivot, heading, width / 2)
        for d in range(_DIRECTIONS):
            reaches[j, d] = min(reaches[j, d], hull[d] + radius)


@kernel
def _cut(
    polygon: Floats, rows: Floats, reaches: Floats, low: float, width: float
) -> tuple[Floats, int, int, Floats]:
    """Cut each slice of `reaches` by the polygon and the sightings.

    Returns the corners of all slices, the first and the last slice that is left, and one pose.
    """
    parts = []
    corners, pose, largest = np.zeros(_SLICES), np.zeros(3), -1.0
    for k in range(_SLICES):
        part = within_slice(polygon, rows, low + k * width, low + (k + 1) * width)
        for d in range(_DIRECTIONS):
            part = clip(part, _NX[d], _NY[d], reaches[k, d])
        for d in range(_DIRECTIONS):
            reaches[k, d] = max(support(part, _NX[d], _NY[d]), -_FAR)
        parts.append(part)
        corners[k] = len(part)
        if len(part) and area(part) > largest:
            largest, pose[2] = area(part), low + (k + 0.5) * width
            pose[0], pose[1] = part[:, 0].mean(), part[:, 1].mean()
    points, used = np.empty((int(corners.sum()), 2)), 0
    for part in parts:
        for i in range(len(part)):
            points[used, 0], points[used, 1], used = part[i, 0], part[i, 1], used + 1
    first, last = occupied_run(corners, _SLICES * width > math.tau - 1e-9)
    return points, first, last, pose
