"""A localisation's reasons for the verdict that need no description of the robot."""

from collections.abc import Iterator, Sequence

import numpy as np

from fgnav.core.arrays import Bools, Floats
from fgnav.factors import Sighting
from fgnav.solvers import Reason
from fgnav.uncertainty._log import Robot
from fgnav.uncertainty._odometry import AHEAD, RANGES, TURN
from fgnav.uncertainty._smoothed_log import WORST_TURN_SIGMA, SmoothedLog

_SET_ASIDE, _LOST = 0.15, 0.03  # the shares beyond which a run is doubtful
_LOST_FAILS, _OUTLIERS_FAIL = 0.9, 0.4  # and those of lost steps and outliers at which it fails
_LEAST_SAMPLES = 30  # independent errors, which give a sigma to about 13%
_LEAST_SIGHTINGS = 10  # of one landmark, before it is said to have moved
_WORST_BEARING, _WORST_RANGE_SHARE = 0.15, 0.15  # sigmas that no landmark sensor has
_WORST_NEAR_RANGE = 0.3  # metres, in addition to that share of the range
_WORST_SLIP = 0.5  # a second's error as a share of the usual motion
_OPEN_POSITION, _OPEN_HEADING = 3.0, 0.6  # sigmas, in metres and radians
_MOVED, _MOVED_RANGES = 1.5, 4.0  # in sigmas of one sighting, and of one range
_SURVEY_ERROR = 0.1  # metres
_OTHER_UNIT = 5.0  # feet, km/h and mph are within this factor of metres and m/s
_UNITS = "check the units of the log and the map"
# What is still plausible for a robot whose log is right: the usual value, the reach, and advice.
_PLAUSIBLE = {
    "v_scale": (1.0, 0.3, f"{_UNITS}, and the wheels' radius"),
    "omega_scale": (1.0, 0.4, "check that turns are in radians and anticlockwise"),
    "range_scale": (1.0, 0.2, _UNITS),
    "delay": (0.0, 0.75, "put the motion and the sightings on one clock"),
}


def run_reasons(
    times: Floats, lost: Bools, accepted: Sequence[Sighting], set_aside: Sequence[Sighting]
) -> Iterator[Reason]:
    """Many sightings set aside, and many steps lost."""
    total = len(accepted) + len(set_aside)
    if len(set_aside) > max(_SET_ASIDE * total, min(2, len(accepted))):
        stamps = [sighting.time for sighting in set_aside]
        yield Reason(
            "failed" if len(set_aside) > len(accepted) else "doubtful",
            "sightings",
            f"{len(set_aside)} of {total} contradict the map or the motion",
            "check the units, the mounting and the bounds",
            times=(min(stamps), max(stamps)),
        )
    if lost.mean() > _LOST:
        first, last = np.flatnonzero(lost)[[0, -1]].tolist()
        yield Reason(
            "failed" if lost.mean() > _LOST_FAILS else "doubtful",
            "regions",
            f"the robot is lost on {lost.mean():.0%} of the steps",
            "do not use the steps that are marked lost; add landmarks, or widen bounds that are "
            "too tight",
            times=(float(times[first]), float(times[last])),
            frames=(first, last),
        )


def misfits(path: SmoothedLog) -> Iterator[Reason]:
    """Where even the best robot does not explain the log."""
    yield from _poor_fit(path)
    yield from _moved_landmarks(path)


def learning_reasons(path: SmoothedLog) -> Iterator[Reason]:
    """Why the learnt robot itself may be wrong."""
    if (samples := path.samples[:2].sum()) < _LEAST_SAMPLES:
        yield Reason(
            "doubtful",
            "sightings",
            f"only {samples:.0f} measurements are left to show the noise, so the bounds are wide "
            "and uncertain",
            "learn the robot from a longer log, or describe it",
        )
    odd = [
        name
        for name, (usual, reach, _) in _PLAUSIBLE.items()
        if abs(path.value(name) - usual) > reach + path.sigma(name)
    ]
    for name in [] if _is_one_other_unit(path, odd) else odd:
        (usual, _, advice), value = _PLAUSIBLE[name], path.value(name)
        finding = f"the log fits best with {name} = {value:.3g}"
        yield Reason("failed" if usual and value < 0.1 else "doubtful", "robot", finding, advice)


def _is_one_other_unit(path: SmoothedLog, odd: list[str]) -> bool:
    """Whether only speeds or only ranges are off. The other then confirms the map's unit."""
    has_ranges = any(sighting.range is not None for sighting in path.sightings)
    if not has_ranges or odd not in (["v_scale"], ["range_scale"]):
        return False
    return 1 / _OTHER_UNIT < path.value(odd[0]) < _OTHER_UNIT


def unit_warnings(robot: Robot) -> Iterator[str]:
    """For a learnt robot's scales that look like another unit."""
    scales = {"range_scale": robot.sensor.range_scale} if robot.sensor else {}
    if robot.velocity_noise is not None:
        scales["v_scale"] = robot.velocity_noise.v_scale
    for name, value in scales.items():
        usual, reach, advice = _PLAUSIBLE[name]
        if abs(value - usual) > reach:
            yield f"the robot was learnt with {name} = {value:.3g}, which corrects it; {advice}"


def _poor_fit(path: SmoothedLog) -> Iterator[Reason]:
    ranges = [sighting.range for sighting in path.sightings if sighting.range is not None]
    usual_range = float(np.median(np.abs(ranges or [1.0])))
    limits = _WORST_BEARING, _WORST_RANGE_SHARE * usual_range + _WORST_NEAR_RANGE
    for column, (name, unit) in enumerate((("bearings", "rad"), ("ranges", "m"))):
        errors = path.errors[path.inliers[:, column], column]
        rms = float(np.linalg.norm(errors)) / max(len(errors), 1) ** 0.5
        noise = max(path.sigmas[column], rms)
        if path.samples[column] > 3 and noise > limits[column]:
            yield Reason(
                "failed",
                "sightings",
                f"no path fits the {name} better than to {noise:.2f} {unit}",
                f"{_UNITS}, the landmarks' ids, and that bearings and omega are radians "
                "anticlockwise",
            )
    if path.sigmas[TURN] >= WORST_TURN_SIGMA:
        yield Reason("failed", "odometry", "no path fits both it and the sightings", _UNITS)
    if (wrong := path.outliers).mean() > _SET_ASIDE:
        yield Reason(
            "failed" if wrong.mean() > _OUTLIERS_FAIL else "doubtful",
            "sightings",
            f"{wrong.sum()} of {len(wrong)} fit no path",
            "check the landmarks' ids and places",
            times=_span(path.times[path.nodes[wrong]]),
        )
    if path.odometry.commanded or np.ptp(path.times) < 10:
        return
    errors = path.velocity_errors(path.parameters[:4])
    motion = path.velocity_errors(np.zeros(4))
    missed, usual = (np.sqrt(np.mean(each[:, ::2] ** 2, axis=0)) for each in (errors, motion))
    for name, source, error, size in zip(("v", "omega"), (AHEAD, TURN), missed, usual, strict=True):
        if error > _WORST_SLIP * size + 0.03 and path.samples[source] > _LEAST_SAMPLES:
            yield Reason(
                "doubtful",
                "odometry",
                f"{name} errs by {error / size:.0%} of the motion that the sightings show",
                "check its unit and sign, and that both are on one clock",
            )


def _moved_landmarks(path: SmoothedLog) -> Iterator[Reason]:
    """A landmark whose sightings mostly fit no path, or put it elsewhere by more than the noise."""
    names = np.array([sighting.landmark for sighting in path.sightings])
    least = max(_MOVED_RANGES * path.sigmas[RANGES] * bool(path.samples[RANGES]), _SURVEY_ERROR)
    for name in np.unique(names).tolist():
        own = np.flatnonzero(names == name)
        if len(own) < _LEAST_SIGHTINGS or len(own) == len(names):
            continue
        times = _span(path.times[path.nodes[own]])
        shift, sigmas = path.shifts.get(name, (0.0, 0.0))
        if sigmas > 2 * _MOVED or (sigmas > _MOVED and shift > least):
            finding = f"its sightings put it {shift:.2f} m from its place in the map"
        elif (share := path.outliers[own].mean()) > 0.5:
            finding = f"{share:.0%} of its sightings fit no path"
        else:
            continue
        advice = "survey it again, or take it out of the map"
        yield Reason("doubtful", f"landmark {name}", finding, advice, times=times)


def ambiguous_start(path: SmoothedLog) -> Iterator[Reason]:
    """Without a given start, the path can turn about one landmark, or mirror in two beacons."""
    sigmas = np.sqrt(np.median(path.pose_covariances.diagonal(axis1=1, axis2=2), axis=0))
    count = len({sighting.landmark for sighting in path.sightings})
    needed = 2 if np.isfinite(path.errors).all(axis=1).any() else 3
    if count < needed or sigmas[:2].max() > _OPEN_POSITION or sigmas[2] > _OPEN_HEADING:
        yield Reason(
            "failed" if count < 2 else "doubtful",
            "start",
            f"sightings of {count} of the landmarks leave it open, and other paths may fit as well",
            "give the start, or let the robot move and see more landmarks",
        )


def _span(times: Floats) -> tuple[float, float]:
    return float(times.min()), float(times.max())
