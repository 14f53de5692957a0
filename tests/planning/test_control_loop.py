"""What a controller needs when it plans again and again."""

import math

import numpy as np
import pytest
import shapely
from planning_oracles import least_gap, path_faults

from fgnav.errors import InputError
from fgnav.planning import Map, NoRouteError, plan

FREE = shapely.box(0, 0, 20, 12) - shapely.box(9, 0, 11, 7)
HALL = Map.from_polygons(FREE)
BODY = [(-0.2, -0.25), (0.6, -0.25), (0.6, 0.25), (-0.2, 0.25)]
DISC = {"clearance": 0.3, "turn_radius": 1}
VEHICLES = [DISC, {"footprint": BODY, "clearance": 0.1, "turn_radius": 1}]


def end_of(path):
    return path.sample(1)[-1, :3]


def test_a_tolerance_spares_a_loop_and_is_not_used_without_need():
    start, goal = (4, 5, 0), (4.05, 5.01, 0)
    assert plan(HALL, start, goal, **DISC).path.length > 6
    near = plan(HALL, start, goal, goal_tolerance=(0.02, 0.1), **DISC).path
    assert near.length == pytest.approx(0.05, abs=0.005)
    assert math.dist(end_of(near)[:2], goal[:2]) <= 0.02
    assert plan(HALL, start, goal, goal_tolerance=(0.1, 0.1), **DISC).path.length == 0
    far = plan(HALL, start, (18, 2, 0), goal_tolerance=(0.1, 0.1), **DISC).path
    assert end_of(far) == pytest.approx([18, 2, 0])


@pytest.mark.parametrize("options", [{"clearance": 0.3}, *VEHICLES])
def test_a_blocked_goal_moves_within_its_tolerance(options):
    start, goal = (2, 2, 0), (8.9, 3, 1.5)
    with pytest.raises(NoRouteError, match="goal blocked"):
        plan(HALL, start, goal, goal_tolerance=(0.1, 0.1), **options)
    found = plan(HALL, start, goal, goal_tolerance=(0.5, 0.1), **options)
    end = end_of(found.path) if found.path else [*found.route[-1], 1.5]
    assert 0.2 <= math.dist(end[:2], goal[:2]) <= 0.5
    assert abs(end[2] - goal[2]) <= 0.1


@pytest.mark.parametrize("options", VEHICLES)
def test_from_a_pose_on_its_path_the_rest_of_that_path_is_planned(options):
    goal = (18, 2, 0)
    path = plan(HALL, (2, 2, 0), goal, **options).path
    rows = path.sample(0.05)
    rest = path.length - np.r_[0, np.hypot(*np.diff(rows[:, :2], axis=0).T).cumsum()]
    for k in [*range(0, len(rows), 25), *range(len(rows) - 30, len(rows), 2)]:
        exact = plan(HALL, rows[k, :3], goal, **options)
        rounded = plan(HALL, rows[k, :3].round(3), goal, squeeze=True, **options)
        assert max(exact.path.length, rounded.path.length) < rest[k] + 0.1


@pytest.mark.parametrize("options", VEHICLES)
def test_a_noisy_loop_arrives_without_a_sudden_loop(options):
    random, pose, found, goal = np.random.default_rng(0), np.array([2.0, 2, 0]), None, (18, 2, 0)
    options = options | {"goal_tolerance": (0.1, 0.1), "squeeze": True}
    lengths = [math.inf]
    while lengths[-1] > 0.1:
        found = plan(HALL, pose, goal, previous=found, **options)
        assert found.path.length < lengths[-1]
        lengths.append(found.path.length)
        pose = found.path.sample(0.05)[:10][-1, :3] + random.normal(size=3) * 0.004
    assert math.dist(pose[:2], goal[:2]) < 0.12


def test_a_previous_path_is_dropped_where_an_obstacle_has_come():
    ends, options = ((2, 10, 0), (18, 10, 0)), VEHICLES[1]
    first, crate = plan(HALL, *ends, **options), shapely.box(5, 8.5, 15, 12)
    path = plan(HALL.with_obstacles(crate), *ends, previous=first, **options).path
    assert path_faults(path, *ends, 1) < 1e-6
    assert least_gap(FREE - crate, BODY, path.sample(0.02)) > 0.1 - 1e-6


@pytest.mark.parametrize("turn_radius", [None, 1])
def test_a_squeezed_start_gets_out_and_the_rest_keeps_the_clearance(turn_radius):
    start, goal, options = (2, 0.4, 0), (18, 2, 0), {"clearance": 0.5, "turn_radius": turn_radius}
    with pytest.raises(NoRouteError, match="start blocked"):
        plan(HALL, start, goal, **options)
    found = plan(HALL, start, goal, squeeze=True, **options)
    line = shapely.LineString(found.path.sample(0.01)[:, :2] if found.path else found.route)
    assert found.clearance == pytest.approx(0.38)
    assert FREE.boundary.distance(line) >= 0.38
    assert FREE.boundary.distance(line - shapely.Point(2, 0.4).buffer(3.5)) > 0.5 - 1e-4
    with pytest.raises(NoRouteError, match="start blocked"):
        plan(HALL, (10, 3), goal, squeeze=True, **options)


@pytest.mark.parametrize("options", [{"clearance": 0.3}, *VEHICLES, DISC | {"reverse": True}])
def test_waypoints_are_passed_in_order(options):
    start, via, goal = (2, 2, 0), [(17, 10), (3, 10, -2)], (18, 2, 0)
    found = plan(HALL, start, goal, via=via, **options)
    points = found.route
    if found.path:
        assert path_faults(found.path, start, goal, 1, reverse="reverse" in options) < 1e-6
        points = found.path.sample(0.002)
    gaps = [np.hypot(*(points[:, :2] - stop[:2]).T) for stop in via]
    assert max(gap.min() for gap in gaps) <= 0.001
    assert gaps[0].argmin() < gaps[1].argmin()
    if found.path:
        assert points[gaps[1].argmin(), 2] == pytest.approx(-2, abs=0.002)
    with pytest.raises(NoRouteError, match=r"waypoint blocked: \(10, 3\)"):
        plan(HALL, start, goal, via=[(10, 3)], **options)


def test_a_time_limit_gives_the_best_path_so_far():
    ends = (2, 2, 0), (18, 2, 0)
    hasty, patient = (plan(HALL, *ends, time_limit=limit, **DISC) for limit in (1e-9, 1e9))
    assert (hasty.timed_out, patient.timed_out) == (True, False)
    assert path_faults(hasty.path, *ends, 1) < 1e-6
    assert hasty.path.length >= patient.path.length


@pytest.mark.parametrize(
    "options",
    [
        {"goal_tolerance": 0.1},
        {"goal_tolerance": (-1, 0)},
        {"time_limit": 0},
        {"reverse_weight": 0},
        {"gear_change_cost": math.nan},
        {"via": [(1,)]},
        {"via": (3, 3)},
        {"previous": "path"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        plan(HALL, (2, 2), (3, 3), **options)
