"""Camera motion from feature tracks, by light bundle adjustment."""

from fgnav.vision._navigation import Navigation, navigate
from fgnav.vision._navigator import METHODS, PoseEstimate, VisualNavigator
from fgnav.vision._structure import Structure

__all__ = ["METHODS", "Navigation", "PoseEstimate", "Structure", "VisualNavigator", "navigate"]
