"""A yard with scattered obstacles, and the shortest way across it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra

from fgnav.core.arrays import Floats, positive
from fgnav.errors import InputError

_WIDTH, _DEPTH = 60.0, 40.0
_ATTEMPTS = 20


@dataclass(frozen=True, eq=False)
class Yard:
    """A planning problem with its answer.

    Attributes:
        free: The free area, as a shapely polygon with holes.
        start, goal: x and y in metres, and the heading in radians.
        shortest: The shortest route (n, 2) that keeps the clearance, from a visibility graph
            whose corners are rounded in steps of 11 degrees.
    """

    free: Any
    start: Floats
    goal: Floats
    clearance: float
    turn_radius: float
    shortest: Floats


def yard(
    seed: int, *, obstacles: int = 30, clearance: float = 0.5, turn_radius: float = 1.5
) -> Yard:
    """60 x 40 m with boxes at any angle. Start and goal lie at opposite ends, with room to turn.

    `clearance` and `turn_radius` are in metres.

    Raises:
        InputError: If an argument is out of range, or the obstacles leave no way across.
    """
    if not 0 <= obstacles <= 200 or not 0 <= clearance < 5:
        raise InputError("obstacles must lie between 0 and 200, and clearance between 0 and 5")
    room = min(2 * positive(turn_radius, "turn_radius") + clearance + 0.5, 10.0)
    random = np.random.default_rng(seed)
    for _ in range(_ATTEMPTS):
        start, goal = (
            np.array([x, random.uniform(room, _DEPTH - room), random.uniform(-np.pi, np.pi)])
            for x in (room, _WIDTH - room)
        )
        ends = shapely.multipoints([start[:2], goal[:2]])
        boxes = [_box(random) for _ in range(obstacles)]
        blocked = shapely.union_all([box for box in boxes if box.distance(ends) > room])
        free = shapely.box(0, 0, _WIDTH, _DEPTH).difference(blocked)
        shortest = _shortest(free.buffer(-clearance, quad_segs=8), start[:2], goal[:2])
        if shortest is not None:
            return Yard(free, start, goal, clearance, turn_radius, shortest)
    raise InputError("these obstacles leave no way across the yard; ask for fewer")


def _box(random: np.random.Generator) -> Any:
    half = random.uniform([1, 0.3], [5, 1.5]) * [[1, 1], [-1, 1], [-1, -1], [1, -1]]
    angle = random.uniform(0, np.pi)
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return shapely.Polygon(half @ rotation + random.uniform(0, [_WIDTH, _DEPTH]))


def _shortest(free: Any, start: Floats, goal: Floats) -> Floats | None:
    rings = [shapely.get_coordinates(r)[:-1] for r in shapely.get_rings(shapely.get_parts(free))]
    points, before, after = (
        np.vstack([start, goal, *(np.roll(ring, shift, axis=0) for ring in rings)])
        for shift in (0, 1, -1)
    )
    spans = points[None] - points[:, None]

    def side(neighbours: Floats) -> Floats:
        dx, dy = (neighbours - points).T[..., None]
        return np.asarray(spans[..., 0] * dy - spans[..., 1] * dx)

    # A shortest route only uses lines that graze the outline at both ends.
    grazes = side(before) * side(after) >= 0
    a, b = np.nonzero(np.triu(grazes & grazes.T, 1))
    shapely.prepare(free)
    seen = shapely.covers(free, shapely.linestrings(np.stack([points[a], points[b]], axis=1)))
    lengths = np.zeros(grazes.shape)
    lengths[a[seen], b[seen]] = np.hypot(*spans[a[seen], b[seen]].T)
    _, following = dijkstra(lengths, directed=False, indices=1, return_predecessors=True)
    route = [0]
    while route[-1] > 1 or len(route) == 1:
        route.append(int(following[route[-1]]))
    return points[route] if route[-1] == 1 else None
