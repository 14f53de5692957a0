"""Camera motion from feature tracks, by light bundle adjustment."""

from fgnav.vision._navigator import METHODS, PoseEstimate, VisualNavigator
from fgnav.vision._structure import Structure

__all__ = ["METHODS", "PoseEstimate", "Structure", "VisualNavigator"]
