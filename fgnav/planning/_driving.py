"""From a route to a drivable path. Pieces are rows of x, y, heading, curvature and signed run."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.planning._collision import Space, advance, points_are_free
from fgnav.planning._costs import Field
from fgnav.planning._headings import MOST_POSES, Guide, search_headings
from fgnav.planning._outline import Rim
from fgnav.planning._patterns import MOST_PATTERNS, Vehicle, patterns, viterbi
from fgnav.planning._search import flood
from fgnav.planning._smoothing import route_cost

_SWING = math.radians(30)
_BESIDE = np.array([0, 0.2, -0.2])
_WINDOW = 4
_FREE_HEADINGS = 16
_SHORTENING_POSES = 24
_GUIDE_CELLS = 96
# The search for a better path, when there already is one, stops at this many poses.
_SECOND_OPINION = 1 << 15


class _Found(NamedTuple):
    cost: float
    pieces: Floats


def drive(
    space: Space,
    rim: Rim,
    field: Field,
    vehicle: Vehicle,
    route: Floats,
    headings: Sequence[float | None],
) -> Floats | str:
    """The pieces (n, 5) of a path, or why there is none. A heading of None is free."""

    def cheapest(stages: Sequence[Floats], window: int) -> _Found:
        return _cheapest(space, field, vehicle, stages, window)

    @cache
    def guide(end: int) -> Guide:
        cell = max(max(space.room.shape) / _GUIDE_CELLS, rim.bucket / 2)
        level = field._replace(climb_weight=0.0, transition=0)  # these depend on the direction
        return flood(space, rim, level, route[-end], cell)

    def shorten(found: _Found) -> _Found:
        for round_ in range(4):
            if found.cost == math.inf or found.cost <= 1.005 * bound:
                break
            inner = _along(found.pieces, _SHORTENING_POSES + round_, vehicle.radius)
            before, shorter = found.cost, cheapest([starts, *inner, goals], 2 * _WINDOW)
            found = min(found, shorter, key=lambda option: option.cost)
            if found.cost > 0.995 * before:
                break
        return found

    starts = _end_poses(route[0], route[1] - route[0], headings[0], headings[1])
    goals = _end_poses(route[-1], route[-1] - route[-2], headings[1], headings[0])
    bound = max(route_cost(field, route), field.least * _open_space(starts, goals, vehicle))
    best = shorten(cheapest([starts, *_stages(space, route, vehicle.radius), goals], _WINDOW))
    if best.cost > 1.02 * bound + 2 * field.least * vehicle.radius:
        most = MOST_POSES if best.cost == math.inf else _SECOND_OPINION
        chain = search_headings(space, field, vehicle, (starts, goals), guide, most)
        if not isinstance(chain, str):
            found = shorten(cheapest([starts, *chain[1:-1, None], goals], 2 * _WINDOW))
            best = min(best, found, key=lambda option: option.cost)
        if best.cost == math.inf:
            return chain if isinstance(chain, str) else "the costs forbid the path that was found"
    return best.pieces


def _end_poses(point: Floats, leg: Floats, heading: float | None, other: float | None) -> Floats:
    if heading is not None:
        return np.array([[*point, heading]])
    along = math.atan2(leg[1], leg[0]) if leg.any() else other or 0.0
    return _poses(point, along + np.arange(_FREE_HEADINGS) * math.tau / _FREE_HEADINGS)


def _poses(point: Floats, headings: Floats) -> Floats:
    return np.column_stack([np.tile(point, (len(headings), 1)), headings])


def _open_space(starts: Floats, goals: Floats, vehicle: Vehicle) -> float:
    """The length of the shortest pattern, obstacles aside; 0 if a heading is free."""
    if len(starts) > 1 or len(goals) > 1:
        return 0.0
    out = np.empty((MOST_PATTERNS, 7))
    return float(out[: patterns(tuple(starts[0]), tuple(goals[0]), vehicle, out), 6].min())


def _stages(space: Space, route: Floats, radius: float) -> list[Floats]:
    """The paper's five headings at each route point, and at points that are added for room."""
    stages, last = [], route[0]
    legs = np.diff(route, axis=0)
    directions, lengths = np.arctan2(legs[:, 1], legs[:, 0]), np.hypot(*legs.T)
    for i, before in enumerate(directions, 1):
        if lengths[i - 1] > 4 * radius:
            for share in (2 * radius / lengths[i - 1], 1 - 2 * radius / lengths[i - 1]):
                stages.append(_poses(route[i - 1] + share * legs[i - 1], np.array([before])))
        # The several points round one corner are closer together than a path can follow.
        if i == len(legs) or (math.dist(last, route[i]) < radius / 4 and lengths[i] < radius):
            continue
        last, turn = route[i], math.remainder(directions[i] - before, math.tau)
        mean = before + turn / 2
        five = np.array([mean, before, directions[i], mean + _SWING, mean - _SWING])
        outward = math.copysign(radius / 5, turn) * np.array([math.sin(mean), -math.cos(mean)])
        poses = np.vstack([_poses(last, five), _poses(last + outward, five)])
        stages.append(poses[points_are_free(space, poses)])
    return stages


def _along(pieces: Floats, count: int, radius: float) -> list[Floats]:
    """Poses along a path, at its joints and between them, each with two headings beside its own."""
    spacing = max(np.abs(pieces[:, 4]).sum() / count, radius / 4)
    poses = []
    for x, y, heading, curvature, run in pieces.tolist():
        parts = math.ceil(abs(run) / spacing)
        poses += [advance(x, y, heading, curvature, run * k / parts) for k in range(parts)]
    return [_poses(np.array(pose[:2]), pose[2] + _BESIDE) for pose in poses[1:]]


def _cheapest(
    space: Space, field: Field, vehicle: Vehicle, stages: Sequence[Floats], window: int
) -> _Found:
    poses = np.vstack(stages)
    numbers = np.repeat(np.arange(len(stages)), [len(stage) for stage in stages])
    costs, parents, ways = viterbi(space, field, vehicle, poses, numbers, window)
    last = len(poses) - len(stages[-1])
    node = end = last + int(np.argmin(costs[last:].round(7)))
    pieces: list[list[float]] = []
    while (parent := int(parents[node])) >= 0:
        pose, way = tuple(poses[parent].tolist()), []
        for curvature, run in ways[node].reshape(3, 2).tolist():
            if run:
                way.append([*pose, curvature, run])
                pose = advance(pose[0], pose[1], pose[2], curvature, run)
        pieces[:0], node = way, parent
    return _Found(float(costs[end]), np.array(pieces or [[*poses[end], 0.0, 0.0]]))
