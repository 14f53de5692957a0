"""The path through all stops, leg by leg."""

import math
from collections.abc import Sequence

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.planning._arrival import Goal, near_misses, remainder, replayed
from fgnav.planning._collision import advance
from fgnav.planning._driving import PathFinder, RouteLeg
from fgnav.planning._map import Map
from fgnav.planning._path import NoRouteError
from fgnav.planning._stops import ANY_HEADING, Stop, body_gaps
from fgnav.planning._viterbi import PENALTY, Solution

# How many states are tried at a stop without a heading, and within a goal's tolerance. Each is
# joined to each of its neighbours' states, so more would slow every query.
_FREE_HEADINGS, _MOST_GOALS = 16, 64


class Itinerary:
    """The stops of a query, with the routes between them.

    Args:
        goal: With the tolerance of the last stop.
        sampled: Whether poses all over that tolerance are tried, and not only near misses.
        previous: The pieces of an earlier path.
    """

    def __init__(
        self,
        area: Map,
        path_finder: PathFinder,
        stops: Sequence[Stop],
        routes: Sequence[Floats],
        goal: Goal,
        *,
        sampled: bool,
        previous: Floats | None,
    ) -> None:
        self._area, self._path_finder, self._problem = area, path_finder, path_finder.problem
        self._routes, self._goal, self._previous = routes, goal, previous
        self._size = self._problem.size
        ends = [routes[0][0], *(route[-1] for route in routes)]
        directions = [routes[0][1] - routes[0][0], *(route[-1] - route[-2] for route in routes)]
        given = next((stop.heading for stop in stops if stop.heading is not None), 0.0)
        self._states = [
            self._allowed(stop, end, math.atan2(way[1], way[0]) if way.any() else given)
            for stop, end, way in zip(stops, ends, directions, strict=True)
        ]
        if sampled:
            self._states[-1] = self._within_tolerance(self._states[-1])

    def pieces(self) -> Floats:
        starts, legs = [self._states[0]], []
        for index in range(len(self._routes)):
            try:
                legs.append(self._drive(index, starts[index], self._goals(index)))
            except NoRouteError as error:
                if error.reason != "no room to turn" or not index or len(self._states[index]) == 1:
                    raise
                legs[-1:] = self._with_another_heading(index, starts[index - 1], error)
            last = legs[-1].pieces[-1]
            starts.append(np.array([[*advance(*last), np.sign(last[4]), 0.0]]))
        pieces = np.vstack([leg.pieces for leg in legs])  # not joined: each waypoint ends a piece
        return pieces[pieces[:, 4] != 0] if pieces[:, 4].any() else pieces[:1]

    def _allowed(self, stop: Stop, route_end: Floats, direction: float) -> Floats:
        """The free states at a stop; without a heading, the route's own direction comes first."""
        point = route_end if math.dist(route_end, stop.point) < 1e-3 else stop.point
        if stop.heading is not None:
            return np.array([[*point, stop.heading, 0.0, 0.0]])
        few = ANY_HEADING[:: len(ANY_HEADING) // _FREE_HEADINGS]  # a disc is free at all or none
        headings = ANY_HEADING if self._problem.body.reach else few
        states = np.zeros((len(headings), 5))
        states[:, :2], states[:, 2] = point, direction + headings
        if not self._problem.body.reach:
            return states
        unturned = states.copy()
        unturned[:, 2] = headings  # the stop was found free at one of these
        free = self._free(states)
        free = free if len(free) else self._free(unturned)
        return free[:: math.ceil(len(free) / _FREE_HEADINGS)].copy()

    def _free(self, states: Floats) -> Floats:
        return np.asarray(states[body_gaps(self._area, self._problem.body, states) == np.inf])

    def _within_tolerance(self, nearest: Floats) -> Floats:
        """The states at the last stop and a sample of others, with their penalties."""
        goal = self._goal
        headings = nearest[:, 2] if goal.heading is None else goal.headings()
        others = np.array([[*point, h, 0.0, 0.0] for point in goal.points() for h in headings])
        others = self._free(others)
        picks = np.random.default_rng(0).permutation(len(others))[:_MOST_GOALS]
        states = np.vstack([nearest, others[np.sort(picks)]])
        penalties = [goal.penalty(state, self._size) for state in states.tolist()]
        states[:, PENALTY] = self._problem.field.least * np.array(penalties)
        states[: len(nearest), PENALTY] = 0.0
        return states

    def _goals(self, index: int) -> Floats:
        """The states at a leg's end. At a waypoint, their penalties foresee the next leg."""
        states = self._states[index + 1].copy()
        if index + 1 < len(self._routes) and len(states) > 1:
            route, goals = self._routes[index + 1], self._states[index + 2]
            costs = np.array(
                [self._path_finder.follow(RouteLeg(route, s[None], goals)).cost for s in states]
            )
            if (known := np.isfinite(costs)).any():
                loop = self._problem.field.least * math.tau * self._size
                states[:, PENALTY] = np.where(known, costs, costs[known].max() + loop) - costs.min()
        return states

    def _drive(self, index: int, starts: Floats, goals: Floats) -> Solution:
        leg, is_last = RouteLeg(self._routes[index], starts, goals), index + 1 == len(self._routes)
        candidates, start = [], tuple(starts[0, :3].tolist())
        if is_last and len(starts) == 1 and (self._goal.distance or self._goal.angle):
            for moves in near_misses(start, self._goal, self._problem.vehicle):
                candidates.append(replayed(self._problem, starts[0], moves, self._goal))
        kept = []
        if self._previous is not None and len(starts) == 1:
            rest = remainder(self._previous, start, self._size)
            if is_last:
                kept.append(replayed(self._problem, starts[0], rest[:, 3:].tolist(), self._goal))
            kept.append(self._path_finder.rejoin(leg, rest))
        # With a path that still serves, the search for a better one has been made before.
        improve = all(solution.cost == math.inf for solution in kept)
        return self._path_finder.drive(leg._replace(candidates=candidates + kept), improve=improve)

    def _with_another_heading(self, index: int, before: Floats, error: Exception) -> list[Solution]:
        """The legs to and from a waypoint, whose first heading led nowhere."""
        states = self._states[index]
        while len(states):
            onward = self._drive(index, states, self._goals(index))
            chosen = np.abs(np.sin((states[:, 2] - onward.pieces[0, 2]) / 2)).argmin()
            try:
                return [self._drive(index - 1, before, states[[chosen]]), onward]
            except NoRouteError as failure:
                if failure.reason != "no room to turn":
                    raise
                states = np.delete(states, chosen, axis=0)
        raise error
