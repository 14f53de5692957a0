"""Uncertainty polygons: a region that holds the robot, and a constraint in the graph."""

from fgnav.uncertainty._expecter import Expecter, Window
from fgnav.uncertainty._finders import find_landmark
from fgnav.uncertainty._keeper import RegionKeeper
from fgnav.uncertainty._localizer import Localization, Localizer
from fgnav.uncertainty._log import Robot, RobotLog, localize
from fgnav.uncertainty._meadows import Meadow, MeadowMap
from fgnav.uncertainty._region import Region
from fgnav.uncertainty._spotter import Spotter
from fgnav.uncertainty._tracker import RegionTracker

__all__ = [
    "Expecter",
    "Localization",
    "Localizer",
    "Meadow",
    "MeadowMap",
    "Region",
    "RegionKeeper",
    "RegionTracker",
    "Robot",
    "RobotLog",
    "Spotter",
    "Window",
    "find_landmark",
    "localize",
]
