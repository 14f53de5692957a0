import math

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from fgnav.errors import InputError
from fgnav.planning import Costs, Map, NoRouteError, plan

OPEN = np.zeros((40, 60))
Y, X = np.indices(OPEN.shape) + 0.5


@given(st.integers(0, 10**6))
def test_the_cost_is_the_factor_integrated_along_the_route(seed):
    random = np.random.default_rng(seed)
    factor = random.uniform(0.5, 4, (8, 9))
    area = Map(np.zeros((8, 9)), resolution=0.5, cost=factor)
    found = plan(area, *random.uniform(0, 4, (2, 2)), costs=Costs(length_weight=2))
    y, x = np.indices(factor.shape) * 0.5
    within = shapely.intersection(
        shapely.box(x, y, x + 0.5, y + 0.5), shapely.LineString(found.route)
    )
    assert found.cost == pytest.approx(2 * (shapely.length(within) * factor).sum())


@pytest.mark.parametrize("cell", [None, 3.0])
def test_a_route_bends_between_two_grounds_by_snell_s_law(cell):
    found = plan(Map(OPEN, cost=np.where(Y < 20, 1, 3)), (5, 3), (55, 37), cell_size=cell)
    best = minimize_scalar(lambda x: math.hypot(x - 5, 17) + 3 * math.hypot(55 - x, 17), (5, 55))
    assert best.fun - 1e-9 <= found.cost <= 1.002 * best.fun


def test_smoothing_straightens_what_costs_at_most_its_ratio():
    area = Map(OPEN, cost=np.where(Y < 20, 1, 1.4))
    fine, paper = (plan(area, (5, 3), (55, 37), smoothing=ratio) for ratio in (1.001, 1.05))
    assert (len(fine.route), len(paper.route)) == (3, 2)
    assert fine.cost < paper.cost < 1.05 * fine.cost


def test_only_climbing_costs_and_a_contour_is_level():
    area = Map(OPEN, resolution=0.5, height=0.1 * (X + Y))
    costs = Costs(climb_weight=3)
    assert plan(area, (5, 5), (15, 15), costs=costs).cost == pytest.approx(math.sqrt(200) + 12)
    assert plan(area, (15, 15), (5, 5), costs=costs).cost == pytest.approx(math.sqrt(200))
    assert plan(area, (5, 15), (15, 5), costs=costs).cost == pytest.approx(math.sqrt(200))


def test_a_hill_is_avoided_as_its_weight_says():
    area = Map(OPEN, height=5 * np.exp(-((X - 30) ** 2 + (Y - 20) ** 2) / 50))
    over, round_ = (plan(area, (5, 20), (55, 20), costs=Costs(climb_weight=w)) for w in (0, 10))
    assert over.cost == 50
    assert np.abs(round_.route[:, 1] - 20).max() > 10
    assert round_.cost < 62


TOLLS = {(0, 1): 100.0}


@pytest.mark.parametrize(
    "toll",
    [lambda a, b: 100.0 if b > a else 0.0, lambda a, b: TOLLS.get((a, b), 0.0)],
    ids=["compiled", "interpreted"],
)
def test_a_user_s_differential_cost_counts_each_change_of_cell(toll):
    fenced = (np.abs(X - 10) < 2) & (Y < 9)
    area, ground = Map(OPEN[:12, :20]), fenced[:12, :20]
    cheap, dear = (Costs(transition=toll, values=ground, transition_weight=w) for w in (0.01, 1))
    assert plan(area, (2, 2.5), (18, 2.5), costs=cheap).cost == pytest.approx(17)
    found = plan(area, (2, 2.5), (18, 2.5), costs=dear)
    assert found.cost == pytest.approx(4 + 2 * math.hypot(6, 6.5), abs=0.5)  # half a cell
    assert plan(area, (10, 2.5), (18, 2.5), costs=dear).cost == pytest.approx(8)


def test_an_infinite_transition_forbids_a_step():
    area = Map(OPEN, height=np.where(X < 30, 0, 2))
    costs = Costs(transition=lambda a, b: math.inf if b - a > 1 else 0.0)
    assert plan(area, (50, 20), (10, 20), costs=costs).cost == pytest.approx(40)
    with pytest.raises(NoRouteError, match="no connection"):
        plan(area, (10, 20), (50, 20), costs=costs)


def test_a_faulty_transition_is_reported():
    area = Map(OPEN, height=X)
    with pytest.raises(InputError, match="zero or more"):
        plan(area, (1, 1), (9, 9), costs=Costs(transition=lambda a, b: b - a))
    with pytest.raises(KeyError):
        plan(
            area, (1, 1), (9, 9), costs=Costs(transition=lambda a, b: TOLLS[a, b] if a == b else 0)
        )
    with pytest.raises(InputError, match="needs values"):
        plan(Map(OPEN), (1, 1), (9, 9), costs=Costs(transition=max))
    with pytest.raises(InputError, match="climb_weight"):
        Costs(climb_weight=-1)


def test_the_preferred_clearance_is_kept_unless_it_costs_too_much():
    def distance(walls, **options):
        area = Map.from_polygons(shapely.box(0, 0, 30, 30).difference(walls))
        route = plan(area, (4, 5), (26, 5), clearance=0.3, **options).route
        return walls.distance(shapely.LineString(route))

    post = shapely.box(14, 4, 16, 6)
    assert distance(post) == pytest.approx(0.3, abs=0.01)
    assert distance(post, preferred_clearance=1.5) == pytest.approx(1.5, abs=0.15)
    door = shapely.box(14, 0, 16, 25).difference(shapely.box(0, 4.7, 30, 5.9))
    assert distance(door, preferred_clearance=1.5) == pytest.approx(0.6, abs=0.1)
    timid = Costs(closeness_weight=100)
    assert distance(door, preferred_clearance=1.5, costs=timid) > 1.3
