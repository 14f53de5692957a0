"""The simulated flights, as scenarios for `simulate` and `bench`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import linear_sum_assignment

from fgnav.core.arrays import Floats
from fgnav.evaluation import nees, pose_errors
from fgnav.factors import Trajectory
from fgnav.io.internal import write_flight
from fgnav.montecarlo._scenario import Metric, Scenario, not_scored
from fgnav.scenarios import Flight, Mover, aerial, aerial_large, aerial_multi
from fgnav.tracking import TargetTracker, Tracking, track
from fgnav.vision import METHODS, Navigation, VisualNavigator

if TYPE_CHECKING:
    from fgnav.report import Report


CAMERA_METRICS = {
    "camera_rmse": ("m", "The online position's error"),
    "orientation_rmse": ("rad", "The online orientation's error"),
    "camera_nees": ("", "The online pose's NEES; 6 is consistent"),
    "frame_seconds": ("s", "The time of each frame"),
}
_TARGET_METRICS = {
    "target_rmse": ("m", "The online error of the targets' positions"),
    "target_nees": ("", "The NEES of their positions and velocities; 6 is consistent"),
    "right_target": ("", "With several targets: the share of detections that go to the right one"),
    "unseen_in_3_sigma": ("", "The share of an unseen target's errors within three sigmas"),
}


def _fly(method: str, flight: Flight) -> Tracking:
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
    return track(navigator, tracker, zip(flight.frames, flight.detections, strict=True))


def _score(flight: Flight, estimate: Tracking | Navigation | Trajectory) -> dict[str, Metric]:
    metrics = camera_metrics(estimate, flight.truth)
    if isinstance(estimate, Tracking) and flight.targets:
        metrics |= _target_metrics(estimate, flight.targets)
    return metrics


def online_path(estimate: Tracking | Navigation | Trajectory, truth: Trajectory) -> Trajectory:
    """It must be whole, or a method would gain by leaving out its worst poses."""
    navigation = estimate.navigation if isinstance(estimate, Tracking) else estimate
    path = navigation.online if isinstance(navigation, Navigation) else navigation
    if not isinstance(path, Trajectory) or len(path) != len(truth):
        wanted = f"a Trajectory, Navigation or Tracking with all {len(truth)} poses"
        raise not_scored(estimate, wanted)
    return path


def camera_metrics(
    estimate: Tracking | Navigation | Trajectory, truth: Trajectory
) -> dict[str, Metric]:
    path = online_path(estimate, truth)
    errors = pose_errors(path, truth)
    errors[0] = np.nan  # the first pose is given
    metrics = {
        "camera_rmse": Metric(np.linalg.norm(errors[:, 3:], axis=1), average="rms", unit="m"),
        "orientation_rmse": Metric(
            np.linalg.norm(errors[:, :3], axis=1), average="rms", unit="rad"
        ),
    }
    if path.covariances is not None:
        later = nees(errors[1:], path.covariances[1:])
        metrics["camera_nees"] = Metric(np.append(np.nan, later), freedom=6)
    navigation = estimate.navigation if isinstance(estimate, Tracking) else estimate
    if isinstance(navigation, Navigation):
        metrics["frame_seconds"] = Metric(navigation.frame_seconds, unit="s")
        metrics["seconds"] = Metric(navigation.seconds, unit="s")
    return metrics


def _target_metrics(result: Tracking, movers: Sequence[Mover]) -> dict[str, Metric]:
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
    metrics = CAMERA_METRICS | _TARGET_METRICS
    bare = Scenario(world, {}, score=_score, metrics=metrics, write=write_flight, picture=_picture)
    methods = {method: partial(_fly, method) for method in METHODS}
    return replace(bare.with_methods(methods), default_methods=default_methods)


AERIAL = _scenario(aerial, "lba", "lba-classic", "ba")
AERIAL_LARGE = _scenario(aerial_large, "lba", "smart")
AERIAL_MULTI = _scenario(aerial_multi, "lba")
