"""From a route to a drivable path: along the route if that works, and else by a search."""

import cmath
import math
from collections.abc import Sequence
from functools import cache
from itertools import starmap, takewhile
from time import monotonic
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.planar import wrap
from fgnav.planning._collision import advance
from fgnav.planning._hybrid import LEVELS, TURN, HybridSearch, step_length
from fgnav.planning._map import Map
from fgnav.planning._passages import PROOF_LEVELS, Passage, PassageFinder
from fgnav.planning._path import NoRouteError
from fgnav.planning._patterns import make_patterns, patterns
from fgnav.planning._routing import Router
from fgnav.planning._smoothing import route_cost
from fgnav.planning._stops import body_gaps
from fgnav.planning._viterbi import (
    GEAR,
    NO_SOLUTION,
    PENALTY,
    PathProblem,
    Solution,
    cheapest_chain,
    move_cost,
)

_ROUTE_HEADING_OFFSET = math.radians(30)  # the paper's, to both sides of a bend's mean heading
_WINDOW = 4  # how many stages one pattern may span; the work grows in proportion
# A path is shortened over about so many poses along it, each also turned by the offset (radians).
_SHORTENING_POSES, _SHORTENING_ROUNDS = 24, 4
_PATH_HEADING_OFFSET = 0.2
# Shortening stops within this share of the lower bound, or after a round that gains less.
_LEAST_GAIN = 0.005
# No search runs for a path that costs at most this many times its lower bound, plus so many
# vehicle sizes for the manoeuvres at its ends.
_TOLERATED_RATIO, _TOLERATED_SIZES = 1.02, 2
_MOST_NODES = 2_000_000  # bounds a search's memory
# The trees grow in turns of an eighth of the work so far, within these numbers of expansions.
_SHORTEST_TURN, _LONGEST_TURN = 32, 1024
# Once the trees have met, the search goes on to this many times its expansions, and some more.
_AFTER_MEETING_RATIO, _AFTER_MEETING_EXPANSIONS = 1.5, 100
# After the first expansions, a search stops if a path is known, and else detours are tried. If one
# is found, the search goes on for some more, since the short way may be hard but possible.
_FIRST_EXPANSIONS, _MORE_EXPANSIONS = 3000, 30_000
_MOST_DETOURS = 12
# A search's path is longer than it will be once it is shortened, so its limit is this much higher.
_LIMIT_RATIO = 1.1
# A tree of this many nodes that has nothing left at this many levels shows that there is no way.
_EXHAUSTION = ((0, LEVELS), (200_000, 6), (400_000, 5), (1_000_000, 4))


class RouteLeg(NamedTuple):
    """A route between two stops, the states allowed at each, and paths that are known already."""

    route: Floats
    starts: Floats
    goals: Floats
    candidates: Sequence[Solution] = ()


class PathFinder:
    """Finds the paths of one query, until a `deadline` by `time.monotonic`."""

    def __init__(self, area: Map, problem: PathProblem, router: Router, deadline: float) -> None:
        self.problem = problem
        self._area, self._router, self._deadline = area, router, deadline

    def drive(self, leg: RouteLeg, *, improve: bool = True) -> Solution:
        """The best path that is found. Without `improve`, a search runs only if it must."""
        field = self.problem.field
        bound = max(route_cost(field, leg.route), field.least * self._open_space_length(leg))
        best = min([NO_SOLUTION, *leg.candidates], key=_cost)
        best = min(best, self.follow(leg, best.cost), key=_cost)
        best = self._shorten(leg, best, bound)
        tolerated = _TOLERATED_RATIO * bound + _TOLERATED_SIZES * field.least * self.problem.size
        if best.cost == math.inf or (improve and best.cost > tolerated):
            searched = self._search(leg, best.cost, tolerated)
            best = min(best, self._shorten(leg, searched, bound), key=_cost)
        return best

    def follow(self, leg: RouteLeg, limit: float = math.inf) -> Solution:
        """The cheapest path below `limit` through poses at the route's bends, in either gear."""
        problem, vehicle = self.problem, self.problem.vehicle
        best = cheapest_chain(problem, [leg.starts, leg.goals], _WINDOW, limit)
        least = route_cost(problem.field, leg.route)
        weights = {1: 1.0, -1: vehicle.reverse_weight} if vehicle.reverse else {1: 1.0}
        for gear, weight in weights.items():
            limit = min(limit, best.cost)
            if weight * least >= limit:
                continue
            if inner := self._free_stages(_route_stages(problem, leg.route, gear)):
                along = cheapest_chain(problem, [leg.starts, *inner, leg.goals], _WINDOW, limit)
                best = min(best, along, key=_cost)
        return best

    def rejoin(self, leg: RouteLeg, pieces: Floats) -> Solution:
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

    def _open_space_length(self, leg: RouteLeg) -> float:
        """The length of the shortest pattern, obstacles aside; 0 if an end has several poses."""
        if len(leg.starts) > 1 or len(leg.goals) > 1:
            return 0.0
        start, goal, out = tuple(leg.starts[0, :3]), tuple(leg.goals[0, :3]), make_patterns()
        count = patterns(start, goal, self.problem.vehicle, math.inf, out)
        return float(out.lengths[:count].min())

    def _shorten(self, leg: RouteLeg, found: Solution, bound: float) -> Solution:
        """Viterbi over poses on and beside the path itself, for as long as that shortens it."""
        for round_ in range(_SHORTENING_ROUNDS):
            if not (1 + _LEAST_GAIN) * bound < found.cost < math.inf or self._is_late():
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
            if found.cost > (1 - _LEAST_GAIN) * before:
                break
        return found

    def _search(self, leg: RouteLeg, incumbent: float, tolerated: float) -> Solution:
        """A path by hybrid A*. If there is neither that nor an incumbent, the error says why."""
        search, best = self._begin(leg, self._router, _LIMIT_RATIO * incumbent), NO_SOLUTION
        # Without a reverse gear, a path above the tolerated cost may have a whole loop too many.
        enough = math.inf if self.problem.vehicle.reverse else _LIMIT_RATIO * tolerated
        failure = self._grow(search, _first_budget(leg, search), enough)
        if incumbent == math.inf and not (failure or search.has_met):
            # A tree that has run out of coarse steps is shut in, and no other route would help it.
            if not (search.exhausted_levels(0) or search.exhausted_levels(1)):
                best, search = self._detour(leg, search)
            search.limit = _LIMIT_RATIO * best.cost
            more = math.inf if best.cost == math.inf else _MORE_EXPANSIONS
            failure = self._grow(search, search.expansions + more)
        if search.has_met:
            return min(best, self._solution(leg, search), key=_cost)
        if failure and min(incumbent, best.cost) == math.inf:
            raise failure
        return best

    def _begin(self, leg: RouteLeg, router: Router, limit: float = math.inf) -> HybridSearch:
        heuristic = cache(lambda end: router.costs_from(leg.route[-end]))
        return HybridSearch(self.problem, (leg.starts, leg.goals), heuristic, limit)

    def _grow(
        self, search: HybridSearch, budget: float, enough: float = math.inf
    ) -> NoRouteError | None:
        """Grow both trees for `budget` expansions, or a while after a way that costs `enough`."""
        while search.expansions < budget:
            if failure := self._failure(search):
                return failure
            levels = [search.exhausted_levels(end) for end in (0, 1)]
            share = min(max(search.expansions // 8, _SHORTEST_TURN), _LONGEST_TURN)
            for end in (1, 0):
                # A cramped end is what holds the search up, so it gets more of the work.
                lead = levels[end] - levels[1 - end]
                search.grow(end, 3 * share if lead > 0 else share if lead > -3 else share // 4)
            if search.has_met and search.limit <= enough:
                more = _AFTER_MEETING_RATIO * search.expansions + _AFTER_MEETING_EXPANSIONS
                budget = min(budget, more)
        return None

    def _solution(self, leg: RouteLeg, search: HybridSearch) -> Solution:
        pieces = search.pieces()
        return Solution(path_cost(self.problem, leg, pieces), pieces)

    def _detour(self, leg: RouteLeg, stalled: HybridSearch) -> tuple[Solution, HybridSearch]:
        """Try other routes, with each passage closed at which a search has stalled.

        Returns a path if one is found, and the search that is worth going on with.

        Raises:
            NoRouteError: If no route is left, and none of those passages can be driven.
        """
        finder = PassageFinder(
            self._area, self._router.space, self.problem, leg.goals, self._deadline
        )
        searches = [stalled]
        passages: list[Passage] = []
        while len(passages) < _MOST_DETOURS and not self._is_late():
            if (passage := finder.find(leg.route, searches[-1])) is None:
                break
            passages.append(passage)
            router = self._router.with_barriers(np.array([each.barrier for each in passages]))
            if (route := router.route([leg.route[0]], [leg.route[-1]])) is None:
                break
            leg = leg._replace(route=route)
            if (found := self.follow(leg)).cost < math.inf:
                return found, stalled
            searches.append(search := self._begin(leg, router))
            self._grow(search, _first_budget(leg, search))
            if search.has_met:
                return self._solution(leg, search), stalled

        shut = list(takewhile(finder.is_undrivable, passages))
        if len(shut) < len(searches):
            return NO_SOLUTION, searches[len(shut)]
        points = self._area._to_world(np.array([each.middle for each in shut]))
        places = " or ".join(f"({x:.2f}, {y:.2f})" for x, y in points)
        what = f"every route passes {places}, and no path leads on from there"
        raise self._no_room(what, PROOF_LEVELS)

    def _failure(self, search: HybridSearch) -> NoRouteError | None:
        """Why the search should stop, if it should."""
        for end in (1, 0):
            levels = search.exhausted_levels(end)
            size = len(search.poses(end))
            if any(size >= nodes and levels >= needed for nodes, needed in _EXHAUSTION):
                what = "no path reaches the goal" if end else "no path leaves the start"
                return self._no_room(what, levels)
        among = f"among {search.nodes:,} poses"
        if self._is_late():
            message = f"time limit: no path was found in time, {among}"
            return NoRouteError(message, reason="time limit")
        if search.nodes >= _MOST_NODES:
            message = f"search limit: no path was found {among}; one may exist"
            return NoRouteError(message, reason="search limit")
        return None

    def _no_room(self, what: str, levels: int) -> NoRouteError:
        step = step_length(self.problem) * self._area.resolution / 2 ** (levels - 1)
        turn = math.degrees(TURN) / 2 ** (levels - 1)
        tried = (
            f"every pose was tried, in steps of {step:.2g} and {turn:.2g} degrees near obstacles"
        )
        return NoRouteError(f"no room to turn: {what}: {tried}", reason="no room to turn")

    def _is_late(self) -> bool:
        return monotonic() > self._deadline


def path_cost(problem: PathProblem, leg: RouteLeg, pieces: Floats) -> float:
    """The weighted cost of pieces, with the penalties of the states nearest to their ends."""
    start = _nearest_first(leg.starts, pieces[0, :3])[0]
    goal = _nearest_first(leg.goals, np.array(advance(*pieces[-1])))[0]
    cost, gear = start[PENALTY] + goal[PENALTY], start[GEAR]
    for x, y, heading, curvature, run in pieces.tolist():
        cost += move_cost(problem.field, problem.vehicle, (x, y, heading), curvature, run, gear)
        gear = run
    return float(cost)


def _first_budget(leg: RouteLeg, search: HybridSearch) -> float:
    """Expansions that suffice as a rule, with a few for each step along the route."""
    length = float(np.hypot(*np.diff(leg.route, axis=0).T).sum())
    return _FIRST_EXPANSIONS + 3 * length / search.step


def _cost(solution: Solution) -> float:
    return solution.cost


def _nearest_first(states: Floats, pose: Floats) -> Floats:
    if len(states) == 1:
        return states
    gaps = np.hypot(*(states[:, :2] - pose[:2]).T) + np.abs(np.sin((states[:, 2] - pose[2]) / 2))
    return states[np.argsort(gaps, kind="stable")]


def _route_stages(problem: PathProblem, route: Floats, gear: int) -> list[Floats]:
    """The paper's five headings at each route point, and at points that are added for room."""
    body, radius = problem.body, problem.vehicle.radius
    size, overhang = problem.size, body.reach - body.inradius
    # How far outside a bend its poses stand, to leave room for the arc and for the body's swing.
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
        directions = (
            mean,
            before,
            after,
            mean + _ROUTE_HEADING_OFFSET,
            mean - _ROUTE_HEADING_OFFSET,
        )
        stages.append([(last + far * outward, way) for far in offsets for way in directions])

    def state(anchor: complex, direction: float) -> list[float]:
        heading = direction if gear > 0 else direction + math.pi
        place = anchor - complex(*body.anchor) * cmath.rect(1, heading)
        return [place.real, place.imag, heading, gear, 0.0]

    return [np.array(list(starmap(state, stage))) for stage in stages]


def _path_stages(problem: PathProblem, pieces: Floats, round_: int) -> tuple[list[Floats], Floats]:
    """States at a path's joints and between them, and the move from each to the next.

    A stage has the path's own state first, and then two with other headings.
    """
    length = np.abs(pieces[:, 4]).sum()
    spacing = max(length / (_SHORTENING_POSES + round_), problem.size / 4)
    states, moves = [], []
    for x, y, heading, curvature, run in pieces.tolist():
        parts = max(math.ceil(abs(run) / spacing), 1)
        for k in range(parts):
            pose = advance(x, y, heading, curvature, run * k / parts)
            states.append([*pose, math.copysign(1, run), 0.0])
            moves.append([curvature, run / parts])
    turns = np.outer([0, _PATH_HEADING_OFFSET, -_PATH_HEADING_OFFSET], [0, 0, 1, 0, 0])
    return list(np.array(states)[:, None] + turns), np.array(moves)
