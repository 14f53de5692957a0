"""A whole recording through a navigator and a tracker."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from fgnav.core.timing import stopwatch
from fgnav.errors import NoAnswerError
from fgnav.factors import Detection, Frame
from fgnav.tracking._results import TargetUpdate, Tracking
from fgnav.tracking._tracker import TargetTracker
from fgnav.vision import PoseEstimate, VisualNavigator
from fgnav.vision.internal import body_poses, conclude

_UNOBSERVED_SHARE = 0.2  # of a target's frames; in its first few, any range is uncertain
_NO_TARGETS = TargetUpdate((), (), ())


def track(
    navigator: VisualNavigator,
    tracker: TargetTracker,
    frames: Iterable[tuple[Frame, Sequence[Detection]]],
) -> Tracking:
    """Feed frames with their detections to a new navigator, and a tracker on its estimator.

    The features on moving targets stay out of the camera's estimate.

    Raises:
        InputError: As `VisualNavigator.add_frame` and `TargetTracker.update` do.
    """
    run, poses, seconds = TargetRun(navigator, tracker), list[PoseEstimate](), list[float]()
    for frame, detections in frames:
        with stopwatch(seconds.append):
            poses.append(run.add_frame(frame))
            run.update(poses[-1], detections, frame)
    return run.conclude(poses, seconds)


class TargetRun:
    """A tracker beside a camera's navigator, with what it gave for each frame."""

    def __init__(self, navigator: VisualNavigator, tracker: TargetTracker) -> None:
        self._navigator, self._tracker, self._updates = navigator, tracker, list[TargetUpdate]()
        self._has_seen = False

    def add_frame(self, frame: Frame) -> PoseEstimate:
        return self._navigator.add_frame(self._tracker.static_part(frame))

    def update(
        self, pose: PoseEstimate, detections: Sequence[Detection], frame: Frame | None = None
    ) -> TargetUpdate:
        """Once for each frame and in their order, though the navigator may have gone on."""
        navigator, update, step = self._navigator, _NO_TARGETS, None
        self._has_seen |= bool(detections)
        if self._has_seen:
            if not pose.is_keyframe:
                (body,) = body_poses(navigator, [len(self._updates)])
                step = navigator.smoother.pose(pose.key).between(body)
            options: Any = {"scene_depth": navigator.scene_depth, "pose_T_body": step}
            try:
                update = self._tracker.update(
                    pose.time, pose.key, detections, frame=frame, **options
                )
            except NoAnswerError as error:
                update = TargetUpdate((), (), (f"the detections were left out: {error}",))
        self._updates.append(update)
        return update

    def conclude(self, poses: list[PoseEstimate], seconds: list[float]) -> Tracking:
        navigation = conclude(self._navigator, poses, seconds)
        with stopwatch(seconds.append):
            smoothed = self._tracker.smooth()
        navigation = replace(navigation, seconds=navigation.seconds + seconds[-1])
        warnings = [
            f"frame {i}: {text}"
            for i, update in enumerate(self._updates)
            for text in update.warnings
        ]
        seen = Counter(estimate.target for estimate in smoothed if estimate.seen)
        unobserved = Counter(e.target for e in smoothed if e.seen and not e.range_observed)
        warnings += [
            f"target {name}: its range is unobservable in {count} of {seen[name]} frames; "
            "give its size, the ground plane or the camera's height"
            for name, count in unobserved.items()
            if count > _UNOBSERVED_SHARE * seen[name]
        ]
        return Tracking(navigation, tuple(self._updates), smoothed, tuple(warnings))
