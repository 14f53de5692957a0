"""Exact tests of a body against the walls, at a pose and over all of a line or an arc.

A body that is free at first stays free until one of its corners comes within the margin of a
wall, or a wall's corner within the margin of one of its edges. In the body's first frame, a run
s at the curvature 2k moves the point p = (x, y) by

    d(u) = u (v + k u J v) / (1 + k^2 u^2),   v = (1 - 2k y, 2k x),   u = tan(k s) / k,

where J turns left by a right angle. So each such contact is the root of a quadratic in u, for
lines (k = 0, u = s) as for arcs. The `space` must be that of `body_space`.
"""

import math

from fgnav.core.arrays import Floats
from fgnav.planning._body import Body
from fgnav.planning._collision import CollisionSpace, advance, squared_gap
from fgnav.planning._compile import borrowing, subroutine

# A point that is this little inside the margin got there by rounding, and may move out again.
_ROUNDING = 1e-7

Pose = tuple[float, float, float]
_Frame = tuple[float, float, float, float]  # x, y, and the cosine and sine of the heading
_Wall = tuple[float, float, float, float]  # from x, y to x, y, in the body's frame


@subroutine
def _falling_root(a: float, b: float, c: float) -> float:
    """The u >= 0 at which a u^2 + b u + c falls through zero, or infinity."""
    discriminant = b * b - 4 * a * c
    if discriminant < 0:
        return math.inf
    root = math.sqrt(discriminant)
    u = 2 * c / (root - b) if b < 0 else -(b + root) / (2 * a)
    return u if u >= 0 else math.inf


@subroutine
def _side_contact(
    x: float, y: float, vx: float, vy: float, k: float, length: float, margin: float
) -> float:
    """When (x, y) comes down to y = margin between x = 0 and x = length.

    With g = y - margin: g (1 + k^2 u^2) + u v_y + k u^2 v_x = 0.
    """
    gap = y - margin
    if -2 * margin < gap < -_ROUNDING and 0 <= x <= length:
        return 0.0
    if -_ROUNDING <= gap < 0:
        gap = 0.0
    u = _falling_root(k * (gap * k + vx), vy, gap)
    if u == math.inf:
        return u
    along = x + u * (vx - k * u * vy) / (1 + k * k * u * u)
    return u if -1e-9 <= along <= length + 1e-9 else math.inf


@subroutine
def _corner_contact(x: float, y: float, vx: float, vy: float, k: float, margin: float) -> float:
    """When p = (x, y) comes within the margin of the origin.

    With g = |p|^2 - margin^2: g (1 + k^2 u^2) + 2 u p.v + 2 k u^2 p.Jv + u^2 |v|^2 = 0.
    """
    gap = x * x + y * y - margin * margin
    if gap < -2 * margin * _ROUNDING:
        return 0.0
    gap = max(gap, 0.0)
    square = gap * k * k + 2 * k * (y * vx - x * vy) + vx * vx + vy * vy
    return _falling_root(square, 2 * (x * vx + y * vy), gap)


@subroutine
def _wall_contact(
    edges: Floats, wall: _Wall, k: float, gear: float, margin: float, within: float
) -> float:
    """The least u of a contact with a wall, for corners that are now `within` this distance.

    The wall's second end is the first of another wall, and is tested with that.
    """
    px, py, qx, qy = wall
    length = math.sqrt((qx - px) ** 2 + (qy - py) ** 2)
    tx, ty = (qx - px) / length, (qy - py) / length
    wx, wy = -gear * (1 - 2 * k * py), -gear * 2 * k * px  # the wall moves the other way
    first = math.inf
    for i in range(len(edges)):
        cx, cy, ex, ey, side = edges[i, 0], edges[i, 1], edges[i, 2], edges[i, 3], edges[i, 4]
        dx, dy, vx, vy = cx - px, cy - py, gear * (1 - 2 * k * cy), gear * 2 * k * cx
        if dx * dx + dy * dy < within * within:
            first = min(first, _corner_contact(dx, dy, vx, vy, gear * k, margin))
        along, off = tx * dx + ty * dy, tx * dy - ty * dx
        if max(abs(off), -along, along - length) < within:
            v_along, v_off = tx * vx + ty * vy, tx * vy - ty * vx
            first = min(first, _side_contact(along, off, v_along, v_off, gear * k, length, margin))
        # The edge is taken from its second corner, which puts the outside on its left.
        along, off = side + ex * dx + ey * dy, ex * dy - ey * dx
        if side > 0 and max(abs(off), -along, along - side) < within:
            v_along, v_off = -ex * wx - ey * wy, ey * wx - ex * wy
            first = min(first, _side_contact(along, off, v_along, v_off, -gear * k, side, margin))
    return first


@subroutine
def _margin_at(zones: Floats, margin: float, x: float, y: float) -> float:
    for i in range(len(zones)):
        if (x - zones[i, 0]) ** 2 + (y - zones[i, 1]) ** 2 <= zones[i, 2] ** 2:
            margin = min(margin, zones[i, 3])
    return margin


@subroutine
def _on_map(space: CollisionSpace, frame: _Frame, x: float, y: float) -> tuple[float, float]:
    """A point of the body's frame, or the nearest one that is on the map."""
    (x0, y0, cos, sin), (rows, columns) = frame, space.distances.shape
    x, y = x0 + cos * x - sin * y, y0 + sin * x + cos * y
    return min(max(x, 0.0), columns - 1e-6), min(max(y, 0.0), rows - 1e-6)


@subroutine
def _spare(space: CollisionSpace, body: Body, frame: _Frame) -> float:
    """How far the body can surely move: min_i d(c_i) - r - margin, for its discs (c_i, r)."""
    least = math.inf
    for disc in range(len(body.discs)):
        x, y = _on_map(space, frame, body.discs[disc, 0], body.discs[disc, 1])
        least = min(least, space.distances[int(y), int(x)])
    return least - body.disc_radius - body.margin


@subroutine
def _near_walls(space: CollisionSpace, body: Body, frame: _Frame) -> tuple[int, int]:
    """The range of `space.members` with the walls that the body can meet within one bucket."""
    left, low, right, high = body.box
    x, y = _on_map(space, frame, (left + right) / 2, (low + high) / 2)
    at = int(y / space.bucket) * space.across + int(x / space.bucket)
    return space.first[at], space.first[at + 1]


@subroutine
def _in_frame(walls: Floats, wall: int, frame: _Frame) -> _Wall:
    x, y, cos, sin = frame
    px, py, qx, qy = walls[wall, 0] - x, walls[wall, 1] - y, walls[wall, 2] - x, walls[wall, 3] - y
    return cos * px + sin * py, cos * py - sin * px, cos * qx + sin * qy, cos * qy - sin * qx


@subroutine
def _meets_box(wall: _Wall, box: _Wall, grow_x: float, grow_y: float) -> bool:
    (px, py, qx, qy), (left, low, right, high) = wall, box
    across = (min(py, qy) < high + grow_y) & (max(py, qy) > low - grow_y)
    return across & (min(px, qx) < right + grow_x) & (max(px, qx) > left - grow_x)


@borrowing
def free_run(space: CollisionSpace, body: Body, start: Pose, curvature: float, run: float) -> float:
    """The length up to the first contact, or `abs(run)`, of a run from a free pose."""
    left, low, right, high = body.box
    total, gear, k = abs(run), math.copysign(1.0, run), curvature / 2
    # The greatest speeds of a point of the box: along x, along y, and in all.
    speed_x = max(abs(1 - curvature * low), abs(1 - curvature * high))
    speed_y = abs(curvature) * max(-left, right)
    speed = math.sqrt(speed_x * speed_x + speed_y * speed_y)
    longest = min(space.bucket / speed, 1 / abs(curvature))
    (x, y, heading), done = start, 0.0
    while True:
        frame = (x, y, math.cos(heading), math.sin(heading))
        stride, sure = min(longest, total - done), _spare(space, body, frame) / speed
        if sure < stride:
            margin = _margin_at(body.zones, body.margin, x, y)
            # The box of all that the stride sweeps; a chord leans off the tangent by up to `lean`.
            lean, near = abs(k) * stride, margin + _ROUNDING
            grow_x = near + stride * (speed_x + lean * speed_y)
            grow_y = near + stride * (speed_y + lean * speed_x)
            within, first = near + stride * (speed + abs(curvature) * margin), math.inf
            begin, end = _near_walls(space, body, frame)
            for member in range(begin, end):
                wall = _in_frame(space.walls, space.members[member], frame)
                if _meets_box(wall, body.box, grow_x, grow_y):
                    first = min(first, _wall_contact(body.edges, wall, k, gear, margin, within))
            if first < math.inf:
                contact = math.atan(k * first) / k if k else first
                if contact < stride:
                    return done + contact
        if max(stride, sure) >= total - done:
            return total
        done += max(stride, sure)
        x, y, heading = advance(start[0], start[1], start[2], curvature, gear * done)


@subroutine
def _wall_gap(edges: Floats, wall: _Wall) -> float:
    """The distance from the polygon to a wall in its frame, or 0 if they overlap."""
    px, py, qx, qy = wall
    least, inside = math.inf, False
    for i in range(len(edges)):
        following = (i + 1) % len(edges)
        ax, ay, bx, by = edges[i, 0], edges[i, 1], edges[following, 0], edges[following, 1]
        p_side = (bx - ax) * (py - ay) - (by - ay) * (px - ax)
        q_side = (bx - ax) * (qy - ay) - (by - ay) * (qx - ax)
        a_side = (qx - px) * (ay - py) - (qy - py) * (ax - px)
        b_side = (qx - px) * (by - py) - (qy - py) * (bx - px)
        if p_side * q_side < 0 and a_side * b_side < 0:
            return 0.0
        inside ^= (ay > py) != (by > py) and (p_side > 0) == (by > ay)
        least = min(least, squared_gap(ax, ay, px, py, qx, qy), squared_gap(px, py, ax, ay, bx, by))
    return 0.0 if inside else math.sqrt(least)


@borrowing
def pose_gaps(space: CollisionSpace, body: Body, poses: Floats, gaps: Floats) -> None:
    """Fill `gaps` with the distance to the walls at each pose, or infinity if it keeps the margin.

    A body that is wholly within an obstacle meets no wall, so the caller must rule that out.
    """
    for i in range(len(poses)):
        frame = (poses[i, 0], poses[i, 1], math.cos(poses[i, 2]), math.sin(poses[i, 2]))
        margin, gap = _margin_at(body.zones, body.margin, poses[i, 0], poses[i, 1]), math.inf
        if _spare(space, body, frame) <= 0:
            begin, end = _near_walls(space, body, frame)
            for member in range(begin, end):
                wall = _in_frame(space.walls, space.members[member], frame)
                if gap > 0 and _meets_box(wall, body.box, margin, margin):
                    gap = min(gap, _wall_gap(body.edges, wall))
        gaps[i] = gap if gap < margin else math.inf
