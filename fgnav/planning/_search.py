"""A* on a raster that is laid anew for each query, with steps of up to five cells."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Floats, Ints
from fgnav.errors import InputError
from fgnav.planning._collision import CollisionSpace, free_distance, line_is_free
from fgnav.planning._compile import borrowing, subroutine
from fgnav.planning._costs import CostField, cell_factor, line_cost, line_costs, sampled_closeness
from fgnav.planning._heap import Heap, make_heap, pop, push
from fgnav.planning._outline import Contour

REACH = 5  # the paper's longest step, in raster cells
ENDLESS = 1 << 62  # expansions
MAX_RASTER_CELLS = 50_000_000
# In raster cells, how far a step to or from a node of the contour may go.
_CONTOUR_REACH = 2.3
_BLOCKED, _NOWHERE = -1.0, (-1e9, -1e9)


class _Limits(NamedTuple):
    """On the steps of a search. A shortest route bends only at obstacles, tangentially."""

    raster_turn: float  # the cosine of the sharpest turn at a node of the raster
    contour_turn: float  # the same at a node of the contour
    steepest: float  # the sine of the steepest angle between a step and the contour


_QUICK, _UNLIMITED = _Limits(0.75, -0.1, 0.72), _Limits(-2.0, -2.0, 1.0)


class Raster(NamedTuple):
    """Cell (p, q) is node `q * across + p`, with its centre at (x, y) + p u + q (-uy, ux)."""

    x: float
    y: float
    ux: float
    uy: float
    across: int
    down: int
    start: int


class StepTable(NamedTuple):
    """The steps to a cell's neighbours, and the cells that each crosses."""

    moves: Ints  # (m, 2)
    lengths: Floats
    first: Ints  # where each step's cells begin below
    crossed: Ints  # (n, 2), from the cell where the step begins
    shares: Floats  # the length within each, in cells


@cache
def steps(reach: int) -> StepTable:
    """One step for each direction within `reach` cells; a longer one would only repeat it."""
    span = range(-reach, reach + 1)
    moves = np.array([(p, q) for q in span for p in span if math.gcd(p, q) == 1])
    crossed, shares = [], []
    for move in moves:
        edges = [(k + 0.5) / count for count in np.abs(move) for k in range(count)]
        cuts = np.unique(np.round([0, *edges, 1], 14))
        crossed.append(np.rint(np.outer(cuts[1:] + cuts[:-1], move) / 2).astype(np.int64))
        shares.append(np.diff(cuts) * np.hypot(*move))
    first = np.cumsum([0, *map(len, shares)])
    return StepTable(moves, np.hypot(*moves.T), first, np.vstack(crossed), np.concatenate(shares))


def require_raster_fits(shape: tuple[int, ...], cell: float) -> None:
    """Refuse a cell so small that the raster, at its worst angle, would fill the memory."""
    if sum(shape) / cell > math.sqrt(2 * MAX_RASTER_CELLS):
        raise InputError(f"cell_size is too small: a raster may have {MAX_RASTER_CELLS:,} cells")


def lay_raster(shape: tuple[int, ...], start: Floats, goal: Floats, cell: float) -> Raster:
    """A raster over the whole map, with the start at a cell's centre and the goal on its row."""
    (x, y), (rows, columns) = start.tolist(), shape
    angle = math.atan2(goal[1] - y, goal[0] - x)
    c, s = math.cos(angle), math.sin(angle)
    corners = [(i - x, j - y) for i in (0, columns) for j in (0, rows)]
    p = [(c * dx + s * dy) / cell for dx, dy in corners]
    q = [(c * dy - s * dx) / cell for dx, dy in corners]
    # The margin spares the search all checks of its bounds.
    left, low = REACH + 1 - math.floor(min(p)), REACH + 1 - math.floor(min(q))
    across, down = left + math.ceil(max(p)) + REACH + 2, low + math.ceil(max(q)) + REACH + 2
    ux, uy = c * cell, s * cell
    first_x, first_y = x - left * ux + low * uy, y - left * uy - low * ux
    return Raster(first_x, first_y, ux, uy, across, down, low * across + left)


class _Nodes(NamedTuple):
    """The raster's nodes, then the contour's, then the goal."""

    costs: Floats  # from the start, or _BLOCKED
    parents: NDArray[np.int32]
    arrivals: Floats  # the unit vector of the step that led to each
    factors: NDArray[np.float32]  # the mean cost factor of a raster cell, 0 until it is needed
    found: Ints  # work space: rows of a neighbour, and of its step in the table or -1
    ends: Floats  # and the place of each


class RouteSearch:
    """A search over raster and contour that can be paused. Without a goal it visits every node.

    A `quick` one skips sharp turns and steep steps at obstacles, and may miss a route.
    """

    def __init__(
        self,
        space: CollisionSpace,
        contour: Contour,
        field: CostField,
        ends: tuple[Floats, Floats | None],
        cell: float,
        *,
        quick: bool = False,
    ) -> None:
        start, goal = ends
        towards = np.add(start, (1, 0)) if goal is None else goal
        self.raster = raster = lay_raster(space.distances.shape, start, towards, cell)
        table = steps(2 if goal is None else REACH)
        count = raster.across * raster.down + len(contour.nodes) + 1
        neighbours = len(table.moves) + len(contour.nodes) + 1
        self._contour = contour
        self._nodes = _Nodes(
            costs=np.full(count, np.inf),
            parents=np.full(count, -1, np.int32),
            arrivals=np.empty((count, 2)),
            factors=np.zeros(count if field.rastered else 0, np.float32),
            found=np.empty((neighbours, 2), np.int64),
            ends=np.empty((neighbours, 2)),
        )
        self._places = (*start.tolist(), *(_NOWHERE if goal is None else goal.tolist()))
        rate, limits = 0.0 if goal is None else field.least, _QUICK if quick else _UNLIMITED
        self._arguments = space, contour, field, raster, table, self._places, rate, limits
        self._heap, self._is_over = make_heap(count), False

    def run(self, expansions: int = ENDLESS) -> bool:
        """Go on for at most this many expansions, and say whether the search is over."""
        if not self._is_over:
            self._is_over = _search(*self._arguments, self._nodes, self._heap, expansions)
        return self._is_over

    def route(self) -> Floats | None:
        """The points (n, 2) of the cheapest route, if there is one."""
        self.run()
        (x, y, ux, uy, across, down, start), parents = self.raster, self._nodes.parents
        if (node := int(parents[-1])) < 0:
            return None
        points, cells = [self._places[2:]], across * down
        while node != start:
            q, p = divmod(node, across)
            centre = x + p * ux - q * uy, y + p * uy + q * ux
            points.append(
                centre if node < cells else self._contour.nodes[node - cells, :2].tolist()
            )
            node = int(parents[node])
        return np.array([self._places[:2], *points[::-1]])

    def costs(self) -> Floats:
        """From the start to each node; infinite where there is no route."""
        self.run()
        return np.where(self._nodes.costs == _BLOCKED, np.inf, self._nodes.costs)


@subroutine
def _mean_factor(field: CostField, raster: Raster, node: int) -> float:
    """The mean cost factor of a raster cell, over samples that are less than a map cell apart."""
    x0, y0, ux, uy, across, _, _ = raster
    q, p = divmod(node, across)
    side, total = math.ceil(math.hypot(ux, uy)) + 1, 0.0
    for a in range(side):
        for b in range(side):
            s, t = p + (a + 0.5) / side - 0.5, q + (b + 0.5) / side - 0.5
            total += cell_factor(field, int(x0 + s * ux - t * uy), int(y0 + s * uy + t * ux))
    return max(total / side**2, field.least)


@subroutine
def _is_tangential(
    normal: tuple[float, float, float], steepest: float, dx: float, dy: float
) -> bool:
    """Whether a unit step from the contour neither enters its obstacle nor is too steep."""
    nx, ny, inward_sine = normal
    outward = dx * nx + dy * ny
    return (-inward_sine <= outward) & (outward <= max(inward_sine, steepest) + 1e-9)


@subroutine
def _place(raster: Raster, p: int, q: int) -> tuple[float, float]:
    return raster.x + p * raster.ux - q * raster.uy, raster.y + p * raster.uy + q * raster.ux


@subroutine
def _neighbours(
    contour: Contour,
    raster: Raster,
    table: StepTable,
    limits: _Limits,
    nodes: _Nodes,
    node: int,
    place: tuple[float, float, float],
    least: float,
) -> int:
    """List the nodes that a step from `node` may make cheaper, and count them.

    `place` has x, y and the spare distance there. The tests have no branches, as these would be
    mispredicted: each row is written, and only kept if it passes.
    """
    (x, y, spare), (x0, y0, ux, uy, across, down, _) = place, raster
    costs, _, arrivals, _, found, ends = nodes
    points, cells, cell = contour.nodes, across * down, math.sqrt(ux * ux + uy * uy)
    here, ax, ay, count = costs[node] + 1e-9, arrivals[node, 0], arrivals[node, 1], 0
    cosine, steepest = (
        (-2.0, 1.0) if node == raster.start else (limits.raster_turn, limits.steepest)
    )
    normal, reach = (0.0, 0.0, 1.0), _CONTOUR_REACH * cell
    if node < cells:
        ap, aq = (ax * ux + ay * uy) / cell, (ay * ux - ax * uy) / cell
        for step in range(len(table.moves)):
            p, q, length = table.moves[step, 0], table.moves[step, 1], table.lengths[step]
            found[count, 0], found[count, 1] = node + q * across + p, step
            ends[count, 0], ends[count, 1] = x + p * ux - q * uy, y + p * uy + q * ux
            is_ahead = ap * p + aq * q >= cosine * length
            count += is_ahead & (here + least * cell * length < costs[node + q * across + p])
    else:
        k, cosine = node - cells, limits.contour_turn
        normal = points[k, 2], points[k, 3], points[k, 4]
        along = ((x - x0) * ux + (y - y0) * uy) / cell**2
        aside = ((y - y0) * ux - (x - x0) * uy) / cell**2
        for q in range(int(aside - _CONTOUR_REACH) + 1, int(aside + _CONTOUR_REACH) + 1):
            for p in range(int(along - _CONTOUR_REACH) + 1, int(along + _CONTOUR_REACH) + 1):
                found[count, 0], found[count, 1] = q * across + p, -1
                ends[count, 0], ends[count, 1] = to_x, to_y = _place(raster, p, q)
                length = math.sqrt((to_x - x) ** 2 + (to_y - y) ** 2) + 1e-300
                dx, dy = (to_x - x) / length, (to_y - y) / length
                improves = (length <= reach) & (here + least * length < costs[q * across + p])
                count += (
                    improves
                    & (ax * dx + ay * dy >= cosine)
                    & _is_tangential(normal, steepest, dx, dy)
                )
    if spare >= reach + contour.shift:
        return count
    left = max(int((x - reach) / contour.bucket), 0)
    right = min(int((x + reach) / contour.bucket) + 1, contour.across)
    low = max(int((y - reach) / contour.bucket), 0)
    for row in range(low, min(int((y + reach) / contour.bucket) + 1, contour.down)):
        at = row * contour.across
        for k in range(contour.first[at + left], contour.first[at + right]):
            found[count, 0], found[count, 1] = cells + k, -1
            ends[count, 0], ends[count, 1] = to_x, to_y = points[k, 0], points[k, 1]
            length = math.sqrt((to_x - x) ** 2 + (to_y - y) ** 2) + 1e-300
            dx, dy = (to_x - x) / length, (to_y - y) / length
            improves = (length <= reach) & (here + least * length < costs[cells + k])
            arrives = _is_tangential((points[k, 2], points[k, 3], points[k, 4]), steepest, -dx, -dy)
            leaves = _is_tangential(normal, steepest, dx, dy)
            count += improves & (ax * dx + ay * dy >= cosine) & leaves & arrives
    return count


@borrowing
def _search(
    space: CollisionSpace,
    contour: Contour,
    field: CostField,
    raster: Raster,
    table: StepTable,
    places: tuple[float, ...],
    rate: float,
    limits: _Limits,
    nodes: _Nodes,
    heap: Heap,
    expansions: int,
) -> bool:
    """A* with f(n) = g(n) + rate |goal - n|, for some expansions. Returns whether it is over.

    A step over the raster costs cell sum_i a_i s_i, for the factors a_i and the shares s_i of the
    cells that it crosses (Roth's equation 4), plus its differential cost.
    """
    start_x, start_y, goal_x, goal_y = places
    costs, parents, arrivals, factors, found, ends = nodes
    distances, clearance = space.distances, space.clearance
    across, least = raster.across, field.least
    cells, goal, cell = across * raster.down, len(costs) - 1, math.hypot(raster.ux, raster.uy)
    differential = field.climb_weight > 0 or field.transition != 0
    if costs[raster.start] > 0:
        costs[raster.start] = arrivals[raster.start, 0] = arrivals[raster.start, 1] = 0.0
        push(heap, raster.start, 0.0)
    for _ in range(expansions):
        node = pop(heap) if heap.items[0] else goal
        if node == goal:
            return True
        if node == raster.start:
            x, y = start_x, start_y
        elif node < cells:
            x, y = _place(raster, node % across, node // across)
        else:
            x, y = contour.nodes[node - cells, 0], contour.nodes[node - cells, 1]
        here, spare = costs[node], max(free_distance(distances, clearance, x, y), 0.0)
        count = _neighbours(contour, raster, table, limits, nodes, node, (x, y, spare), least)
        found[count, 0], found[count, 1], ends[count, 0], ends[count, 1] = goal, -1, goal_x, goal_y
        count += (goal_x - x) ** 2 + (goal_y - y) ** 2 <= (REACH * cell) ** 2

        for k in range(count):
            other, step, to_x, to_y = found[k, 0], found[k, 1], ends[k, 0], ends[k, 1]
            spare_there = free_distance(distances, clearance, to_x, to_y)
            if spare_there < 0:
                costs[other] = _BLOCKED
                continue
            spare_between = free_distance(distances, clearance, (x + to_x) / 2, (y + to_y) / 2)
            if spare_between < 0:
                continue
            dx, dy = to_x - x, to_y - y
            length = math.sqrt(dx * dx + dy * dy)
            total, best = here + least * length, costs[other] - 1e-9
            if field.rastered and step >= 0:
                total = here
                for c in range(table.first[step], table.first[step + 1]):
                    at = node + table.crossed[c, 1] * across + table.crossed[c, 0]
                    if factors[at] == 0:
                        factors[at] = _mean_factor(field, raster, at)
                    total += cell * table.shares[c] * factors[at]
                if differential and total < best:
                    total += line_costs(field, x, y, to_x, to_y)[1]
            elif field.rastered:
                total = here + line_cost(field, x, y, to_x, to_y)
            # Three discs settle most steps without a look at the cells and walls along them.
            room = min(spare, spare_there) + spare_between - length / 2
            if not (field.uniform or field.rastered) and room < 2 * field.ramp:
                total += sampled_closeness(field, x, y, to_x, to_y, length)
            if total < best and (
                (room > 0 and not len(space.barriers)) or line_is_free(space, x, y, to_x, to_y)
            ):
                costs[other], parents[other] = total, node
                arrivals[other, 0], arrivals[other, 1] = dx / length, dy / length
                rest = rate * math.sqrt((goal_x - to_x) ** 2 + (goal_y - to_y) ** 2)
                push(heap, other, total + rest)
    return False
