"""The outline of the obstacles, and the nodes along it that lead a search through narrow places."""

import math
from typing import Any, NamedTuple

import numpy as np
import shapely

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.core.planar import wrap_all
from fgnav.planning._collision import (
    CollisionSpace,
    free_distance,
    line_is_free,
    points_are_free,
    sort_into_buckets,
)
from fgnav.planning._compile import borrowing

# Without clearance a node stands this far off its wall, so that rounding cannot put it inside.
_LEAST_OFFSET = 1e-5
# A corner's circle of clearance is passed on a polygon round it, which turns by this at a node.
CORNER_STEP = math.pi / 8
_INWARD_SINE_MARGIN = 0.01  # so that a step along a wall does not count as entering it
# A node that stands off its wall is passed along that wall too, but less exactly.
_SHIFTED_INWARD_SINE = 0.72
# In cells: the steps of a slanted wall on a grid are less deep than this.
_WALL_DEPTH = 1.2
_SAME_WALL_COSINE = 0.5  # nodes whose normals differ by more than 60 degrees are on other walls


class Outline(NamedTuple):
    walls: Floats  # (n, 4): from x, y to x, y, with the free side on the left
    corners: Floats  # (m, 4), the convex ones: x, y, the direction of the bisector, the turn


class Contour(NamedTuple):
    """Free points along the obstacles' outline, sorted into square buckets."""

    # (n, 5): x, y, the unit vector away from the obstacle, and the sine of the steepest angle
    # at which a line from there passes that obstacle.
    nodes: Floats
    first: Ints
    bucket: float
    across: int
    down: int
    slack: float  # how far outside its clearance a node may stand
    shift: float  # how far the nodes may have been moved outwards from there


def grid_outline(blocked: Bools) -> Outline:
    """The outline of the blocked cells and of all that is outside the grid."""
    padded = np.pad(blocked, 1, constant_values=True)
    below, above = padded[:-1, 1:-1], padded[1:, 1:-1]
    left, right = padded[1:-1, :-1], padded[1:-1, 1:]
    walls = [
        row_runs(below & ~above)[:, [1, 0, 2, 0]],
        row_runs(above & ~below)[:, [2, 0, 1, 0]],
        row_runs((left & ~right).T)[:, [0, 2, 0, 1]],
        row_runs((right & ~left).T)[:, [0, 1, 0, 2]],
    ]
    quadrants = [padded[:-1, :-1], padded[:-1, 1:], padded[1:, 1:], padded[1:, :-1]]
    y, x = np.nonzero(np.sum(quadrants, axis=0, dtype=np.uint8) == 1)
    which = np.argmax([quadrant[y, x] for quadrant in quadrants], axis=0)
    corners = np.column_stack([x, y, (which + 0.5) * np.pi / 2, np.full(len(x), np.pi / 2)])
    return Outline(np.vstack(walls).astype(float, order="C"), corners)


def row_runs(mask: Bools) -> Ints:
    """Row, first column and end column (n, 3) of each run of true cells."""
    rows, columns = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
    return np.column_stack([rows[::2], columns[::2], columns[1::2]])


def polygon_outline(obstacles: Any) -> Outline:
    walls, corners = [np.empty((0, 4))], [np.empty((0, 4))]
    oriented = shapely.orient_polygons(shapely.remove_repeated_points(obstacles), exterior_cw=True)
    for ring in shapely.get_rings(shapely.get_parts(oriented)):
        points = shapely.get_coordinates(ring)
        walls.append(np.hstack([points[:-1], points[1:]]))
        dx, dy = np.diff(points, axis=0).T
        leaving = np.arctan2(dy, dx)
        turn = wrap_all(np.roll(leaving, 1) - leaving)
        bisector = leaving + (np.pi + turn) / 2
        corners.append(np.column_stack([points[:-1], bisector, turn])[turn > 1e-9])
    return Outline(np.vstack(walls), np.vstack(corners))


def make_contour(
    outline: Outline, space: CollisionSpace, spacing: float, corner_step: float
) -> Contour:
    """Nodes at the clearance, round each convex corner and at most `spacing` apart along walls."""
    offset = max(space.clearance + 1e-9, _LEAST_OFFSET)
    step = corner_step if offset > _LEAST_OFFSET else math.pi / 2

    counts = np.ceil(outline.corners[:, 3] / step - 1e-9).astype(int)
    corner, share = equal_parts(counts)
    x, y, bisector, turn = outline.corners[corner].T
    angle, radius = bisector + (share - 0.5) * turn, offset / np.cos(turn / counts[corner] / 2)
    nx, ny = np.cos(angle), np.sin(angle)
    inward_sine = np.sin(turn / counts[corner] / 2) + _INWARD_SINE_MARGIN
    round_corners = np.column_stack([x + radius * nx, y + radius * ny, nx, ny, inward_sine])

    starts, spans = outline.walls[:, :2], outline.walls[:, 2:] - outline.walls[:, :2]
    lengths = np.hypot(*spans.T)
    wall, share = equal_parts(
        np.where(lengths > spacing, np.ceil(lengths / spacing), 0).astype(int)
    )
    normals = spans[wall, ::-1] * [-1, 1] / lengths[wall, None]
    along_walls = np.column_stack(
        [
            starts[wall] + share[:, None] * spans[wall] + offset * normals,
            normals,
            np.full(len(wall), _INWARD_SINE_MARGIN),
        ]
    )

    nodes = np.vstack([round_corners, along_walls])
    slack = offset * (1 / math.cos(step / 2) - 1) + 2 * _LEAST_OFFSET
    bucket = max(2 * spacing, space.bucket)
    down, across = (int(size / bucket) + 1 for size in space.distances.shape)
    empty = Contour(nodes[:0], np.zeros(0, np.int64), bucket, across, down, slack, 0.0)
    return _with_nodes(empty, nodes[points_are_free(space, nodes)])


def thinned(contour: Contour, space: CollisionSpace, longest: float) -> Contour:
    """Without the nodes that a chord of at most `longest` makes needless, as on a grid's stairs."""
    kept = np.ones(len(contour.nodes), bool)
    _thin(space, contour, longest, kept)
    return _with_nodes(contour, contour.nodes[kept])


def shifted(contour: Contour, space: CollisionSpace, shift: float) -> Contour:
    """With each node up to `shift` farther out, for as long as that gains distance."""
    nodes = contour.nodes.copy()
    _shift_outwards(space, nodes, shift)
    return _with_nodes(contour._replace(shift=shift), nodes)


def _with_nodes(contour: Contour, nodes: Floats) -> Contour:
    column, row = (nodes[:, :2] / contour.bucket).astype(np.int64).T
    first, order = sort_into_buckets(row * contour.across + column, contour.across * contour.down)
    return contour._replace(nodes=nodes[order], first=first)


@borrowing
def _thin(space: CollisionSpace, contour: Contour, longest: float, kept: Bools) -> None:
    """Drop each node that is on or behind a free chord between two others, with no door behind it.

    In the frame of a node's normal n and tangent t, a neighbour at d has the slope n.d / |t.d|.
    The node is on or behind the chord if the slopes to its two sides add up to zero or more.
    """
    nodes, bucket, half = contour.nodes, contour.bucket, longest / 2
    for k in range(len(nodes)):
        x, y, nx, ny = nodes[k, 0], nodes[k, 1], nodes[k, 2], nodes[k, 3]
        left = max(int((x - half) / bucket), 0)
        right = min(int((x + half) / bucket) + 1, contour.across)
        low = max(int((y - half) / bucket), 0)
        high = min(int((y + half) / bucket) + 1, contour.down)
        a, b, slope_a, slope_b = k, k, -math.inf, -math.inf
        for row in range(low, high):
            at = row * contour.across
            for other in range(contour.first[at + left], contour.first[at + right]):
                dx, dy = nodes[other, 0] - x, nodes[other, 1] - y
                faces_alike = nx * nodes[other, 2] + ny * nodes[other, 3] > _SAME_WALL_COSINE
                if kept[other] and faces_alike and dx * dx + dy * dy <= half * half:
                    along = nx * dy - ny * dx
                    slope = (nx * dx + ny * dy) / abs(along)
                    if along > 1e-3 and slope > slope_a:
                        a, slope_a = other, slope
                    elif along < -1e-3 and slope > slope_b:
                        b, slope_b = other, slope
        if slope_a + slope_b < -1e-9:
            continue
        ax, ay = nodes[a, 0], nodes[a, 1]
        dx, dy = nodes[b, 0] - ax, nodes[b, 1] - ay
        length = math.sqrt(dx * dx + dy * dy)
        depth, count = (space.clearance + _WALL_DEPTH) / length, int(2 * length) + 1
        for i in range(count + 1):
            behind = ax + dx * i / count + depth * dy, ay + dy * i / count - depth * dx
            if free_distance(space.distances, space.clearance, behind[0], behind[1]) >= 0:
                break
        else:
            kept[k] = not line_is_free(space, ax, ay, ax + dx, ay + dy)


@borrowing
def _shift_outwards(space: CollisionSpace, nodes: Floats, shift: float) -> None:
    """Move each node along its normal, by `shift` or to the middle of a narrower passage."""
    count = int(2 * shift) + 1
    for k in range(len(nodes)):
        x, y, nx, ny = nodes[k, 0], nodes[k, 1], nodes[k, 2], nodes[k, 3]
        best = free_distance(space.distances, space.clearance, x, y)
        for step in range(1, count + 1):
            run = shift * step / count
            spare = free_distance(space.distances, space.clearance, x + run * nx, y + run * ny)
            if spare < best - 0.5:
                break
            if spare > best:
                best, nodes[k, 0], nodes[k, 1] = spare, x + run * nx, y + run * ny
                nodes[k, 4] = _SHIFTED_INWARD_SINE


def equal_parts(counts: Ints) -> tuple[Ints, Floats]:
    """For `counts[i]` equal parts of each item i: the item, and the part's middle from 0 to 1."""
    item = np.repeat(np.arange(len(counts)), counts)
    firsts = np.cumsum(counts) - counts
    part = np.arange(len(item)) - firsts[item]
    return item, (part + 0.5) / counts[item]
