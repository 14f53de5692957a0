"""The passage of a route at which a search stalls, and whether any path leads through it.

A barrier is a segment across a passage, from wall to wall. A path through the passage crosses it
for a last time, and then stays beyond it. So take a tree that has every free pose on the barrier as
a root, and may not cross it. If that tree runs out of poses, the passage cannot be driven, however
it is approached.
"""

import math
from collections.abc import Iterator
from time import monotonic
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from fgnav.core.arrays import Floats
from fgnav.planning._body import make_body, placed
from fgnav.planning._collision import CollisionSpace, line_is_free
from fgnav.planning._hybrid import TURN, HybridSearch
from fgnav.planning._map import Map
from fgnav.planning._stops import body_gaps
from fgnav.planning._sweep import free_run
from fgnav.planning._viterbi import PathProblem

# In vehicle sizes: where barriers are tried, from the farthest point that a tree has reached; the
# longest barrier, and the longest that is tested; and how far from it a tree has passed through.
_OFFSETS = np.array([-1, -2, -0.5, 0, 0.5, 1, 2, 3, -3])
_LONGEST_BARRIER, _LONGEST_TESTED_BARRIER, _PASSED = 8.0, 2.0, 8.0
_DIRECTIONS = np.arange(8) * math.pi / 8
# The roots on a barrier lie as densely as this level's cells.
_ROOT_LEVEL = 3
# For a first look at a barrier and for a proof: the levels that must run out, within so many nodes.
_FIRST_LEVELS, _FIRST_NODES = 3, 30_000
PROOF_LEVELS, _PROOF_NODES = 5, 1_000_000


class Passage(NamedTuple):
    """A barrier, from x, y to x, y, and the search beyond it if its coarse levels ran out."""

    barrier: Floats
    search: HybridSearch | None = None

    @property
    def middle(self) -> Floats:
        return np.asarray((self.barrier[:2] + self.barrier[2:]) / 2)


class PassageFinder:
    """Finds where to close a route. `space` is that of the routes, and `goals` are states."""

    def __init__(
        self, area: Map, space: CollisionSpace, problem: PathProblem, goals: Floats, deadline: float
    ) -> None:
        self._area, self._space, self._problem = area, space, problem
        self._goals, self._deadline = goals, deadline

    def find(self, route: Floats, stalled: HybridSearch) -> Passage | None:
        """A passage near the stall that seems undrivable; or else the narrowest there, if any."""
        size = max(self._problem.size, stalled.step)
        barriers = list(self._barriers(route, stalled, size))
        for barrier in barriers:
            if _width(barrier) <= _LONGEST_TESTED_BARRIER * size + self._space.clearance:
                roots = self._roots(barrier, stalled.step)
                if not len(roots):
                    continue
                closed = self._problem.with_barriers(barrier[None])
                passage = Passage(
                    barrier, HybridSearch(closed, (roots, self._goals), stalled.heuristic)
                )
                if self._is_exhausted(passage, _FIRST_LEVELS, _FIRST_NODES):
                    return passage
        return Passage(min(barriers, key=_width)) if barriers else None

    def is_undrivable(self, passage: Passage) -> bool:
        return self._is_exhausted(passage, PROOF_LEVELS, _PROOF_NODES)

    def _is_exhausted(self, passage: Passage, levels: int, most_nodes: int) -> bool:
        """Whether the tree beyond a barrier has nothing left at this many levels."""
        if (search := passage.search) is None:
            return False
        far = _PASSED * max(self._problem.size, search.step)
        while search.exhausted_levels(0) < levels:
            search.grow(0, min(max(search.expansions // 4, 64), 4096))
            reach = np.abs(search.poses(0)[:, :2] - passage.middle).max()
            gives_up = search.nodes > most_nodes or monotonic() > self._deadline
            if search.has_met or reach > far or gives_up:
                return False
        return True

    def _barriers(self, route: Floats, stalled: HybridSearch, size: float) -> Iterator[Floats]:
        """Barriers across the route near the stall, each with the way onward on its left."""
        line = shapely.LineString(route)
        stall = self._farthest_reached(line, stalled, size)
        if stall > line.length - size / 2:
            return  # the goal's place is reached, so its heading is at fault
        for run in stall + size * _OFFSETS:
            if 0 < run < line.length - 1e-3:
                here, ahead = shapely.get_coordinates(line.interpolate([run, run + 1e-3]))
                barrier = self._shortest_chord(here, ahead - here, _LONGEST_BARRIER * size)
                if barrier is not None:
                    yield barrier

    def _farthest_reached(
        self, line: shapely.LineString, search: HybridSearch, size: float
    ) -> float:
        """The length of the route up to the last point that the start's tree is near and sees."""
        runs = np.arange(0, line.length, size / 4)
        points = shapely.get_coordinates(line.interpolate(runs))
        anchors = placed(np.array([self._problem.body.anchor]), search.poses(0))[:, 0]
        gaps, nearest = KDTree(anchors).query(points, distance_upper_bound=size)
        for k in np.flatnonzero(gaps < np.inf)[::-1]:
            if line_is_free(self._space, *points[k], *anchors[nearest[k]]):
                return float(runs[k] - gaps[k])
        return 0.0

    def _shortest_chord(self, point: Floats, onward: Floats, longest: float) -> Floats | None:
        """The shortest segment through a point that ends just within the clearance on each side."""
        space, chords = self._space, []
        disc, beyond = make_body(None, space.clearance), space.clearance / 2 + 1e-3
        for angle in math.atan2(onward[1], onward[0]) - _DIRECTIONS[2:-1]:
            pose = (float(point[0]), float(point[1]), float(angle))
            left, right = (free_run(space, disc, pose, 0.0, run) for run in (-longest, longest))
            if left + right < longest:
                unit = np.array([math.cos(angle), math.sin(angle)])
                chords.append(
                    np.r_[point - (left + beyond) * unit, point + (right + beyond) * unit]
                )
        return min(chords, key=_width, default=None)

    def _roots(self, barrier: Floats, step: float) -> Floats:
        """The free states whose anchor is just beyond a barrier."""
        body, (first, last) = self._problem.body, barrier.view(complex)
        count = math.ceil(_width(barrier) / step * (2 << _ROOT_LEVEL))
        anchors = np.linspace(first, last, count + 2) + 1e-6j * (last - first)
        headings = np.arange(0, math.tau, TURN / (2 << _ROOT_LEVEL))
        places = anchors[:, None] - complex(*body.anchor) * np.exp(1j * headings)
        states = np.zeros((places.size, 5))
        states[:, 0], states[:, 1] = places.real.ravel(), places.imag.ravel()
        states[:, 2] = np.tile(headings, len(anchors))
        return np.asarray(states[body_gaps(self._area, body, states) == np.inf])


def _width(barrier: Floats) -> float:
    return math.dist(barrier[:2], barrier[2:])
