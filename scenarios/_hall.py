"""A drone with a stereo rig and an IMU, which flies along a hall and looks at its side."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from fgnav.core.arrays import Floats, Ints, positive
from fgnav.errors import InputError
from fgnav.factors import Camera, Frame, Trajectory

_FOCAL, _WIDTH, _HEIGHT = 420.0, 640, 480
_WIDEST = 1.3  # a ray's tangent, beyond the image's corners; further out the lens folds back
_FRAME_RATE, _SAMPLES_PER_FRAME = 10.0, 20
_NEAREST, _FARTHEST = 2.5, 7.0  # the landmarks' distances from the hall's axis
_LENGTH_PER_VIEW = 1.3  # metres of hall that hold as many landmarks as one image shows
_GRAVITY = np.array([0.0, 0.0, -9.80665])
_BIAS_SIGMAS = np.repeat([0.05, 0.2], 3)  # at switch-on, in rad/s and m/s^2
_WALKS = {"gyro_walk": 1e-4, "accel_walk": 2e-3}
# Of x, y and z in metres, and of yaw, pitch and roll in radians; then their rates in rad/s.
_SWAYS = np.array([0.5, 0.3, 0.3, 0.3, 0.12, 0.15])
_SWAY_RATES = np.array([1.3, 1.9, 1.6, 1.1, 1.7, 2.1])
_DIFFERENCE = 1e-3  # seconds

_Motion = Callable[[Floats], tuple[Floats, Rotation]]


@dataclass(frozen=True, eq=False)
class Hall:
    """A simulated flight with a rig. The world has z up; the body is the IMU's, with x ahead.

    Attributes:
        rig: Two cameras with distortion, which are not rectified.
        frames: The features of both. A track id is an index into `landmarks`.
        truth, landmarks: The body's true poses, and the points (n, 3) in metres.
        imu_times, gyro, accel: The IMU's samples, as `ImuModel.add` takes them.
        imu_noise: Its noise densities, by the names of `ImuModel`'s options.
    """

    rig: tuple[Camera, Camera]
    pixel_sigma: float
    frames: tuple[Frame, ...]
    truth: Trajectory
    landmarks: Floats
    imu_times: Floats
    gyro: Floats
    accel: Floats
    imu_noise: dict[str, float]


def hall(
    seed: int,
    *,
    seconds: float = 6.0,
    features: int = 100,
    pixel_sigma: float = 0.5,
    baseline: float = 0.12,
    distortion: float = -0.1,
    gyro_noise: float = 1e-3,
    accel_noise: float = 2e-2,
    sway: float = 1.0,
    rest: float = 0.0,
) -> Hall:
    """A flight at 1 m/s, with ten frames and 200 inertial samples a second.

    Args:
        features: About how many landmarks each camera sees.
        baseline: Between the cameras, in metres.
        distortion: The lenses' radial coefficient k1. The noise is added after it.
        gyro_noise, accel_noise: White noise, in rad/s and m/s^2 per root hertz.
        sway: How much the drone swings and turns; with 0 its velocity is constant.
        rest: For how many seconds it first stands still.

    Raises:
        InputError: If an argument is out of its range.
    """
    if seed < 0 or not 0.2 <= seconds <= 600 or not 1 <= features <= 5000:
        raise InputError("seed must be 0 or more, seconds 0.2 to 600, and features 1 to 5000")
    if not 0 <= sway <= 3 or not 0 <= rest <= 600 or not -0.15 <= distortion <= 0.3:
        raise InputError("sway must be 0 to 3, rest 0 to 600, and distortion -0.15 to 0.3")
    positive(pixel_sigma, "pixel_sigma")
    noise = {
        "gyro_noise": positive(gyro_noise, "gyro_noise"),
        "accel_noise": positive(accel_noise, "accel_noise"),
        **_WALKS,
    }
    # Separate streams, so that changing one parameter leaves the rest of the world as it was.
    pilot, walls, lens, unit = np.random.default_rng(seed).spawn(4)
    motion = partial(_motion, sway * _SWAYS, pilot.uniform(0, 2 * np.pi, 6), rest)
    times = np.arange(round(seconds * _FRAME_RATE) + 1) / _FRAME_RATE
    poses = np.tile(np.eye(4), (len(times), 1, 1))
    poses[:, :3, 3], attitudes = motion(times)
    poses[:, :3, :3] = attitudes.as_matrix()

    rig = _rig(positive(baseline, "baseline"), distortion)
    landmarks = _scatter(seconds, features, walls)
    frames = []
    for time, pose in zip(times.tolist(), poses, strict=True):
        ids, pixels = zip(*(_view(pose, camera, landmarks) for camera in rig), strict=True)
        measured = lens.normal(np.vstack(pixels), pixel_sigma)
        cameras = np.repeat([0, 1], [len(own) for own in ids])
        frames.append(Frame(time, np.concatenate(ids), measured, cameras=cameras))
    imu_times = np.arange(-1, _SAMPLES_PER_FRAME * len(times)) / (_FRAME_RATE * _SAMPLES_PER_FRAME)
    gyro, accel = np.hsplit(_inertial(motion, imu_times) + _imu_errors(imu_times, noise, unit), 2)
    truth = Trajectory(times, poses)
    return Hall(rig, pixel_sigma, tuple(frames), truth, landmarks, imu_times, gyro, accel, noise)


def _motion(sways: Floats, phases: Floats, rest: float, times: Floats) -> tuple[Floats, Rotation]:
    """Along the world's y axis. After a rest the flight's own clock speeds up smoothly."""
    if rest:
        moving = np.maximum(times - rest, 0)
        times = moving - np.tanh(moving)
    swings = sways * np.sin(np.outer(times, _SWAY_RATES) + phases)
    return swings[:, :3] + np.outer(times, [0, 1, 0]), Rotation.from_euler("ZYX", swings[:, 3:])


def _inertial(motion: _Motion, times: Floats) -> Floats:
    """(n, 6): turn rates and specific forces in the body's frame, by central differences."""
    (p0, r0), (p1, r1), (p2, r2) = (motion(times + k * _DIFFERENCE) for k in (-1, 0, 1))
    rates = (r0.inv() * r2).as_rotvec() / (2 * _DIFFERENCE)
    return np.hstack([rates, r1.inv().apply((p0 - 2 * p1 + p2) / _DIFFERENCE**2 - _GRAVITY)])


def _imu_errors(times: Floats, noise: dict[str, float], rng: np.random.Generator) -> Floats:
    """(n, 6): biases that wander, and white noise."""
    root, shape = np.sqrt(times[1] - times[0]), (len(times), 6)
    white, walk = (
        np.repeat([noise[f"gyro_{kind}"], noise[f"accel_{kind}"]], 3) for kind in ("noise", "walk")
    )
    biases = rng.normal(0, _BIAS_SIGMAS) + np.cumsum(rng.normal(0, walk * root, shape), axis=0)
    return np.asarray(biases + rng.normal(0, white / root, shape))


def _rig(baseline: float, k1: float) -> tuple[Camera, Camera]:
    ahead = gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
    left = gtsam.Pose3(ahead, np.array([0.08, baseline / 2, 0.03]))
    right = left * gtsam.Pose3(gtsam.Rot3.RzRyRx(0.01, -0.03, 0.02), np.array([baseline, 0, 0]))
    lens = partial(Camera, _FOCAL, _FOCAL, _WIDTH / 2, _HEIGHT / 2, size=(_WIDTH, _HEIGHT))
    distortion = (k1, 0.0, 0.0, 0.0)
    return (
        lens(distortion=distortion, body_T_camera=left),
        lens(distortion=distortion, body_T_camera=right),
    )


def _scatter(length: float, features: int, rng: np.random.Generator) -> Floats:
    """All round the hall's axis, and well beyond the flight's ends."""
    low, high = np.array([[_NEAREST, -np.pi, -12.0], [_FARTHEST, np.pi, length + 12.0]])
    count = round(features * (high[2] - low[2]) / _LENGTH_PER_VIEW)
    radius, angle, along = rng.uniform(low, high, (count, 3)).T
    return np.column_stack([radius * np.cos(angle), along, radius * np.sin(angle)])


def _view(world_T_body: Floats, camera: Camera, points: Floats) -> tuple[Ints, Floats]:
    """Which points are in the image, and their exact pixels."""
    pose = world_T_body @ camera.body_T_camera.matrix()
    local = (points - pose[:3, 3]) @ pose[:3, :3]
    ahead = np.flatnonzero(np.hypot(local[:, 0], local[:, 1]) < _WIDEST * local[:, 2])
    rays = local[ahead, :2] / local[ahead, 2:]
    gain = 1 + camera.distortion[0] * np.sum(rays**2, axis=1, keepdims=True)
    pixels = _FOCAL * gain * rays + [_WIDTH / 2, _HEIGHT / 2]
    inside = np.all((pixels >= 0) & (pixels < [_WIDTH, _HEIGHT]), axis=1)
    return ahead[inside], pixels[inside]
