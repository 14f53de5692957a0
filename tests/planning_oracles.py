"""Judges for the planner that share no code with it. The benchmark uses them too."""

import math

import numpy as np
import shapely
from scipy import ndimage
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from fgnav.planning import Map


class Judge:
    """A grid's free area in shapely. Points are given in the world and judged in cells."""

    def __init__(self, area):
        self.area = area
        padded = np.pad(~area.blocked, ((0, 0), (1, 1))).astype(int)
        row, first = np.nonzero(np.diff(padded) == 1)
        _, end = np.nonzero(np.diff(padded) == -1)
        self.free = shapely.simplify(shapely.union_all(shapely.box(first, row, end, row + 1)), 0)
        self.walls = self.free.boundary
        shapely.prepare([self.free, self.walls])
        b = area.blocked
        y, x = np.nonzero(
            (b[1:, 1:] == b[:-1, :-1]) & (b[1:, :-1] == b[:-1, 1:]) & (b[1:, 1:] != b[1:, :-1])
        )
        self.pinches = shapely.multipoints(np.column_stack([x + 1, y + 1]))
        self.parts = ndimage.label(~b)[0]

    def cells(self, points):
        x, y, yaw = self.area.origin
        z = (np.asarray(points)[..., :2] @ [1, 1j] - complex(x, y)) * np.exp(-1j * yaw)
        return np.stack([z.real, z.imag], axis=-1) / self.area.resolution

    def passes(self, points, clearance=0.0, tolerance=1e-7):
        """Whether a polyline is free, keeps the clearance, and squeezes through no corner."""
        # A line that only touches a corner must not enter it by the rounding of `cells`.
        line = shapely.LineString(self.cells(points).round(12))
        if not line.length:
            line = shapely.Point(line.coords[0])
        if not self.free.covers(line):
            return False
        if clearance:
            return not shapely.dwithin(
                self.walls, line, (clearance - tolerance) / self.area.resolution
            )
        return not line.crosses(self.pinches) and not self.pinches.within(line)

    def joined(self, start, goal):
        """Whether points inside two cells have a route between them without clearance."""
        a, b = (self.parts[int(y), int(x)] for x, y in self.cells([start, goal]))
        return a == b != 0


def path_faults(path, start, goal, radius, *, reverse=False):
    """The worst gap in position or heading at the ends and joints; raises on other faults."""
    pose, gaps = np.array(start, float), []
    for s in (*path.segments, None):
        there = np.array(goal if s is None else (s.x, s.y, s.heading))
        gaps += [math.dist(pose[:2], there[:2]), abs(math.remainder(pose[2] - there[2], math.tau))]
        if s is not None:
            assert abs(s.curvature) * radius <= 1 + 1e-12
            assert s.direction == 1 or reverse
            run, ahead = s.direction * s.length, np.exp(1j * s.heading)
            turn = s.curvature * run
            z = ahead * ((np.exp(1j * turn) - 1) / (1j * s.curvature) if s.curvature else run)
            pose = np.array([s.x + z.real, s.y + z.imag, s.heading + turn])
    return max(gaps)


def dubins_length(start, goal, radius):
    """The shortest forward path, from the closed forms of its six words."""
    dx, dy = goal[0] - start[0], goal[1] - start[1]
    d, bearing = math.hypot(dx, dy) / radius, math.atan2(dy, dx)
    lengths = []
    for mirror in (1, -1):
        a, b = mirror * (start[2] - bearing), mirror * (goal[2] - bearing)
        sa, sb, ca, cb, cab = math.sin(a), math.sin(b), math.cos(a), math.cos(b), math.cos(a - b)
        same = max(2 + d * d - 2 * cab + 2 * d * (sa - sb), 0)
        t = math.atan2(cb - ca, d + sa - sb)
        lengths.append((t - a) % math.tau + math.sqrt(same) + (b - t) % math.tau)
        if (cross := d * d - 2 + 2 * cab + 2 * d * (sa + sb)) >= 0:
            u = math.atan2(-ca - cb, d + sa + sb) - math.atan2(-2, math.sqrt(cross))
            lengths.append((u - a) % math.tau + math.sqrt(cross) + (u - b) % math.tau)
        if same <= 16:
            middle = math.tau - math.acos(1 - same / 8)
            first = (t - a + middle / 2) % math.tau
            lengths.append(first + middle + (b - a - first + middle) % math.tau)
    return radius * min(lengths)


class Lattice:
    """Every forward motion between poses on a grid with 16 headings, searched exhaustively."""

    def __init__(self, area, clearance, radius, stride):
        self.area, self.stride = area, stride
        near = ndimage.binary_dilation(
            np.pad(area.blocked, 1, constant_values=True), np.ones((3, 3))
        )
        # Any point of such a cell keeps the clearance, with a margin for the sampling below.
        clear = (
            ndimage.distance_transform_edt(~near)[1:-1, 1:-1] >= clearance / area.resolution + 0.25
        )
        self.nodes = clear[::stride, ::stride]
        rows, columns = self.nodes.shape
        moves = [(i, j) for i in range(-2, 3) for j in range(-2, 3) if math.gcd(i, j) == 1]
        self.moves = sorted((complex(*move) for move in moves), key=np.angle)
        margin = int(3 * radius / area.resolution) + 10 * stride
        padded, edges, lengths = np.pad(clear, margin + stride), [], []
        for a in range(16):
            for b in np.arange(a - 2, a + 3) % 16:
                end, curve = self._motion(a, b, radius / area.resolution / stride)
                free = self.nodes.copy()
                for z in np.unique(np.round(curve * stride)):
                    top, left = margin + stride + int(z.imag), margin + stride + int(z.real)
                    free &= padded[top::stride, left::stride][:rows, :columns]
                at = np.flatnonzero(free).astype(np.int32)
                edges.append([16 * at + a, 16 * (at + int(end.imag) * columns + int(end.real)) + b])
                lengths.append(np.full(len(at), np.abs(np.diff(curve)).sum()))
        tails, heads = np.hstack(edges)
        self.graph = csr_array(
            (np.concatenate(lengths), (tails, heads)), (16 * rows * columns,) * 2
        )

    def _motion(self, a, b, radius):
        """The nearest node that line, arc and line reach with heading b, and points on the way."""
        if a == b:
            return self.moves[a], self.moves[a] * np.linspace(0, 1, 8 * self.stride)
        u, v = (self.moves[k] / abs(self.moves[k]) for k in (a, b))
        turn, span = np.angle(v / u), np.arange(-int(radius) - 6, int(radius) + 7)
        arc = math.copysign(radius, turn) * u * (np.exp(1j * np.linspace(0, turn, 400)) - 1) / 1j
        ends = (span[:, None] + 1j * span).ravel()
        rest = ends - arc[-1]
        before, after = (rest / v).imag / (u / v).imag, (rest / u).imag / (v / u).imag
        best = np.where((before >= 0) & (after >= 0), before + after, np.inf).argmin()
        line = np.linspace(0, 1, 200)
        curve = [
            line * before[best] * u,
            before[best] * u + arc,
            ends[best] - line * after[best] * v,
        ]
        return ends[best], np.concatenate(curve)

    def random_state(self, random):
        return 16 * int(random.choice(np.flatnonzero(self.nodes))) + int(random.integers(16))

    def pose(self, state):
        row, column = divmod(state // 16, self.nodes.shape[1])
        z = (complex(column, row) * self.stride + 0.5 + 0.5j) * self.area.resolution
        x, y, yaw = self.area.origin
        z = complex(x, y) + z * np.exp(1j * yaw)
        return z.real, z.imag, float(np.angle(self.moves[state % 16]) + yaw)

    def lengths_from(self, state):
        return dijkstra(self.graph, indices=state) * self.stride * self.area.resolution


def bodies(footprint, poses):
    """The footprint at each pose, as shapely polygons."""
    poses = np.atleast_2d(poses)
    z = np.asarray(footprint) @ [1, 1j] * np.exp(1j * poses[:, 2:3]) + poses[:, :2] @ [[1], [1j]]
    return shapely.polygons(np.stack([z.real, z.imag], axis=-1))


def least_gap(free, footprint, poses):
    """The least distance of the body from the outline of `free`; 0 if it is ever not inside."""
    placed, walls = bodies(footprint, poses), free.boundary
    shapely.prepare([free, walls])
    return shapely.distance(walls, placed).min() if shapely.contains(free, placed).all() else 0.0


CAR = [(-0.929, -0.971), (3.76, -0.971), (3.76, 0.971), (-0.929, 0.971)]
CAR_RADIUS = 3.006


def parking_case(file):
    """The free area, the start and the goal of a case of the TPCAP contest."""
    values = np.loadtxt(file, delimiter=",")
    start, goal, count = values[:3], values[3:6], int(values[6])
    ends = np.cumsum(values[7 : 7 + count]).astype(int)[:-1]
    obstacles = [shapely.Polygon(c) for c in np.split(values[7 + count :].reshape(-1, 2), ends)]
    low, high = np.minimum(start, goal)[:2] - 12, np.maximum(start, goal)[:2] + 12
    free = shapely.box(*low, *high).difference(shapely.union_all(shapely.make_valid(obstacles)))
    return free, start, goal


def random_slot(kind, seed):
    """A `parallel` slot, a `bay` at an angle, or `clutter`: the free area, a start and a goal."""
    random, world = np.random.default_rng(seed), shapely.box(-20, -14, 24, 18)
    while True:
        start = np.array([random.uniform(-10, 10), random.uniform(2, 8), random.uniform(-4, 4)])
        goal, aisle = np.zeros(3), random.uniform(4.5, 8)
        if kind == "parallel":
            behind, ahead, kerb = random.uniform([0.2, 0.2, 0.1], [0.9, 0.9, 0.5])
            slot = shapely.box(-0.929 - behind, -0.971 - kerb, 3.76 + ahead, 2)
            free = shapely.box(-20, 1, 24, 1 + aisle).union(slot)
        elif kind == "bay":
            backwards, angle = random.integers(2), random.uniform(0.7, 2.4)
            side = 0.971 + random.uniform(0.08, 0.4)
            goal[1:] = (-1.5, angle) if backwards else (1.0, angle + math.pi)
            back, front = (-1.1, 8) if backwards else (-5, 3.9)
            corners = [(back, -side), (front, -side), (front, side), (back, side)]
            free = shapely.box(-20, 2, 24, 2 + aisle).union(bodies(corners, goal)[0])
        else:
            start, goal = random.uniform([-16, -10, -4], [20, 14, 4], (2, 3))
            heaps = random.uniform([-20, -14], [24, 18], (45, 1, 2)) + random.normal(
                size=(45, 4, 2)
            )
            free = world.difference(
                shapely.union_all(shapely.convex_hull(shapely.multipoints(heaps)))
            )
        if least_gap(free, CAR, [start, goal]) > 0.05:
            return free, start, goal


def random_world(seed):
    """A map of cells or of polygons, its free area, two free poses, and a vehicle's options.

    The footprint is star-shaped, seldom convex, and need not hold the point that the path
    describes. Some obstacles are slivers, and some could hold the whole body.
    """
    random = np.random.default_rng(seed)
    count = random.integers(3, 9)
    angles = (np.arange(count) + random.uniform(0, 0.45, count)) * math.tau / count
    corners = random.uniform(0.2, 1, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    footprint = corners * random.uniform(0.2, [1.5, 0.8]) + random.normal(size=2) * [0.3, 0.1]
    options = {"footprint": footprint, "turn_radius": random.uniform(0.2, 2.5)}
    options |= {"reverse": random.random() < 0.6, "clearance": random.choice([0, 0.05, 0.2])}
    if random.random() < 0.5:
        blocked = np.kron(random.random((7, 7)) < 0.25, np.ones((8, 8), bool))
        area = Map(blocked | (random.random(blocked.shape) < 0.004), resolution=0.35)
        free = shapely.transform(Judge(area).free, lambda points: 0.35 * points)
    else:
        sizes = np.exp(random.uniform(-3, 1.3, (22, 1, 2)))
        heaps = random.uniform(0, 20, (22, 1, 2)) + random.normal(size=(22, 4, 2)) * sizes
        obstacles = shapely.union_all(shapely.convex_hull(shapely.multipoints(heaps)))
        free = shapely.box(0, 0, 20, 20).difference(obstacles)
        area = Map.from_polygons(free, resolution=random.choice([0.1, 0.4, 1.5]))
    poses = []
    while len(poses) < 2:
        pose = random.uniform([0, 0, -4], [20, 20, 4])
        if least_gap(free, footprint, pose) > options["clearance"] + 0.01:
            poses.append(pose)
    return area, free, *poses, options


def random_tunnel(seed, slack, *, reverse):
    """What the car sweeps on a random drive, widened by `slack`, and that drive's two ends."""
    random, poses = np.random.default_rng(seed), np.zeros((1, 3))
    for _ in range(6):
        runs = np.linspace(0, random.uniform(2, 7), 50) * (
            -1 if reverse and random.random() < 0.3 else 1
        )
        turns = runs * np.clip(random.normal(), -1, 1) / CAR_RADIUS
        z = runs * np.sinc(turns / math.tau) * np.exp(1j * (poses[-1, 2] + turns / 2))
        poses = np.vstack([poses, poses[-1] + np.column_stack([z.real, z.imag, turns])])
    placed = bodies(CAR, poses)
    swept = shapely.union_all(shapely.convex_hull(shapely.union(placed[:-1], placed[1:])))
    return swept.buffer(1.25 * slack).simplify(slack / 4), poses[0], poses[-1]
