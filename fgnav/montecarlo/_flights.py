"""The simulated flights, as scenarios for `simulate` and `bench`."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import gtsam
import numpy as np

from fgnav.evaluation import nees, pose_errors
from fgnav.io import write_flight
from fgnav.montecarlo._scenario import Metric, Scenario
from fgnav.scenarios import Flight, aerial, aerial_large
from fgnav.vision import METHODS, VisualNavigator, navigate

if TYPE_CHECKING:
    from fgnav.report import Report


def _fly(method: str, flight: Flight) -> dict[str, Metric]:
    start = gtsam.Pose3(flight.truth.poses[0])
    navigator = VisualNavigator(
        flight.camera, method=method, pixel_sigma=flight.pixel_sigma, start=start
    )
    result = navigate(navigator, flight.frames)
    errors = pose_errors(result.online, flight.truth)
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


def _picture(flight: Flight) -> "Report":
    from fgnav.report import flight_report

    return flight_report(flight)


def _scenario(world: Callable[..., Flight], *default_methods: str) -> Scenario:
    methods = {method: partial(_fly, method) for method in METHODS}
    return Scenario(
        world, methods, default_methods=default_methods, write=write_flight, picture=_picture
    )


AERIAL = _scenario(aerial, "lba", "lba-classic", "ba")
AERIAL_LARGE = _scenario(aerial_large, "lba", "smart")
