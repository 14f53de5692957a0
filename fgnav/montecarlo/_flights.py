"""The simulated flights, as scenarios for `simulate` and `bench`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import linear_sum_assignment

from fgnav.core.arrays import Floats
from fgnav.evaluation import nees, pose_errors
from fgnav.factors import Trajectory
from fgnav.io.internal import write_flight
from fgnav.montecarlo._scenario import Metric, Scenario
from fgnav.scenarios import Flight, Mover, aerial, aerial_large, aerial_multi
from fgnav.tracking import TargetTracker, Tracking, track
from fgnav.vision import METHODS, Navigation, VisualNavigator

if TYPE_CHECKING:
    from fgnav.report import Report


def _fly(method: str, flight: Flight) -> dict[str, Metric]:
    navigator = VisualNavigator(
        flight.camera,
        method=method,
        pixel_sigma=flight.pixel_sigma,
        start=flight.start,
        start_sigmas=np.repeat([1e-6, max(flight.start_sigma, 1e-6)], 3),
    )
    tracker = TargetTracker(
        navigator.estimator,
        flight.camera,
        acceleration_sigma=flight.acceleration_sigma,
        ground=flight.ground,
    )
    for mover in flight.targets:
        if mover.prior is not None:
            tracker.set_prior(mover.name, mover.prior, mover.prior_sigmas)
    result = track(navigator, tracker, zip(flight.frames, flight.detections, strict=True))
    metrics = camera_metrics(result.navigation, flight.truth)
    return metrics | (target_metrics(result, flight.targets) if flight.targets else {})


def camera_metrics(result: Navigation, truth: Trajectory) -> dict[str, Metric]:
    errors = pose_errors(result.online, truth)
    errors[0] = np.nan  # the first pose is given
    assert result.online.covariances is not None
    return {
        "camera_rmse": Metric(np.linalg.norm(errors[:, 3:], axis=1), average="rms", unit="m"),
        "orientation_rmse": Metric(
            np.linalg.norm(errors[:, :3], axis=1), average="rms", unit="rad"
        ),
        "camera_nees": Metric(nees(errors, result.online.covariances), freedom=6),
        "frame_seconds": Metric(result.frame_seconds, unit="s"),
        "seconds": Metric(result.seconds, unit="s"),
    }


def target_metrics(result: Tracking, movers: Sequence[Mover]) -> dict[str, Metric]:
    """Each true target is paired with the estimated one that has most of its detections."""
    given = [
        [
            u.assignments[row]
            for u, row in zip(result.updates, m.detections, strict=True)
            if 0 <= row < len(u.assignments)
        ]
        for m in movers
    ]
    names = sorted({name for own in given for name in own})
    counts = np.array([[own.count(name) for name in names] for own in given])
    rows, columns = linear_sum_assignment(counts, maximize=True)
    squares, consistency = np.full((2, len(movers), len(result.updates)), np.nan)
    unseen: list[float] = []
    for row, column in zip(rows, columns, strict=True):
        for step, update in enumerate(result.updates):
            for estimate in (e for e in update.estimates if e.target == names[column]):
                state = np.concatenate([estimate.position, estimate.velocity])
                error = state - movers[row].states[step]
                squares[row, step] = error[:3] @ error[:3]
                consistency[row, step] = nees(error, estimate.covariance)
                if not estimate.seen:
                    unseen.extend(error[:3] ** 2 < 9 * estimate.covariance.diagonal()[:3])
    detected = sum(np.count_nonzero(mover.detections >= 0) for mover in movers)
    metrics = {
        "target_rmse": Metric(np.sqrt(_mean_over_targets(squares)), average="rms", unit="m"),
        "target_nees": Metric(
            _mean_over_targets(consistency), freedom=6 if len(movers) == 1 else None
        ),
    }
    if len(movers) > 1:
        metrics["right_target"] = Metric(counts[rows, columns].sum() / detected)
    if unseen:
        metrics["unseen_in_3_sigma"] = Metric(np.mean(unseen))
    return metrics


def _mean_over_targets(values: Floats) -> Floats:
    return np.asarray(np.ma.masked_invalid(values).mean(axis=0).filled(np.nan))


def _picture(flight: Flight) -> "Report":
    from fgnav.report.internal import flight_report

    return flight_report(flight)


def _scenario(world: Callable[..., Flight], *default_methods: str) -> Scenario:
    methods = {method: partial(_fly, method) for method in METHODS}
    return Scenario(
        world, methods, default_methods=default_methods, write=write_flight, picture=_picture
    )


AERIAL = _scenario(aerial, "lba", "lba-classic", "ba")
AERIAL_LARGE = _scenario(aerial_large, "lba", "smart")
AERIAL_MULTI = _scenario(aerial_multi, "lba")
