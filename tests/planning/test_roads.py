import math

import networkx as nx
import pytest
import shapely
from planning_oracles import path_faults

from fgnav.errors import InputError
from fgnav.planning import Map, NoRouteError, OpenArea, plan_on_roads

PLACES = {"a": (-10, 5), "west": (0, 5), "east": (20, 5), "b": (30, 5), "north": (10, 20)}
SQUARE = Map.from_polygons(shapely.box(0, 0, 20, 10))
GATES = ["west", "east"]


def network(kind=nx.Graph):
    roads = kind([("a", "west"), ("east", "b"), ("a", "north"), ("north", "b")])
    for node, (x, y) in PLACES.items():
        roads.add_node(node, x=x, y=y)
    return roads


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiDiGraph])
def test_an_area_is_crossed_only_where_that_beats_the_roads(kind):
    roads = network(kind)
    across = plan_on_roads(roads, [OpenArea(SQUARE, GATES)], "a", "b")
    assert across.cost == pytest.approx(40)
    assert across.route.tolist() == [[-10, 5], [0, 5], [20, 5], [30, 5]]
    assert across.legs[::2] == (("a", "west"), ("east", "b"))
    shut = SQUARE.with_obstacles(shapely.box(9, -1, 11, 11))
    for area in (shut, SQUARE.with_costs(cost=SQUARE.blocked * 0 + 2)):
        around = plan_on_roads(roads, [OpenArea(area, GATES)], "a", "b")
        assert (around.legs, around.cost) == ((("a", "north"), ("north", "b")), 50)


def test_one_way_roads_and_weights_hold():
    roads, areas = network(nx.MultiDiGraph), [OpenArea(SQUARE, GATES)]
    with pytest.raises(NoRouteError, match="no connection"):
        plan_on_roads(roads, areas, "b", "a")
    roads.add_edge("a", "north", length=1)
    assert plan_on_roads(roads, areas, "a", "b").cost == 26


def test_a_journey_may_start_and_end_within_areas():
    roads, beyond = network(), Map.from_polygons(shapely.box(20, 0, 28, 10))
    areas = [OpenArea(SQUARE, GATES), OpenArea(beyond, ["east"])]
    assert plan_on_roads(roads, areas, (3, 1), "a").cost == pytest.approx(15)
    assert plan_on_roads(roads, areas, (3, 1), (9, 1)).cost == pytest.approx(6)
    assert plan_on_roads(roads, areas, (17, 1), (23, 1)).cost == pytest.approx(10)
    with pytest.raises(NoRouteError, match="goal blocked"):
        plan_on_roads(roads, areas, "a", (90, 90))
    with pytest.raises(InputError, match="no node"):
        plan_on_roads(roads, [OpenArea(SQUARE, ["gate"])], "a", "b")


@pytest.mark.parametrize("clearance", [0, 0.5])
def test_a_crossing_keeps_the_headings_of_its_roads(clearance):
    area = OpenArea(SQUARE.with_obstacles(shapely.box(9, 3, 11, 7)), {"west": 0.3, "east": math.pi})
    journey = plan_on_roads(network(), [area], "a", "b", turn_radius=2, clearance=clearance)
    assert len(journey.legs) == 3
    # An entrance on the area's edge leads straight in until there is room.
    first, last = journey.legs[1].route[[0, -1]]
    assert first == pytest.approx([clearance, 5 + clearance * math.tan(0.3)], abs=0.07)
    assert path_faults(journey.legs[1].path, (*first, 0.3), (*last, 0), 2) < 1e-6
    straight = plan_on_roads(network(), [OpenArea(SQUARE, GATES)], "a", "b", clearance=clearance)
    assert straight.cost == pytest.approx(40)
    assert straight.route[[1, -2]].tolist() == [[0, 5], [20, 5]]


def test_an_entrance_beside_its_area_is_an_error():
    with pytest.raises(InputError, match="'north' is outside its area"):
        plan_on_roads(network(), [OpenArea(SQUARE, ["west", "north"])], "a", "b")
