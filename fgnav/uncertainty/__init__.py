"""Uncertainty polygons: a region that holds the robot, and a constraint in the graph."""

from fgnav.uncertainty._finders import find_landmark
from fgnav.uncertainty._hinges import RegionKeeper
from fgnav.uncertainty._landmark_tracks import Spotter
from fgnav.uncertainty._learning import RobotFit, learn_robot
from fgnav.uncertainty._localization import Localization
from fgnav.uncertainty._localizer import Localizer
from fgnav.uncertainty._log import Robot, RobotLog
from fgnav.uncertainty._meadows import Meadow, MeadowMap
from fgnav.uncertainty._region import Region
from fgnav.uncertainty._replay import localize
from fgnav.uncertainty._tracker import RegionTracker
from fgnav.uncertainty._windows import Expecter, Window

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
    "RobotFit",
    "RobotLog",
    "Spotter",
    "Window",
    "find_landmark",
    "learn_robot",
    "localize",
]
