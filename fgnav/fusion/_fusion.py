"""Adds other sensors to a navigator."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from fgnav.factors import Frame
from fgnav.fusion._measurement import Measurement

if TYPE_CHECKING:
    from fgnav.vision import PoseEstimate, VisualNavigator


class Fusion:
    """Adds other sensors to a navigator's smoother. Without a camera, use a `Smoother` itself.

    Frames come in order of time; measurements may come at any time and in any order. One that is
    ahead of the last frame waits for it. One that is implausible, older than the navigator's lag,
    or whose factor fails, is set aside with a warning.

    Attributes:
        used, set_aside: How many measurements of each source.
    """

    def __init__(self, navigator: "VisualNavigator") -> None:
        self.navigator, smoother = navigator, navigator.smoother
        self.used, self.set_aside = smoother.used, smoother.set_aside
        self.warnings = smoother.warnings

    @property
    def waiting(self) -> Sequence[Measurement]:
        """The measurements that are ahead of the last frame."""
        return cast(Sequence[Measurement], self.navigator.smoother.waiting)

    def add(self, measurement: Measurement) -> None:
        """Put it on the pose nearest to its time. Raises `InputError` if that is not finite."""
        self.navigator.smoother.measure(measurement)

    def add_frame(self, frame: Frame, **options: Any) -> "PoseEstimate":
        """The frame's pose, given all that has arrived. The options are the navigator's."""
        return self.navigator.add_frame(frame, **options)
