"""Checks of what a recording states about its sensors, before the run."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fgnav.errors import InputError
from fgnav.factors import Camera, Trajectory
from fgnav.fusion._axes import TurnRates, axes_from_turns, rates_beside_path, sustained_rate
from fgnav.fusion._logs import ImuLog
from fgnav.solvers import Reason

DEGREES_ADVICE = "convert them to rad/s, or state their unit in the header, as in wx [deg/s]"
_FAST_TURN = 3.0  # rad/s: few robots keep up half a turn a second, and most keep up 3 degrees
_CAMERA_NOISE = 0.005  # rad/s: more than a camera's turn rates usually have on an axis
_LEAST_MISS, _LEAST_SHARE = 4 * _CAMERA_NOISE, 0.1  # rad/s, and of the turn rate
_LONGEST_BASELINE = 5.0  # metres: few vehicles are wider, and few rigs narrower than 5 cm


def baselines(rig: Sequence[Camera]) -> list[float]:
    """The distance of each further camera from the first."""
    return [rig[0].body_T_camera.range(each.body_T_camera) for each in rig[1:]]


def baseline_reasons(rig: Sequence[Camera]) -> Iterator[Reason]:
    if (longest := max(baselines(rig), default=0)) > _LONGEST_BASELINE:
        finding = f"a baseline of {longest:.4g} m is too long for a rig, and it sets the scale"
        advice = "give the calibration's translation in metres, not in millimetres or centimetres"
        yield Reason("doubtful", "camera", finding, advice)


def may_be_degrees(imu: ImuLog) -> bool:
    return sustained_rate(imu) > _FAST_TURN


def refuse_degrees(rates: TurnRates | None, other: str) -> None:
    if rates is not None and rates.are_degrees():
        raise InputError(
            f"imu: the turn rates look like deg/s, as they are {rates.ratio:.0f} times those of "
            f"the {other}; {DEGREES_ADVICE}"
        )


def find_axes(imu: ImuLog, paths: Iterable[Trajectory]) -> tuple[ImuLog | None, str, list[Reason]]:
    """The log turned to match the first of a camera's ever longer paths that shows its axes.

    Also gives what was found in words, and a reason if the two sensors disagree.
    """
    rates = None
    for path in paths:
        if turned := axes_from_turns(imu, path):
            angles = ", ".join(f"{a:.3f}" for a in turned.options["body_T_imu"].rotation().rpy())
            found = f"the camera's turns show the angles [{angles}]; its position is not estimated"
            return turned, found, []
        rates = rates_beside_path(imu, path)
    if rates is None:
        return None, "it is left out, as it covers too few first frames; give its transform", []
    if reasons := list(_disagreement(rates)):
        return None, "it is left out, as its turns disagree with the camera's", reasons
    cause = "the first frames do not turn about two axes by enough for their noise"
    return None, f"it is left out, as {cause}; give its transform", []


def _disagreement(rates: TurnRates) -> Iterator[Reason]:
    """For rates that did not show the axes. The medians ignore a few poor frames."""
    miss, turn = (np.median(np.linalg.norm(each, axis=1)) for each in (rates.misses, rates.other))
    if rates.are_degrees():
        finding = f"the turn rates look like deg/s: they are {rates.ratio:.0f} times the camera's"
        yield Reason("doubtful", "imu", finding, DEGREES_ADVICE)
    elif miss > max(_LEAST_MISS, _LEAST_SHARE * turn) or (
        miss > 2 * _CAMERA_NOISE and rates.show_axes(_CAMERA_NOISE)
    ):
        finding = (
            f"no mounting makes its turns match the camera's: they are {rates.ratio:.2f} times as "
            f"large, and {miss:.2g} rad/s off. The path is estimated without it"
        )
        advice = "check the focal length, the clocks of both, and the signs of the gyro's axes"
        yield Reason("doubtful", "imu", finding, advice)
