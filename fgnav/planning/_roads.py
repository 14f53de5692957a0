"""Routes over a road network that has open areas in it."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats, finite_array
from fgnav.errors import InputError
from fgnav.planning._costs import not_negative
from fgnav.planning._map import Map
from fgnav.planning._path import NoRouteError, Plan, Reason
from fgnav.planning._plan import DEFAULT_COSTS, plan
from fgnav.planning._stops import ANY_DIRECTION, as_pose, free_points, lead_out

_START, _GOAL = ("start",), ("goal",)


@dataclass(frozen=True, eq=False)
class OpenArea:
    """A map, and the nodes of the road network at which it can be entered and left.

    As a mapping, `entrances` gives each node the heading, in radians, with which its road enters.
    """

    map: Map
    entrances: Collection[Hashable] | Mapping[Hashable, float | None]


@dataclass(frozen=True, eq=False)
class Journey:
    """A way over roads and areas.

    Attributes:
        legs: In order, a pair of nodes for each road, and a `Plan` for each crossing of an area.
        route: All its points, (n, 2), in the maps' unit. A road is drawn as a straight line.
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

    Raises:
        NoRouteError: If nothing joins start and goal.
        InputError: If a node has no position, or an entrance is outside its area.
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
    _add_crossings(graph, roads, areas, start, goal, options)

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
            if blocked.get(error.reason) in (_START, _GOAL) or error.route is not None:
                failure = error

    edges = [graph.edges[pair] for pair in pairwise(way)]
    points = []
    for (kind, *names), edge in zip(way[1:], edges, strict=True):
        if isinstance(edge.get("leg"), Plan):
            points.extend(edge["leg"].route)
        elif kind in ("road", "left"):
            points.append(_place(roads, names[-1]))
    route = np.array(points)
    route = route[np.r_[True, np.diff(route, axis=0).any(axis=1)]]
    legs = tuple(edge["leg"] for edge in edges if "leg" in edge)
    return Journey(legs, route, sum(edge["cost"] for edge in edges))


def _add_crossings(
    graph: Any,
    roads: Any,
    areas: Sequence[OpenArea],
    start: Any,
    goal: Any,
    options: Mapping[str, Any],
) -> None:
    """An entrance has its own nodes for in, out and left, so that no way turns round in it."""
    clearance = not_negative(options.get("clearance", 0.0), "clearance")
    for index, area in enumerate(areas):
        ways_in: dict[Hashable, Any] = {}
        ways_out: dict[Hashable, Any] = {}
        for node in area.entrances:
            place = _place(roads, node)
            if not _holds(area.map, place, "an entrance"):
                raise InputError(f"the entrance {node!r} is outside its area")
            heading = area.entrances[node] if isinstance(area.entrances, Mapping) else None
            if (inside := _lead_in(area.map, place, heading, clearance)) is None:
                continue
            way_in, way_out, left = ((kind, index, node) for kind in ("in", "out", "left"))
            ways_in[way_in] = inside if heading is None else (*inside, heading)
            ways_out[way_out] = inside if heading is None else (*inside, heading + math.pi)
            graph.add_edge(("entrance", index, node), way_in, cost=math.dist(place, inside))
            graph.add_edge(way_out, left, cost=math.dist(place, inside))
            for _, onward, data in list(graph.out_edges(("road", node), data=True)):
                if onward[0] != "entrance":
                    graph.add_edge(left, onward, **data)
            graph.add_edge(("road", node), ("entrance", index, node), cost=0.0)
            for other, beside in enumerate(areas):
                if other != index and node in beside.entrances:
                    graph.add_edge(left, ("entrance", other, node), cost=0.0)
        for end, given, ways in ((_START, start, ways_in), (_GOAL, goal, ways_out)):
            if given not in roads and _holds(area.map, given, end[0]):
                ways[end] = given
        rate = options.get("costs", DEFAULT_COSTS).length_weight
        rate *= 1.0 if area.map.cost is None else area.map.cost.min()
        for (a, first), (b, last) in product(ways_in.items(), ways_out.items()):
            bound = rate * math.dist(as_pose(first, "start")[0], as_pose(last, "goal")[0])
            graph.add_edge(a, b, cost=bound, query=(area.map, first, last))
    ends: tuple[tuple[Reason, Any], ...] = (("start blocked", start), ("goal blocked", goal))
    for reason, given in ends:
        name = reason.split()[0]
        if given not in roads and not any(_holds(area.map, given, name) for area in areas):
            raise NoRouteError(f"{reason}: {given!r} is no node, and in no area", reason=reason)


def _lead_in(area: Map, place: Floats, heading: float | None, clearance: float) -> Floats | None:
    """The nearest point straight in from an entrance that keeps the clearance; None if it is shut.

    Entrances lie on an area's edge as a rule, where no clearance can hold.
    """
    touching = area._space(0.0)
    if not (here := free_points(area, touching, area._to_cells(place))):
        return None
    if area.distance(place) >= clearance:
        return place
    angles = ANY_DIRECTION if heading is None else [heading - area.origin[2]]
    there = lead_out(area._space(clearance / area.resolution), touching, here[0], angles)
    return None if there is None else area._to_world(there)


def _holds(area: Map, given: Any, name: str) -> bool:
    point = area._to_cells(as_pose(given, f"{name}, which is no node of the roads,")[0])
    return bool((point > -1e-6).all() and (point - 1e-6 < area.shape[::-1]).all())


def _place(roads: Any, node: Hashable) -> Floats:
    if node not in roads:
        raise InputError(f"the entrance {node!r} is no node of the roads")
    data = roads.nodes[node]
    if "pos" not in data and not ("x" in data and "y" in data):
        raise InputError(f"the node {node!r} has neither x and y nor pos")
    place = data["pos"] if "pos" in data else (data["x"], data["y"])
    return finite_array(place, f"the position of the node {node!r}", (2,))
