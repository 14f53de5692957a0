"""Paths for a polygon footprint, beside OMPL: `pip install ompl` first.

OMPL's RRTConnect and its simplifier get the same poses, outline and turn radius, and our own
compiled test of a pose, which they call every 5 cm. Both planners are given a prepared map, and
minimise length with reversing at no extra cost. Times are the process's CPU seconds.
"""

import math
import sys
from itertools import product
from pathlib import Path
from time import process_time
from typing import NamedTuple

import numba
import numpy as np
import shapely
from common import DATA, main, print_table
from ompl import base, geometric, util

from fgnav.io import read_map
from fgnav.planning import Map, NoRouteError, plan
from fgnav.planning._body import as_footprint, make_body
from fgnav.planning._stops import body_gaps, body_space
from fgnav.planning._sweep import pose_gaps

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from planning_oracles import (
    CAR,
    CAR_RADIUS,
    Judge,
    least_gap,
    parking_case,
    random_slot,
    random_tunnel,
)

ROBOT, ROBOT_RADIUS = [(-0.2, -0.25), (0.6, -0.25), (0.6, 0.25), (-0.2, 0.25)], 0.6
SECONDS, CHECK_STEP, JUDGE_STEP = 10.0, 0.05, 0.01


class Result(NamedTuple):
    seconds: float
    length: float = math.nan
    contact: bool = False
    gear_changes: int = 0


class Scene:
    """A map, its free area in shapely in the map's cells, and a vehicle."""

    def __init__(self, area, free, footprint, radius):
        self.area, self.free, self.footprint, self.radius = area, free, footprint, radius
        self.body = make_body(as_footprint(footprint) / area.resolution, 1e-9)
        self._is_free = None

    def touches(self, poses):
        poses = np.column_stack([self.area._to_cells(poses[:, :2]), poses[:, 2]])
        return least_gap(self.free, np.divide(self.footprint, self.area.resolution), poses) == 0

    def ours(self, start, goal, **options):
        options = {
            "footprint": self.footprint,
            "turn_radius": self.radius,
            "reverse": True,
        } | options
        began = process_time()
        try:
            path = plan(self.area, start, goal, **options).path
        except NoRouteError:
            return Result(process_time() - began)
        seconds, contact = process_time() - began, self.touches(path.sample(JUDGE_STEP))
        return Result(seconds, path.length, contact, path.gear_changes)

    def pose_test(self):
        """A compiled function of x, y and yaw, with the map as its constants."""
        if self._is_free is None:
            space, body, blocked = body_space(self.area, self.body), self.body, self.area.blocked
            self._is_free = bind(space, body, blocked.copy())
        return self._is_free

    def ompl(self, start, goal):
        """In the map's cells, which also spares OMPL coordinates in the billions."""
        area, is_free = self.area, self.pose_test()
        space, bounds = (
            base.ReedsSheppStateSpace(self.radius / area.resolution),
            base.RealVectorBounds(2),
        )
        for axis, size in enumerate(area.shape[::-1]):
            bounds.setLow(axis, 0)
            bounds.setHigh(axis, size)
        space.setBounds(bounds)
        setup = geometric.SimpleSetup(space)
        setup.setStateValidityChecker(lambda s: is_free(s.getX(), s.getY(), s.getYaw()))
        information = setup.getSpaceInformation()
        share = CHECK_STEP / area.resolution / space.getMaximumExtent()
        information.setStateValidityCheckingResolution(share)
        ends = (state(space, *area._to_cells(end[:2]), end[2]) for end in (start, goal))
        setup.setStartAndGoalStates(*ends)
        setup.setPlanner(geometric.RRTConnect(information))
        setup.setup()
        began = process_time()
        setup.solve(base.PlannerTerminationCondition(lambda: process_time() - began > SECONDS))
        if not setup.haveExactSolutionPath():
            return Result(process_time() - began)
        setup.simplifySolution()
        seconds, path = process_time() - began, setup.getSolutionPath()
        length = path.length() * area.resolution
        path.interpolate(int(length / JUDGE_STEP) + 2)
        poses = np.array([(s.getX(), s.getY(), s.getYaw()) for s in path.getStates()])
        steps = np.diff(poses[:, :2], axis=0) @ [1, 1j] * np.exp(-1j * poses[1:, 2])
        changes = np.count_nonzero(np.diff(np.sign(steps.real[np.abs(steps) > 1e-9])))
        poses[:, :2] = area._to_world(poses[:, :2])
        return Result(seconds, length, self.touches(poses), changes)


def bind(space, body, blocked):
    """Numba keeps the arrays in a compiled object, so that a call passes only three numbers."""
    members = [("space", space), ("body", body), ("blocked", blocked), ("work", np.zeros((2, 3)))]
    holder = numba.typed.List([tuple(value for _, value in members)])
    call = _pose_is_free.compile((numba.typeof(holder), *[numba.float64] * 3))
    return lambda x, y, yaw: call(holder, x, y, yaw)


@numba.njit
def _pose_is_free(holder, x, y, yaw):
    space, body, blocked, work = holder[0]
    if not (0 <= x < blocked.shape[1] and 0 <= y < blocked.shape[0]) or blocked[int(y), int(x)]:
        return False
    work[0, 0], work[0, 1], work[0, 2] = x, y, yaw
    pose_gaps(space, body, work[:1], work[1])
    return work[1, 0] == np.inf


def state(space, x, y, yaw):
    made = space.allocState()
    made.setX(x)
    made.setY(y)
    made.setYaw((yaw + math.pi) % math.tau - math.pi)
    return made


def parking_scene(free):
    area = Map.from_polygons(free)
    return Scene(area, shapely.transform(free, area._to_cells), CAR, CAR_RADIUS)


def compare(scene, start, goal, runs=1):
    """Our result, the same with the default weight on reversing, and those of OMPL's runs."""
    scene.ours(start, goal)  # prepares the map
    ours, default = scene.ours(start, goal, reverse_weight=1), scene.ours(start, goal)
    return ours, default, [scene.ompl(start, goal) for _ in range(runs)]


def summary(name, results):
    pairs = [(ours, default, peer) for ours, default, peers in results for peer in peers]
    ours, default, peer = np.transpose(pairs, (1, 2, 0))
    solved, both = ~np.isnan([ours[1], peer[1]]), ~np.isnan(ours[1] + default[1] + peer[1])
    return [
        name,
        len(pairs),
        "{}, {}".format(*solved.sum(axis=1)),
        (solved[1] & ~solved[0]).sum(),
        f"{ours[2].sum():.0f}, {peer[2].sum():.0f}",
        ", ".join(f"{each[1, both].mean():.1f}" for each in (ours, default, peer)),
        ", ".join(f"{each[3, both].mean():.1f}" for each in (ours, default, peer)),
        ", ".join(f"{1e3 * np.median(each[0]):.0f}" for each in (ours, default, peer)),
    ]


SUMMARY = ["Set", "Runs", "Solved: fgnav, OMPL", "OMPL alone", "Contacts: fgnav, OMPL"]
SUMMARY += ["Mean length in m", "Changes of gear", "Median ms"]
TRIPLES = "Triples are fgnav, fgnav with its default weight on reversing, and OMPL"


def tpcap():
    rows, results, others = [], [], []
    for file in sorted((DATA / "parking").glob("Case*.csv"), key=lambda f: int(f.stem[4:])):
        free, start, goal = parking_case(file)
        results.append(compare(parking_scene(free), start, goal, runs=5))
        mirrored = parking_scene(shapely.transform(free, lambda points: points * [1, -1]))
        others.append(compare(mirrored, goal * [1, -1, -1], start * [1, -1, -1]))
        ours, _, peers = results[-1]
        lengths = [peer.length for peer in peers if not math.isnan(peer.length)]
        rows.append(
            [
                *(file.stem, f"{ours.length:.1f}", ours.gear_changes, f"{1e3 * ours.seconds:.0f}"),
                *(len(lengths), f"{np.mean(lengths):.1f}" if lengths else ""),
                f"{1e3 * np.median([peer.seconds for peer in peers]):.0f}",
            ]
        )
    header = [
        "Case",
        "Length in m",
        "Changes of gear",
        "ms",
        "OMPL solves, of 5",
        "Its length",
        "Its ms",
    ]
    print_table("TPCAP", header, rows)
    print_table(
        TRIPLES,
        SUMMARY,
        [summary("TPCAP", results), summary("Mirrored, from goal to start", others)],
    )


def slots():
    rows = []
    for kind in ("parallel", "bay", "clutter"):
        cases = (random_slot(kind, seed) for seed in range(1000, 1015))
        rows.append(summary(kind, [compare(parking_scene(free), *ends) for free, *ends in cases]))
    print_table(TRIPLES, SUMMARY, rows)


def tunnels():
    """A path is known to exist, so each refusal is the search's resolution at its limit."""
    rows = []
    for reverse, slack in product((True, False), (0.3, 0.05, 0.02)):
        cases = [random_tunnel(seed, slack, reverse=reverse) for seed in range(100, 120)]
        results = [parking_scene(free).ours(*ends, reverse=reverse) for free, *ends in cases]
        seconds, lengths, contacts, _ = np.transpose(results)
        counts = len(cases), np.isfinite(lengths).sum(), f"{contacts.sum():.0f}"
        times = f"{1e3 * np.median(seconds):.0f}, {1e3 * seconds.max():.0f}"
        rows.append(["yes" if reverse else "no", slack, *counts, times])
    header = ["Reversing", "Slack in m", "Tunnels", "Solved", "Contacts", "Median, worst ms"]
    print_table("Tunnels round a random drive of the car", header, rows)


def ros_maps():
    rows, random = [], np.random.default_rng(0)
    for name in ("depot", "warehouse", "tb3_sandbox", "willow-2010-02-18-0.10", "100by100_20"):
        area = read_map(DATA / "ros-maps" / f"{name}.yaml")
        scene = Scene(area, Judge(area).free, ROBOT, ROBOT_RADIUS)
        cells = random.choice(np.argwhere(~area.blocked), 2000)[:, ::-1] + 0.5
        poses = np.column_stack([cells, random.uniform(-np.pi, np.pi, len(cells))])
        poses = poses[body_gaps(area, scene.body._replace(margin=0.01), poses) == np.inf][:30]
        poses[:, :2] = area._to_world(poses[:, :2])
        rows.append(summary(name, [compare(scene, *ends) for ends in poses.reshape(-1, 2, 3)]))
    print_table(TRIPLES, SUMMARY, rows)


def reeds_shepp():
    random, area, space = (
        np.random.default_rng(0),
        Map(np.zeros((100, 100))),
        base.ReedsSheppStateSpace(3),
    )
    excess = []
    for reach in np.repeat([1, 5, 30], 200):
        ends = random.uniform(-1, 1, (2, 3)) * [reach, reach, np.pi] + [50, 50, 0]
        found = plan(area, *ends, turn_radius=3, reverse=True, reverse_weight=1, gear_change_cost=0)
        excess.append(found.path.length / space.distance(*(state(space, *end) for end in ends)) - 1)
    row = [len(excess), *(f"{value:.1e}" for value in (np.mean(excess), min(excess), max(excess)))]
    print_table(
        "Length over OMPL's Reeds-Shepp distance", ["Pairs", "Mean", "Least", "Most"], [row]
    )


if __name__ == "__main__":
    util.setLogLevel(util.LogLevel.LOG_NONE)
    util.RNG.setSeed(1)
    main({part.__name__: part for part in (tpcap, slots, tunnels, ros_maps, reeds_shepp)})
