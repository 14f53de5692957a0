"""Small synthetic recordings for the tests: a camera that looks along z through a point cloud."""

import gtsam
import numpy as np

from fgnav.factors import Camera, Frame, Odometry, Trajectory

CAMERA = Camera(500, 500, 320, 240)


def path(steps):
    """Poses from steps (rx, ry, rz, x, y, z) in the camera's frame."""
    poses = [gtsam.Pose3()]
    for step in steps:
        poses.append(poses[-1] * gtsam.Pose3.Expmap(np.array(step, float)))
    return Trajectory(0.1 * np.arange(len(poses)), np.array([pose.matrix() for pose in poses]))


def cloud(count=1500, seed=0, low=(-25, -8, 4), high=(25, 8, 60)):
    return np.random.default_rng(seed).uniform(low, high, (count, 3))


def record(truth, points, *, camera=CAMERA, noise=0.5, odometry=None, velocities=0.0, seed=0):
    """Frames of the points, as seen from the camera poses `truth`."""
    rng, frames = np.random.default_rng(seed), []
    bodies = [gtsam.Pose3(pose) * camera.body_T_camera.inverse() for pose in truth.poses]
    for index, (time, pose) in enumerate(zip(truth.times, truth.poses, strict=True)):
        local = (points + velocities * time - pose[:3, 3]) @ pose[:3, :3]
        ids = np.flatnonzero(np.all(np.abs(local[:, :2]) < local[:, 2:] * [0.64, 0.48], axis=1))
        pixels = camera.project(local[ids]) + rng.normal(0, noise, (len(ids), 2))
        step = None
        if odometry and index:
            error = gtsam.Pose3.Expmap(rng.normal(0, np.repeat(odometry[::-1], 3)))
            step = Odometry(bodies[index - 1].between(bodies[index]) * error, *odometry)
        frames.append(Frame(time, ids, pixels, odometry=step))
    return frames


def without_odometry(frames):
    return [Frame(frame.time, frame.track_ids, frame.pixels) for frame in frames]


def record_rig(world, rig, *, noise=0.5, drift=0.0, readout=0.0, depth_sigma=None, seed=0):
    """A hall's landmarks as another rig sees them.

    `drift` is the correlation of a track's errors from frame to frame, and `readout` a rolling
    shutter's, as a share of the frame period.
    """
    rng, frames, truth = np.random.default_rng(seed), [], world.truth
    errors = rng.normal(0, noise, (len(rig), len(world.landmarks), 2))

    def in_camera(camera, body):
        pose = body @ camera.body_T_camera.matrix()
        return (world.landmarks - pose[:3, 3]) @ pose[:3, :3]

    for index, time in enumerate(truth.times):
        errors = drift * errors + np.sqrt(1 - drift**2) * rng.normal(0, noise, errors.shape)
        around, seen = [max(index - 1, 0), min(index + 1, len(truth) - 1)], []
        for number, camera in enumerate(rig):
            local = in_camera(camera, truth.poses[index])
            ids = np.flatnonzero(np.all(np.abs(local[:, :2]) < local[:, 2:] * [0.64, 0.48], axis=1))
            before, after = (in_camera(camera, truth.poses[i])[ids] for i in around)
            delays = readout * (camera.project(local[ids])[:, 1:] / (2 * camera.cy) - 0.5)
            local = local[ids] + delays * (after - before) / np.ptp(around)
            pixels = camera.project(local) + errors[number, ids]
            seen.append((ids, pixels, np.full(len(ids), number), local[:, 2]))
        ids, pixels, cameras, depths = map(np.concatenate, zip(*seen, strict=True))
        depths = depth_sigma and 1 / rng.normal(1 / depths, depth_sigma)
        frames.append(Frame(time, ids, pixels, cameras=cameras, depths=depths))
    return frames


def only(frame, rows):
    """The frame with some of its observations."""
    return Frame(
        *(frame.time, frame.track_ids[rows], frame.pixels[rows]),
        cameras=frame.cameras[rows],
        depths=frame.depths[rows],
    )
