"""A robot's parameters, sigmas and bounds from its own log, without ground truth."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.planar import wrap_all
from fgnav.errors import NoAnswerError
from fgnav.factors import Sensor, Terrain, VelocityNoise
from fgnav.factors.internal import SIGMAS, between, compose
from fgnav.solvers import Verdict
from fgnav.uncertainty._evidence import learning_reasons, misfits
from fgnav.uncertainty._log import FRAME_SIGMAS, Robot, RobotLog
from fgnav.uncertainty._meadows import MeadowMap
from fgnav.uncertainty._odometry import AHEAD, BEARINGS, DRIFT, RANGES, SIDEWAYS, TURN
from fgnav.uncertainty._region import Region
from fgnav.uncertainty._smoothed_log import PARAMETERS, SmoothedLog
from fgnav.uncertainty._smoothing import smooth_log, usable_sightings
from fgnav.uncertainty._spans import Odometer

# The share of errors that a bound holds. Odometry's is lower: where it passes its bound, the
# region that it started from mostly has room to spare.
_SIGHTINGS_HELD, _MOTION_HELD = 0.999, 0.99
SIGNIFICANT_SIGMAS = 4.0  # by which a learnt value must differ from another
_LEAST_SAMPLES = 4.0  # degrees of freedom; Student's quantile explodes with fewer
_SKEW = 0.15  # radians by which wheels may run askew of the body
_START_SIGMAS, _LEAST_START = 5.0, 0.2  # the first region's size; the second in metres and radians
# Readings are taken for rest if they stay below this share of the usual top speed for so long.
_SLOW_SHARE, _REST_SECONDS = 0.15, 3.0
_SPANS = 4, 8, 16, 32, 64  # in seconds, or in rows if those are longer
_LEAST_SPANS = 8  # of the shortest; less motion than that says nothing of how errors add up
_CARRIED_SIGMAS = 20  # an error of odometry beyond this is a robot that was carried, and no noise


@dataclass(frozen=True, eq=False)
class RobotFit:
    """What `learn_robot` found.

    Attributes:
        robot: For `localize`, and for `fgnav.io.write_robot`.
        start: A region that holds the log's first pose.
        sigmas: Of `v_scale`, `omega_scale`, `omega_offset`, `delay`, `x`, `y`, `yaw`,
            `range_offset` and `range_scale`, by these names and in their units.
        verdict: Whether one robot and the map explain the log.
    """

    robot: Robot
    start: Region
    sigmas: dict[str, float]
    verdict: Verdict


def learn_robot(log: RobotLog, meadows: MeadowMap, *, start: Region | None = None) -> RobotFit:
    """Smooth the whole log with the robot among the unknowns, and study the residuals.

    The body's origin is the point that does not slide sideways in a turn, its x axis is the
    direction of travel, and times are those of the sightings' clock. Fewer samples give wider
    bounds.

    Args:
        start: Where the log begins, if that is known.

    Raises:
        NoAnswerError: The log has no sightings to learn from.
    """
    if not usable_sightings(log):
        raise NoAnswerError("a robot cannot be learnt from a log without sightings")
    return fit_of(smooth_log(log, meadows.landmarks, start), log)


def fit_of(path: SmoothedLog, log: RobotLog) -> RobotFit:
    sensor = _sensor(path)
    origin_sigma, heading_sigma = _frame_sigmas(path, sensor)
    if log.velocities is not None:
        # Either clock may be the late one, so the whole delay's motion counts as three sigmas.
        v, omega = np.sqrt(np.mean(log.velocities**2, axis=0)) * path.value("delay") / SIGMAS
        origin_sigma, heading_sigma = math.hypot(origin_sigma, v), math.hypot(heading_sigma, omega)
    motion = _terrain(path) if log.velocities is None else _velocity_noise(path, log)
    robot = Robot(sensor=sensor, origin_sigma=origin_sigma, heading_sigma=heading_sigma, **motion)
    sigmas = {name: path.sigma(name) for name in PARAMETERS}
    verdict = Verdict([*misfits(path), *learning_reasons(path)])
    return RobotFit(robot, start_of(path, sensor), sigmas, verdict)


def start_of(path: SmoothedLog, sensor: Sensor) -> Region:
    """Around the first pose of a body on which the sensor is mounted as given."""
    first = as_mounted(path, sensor)[0]
    sigmas = _START_SIGMAS * np.sqrt(path.pose_covariances[0].diagonal())
    reach, turn = max(math.hypot(*sigmas[:2]), _LEAST_START), max(sigmas[2], _LEAST_START)
    return Region.around(first, reach, min(turn, math.pi))


def as_mounted(path: SmoothedLog, sensor: Sensor) -> Floats:
    """(n, 3): the path of a body on which the sensor is mounted as given, and not as learnt."""
    has_bearings = np.isfinite(path.errors[:, 0]).any()
    learnt = path.value("x"), path.value("y"), path.value("yaw")
    given = sensor.x, sensor.y, sensor.yaw if has_bearings else learnt[2]
    x, y, turn = compose(learnt, between(given, (0.0, 0.0, 0.0)))
    shift = (x + 1j * y) * np.exp(1j * path.poses[:, 2])
    return np.asarray(path.poses + np.column_stack([shift.real, shift.imag, 0 * shift.real + turn]))


def _sigmas_for(samples: float, held: float) -> float:
    """How many sigmas a bound needs if the sigma came from so many errors: Student's t."""
    from scipy.special import stdtrit

    return float(stdtrit(max(samples, _LEAST_SAMPLES), (1 + held) / 2))


def _bound(errors: Floats, sigma: float, samples: float, bias_sigma: float, held: float) -> float:
    """The larger of the Gaussian bound and of what the errors show, with the model's own error."""
    seen = float(np.quantile(np.abs(errors), held)) if len(errors) else 0.0
    return math.hypot(max(_sigmas_for(samples, held) * sigma, seen), FRAME_SIGMAS * bias_sigma)


def _sensor(path: SmoothedLog) -> Sensor:
    options: dict[str, Any] = {name: path.value(name) for name in ("x", "y")}

    def sigma_and_bound(errors: Floats, source: int, bias: float) -> tuple[float, float]:
        sigma = max(math.sqrt(errors @ errors / max(len(errors), 1)), float(path.sigmas[source]))
        samples = float(path.samples[source]) * path.independent_share
        return sigma, _bound(errors, sigma, samples, bias, _SIGHTINGS_HELD)

    has_bearings, has_ranges = (np.isfinite(own).any() for own in path.errors.T)
    if has_bearings:
        errors = path.errors[path.inliers[:, BEARINGS], BEARINGS]
        sigma, bound = sigma_and_bound(errors, BEARINGS, 0.0)
        yaw = math.remainder(path.value("yaw"), math.tau)
        options |= {"yaw": yaw, "bearing_sigma": sigma, "bearing_bound": min(bound, 1.0)}
    if has_ranges:
        used, scale = path.inliers[:, RANGES], max(path.value("range_scale"), 1e-3)
        ranges = np.array([s.range for s in path.sightings], dtype=float)
        errors, usual = path.errors[used, RANGES], np.array([1, np.nanmedian(ranges)])
        bias = math.sqrt(usual @ path.parameter_covariance[7:, 7:] @ usual)
        if knee := path.range_knee:
            errors = errors / np.maximum(ranges[used] / knee, 1)
            bias /= max(usual[1] / knee, 1)
        sigma, bound = sigma_and_bound(errors, RANGES, bias)
        options |= {"range_offset": path.value("range_offset"), "range_scale": scale}
        options |= {"range_sigma": sigma / scale, "range_bound": bound / scale, "range_knee": knee}
    return Sensor(correlation_time=path.correlation_time, **options)


def _frame_sigmas(path: SmoothedLog, sensor: Sensor) -> tuple[float, float]:
    """How well the log tells where the body is from its sensor.

    A sensor that is slightly turned leaves the same log as wheels that run slightly askew, so the
    body's own axis may be either's. And an arm that the log does not show for sure may be none.
    """
    origin = math.sqrt(np.linalg.eigvalsh(path.parameter_covariance[4:6, 4:6])[-1])
    if (arm := math.hypot(sensor.x, sensor.y)) < SIGNIFICANT_SIGMAS * origin:
        origin = math.hypot(origin, arm / 2)
    if sensor.bearing_sigma is None:
        return origin, 0.0
    skew = abs(math.remainder(sensor.yaw, math.pi / 2))
    return origin, math.hypot(path.sigma("yaw"), skew / 2 if skew < _SKEW else 0.0)


def _velocity_noise(path: SmoothedLog, log: RobotLog) -> dict[str, Any]:
    """Sigmas and bounds are of the mean error over a second, or over a row if it is longer."""
    assert log.velocities is not None
    usual = max(float(np.median(np.diff(log.times))), 1.0) if len(log.times) > 1 else 1.0
    errors = path.velocity_errors(path.parameters[:4])
    v, omega = np.abs(log.velocities).max(axis=0)
    turning = math.hypot(omega * path.sigma("omega_scale"), path.sigma("omega_offset"))
    kinds = (
        ("v", AHEAD, v * path.sigma("v_scale")),
        ("side", SIDEWAYS, 0),
        ("omega", TURN, turning),
    )
    options = {name: path.value(name) for name in PARAMETERS[:4]}
    for name in ("v_scale", "omega_scale"):
        options[name] = max(options[name], 1e-3)  # a wrong sign is among the verdict's reasons
    for (name, source, bias), own in zip(kinds, errors.T, strict=True):
        sigma = float(path.sigmas[source]) / math.sqrt(usual)
        own = own[np.abs(own) < _CARRIED_SIGMAS * sigma]
        options[f"{name}_sigma"] = sigma
        options[f"{name}_bound"] = _bound(
            own, sigma, float(path.samples[source]), bias, _MOTION_HELD
        )
    noise_at_rest = 2 * path.sigmas[[AHEAD, TURN]] + [0, abs(options["omega_offset"])]
    rest = _rest_readings(path, log.times, log.velocities, noise_at_rest)
    noise = VelocityNoise(correlation_time=usual, **options, **rest)
    return {"velocity_noise": noise, "span_exponent": _span_exponent(path, noise)}


def _span_exponent(path: SmoothedLog, noise: VelocityNoise) -> float:
    """The least exponent whose bounds hold the path's errors, over spans of each length.

    A span of T seconds whose error is the share s of its summed bounds needs 1 + log s / log T.
    A short log shows few of them, so s is widened by Student's t for its number of middling spans.
    The exponent is never less than that of independent errors: a smoothed path hides part of them.
    """
    ends = np.unique(np.floor(path.times - path.times[0]), return_index=True)[1]
    times, poses = path.times[ends], path.poses[ends]
    bounds = math.hypot(noise.v_bound or 0, noise.side_bound or 0), noise.omega_bound or 0
    readings, steps = [Odometer()], path.odometry.steps(times, path.parameters[:4])
    for (ahead, left, turn), seconds in zip(steps.tolist(), np.diff(times).tolist(), strict=True):
        moving = seconds * (
            abs(ahead) > noise.rest_v * seconds or abs(turn) > noise.rest_omega * seconds
        )
        readings.append(
            readings[-1].after((ahead, left, turn), moving * bounds[0], moving * bounds[1], seconds)
        )
    if readings[-1].seconds < _LEAST_SPANS * _SPANS[0]:
        return 1.0
    exponent, known = 0.5, list(zip(readings, poses.tolist(), strict=True))
    spans = len(known) / float(np.median(_SPANS))
    margin = _sigmas_for(spans - 1, _MOTION_HELD) / _sigmas_for(math.inf, _MOTION_HELD)
    for length in _SPANS:
        needed = [
            1 + math.log(margin * start.share_used(end, first, last) + 1e-9) / math.log(seconds)
            for (start, first), (end, last) in zip(known, known[length:], strict=False)
            if (seconds := end.seconds - start.seconds) > max(length / 2, _SPANS[0] - 1)
        ]
        exponent = max(exponent, float(np.quantile(needed or [0], _MOTION_HELD)))
    return min(exponent, 1.0)


def _rest_readings(
    path: SmoothedLog, times: Floats, velocities: Floats, noise: Floats
) -> dict[str, float]:
    """The largest readings at rest, if the path stands still wherever they stay that small."""
    sizes = np.abs(velocities)
    slow = (sizes <= np.minimum(noise, _SLOW_SHARE * np.quantile(sizes, 0.95, axis=0))).all(axis=1)
    if not (stretches := _long_stretches(slow, times)):
        return {}
    limits = np.quantile(np.vstack([sizes[a:b] for a, b in stretches]), 0.9, axis=0)
    for a, b in _long_stretches((sizes <= limits).all(axis=1), times):
        ends = np.searchsorted(path.times, times[[a, b - 1]]).clip(max=len(path.times) - 1)
        moved = np.diff(path.poses[ends], axis=0)[0]
        moved[2] = wrap_all(moved[2])
        if np.any(moved**2 > SIGMAS**2 * path.pose_covariances[ends].sum(axis=0).diagonal()):
            return {}
    return {"rest_v": float(limits[0]), "rest_omega": float(limits[1])}


def _long_stretches(chosen: Any, times: Floats) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    return [(a, b) for a, b in edges.tolist() if times[b - 1] - times[a] >= _REST_SECONDS]


def _terrain(path: SmoothedLog) -> dict[str, Any]:
    """One terrain for the whole log. Each sigma is widened by its own uncertainty."""
    sigmas = _sigmas_for(math.inf, _SIGHTINGS_HELD)

    def widened(source: int, bias: float = 0.0) -> float:
        needed = _sigmas_for(float(path.samples[source]), _SIGHTINGS_HELD)
        return math.hypot(float(path.sigmas[source]) * needed / sigmas, bias)

    terrain = Terrain(
        "learnt",
        loss=1 - max(path.value("v_scale"), 1e-3),
        loss_sigma=widened(AHEAD, path.sigma("v_scale")),
        turn_loss=1 - max(path.value("omega_scale"), 1e-3),
        turn_loss_sigma=widened(TURN, path.sigma("omega_scale")),
        drift_sigma=widened(DRIFT),
        skitter_sigma=math.sqrt(2) * widened(SIDEWAYS),
    )
    return {"terrain": terrain, "sigmas": sigmas}
