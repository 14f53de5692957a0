"""A bag's topics as the logs that the other formats give too."""

import numpy as np

from fgnav.io._bags.bag import Topic
from fgnav.io._files.stamps import in_order
from fgnav.io._files.transforms import QUATERNION_TOLERANCE
from fgnav.io._logs.geodetic import GeodeticFixes
from fgnav.io._logs.imu import ImuSamples, imu_samples
from fgnav.io._logs.trajectories import PoseLog
from fgnav.io._logs.wheels import Speeds

IMU, FIX, ODOMETRY = "sensor_msgs/Imu", "sensor_msgs/NavSatFix", "nav_msgs/Odometry"
TWISTS = ("geometry_msgs/TwistStamped", "geometry_msgs/TwistWithCovarianceStamped")


def imu_of(topic: Topic) -> ImuSamples:
    rows = topic.rows
    return imu_samples(topic.times, rows[:, :3], rows[:, 3:6], topic.place)


def imu_densities(topic: Topic) -> dict[str, float]:
    """The white noise that its covariances state. Zero means unknown."""
    steps, variances = np.diff(topic.times), np.median(topic.rows[:, 6:], axis=0)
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
