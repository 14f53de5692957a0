"""Moving targets, in the same graph as the camera."""

from fgnav.tracking._finder import TargetFinder
from fgnav.tracking._target import TargetEstimate
from fgnav.tracking._tracker import TargetTracker, TargetUpdate
from fgnav.tracking._tracking import Tracking, track
from fgnav.tracking._watch import watch

__all__ = [
    "TargetEstimate",
    "TargetFinder",
    "TargetTracker",
    "TargetUpdate",
    "Tracking",
    "track",
    "watch",
]
