"""Camera motion from feature tracks, by light bundle adjustment."""

from fgnav.solvers.internal import Navigation, PoseEstimate
from fgnav.vision._features import FeatureTracker
from fgnav.vision._lens import refine_lens
from fgnav.vision._navigation import navigate
from fgnav.vision._navigator import METHODS, VisualNavigator
from fgnav.vision._place_map import PlaceMap
from fgnav.vision._structure import Structure

__all__ = [
    "METHODS",
    "FeatureTracker",
    "Navigation",
    "PlaceMap",
    "PoseEstimate",
    "Structure",
    "VisualNavigator",
    "navigate",
    "refine_lens",
]
