"""A whole recording through a navigator and a tracker."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from fgnav.core.timing import stopwatch
from fgnav.errors import NoAnswerError
from fgnav.factors import Detection, Frame
from fgnav.tracking._results import TargetUpdate, Tracking
from fgnav.tracking._tracker import TargetTracker
from fgnav.vision import PoseEstimate, VisualNavigator
from fgnav.vision.internal import conclude

_UNOBSERVED_SHARE = 0.2  # of a target's frames; in its first few, any range is uncertain


def track(
    navigator: VisualNavigator,
    tracker: TargetTracker,
    frames: Iterable[tuple[Frame, Sequence[Detection]]],
) -> Tracking:
    """Feed frames with their detections to a new navigator, and a tracker on its estimator.

    Detections with which the graph cannot be solved are left out, with a warning.

    Raises:
        InputError: As `VisualNavigator.add_frame` and `TargetTracker.update` do.
    """
    return track_with(navigator.add_frame, navigator, tracker, frames)


def track_with(
    add_frame: Callable[[Frame], PoseEstimate],
    navigator: VisualNavigator,
    tracker: TargetTracker,
    frames: Iterable[tuple[Frame, Sequence[Detection]]],
) -> Tracking:
    poses: list[PoseEstimate] = []
    updates, seconds = [], list[float]()
    for frame, detections in frames:
        with stopwatch(seconds.append):
            poses.append(add_frame(frame))
            depth = navigator.scene_depth
            try:
                updates.append(
                    tracker.update(frame.time, poses[-1].key, detections, scene_depth=depth)
                )
            except NoAnswerError as error:
                updates.append(TargetUpdate((), (), (f"the detections were left out: {error}",)))
    navigation = conclude(navigator, poses, seconds)
    with stopwatch(seconds.append):
        smoothed = tracker.smooth()
    navigation = replace(navigation, seconds=navigation.seconds + seconds[-1])
    warnings = [
        f"frame {i}: {text}" for i, update in enumerate(updates) for text in update.warnings
    ]
    seen = Counter(estimate.target for estimate in smoothed if estimate.seen)
    unobserved = Counter(e.target for e in smoothed if e.seen and not e.range_observed)
    warnings += [
        f"target {name}: its range is unobservable in {count} of {seen[name]} frames; "
        "give its size, the ground plane or the camera's height"
        for name, count in unobserved.items()
        if count > _UNOBSERVED_SHARE * seen[name]
    ]
    return Tracking(navigation, tuple(updates), smoothed, tuple(warnings))
