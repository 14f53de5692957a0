"""A camera or a rig as a source, with the targets that it sees."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import gtsam

from fgnav.errors import InputError
from fgnav.factors import Camera, Frame
from fgnav.factors.internal import cameras_of
from fgnav.fusion._imu import Imu
from fgnav.fusion._messages import DetectedFrame, Shot
from fgnav.fusion._poses import add_bare_pose
from fgnav.fusion._remembering import LAG_WITH_MEMORY, memory_reasons, memory_warnings
from fgnav.fusion._setup_check import baseline_reasons
from fgnav.fusion._source import Source
from fgnav.fusion._survey import SurveyLayout
from fgnav.solvers import Reason, Smoother
from fgnav.solvers.internal import FrameChange, PoseEstimate, is_placed
from fgnav.tracking import TargetUpdate, Tracking

if TYPE_CHECKING:
    from fgnav.vision import FeatureTracker, PlaceMap, VisualNavigator
    from fgnav.vision.internal import Memory

_LONGEST_HOLD = 60.0  # seconds


class Cameras(Source):
    """Takes each `Shot` of images, `Frame` of tracks or `DetectedFrame`, and sets a pose for it.

    Args:
        camera: One, or a rig's that are taken together.
        images: False if only tracks will come, so that no front end need be loaded.
        tracker: What makes tracks of the images; by default one with the usual options.
        targets: The options of a `TargetTracker`, for the detections that come with the images.
            If this is the only source, they stay beside the graph by default.
        options: Those of `fgnav.vision.VisualNavigator`. By default only keyframes enter the
            graph of `lba`.

    Attributes:
        navigator: The `VisualNavigator`, once a `Navigator` has been made with this source.
        targets: The targets as of the newest frame.
    """

    kind, message = "camera", Shot | Frame | DetectedFrame | SurveyLayout
    _sets_poses = _gives_shape = True
    _backlog = 80

    def __init__(
        self,
        camera: Camera | Sequence[Camera],
        name: str | None = None,
        *,
        images: bool = True,
        tracker: "FeatureTracker | None" = None,
        targets: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(name)
        self._rig, self._tracker, self._target_options = cameras_of(camera), tracker, targets or {}
        self._options = {"keyframes": options.get("method", "lba") == "lba", **options}
        self._track: Callable[[Shot, gtsam.Rot3 | None], DetectedFrame] = self._tracked
        self._takes_images, self._skips = images, True
        self._shot_at, self.targets = -math.inf, TargetUpdate((), (), ())
        self._unplaced = 0
        self._memory: Memory | None = None
        self._chooses_lag = False
        self._undetected = deque[tuple[float, PoseEstimate, DetectedFrame]]()  # by keyframe's time

    def reasons(self, smoother: Smoother) -> Iterable[Reason]:
        yield from baseline_reasons(self._rig)
        if self._memory is not None:
            yield from memory_reasons(self._memory, is_metric=self.navigator.metric)

    def warnings(self, smoother: Smoother) -> Iterable[str]:
        if self._memory is not None:
            yield from memory_warnings(self._memory)
        if self._unplaced:
            yield f"{self.name}: {self._unplaced} detections came long before the path was placed"

    def oldest_needed(self) -> float:
        remembered = math.inf if self._memory is None else self._memory.oldest_needed()
        return min(self._undetected[0][0] if self._undetected else math.inf, remembered)

    def _connect(self, smoother: Smoother, sources: Sequence[Source]) -> None:
        from fgnav import tracking, vision
        from fgnav.tracking.internal import TargetRun
        from fgnav.vision.internal import reduction_of

        first, options = self._rig[0], dict(self._options)
        if first.size is not None:  # large images are searched at a lower resolution
            options.setdefault("pixel_sigma", reduction_of(first.size))
        self.navigator: VisualNavigator = vision.VisualNavigator(
            self._rig, smoother=smoother, **options
        )
        self._lacks_scale = not self.navigator.metric
        # Slower targets fit their model better, so in the graph they would shrink a free scale.
        own = {"in_graph": None if len(sources) > 1 else False, **self._target_options}
        tracker = tracking.TargetTracker(smoother, self._rig, **own)
        self._ranges = tracking.RangeFinder(self._rig)
        self._targets = TargetRun(self.navigator, tracker)
        self._imus = [each for each in sources if isinstance(each, Imu)]
        if self._takes_images:  # now, since its kernels take a moment to load
            self._tracker = self._tracker or vision.FeatureTracker(self._rig)
            for imu in self._imus[:1]:
                imu._guides_images = self._tracker._is_video = True

    def _remember_places(self, known: "PlaceMap | None", *, chooses_lag: bool) -> None:
        """If it `chooses_lag`, it sets one as soon as loops can close beyond the window."""
        from fgnav.vision.internal import Memory

        self._memory, self._chooses_lag = Memory(self.navigator, known), chooses_lag
        self._is_lost = self._memory.is_lost
        if self._tracker is not None:
            self._tracker._describes = self._tracker._options[2] or known is not None
            self._tracker._forgets = self.navigator.smoother.lag is not None

    def _usual_scene_depth(self) -> float:
        return self.navigator._scene.depth if self.navigator.metric else math.inf

    def _smoothed(self, smoother: Smoother, estimate: PoseEstimate) -> gtsam.Pose3:
        from fgnav.vision.internal import body_poses

        return body_poses(self.navigator, [bisect_left(self.navigator._times, estimate.time)])[0]

    def _correction(self) -> FrameChange | None:
        return None if self._memory is None else self._memory.change()

    def _may_skip(self, message: Any) -> bool:
        """A step of odometry leads from the frame before, and so none may be missing."""
        return self._skips and getattr(getattr(message, "frame", message), "odometry", None) is None

    def _prepare(
        self, message: Shot | Frame | DetectedFrame | SurveyLayout
    ) -> DetectedFrame | SurveyLayout:
        if not isinstance(message, Shot):
            return DetectedFrame(message, ()) if isinstance(message, Frame) else message
        if message.time <= self._shot_at:
            raise InputError("it came after a later one")
        turn = self._imus[0]._turn(self._shot_at, message.time) if self._imus else None
        self._shot_at = message.time
        return self._track(message, turn)

    def _tracked(self, shot: Shot, turn: gtsam.Rot3 | None) -> DetectedFrame:
        if self._tracker is None:
            raise InputError("it was made for tracks, not for images")
        if not len(shot.images):
            raise InputError("a shot needs an image, or None, for its first camera")
        image, *others = shot.images
        frame = self._tracker.add_image(
            shot.time, image, others=others, depth=shot.depth, turn=turn
        )
        found = self._ranges.from_images(shot.detections, shot.images, shot.depth)
        return DetectedFrame(frame, found)

    def _add_poses(
        self, smoother: Smoother, message: DetectedFrame | SurveyLayout
    ) -> Sequence[PoseEstimate]:
        if isinstance(message, SurveyLayout):
            from fgnav.vision.internal import add_placed

            estimates = add_placed(self.navigator, message.placed, message.spread, message.depth)
            for estimate in estimates:
                self._targets.update(estimate, ())
            return estimates
        if smoother.times and not self.navigator.statuses:  # the others began without it
            add_bare_pose(smoother, message.time)
        estimate = self._targets.add_frame(message.frame)
        if self._memory is not None:
            self._memory.add(estimate, message.frame._described)
            self._is_lost = self._memory.is_lost
        if self._chooses_lag and self.navigator.metric and message.frame._described:
            smoother.lag, self._chooses_lag = LAG_WITH_MEMORY, False
            if self._tracker is not None:
                self._tracker._forgets = True
        self._undetected.append((smoother.times[-1], estimate, message))
        return [estimate]

    def _after_pose(self, smoother: Smoother, estimate: PoseEstimate | None) -> None:
        """Targets live in the world, and so wait until the path is placed there."""
        while self._undetected:
            _, pose, (frame, detections) = self._undetected[0]
            if detections and not is_placed(smoother):
                if smoother.times[-1] < pose.time + _LONGEST_HOLD:
                    return
                self._unplaced, detections = self._unplaced + len(detections), ()
            self.targets = self._targets.update(pose, detections, frame)
            self._undetected.popleft()

    def _conclude(self, estimates: list[PoseEstimate], seconds: list[float]) -> Tracking:
        self._after_pose(self.navigator.smoother, None)
        return self._targets.conclude(estimates, seconds)
