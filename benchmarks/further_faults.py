"""Faults that had no part in the making of the verdict. Each name begins with the faulty sensor."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
from faults import fixes_with, frames_with, imu_with, log_with, noise_like, steps_times
from odd_faults import all_fixes_with, pixels_with, speeds_with

from fgnav.factors import Frame


def chosen(count, share):
    return np.random.default_rng(1).random((count, 1)) < share


def left_handed(log):
    return {"gyro": log.gyro * [1, -1, 1], "accel": log.accel * [1, -1, 1]}


def stuck(speeds):
    return np.where(
        np.arange(len(speeds))[:, None] < len(speeds) // 8, speeds, speeds[len(speeds) // 8]
    )


def all_frames_with(change, *, applies=lambda sources: True):
    """`change` takes the list of frames."""

    def spoil(sources):
        if not applies(sources):
            return None
        seen = [(frame, ()) for frame in change([frame for frame, _ in sources.frames()])]
        return replace(sources, frames=lambda: seen)

    return spoil


def blacked_out(frames):
    dark = range(len(frames) * 2 // 5, len(frames) * 7 // 10)
    return [Frame(f.time, [], []) if i in dark else f for i, f in enumerate(frames)]


def cropped_later(frames):
    half = len(frames) // 2
    return frames[:half] + [replace(f, pixels=f.pixels + 60) for f in frames[half:]]


def sliding(frames):
    born = {}
    for number, frame in enumerate(frames):
        ages = [number - born.setdefault(track, number) for track in frame.track_ids.tolist()]
        yield replace(frame, pixels=frame.pixels + np.outer(ages, [0.0, 1.5]))


def second_late(frames):
    yield frames[0]
    for before, now in pairwise(frames):
        own, old = now.cameras == 0, (before.cameras > 0) & np.isin(before.track_ids, now.track_ids)
        parts = {
            name: np.concatenate([getattr(now, name)[own], getattr(before, name)[old]])
            for name in ("track_ids", "pixels", "cameras")
        }
        yield Frame(now.time, **parts)


def through_fisheye(sources):
    def bent(pixels, _):
        radii = np.linalg.norm(pixels, axis=1, keepdims=True) / sources.camera.fx + 1e-9
        return pixels * np.arctan(radii) / radii

    return pixels_with(bent)(sources)


FURTHER_IMU = {
    "imu: the gyro's z is dead": imu_with("gyro", lambda w, _: w * [1, 1, 0]),
    "imu: the gyro is in turns a minute": imu_with("gyro", lambda w, _: w * 30 / math.pi),
    "imu: the gyro has spikes": imu_with("gyro", lambda w, _: w + 5 * chosen(len(w), 0.005)),
    "imu: the gyro's bias swings by 0.1 rad/s": imu_with(
        "gyro", lambda w, t: w + 0.1 * np.sin(t - t[0])[:, None]
    ),
    "imu: its axes are left-handed": log_with("gyro", left_handed),
    "imu: its forces are reversed": imu_with("accel", lambda f, _: -f),
    "imu: its forces are very noisy": imu_with("accel", lambda f, _: f + noise_like(f, 10.0)),
    "imu: its forces are 2 s older than its rates": imu_with(
        "accel", lambda f, t: f[np.searchsorted(t, t - 2)]
    ),
}
FURTHER_VEHICLE = {
    "wheels: they stick at one speed": speeds_with(stuck),
    "wheels: they are in miles an hour": steps_times(lambda _: 2.237),
    "wheels: a third of their steps are lost": steps_times(lambda t: ~chosen(len(t), 1 / 3)),
    "wheels: their scale swings by 30%": steps_times(lambda t: 1 + 0.3 * np.sin(t / 3)[:, None]),
    "fixes: one in three is 50 m off": all_fixes_with(lambda t, p: p + 50 * chosen(len(t), 1 / 3)),
    "fixes: their stamps are whole seconds": all_fixes_with(
        lambda t, p: p[np.searchsorted(t, np.ceil(t)).clip(max=len(t) - 1)]
    ),
    "fixes: from 45 s on they are 5 s old": all_fixes_with(
        lambda t, p: p[np.searchsorted(t, t - 5 * (t > 45))]
    ),
    "fixes: their origin is reset at 45 s": all_fixes_with(
        lambda t, p: p - np.outer(t > 45, p[np.searchsorted(t, 45)] + 10)
    ),
    "fixes: they have 10 m of noise": all_fixes_with(lambda _, p: p + noise_like(p, 10.0)),
    "fixes: their height and north are swapped": fixes_with(lambda t, p, s: (t, p[[0, 2, 1]], s)),
    **FURTHER_IMU,
}
FURTHER_CAMERA = {
    "camera: its rows and columns are swapped": pixels_with(lambda p, _: p[:, ::-1]),
    "camera: it is a fisheye": through_fisheye,
    "camera: it has 6 px of noise": pixels_with(
        lambda p, _: p + np.random.default_rng(len(p)).normal(0, 6, p.shape)
    ),
    "camera: it is dark for three tenths of the time": all_frames_with(blacked_out),
    "camera: its crop moves by 60 px": all_frames_with(cropped_later),
    "camera: its tracks slide by 1.5 px a frame": all_frames_with(sliding),
    "camera: the second is a frame late": all_frames_with(second_late, applies=lambda s: s.rig[1:]),
    "camera: its depths are inverse": frames_with(
        lambda f: np.isfinite(f.depths).any(), lambda f: {"depths": 1 / f.depths}
    ),
    **FURTHER_IMU,
}
