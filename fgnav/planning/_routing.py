"""The route between two free points: GAA's search and smoothing, at a fitting cell size."""

import copy
import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.planning._collision import line_is_free
from fgnav.planning._costs import CostField, line_cost
from fgnav.planning._map import Map
from fgnav.planning._outline import CORNER_STEP, Contour
from fgnav.planning._search import ENDLESS, Raster, RouteSearch
from fgnav.planning._smoothing import improve, route_cost

# In cells, how far a point on an edge is moved to put it on one side.
EDGE_OFFSET = 1e-8
# Raster cells along the map's longer side. Even costs need few, as the contour has the detail.
_FEWEST_CELLS, _MOST_CELLS, _WEIGHTED_CELLS = 64, 256, 512
_CELLS_TO_GOAL = 32  # at least, so that a short query is resolved as well as a long one
_CORNERS_IN_CELL = 1.5  # of obstacles, on average at most
_HEURISTIC_CELLS = 64  # along the map, for the raster that guides the hybrid A*
_SHORTEST_CHORD = 5.0  # in map cells; a shorter one spans too few steps of a slanted wall
# After this many expansions, a search from the goal checks that it is not in a small pocket.
_LONG_SEARCH = 40_000


class Router:
    """The routes of a disc with the radius `clearance`. All lengths are in map cells."""

    def __init__(
        self, area: Map, field: CostField, clearance: float, cell: float | None, smoothing: float
    ) -> None:
        self._area, self._field, self._cell, self._smoothing = area, field, cell, smoothing
        self.space = area._space(min(clearance, max(area.shape)))

    def with_barriers(self, barriers: Floats) -> "Router":
        """This router, for routes that cross none of these segments (n, 4)."""
        made = copy.copy(self)
        made.space = self.space._replace(barriers=barriers)
        return made

    def may_join(self, a: Floats, b: Floats) -> bool:
        return self._area._components(self.space.clearance).may_join(a, b)

    def route(self, starts: Sequence[Floats], goals: Sequence[Floats]) -> Floats | None:
        """The cheapest route (n, 2) from any of the starts to any of the goals."""
        found = [
            route for ends in product(starts, goals) if (route := self._route(*ends)) is not None
        ]
        if len(found) > 1:
            return min(found, key=lambda route: route_cost(self._field, route))
        return found[0] if found else None

    def costs_from(self, point: Floats) -> tuple[Raster, Floats]:
        """A coarse raster with the cost between the point and each node, in either direction."""
        spacing = self._cell_sizes(0.0)[1]
        cell = max(min(max(self._area.shape) / _HEURISTIC_CELLS, self._largest_cell()), spacing)
        contour = self._contour(spacing)
        search = RouteSearch(self.space, contour, self._symmetric_field(), (point, None), cell)
        return search.raster, search.costs()

    def _route(self, start: Floats, goal: Floats) -> Floats | None:
        area, space, field, ends = self._area, self.space, self._field, (start, goal)
        if (line := self._straight_line(start, goal)) is not None:
            return line
        if not self.may_join(start, goal):
            return None
        cell, spacing = self._cell_sizes(math.dist(start, goal))
        contour = self._contour(spacing)
        sparse = self._contour(spacing, self._chord(cell))
        search = RouteSearch(space, sparse, field, ends, cell, quick=not field.rastered)
        if not search.run(_LONG_SEARCH) and self._is_enclosed(goal, start, _LONG_SEARCH // 4):
            return None
        if (steps := search.route()) is None and not self._is_enclosed(start, goal):
            # The contour's polygons may have shut a door that barely fits, so refine them.
            for corner_step in (CORNER_STEP, CORNER_STEP / 8):
                contour = area._contour(space, spacing, corner_step=corner_step)
                if (steps := RouteSearch(space, contour, field, ends, cell).route()) is not None:
                    break
        if steps is None:
            return None
        return improve(space, contour, field, steps, self._smoothing, cell)

    def _is_enclosed(self, point: Floats, other: Floats, expansions: int = ENDLESS) -> bool:
        """Whether a search from one point dies out, even with what the contour cuts off."""
        lenient = self.space.with_clearance(self.space.clearance * math.cos(CORNER_STEP / 2))
        cell, spacing = self._cell_sizes(math.dist(point, other))
        contour = self._area._contour(lenient, spacing)
        search = RouteSearch(lenient, contour, self._symmetric_field(), (point, other), cell)
        return search.run(expansions) and search.route() is None

    def _symmetric_field(self) -> CostField:
        """The costs that are the same in both directions."""
        return self._field._replace(climb_weight=0.0, transition=0)

    def _straight_line(self, start: Floats, goal: Floats) -> Floats | None:
        """The line between the points, if it is free and nothing can be cheaper."""
        (ax, ay), (bx, by), field = start.tolist(), goal.tolist(), self._field
        length = math.hypot(bx - ax, by - ay)
        if length == 0:
            return np.array([start, goal])
        if field.rastered or (
            not field.uniform and line_cost(field, ax, ay, bx, by) > field.least * length + 1e-9
        ):
            return None
        # A line that just touches an obstacle is free when it is moved a little aside.
        for shift in (0.0, 2 * EDGE_OFFSET / length, -2 * EDGE_OFFSET / length):
            dx, dy = shift * (ay - by), shift * (bx - ax)
            if line_is_free(self.space, ax + dx, ay + dy, bx + dx, by + dy):
                line = np.array([[ax + dx, ay + dy], [bx + dx, by + dy]])
                if not self._area._covers(line[0]):
                    return line
        return None

    def _contour(self, spacing: float, chord: float = 0.0) -> Contour:
        area, field = self._area, self._field
        shift = min(field.ramp, max(area.shape)) if field.closeness_weight else 0.0
        return area._contour(self.space, spacing, chord=chord, shift=shift)

    def _chord(self, cell: float) -> float:
        """By which the contour is thinned for long queries, whose cells are near the coarsest."""
        coarsest = self._cell_sizes(math.inf)[0]
        is_worthwhile = not self._field.rastered and cell >= max(0.6 * coarsest, _SHORTEST_CHORD)
        return coarsest if is_worthwhile else 0.0

    def _largest_cell(self) -> float:
        """The largest cell that holds few corners; a larger would link them all to each other."""
        corners = len(self._area._outline.corners) + 1
        return math.sqrt(_CORNERS_IN_CELL * math.prod(self._area.shape) / corners)

    def _cell_sizes(self, distance: float) -> tuple[float, float]:
        """The raster's cell for this query, and the smallest for any, which spaces the contour."""
        if self._cell is not None:
            return self._cell, self._cell
        side, rastered, largest = max(self._area.shape), self._field.rastered, self._largest_cell()
        finest = max(min(side / (_WEIGHTED_CELLS if rastered else _MOST_CELLS), largest), 1.0)
        coarsest = min(distance / _CELLS_TO_GOAL, side / _FEWEST_CELLS, largest)
        return finest if rastered else max(coarsest, finest), finest
