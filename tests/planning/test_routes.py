import math

import numpy as np
import pytest
import shapely
from hypothesis import example, given
from hypothesis import strategies as st
from planning_oracles import Judge

from fgnav.errors import InputError
from fgnav.io import read_map
from fgnav.planning import Map, NoRouteError, plan
from fgnav.planning._body import make_body
from fgnav.planning._collision import advance, line_is_free
from fgnav.planning._search import lay_raster, steps
from fgnav.planning._sweep import free_run
from fgnav.scenarios import yard

seeds = st.integers(0, 10**6)


def length_of(points):
    return shapely.LineString(points).length


def test_the_steps_have_80_directions_and_their_true_shares():
    moves, _, first, crossed, shares = steps(5)
    assert len(moves) == len(np.unique(np.arctan2(*moves.T).round(9))) == 80
    for move, begin, end in zip(moves, first, first[1:], strict=False):
        cells = shapely.box(*(crossed[begin:end] - 0.5).T, *(crossed[begin:end] + 0.5).T)
        within = shapely.length(shapely.intersection(cells, shapely.LineString([(0, 0), move])))
        assert shares[begin:end] == pytest.approx(within)
        assert within.sum() == pytest.approx(math.hypot(*move))


@given(seeds, st.floats(0.3, 7))
def test_the_start_is_a_cell_centre_and_the_goal_is_on_its_row(seed, cell):
    start, goal = np.random.default_rng(seed).uniform(0, 30, (2, 2))
    raster = lay_raster((30, 30), start, goal, cell)
    row, column = divmod(raster.start, raster.across)
    in_raster = [complex(*(p - raster[:2])) / complex(raster.ux, raster.uy) for p in (start, goal)]
    assert in_raster[0] == pytest.approx(complex(column, row))
    assert in_raster[1] == pytest.approx(complex(column + math.dist(start, goal) / cell, row))


@given(seeds, st.floats(0.05, 2))
def test_lines_and_arcs_are_free_exactly_when_shapely_says_so(seed, clearance):
    random = np.random.default_rng(seed)
    area = Map(random.random((20, 20)) < 0.02)
    triangle = shapely.Polygon(random.uniform(0, 6, (3, 2)) + random.uniform(0, 14, 2))
    walls = Judge(area).free.difference(triangle)
    space = area.with_obstacles(triangle)._space(clearance)
    for _ in range(20):
        curvature = random.choice([0, random.normal()])
        piece = (*random.uniform(0, 20, 3), curvature, random.uniform(-6, 6))
        line = shapely.LineString(
            [advance(*piece[:4], s)[:2] for s in np.linspace(0, piece[4], 300)]
        )
        distance = walls.boundary.distance(line)
        if walls.contains(shapely.Point(piece[:2])) and abs(distance - clearance) > 1e-3:
            if not curvature:
                assert line_is_free(space, *piece[:2], *line.coords[-1]) == (distance > clearance)
            if line_is_free(space, *piece[:2], *piece[:2]):
                run = free_run(space, make_body(None, clearance), piece[:3], *piece[3:])
                assert (run == abs(piece[4])) == (distance > clearance)


@given(seeds, st.sampled_from([None, 0.4, 4.0]))
@example(1_000_000, None)  # a straight route that touches a corner
def test_a_route_is_found_exactly_where_one_exists_whatever_the_cell_size(seed, cell):
    random = np.random.default_rng(seed)
    area = Map(random.random((14, 17)) < 0.35, resolution=1.1, origin=random.uniform(-3, 3, 3))
    judge = Judge(area)
    for start, goal in random.choice(area.centres()[~area.blocked], (4, 2)):
        if judge.joined(start, goal):
            route = plan(area, start, goal, cell_size=cell).route
            assert judge.passes(route)
            assert np.array_equal(route[[0, -1]], [start, goal])
        else:
            with pytest.raises(NoRouteError, match="no connection"):
                plan(area, start, goal, cell_size=cell)


@pytest.mark.parametrize("seed", range(4))
def test_routes_among_polygons_are_as_short_as_a_visibility_graph_s(seed):
    world = yard(seed, obstacles=15)
    found = plan(Map.from_polygons(world.free), world.start, world.goal, clearance=0.5)
    assert found.length == pytest.approx(length_of(world.shortest), rel=3e-3)
    assert world.free.boundary.distance(shapely.LineString(found.route)) >= 0.5 - 1e-9


@pytest.mark.parametrize("clearance", [0, 0.3, 0.5])
def test_a_long_bent_passage_of_one_cell_is_not_lost_on_a_large_map(clearance):
    blocked = np.zeros((900, 900), bool)
    blocked[20:, 400:500] = True
    blocked[700, 400:450] = blocked[700:720, 450] = blocked[719, 450:500] = False
    area = Map(blocked)
    found = plan(area, (100, 650), (800, 790), clearance=clearance)
    assert found.length < 740
    assert Judge(area).passes(found.route, clearance)


@pytest.mark.parametrize("clearance", [0, 0.4])
def test_slots_in_a_slanted_wall_are_kept_when_its_stairs_are_thinned(clearance):
    y, x = np.indices((512, 512)) + 0.5
    along, across = 0.8 * x + 0.6 * y, 0.8 * y - 0.6 * x
    slots = (abs(along - 350) < 12) & (along % 6 < 2.6)
    area = Map((abs(across - 50) < 20) & ~slots)
    for place in (343.3, 349.3, 355.3):
        ends = [(0.8 * place - 0.6 * far, 0.6 * place + 0.8 * far) for far in (-100, 200)]
        found = plan(area, *ends, clearance=clearance)
        assert found.length < 300.1
        assert (
            plan(
                area, np.add(ends[0], (1, 0)), np.add(ends[1], (40, 30)), clearance=clearance
            ).length
            < 310
        )
    full, sparse = (area._contour(area._space(clearance), 2.0, chord=c).nodes for c in (0.0, 8.0))
    assert len(sparse) < 0.7 * len(full)


def test_a_door_that_barely_fits_is_passed_at_any_angle():
    tips = np.array([[-1.002, 0], [-40, 3], [-40, -3]])
    for angle in np.radians([0, 11.25, 17, 30]):
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        wedges = [shapely.Polygon(side * tips @ turn + 15) for side in (1, -1)]
        area = Map(np.zeros((30, 30))).with_obstacles(wedges)
        route = plan(area, (3, 3), (8, 27), clearance=1).route
        assert shapely.distance(wedges, shapely.LineString(route)).min() >= 1 - 1e-8
        with pytest.raises(NoRouteError, match="no connection"):
            plan(area, (3, 3), (8, 27), clearance=1.003)


def test_cells_that_meet_at_a_corner_are_a_wall():
    area = Map(np.eye(6))
    with pytest.raises(NoRouteError) as error:
        plan(area, (3.5, 2.5), (2.5, 3.5))
    assert error.value.reason == "no connection"
    for goal in ((5, 1), (1, 5)):
        assert plan(area, (3, 3), goal).length == pytest.approx(math.sqrt(8))


def test_a_route_may_start_on_an_edge_and_touch():
    blocked = np.zeros((6, 6))
    blocked[2:4, 2:4] = 1
    assert plan(Map(blocked), (0, 2), (6, 2)).route.tolist() == [[0, 2], [6, 2]]
    assert plan(Map(blocked), (2, 3), (4, 3)).length == pytest.approx(4, abs=1e-3)
    far = Map(blocked, resolution=0.05, origin=(654321.1, 5432109.7, 0))
    assert plan(far, (654321.2, 5432109.85), (654321.3, 5432109.85)).length == pytest.approx(
        0.2, abs=1e-4
    )


@pytest.mark.parametrize(
    ("start", "goal", "message"),
    [
        ((4.5, 4.5), (1, 1), "start blocked.*in an obstacle"),
        ((1, 1), (3.7, 4.5), "goal blocked.*0.3 from an obstacle"),
        ((1, 1), (1e30, 2), "goal blocked.*outside the map"),
    ],
)
def test_a_blocked_end_is_named(start, goal, message):
    blocked = np.zeros((9, 9))
    blocked[4, 4] = 1
    with pytest.raises(NoRouteError, match=message) as error:
        plan(Map(blocked), start, goal, clearance=0.5)
    assert message.startswith(error.value.reason)


def test_added_obstacles_leave_the_first_map_as_it_was():
    area = Map.from_polygons(shapely.box(0, 0, 10, 10))
    assert plan(area, (1, 5), (9, 5)).length == 8
    thin = area.with_obstacles([shapely.box(5, -3, 5.001, 8), shapely.box(20, 20, 21, 21)])
    assert plan(thin, (1, 5), (9, 5)).length == pytest.approx(10, abs=1e-3)
    assert plan(area, (1, 5), (9, 5)).length == 8
    assert (area.distance((4, 5)), thin.distance((4, 5))) == pytest.approx((4, 1))
    assert thin.distance((5.0005, 5)) == 0


@pytest.mark.parametrize(
    "options",
    [
        {"clearance": -1},
        {"preferred_clearance": math.nan},
        {"turn_radius": 0},
        {"turn_radius": 1e12},
        {"cell_size": 1e-6},
        {"smoothing": 0.9},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        plan(Map(np.zeros((5, 5))), (1, 1), (2, 2), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Map([0, 1]), "shape"),
        (lambda: Map([[]]), "cells"),
        (lambda: Map([[0, 0]], cost=[[1, 0]]), "positive"),
        (lambda: Map([[0, 0]], height=[[1]]), "shape"),
        (lambda: Map.from_polygons([]), "empty"),
        (lambda: Map.from_polygons(shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])), "valid"),
        (lambda: Map([[0]]).with_obstacles(shapely.Point(0, 0)), "polygon"),
        (lambda: plan(Map([[0]]), (0, 0, 0, 0), (1, 1)), "start"),
    ],
)
def test_bad_maps_and_poses_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_lengths_in_paris_are_near_the_exact_shortest(data):
    area = read_map(data / "movingai/Paris_1_256.map")
    table = np.loadtxt(data / "movingai/Paris_1_256.shortest.csv", delimiter=",", skiprows=1)
    routes, judge = [plan(area, row[:2], row[2:4]).route for row in table], Judge(area)
    excess = np.array([length_of(route) for route in routes]) / table[:, 4] - 1
    assert all(map(judge.passes, routes))
    assert excess.min() > -1e-8
    assert excess.mean() < 0.003
    assert excess.max() < 0.03
