"""The two simulated flights of Chojnacki and Indelman: a downward camera over hilly ground."""

from dataclasses import dataclass

import gtsam
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from fgnav.errors import InputError
from fgnav.factors import Camera, Frame, Odometry, Trajectory
from fgnav.factors._types import Floats, Ints, positive

_FOCAL, _WIDTH, _HEIGHT = 500.0, 640, 480
_ALTITUDE = 200.0
_TIME_STEP = 3.0
_REACH = 1.5 * _ALTITUDE  # no landmark further than this from below the camera is in view


@dataclass(frozen=True, eq=False)
class Flight:
    """A simulated flight. The world has z up; the body frame is the camera's.

    Attributes:
        frames: The measurements, with odometry. A track id is an index into `landmarks`.
        truth: The true poses. An estimator may be given the first, which fixes the frame.
        landmarks: (n, 3) true positions.
    """

    camera: Camera
    pixel_sigma: float
    frames: tuple[Frame, ...]
    truth: Trajectory
    landmarks: Floats


def aerial(
    seed: int,
    *,
    features: int = 200,
    pixel_sigma: float = 0.5,
    relief: float = 20.0,
    wrong_share: float = 0.0,
    odometry_position_sigma: float = 0.5,
    odometry_rotation_sigma: float = 0.01,
) -> Flight:
    """52 frames over 3 km: a figure of eight that closes near frames 20 and 38, then a run out.

    Args:
        features: About how many landmarks are in view.
        relief: The height of the hills in metres; 0 gives a flat scene.
        wrong_share: The share of observations replaced by random pixels.
        odometry_position_sigma, odometry_rotation_sigma: The noise of one step, on each axis.
    """
    turns = np.concatenate(
        [np.full(20, 2 * np.pi / 20), np.full(18, -2 * np.pi / 18), np.zeros(13)]
    )
    headings = np.cumsum(turns) - turns / 2
    route = np.concatenate([[0], np.cumsum(3000 / 51 * np.exp(1j * headings))])
    odometry_sigmas = odometry_position_sigma, odometry_rotation_sigma
    return _fly(route, seed, features, pixel_sigma, relief, wrong_share, odometry_sigmas)


def aerial_large(
    seed: int,
    *,
    features: int = 400,
    pixel_sigma: float = 0.5,
    relief: float = 20.0,
    wrong_share: float = 0.0,
    odometry_position_sigma: float = 0.5,
    odometry_rotation_sigma: float = 0.01,
) -> Flight:
    """245 frames over 14.5 km: five loops on a circuit that returns to its start.

    With 400 features in view there are about 24,500 landmarks. The arguments are `aerial`'s.
    """
    angle = np.linspace(0, 2 * np.pi, 20_000)
    curve = np.exp(1j * angle) + 0.66 * np.exp(6j * angle)
    travelled = np.concatenate([[0], np.cumsum(np.abs(np.diff(curve)))])
    route = np.interp(np.linspace(0, travelled[-1], 245), travelled, curve - curve[0])
    route *= 14_500 / np.abs(np.diff(route)).sum()
    odometry_sigmas = odometry_position_sigma, odometry_rotation_sigma
    return _fly(route, seed, features, pixel_sigma, relief, wrong_share, odometry_sigmas)


def _fly(
    route: np.typing.NDArray[np.complex128],
    seed: int,
    features: int,
    pixel_sigma: float,
    relief: float,
    wrong_share: float,
    odometry_sigmas: tuple[float, float],
) -> Flight:
    if seed < 0 or not 0 <= wrong_share <= 1 or not 0 <= relief <= _ALTITUDE / 4:
        raise InputError("seed must be 0 or more, wrong_share 0 to 1, and relief 0 to 50 m")
    if not 1 <= features <= 20_000:
        raise InputError(f"features must be 1 to 20000, not {features}")
    positive(pixel_sigma, "pixel_sigma")
    # Separate streams, so that changing one parameter leaves the rest of the world as it was.
    ground, lens, matcher, wheels = np.random.default_rng(seed).spawn(4)
    poses = _camera_poses(route)
    landmarks = _scatter(route, features, relief, ground)
    nearby = KDTree(landmarks[:, :2]).query_ball_point(poses[:, :2, 3], _REACH, return_sorted=True)
    views = [
        _view(pose, landmarks, np.array(ids, int)) for pose, ids in zip(poses, nearby, strict=True)
    ]
    seen = np.unique(np.concatenate([ids for ids, _ in views]))

    times, frames = np.arange(0, len(poses) * _TIME_STEP, _TIME_STEP, dtype=np.float64), []
    for index, (ids, pixels) in enumerate(views):
        measured = pixels + lens.normal(0, pixel_sigma, pixels.shape)
        wrong = matcher.random(len(ids)) < wrong_share
        measured[wrong] = matcher.uniform(0, [_WIDTH, _HEIGHT], (int(wrong.sum()), 2))
        step = _odometry(poses[index - 1], poses[index], odometry_sigmas, wheels) if index else None
        frames.append(Frame(times[index], np.searchsorted(seen, ids), measured, odometry=step))
    camera = Camera(_FOCAL, _FOCAL, _WIDTH / 2, _HEIGHT / 2, size=(_WIDTH, _HEIGHT))
    return Flight(camera, pixel_sigma, tuple(frames), Trajectory(times, poses), landmarks[seen])


def _camera_poses(route: np.typing.NDArray[np.complex128]) -> Floats:
    """Looking down, with the top of the image ahead, swaying and climbing a little."""
    step = np.arange(len(route))
    heading = np.angle(np.gradient(route))
    sway = np.column_stack([heading, 0.04 * np.sin(0.7 * step), 0.03 * np.sin(0.4 * step)])
    aircraft_R_camera = np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, -1]])
    poses = np.tile(np.eye(4), (len(route), 1, 1))
    poses[:, :3, :3] = Rotation.from_euler("ZYX", sway).as_matrix() @ aircraft_R_camera
    poses[:, :3, 3] = np.column_stack([route.real, route.imag, _ALTITUDE + 8 * np.sin(step / 6)])
    return poses


def _scatter(
    route: np.typing.NDArray[np.complex128], features: int, relief: float, rng: np.random.Generator
) -> Floats:
    low = np.array([route.real.min(), route.imag.min()]) - _REACH
    high = np.array([route.real.max(), route.imag.max()]) + _REACH
    footprint = _WIDTH * _HEIGHT * (_ALTITUDE / _FOCAL) ** 2
    xy = rng.uniform(low, high, (int(features * np.prod(high - low) / footprint), 2))
    hills = np.sin(xy[:, 0] / 130) * np.cos(xy[:, 1] / 170)
    return np.column_stack([xy, relief * (0.7 * hills + 0.3 * rng.uniform(-1, 1, len(xy)))])


def _view(pose: Floats, points: Floats, candidates: Ints) -> tuple[Ints, Floats]:
    """Which of the candidates are in the image, and their exact pixels."""
    local = (points[candidates] - pose[:3, 3]) @ pose[:3, :3]
    pixels = _FOCAL * local[:, :2] / local[:, 2:] + [_WIDTH / 2, _HEIGHT / 2]
    inside = np.all((pixels >= 0) & (pixels < [_WIDTH, _HEIGHT]), axis=1) & (local[:, 2] > 0)
    return candidates[inside], pixels[inside]


def _odometry(
    previous: Floats, current: Floats, sigmas: tuple[float, float], rng: np.random.Generator
) -> Odometry:
    error = np.eye(4)
    error[:3, 3] = rng.normal(0, positive(sigmas[0], "odometry_position_sigma"), 3)
    turn = rng.normal(0, positive(sigmas[1], "odometry_rotation_sigma"), 3)
    error[:3, :3] = Rotation.from_rotvec(turn).as_matrix()
    return Odometry(gtsam.Pose3(np.linalg.inv(previous) @ current @ error), *sigmas)
