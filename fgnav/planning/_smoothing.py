"""From a chain of steps to a route: drop needless points, and pull it taut round the corners."""

import math

import numpy as np

from fgnav.core.arrays import Floats, kernel
from fgnav.planning._collision import CollisionSpace, line_is_free
from fgnav.planning._compile import borrowing
from fgnav.planning._costs import CostField, line_cost
from fgnav.planning._outline import Contour

_MOST_PASSES = 30
# Passes stop at this relative gain: with uniform costs, with a raster of costs, and with closeness
# to walls alone. Only the first kind has an exact optimum to converge to.
_UNIFORM_GAIN, _RASTERED_GAIN, _CLOSENESS_GAIN = 1e-9, 1e-4, 1e-3


def improve(
    space: CollisionSpace,
    contour: Contour,
    field: CostField,
    points: Floats,
    ratio: float,
    cell: float,
) -> Floats:
    """The route of a chain of steps (n, 2). `ratio` is what straightening a stretch may cost."""
    points = _smooth(space, field, points, ratio)
    cost = route_cost(field, points)
    least_gain = _RASTERED_GAIN if field.rastered else _CLOSENESS_GAIN
    if field.uniform:
        least_gain = _UNIFORM_GAIN
    for _ in range(_MOST_PASSES):
        points = _tighten(space, contour, field, points)
        if not field.uniform:
            _descend(space, field, points, cell)
        before, cost = cost, route_cost(field, points)
        if before - cost <= least_gain * cost:
            break
    return _smooth(space, field, points, 1.0)


@borrowing
def route_cost(field: CostField, points: Floats) -> float:
    total = 0.0
    for i in range(1, len(points)):
        total += line_cost(field, points[i - 1, 0], points[i - 1, 1], points[i, 0], points[i, 1])
    return total


@kernel
def _smooth(space: CollisionSpace, field: CostField, points: Floats, ratio: float) -> Floats:
    """Replace each longest stretch whose free chord costs at most `ratio` times as much."""
    so_far = np.empty(len(points))
    so_far[0] = 0.0
    for i in range(1, len(points)):
        leg = line_cost(field, points[i - 1, 0], points[i - 1, 1], points[i, 0], points[i, 1])
        so_far[i] = so_far[i - 1] + leg
    kept = np.empty((len(points), 2))
    at = count = 0
    while True:
        x, y = points[at, 0], points[at, 1]
        kept[count, 0], kept[count, 1] = x, y
        count += 1
        if at == len(points) - 1:
            return kept[:count]
        to = len(points) - 1
        while to > at + 1 and not (
            line_is_free(space, x, y, points[to, 0], points[to, 1])
            and line_cost(field, x, y, points[to, 0], points[to, 1])
            <= (ratio + 1e-12) * (so_far[to] - so_far[at])
        ):
            to -= 1
        at = to


@kernel
def _tighten(space: CollisionSpace, contour: Contour, field: CostField, points: Floats) -> Floats:
    """Replace each bend a, b, c by the hull of the contour's nodes in that triangle, if cheaper."""
    nodes, slack = contour.nodes, contour.slack
    route = np.empty((2 * len(points) + len(nodes), 2))
    inside = np.empty(len(nodes), np.int64)
    route[0, 0], route[0, 1] = points[0, 0], points[0, 1]
    count = 1
    for i in range(1, len(points) - 1):
        ax, ay = route[count - 1, 0], route[count - 1, 1]
        bx, by, cx, cy = points[i, 0], points[i, 1], points[i + 1, 0], points[i + 1, 1]
        side = math.copysign(1.0, (cx - ax) * (by - ay) - (cy - ay) * (bx - ax))
        ab, bc = math.hypot(bx - ax, by - ay), math.hypot(cx - bx, cy - by)
        left = max(int((min(ax, bx, cx) - slack) / contour.bucket), 0)
        right = min(int((max(ax, bx, cx) + slack) / contour.bucket) + 1, contour.across)
        low = max(int((min(ay, by, cy) - slack) / contour.bucket), 0)
        high = min(int((max(ay, by, cy) + slack) / contour.bucket) + 1, contour.down)
        found = 0
        for row in range(low, high):
            at = row * contour.across
            for k in range(contour.first[at + left], contour.first[at + right]):
                # The node is within the triangle's three sides, and faces the bend.
                x, y = nodes[k, 0], nodes[k, 1]
                if (
                    side * ((cx - ax) * (y - ay) - (cy - ay) * (x - ax)) > 0
                    and side * ((bx - ax) * (y - ay) - (by - ay) * (x - ax)) <= slack * ab
                    and side * ((cx - bx) * (y - by) - (cy - by) * (x - bx)) <= slack * bc
                    and side * ((cx - ax) * nodes[k, 3] - (cy - ay) * nodes[k, 2]) > 0
                ):
                    inside[found] = k
                    found += 1

        # Gift wrapping, for as long as it stays cheaper than the bend.
        allowed = line_cost(field, ax, ay, bx, by) + line_cost(field, bx, by, cx, cy)
        x, y, end = ax, ay, count
        while True:
            to_x, to_y, chosen = cx, cy, -1
            for at in range(found):
                dx, dy = nodes[inside[at], 0] - x, nodes[inside[at], 1] - y
                outward = side * ((to_x - x) * dy - (to_y - y) * dx)
                if outward > 1e-10 and dx * (to_x - x) + dy * (to_y - y) > 0:
                    to_x, to_y, chosen = nodes[inside[at], 0], nodes[inside[at], 1], at
            allowed -= line_cost(field, x, y, to_x, to_y)
            full = end + len(points) >= len(route)
            if full or allowed < -1e-12 or not line_is_free(space, x, y, to_x, to_y):
                route[count, 0], route[count, 1] = bx, by
                count += 1
                break
            if chosen < 0:
                count = end
                break
            x, y = to_x, to_y
            route[end, 0], route[end, 1] = x, y
            end += 1
    route[count, 0], route[count, 1] = points[-1, 0], points[-1, 1]
    return route[: count + 1]


@borrowing
def _descend(space: CollisionSpace, field: CostField, points: Floats, cell: float) -> None:
    """Move each bend to where its two legs cost less, by a compass search."""
    directions = 8 if field.rastered else 4
    for i in range(1, len(points) - 1):
        ax, ay, cx, cy = points[i - 1, 0], points[i - 1, 1], points[i + 1, 0], points[i + 1, 1]
        x, y, chord = points[i, 0], points[i, 1], math.atan2(cy - ay, cx - ax)
        best = line_cost(field, ax, ay, x, y) + line_cost(field, x, y, cx, cy)
        for trial in range(4 * directions):
            size = 2 * cell / 3 ** (trial // directions)  # a third as long in each round
            angle = chord + math.tau * trial / directions
            x, y = points[i, 0] + size * math.cos(angle), points[i, 1] + size * math.sin(angle)
            cost = line_cost(field, ax, ay, x, y)
            if cost + field.least * math.sqrt((cx - x) ** 2 + (cy - y) ** 2) >= best:
                continue
            cost += line_cost(field, x, y, cx, cy)
            if (
                cost < best
                and line_is_free(space, ax, ay, x, y)
                and line_is_free(space, x, y, cx, cy)
            ):
                points[i, 0], points[i, 1], best = x, y, cost
