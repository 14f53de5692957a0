"""From a route to a drivable path: along the route if that works, and else by a search."""

import cmath
import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import starmap
from time import monotonic
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.planar import wrap
from fgnav.planning._collision import advance
from fgnav.planning._hybrid import LEVELS, TURN, Heuristic, Search
from fgnav.planning._map import Map
from fgnav.planning._path import NoRouteError, Reason
from fgnav.planning._patterns import make_patterns, patterns
from fgnav.planning._smoothing import route_cost
from fgnav.planning._stops import body_gaps
from fgnav.planning._viterbi import (
    GEAR,
    NO_SOLUTION,
    PENALTY,
    Problem,
    Solution,
    cheapest_chain,
    move_cost,
)

_SWING = math.radians(30)
_WINDOW = 4
_SHORTENING_POSES, _SHORTENING_ROUNDS = 24, 4
_BESIDE = 0.2  # radians
_MOST_NODES = 2_000_000
# The search for a better path, when there already is one, stops after this many expansions.
_IMPROVING_EXPANSIONS = 3000
# With this many nodes, a tree that has nothing left at this many levels shows that there is no way.
_PROOFS = ((0, LEVELS), (200_000, 5), (600_000, 4), (_MOST_NODES, 2))


class Leg(NamedTuple):
    """A route between two stops, the states allowed at each, and paths that are known already."""

    route: Floats
    starts: Floats
    goals: Floats
    candidates: Sequence[Solution] = ()


class Driver:
    """Finds the paths of one query.

    Args:
        heuristic: Gives the costs of routes from a point.
        deadline: By `time.monotonic`.
    """

    def __init__(
        self, area: Map, problem: Problem, heuristic: Callable[[Floats], Heuristic], deadline: float
    ) -> None:
        self.problem = problem
        self._area, self._heuristic, self._deadline = area, heuristic, deadline

    def drive(self, leg: Leg, *, improve: bool = True) -> Solution:
        """The best path that is found. Without `improve`, a search runs only if it must."""
        _, body, field, vehicle = self.problem
        bound = max(route_cost(field, leg.route), field.least * self._open_space_length(leg))
        best = min([NO_SOLUTION, *leg.candidates], key=_cost)
        best = min(best, self.follow(leg, best.cost), key=_cost)
        best = self._shorten(leg, best, bound)
        tolerated = 1.02 * bound + 2 * field.least * max(vehicle.radius, body.reach)
        if best.cost == math.inf or (improve and best.cost > tolerated):
            best = min(best, self._shorten(leg, self._search(leg, best.cost), bound), key=_cost)
        return best

    def follow(self, leg: Leg, limit: float = math.inf) -> Solution:
        """The cheapest path below `limit` through poses at the route's bends, in either gear."""
        problem, vehicle = self.problem, self.problem.vehicle
        best = cheapest_chain(problem, [leg.starts, leg.goals], _WINDOW, limit)
        least = route_cost(problem.field, leg.route)
        for gear, weight in ((1, 1.0), (-1, vehicle.reverse_weight))[: 1 + vehicle.reverse]:
            limit = min(limit, best.cost)
            if weight * least >= limit:
                continue
            if inner := self._free_stages(_route_stages(problem, leg.route, gear)):
                along = cheapest_chain(problem, [leg.starts, *inner, leg.goals], _WINDOW, limit)
                best = min(best, along, key=_cost)
        return best

    def rejoin(self, leg: Leg, pieces: Floats) -> Solution:
        """The cheapest path through poses of another path, which need not be free any more."""
        inner = self._free_stages(_path_stages(self.problem, pieces, 0)[0])
        return cheapest_chain(self.problem, [leg.starts, *inner, leg.goals], 2 * _WINDOW)

    def _free_stages(self, stages: Sequence[Floats], *, keep_first: bool = False) -> list[Floats]:
        """The stages without the states at which the body is not free; empty ones are dropped."""
        if not stages:
            return []
        firsts = np.cumsum([0, *map(len, stages)])
        free = body_gaps(self._area, self.problem.body, np.concatenate(stages)) == np.inf
        free[firsts[:-1]] |= keep_first
        kept = (
            stage[free[at : at + len(stage)]] for stage, at in zip(stages, firsts, strict=False)
        )
        return [stage for stage in kept if len(stage)]

    def _open_space_length(self, leg: Leg) -> float:
        """The length of the shortest pattern, obstacles aside; 0 if an end has several poses."""
        if len(leg.starts) > 1 or len(leg.goals) > 1:
            return 0.0
        start, goal, out = tuple(leg.starts[0, :3]), tuple(leg.goals[0, :3]), make_patterns()
        count = patterns(start, goal, self.problem.vehicle, math.inf, out)
        return float(out.lengths[:count].min())

    def _shorten(self, leg: Leg, found: Solution, bound: float) -> Solution:
        """Viterbi over poses on and beside the path itself, for as long as that pays."""
        for round_ in range(_SHORTENING_ROUNDS):
            if not 1.005 * bound < found.cost < math.inf or monotonic() > self._deadline:
                break
            stages, moves = _path_stages(self.problem, found.pieces, round_)
            inner = self._free_stages(stages[1:], keep_first=True)
            starts = _nearest_first(leg.starts, found.pieces[0, :3])
            end = np.array(advance(*found.pieces[-1]))
            goals = _nearest_first(leg.goals, end)
            # A path that ends beside its goal, within the tolerance, is no chain to that goal.
            exact = math.dist(goals[0, :2], end[:2]) + abs(wrap(goals[0, 2] - end[2])) < 1e-6
            chain = [starts, *inner, goals]
            before, known = found.cost, moves if exact else None
            shorter = cheapest_chain(self.problem, chain, 2 * _WINDOW, before, known)
            found = min(found, shorter, key=_cost)
            if found.cost > 0.995 * before:
                break
        return found

    def _search(self, leg: Leg, incumbent: float) -> Solution:
        """A path by hybrid A*. If there is neither that nor an incumbent, the error says why."""
        heuristic = cache(lambda end: self._heuristic(leg.route[-end]))
        # The search's paths are longer than they will be, so some slack lets the good ones in.
        search = Search(self.problem, (leg.starts, leg.goals), heuristic, 1.1 * incumbent)
        budget = math.inf if incumbent == math.inf else _IMPROVING_EXPANSIONS
        failure = None
        while search.expansions < budget and not (failure := self._failure(search)):
            levels = [search.exhausted_levels(end) for end in (0, 1)]
            share = min(max(search.expansions // 8, 32), 1024)
            for end in (1, 0):
                # A cramped end is what holds the search up, so it gets more of the work.
                search.grow(end, share * (3 if levels[end] > levels[1 - end] else 1))
            if search.has_met:
                budget = min(budget, 1.5 * search.expansions + 100)
        if search.has_met:
            pieces = search.pieces()
            return Solution(path_cost(self.problem, leg, pieces), pieces)
        if failure and incumbent == math.inf:
            raise NoRouteError(f"{failure[0]}: {failure[1]}", reason=failure[0])
        return NO_SOLUTION

    def _failure(self, search: Search) -> tuple[Reason, str] | None:
        """Why the search should stop, if it should."""
        for end in (1, 0):
            levels = search.exhausted_levels(end)
            if any(search.nodes >= nodes and levels >= needed for nodes, needed in _PROOFS):
                step = search.step * self._area.resolution / 2 ** (levels - 1)
                turn = math.degrees(TURN) / 2 ** (levels - 1)
                return "no room to turn", (
                    f"no path {'reaches the goal' if end else 'leaves the start'}: every pose was "
                    f"tried, in steps of {step:.2g} and {turn:.2g} degrees near obstacles"
                )
        if monotonic() > self._deadline:
            return "time limit", f"no path was found in time, among {search.nodes:,} poses"
        if search.nodes >= _MOST_NODES:
            return "search limit", f"no path was found among {search.nodes:,} poses; one may exist"
        return None


def path_cost(problem: Problem, leg: Leg, pieces: Floats) -> float:
    """The weighted cost of pieces, with the penalties of the states nearest to their ends."""
    start = _nearest_first(leg.starts, pieces[0, :3])[0]
    goal = _nearest_first(leg.goals, np.array(advance(*pieces[-1])))[0]
    cost, gear = start[PENALTY] + goal[PENALTY], start[GEAR]
    for x, y, heading, curvature, run in pieces.tolist():
        cost += move_cost(problem.field, problem.vehicle, (x, y, heading), curvature, run, gear)
        gear = run
    return float(cost)


def _cost(solution: Solution) -> float:
    return solution.cost


def _nearest_first(states: Floats, pose: Floats) -> Floats:
    if len(states) == 1:
        return states
    gaps = np.hypot(*(states[:, :2] - pose[:2]).T) + np.abs(np.sin((states[:, 2] - pose[2]) / 2))
    return states[np.argsort(gaps, kind="stable")]


def _route_stages(problem: Problem, route: Floats, gear: int) -> list[Floats]:
    """The paper's five headings at each route point, and at points that are added for room."""
    body, radius = problem.body, problem.vehicle.radius
    size, overhang = max(radius, body.reach), body.reach - body.inradius
    offsets = [0.0, radius / 5] + ([radius / 5 + overhang / 2] if overhang else [])
    points = (route @ np.array([1, 1j])).tolist()
    stages: list[list[tuple[complex, float]]] = []  # the anchor's place, and the direction
    last = points[0]
    for i in range(1, len(points)):
        leg = points[i] - points[i - 1]
        before = cmath.phase(leg)
        if abs(leg) > 4 * size:
            ahead = cmath.rect(2 * size, before)
            stages += [[(points[i - 1] + ahead, before)], [(points[i] - ahead, before)]]
        if i + 1 == len(points):
            break
        # The several points round one corner are closer together than a path can follow.
        if abs(points[i] - last) < size / 4 and abs(points[i + 1] - points[i]) < size:
            continue
        last, after = points[i], cmath.phase(points[i + 1] - points[i])
        turn = wrap(after - before)
        mean = before + turn / 2
        outward = cmath.rect(1, mean - math.copysign(math.pi / 2, turn))
        five = (mean, before, after, mean + _SWING, mean - _SWING)
        stages.append([(last + far * outward, way) for far in offsets for way in five])

    def state(anchor: complex, direction: float) -> list[float]:
        heading = direction if gear > 0 else direction + math.pi
        place = anchor - complex(*body.anchor) * cmath.rect(1, heading)
        return [place.real, place.imag, heading, gear, 0.0]

    return [np.array(list(starmap(state, stage))) for stage in stages]


def _path_stages(problem: Problem, pieces: Floats, round_: int) -> tuple[list[Floats], Floats]:
    """States at a path's joints and between them, and the move from each to the next.

    A stage has the path's own state first, and then two with other headings.
    """
    length = np.abs(pieces[:, 4]).sum()
    size = max(problem.vehicle.radius, problem.body.reach)
    spacing = max(length / (_SHORTENING_POSES + round_), size / 4)
    states, moves = [], []
    for x, y, heading, curvature, run in pieces.tolist():
        parts = max(math.ceil(abs(run) / spacing), 1)
        for k in range(parts):
            pose = advance(x, y, heading, curvature, run * k / parts)
            states.append([*pose, math.copysign(1, run), 0.0])
            moves.append([curvature, run / parts])
    turns = np.outer([0, _BESIDE, -_BESIDE], [0, 0, 1, 0, 0])
    return list(np.array(states)[:, None] + turns), np.array(moves)
