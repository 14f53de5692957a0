"""A whole recording through a navigator: both trajectories, the timing, and what went wrong."""

from collections.abc import Iterable
from itertools import groupby

import numpy as np

from fgnav.core.timing import stopwatch
from fgnav.errors import NoAnswerError
from fgnav.factors import Frame
from fgnav.solvers.internal import Navigation, PoseEstimate, online_trajectory
from fgnav.vision._navigator import VisualNavigator

_STRETCHES = {
    "coasting": "no tracks link to earlier frames; the pose coasts and its covariance widens",
    "rotation-only": "no parallax; only the rotation is measured, and translation is unobservable",
}


def navigate(navigator: VisualNavigator, frames: Iterable[Frame]) -> Navigation:
    """Feed all frames to a new navigator, and smooth."""
    estimates: list[PoseEstimate] = []
    seconds: list[float] = []
    for frame in frames:
        with stopwatch(seconds.append):
            estimates.append(navigator.add_frame(frame))
    return conclude(navigator, estimates, seconds)


def conclude(
    navigator: VisualNavigator, estimates: list[PoseEstimate], frame_seconds: list[float]
) -> Navigation:
    if not estimates:
        raise NoAnswerError("there are no frames")
    seconds = list(frame_seconds)
    with stopwatch(seconds.append):
        smoothed = navigator.smooth()
    statuses = navigator.statuses
    warnings, breaks = [], []
    if not navigator.metric:
        warnings.append("scale is arbitrary: one camera cannot measure it without odometry")
    for status, group in groupby(range(len(statuses)), key=statuses.__getitem__):
        if status in _STRETCHES:
            first, *rest = group
            span = f"frames {first} to {rest[-1]}" if rest else f"frame {first}"
            warnings.append(f"{span}: {_STRETCHES[status]}")
            if status == "coasting":
                breaks.append(first)
    warnings += [f"frame {i}: {text}" for i, e in enumerate(estimates) for text in e.warnings]
    if (
        noise := float(np.median([e.pixel_noise for e in estimates]))
    ) > 1.5 * navigator.pixel_sigma:
        warnings.append(
            f"the residuals show {noise:.2f} px of noise, more than the pixel sigma of "
            f"{navigator.pixel_sigma:g}: the covariances are too small, or the calibration is off"
        )
    return Navigation(
        smoothed,
        online_trajectory(estimates),
        tuple(estimates),
        np.array(frame_seconds),
        sum(seconds),
        navigator.metric,
        tuple(breaks),
        tuple(warnings),
        verdict=navigator.smoother.verdict(),
    )
