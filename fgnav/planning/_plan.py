"""The planner's entry: its arguments, checked."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from time import monotonic
from typing import Any

from numpy.typing import ArrayLike

from fgnav.core.arrays import finite_array, positive
from fgnav.errors import InputError
from fgnav.planning._body import as_footprint
from fgnav.planning._costs import Costs, not_negative
from fgnav.planning._map import Map
from fgnav.planning._path import NoRouteError, Plan
from fgnav.planning._patterns import FLATTEST, Vehicle
from fgnav.planning._query import SQUEEZE_SHARES, Planner, Query
from fgnav.planning._search import require_raster_fits
from fgnav.planning._stops import PoseLike, as_pose

DEFAULT_COSTS = Costs()
SMOOTHING = 1.001  # the paper's 1.05 gives away up to 5% on a map with cost factors
_GEAR_CHANGE = 0.25  # in turn radii
_TIGHTEST = 1e-3  # turn radius, in cells; it stands for turning on the spot


def plan(
    area: Map,
    start: PoseLike,
    goal: PoseLike,
    *,
    clearance: float = 0.0,
    preferred_clearance: float = 0.0,
    turn_radius: float | None = None,
    reverse: bool = False,
    costs: Costs = DEFAULT_COSTS,
    cell_size: float | None = None,
    smoothing: float = SMOOTHING,
    footprint: Any = None,
    reverse_weight: float = 1.5,
    gear_change_cost: float | None = None,
    via: Sequence[PoseLike] = (),
    goal_tolerance: ArrayLike | None = None,
    squeeze: bool = False,
    time_limit: float | None = None,
    previous: Plan | None = None,
) -> Plan:
    """The cheapest route from `start` to `goal`, and with `turn_radius` or `footprint` a path.

    Lengths are in the map's unit, as a rule metres. Headings are in radians, anticlockwise from x.

    Args:
        area: Reuse it for many queries, as it keeps what it has prepared.
        start, goal: (x, y), (x, y, heading), or a GTSAM pose. Without a heading, any will do.
        clearance: The distance from obstacles that is always kept, by the footprint if given.
            With zero a route may touch them, but never passes between cells that meet at a corner.
        preferred_clearance: The distance that is kept unless that costs too much length.
        turn_radius: The smallest radius that the vehicle can drive.
        reverse: Whether the path may run backwards.
        costs: The weights on length, climbing and closeness to obstacles.
        cell_size: That of the search's raster. By default it follows from the map and the query.
        smoothing: A stretch of route is straightened if that multiplies its cost by at most this.
        footprint: The vehicle's outline round the point that the path describes, with x ahead:
            corners (n, 2) or a shapely polygon. Without `turn_radius` it turns on the spot.
        reverse_weight: In the choice of a path, a run backwards counts this many times.
        gear_change_cost: In that choice, each change of gear counts as this length; by default
            a quarter of the turn radius.
        via: Positions or poses to pass, in order.
        goal_tolerance: A distance and an angle by which the goal may be missed, where that saves
            a manoeuvre or the goal is blocked. By default a path may miss it by rounding errors,
            a millimetre and a thousandth of the turn radius; (0, 0) forbids even that.
        squeeze: Whether a start, waypoint or goal may be within the clearance. Near it, 95% of its
            own distance from the obstacles is kept, or half if the vehicle cannot steer away.
        time_limit: Seconds after which the search for a path stops, with the best so far. The
            route and the first path along it are always completed, and compiling does not count.
        previous: The last plan of a control loop. Its path is kept unless a better one is at hand.

    Raises:
        NoRouteError: If there is no route or no path; its `reason` says why.
        InputError: If an argument has the wrong shape or is out of range.
    """
    scale, corners = area.resolution, None if footprint is None else as_footprint(footprint)
    poses = [as_pose(start, "start"), *(as_pose(p, "via") for p in via), as_pose(goal, "goal")]
    if not 1 <= smoothing < math.inf:
        raise InputError(f"smoothing must be 1 or more, not {smoothing}")
    if previous is not None and not isinstance(previous, Plan):
        raise InputError(f"previous must be a Plan, not a {type(previous).__name__}")
    radius = _radius_in_cells(turn_radius, scale)
    gear_change = _GEAR_CHANGE * radius
    if gear_change_cost is not None:
        gear_change = not_negative(gear_change_cost, "gear_change_cost") / scale
    weight = positive(reverse_weight, "reverse_weight")
    vehicle = Vehicle(radius, True, weight, gear_change) if reverse else Vehicle(radius, False)
    drives = turn_radius is not None or corners is not None
    deadline = math.inf
    if time_limit is not None:
        positive(time_limit, "time_limit")
        if drives:
            _load_kernels()
        deadline = monotonic() + time_limit
    query = Query(
        area,
        poses,
        corners,
        not_negative(clearance, "clearance"),
        not_negative(preferred_clearance, "preferred_clearance"),
        vehicle if drives else None,
        costs,
        _cell_in_cells(cell_size, area),
        float(smoothing),
        _tolerance(goal_tolerance),
        SQUEEZE_SHARES[0] if squeeze else 0.0,
        deadline,
        previous.path if previous else None,
    )
    return Planner(query).plan()


def _radius_in_cells(turn_radius: float | None, scale: float) -> float:
    if turn_radius is None:
        return _TIGHTEST
    if not _TIGHTEST <= positive(turn_radius, "turn_radius") / scale <= FLATTEST:
        limits = f"{_TIGHTEST * scale:g} and {FLATTEST * scale:g}"
        raise InputError(f"turn_radius must lie between {limits} on this map, not {turn_radius}")
    return turn_radius / scale


def _cell_in_cells(cell_size: float | None, area: Map) -> float | None:
    if cell_size is None:
        return None
    cell = min(positive(cell_size, "cell_size") / area.resolution, float(max(area.shape)))
    require_raster_fits(area.shape, cell)
    return cell


def _tolerance(given: ArrayLike | None) -> tuple[float, float] | None:
    if given is None:
        return None
    distance, angle = finite_array(given, "goal_tolerance, a distance and an angle,", (2,))
    return not_negative(distance, "goal_tolerance"), not_negative(angle, "goal_tolerance")


@cache
def _load_kernels() -> None:
    """Solve a small problem that needs them all, so that compiling takes none of a time limit."""
    area = Map([[0, 0, 0, 0, 0, 0], [1, 1, 1, 1, 0, 0], [0, 0, 0, 0, 0, 0]])
    ends = (0.5, 0.5, 0), (0.5, 2.5, 0)
    area._contour(area._space(0.0), 1.0, chord=1.0)
    with suppress(NoRouteError):
        plan(area, *ends, clearance=0.4, preferred_clearance=0.5, turn_radius=9)
