"""Routes and drivable paths across open areas, after Roth's GAA (Grid-based A* Advanced)."""

from fgnav.planning._costs import Costs
from fgnav.planning._estimate import motion_factor, plan_from_estimate, uncertainty_radius
from fgnav.planning._map import Map
from fgnav.planning._path import NoRouteError, Path, Plan, Segment
from fgnav.planning._plan import plan
from fgnav.planning._roads import Journey, OpenArea, plan_on_roads

__all__ = [
    "Costs",
    "Journey",
    "Map",
    "NoRouteError",
    "OpenArea",
    "Path",
    "Plan",
    "Segment",
    "motion_factor",
    "plan",
    "plan_from_estimate",
    "plan_on_roads",
    "uncertainty_radius",
]
