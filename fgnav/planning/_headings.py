"""A search over positions and headings, for where the route's points admit no path.

Trees of short arcs grow from both ends in turn. The one from the goal has its headings turned
round, so one kernel serves both; a cramped end shows itself at once, as its tree dies out.
"""

import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, Ints, kernel
from fgnav.planning._collision import Space, advance, piece_is_free
from fgnav.planning._costs import Field, piece_cost
from fgnav.planning._patterns import MOST_PATTERNS, REVERSE_COST, Vehicle, connect
from fgnav.planning._search import Raster

MOST_POSES = 1 << 20
_FIRST_POSES = 1 << 11
# The turn of one step at full lock, from coarse to fine.
_TURNS = (math.pi / 8, math.pi / 16, math.pi / 32, math.pi / 64)
# Greed: the path is shortened afterwards, so finding one soon matters more.
_GREED = 1.4
_MET, _DIED_OUT, _FULL = 0, 1, 2

Guide = tuple[Raster, Floats]


class _Tree(NamedTuple):
    nodes: Floats  # x, y, heading, cost, estimate, last run, whether expanded
    parents: Ints
    table: Ints  # a hash table with rows of (cell, node)


def search_headings(
    space: Space,
    field: Field,
    vehicle: Vehicle,
    ends: tuple[Floats, Floats],
    guide: Callable[[int], Guide],
    most: int,
) -> Floats | str:
    """Poses (n, 3) that patterns can join from start to goal, or why none were found.

    `ends` are the poses allowed at each end; `guide(end)` gives the costs from that end.
    """
    turned = np.array([0, 0, math.pi])
    roots = ends[0], ends[1] + turned
    level, size, side, other = 0, _FIRST_POSES, 1, _tree(0)
    while size <= most:
        tree = _tree(size)
        targets = roots[1 - side] + turned
        outcome, node, met = _grow(
            space,
            field,
            vehicle,
            *guide(1 - side),
            roots[side],
            targets,
            _TURNS[level],
            tree,
            other,
        )
        if outcome == _MET:
            rest = _branch(other, met) + turned if met >= 0 else targets[[-1 - met]]
            chain = np.vstack([_branch(tree, node)[::-1], rest])
            return np.asarray(chain[::-1] + turned) if side else chain
        if outcome == _DIED_OUT:
            level, other = level + 1, _tree(0)
            if level == len(_TURNS):
                return (
                    f"no path {'reaches the goal' if side else 'leaves the start'} at its heading"
                )
        else:
            size, side, other = size * (1 if side else 4), 1 - side, tree
    return f"no path was found among {most:,} poses"


def _tree(size: int) -> _Tree:
    return _Tree(np.zeros((size, 7)), np.full(size, -1), np.full((2 * size + 1, 2), -1))


def _branch(tree: _Tree, node: int) -> Floats:
    chain = [node]
    while tree.parents[chain[-1]] >= 0:
        chain.append(int(tree.parents[chain[-1]]))
    return tree.nodes[chain, :3]


@kernel
def _slot(
    table: Ints, x: float, y: float, heading: float, side: float, turn: float
) -> tuple[int, int]:
    """The pose's cell, and the row of the table that has it or is free for it."""
    sector = int(((heading + turn / 4) % math.tau) / (turn / 2))
    cell = ((int(y / side) << 26) + int(x / side) << 9) + sector
    row = ((cell % 2147483629) * 1103515245 >> 8) % len(table)
    while table[row, 0] != cell and table[row, 0] >= 0:
        row = (row + 1) % len(table)
    return cell, row


@kernel
def _estimate(raster: Raster, costs: Floats, least: float, x: float, y: float) -> float:
    """The cost to go, by way of the four nearest nodes of a flooded raster."""
    x0, y0, cell, _, across, _, _ = raster
    p, q, best = (x - x0) / cell, (y - y0) / cell, math.inf
    for j in range(int(q), int(q) + 2):
        for i in range(int(p), int(p) + 2):
            best = min(best, costs[j * across + i] + least * cell * math.hypot(p - i, q - j))
    return best


@kernel
def _grow(
    space: Space,
    field: Field,
    vehicle: Vehicle,
    raster: Raster,
    to_go: Floats,
    roots: Floats,
    targets: Floats,
    turn: float,
    tree: _Tree,
    other: _Tree,
) -> tuple[int, int, int]:
    """How it ended, the last node, and the node of `other` or `-1 - target` that it reaches."""
    nodes, parents, table = tree
    step = turn * vehicle.radius
    side, out = step / 1.5, np.empty((MOST_PATTERNS, 7))
    heap = [(0.0, root) for root in range(len(roots))]
    for root in range(len(roots)):
        for k in range(3):
            nodes[root, k] = roots[root, k]
    count, expanded = len(roots), 0
    while heap:
        node = heapq.heappop(heap)[1]
        if nodes[node, 6]:
            continue
        nodes[node, 6] = 1.0
        x, y, heading = nodes[node, 0], nodes[node, 1], nodes[node, 2]

        # Try to finish: to an earlier pose of the other tree if it has been here, or to its root.
        expanded += 1
        met = other.table[_slot(other.table, x, y, heading + math.pi, side, turn)[1], 1]
        for attempt in range(5):
            if attempt < 4:
                for _ in range(attempt + 1):
                    if met >= 0 and other.parents[met] >= 0:
                        met = other.parents[met]
                if met < 0:
                    continue
                end = (other.nodes[met, 0], other.nodes[met, 1], other.nodes[met, 2] + math.pi)
            else:
                target = expanded % len(targets)
                met, end = -1 - target, (targets[target, 0], targets[target, 1], targets[target, 2])
            apart = math.hypot(end[0] - x, end[1] - y)
            if apart < 4 * vehicle.radius or attempt < 4 or expanded % 7 == 0:
                # A pattern much longer than the gap is a loop that the tree may yet avoid.
                limit = 1.2 * apart + (0.5 if attempt < 4 else math.pi) * vehicle.radius
                limit = field.least * limit if field.uniform else math.inf
                if connect(space, field, vehicle, (x, y, heading), end, limit, out)[1] >= 0:
                    return _MET, node, met

        for move in range(10 if vehicle.reverse else 5):
            curvature, run = (move % 5 - 2) / (2 * vehicle.radius), step if move < 5 else -step
            to_x, to_y, to_heading = advance(x, y, heading, curvature, run)
            if to_x < 0 or to_y < 0:
                continue
            cell, row = _slot(table, to_x, to_y, to_heading, side, turn)
            child = table[row, 1]
            if child >= 0 and nodes[child, 6]:
                continue
            cost = piece_cost(field, x, y, heading, curvature, run)
            cost = nodes[node, 3] + (cost if run > 0 else REVERSE_COST * cost)
            if run * nodes[node, 5] < 0:
                cost += field.least * vehicle.radius / 2  # against needless shunting
            if cost >= (nodes[child, 3] if child >= 0 else math.inf):
                continue
            if not piece_is_free(space, x, y, heading, curvature, run):
                continue
            if child < 0:
                if count == len(nodes):
                    return _FULL, node, node
                child, count = count, count + 1
                table[row, 0], table[row, 1] = cell, child
            estimate = _estimate(raster, to_go, field.least, to_x, to_y)
            if estimate == math.inf:  # too narrow for the raster
                estimate = nodes[node, 4]
            for k, value in enumerate((to_x, to_y, to_heading, cost, estimate, run)):
                nodes[child, k] = value
            parents[child] = node
            heapq.heappush(heap, (cost + _GREED * estimate, child))
    return _DIED_OUT, count, count
