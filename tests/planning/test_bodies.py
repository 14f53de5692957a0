"""Paths for a polygon footprint, judged by shapely."""

import math

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from planning_oracles import (
    CAR,
    CAR_RADIUS,
    Judge,
    bodies,
    least_gap,
    parking_case,
    path_faults,
    random_slot,
    random_tunnel,
    random_world,
)

from fgnav.errors import InputError
from fgnav.planning import Map, NoRouteError, Path, Segment, plan
from fgnav.planning._body import as_footprint, make_body
from fgnav.planning._stops import body_space
from fgnav.planning._sweep import free_run

seeds = st.integers(0, 10**6)
PARKING = {"footprint": CAR, "turn_radius": CAR_RADIUS, "reverse": True}
OPEN = Map(np.zeros((100, 100)), origin=(-50, -50, 0))


def driven(free, start, goal, **options):
    """The path, checked for its ends, its curvature and its margin."""
    path = plan(Map.from_polygons(free), start, goal, **options).path
    radius, reverse = options["turn_radius"], options.get("reverse", False)
    assert path_faults(path, start, goal, radius, reverse=reverse) < 5e-3
    gap = least_gap(free, options["footprint"], path.sample(0.02, max_turn=0.02))
    assert gap > max(options.get("clearance", 0) - 1e-6, 0)
    return path


@settings(max_examples=40)
@given(seeds)
def test_for_random_footprints_and_maps_a_path_is_free_and_keeps_its_curvature(seed):
    area, free, start, goal, options = random_world(seed)
    try:
        path = plan(area, start, goal, time_limit=0.1, goal_tolerance=(0, 0), **options).path
    except NoRouteError as error:
        assert error.reason in ("no connection", "no room to turn", "time limit")
        return
    assert path_faults(path, start, goal, options["turn_radius"], reverse=options["reverse"]) < 1e-6
    gap = least_gap(free, options["footprint"], path.sample(0.03, max_turn=0.03))
    assert gap > max(options["clearance"] - 1e-6, 0)


@given(seeds)
def test_a_sweep_ends_at_the_first_contact(seed):
    area, free, start, _, options = random_world(seed)
    scale, margin = area.resolution, options["clearance"] + 1e-3
    body = make_body(as_footprint(options["footprint"]) / scale, margin / scale)
    pose, random = (*area._to_cells(start[:2]), start[2]), np.random.default_rng(seed)
    for curvature, run in ((0, 9), (0, -9), *(random.normal(size=(3, 2)) * [1, 5])):
        arc = curvature * scale, run / scale
        length = scale * free_run(body_space(area, body), body, pose, *map(float, arc))
        poses = Path((Segment(*start, curvature, length, int(np.sign(run))),), 0).sample(0.05)
        assert least_gap(free, options["footprint"], poses) > margin - 1e-6
        if length < abs(run) - 1e-9:
            assert least_gap(free, options["footprint"], poses[-1]) == pytest.approx(margin, 1e-3)


def test_a_wire_between_any_samples_is_not_crossed():
    wire, room = shapely.box(10, 0, 10 + 1e-6, 7), shapely.box(0, 0, 20, 12)
    tiny = [(-0.01, -0.01), (0.02, 0), (-0.01, 0.01)]
    path = driven(room.difference(wire), (2, 1, 0), (18, 1, 0), footprint=tiny, turn_radius=1)
    assert path.length > 20


def test_forks_take_a_post_between_them():
    forks = [
        (-1, -0.6),
        (2, -0.6),
        (2, -0.4),
        (0.5, -0.4),
        (0.5, 0.4),
        (2, 0.4),
        (2, 0.6),
        (-1, 0.6),
    ]
    post = shapely.box(9.9, 4.9, 10.1, 5.1)
    free, goal = shapely.box(0, 0, 20, 10).difference(post), (9, 5, 0)
    assert bodies(forks, goal)[0].convex_hull.contains(post)
    driven(free, (16, 7, 3), goal, footprint=forks, turn_radius=1.5, clearance=0.1)


def test_a_rectangle_passes_an_aisle_that_its_enclosing_disc_does_not():
    free = shapely.box(0, 0, 13, 4).difference(
        shapely.box(4, 0, 9, 4) - shapely.box(0, 1.5, 13, 2.5)
    )
    body, ends = shapely.box(-0.45, -0.31, 0.45, 0.31), ((1, 1, 0), (12, 3, 0))
    with pytest.raises(NoRouteError, match="no connection"):
        plan(Map.from_polygons(free), *ends, clearance=math.hypot(0.45, 0.31))
    corners = shapely.get_coordinates(body)
    assert driven(free, *ends, footprint=corners, turn_radius=0.5, clearance=0.15).length < 11.5
    with pytest.raises(NoRouteError, match=r"no connection.*inscribed disc"):
        plan(Map.from_polygons(free), *ends, footprint=body, clearance=0.2)


def test_without_a_turn_radius_a_body_turns_on_the_spot_and_its_commands_stay_free():
    blocked = np.zeros((40, 60), bool)
    blocked[:28, 28:32] = True
    area, body = Map(blocked, resolution=0.1), [(-0.2, -0.2), (0.8, -0.2), (0.8, 0.2), (-0.2, 0.2)]
    found = plan(area, (1, 1, 3), (5, 1, 0), footprint=body, clearance=0.05)
    poses = [np.array([1.0, 1, 3])]
    for turn, run in found.commands():
        poses += list(poses[-1] + np.outer(np.linspace(0, turn, 9), [0, 0, 1]))
        ahead = [math.cos(poses[-1][2]), math.sin(poses[-1][2]), 0]
        poses += list(poses[-1] + np.outer(np.linspace(0, run, 9), ahead))
    assert poses[-1][:2] == pytest.approx([5, 1], abs=5e-3)
    assert least_gap(shapely.transform(Judge(area).free, lambda p: p / 10), body, poses) > 0.04


@pytest.mark.parametrize("kind", ["parallel", "bay", "clutter"])
def test_a_car_parks_and_leaves_on_either_side(kind):
    for seed, mirror in enumerate(([1, 1, 1], [1, -1, -1])):
        free, start, goal = random_slot(kind, seed)
        free = shapely.transform(free, lambda points, m=mirror: points * m[:2])
        driven(free, start * mirror, goal * mirror, **PARKING)
        driven(free, goal * mirror, start * mirror, **PARKING)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_tunnel_round_a_known_drive_is_driven(reverse):
    for seed in range(3):
        driven(*random_tunnel(seed, 0.1, reverse=reverse), **PARKING | {"reverse": reverse})


def test_a_tighter_slot_takes_more_changes_of_gear():
    def changes(spare):
        slot = shapely.box(-0.929 - spare, -1.3, 3.76 + spare, 2)
        free = shapely.box(-12, 1, 16, 7).union(slot)
        return driven(free, (-8, 3, 0), (0, 0, 0), **PARKING).gear_changes

    assert changes(2) <= 2 < changes(0.4) < changes(0.25)


def test_the_public_parking_cases_are_solved_without_contact(data):
    files = sorted((data / "parking").glob("Case*.csv"))
    assert len(files) >= 10
    for file in files:
        driven(*parking_case(file), **PARKING)


@pytest.mark.parametrize(
    ("goal", "length"),
    [  # one for each family of words, from OMPL's ReedsSheppStateSpace at a radius of 1
        ((0.4, 0.6, 0.7), 1.3309094),  # CC|C
        ((0.2, 0.6, -0.4), 1.940501),  # CC|CC
        ((1.3, 1.1, 1.2), 1.790906),  # CSC
        ((-3.5, 2.5, -2.9), 5.3819214),  # CSC|C
        ((-0.5, 0.3, 0.2), 1.3003779),  # C|CC|C
        ((1.1, -2.9, 0.5), 4.4378832),  # C|CSC|C
        ((0.2, -0.3, -2.8), 2.8),  # C|C|C
        ((-0.3, -0.0, 2.4), 2.4),  # C|C|C|C
    ],
)
def test_in_open_space_a_path_is_as_short_as_reeds_and_shepp_s(goal, length):
    free = {"turn_radius": 1, "reverse": True, "reverse_weight": 1, "gear_change_cost": 0}
    x, y, heading = goal
    for end in ((x, y, heading), (x, -y, -heading), (-x, y, -heading)):
        assert plan(OPEN, (0, 0, 0), end, **free).path.length == pytest.approx(length, abs=1e-6)
        assert plan(OPEN, end, (0, 0, 0), **free).path.length == pytest.approx(length, abs=1e-6)


def test_the_costs_of_reversing_and_of_changing_gear_choose_the_path():
    def path(goal, **costs):
        return plan(OPEN, (0, 0, 0), goal, turn_radius=1, reverse=True, **costs).path

    assert path((-6, 0, 0), reverse_weight=1.5).length == pytest.approx(6)
    assert path((-6, 0, 0), reverse_weight=3).length > 6
    assert path((-6, 0, 0), reverse_weight=9).length == pytest.approx(6 + math.tau)
    assert path((0, 0, math.pi), gear_change_cost=0).gear_changes == 2
    assert path((0, 0, math.pi), gear_change_cost=9).gear_changes == 0


@pytest.mark.parametrize(
    ("footprint", "message"),
    [
        ([(0, 0), (1, 0)], "three corners"),
        ([(0, 0), (1, 1), (1, 0), (0, 1)], "no simple polygon"),
        ([(0, 0), (1, 0), (2, 0)], "no simple polygon"),
        ([(0, 0), (1, 0), (1, math.nan)], "footprint"),
        (shapely.box(0, 0, 3, 3) - shapely.box(1, 1, 2, 2), "no holes"),
    ],
)
def test_a_bad_footprint_is_named(footprint, message):
    with pytest.raises(InputError, match=message):
        plan(OPEN, (0, 0, 0), (5, 0, 0), footprint=footprint)


def test_a_body_that_covers_an_obstacle_whole_is_blocked():
    area = OPEN.with_obstacles(shapely.box(2, 0.2, 2.1, 0.3))
    with pytest.raises(NoRouteError, match=r"start blocked.*footprint on an obstacle"):
        plan(area, (0, 0, 0), (20, 0, 0), **PARKING)
