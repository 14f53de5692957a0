"""A recording's images, turned into frames of feature tracks."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from fgnav.core.arrays import Floats, Image
from fgnav.factors import Camera, Frame
from fgnav.fusion._sources import ImuLog

if TYPE_CHECKING:
    from fgnav.vision import FeatureTracker


class Shot(NamedTuple):
    """What a rig saw at one time.

    Attributes:
        images: One grey image for each camera; None for one that is lost.
        depth: The first camera's depth image in metres, 0 or NaN where it has none.
    """

    time: float
    images: Sequence[Image | None]
    depth: Floats | None = None


def track_shots(
    rig: Sequence[Camera],
    shots: Iterable[Shot],
    imu_log: ImuLog | None = None,
    *,
    loops: bool = True,
    tracker: "FeatureTracker | None" = None,
) -> Iterator[Frame]:
    """A frame for each shot, one at a time."""
    from fgnav.vision import FeatureTracker

    tracker = tracker or FeatureTracker(rig, loops=loops)
    for shot in shots:
        yield tracker.add_image(shot.time, shot.images[0])
