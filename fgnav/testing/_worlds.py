"""A smooth motion, and what cameras and an IMU record of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Camera, Frame, Trajectory

_GRAVITY = np.array([0.0, 0.0, -9.80665])
_DIFFERENCE = 1e-3  # seconds


@dataclass(frozen=True)
class Motion:
    """From `start`, a rotation vector and a shift that each go as v t + a (1 - cos w t).

    `velocity` and `sway` are v and a: three numbers in radians, and then three in metres.
    """

    start: gtsam.Pose3
    velocity: Sequence[float]
    sway: Sequence[float]
    frequencies: Sequence[float]

    def at(self, times: Floats) -> Trajectory:
        swing = 1 - np.cos(np.outer(times, self.frequencies))
        moved = np.outer(times, self.velocity) + swing * self.sway
        poses = np.tile(np.eye(4), (len(times), 1, 1))
        poses[:, :3, :3] = Rotation.from_rotvec(moved[:, :3]).as_matrix()
        poses[:, :3, 3] = moved[:, 3:]
        return Trajectory(times, self.start.matrix() @ poses)


@dataclass(frozen=True, eq=False)
class Tracks:
    """What a moving rig sees of fixed points.

    Attributes:
        truth: The body's poses, one for each frame.
        points: (n, 3) in the world, in metres. A track's id is its row here.
    """

    rig: tuple[Camera, ...]
    pixel_sigma: float
    truth: Trajectory = field(repr=False)
    points: Floats = field(repr=False)
    frames: tuple[Frame, ...] = field(repr=False)


@dataclass(frozen=True, eq=False)
class ImuStream:
    """Exact samples of an IMU at the body's origin, in a world with z up.

    Attributes:
        times, gyro, accel: (n,), (n, 3) and (n, 3), as `ImuModel.add` takes them.
        truth, velocities: The body's pose at each sample, and its velocity (n, 3) in the world.
    """

    times: Floats = field(repr=False)
    gyro: Floats = field(repr=False)
    accel: Floats = field(repr=False)
    truth: Trajectory = field(repr=False)
    velocities: Floats = field(repr=False)


def record_imu(motion: Motion, times: Floats) -> ImuStream:
    before, now, after = (motion.at(times + step) for step in (-_DIFFERENCE, 0, _DIFFERENCE))
    turned = Rotation.from_matrix(np.linalg.solve(before.poses, after.poses)[:, :3, :3])
    acceleration = (after.positions - 2 * now.positions + before.positions) / _DIFFERENCE**2
    accel = np.einsum("nji,nj->ni", now.poses[:, :3, :3], acceleration - _GRAVITY)
    velocities = (after.positions - before.positions) / (2 * _DIFFERENCE)
    return ImuStream(times, turned.as_rotvec() / (2 * _DIFFERENCE), accel, now, velocities)


def record_tracks(
    rig: Sequence[Camera],
    path: Trajectory,
    *,
    features: int,
    depths: tuple[float, float],
    pixel_sigma: float,
    seed: int,
) -> Tracks:
    """`path` is the first camera's. Wherever it sees too few points, new ones are put in view."""
    rng, points, frames = np.random.default_rng(seed), np.zeros((0, 3)), []
    truth = Trajectory(path.times, path.poses @ rig[0].body_T_camera.inverse().matrix())

    def half_view(camera: Camera) -> Floats:
        return np.array([camera.cx / camera.fx, camera.cy / camera.fy])

    def in_view(camera: Camera, body: Floats) -> tuple[Ints, Floats]:
        pose = body @ camera.body_T_camera.matrix()
        local = (points - pose[:3, 3]) @ pose[:3, :3]
        inside = (np.abs(local[:, :2]) < local[:, 2:] * half_view(camera)).all(axis=1)
        ids = np.flatnonzero(inside & (local[:, 2] > depths[0] / 4))
        return ids, local[ids]

    for time, body, pose in zip(truth.times.tolist(), truth.poses, path.poses, strict=True):
        count = max(features - len(in_view(rig[0], body)[0]), 0)
        rays = np.column_stack([rng.uniform(-1, 1, (count, 2)) * half_view(rig[0]), np.ones(count)])
        new = rays * rng.uniform(*depths, (count, 1))
        points = np.vstack([points, new @ pose[:3, :3].T + pose[:3, 3]])
        seen = []
        for index, camera in enumerate(rig):
            ids, local = in_view(camera, body)
            pixels = rng.normal(camera.project(local), pixel_sigma)
            seen.append((ids, pixels, np.full(len(ids), index)))
        ids, pixels, indices = map(np.concatenate, zip(*seen, strict=True))
        frames.append(Frame(time, ids, pixels, cameras=indices))
    return Tracks(tuple(rig), pixel_sigma, truth, points, tuple(frames))
