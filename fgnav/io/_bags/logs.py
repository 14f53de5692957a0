"""A bag's topics as the logs that the other formats give too."""

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.sampling import covered
from fgnav.io._bags.bag import Topic
from fgnav.io._bags.tf import Mountings
from fgnav.io._files.notes import note
from fgnav.io._files.stamps import in_order
from fgnav.io._files.transforms import QUATERNION_TOLERANCE
from fgnav.io._logs.geodetic import GeodeticFixes
from fgnav.io._logs.imu import ImuSamples, imu_samples, is_measured
from fgnav.io._logs.trajectories import PoseLog
from fgnav.io._logs.wheels import Speeds

IMU, FIX, ODOMETRY = "sensor_msgs/Imu", "sensor_msgs/NavSatFix", "nav_msgs/Odometry"
TWISTS = ("geometry_msgs/TwistStamped", "geometry_msgs/TwistWithCovarianceStamped")


def imu_halves(topic: Topic) -> tuple[bool, bool]:
    """Whether it has turn rates, and whether accelerations."""
    rows = topic.rows
    return is_measured(rows[:, :3]), is_measured(rows[:, 3:6])


def imu_of(
    topic: Topic, accelerometer: Topic | None = None, tf: Mountings | None = None
) -> ImuSamples:
    """A gyro's times serve for an `accelerometer` on a topic of its own, which tf turns to it."""
    times, rows = topic.times, topic.rows
    forces = rows[:, 3:6]
    if accelerometer is not None:
        own_times, own = accelerometer.times, accelerometer.rows[:, 3:6]
        kept = in_order(own_times, accelerometer.place, valid=np.all(np.abs(own) < 1e6, axis=1))
        forces = interpolated(own_times[kept], own[kept], times)
        if step := tf and tf.between(topic.frame, accelerometer.frame):
            forces = forces @ step.rotation().matrix().T
        else:
            note(f"{accelerometer.place}: its axes are taken to be those of {topic.name}")
        inside = (times >= own_times[kept[0]]) & (times <= own_times[kept[-1]])
        if inside.any():
            times, rows, forces = times[inside], rows[inside], forces[inside]
    return imu_samples(times, rows[:, :3], forces, topic.place, rows[:, 8:])


def interpolated(times: Floats, readings: Floats, wanted: Floats) -> Floats:
    """NaN outside the times, and in their dropouts."""
    found = np.column_stack([np.interp(wanted, times, axis) for axis in readings.T])
    return np.where(covered(times, wanted)[:, None], found, np.nan)


def imu_densities(topic: Topic) -> dict[str, float]:
    """The white noise that its covariances state. Zero means unknown."""
    steps, variances = np.diff(topic.times), np.median(topic.rows[:, 6:8], axis=0)
    period = float(np.median(steps)) if len(steps) else 0.0
    stated = zip(("gyro_noise", "accel_noise"), (variances * period).tolist(), strict=True)
    return {name: float(f"{power**0.5:.3g}") for name, power in stated if 0 < power < np.inf}


def fixes_of(topic: Topic) -> GeodeticFixes:
    rows = topic.rows
    return GeodeticFixes(topic.times, rows[:, :3], np.sqrt(rows[:, 3:].clip(0)))


def poses_of(topic: Topic) -> PoseLog:
    from scipy.spatial.transform import Rotation

    times, rows = topic.times, topic.rows[:, :7].clip(-1e100, 1e100)
    is_pose = np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) < QUATERNION_TOLERANCE
    kept = in_order(times, topic.place, valid=is_pose & (np.abs(rows[:, :3]) < 1e9).all(axis=1))
    poses = np.tile(np.eye(4), (len(kept), 1, 1))
    poses[:, :3, :3] = Rotation.from_quat(rows[kept, 3:]).as_matrix()
    poses[:, :3, 3] = rows[kept, :3]
    return PoseLog(poses, times[kept], of_body=True)


def speeds_of(topic: Topic) -> Speeds:
    """A turn rate that is always zero is one that the driver does not set."""
    times, rows = topic.times, topic.rows[:, -3:]
    kept = in_order(times, topic.place, valid=np.abs(rows).max(axis=1) < 1e6)
    speeds, side_speeds, turn_rates = rows[kept].T
    return Speeds(times[kept], speeds, turn_rates if turn_rates.any() else None, side_speeds)
