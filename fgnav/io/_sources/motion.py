"""The tables `[imu]`, `[wheels]` and `[odometry]`."""

from dataclasses import replace
from itertools import pairwise

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.core.sampling import dropouts
from fgnav.factors import Odometry
from fgnav.fusion.internal import (
    DEGREES_ADVICE,
    Health,
    ImuLog,
    WheelLog,
    judged_step,
    may_be_degrees,
)
from fgnav.io._bags import logs as in_bag
from fgnav.io._camera.frames import at_frames
from fgnav.io._files.notes import counted, note
from fgnav.io._files.units import STANDARD_GRAVITY
from fgnav.io._logs.imu import read_imu
from fgnav.io._logs.trajectories import PoseLog, read_poses
from fgnav.io._logs.wheels import read_wheels
from fgnav.io._sources.tables import IMU_NOISES, WHEEL_OPTIONS, WHEEL_SCALES, SourceTable
from fgnav.motion.internal import UNKNOWN_SPEED, UNKNOWN_TURN_RATE

_LONGEST_STEP = 15.0  # seconds between two poses; longer steps are of milliseconds
_ANY_ACCELERATION = 3.0  # m/s^2 per root hertz, as the constant velocity model has it
_LEAST_TURN_RATE = 0.03  # rad/s, as an RMS; less is a vehicle's rocking
_SIGMAS = ("position_sigma", "rotation_sigma")


class GyroLog(ImuLog):
    """A gyro alone. Gravity stands in for its specific forces, with a noise that allows for any
    acceleration: the vehicle is upright on the whole, and no more is known."""


def imu_log(table: SourceTable) -> ImuLog:
    if bag := table.bag("file"):
        apart = table.topic(bag, in_bag.IMU, key="accel_topic") if "accel_topic" in table else None
        times, rates, forces = in_bag.imu_of(table.topic(bag, in_bag.IMU), apart, bag.mountings)
    else:
        times, rates, forces = read_imu(table.file("file"))
    times = times + table.time_offset()
    noises = {name: table.positive(name) for name in IMU_NOISES if name in table}
    options = {**noises, "body_T_imu": table.pose()}
    if forces is None:
        gravity = np.tile(STANDARD_GRAVITY * table.pose().rotation().matrix()[2], (len(times), 1))
        log: ImuLog = GyroLog(times, rates, gravity, options | {"accel_noise": _ANY_ACCELERATION})
    else:
        log = ImuLog(times, rates, forces, options)
    if may_be_degrees(log):
        note(f"imu: the turn rates look like deg/s; unless the robot does spin, {DEGREES_ADVICE}")
    return log


def beside_wheels(table: SourceTable, imu: ImuLog, wheels: WheelLog | None) -> ImuLog | None:
    """A gyro alone gives wheels their heading, and adds little to any other sensor.

    If its mounting is not stated, up is the axis about which it turns with the wheels.
    """
    if not isinstance(imu, GyroLog):
        return imu
    if wheels is None:
        note(f"{table.place}: it is left out, as a gyro without accelerations serves only wheels")
        return None
    note(f"{table.place}: a gyro alone measures no tilt; the vehicle is taken to be upright")
    if table.is_mounted and not table.estimates("angles"):
        return imu
    rates = imu.gyro - np.median(imu.gyro, axis=0)
    if wheels.measures_turns:
        middles, turns = wheels.times[1:], np.nan_to_num(wheels.steps[:, 2] / np.diff(wheels.times))
        turns = np.interp(imu.times, middles, turns - np.median(turns))
    else:  # only the axis shows, and not its sense
        turns = rates[:, rates.std(axis=0).argmax()]
    up = turns @ rates
    if not np.linalg.norm(up) > _LEAST_TURN_RATE**2 * len(turns):
        return imu
    gravity = STANDARD_GRAVITY * up / np.linalg.norm(up)
    return replace(imu, accel=np.tile(gravity, (len(turns), 1)))


def wheel_log(table: SourceTable) -> WheelLog:
    if bag := table.bag("file"):
        log = in_bag.speeds_of(table.topic(bag, in_bag.ODOMETRY, *in_bag.TWISTS))
    else:
        log = read_wheels(table.file("file"))
    if len(log.times) < 2:
        raise table.error("it has only one sample")
    columns = [log.speeds, log.side_speeds, *([] if log.turn_rates is None else [log.turn_rates])]
    rates = np.column_stack(columns)
    steps = (rates[1:] + rates[:-1]) / 2 * np.diff(log.times)[:, None]
    steps[dropouts(log.times)] = np.nan
    return WheelLog(log.times + table.time_offset(), steps, _wheel_options(table))


def _wheel_options(table: SourceTable) -> dict[str, object]:
    noises = {name: table.positive(name) for name in WHEEL_OPTIONS if name in table}
    return {**noises, "body_T_wheels": table.pose()}


def odometry_log(table: SourceTable) -> PoseLog:
    if bag := table.bag("file"):
        log = in_bag.poses_of(table.topic(bag, in_bag.ODOMETRY))
    else:
        log = read_poses(table.file("file"), longest_step=_LONGEST_STEP)
    return log if log.times is None else replace(log, times=log.times + table.time_offset())


def is_planar(poses: Floats) -> bool:
    return bool(np.ptp(poses[:, 2, 3]) < 1e-6 and np.abs(poses[:, 2, :2]).max() < 1e-6)


def as_wheels(table: SourceTable, log: PoseLog) -> WheelLog | None:
    """Planar odometry without sigmas is taken for what wheels measured, with a scale to find."""
    if any(key in table for key in _SIGMAS) or log.times is None or len(log.times) < 2:
        return None
    if not is_planar(log.poses):
        return None
    poses = [gtsam.Pose2(*p[:2, 3], np.arctan2(p[1, 0], p[0, 0])) for p in log.poses]
    steps = np.array([gtsam.Pose2.Logmap(a.between(b)) for a, b in pairwise(poses)])
    return WheelLog(log.times, steps, _wheel_options(table))


def refuse_scales(table: SourceTable) -> None:
    for key in (key for key in WHEEL_SCALES if key in table):
        raise table.error(f"{key} is for wheels, and for planar odometry without sigmas")


def odometry_steps(
    table: SourceTable, log: PoseLog, mounting: gtsam.Pose3, numbers: Ints, times: Floats
) -> tuple[gtsam.Pose3, list[Odometry | None]]:
    """The body's first pose, and the step that leads to each frame; None where there is none."""
    refuse_scales(table)
    trajectory, covered = at_frames(table.file("file"), log, numbers, times)
    frames, sensor_T_body = np.flatnonzero(covered).tolist(), mounting.inverse()
    if (outside := len(times) - 1 - frames[-1] + frames[0]) > len(times) / 2:
        raise table.error(f"it covers only {len(times) - outside} of the {len(times)} frames")
    if outside:
        note(f"{table.place}: {counted(outside, 'frame')} before its first pose or after its last")
    poses = [gtsam.Pose3(pose) * sensor_T_body for pose in trajectory.poses]
    stated = [table.positive(key) for key in _SIGMAS] if any(k in table for k in _SIGMAS) else []
    steps: list[Odometry | None] = [None] * len(times)
    health = Health()
    for index, seconds in enumerate(np.diff(times[: frames[0] + 1]).tolist(), 1):
        # A camera takes its scale from the first step.
        steps[index] = Odometry(gtsam.Pose3(), UNKNOWN_SPEED * seconds, UNKNOWN_TURN_RATE * seconds)
    for (before, start), (after, end) in pairwise(zip(frames, poses, strict=True)):
        if after == before + 1:
            time, seconds = times[after], times[after] - times[before]
            steps[after] = judged_step(health, time, seconds, start.between(end), stated)
    for text in health.warnings(table.place):
        note(text)
    return poses[0], steps
