"""The passage of a route at which a search stalls, and whether any path leads through it.

A gate is a segment across a passage, from wall to wall. A path through the passage crosses the gate
for a last time, and then stays beyond it. So if a tree that has every free pose on the gate as a
root, and may not cross it, dies out, the passage cannot be driven, however it is approached.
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
from fgnav.planning._collision import Space, line_is_free
from fgnav.planning._hybrid import TURN, Search
from fgnav.planning._map import Map
from fgnav.planning._stops import body_gaps
from fgnav.planning._sweep import free_run
from fgnav.planning._viterbi import Problem

# In vehicle sizes: where gates are tried, from the farthest point that a tree has reached; the
# longest gate, and the longest that is tested; and how far from it a tree has passed through.
_OFFSETS = np.array([-1, -2, -0.5, 0, 0.5, 1, 2, 3, -3])
_LONGEST_GATE, _LONGEST_TESTED_GATE, _PASSED = 8.0, 2.0, 8.0
_DIRECTIONS = np.arange(8) * math.pi / 8
# The roots on a gate lie as densely as this level's cells.
_ROOT_LEVEL = 3
# For a first look at a gate and for a proof: the levels that must run out, within so many nodes.
_FIRST_LEVELS, _FIRST_NODES = 3, 30_000
PROOF_LEVELS, _PROOF_NODES = 5, 1_000_000


class Passage(NamedTuple):
    """A gate, from x, y to x, y, and the search beyond it if that has died out at coarse levels."""

    gate: Floats
    search: Search | None = None

    @property
    def middle(self) -> Floats:
        return np.asarray((self.gate[:2] + self.gate[2:]) / 2)


class PassageFinder:
    """Finds where to close a route. `space` is that of the routes, and `goals` are states."""

    def __init__(
        self, area: Map, space: Space, problem: Problem, goals: Floats, deadline: float
    ) -> None:
        self._area, self._space, self._problem = area, space, problem
        self._goals, self._deadline = goals, deadline

    def find(self, route: Floats, stalled: Search) -> Passage | None:
        """A passage near the stall that seems undrivable; or else the narrowest there, if any."""
        size = max(self._problem.size, stalled.step)
        gates = list(self._gates(route, stalled, size))
        for gate in gates:
            if _width(gate) <= _LONGEST_TESTED_GATE * size + self._space.clearance:
                roots = self._roots(gate, stalled.step)
                if not len(roots):
                    continue
                gated = self._problem.with_gates(gate[None])
                passage = Passage(gate, Search(gated, (roots, self._goals), stalled.heuristic))
                if self._dies_out(passage, _FIRST_LEVELS, _FIRST_NODES):
                    return passage
        return Passage(min(gates, key=_width)) if gates else None

    def is_undrivable(self, passage: Passage) -> bool:
        return self._dies_out(passage, PROOF_LEVELS, _PROOF_NODES)

    def _dies_out(self, passage: Passage, levels: int, most_nodes: int) -> bool:
        """Whether the tree beyond a gate has nothing left at this many levels."""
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

    def _gates(self, route: Floats, stalled: Search, size: float) -> Iterator[Floats]:
        """Gates across the route near the stall, each with the way onward on its left."""
        line = shapely.LineString(route)
        stall = self._farthest_reached(line, stalled, size)
        if (
            stall > line.length - size / 2
        ):  # the goal's place is reached, so its heading is at fault
            return
        for run in stall + size * _OFFSETS:
            if 0 < run < line.length - 1e-3:
                here, ahead = shapely.get_coordinates(line.interpolate([run, run + 1e-3]))
                gate = self._shortest_chord(here, ahead - here, _LONGEST_GATE * size)
                if gate is not None:
                    yield gate

    def _farthest_reached(self, line: shapely.LineString, search: Search, size: float) -> float:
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

    def _roots(self, gate: Floats, step: float) -> Floats:
        """The free states whose anchor is just beyond a gate."""
        body, (first, last) = self._problem.body, gate.view(complex)
        count = math.ceil(_width(gate) / step * (2 << _ROOT_LEVEL))
        anchors = np.linspace(first, last, count + 2) + 1e-6j * (last - first)
        headings = np.arange(0, math.tau, TURN / (2 << _ROOT_LEVEL))
        places = anchors[:, None] - complex(*body.anchor) * np.exp(1j * headings)
        states = np.zeros((places.size, 5))
        states[:, 0], states[:, 1] = places.real.ravel(), places.imag.ravel()
        states[:, 2] = np.tile(headings, len(anchors))
        return np.asarray(states[body_gaps(self._area, body, states) == np.inf])


def _width(gate: Floats) -> float:
    return math.dist(gate[:2], gate[2:])
