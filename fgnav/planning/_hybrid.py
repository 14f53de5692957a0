"""A hybrid A* over positions and headings, for where the route's points admit no path.

A tree of short arcs grows from each end, and patterns try to join the two. Each tree has a queue
for each of several resolutions, and expands one pose in each cell of each. A pose whose cell is
taken waits in the next finer queue, and the finer queues get most of their turns when the coarser
ones are empty. So the search is coarse in the open, and as fine as a tight slot needs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Floats, Ints
from fgnav.planning._body import Body
from fgnav.planning._collision import advance, crosses_barrier
from fgnav.planning._compile import borrowing, subroutine
from fgnav.planning._heap import Heap, pop, push
from fgnav.planning._patterns import Patterns, make_patterns
from fgnav.planning._search import Raster
from fgnav.planning._sweep import Pose, free_run
from fgnav.planning._viterbi import (
    GEAR,
    PENALTY,
    UNKNOWN_ARC_BOUNDS,
    PathProblem,
    chained,
    connect,
    joined,
    least_length,
    move_cost,
)

LEVELS = 8  # of resolution
# The turn of a step at full lock, at the coarsest level. Each finer level halves it.
TURN = math.pi / 8
# The path is shortened afterwards, so finding one soon matters more than finding the best.
_HEURISTIC_WEIGHT = 1.4
_MOST_CHILDREN = 20  # five curvatures, two gears and two lengths
_FIRST_NODES = 1 << 12  # the capacity of a new tree
# The coarsest level has this many cells in a step's length, and this many headings. A step must
# leave its own cell, so the cell's diagonal is shorter than it.
_CELLS_PER_STEP, _SECTORS = 1.5, 32
_HASH_MULTIPLIER = 0x2545F4914F6CDD1D  # that of the generator xorshift64*
_NEAR_CONTACT = 0.995  # the share of the way to an obstacle that a step may go
# Patterns are costly, so most nodes try none: one in so many does, and one in so many of those
# also tries the other tree's root. Within so many steps of that root, each of those does.
_MEET_EVERY, _ROOT_EVERY, _NEAR_ROOT_STEPS = 7, 5, 12
# The columns of a node, after those of a state. Its cost stands where a state's penalty does.
_COST, _TO_GO, _CURVATURE, _RUN = PENALTY, 5, 6, 7

# A raster, and the cost from each of its nodes to the end that a tree grows towards.
Heuristic = tuple[Raster, Floats]
_Work = tuple[Floats, Patterns]  # the arc bounds of two states, and their patterns


class _SearchTree(NamedTuple):
    sense: float  # 1 from the start, and -1 from the goal, which grows backwards in time
    nodes: Floats
    parents: NDArray[np.int32]
    keys: Floats  # with `items` and `positions`, a heap for each level
    items: NDArray[np.int32]
    positions: NDArray[np.int32]
    table: Ints  # a hash table of the cells that are taken: rows of key and node
    counts: Ints  # of nodes, roots, expansions and rows in the table


_NODES, _ROOTS, _EXPANSIONS, _ROWS = range(4)


def step_length(problem: PathProblem) -> float:
    """That of a straight step at the coarsest level, near obstacles."""
    return max(
        TURN * problem.vehicle.radius, TURN * (problem.body.reach + problem.body.margin), 0.5
    )


class HybridSearch:
    """Both trees, and the cheapest way that joins them so far."""

    def __init__(
        self,
        problem: PathProblem,
        ends: tuple[Floats, Floats],
        heuristic: Callable[[int], Heuristic],
        limit: float = math.inf,
    ) -> None:
        """`heuristic(end)` leads to that end. Only ways that cost less than `limit` count."""
        vehicle, self.step = problem.vehicle, step_length(problem)
        # A small cost for changing gear keeps the trees from needless changes.
        change = max(vehicle.gear_change, self.step / 2)
        self._problem = problem._replace(vehicle=vehicle._replace(gear_change=change))
        self.heuristic, self._out = heuristic, make_patterns()
        self._trees = [_make_tree(ends[0], 1.0), _make_tree(ends[1], -1.0)]
        self._meeting: tuple[int, int] | None = None
        self.limit = limit

    @property
    def has_met(self) -> bool:
        return self._meeting is not None

    @property
    def expansions(self) -> int:
        return sum(int(tree.counts[_EXPANSIONS]) for tree in self._trees)

    @property
    def nodes(self) -> int:
        return sum(int(tree.counts[_NODES]) for tree in self._trees)

    def poses(self, end: int) -> Floats:
        """Those of this end's tree, (n, 3)."""
        return self._trees[end].nodes[: self._trees[end].counts[_NODES], :3]

    def exhausted_levels(self, end: int) -> int:
        """At how many levels, from the coarsest, this end's tree has nothing left to try."""
        waiting = np.flatnonzero(self._trees[end].items[:, 0])
        return int(waiting[0]) if len(waiting) else LEVELS

    def grow(self, end: int, expansions: int) -> None:
        tree, other = self._trees[end], self._trees[1 - end]
        tree = self._trees[end] = _with_room(tree, expansions)
        heuristic, work = (
            self.heuristic(1 - end),
            (np.empty((2, len(UNKNOWN_ARC_BOUNDS))), self._out),
        )
        self.limit, node, met = _grow(
            self._problem, heuristic, self.step, tree, other, expansions, self.limit, work
        )
        if node >= 0:
            self._meeting = (met, node) if end else (node, met)

    def pieces(self) -> Floats:
        """Those of the cheapest way that was found."""
        assert self._meeting is not None
        ahead, behind = (_branch(*pair) for pair in zip(self._trees, self._meeting, strict=True))
        arc_bounds = (np.array(UNKNOWN_ARC_BOUNDS), np.array(UNKNOWN_ARC_BOUNDS))
        row = connect(self._problem, ahead[0], behind[0], math.inf, arc_bounds, self._out)[1]
        first = np.hstack([ahead[1:, :3], ahead[:-1, _CURVATURE:]])[::-1]
        last = np.hstack([behind[:-1, :3], behind[:-1, _CURVATURE:] * [1, -1]])
        between = chained(ahead[0].tolist(), self._out.pieces[row].tolist())
        return joined([np.vstack([first, between, last])])


def _make_tree(roots: Floats, sense: float) -> _SearchTree:
    count = len(roots)
    tree = _SearchTree(
        sense,
        np.hstack([roots, np.zeros((count, 3))]),
        np.full(count, -1, np.int32),
        np.zeros((LEVELS, count + 1)),
        np.zeros((LEVELS, count + 1), np.int32),
        np.zeros(count, np.int32),
        np.zeros((1, 2), np.int64),
        np.array([count, count, 0, 0]),
    )
    order = np.argsort(roots[:, PENALTY], kind="stable")  # a sorted array is a heap
    tree.keys[0, 1:], tree.items[0] = roots[order, PENALTY], [count, *order]
    tree.positions[order] = np.arange(count) + 1
    return tree


def _with_room(tree: _SearchTree, expansions: int) -> _SearchTree:
    """The tree, in larger arrays if it might outgrow its own."""
    needed = int(tree.counts[_NODES]) + _MOST_CHILDREN * expansions
    if needed > len(tree.nodes):
        size, used = max(2 * needed, _FIRST_NODES), int(tree.items[:, 0].max()) + 1
        tree = tree._replace(
            nodes=_enlarged(tree.nodes[: tree.counts[_NODES]], (size, tree.nodes.shape[1])),
            parents=_enlarged(tree.parents, (size,)),
            keys=_enlarged(tree.keys[:, :used], (LEVELS, size + 1)),
            items=_enlarged(tree.items[:, :used], (LEVELS, size + 1)),
            positions=_enlarged(tree.positions, (size,)),
        )
    rows = int(tree.counts[_ROWS]) + 2 * expansions
    if 2 * rows > len(tree.table):
        table = np.zeros((1 << (4 * rows).bit_length(), 2), np.int64)
        _rehash(tree.table, table)
        tree = tree._replace(table=table)
    return tree


def _enlarged(array: NDArray[np.generic], shape: tuple[int, ...]) -> "np.ndarray":
    larger = np.zeros(shape, array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger


def _branch(tree: _SearchTree, node: int) -> Floats:
    """The nodes from this one back to its root."""
    chain = [node]
    while tree.parents[chain[-1]] >= 0:
        chain.append(int(tree.parents[chain[-1]]))
    return tree.nodes[chain]


@subroutine
def _row(table: Ints, key: int) -> int:
    """The row that has the key or is free for it; the table's size is a power of two."""
    row = (key >> 32) & (len(table) - 1)
    while table[row, 0] != key and table[row, 0] != 0:
        row = (row + 1) & (len(table) - 1)
    return row


@borrowing
def _rehash(old: Ints, new: Ints) -> None:
    for k in range(len(old)):
        row = _row(new, old[k, 0])
        new[row, 0], new[row, 1] = old[k, 0], old[k, 1]


@subroutine
def _cell_key(node: Floats, side: float, sectors: int, kind: int) -> int:
    """A hash, never 0, of the cell with this side and this many headings that holds a node."""
    sector = math.floor(node[2] * (sectors / math.tau) + 0.5) & (sectors - 1)
    key = kind
    for part in (math.floor(node[0] / side), math.floor(node[1] / side), sector):
        key = (key + part) * _HASH_MULTIPLIER
        key ^= key >> 29
    return key | 1


@subroutine
def _level_key(node: Floats, step: float, scale: int, level: int) -> int:
    """The key of a node's cell. Each level halves the cell's side and its sector of headings."""
    side = step * scale / (_CELLS_PER_STEP * (1 << level))
    return _cell_key(node, side, _SECTORS << level, scale * LEVELS + level)


@subroutine
def _step_scale(problem: PathProblem, node: Floats, step: float) -> tuple[int, int]:
    """How many times longer the steps are for the open space here, and the levels that it needs."""
    distances, body = problem.space.distances, problem.body
    row = min(max(int(node[1]), 0), distances.shape[0] - 1)
    column = min(max(int(node[0]), 0), distances.shape[1] - 1)
    spare = (distances[row, column] - body.reach - body.margin) / step
    scale, levels = 1, LEVELS
    while 4 * scale < spare:
        scale *= 2
    while levels > 1 and spare > 8 / (1 << levels - 1):
        levels -= 1
    return scale, levels


@subroutine
def _anchor(body: Body, pose: Pose) -> tuple[float, float]:
    (x, y), cos, sin = body.anchor, math.cos(pose[2]), math.sin(pose[2])
    return pose[0] + cos * x - sin * y, pose[1] + sin * x + cos * y


@subroutine
def _cost_to_go(problem: PathProblem, heuristic: Heuristic, x: float, y: float) -> float:
    """h(p) = min_n (cost(n) + least |p - n|), over the four nearest nodes n of the raster."""
    (x0, y0, cell, _, across, _, _), costs = heuristic
    p, q, best = (x - x0) / cell, (y - y0) / cell, math.inf
    for j in range(int(q), int(q) + 2):
        for i in range(int(p), int(p) + 2):
            off = cell * math.sqrt((p - i) ** 2 + (q - j) ** 2)
            best = min(best, costs[j * across + i] + problem.field.least * off)
    return best


@subroutine
def _enqueue(
    problem: PathProblem, tree: _SearchTree, node: int, step: float, coarsest: int
) -> bool:
    """Put a node in the first queue from `coarsest` where its cell is free, if there is one."""
    scale, levels = _step_scale(problem, tree.nodes[node], step)
    for level in range(coarsest, levels):
        if not tree.table[_row(tree.table, _level_key(tree.nodes[node], step, scale, level)), 0]:
            heap = Heap(tree.keys[level], tree.items[level], tree.positions)
            push(heap, node, tree.nodes[node, _COST] + _HEURISTIC_WEIGHT * tree.nodes[node, _TO_GO])
            return True
    return False


@subroutine
def _take(tree: _SearchTree, key: int, node: int) -> bool:
    """Give a cell to a node, unless another has it."""
    row = _row(tree.table, key)
    if tree.table[row, 0]:
        return False
    tree.table[row, 0], tree.table[row, 1] = key, node
    tree.counts[_ROWS] += 1
    return True


@subroutine
def _next_level(tree: _SearchTree) -> int:
    """The coarsest level with a node; every fourth time the next one, and so on. Or -1."""
    tick, chosen = tree.counts[_EXPANSIONS] + 1, -1
    for level in range(LEVELS):
        if tree.items[level, 0]:
            chosen = level
            if tick & 3:
                break
            tick >>= 2
    return chosen


@subroutine
def _meet(
    problem: PathProblem,
    tree: _SearchTree,
    other: _SearchTree,
    node: int,
    cell: int,
    to_root: bool,
    best: float,
    work: _Work,
) -> tuple[float, int]:
    """Try patterns to the other tree: to the branch that entered this cell first, and to a root.

    Returns the least cost of a whole way, and if that is below `best` the other tree's node.
    """
    (arc_bounds, out), field, vehicle = work, problem.field, problem.vehicle
    changes = 3 * field.least * vehicle.gear_change
    entry, here, chosen = other.table[_row(other.table, cell)], tree.nodes[node], -1
    met = entry[1] if entry[0] else -1
    for attempt in range(4):
        if attempt < 3:
            for _ in range(2 * attempt):
                met = other.parents[met] if met >= 0 else met
        else:  # the first root is the likeliest, so it gets every other turn
            turn = tree.counts[_EXPANSIONS]
            root = (turn >> 1) % other.counts[_ROOTS] if turn & 1 else 0
            met = root if to_root else -1
        for k in range(len(UNKNOWN_ARC_BOUNDS)):
            arc_bounds[1, k] = UNKNOWN_ARC_BOUNDS[k]
            arc_bounds[0, k] = arc_bounds[0, k] if attempt else UNKNOWN_ARC_BOUNDS[k]
        if met < 0:
            continue
        there = other.nodes[met]
        limit = best - here[_COST] - there[_COST]
        shortest = least_length(vehicle, here, there)
        if field.uniform:  # a pattern much longer than the gap is a loop that the trees may avoid
            longest = 1.2 * shortest + math.pi * vehicle.radius
            limit = min(limit, field.least * max(vehicle.reverse_weight, 1.0) * longest + changes)
        if field.least * shortest < limit:
            first, last = (here, there) if tree.sense > 0 else (there, here)
            pair = (
                (arc_bounds[0], arc_bounds[1]) if tree.sense > 0 else (arc_bounds[1], arc_bounds[0])
            )
            cost, row = connect(problem, first, last, limit, pair, out)
            if row >= 0:
                best, chosen = here[_COST] + cost + there[_COST], met
    return best, chosen


@subroutine
def _expand(
    problem: PathProblem,
    heuristic: Heuristic,
    tree: _SearchTree,
    node: int,
    step: float,
    level: int,
) -> None:
    """Add a node's children: straight on, at full lock and at a gentler curvature, in each gear."""
    space, body, field, vehicle = problem
    here, lock = tree.nodes[node], 1 / vehicle.radius
    pose, long_step = (here[0], here[1], here[2]), step * _step_scale(problem, here, step)[0]
    from_x, from_y = _anchor(body, pose)
    for move in range(10 if vehicle.reverse else 5):
        steer, gear = move % 5 - 2, 1.0 if move < 5 else -1.0
        curvature = steer * (lock / 2 if abs(steer) == 2 else min(lock / 2, TURN / long_step))
        full = TURN * vehicle.radius if abs(steer) == 2 else long_step
        free = free_run(space, body, pose, curvature, tree.sense * gear * full)
        usual, longest = full / (1 << level), free if free >= full else _NEAR_CONTACT * free
        # A step of this level's length, and one that goes on until it nearly touches.
        for length in (min(usual, longest), longest if usual < longest < full else 0.0):
            if length < full / (2 << LEVELS):
                continue
            child, run = tree.counts[_NODES], tree.sense * gear * length
            reached = advance(pose[0], pose[1], pose[2], curvature, run)
            to_x, to_y = _anchor(body, reached)
            if crosses_barrier(space.barriers, from_x, from_y, to_x, to_y):
                continue
            begins = pose if tree.sense > 0 else reached
            cost = move_cost(field, vehicle, begins, curvature, gear * length, here[GEAR])
            row = tree.nodes[child]
            row[0], row[1], row[2] = reached
            row[GEAR], row[_COST] = gear, here[_COST] + cost
            row[_CURVATURE], row[_RUN] = curvature, run
            to_go = _cost_to_go(problem, heuristic, to_x, to_y)
            row[_TO_GO] = to_go if to_go < math.inf else here[_TO_GO]  # too narrow for the raster
            tree.parents[child] = node
            tree.counts[_NODES] += cost < math.inf and _enqueue(problem, tree, child, step, 0)


@borrowing
def _grow(
    problem: PathProblem,
    heuristic: Heuristic,
    step: float,
    tree: _SearchTree,
    other: _SearchTree,
    expansions: int,
    best: float,
    work: _Work,
) -> tuple[float, int, int]:
    """Expand some nodes. Returns the least cost of a way, and if it is new the nodes it joins."""
    counts = tree.counts
    until, joins = counts[_EXPANSIONS] + expansions, (-1, -1)
    while counts[_EXPANSIONS] < until:
        level = _next_level(tree)
        if level < 0:
            break
        node = pop(Heap(tree.keys[level], tree.items[level], tree.positions))
        here = tree.nodes[node]
        if here[_COST] + here[_TO_GO] >= best:
            continue
        scale = _step_scale(problem, here, step)[0]
        is_new = _take(tree, _level_key(here, step, scale, level), node)
        _enqueue(problem, tree, node, step, level + 1)
        if not is_new:
            continue
        counts[_EXPANSIONS] += 1
        _expand(problem, heuristic, tree, node, step, level)
        neighbourhood = _cell_key(here, 4 * step * scale, 4, -scale)
        is_first = _take(tree, neighbourhood, node)
        if is_first or level == 0 or counts[_EXPANSIONS] % _MEET_EVERY == 0:
            is_near = here[_TO_GO] < _NEAR_ROOT_STEPS * step * problem.field.least
            to_root = is_near or counts[_EXPANSIONS] % _ROOT_EVERY == 0
            best, met = _meet(problem, tree, other, node, neighbourhood, to_root, best, work)
            joins = (node, met) if met >= 0 else joins
    return best, joins[0], joins[1]
