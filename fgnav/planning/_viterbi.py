"""The cheapest free pattern between two poses, and Viterbi's algorithm over stages of poses.

A state is a row of x, y, heading, gear and penalty. Its gear is 1, -1, or 0 for either; a pattern
that leaves it or arrives at it in the other gear pays for a change. The penalty is the cost of
starting or ending there. A piece is a row of x, y, heading, curvature and signed run.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.planning._body import Body
from fgnav.planning._collision import CollisionSpace, advance
from fgnav.planning._compile import borrowing, subroutine
from fgnav.planning._costs import CostField, piece_cost
from fgnav.planning._patterns import MOST_PIECES, Patterns, Vehicle, make_patterns, patterns
from fgnav.planning._sweep import Pose, free_run

GEAR, PENALTY = 3, 4
# For a pose's four tightest arcs (right or left, backwards or forwards): the length up to which
# each is known to be free, and then the length from which each is known to be blocked.
UNKNOWN_ARC_BOUNDS = (0.0,) * 4 + (math.inf,) * 4


class PathProblem(NamedTuple):
    space: CollisionSpace
    body: Body
    field: CostField
    vehicle: Vehicle

    @property
    def size(self) -> float:
        """The length over which a manoeuvre takes place."""
        return max(self.vehicle.radius, self.body.reach)

    def with_barriers(self, barriers: Floats) -> "PathProblem":
        return self._replace(space=self.space._replace(barriers=barriers))


class Solution(NamedTuple):
    """Pieces (n, 5), and their weighted cost with the penalties of the two ends."""

    cost: float
    pieces: Floats


NO_SOLUTION = Solution(math.inf, np.empty((0, 5)))


def chained(start: Sequence[float], moves: Sequence[Sequence[float]]) -> Floats:
    """The pieces of (curvature, run) moves from a pose; one of no length if there are none."""
    pose, pieces = (start[0], start[1], start[2]), []
    for curvature, run in moves:
        if run:
            pieces.append([*pose, curvature, run])
            pose = advance(*pose, curvature, run)
    return np.array(pieces or [[*pose, 0.0, 0.0]])


@borrowing
def move_cost(
    field: CostField, vehicle: Vehicle, start: Pose, curvature: float, run: float, gear: float
) -> float:
    """The weighted cost of a move that follows one in `gear`."""
    cost = piece_cost(field, start[0], start[1], start[2], curvature, run)
    change = field.least * vehicle.gear_change if run * gear < 0 else 0.0
    return change + (cost if run > 0 else vehicle.reverse_weight * cost)


@subroutine
def _is_free(
    problem: PathProblem, pose: Pose, curvature: float, run: float, arc_bounds: Floats
) -> bool:
    """Whether a move is free. `arc_bounds` remembers the answers for the pose's tightest arcs."""
    at_lock = abs(abs(curvature) * problem.vehicle.radius - 1) < 1e-12
    which, length = 2 * (curvature > 0) + (run > 0), abs(run)
    if at_lock and not arc_bounds[which] < length <= arc_bounds[4 + which]:
        return bool(length <= arc_bounds[which])
    free = free_run(problem.space, problem.body, pose, curvature, run)
    if at_lock:
        arc_bounds[which], arc_bounds[4 + which] = free, free if free < length else math.inf
    return free >= length


@borrowing
def connect(
    problem: PathProblem,
    start: Floats,
    end: Floats,
    limit: float,
    arc_bounds: tuple[Floats, Floats],
    out: Patterns,
) -> tuple[float, int]:
    """The cost and the row in `out` of the cheapest free pattern below `limit`, or row -1.

    Both states must be free. `arc_bounds` has a row for each, `UNKNOWN_ARC_BOUNDS` at first.
    """
    space, body, field, vehicle = problem
    first_pose, last_pose = (start[0], start[1], start[2]), (end[0], end[1], end[2])
    count, chosen = patterns(first_pose, last_pose, vehicle, limit / field.least, out), -1
    pieces, lengths, _ = out
    while count:
        row = 0
        for other in range(1, count):
            row = other if lengths[other] < lengths[row] else row
        if field.least * lengths[row] >= limit:
            break
        lengths[row] = math.inf

        # Most patterns fail on their first or last arc, which other patterns share.
        first, last = 0, MOST_PIECES - 1
        while first < last and pieces[row, first, 1] == 0:
            first += 1
        while last > first and pieces[row, last, 1] == 0:
            last -= 1
        curvature, run = pieces[row, first, 0], pieces[row, first, 1]
        if not _is_free(problem, first_pose, curvature, run, arc_bounds[0]):
            continue
        curvature, run = pieces[row, last, 0], pieces[row, last, 1]
        if not _is_free(problem, last_pose, curvature, -run, arc_bounds[1]):
            continue

        pose, gear, cost = first_pose, start[GEAR], 0.0
        for k in range(first, last + 1):
            curvature, run = pieces[row, k, 0], pieces[row, k, 1]
            if run != 0:
                cost += move_cost(field, vehicle, pose, curvature, run, gear)
                if cost >= limit or (
                    first < k < last and free_run(space, body, pose, curvature, run) < abs(run)
                ):
                    cost = math.inf
                    break
                pose, gear = advance(pose[0], pose[1], pose[2], curvature, run), run
        if gear * end[GEAR] < 0:
            cost += field.least * vehicle.gear_change
        if cost < limit:
            limit, chosen = cost, row
    return limit, chosen


class _Trellis(NamedTuple):
    states: Floats
    stages: Ints  # rising, from the starts to the goals
    costs: Floats  # the least from a start
    parents: Ints
    moves: Floats  # (n, MOST_PIECES, 2), from the parent
    arc_bounds: Floats


def cheapest_chain(
    problem: PathProblem,
    stages: Sequence[Floats],
    window: int,
    limit: float = math.inf,
    known: Floats | None = None,
) -> Solution:
    """The cheapest way below `limit` from a state of the first stage to one of the last.

    A pattern may span `window` stages, or any number from the first or to the last.

    Args:
        stages: Free states.
        known: A (curvature, run) that is free from each stage's first state to the next one's.
    """
    states, sizes = np.vstack(stages), [len(stage) for stage in stages]
    count, firsts = len(states), np.cumsum([0, *sizes[:-1]])
    trellis = _Trellis(
        states,
        np.repeat(np.arange(len(stages)), sizes),
        np.full(count, np.inf),
        np.full(count, -1),
        np.zeros((count, MOST_PIECES, 2)),
        np.tile(UNKNOWN_ARC_BOUNDS, (count, 1)),
    )
    trellis.costs[: sizes[0]] = stages[0][:, PENALTY]
    if known is not None:
        trellis.parents[firsts[1:]], trellis.moves[firsts[1:], 0] = firsts[:-1], known
    cost, node = _viterbi(problem, trellis, window, limit, make_patterns())
    if node < 0:
        return NO_SOLUTION
    pieces = []
    while (parent := int(trellis.parents[node])) >= 0:
        pieces.append(chained(states[parent].tolist(), trellis.moves[node].tolist()))
        node = parent
    return Solution(cost, joined(pieces[::-1]))


def joined(parts: Sequence[Floats]) -> Floats:
    """Successive pieces in one array; those that continue each other become one."""
    rows: list[list[float]] = []
    for piece in np.vstack(parts).tolist():
        if rows and abs(piece[3] - rows[-1][3]) < 1e-12 and piece[4] * rows[-1][4] > 0:
            rows[-1][4] += piece[4]
        elif piece[4]:
            rows.append(piece)
    return np.array(rows) if rows else parts[0][:1]


@subroutine
def least_length(vehicle: Vehicle, a: Floats, b: Floats) -> float:
    """A lower bound on the weighted length between two states: max(|b - a|, r |turn|)."""
    turn = b[2] - a[2]
    turn = abs(turn - math.tau * math.floor(turn * (1 / math.tau) + 0.5))
    length = max(math.sqrt((b[0] - a[0]) ** 2 + (b[1] - a[1]) ** 2), vehicle.radius * turn)
    return length * min(vehicle.reverse_weight, 1.0)


@borrowing
def _viterbi(
    problem: PathProblem, trellis: _Trellis, window: int, best: float, out: Patterns
) -> tuple[float, int]:
    """cost(j) = min over i of cost(i) + connect(i, j). Returns the best goal's, and that goal."""
    states, stages, costs, parents, moves, arc_bounds = trellis
    field, vehicle, goal = problem.field, problem.vehicle, -1
    first_goal = len(states) - 1
    while stages[first_goal - 1] == stages[-1]:
        first_goal -= 1
    for j in range(len(states)):
        if stages[j] == 0:
            continue
        to_go = states[j, PENALTY] if j >= first_goal else math.inf
        for k in range(first_goal, len(states) if j < first_goal else 0):
            rest = field.least * least_length(vehicle, states[j], states[k])
            to_go = min(to_go, rest + states[k, PENALTY])
        if parents[j] >= 0:
            i = parents[j]
            pose, run = (states[i, 0], states[i, 1], states[i, 2]), moves[j, 0, 1]
            cost = move_cost(field, vehicle, pose, moves[j, 0, 0], run, states[i, GEAR])
            change = field.least * vehicle.gear_change if run * states[j, GEAR] < 0 else 0.0
            costs[j] = costs[i] + cost + change
        for i in range(j):
            span = stages[j] - stages[i]
            if span == 0 or (span > window and stages[i] > 0 and j < first_goal):
                continue
            # Earlier states come first and win ties, so that a path has few pieces.
            limit = min(costs[j], best - to_go) - costs[i] - 1e-7
            if field.least * least_length(vehicle, states[i], states[j]) < limit:
                cost, row = connect(
                    problem, states[i], states[j], limit, (arc_bounds[i], arc_bounds[j]), out
                )
                if row >= 0:
                    costs[j], parents[j] = costs[i] + cost, i
                    for k in range(MOST_PIECES):
                        moves[j, k, 0] = out.pieces[row, k, 0]
                        moves[j, k, 1] = out.pieces[row, k, 1]
        if j >= first_goal and costs[j] + to_go < best - 1e-7:
            best, goal = costs[j] + to_go, j
    return best, goal
