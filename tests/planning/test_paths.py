import math

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from planning_oracles import Judge, Lattice, dubins_length, path_faults

from fgnav.planning import Map, NoRouteError, plan
from fgnav.planning._collision import advance
from fgnav.planning._patterns import Vehicle, make_patterns, patterns
from fgnav.scenarios import yard

OPEN = Map(np.zeros((100, 100)), resolution=0.5, origin=(0, -35, math.pi / 4))
CORRIDOR = Map(np.zeros((10, 40)), resolution=0.25)

headings = st.floats(-4, 4) | st.sampled_from([0, math.pi, -math.pi, math.pi - 1e-12, math.pi / 2])
places = st.floats(-5, 5) | st.integers(-4, 4).map(float)
poses = st.tuples(places, places, headings.map(float))


def all_patterns(start, goal, reverse=False):
    out = make_patterns()
    return out.pieces[: patterns(start, goal, Vehicle(1.0, reverse), math.inf, out)]


@given(poses, poses, st.booleans())
def test_every_pattern_ends_at_its_pose(start, goal, reverse):
    for pattern in all_patterns(start, goal, reverse):
        pose = start
        for curvature, run in pattern:
            assert abs(curvature) <= 1 + 1e-8
            assert reverse or run >= 0
            pose = advance(*pose, curvature, run)
        assert pose[:2] == pytest.approx(goal[:2], abs=1e-6)
        assert math.remainder(pose[2] - goal[2], math.tau) == pytest.approx(0, abs=1e-7)


def test_the_paper_s_patterns_and_ratios_are_all_there():
    kinds = set()
    for goal in ((9.0, 3.0, 1.5), (3.0, 9.0, 1.5)):
        for pattern in all_patterns((0.0, 0.0, 0.0), goal):
            curvatures = pattern[pattern[:, 1] != 0, 0]
            word, arcs = "".join("K" if c else "G" for c in curvatures), curvatures[curvatures != 0]
            kinds.add((word, round(abs(arcs[0] / arcs[-1]), 2)))
    assert kinds == {("KG", 1), ("GK", 1)} | {(w, r) for w in ("KK", "KGK") for r in (0.83, 1, 1.2)}


@given(poses, poses)
def test_any_two_poses_in_open_space_are_joined_as_dubins_would(start, goal):
    path = plan(OPEN, start, goal, turn_radius=2, goal_tolerance=(0, 0)).path
    assert path_faults(path, start, goal, 2) < 1e-6
    assert path.length <= dubins_length(start, goal, 2) + 1e-3


@pytest.mark.parametrize("heading", [0, 0.3, math.pi, -math.pi, math.pi - 1e-13])
def test_a_path_is_straight_where_that_will_do(heading):
    goal = (9 * math.cos(heading), 9 * math.sin(heading))
    for ends in (((0, 0, heading), (*goal, heading + math.tau)), ((0, 0), goal)):
        (segment,) = plan(OPEN, *ends, turn_radius=2).path.segments
        assert (segment.curvature, segment.length) == (0, pytest.approx(9))


def test_turning_round_on_the_spot():
    assert plan(OPEN, (0, 0, 1), (0, 0, 1), turn_radius=2).path.sample(1).tolist() == [
        pytest.approx([0, 0, 1, 0, 1])
    ]
    forwards, shunting = (
        plan(OPEN, (0, 0, 0), (0, 0, math.pi), turn_radius=3, reverse=r).path for r in (False, True)
    )
    assert forwards.length == pytest.approx(7 * math.pi)
    assert shunting.length == pytest.approx(3 * math.pi)


def test_a_corridor_is_turned_in_only_by_reversing():
    ends, options = ((3, 1.2, 0), (3, 1.2, math.pi)), {"turn_radius": 3, "clearance": 0.8}
    with pytest.raises(NoRouteError, match="no room to turn") as error:
        plan(CORRIDOR, *ends, **options)
    assert error.value.reason == "no room to turn"
    assert error.value.route.shape == (2, 2)
    path = plan(CORRIDOR, *ends, reverse=True, **options).path
    assert path_faults(path, *ends, 3, reverse=True) < 1e-6
    assert {segment.direction for segment in path.segments} == {1, -1}
    assert Judge(CORRIDOR).passes(path.sample(0.005), 0.8, 1e-5)


def test_a_vehicle_drives_far_to_where_it_can_turn():
    free = shapely.box(0, 4, 30, 6).union(shapely.box(30, 0, 40, 10))
    ends = (3, 5, 0), (2, 5, math.pi)
    path = plan(Map.from_polygons(free), *ends, turn_radius=2, clearance=0.4).path
    assert path_faults(path, *ends, 2) < 1e-6
    assert free.boundary.distance(shapely.LineString(path.sample(0.01)[:, :2])) > 0.4 - 1e-5
    assert 60 < path.length < 55 + 7 * math.pi / 3 * 2


@pytest.mark.parametrize("seed", range(3))
def test_paths_across_a_yard_keep_their_limits_and_have_no_loop(seed):
    world = yard(seed, obstacles=20)
    area, ends = Map.from_polygons(world.free), (world.start, world.goal)
    found = plan(area, *ends, clearance=0.5, preferred_clearance=seed, turn_radius=1.5)
    samples = found.path.sample(0.02)
    line = shapely.LineString(samples[:, :2])
    assert path_faults(found.path, *ends, 1.5) < 1e-6
    assert world.free.boundary.distance(line) > 0.5 - 1e-4
    assert line.is_simple
    assert found.path.length < found.length + 2 * (math.pi + 2) * 1.5  # a U-turn at each end
    assert samples[[0, -1], :3] == pytest.approx(np.array(ends))
    assert np.hypot(*np.diff(samples[:, :2], axis=0).T).max() <= 0.02 + 1e-9


def test_what_a_lattice_search_solves_is_solved():
    random = np.random.default_rng(1)
    area = Map(np.kron(random.random((9, 9)) < 0.2, np.ones((10, 10))), resolution=0.1)
    lattice, judge, ratios = Lattice(area, 0.15, 0.7, 2), Judge(area), []
    for first in (lattice.random_state(random) for _ in range(8)):
        shortest = lattice.lengths_from(first)
        for last in (lattice.random_state(random) for _ in range(8)):
            if shortest[last] < math.inf:
                ends = lattice.pose(first), lattice.pose(last)
                path = plan(area, *ends, clearance=0.15, turn_radius=0.7).path
                assert path_faults(path, *ends, 0.7) < 1e-6
                assert judge.passes(path.sample(0.005), 0.15, 1e-5)
                ratios.append(path.length / shortest[last])
    assert len(ratios) >= 10
    assert np.mean(ratios) < 1
