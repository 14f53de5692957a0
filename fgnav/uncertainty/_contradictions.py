"""Where a log contradicts the robot that it was given, and which values would fit."""

import math
from collections.abc import Iterator

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.planar import wrap
from fgnav.factors import Sensor, VelocityNoise
from fgnav.factors.internal import bound_and_sigma
from fgnav.solvers import Reason
from fgnav.uncertainty._learning import SIGNIFICANT_SIGMAS, as_mounted
from fgnav.uncertainty._localization import Localization
from fgnav.uncertainty._log import Robot
from fgnav.uncertainty._odometry import AHEAD, SIDEWAYS, TURN
from fgnav.uncertainty._smoothed_log import SmoothedLog

_LEAST_SAMPLES, _LEAST_MOTION_SAMPLES = 30, 15  # fewer independent errors contradict nothing
_SIGHTINGS_BEYOND, _MOTION_BEYOND = 0.03, 0.08  # the shares of errors that may pass their bounds
_BEYOND_SIGMA = 2.5  # their RMS, in sigmas
_OUTSIDE = 0.05  # the share of regions that may miss the smoothed path, which errs too
_CHECKED_REGIONS = 1000  # about so many, evenly spaced, give that share well enough


def contradictions(
    path: SmoothedLog, given: Robot, learnt: Robot, result: Localization
) -> Iterator[Reason]:
    """The smoothed path stands in for the truth: it needs nothing of `given`."""
    if path.samples[:2].sum() < _LEAST_SAMPLES or not (given.sensor and learnt.sensor):
        return
    yield from _of_mounting(path, given.sensor, learnt.sensor)
    yield from _of_sightings(path, given.sensor, learnt.sensor)
    if given.velocity_noise and learnt.velocity_noise:
        yield from _of_velocities(path, given.velocity_noise, learnt.velocity_noise)
    yield from _of_regions(path, given.sensor, result)


def _values(part: Sensor | VelocityNoise, *names: str) -> str:
    return "try " + ", ".join(f"{name} = {getattr(part, name):.3g}" for name in names)


def _of_mounting(path: SmoothedLog, given: Sensor, learnt: Sensor) -> Iterator[Reason]:
    """A wrong mounting moves the whole path, and matters once that passes the sensor's bounds."""
    reach = bound_and_sigma(given.range_bound, given.range_sigma)[0] / 2 or 0.05
    for name in ("x", "y", "yaw") if learnt.bearing_sigma else ("x", "y"):
        off, allowed = getattr(given, name) - getattr(learnt, name), reach
        if name == "yaw":
            off, allowed = wrap(off), bound_and_sigma(given.bearing_bound, given.bearing_sigma)[0]
        if abs(off) > max(allowed, SIGNIFICANT_SIGMAS * path.sigma(name)):
            finding = f"the log contradicts the mounting {name} = {getattr(given, name):g}"
            yield Reason("doubtful", "sensor", finding, _values(learnt, name))


def _of_sightings(path: SmoothedLog, given: Sensor, learnt: Sensor) -> Iterator[Reason]:
    for column, name in enumerate(("bearing", "range")):
        if not (used := path.inliers[:, column]).any():
            continue
        errors, keys = path.errors[used, column], [f"{name}_sigma", f"{name}_bound"]
        bound, sigma = bound_and_sigma(getattr(given, keys[1]), getattr(given, keys[0]))
        if name == "range":
            measured = np.array([s.range for s in path.sightings], dtype=float)[used]
            distances = (measured + errors - learnt.range_offset) / learnt.range_scale
            errors = distances - (measured - given.range_offset) / given.range_scale
            sure = math.hypot(path.sigma("range_offset"), path.sigma("range_scale")) < bound
            errors = errors if sure else path.errors[used, column]
            errors = errors / np.maximum(measured / (given.range_knee or math.inf), 1)
            keys += ["range_offset", "range_scale", *(["range_knee"] if learnt.range_knee else [])]
        if finding := _excess(errors, bound, sigma, _SIGHTINGS_BEYOND):
            yield Reason("doubtful", "sensor", finding.format(name), _values(learnt, *keys))


def _of_velocities(
    path: SmoothedLog, given: VelocityNoise, learnt: VelocityNoise
) -> Iterator[Reason]:
    own = np.array([given.v_scale, given.omega_scale, given.omega_offset, given.delay])
    errors = path.velocity_errors(own)
    also = {"v": ["v_scale"], "side": [], "omega": ["omega_scale", "omega_offset", "delay"]}
    kinds = zip(also.items(), errors.T, path.samples[[AHEAD, SIDEWAYS, TURN]], strict=True)
    for (name, others), values, samples in kinds:
        sigma = getattr(given, f"{name}_sigma") or given.v_sigma
        bound = bound_and_sigma(getattr(given, f"{name}_bound"), sigma)[0]
        if min(len(values), samples) >= _LEAST_MOTION_SAMPLES and (
            finding := _excess(values, bound, sigma, _MOTION_BEYOND)
        ):
            keys = f"{name}_sigma", f"{name}_bound", *others, "correlation_time"
            yield Reason("doubtful", "odometry", finding.format(name), _values(learnt, *keys))


def _excess(errors: Floats, bound: float, sigma: float, share: float) -> str | None:
    beyond, rms = np.abs(errors) > bound, float(np.sqrt(np.mean(errors**2)))
    if beyond.mean() > share and beyond.sum() > 2:
        return f"the log contradicts the {{}} bound of {bound:.3g}: {beyond.mean():.0%} exceed it"
    if rms > _BEYOND_SIGMA * sigma:
        return f"the log contradicts the {{}} sigma of {sigma:.3g}: the RMS error is {rms:.3g}"
    return None


def _of_regions(path: SmoothedLog, sensor: Sensor, result: Localization) -> Iterator[Reason]:
    """Steps at which the smoothed path is outside the region by more than its own sigma."""
    steps = np.searchsorted(result.times, path.times - 1e-6).clip(max=len(result.times) - 1)
    shared = np.flatnonzero(np.abs(result.times[steps] - path.times) < 1e-6)
    shared = shared[:: max(len(shared) // _CHECKED_REGIONS, 1)]
    poses = as_mounted(path, sensor)
    sigmas = np.sqrt(path.pose_covariances.diagonal(axis1=1, axis2=2))

    def is_outside(i: int) -> bool:
        widened = result.regions[steps[i]].widen(sigmas[i, :2].max(), sigmas[i, 2])
        return not widened.contains(poses[i])

    outside = [
        int(steps[i]) for i in shared.tolist() if not result.lost[steps[i]] and is_outside(i)
    ]
    if len(outside) > max(_OUTSIDE * len(shared), 2):
        share, ends = len(outside) / len(shared), (outside[0], outside[-1])
        yield Reason(
            "failed" if share > 0.5 else "doubtful",
            "regions",
            f"the path that fits the whole log best lies outside {share:.0%} of them",
            "widen the robot's bounds and span_exponent, or leave the robot out to have it learnt",
            times=(float(result.times[ends[0]]), float(result.times[ends[1]])),
            frames=ends,
        )
