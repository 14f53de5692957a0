"""What the tracker gives."""

from dataclasses import dataclass, field

from fgnav.solvers.internal import Navigation
from fgnav.tracking._target import TargetEstimate


@dataclass(frozen=True, eq=False)
class TargetUpdate:
    """One image's result: the live targets, and the target that each detection went to.

    Attributes:
        estimates: One for each target that was seen or is still carried on.
        assignments: For each detection, in the order given, the name of its target.
        moving: The boxes (left, top, right, bottom) of the targets that were seen to move.
    """

    estimates: tuple[TargetEstimate, ...]
    assignments: tuple[str, ...]
    warnings: tuple[str, ...]
    moving: tuple[tuple[float, float, float, float], ...] = field(default=(), kw_only=True)


@dataclass(frozen=True, eq=False)
class Tracking:
    """The result of `track`.

    Attributes:
        navigation: The camera's result; its times include the targets' share.
        updates: The targets as known at each frame.
        smoothed: All states, given all frames.
    """

    navigation: Navigation
    updates: tuple[TargetUpdate, ...]
    smoothed: tuple[TargetEstimate, ...]
    warnings: tuple[str, ...]
