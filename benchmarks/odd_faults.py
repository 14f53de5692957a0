"""Rarer faults for `verdict.py`, most of which fit no parameter of a sensor."""

import math
from dataclasses import replace

import gtsam
import numpy as np
from faults import during, fixes_with, frames_with, imu_with, log_with, noise_like, steps_times
from scipy.ndimage import uniform_filter1d


def averaged(readings, times, seconds):
    """Over the last so many seconds, as a driver's filter gives them."""
    count = round(seconds / np.median(np.diff(times))) | 1
    return uniform_filter1d(readings, count, axis=0, origin=count // 2, mode="nearest")


def speeds_with(change):
    def steps(log):
        seconds = np.diff(log.times)[:, None]
        return {"steps": change(log.steps / seconds) * seconds}

    return log_with("steps", steps)


def all_fixes_with(change):
    """`change` takes all their seconds since the start, and all their positions."""

    def spoil(sources):
        times, points = zip(
            *((m.time, m.position[0]) for _, m in sources.measurements), strict=True
        )
        changed = iter(change(np.array(times) - times[0], np.array(points)))
        return fixes_with(lambda t, _, s: (t, next(changed), s))(sources)

    return spoil


def wandering(times, points):
    steps = noise_like(points, 5.0) * np.sqrt(np.diff(times, prepend=0))[:, None]
    return points + steps.cumsum(axis=0)


def veering(times, points):
    pivot, turn = points[np.searchsorted(times, 40)], gtsam.Rot3.Rz(0.3).matrix()
    return np.where(times[:, None] > 40, pivot + (points - pivot) @ turn.T, points)


def pixels_with(change, *, needs_imu=False):
    """`change` takes the pixels from the image's centre, and their frame."""

    def spoil(sources):
        centre = np.array([sources.camera.cx, sources.camera.cy])
        return frames_with(
            lambda _: sources.logs or not needs_imu,
            lambda f: {"pixels": centre + change(f.pixels - centre, f)},
        )(sources)

    return spoil


def mixed_up(pixels, frame):
    rows = np.flatnonzero(np.random.default_rng(len(pixels)).random(len(pixels)) < 0.4)
    pixels[rows] = pixels[np.roll(rows, 1)]
    return pixels


def along_rays(sources):
    def change(frame):
        rays = sources.camera.normalize(frame.pixels)
        return {"depths": frame.depths * np.sqrt(1 + np.sum(rays**2, axis=1))}

    return frames_with(lambda f: np.isfinite(f.depths).any(), change)(sources)


def second_lower(sources):
    return (
        pixels_with(lambda p, f: p + np.outer(f.cameras, [0, 5]))(sources)
        if sources.rig[1:]
        else None
    )


def upside_down(log):
    return {"gyro": log.gyro * [1, -1, -1], "accel": log.accel * [1, -1, -1]}


def jittering(sources):
    """Each image was taken up to a third of a period from its stamp."""
    frames = [frame for frame, _ in sources.frames()]
    shifts = np.random.default_rng(0).uniform(-1, 1, len(frames)) * np.diff(sources.times).min() / 3
    times = sources.times + shifts
    seen = [(replace(frame, time=time), ()) for frame, time in zip(frames, times, strict=True)]
    return replace(sources, times=times, frames=lambda: seen) if sources.logs else None


ODD_IMU = {
    "imu, gravity is taken out of its forces": imu_with("accel", lambda f, _: f - f.mean(axis=0)),
    "imu, it is upside down": log_with("gyro", upside_down),
    "imu, its clock steps by 0.4 s": imu_with("times", lambda t, _: t + 0.4 * (t > t[0] + 8)),
    "imu, the gyro is averaged over a second": imu_with("gyro", lambda w, t: averaged(w, t, 1.0)),
    "imu, the gyro reads zero below 0.2 rad/s": imu_with("gyro", lambda w, _: w * (abs(w) > 0.2)),
    "imu, the gyro's bias grows by 0.005 rad/s each second": imu_with(
        "gyro", lambda w, t: w + 0.005 * (t - t[0])[:, None]
    ),
    "imu, two of its forces are swapped": imu_with("accel", lambda f, _: f[:, [1, 0, 2]]),
    "imu, its forces are in feet": imu_with("accel", lambda f, _: f / 0.3048),
}
ODD_VEHICLE = {
    "wheels, they read at most 12 m/s": speeds_with(lambda v: v.clip(max=12)),
    "wheels, their counter wraps at 16 m/s": speeds_with(lambda v: v % 16),
    "wheels, they read 4 m/s too much": speeds_with(lambda v: v + 4 * (v != 0)),
    "wheels, their scale grows by 0.5% a second": steps_times(
        lambda t: 1 + (t - t[0])[:, None] / 200
    ),
    "wheels, each other second is counted twice": steps_times(
        lambda t: 1 + during(t, 20, math.inf) * (t[:, None] % 2 < 1)
    ),
    "fixes, they wander by 5 m in a second": all_fixes_with(wandering),
    "fixes, they veer off by 0.3 rad": all_fixes_with(veering),
    "fixes, they are averaged over 4 s": all_fixes_with(lambda t, p: averaged(p, t, 4.0)),
    "fixes, each is repeated for 3 s": all_fixes_with(
        lambda t, p: p[np.searchsorted(t, t // 3 * 3)]
    ),
    "fixes, north is 25% long": all_fixes_with(lambda _, p: p * [1, 1.25, 1]),
    "fixes, two receivers 25 m apart take turns": all_fixes_with(
        lambda t, p: p + np.outer(t % 4 > 2, [25, 0, 0])
    ),
    **ODD_IMU,
}
ODD_CAMERA = {
    "camera, it is upside down": pixels_with(lambda p, _: -p, needs_imu=True),
    "camera, its rows are sheared by 0.15": pixels_with(lambda p, _: p @ [[1, 0], [0.15, 1]]),
    "camera, its pixels are rounded to 12": pixels_with(lambda p, _: np.round(p / 12) * 12),
    "camera, two tracks in five are mixed up": pixels_with(mixed_up),
    "camera, a wavy pane bends its rays by 6 px": pixels_with(lambda p, _: p + 6 * np.sin(p / 40)),
    "camera, the second's rows are 5 px lower": second_lower,
    "camera, its depths are along the rays": along_rays,
    "camera, its stamps jitter": jittering,
    **ODD_IMU,
}
