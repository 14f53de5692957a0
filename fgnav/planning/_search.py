"""A* on a raster that is laid anew for each query, with steps of up to five cells."""

import heapq
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, Ints, kernel
from fgnav.errors import InputError
from fgnav.planning._collision import Space, line_is_free, spare_room
from fgnav.planning._costs import Field, line_cost, line_costs
from fgnav.planning._outline import Rim

REACH = 5
MAX_RASTER_CELLS = 50_000_000
# In raster cells, how far a step to or from a node of the rim may go.
_RIM_REACH = 2.3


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
    """The steps to the 120 neighbours, and the cells that each crosses."""

    moves: Ints  # (120, 2)
    first: Ints  # where each step's cells begin below
    crossed: Ints  # (n, 2), from the cell where the step begins
    shares: Floats  # the length within each, in cells


@cache
def steps() -> Steps:
    span = range(-REACH, REACH + 1)
    moves = np.array([(p, q) for q in span for p in span if p or q])
    crossed, shares = [], []
    for move in moves:
        edges = [(k + 0.5) / count for count in np.abs(move) for k in range(count)]
        cuts = np.unique(np.round([0, *edges, 1], 14))
        crossed.append(np.rint(np.outer(cuts[1:] + cuts[:-1], move) / 2).astype(np.int64))
        shares.append(np.diff(cuts) * np.hypot(*move))
    first = np.cumsum([0, *map(len, shares)])
    return Steps(moves, first, np.vstack(crossed), np.concatenate(shares))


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
    space: Space, rim: Rim, field: Field, start: Floats, goal: Floats, cell: float
) -> Floats | None:
    """The points (n, 2) of the cheapest route over raster and rim, if there is one."""
    raster = lay_raster(space.room.shape, start, goal, cell)
    _, parents = _run(space, rim, field, raster, start, goal, field.least)
    cells, node = raster.across * raster.down, int(parents[-1])
    if node < 0:
        return None
    points = [tuple(goal)]
    while node != raster.start:
        q, p = divmod(node, raster.across)
        centre = raster.x + p * raster.ux - q * raster.uy, raster.y + p * raster.uy + q * raster.ux
        points.append(centre if node < cells else tuple(rim.nodes[node - cells, :2]))
        node = int(parents[node])
    return np.array([tuple(start), *points[::-1]])


def flood(
    space: Space, rim: Rim, field: Field, start: Floats, cell: float
) -> tuple[Raster, Floats]:
    """A raster, and the cost from `start` to each of its nodes."""
    nowhere = np.array([-1e9, -1e9])
    raster = lay_raster(space.room.shape, start, np.add(start, (1, 0)), cell)
    return raster, _run(space, rim, field, raster, start, nowhere, 0.0)[0]


def _run(
    space: Space, rim: Rim, field: Field, raster: Raster, start: Floats, goal: Floats, rate: float
) -> tuple[Floats, Ints]:
    cells = raster.across * raster.down
    count = cells + len(rim.nodes) + 1
    costs, parents, spare = np.full(count, np.inf), np.full(count, -1), np.full(count, np.nan)
    factors = np.empty(0) if field.uniform else _sample(field.factor, field.least, raster)
    ends = (float(start[0]), float(start[1]), float(goal[0]), float(goal[1]))
    _search(space, rim, field, raster, steps(), factors, ends, rate, costs, parents, spare)
    return costs, parents


@kernel
def _sample(factor: Floats, least: float, raster: Raster) -> Floats:
    """The mean cost factor of each raster cell."""
    x0, y0, ux, uy, across, down, _ = raster
    side = math.ceil(math.hypot(ux, uy)) + 1
    means = np.empty(across * down)
    for q in range(down):
        for p in range(across):
            total = 0.0
            for a in range(side):
                for b in range(side):
                    s, t = p + (a + 0.5) / side - 0.5, q + (b + 0.5) / side - 0.5
                    i = min(max(int(x0 + s * ux - t * uy), 0), factor.shape[1] - 1)
                    j = min(max(int(y0 + s * uy + t * ux), 0), factor.shape[0] - 1)
                    total += factor[j, i]
            means[q * across + p] = max(total / side**2, least)
    return means


@kernel
def _search(
    space: Space,
    rim: Rim,
    field: Field,
    raster: Raster,
    table: Steps,
    factors: Floats,
    ends: tuple[float, float, float, float],
    rate: float,
    costs: Floats,
    parents: Ints,
    spare: Floats,
) -> None:
    """A* with the estimate `rate` times the distance to the goal, which is the last node.

    The raster's nodes come first, then the rim's. `spare` is sampled when a node is first met,
    and is negative for one that is blocked or done.
    """
    x0, y0, ux, uy, across, down, start = raster
    moves, first, crossed, shares = table
    start_x, start_y, goal_x, goal_y = ends
    room, clearance, nodes, least = space.room, space.clearance, rim.nodes, field.least
    cells, goal, cell = across * down, len(costs) - 1, math.hypot(ux, uy)
    differential = field.climb_weight > 0 or field.transition != 0
    reach = _RIM_REACH * cell
    # The steps from one node: where each leads, and its place in `table` or -1.
    targets = np.empty((len(moves) + len(nodes) + 1, 2), np.int64)
    places = np.empty((len(targets), 3))
    costs[start], spare[start] = 0.0, 0.0
    heap = [(0.0, start)]
    while heap:
        node = heapq.heappop(heap)[1]
        if node == goal:
            return
        if spare[node] < 0:
            continue
        here, own, spare[node] = costs[node], spare[node], -1.0
        if node < cells:
            q, p = divmod(node, across)
            x, y = x0 + p * ux - q * uy, y0 + p * uy + q * ux
            if node == start:
                x, y = start_x, start_y
        else:
            x, y = nodes[node - cells, 0], nodes[node - cells, 1]
            p = int(((x - x0) * ux + (y - y0) * uy) / cell**2 + 0.5)
            q = int(((y - y0) * ux - (x - x0) * uy) / cell**2 + 0.5)

        count = 0
        for step in range(len(moves) + (node >= cells)):
            dp, dq = (moves[step, 0], moves[step, 1]) if step < len(moves) else (0, 0)
            other = (q + dq) * across + p + dp
            if spare[other] < 0:
                continue
            to_x, to_y = x0 + (p + dp) * ux - (q + dq) * uy, y0 + (p + dp) * uy + (q + dq) * ux
            length2, gain = (to_x - x) ** 2 + (to_y - y) ** 2, (costs[other] - here) / least
            if gain > 0 and length2 < gain * gain and (node < cells or length2 <= reach**2):
                targets[count, 0], targets[count, 1] = other, step if node < cells else -1
                places[count, 0], places[count, 1], places[count, 2] = to_x, to_y, length2
                count += 1
        if own < reach:
            left = max(int((x - reach) / rim.bucket), 0)
            right = min(int((x + reach) / rim.bucket) + 1, rim.across)
            low = max(int((y - reach) / rim.bucket), 0)
            for row in range(low, min(int((y + reach) / rim.bucket) + 1, rim.down)):
                for k in range(
                    rim.first[row * rim.across + left], rim.first[row * rim.across + right]
                ):
                    to_x, to_y = nodes[k, 0], nodes[k, 1]
                    length2 = (to_x - x) ** 2 + (to_y - y) ** 2
                    if length2 <= reach**2 and not spare[cells + k] < 0:
                        targets[count, 0], targets[count, 1] = cells + k, -1
                        places[count, 0], places[count, 1], places[count, 2] = to_x, to_y, length2
                        count += 1
        length2 = (goal_x - x) ** 2 + (goal_y - y) ** 2
        if length2 <= (REACH * cell) ** 2:
            targets[count, 0], targets[count, 1] = goal, -1
            places[count, 0], places[count, 1], places[count, 2] = goal_x, goal_y, length2
            count += 1

        for k in range(count):
            other, step = targets[k, 0], targets[k, 1]
            to_x, to_y, length = places[k, 0], places[k, 1], math.sqrt(places[k, 2])
            total, best = here + least * length, costs[other] - 1e-9
            if total >= best:
                continue
            if math.isnan(spare[other]):
                spare[other] = spare_room(room, clearance, to_x, to_y)
                if spare[other] < 0:
                    continue
            if not field.uniform:
                if step < 0:
                    total = here + line_cost(field, x, y, to_x, to_y)
                else:
                    total = here
                    for c in range(first[step], first[step + 1]):
                        total += (
                            cell
                            * shares[c]
                            * factors[node + crossed[c, 1] * across + crossed[c, 0]]
                        )
                    if differential and total < best:
                        total += line_costs(field, x, y, to_x, to_y)[1]
                if total >= best:
                    continue
            if own + spare[other] > length or line_is_free(space, x, y, to_x, to_y):
                costs[other], parents[other] = total, node
                rest = math.sqrt((goal_x - to_x) ** 2 + (goal_y - to_y) ** 2)
                heapq.heappush(heap, (total + rate * rest, other))
