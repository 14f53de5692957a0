"""From a route to a drivable path: along the route if that works, and else by a search."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from time import monotonic
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.planning._body import Body
from fgnav.planning._collision import advance
from fgnav.planning._hybrid import LEVELS, TURN, Heuristic, Search
from fgnav.planning._path import NoRouteError, Reason
from fgnav.planning._patterns import make_patterns, patterns
from fgnav.planning._smoothing import route_cost
from fgnav.planning._viterbi import (
    GEAR,
    NO_SOLUTION,
    PENALTY,
    Problem,
    Solution,
    are_free,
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
        self,
        problem: Problem,
        heuristic: Callable[[Floats], Heuristic],
        deadline: float,
        resolution: float,
    ) -> None:
        self.problem = problem
        self._heuristic, self._deadline, self._resolution = heuristic, deadline, resolution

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
        """The cheapest path below `limit` through poses at the route's bends."""
        stages = [leg.starts, *_route_stages(self.problem, leg.route), leg.goals]
        direct = cheapest_chain(self.problem, [leg.starts, leg.goals], _WINDOW, limit)
        along = cheapest_chain(self.problem, stages, _WINDOW, min(limit, direct.cost))
        return min(direct, along, key=_cost)

    def rejoin(self, leg: Leg, pieces: Floats) -> Solution:
        """The cheapest path through poses of another path, which need not be free any more."""
        inner = [
            are_free(self.problem, stage) for stage in _path_stages(self.problem, pieces, 0)[0]
        ]
        return cheapest_chain(self.problem, [leg.starts, *inner, leg.goals], 2 * _WINDOW)

    def _open_space_length(self, leg: Leg) -> float:
        """The length of the shortest pattern, obstacles aside; 0 if an end has several poses."""
        if len(leg.starts) > 1 or len(leg.goals) > 1:
            return 0.0
        ends, out = (tuple(states[0, :3]) for states in (leg.starts, leg.goals)), make_patterns()
        return float(out.lengths[: patterns(*ends, self.problem.vehicle, math.inf, out)].min())

    def _shorten(self, leg: Leg, found: Solution, bound: float) -> Solution:
        """Viterbi over poses on and beside the path itself, for as long as that pays."""
        for round_ in range(_SHORTENING_ROUNDS):
            if not 1.005 * bound < found.cost < math.inf or monotonic() > self._deadline:
                break
            stages, moves = _path_stages(self.problem, found.pieces, round_)
            inner = [np.vstack([s[:1], are_free(self.problem, s[1:])]) for s in stages[1:]]
            starts = _nearest_first(leg.starts, found.pieces[0, :3])
            goals = _nearest_first(leg.goals, np.array(advance(*found.pieces[-1])))
            # A path that stops short of its goal, within the tolerance, is no chain to that goal.
            exact = np.allclose(goals[0, :2], advance(*found.pieces[-1])[:2], 0, 1e-6)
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
                step = search.step * self._resolution / 2 ** (levels - 1)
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


def states_at(body: Body, anchor: Floats, headings: Floats) -> Floats:
    """States in either gear whose anchor is at a point."""
    (x, y), cos, sin = body.anchor, np.cos(headings), np.sin(headings)
    states = np.zeros((len(headings), 5))
    states[:, 0], states[:, 1] = anchor[0] - cos * x + sin * y, anchor[1] - sin * x - cos * y
    states[:, 2] = headings
    return states


def _route_stages(problem: Problem, route: Floats) -> list[Floats]:
    """The paper's five headings at each route point, and at points that are added for room."""
    body, radius = problem.body, problem.vehicle.radius
    size, overhang = max(radius, body.reach), body.reach - body.inradius
    offsets = [0.0, radius / 5] + ([radius / 5 + overhang / 2] if overhang else [])
    stages, last = [], route[0]
    legs = np.diff(route, axis=0)
    directions, lengths = np.arctan2(legs[:, 1], legs[:, 0]), np.hypot(*legs.T)
    for i, before in enumerate(directions, 1):
        if lengths[i - 1] > 4 * size:
            for share in (2 * size / lengths[i - 1], 1 - 2 * size / lengths[i - 1]):
                stages.append(states_at(body, route[i - 1] + share * legs[i - 1], before[None]))
        # The several points round one corner are closer together than a path can follow.
        if i == len(legs) or (math.dist(last, route[i]) < size / 4 and lengths[i] < size):
            continue
        last, turn = route[i], math.remainder(directions[i] - before, math.tau)
        mean = before + turn / 2
        five = np.array([mean, before, directions[i], mean + _SWING, mean - _SWING])
        outward = math.copysign(1, turn) * np.array([math.sin(mean), -math.cos(mean)])
        stages.append(np.vstack([states_at(body, last + far * outward, five) for far in offsets]))
    stages = [are_free(problem, stage) for stage in stages]
    for stage in stages:
        stage[:, GEAR] = 1
    return [stage for stage in stages if len(stage)]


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
