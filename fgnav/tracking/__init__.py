"""Moving targets, in the same graph as the camera."""

from typing import TYPE_CHECKING

from fgnav.core.lazy import on_demand

if TYPE_CHECKING:
    from fgnav.tracking._finder import TargetFinder
    from fgnav.tracking._range_finder import RangeFinder
    from fgnav.tracking._results import TargetUpdate, Tracking
    from fgnav.tracking._target import TargetEstimate
    from fgnav.tracking._tracker import TargetTracker
    from fgnav.tracking._tracking import track
    from fgnav.tracking._watch import watch
else:
    __getattr__ = on_demand(__name__)

__all__ = [
    "RangeFinder",
    "TargetEstimate",
    "TargetFinder",
    "TargetTracker",
    "TargetUpdate",
    "Tracking",
    "track",
    "watch",
]
