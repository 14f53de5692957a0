"""A whole recording through a navigator: both trajectories, the timing, and what went wrong."""

from collections.abc import Iterable
from itertools import groupby

import numpy as np

from fgnav.core.timing import stopwatch
from fgnav.errors import NoAnswerError
from fgnav.factors import Frame
from fgnav.solvers.internal import Navigation, PoseEstimate, online_trajectory
from fgnav.vision._navigator import VisualNavigator

_NOTABLE_SHIFT = 0.02  # radians; smaller corrections are usual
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
    record, repeated = navigator._record, navigator._repeats.frames
    if not navigator.metric and not record.scale_is_open:
        warnings.append("scale is arbitrary: one camera cannot measure it without odometry")
    for status, group in groupby(range(len(statuses)), key=statuses.__getitem__):
        if status in _STRETCHES:
            first, *rest = group
            span = f"frames {first} to {rest[-1]}" if rest else f"frame {first}"
            if rest or first not in repeated:
                warnings.append(f"{span}: {_STRETCHES[status]}")
            if status == "coasting":
                breaks.append(first)
    warnings += [
        f"frames {first} to {last}: no track carries the scale, which holds to {sigma:.0%}"
        for first, last, sigma in record.restarts
    ]
    if (shutter := record.scene.shutter) is not None and shutter.readout:
        warnings.append(
            f"the tracks show a rolling shutter of {shutter.readout:.0%} of a frame period; "
            "they were corrected for it, and each pose is that of its image's middle row"
        )
    shift = record.scene.lens.largest_shift(record.scene.camera)
    if shift > _NOTABLE_SHIFT * record.scene.camera.fx:
        warnings.append(
            f"the tracks show the calibration to be off by up to {shift:.1f} px, and were "
            "corrected for that"
        )
    if repeated:
        warnings.append(
            f"{len(repeated)} frames, from frame {repeated[0]} on, repeat the pixels of the frame "
            "before although the camera moves; those pixels were left out"
        )
    warnings += [f"frame {i}: {text}" for i, e in enumerate(estimates) for text in e.warnings]
    if (
        noise := float(np.median([e.pixel_noise for e in estimates]))
    ) > 1.5 * navigator.pixel_sigma:
        warnings.append(
            f"the residuals show {noise:.2f} px of noise, more than the pixel sigma of "
            f"{navigator.pixel_sigma:g}: the sigma is too small, or the calibration is off"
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
        lens_correction=shift,
    )
