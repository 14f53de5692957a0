"""Routes over a road network that has open areas in it."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from fgnav.errors import InputError
from fgnav.factors._types import Floats, finite_array
from fgnav.planning._costs import not_negative
from fgnav.planning._map import Map
from fgnav.planning._path import NoRouteError, Plan, Reason
from fgnav.planning._plan import DEFAULT_COSTS, as_pose, plan

_START, _GOAL = ("start",), ("goal",)


@dataclass(frozen=True, eq=False)
class OpenArea:
    """A map, and the nodes of the road network at which it can be entered and left.

    As a mapping, `entrances` gives each node the heading with which its road enters the area.
    """

    map: Map
    entrances: Collection[Hashable] | Mapping[Hashable, float | None]


@dataclass(frozen=True, eq=False)
class Journey:
    """A way over roads and areas.

    Attributes:
        legs: In order, a pair of nodes for each road, and a `Plan` for each crossing of an area.
        route: All its points, (n, 2); a road is drawn straight from node to node.
        cost: The roads' weights plus the crossings' costs.
    """

    legs: tuple[tuple[Hashable, Hashable] | Plan, ...]
    route: Floats
    cost: float


def plan_on_roads(
    roads: Any,
    areas: Sequence[OpenArea],
    start: Any,
    goal: Any,
    *,
    weight: str = "length",
    **options: Any,
) -> Journey:
    """The cheapest way over a networkx graph of any kind and across its areas.

    Args:
        roads: Nodes have the attributes `x` and `y`, or `pos`, in the areas' coordinates.
        start, goal: A node, or else a point or pose within an area.
        weight: The edges' attribute for their cost; an edge without it costs its straight length.
        options: Those of `plan`, for the crossings.
    """
    import networkx as nx

    graph = nx.DiGraph()
    graph.add_nodes_from([_START, _GOAL])
    for a, b, data in (roads if roads.is_directed() else roads.to_directed(True)).edges(data=True):
        cost = data[weight] if weight in data else math.dist(_place(roads, a), _place(roads, b))
        cost = not_negative(cost, f"the {weight} of the road from {a!r} to {b!r}")
        if cost < graph.get_edge_data(("road", a), ("road", b), {"cost": math.inf})["cost"]:
            graph.add_edge(("road", a), ("road", b), cost=cost, leg=(a, b))
    if start in roads:
        graph.add_edge(_START, ("road", start), cost=0.0)
    if goal in roads:
        graph.add_edge(("road", goal), _GOAL, cost=0.0)
    _add_crossings(graph, roads, areas, start, goal, options.get("costs", DEFAULT_COSTS))

    # Crossings start at a lower bound, and are planned only when the best way would use them.
    failure = NoRouteError("no connection: no roads and areas join start and goal")
    while True:
        try:
            way = nx.shortest_path(graph, _START, _GOAL, weight="cost")
        except nx.NetworkXNoPath:
            raise failure from None
        unplanned = [pair for pair in pairwise(way) if "query" in graph.edges[pair]]
        if not unplanned:
            break
        edge = graph.edges[unplanned[0]]
        try:
            edge["leg"] = crossing = plan(*edge.pop("query"), **options)
            edge["cost"] = (crossing.path or crossing).cost
        except NoRouteError as error:
            graph.remove_edge(*unplanned[0])
            blocked = dict(zip(("start blocked", "goal blocked"), unplanned[0], strict=True))
            if blocked.get(error.reason) in (_START, _GOAL) or error.reason == "no room to turn":
                failure = error

    edges = [graph.edges[pair] for pair in pairwise(way)]
    legs = tuple(edge["leg"] for edge in edges if "leg" in edge)
    points = [_place(roads, start) if start in roads else as_pose(start, "start")[0]]
    for leg in legs:
        points.extend(leg.route[1:] if isinstance(leg, Plan) else [_place(roads, leg[1])])
    return Journey(legs, np.array(points), sum(edge["cost"] for edge in edges))


def _add_crossings(
    graph: Any, roads: Any, areas: Sequence[OpenArea], start: Any, goal: Any, costs: Any
) -> None:
    """Entrances have a node for in and one for out, so no way turns round in a gate."""
    for index, area in enumerate(areas):
        ways_in: dict[Hashable, Any] = {}
        ways_out: dict[Hashable, Any] = {}
        for node in area.entrances:
            place = _place(roads, node)
            heading = area.entrances[node] if isinstance(area.entrances, Mapping) else None
            way_in, way_out = ("in", index, node), ("out", index, node)
            ways_in[way_in] = place if heading is None else (*place, heading)
            ways_out[way_out] = place if heading is None else (*place, heading + math.pi)
            graph.add_edge(("road", node), way_in, cost=0.0)
            for _, onward, data in list(graph.out_edges(("road", node), data=True)):
                if onward[0] != "in":
                    graph.add_edge(way_out, onward, **data)
            for other, beside in enumerate(areas):
                if other != index and node in beside.entrances:
                    graph.add_edge(way_out, ("in", other, node), cost=0.0)
        for end, given, ways in ((_START, start, ways_in), (_GOAL, goal, ways_out)):
            if given not in roads and _holds(area.map, given, end[0]):
                ways[end] = given
        rate = costs.length_weight * (1.0 if area.map.cost is None else area.map.cost.min())
        for (a, first), (b, last) in product(ways_in.items(), ways_out.items()):
            bound = rate * math.dist(as_pose(first, "start")[0], as_pose(last, "goal")[0])
            graph.add_edge(a, b, cost=bound, query=(area.map, first, last))
    ends: tuple[tuple[Reason, Any], ...] = (("start blocked", start), ("goal blocked", goal))
    for reason, given in ends:
        name = reason.split()[0]
        if given not in roads and not any(_holds(area.map, given, name) for area in areas):
            raise NoRouteError(f"{reason}: {given!r} is no node, and in no area", reason=reason)


def _holds(area: Map, given: Any, name: str) -> bool:
    point = area._to_cells(as_pose(given, f"{name}, which is no node of the roads,")[0])
    return bool((point >= 0).all() and (point <= area.shape[::-1]).all())


def _place(roads: Any, node: Hashable) -> Floats:
    if node not in roads:
        raise InputError(f"the entrance {node!r} is no node of the roads")
    data = roads.nodes[node]
    if "pos" not in data and not ("x" in data and "y" in data):
        raise InputError(f"the node {node!r} has neither x and y nor pos")
    place = data["pos"] if "pos" in data else (data["x"], data["y"])
    return finite_array(place, f"the position of the node {node!r}", (2,))
