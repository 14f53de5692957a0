"""The rendered laboratory, as a scenario for `simulate` and `bench`."""

from functools import partial
from typing import TYPE_CHECKING

import gtsam
import numpy as np

from fgnav.evaluation import pose_errors
from fgnav.factors import Trajectory
from fgnav.io.internal import write_laboratory
from fgnav.montecarlo._flights import online_path
from fgnav.montecarlo._scenario import Metric, Scenario
from fgnav.scenarios import Laboratory, laboratory
from fgnav.tracking import TargetEstimate, TargetFinder, TargetTracker, Tracking, track, watch
from fgnav.vision import FeatureTracker, Navigation, VisualNavigator

if TYPE_CHECKING:
    from fgnav.report import Report


_METRICS = {
    "camera_error": ("m", "The online position's mean error"),
    "target_error": ("m", "The same for the worst target of each frame"),
    "smoothed_target_error": ("m", "That error after smoothing"),
    "targets": ("count", "How many targets were found; there is one"),
    "returned_tracks": ("count", "How many tracks came back and closed a loop"),
}


def _from_pixels(unaided: bool, lab: Laboratory) -> Tracking:
    navigator = VisualNavigator(lab.camera, start=gtsam.Pose3(lab.truth.poses[0]))
    tracker = TargetTracker(navigator.estimator, lab.camera, ground=lab.ground)
    frames = watch(
        zip(lab.truth.times.tolist(), lab.images(), lab.odometry, strict=True),
        FeatureTracker(lab.camera),
        TargetFinder(lab.camera),
        boxes={} if unaided else {"target": (0, lab.box)},
        movers_for=navigator if unaided else None,
    )
    return track(navigator, tracker, frames)


def _score(lab: Laboratory, result: Tracking | Navigation | Trajectory) -> dict[str, Metric]:
    errors = pose_errors(online_path(result, lab.truth), lab.truth)
    metrics = {"camera_error": Metric(np.linalg.norm(errors[:, 3:], axis=1), unit="m")}
    if not isinstance(result, Tracking):
        return metrics

    def target_errors(estimates: list[TargetEstimate]) -> Metric:
        """Of the worst target in each frame, so that a false mover shows."""
        errors = np.full(len(lab.target), np.nan)
        for estimate in estimates:
            step = np.searchsorted(lab.truth.times, estimate.time)
            errors[step] = np.fmax(
                errors[step], np.linalg.norm(estimate.position - lab.target[step])
            )
        return Metric(errors, unit="m")

    returned = sum(estimate.returned for estimate in result.navigation.estimates)
    return metrics | {
        "target_error": target_errors([e for update in result.updates for e in update.estimates]),
        "smoothed_target_error": target_errors(list(result.smoothed)),
        "targets": Metric(len({estimate.target for estimate in result.smoothed}), unit="count"),
        "returned_tracks": Metric(returned, unit="count"),
    }


def _picture(lab: Laboratory) -> "Report":
    from fgnav.report import Report

    report = Report("Rendered laboratory")
    with report.figure("From above, and an image", height=3.6) as figure:
        above, view = figure.subplots(1, 2)
        above.plot(*lab.truth.positions[:, :2].T, label="camera")
        above.plot(*lab.target[:, :2].T, label="target")
        above.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
        above.legend()
        view.imshow(next(lab.images()), cmap="gray")
        view.set_axis_off()
    return report


LABORATORY = Scenario(
    laboratory, {}, score=_score, metrics=_METRICS, write=write_laboratory, picture=_picture
).with_methods({"box": partial(_from_pixels, False), "unaided": partial(_from_pixels, True)})
