"""Routes that cannot be driven, and ends that nothing joins."""

import re

import numpy as np
import pytest
import shapely
from planning_oracles import least_gap, path_faults

from fgnav.planning import Map, NoRouteError, _driving, _routing, plan

# Two halls, joined by a passage 0.8 wide with two right angles. A disc of 0.3 turns those at a
# radius of at most (0.5 sqrt(2) - 0.3) / (sqrt(2) - 1) = 0.98.
BOXES = (0, 0, 20, 20), (26, 0, 46, 20), (20, 5, 23, 5.8), (22.2, 5, 23, 10), (22.2, 9.2, 26, 10)
HALLS = shapely.union_all(shapely.box(*np.transpose(BOXES)))
RING = shapely.box(0, 20, 46, 50) - shapely.box(3, 0, 43, 47)
WEST, EAST = (4, 4, 0), (40, 15, 1)
DISC = {"clearance": 0.3, "turn_radius": 1.2}
LONG = {
    "footprint": [(-0.3, -0.3), (1.7, -0.3), (1.7, 0.3), (-0.3, 0.3)],
    "turn_radius": 1.5,
    "reverse": True,
}


@pytest.mark.parametrize(
    ("ends", "options"), [((WEST, EAST), DISC), ((EAST, WEST), DISC), ((WEST, EAST), LONG)]
)
def test_a_passage_that_cannot_be_driven_is_driven_round(ends, options):
    free = HALLS.union(RING)
    found = plan(Map.from_polygons(free), *ends, **options)
    assert found.length < 42
    assert 115 < found.path.length < 124
    assert path_faults(found.path, *ends, options["turn_radius"], reverse=options is LONG) < 1e-6
    samples = found.path.sample(0.05)
    if options is LONG:
        assert least_gap(free, LONG["footprint"], samples) > 0
    else:
        assert free.boundary.distance(shapely.LineString(samples[:, :2])) > 0.299


def test_a_passage_that_can_be_driven_is_not():
    found = plan(Map.from_polygons(HALLS.union(RING)), WEST, EAST, clearance=0.3, turn_radius=0.6)
    assert found.path.length < 43


@pytest.mark.parametrize("options", [DISC, LONG])
def test_without_a_detour_the_passage_is_named(options):
    with pytest.raises(NoRouteError, match="no room to turn: every route passes") as error:
        plan(Map.from_polygons(HALLS), WEST, EAST, **options)
    x, y = map(float, re.search(r"\((\S+), (\S+)\)", str(error.value)).groups())
    assert 20 <= x <= 23
    assert 5 < y < 10


def test_a_search_that_gives_up_does_not_claim_that_there_is_no_room(monkeypatch):
    area = Map.from_polygons(HALLS.union(RING))
    with pytest.raises(NoRouteError, match="time limit") as error:
        plan(area, WEST, EAST, time_limit=1e-9, **DISC)
    assert error.value.route[-1].tolist() == [40, 15]
    monkeypatch.setattr(_driving, "_MOST_NODES", 100)
    with pytest.raises(NoRouteError, match=r"search limit.*may exist"):
        plan(area, WEST, EAST, **DISC)


@pytest.fixture
def searches(monkeypatch):
    """The expansions that were granted to each run of a search for a route."""
    granted, run = [], _routing.RouteSearch.run

    def counted(search, expansions=_routing.ENDLESS):
        granted.extend([] if search._is_over else [expansions])
        return run(search, expansions)

    monkeypatch.setattr(_routing.RouteSearch, "run", counted)
    return granted


def sealed_corner(door):
    blocked = np.random.default_rng(0).random((300, 300)) < 0.002
    blocked[260:, 260:] = False
    blocked[270, 270:] = blocked[270:, 270] = True
    blocked[270, 280 : 280 + door] = False
    return Map(blocked)


@pytest.mark.parametrize(("door", "clearance"), [(0, 0), (0, 3), (2, 3)])
def test_no_connection_needs_no_search(searches, door, clearance):
    with pytest.raises(NoRouteError, match="no connection"):
        plan(sealed_corner(door), (262, 262), (290, 290), clearance=clearance)
    assert not searches


def test_a_door_that_is_only_just_too_narrow_is_found_from_the_small_side(searches, monkeypatch):
    monkeypatch.setattr(_routing, "_LONG_SEARCH", 6000)
    with pytest.raises(NoRouteError, match="no connection"):
        plan(sealed_corner(4), (262, 262), (290, 290), clearance=2.1)
    assert sum(searches) <= 7500
    assert plan(sealed_corner(4), (262, 262), (290, 290), clearance=1.9).length < 50
