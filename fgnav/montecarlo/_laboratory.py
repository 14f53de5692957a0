"""The rendered laboratory, as a scenario for `simulate` and `bench`."""

from functools import partial
from typing import TYPE_CHECKING

import gtsam
import numpy as np

from fgnav.evaluation import pose_errors
from fgnav.io.internal import write_laboratory
from fgnav.montecarlo._scenario import Metric, Scenario
from fgnav.scenarios import Laboratory, laboratory
from fgnav.tracking import TargetEstimate, TargetFinder, TargetTracker, track, watch
from fgnav.vision import FeatureTracker, VisualNavigator

if TYPE_CHECKING:
    from fgnav.report import Report


def _from_pixels(unaided: bool, lab: Laboratory) -> dict[str, Metric]:
    navigator = VisualNavigator(lab.camera, start=gtsam.Pose3(lab.truth.poses[0]))
    tracker = TargetTracker(navigator.estimator, lab.camera, ground=lab.ground)
    frames = watch(
        zip(lab.truth.times.tolist(), lab.images(), lab.odometry, strict=True),
        FeatureTracker(lab.camera),
        TargetFinder(lab.camera),
        boxes={} if unaided else {"target": (0, lab.box)},
        movers_for=navigator if unaided else None,
    )
    result = track(navigator, tracker, frames)

    def target_errors(estimates: list[TargetEstimate]) -> Metric:
        """Of the worst target in each frame, so that a false mover shows."""
        errors = np.full(len(lab.target), np.nan)
        for estimate in estimates:
            step = np.searchsorted(lab.truth.times, estimate.time)
            errors[step] = np.fmax(
                errors[step], np.linalg.norm(estimate.position - lab.target[step])
            )
        return Metric(errors, unit="m")

    errors = np.linalg.norm(pose_errors(result.navigation.online, lab.truth)[:, 3:], axis=1)
    return {
        "camera_error": Metric(errors, unit="m"),
        "target_error": target_errors([e for update in result.updates for e in update.estimates]),
        "smoothed_target_error": target_errors(list(result.smoothed)),
        "targets": Metric(len({estimate.target for estimate in result.smoothed})),
        "returned_tracks": Metric(sum(e.returned for e in result.navigation.estimates)),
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
    laboratory,
    {"box": partial(_from_pixels, False), "unaided": partial(_from_pixels, True)},
    write=write_laboratory,
    picture=_picture,
)
