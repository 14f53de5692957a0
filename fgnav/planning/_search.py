"""A* on a raster that is laid anew for each query, with steps of up to five cells."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Floats, Ints
from fgnav.errors import InputError
from fgnav.planning._collision import Space, line_is_free, spare_distance
from fgnav.planning._compile import borrowing, subroutine
from fgnav.planning._costs import Field, cell_factor, line_cost, line_costs, sampled_closeness
from fgnav.planning._heap import Heap, make_heap, pop, push
from fgnav.planning._outline import Contour

REACH = 5
MAX_RASTER_CELLS = 50_000_000
# In raster cells, how far a step to or from a node of the contour may go.
_CONTOUR_REACH = 2.3
_BLOCKED = -1.0
# A shortest route bends only at obstacles. So a quick search turns by no more than these cosines
# allow, at a node of the raster and at one of the contour.
_GENTLE_TURNS, _ANY_TURNS = (0.75, -0.1), (-2.0, -2.0)


class Raster(NamedTuple):
    """Cell (p, q) is node `q * across + p`, with its centre at (x, y) + p u + q (-uy, ux)."""

    x: float
    y: float
    ux: float
    uy: float
    across: int
    down: int
    start: int


class Steps(NamedTuple):
    """The steps to a cell's neighbours, and the cells that each crosses."""

    moves: Ints  # (m, 2)
    lengths: Floats
    first: Ints  # where each step's cells begin below
    crossed: Ints  # (n, 2), from the cell where the step begins
    shares: Floats  # the length within each, in cells


@cache
def steps(reach: int) -> Steps:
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
    return Steps(moves, np.hypot(*moves.T), first, np.vstack(crossed), np.concatenate(shares))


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


def find_route(
    space: Space,
    contour: Contour,
    field: Field,
    ends: tuple[Floats, Floats],
    cell: float,
    *,
    quick: bool = False,
) -> Floats | None:
    """The points (n, 2) of the cheapest route over raster and contour, if there is one.

    A `quick` search skips sharp turns and the longest steps, and may miss a route.
    """
    start, goal = ends
    raster = lay_raster(space.distances.shape, start, goal, cell)
    table, turns = (steps(REACH - 1), _GENTLE_TURNS) if quick else (steps(REACH), _ANY_TURNS)
    parents = _run(space, contour, field, raster, table, ends, field.least, turns).parents
    cells, node = raster.across * raster.down, int(parents[-1])
    if node < 0:
        return None
    points = [goal.tolist()]
    while node != raster.start:
        q, p = divmod(node, raster.across)
        centre = [
            raster.x + p * raster.ux - q * raster.uy,
            raster.y + p * raster.uy + q * raster.ux,
        ]
        points.append(centre if node < cells else contour.nodes[node - cells, :2].tolist())
        node = int(parents[node])
    return np.array([start.tolist(), *points[::-1]])


def dijkstra(
    space: Space, contour: Contour, field: Field, start: Floats, cell: float
) -> tuple[Raster, Floats]:
    """A raster, and roughly the cost from `start` to each of its nodes."""
    nowhere = np.array([-1e9, -1e9])
    raster = lay_raster(space.distances.shape, start, np.add(start, (1, 0)), cell)
    costs = _run(space, contour, field, raster, steps(2), (start, nowhere), 0.0, _ANY_TURNS).costs
    costs[costs == _BLOCKED] = np.inf
    return raster, costs


class _Nodes(NamedTuple):
    """The raster's nodes, then the contour's, then the goal."""

    costs: Floats  # from the start, or _BLOCKED
    parents: NDArray[np.int32]
    arrivals: Floats  # the unit vector of the step that led to each
    factors: NDArray[np.float32]  # the mean cost factor of a raster cell, 0 until it is needed
    candidates: Ints  # work space: rows of a neighbour and its step, or -1


def _run(
    space: Space,
    contour: Contour,
    field: Field,
    raster: Raster,
    table: Steps,
    ends: tuple[Floats, Floats],
    rate: float,
    turns: tuple[float, float],
) -> _Nodes:
    count = raster.across * raster.down + len(contour.nodes) + 1
    nodes = _Nodes(
        np.full(count, np.inf),
        np.full(count, -1, np.int32),
        np.empty((count, 2)),
        np.zeros(count if field.rastered else 0, np.float32),
        np.empty((len(table.moves) + len(contour.nodes) + 1, 2), np.int64),
    )
    offsets = table.moves[:, 1] * raster.across + table.moves[:, 0]
    places, heap = (*ends[0].tolist(), *ends[1].tolist()), make_heap(count)
    _search(space, contour, field, raster, table, offsets, places, rate, turns, nodes, heap)
    return nodes


@subroutine
def _mean_factor(field: Field, raster: Raster, node: int) -> float:
    """The mean cost factor of a raster cell."""
    x0, y0, ux, uy, across, _, _ = raster
    q, p = divmod(node, across)
    side, total = math.ceil(math.hypot(ux, uy)) + 1, 0.0
    for a in range(side):
        for b in range(side):
            s, t = p + (a + 0.5) / side - 0.5, q + (b + 0.5) / side - 0.5
            total += cell_factor(field, int(x0 + s * ux - t * uy), int(y0 + s * uy + t * ux))
    return max(total / side**2, field.least)


@subroutine
def _leads_inside(points: Floats, k: int, dx: float, dy: float, length: float) -> bool:
    """Whether a step from a node of the contour goes into the obstacle that the node is on."""
    return bool(dx * points[k, 2] + dy * points[k, 3] < -points[k, 4] * length)


@borrowing
def _search(
    space: Space,
    contour: Contour,
    field: Field,
    raster: Raster,
    table: Steps,
    offsets: Ints,
    ends: tuple[float, ...],
    rate: float,
    turns: tuple[float, float],
    nodes: _Nodes,
    heap: Heap,
) -> None:
    """A* with f(n) = g(n) + rate |goal - n|.

    A step over the raster costs cell sum_i a_i s_i, for the factors a_i and the shares s_i of the
    cells that it crosses (Roth's equation 4), plus its differential cost.
    """
    x0, y0, ux, uy, across, down, start = raster
    moves, lengths, first, crossed, shares = table
    start_x, start_y, goal_x, goal_y = ends
    costs, parents, arrivals, factors, candidates = nodes
    distances, clearance, points = space.distances, space.clearance, contour.nodes
    cells, goal, cell, least = across * down, len(costs) - 1, math.hypot(ux, uy), field.least
    differential = field.climb_weight > 0 or field.transition != 0
    reach = _CONTOUR_REACH * cell
    costs[start] = arrivals[start, 0] = arrivals[start, 1] = 0.0
    push(heap, start, 0.0)
    while heap.items[0]:
        node = pop(heap)
        if node == goal:
            return
        here, count = costs[node], 0
        ax, ay = arrivals[node, 0], arrivals[node, 1]
        cosine = -2.0 if node == start else turns[int(node >= cells)]
        if node < cells:
            q, p = divmod(node, across)
            x, y = x0 + p * ux - q * uy, y0 + p * uy + q * ux
            if node == start:
                x, y = start_x, start_y
            ap, aq = (ax * ux + ay * uy) / cell, (ay * ux - ax * uy) / cell
            for step in range(len(moves)):
                candidates[count, 0], candidates[count, 1] = node + offsets[step], step
                ahead = ap * moves[step, 0] + aq * moves[step, 1] >= cosine * lengths[step]
                count += ahead & (here + least * cell * lengths[step] < costs[node + offsets[step]])
        else:
            x, y = points[node - cells, 0], points[node - cells, 1]
            along = ((x - x0) * ux + (y - y0) * uy) / cell**2
            aside = ((y - y0) * ux - (x - x0) * uy) / cell**2
            for q in range(int(aside - _CONTOUR_REACH) + 1, int(aside + _CONTOUR_REACH) + 1):
                for p in range(int(along - _CONTOUR_REACH) + 1, int(along + _CONTOUR_REACH) + 1):
                    candidates[count, 0], candidates[count, 1] = q * across + p, -1
                    near = (p - along) ** 2 + (q - aside) ** 2 <= _CONTOUR_REACH**2
                    count += near & (costs[q * across + p] > here)
        spare = max(spare_distance(distances, clearance, x, y), 0.0)
        if spare < reach + contour.shift:
            left = max(int((x - reach) / contour.bucket), 0)
            right = min(int((x + reach) / contour.bucket) + 1, contour.across)
            low = max(int((y - reach) / contour.bucket), 0)
            for row in range(low, min(int((y + reach) / contour.bucket) + 1, contour.down)):
                at = row * contour.across
                for k in range(contour.first[at + left], contour.first[at + right]):
                    candidates[count, 0], candidates[count, 1] = cells + k, -1
                    near = (points[k, 0] - x) ** 2 + (points[k, 1] - y) ** 2 <= reach**2
                    count += near & (costs[cells + k] > here)
        if (goal_x - x) ** 2 + (goal_y - y) ** 2 <= (REACH * cell) ** 2:
            candidates[count, 0], candidates[count, 1] = goal, -1
            count += 1

        for k in range(count):
            other, step = candidates[k, 0], candidates[k, 1]
            if step >= 0:
                to_p, to_q = p + moves[step, 0], q + moves[step, 1]
                to_x, to_y = x0 + to_p * ux - to_q * uy, y0 + to_p * uy + to_q * ux
            elif other < cells:
                to_q, to_p = divmod(other, across)
                to_x, to_y = x0 + to_p * ux - to_q * uy, y0 + to_p * uy + to_q * ux
            elif other < goal:
                to_x, to_y = points[other - cells, 0], points[other - cells, 1]
            else:
                to_x, to_y = goal_x, goal_y
            dx, dy = to_x - x, to_y - y
            length = math.sqrt(dx * dx + dy * dy)
            total, best = here + least * length, costs[other] - 1e-9
            if (
                total >= best
                or (other < goal and ax * dx + ay * dy < cosine * length)
                or (node >= cells and _leads_inside(points, node - cells, dx, dy, length))
                or (
                    cells <= other < goal and _leads_inside(points, other - cells, -dx, -dy, length)
                )
            ):
                continue
            spare_there = spare_distance(distances, clearance, to_x, to_y)
            if spare_there < 0:
                costs[other] = _BLOCKED
                continue
            if field.rastered and step >= 0:
                total = here
                for c in range(first[step], first[step + 1]):
                    at = node + crossed[c, 1] * across + crossed[c, 0]
                    if factors[at] == 0:
                        factors[at] = _mean_factor(field, raster, at)
                    total += cell * shares[c] * factors[at]
                if differential and total < best:
                    total += line_costs(field, x, y, to_x, to_y)[1]
            elif field.rastered:
                total = here + line_cost(field, x, y, to_x, to_y)
            elif not field.uniform:
                total += sampled_closeness(field, x, y, to_x, to_y, length)
            if total < best and (
                spare + spare_there > length or line_is_free(space, x, y, to_x, to_y)
            ):
                costs[other], parents[other] = total, node
                arrivals[other, 0], arrivals[other, 1] = dx / length, dy / length
                rest = rate * math.sqrt((goal_x - to_x) ** 2 + (goal_y - to_y) ** 2)
                push(heap, other, total + rest)
