"""The yard as a scenario: GAA beside an 8-connected search, judged on the true polygons."""

from typing import TYPE_CHECKING

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from fgnav.core.arrays import Floats
from fgnav.errors import NoAnswerError
from fgnav.io.internal import write_yard
from fgnav.montecarlo._scenario import Metric, Scenario, not_scored
from fgnav.planning import Map, plan
from fgnav.scenarios import Yard, yard

if TYPE_CHECKING:
    from fgnav.report import Report

_METRICS = {
    "excess_length": ("%", "By how much the route is longer than the shortest"),
    "least_clearance": ("m", "Its least distance from an obstacle; not above 0 if it meets one"),
}
_AT_THE_END = 0.05  # metres


def _gaa(world: Yard) -> Floats:
    area = Map.from_polygons(world.free)
    return plan(area, world.start, world.goal, clearance=world.clearance).route


def _gaa_path(world: Yard) -> Floats:
    area, radius = Map.from_polygons(world.free), world.turn_radius
    path = plan(area, world.start, world.goal, clearance=world.clearance, turn_radius=radius).path
    assert path is not None
    return path.sample(0.01)[:, :2]


def _eight_connected(world: Yard) -> Floats:
    """The textbook search, over the centres of the same map's cells that keep the clearance."""
    grid = Map.from_polygons(world.free).centres()
    centres, columns = grid.reshape(-1, 2), grid.shape[1]
    free = shapely.contains_xy(world.free.buffer(-world.clearance), *centres.T)
    # The map's border cells are blocked, so no step wraps round.
    nodes, strides = np.flatnonzero(free), (1, columns - 1, columns, columns + 1)
    pairs = [nodes[free[nodes + stride], None] + [0, stride] for stride in strides]
    a, b = np.vstack(pairs).T
    graph = coo_array((np.hypot(*(centres[a] - centres[b]).T), (a, b)), (len(free),) * 2)
    first, last = (
        nodes[np.hypot(*(centres[nodes] - end[:2]).T).argmin()] for end in (world.start, world.goal)
    )
    _, following = dijkstra(graph, directed=False, indices=last, return_predecessors=True)
    route = [first]
    while route[-1] != last:
        if following[route[-1]] < 0:
            raise NoAnswerError("no connection on the grid")
        route.append(following[route[-1]])
    return np.vstack([world.start[:2], centres[route], world.goal[:2]])


def _score(world: Yard, points: Floats) -> dict[str, Metric]:
    ends, is_line = [world.start[:2], world.goal[:2]], np.shape(points)[1:] == (2,)
    if not (is_line and np.allclose([points[0], points[-1]], ends, rtol=0, atol=_AT_THE_END)):
        raise not_scored(points, "the points (n, 2) of a route from the start to the goal")
    line = shapely.LineString(points)
    excess = line.length / shapely.LineString(world.shortest).length - 1
    distance = world.free.boundary.distance(line)
    clearance = distance if world.free.covers(line) else -distance
    return {
        "excess_length": Metric(100 * excess, unit="%"),
        "least_clearance": Metric(clearance, average="min", unit="m"),
    }


def _picture(world: Yard) -> "Report":
    from fgnav.report.internal import planning_report

    ends = world.start.tolist(), world.goal.tolist()
    return planning_report(Map.from_polygons(world.free), [world.shortest], stops=ends)


PLANNING = Scenario(
    yard, {}, score=_score, metrics=_METRICS, write=write_yard, picture=_picture
).with_methods({"gaa": _gaa, "gaa-path": _gaa_path, "8-connected": _eight_connected})
