"""Routes and drivable paths across open areas, after Roth's GAA (Grid-based A* Advanced)."""

from typing import TYPE_CHECKING

from fgnav.core.lazy import on_demand
from fgnav.planning._costs import Costs
from fgnav.planning._estimate import motion_factor, plan_from_estimate, uncertainty_radius
from fgnav.planning._map import Map
from fgnav.planning._path import NoRouteError, Path, Plan, Segment
from fgnav.planning._plan import plan
from fgnav.planning._roads import Journey, OpenArea, plan_on_roads

if TYPE_CHECKING:
    from fgnav.planning._forecast import RegionForecast, forecast_regions
    from fgnav.planning._sightings import prefer_localized
else:
    __getattr__ = on_demand(__name__)

__all__ = [
    "Costs",
    "Journey",
    "Map",
    "NoRouteError",
    "OpenArea",
    "Path",
    "Plan",
    "RegionForecast",
    "Segment",
    "forecast_regions",
    "motion_factor",
    "plan",
    "plan_from_estimate",
    "plan_on_roads",
    "prefer_localized",
    "uncertainty_radius",
]
