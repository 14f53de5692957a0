"""The simulated flights of Chojnacki and Indelman: a downward camera over hilly ground."""

from dataclasses import dataclass, replace

import gtsam
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from fgnav.core.arrays import Floats, Ints, positive
from fgnav.errors import InputError
from fgnav.factors import Camera, Detection, Frame, Ground, Odometry, Trajectory
from fgnav.scenarios._movers import PRIOR_SIGMAS, VERTICAL_ACCELERATION, Mover, wander

_FOCAL, _WIDTH, _HEIGHT = 500.0, 640, 480
_ALTITUDE = 200.0
_TIME_STEP = 3.0
_REACH = 1.5 * _ALTITUDE  # no landmark further than this from below the camera is in view
_PLANE = Ground((0, 0, 1), 0.0, sigma=0.5)

_Route = np.typing.NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class Flight:
    """A simulated flight. The world has z up; the body frame is the camera's.

    Attributes:
        frames: The measurements, with odometry. A track id is an index into `landmarks`.
        truth, landmarks, targets: The true poses, points (n, 3) and moving targets.
        start: The first pose, with an error of `start_sigma` metres on each axis.
        detections: The targets' detections in each frame.
        acceleration_sigma, ground: The targets' motion model, and their plane if it is known.
    """

    camera: Camera
    pixel_sigma: float
    frames: tuple[Frame, ...]
    truth: Trajectory
    landmarks: Floats
    start: gtsam.Pose3
    start_sigma: float
    targets: tuple[Mover, ...] = ()
    detections: tuple[tuple[Detection, ...], ...] = ()
    acceleration_sigma: tuple[float, float, float] = (1.0, 1.0, 1.0)
    ground: Ground | None = None


def aerial(
    seed: int,
    *,
    features: int = 200,
    pixel_sigma: float = 0.5,
    relief: float = 20.0,
    wrong_share: float = 0.0,
    odometry_position_sigma: float = 0.5,
    odometry_rotation_sigma: float = 0.01,
    start_sigma: float = 2.0,
    target: bool = True,
    acceleration_sigma: float = 4.0,
) -> Flight:
    """52 frames over 3 km: a figure of eight that closes near frames 20 and 38, then a run out.

    A target takes a similar course on the ground, always in view.

    Args:
        features: About how many landmarks are in view.
        relief: The height of the hills in metres; 0 gives a flat scene.
        wrong_share: The share of observations replaced by random pixels.
        odometry_position_sigma, odometry_rotation_sigma: The noise of one step, on each axis.
        acceleration_sigma: By how much the target's level velocity wanders in one second.
    """
    turns = np.repeat([2 * np.pi / 20, -2 * np.pi / 18, 0], [20, 18, 13])
    route = np.append(0, np.cumsum(3000 / 51 * np.exp(1j * (np.cumsum(turns) - turns / 2))))
    odometry = odometry_position_sigma, odometry_rotation_sigma
    flight = _fly(route, seed, features, pixel_sigma, relief, wrong_share, odometry, start_sigma)
    return _with_targets(flight, seed, [route] * target, acceleration_sigma)


def aerial_large(
    seed: int,
    *,
    features: int = 400,
    pixel_sigma: float = 0.5,
    relief: float = 20.0,
    wrong_share: float = 0.0,
    odometry_position_sigma: float = 0.5,
    odometry_rotation_sigma: float = 0.01,
    start_sigma: float = 2.0,
    target: bool = True,
    acceleration_sigma: float = 4.0,
) -> Flight:
    """245 frames over 14.5 km: five loops on a circuit that returns to its start.

    With 400 features in view there are about 24,500 landmarks. The target keeps to a known plane,
    and five detours take it out of view for a seventh of the frames.
    The arguments are `aerial`'s.
    """
    angle = np.linspace(0, 2 * np.pi, 20_000)
    curve = np.exp(1j * angle) + 0.66 * np.exp(6j * angle)
    travelled = np.append(0, np.cumsum(np.abs(np.diff(curve))))
    route = np.interp(np.linspace(0, travelled[-1], 245), travelled, curve - curve[0])
    route *= 14_500 / np.abs(np.diff(route)).sum()
    odometry = odometry_position_sigma, odometry_rotation_sigma
    flight = _fly(route, seed, features, pixel_sigma, relief, wrong_share, odometry, start_sigma)
    detours = 170 * np.exp(-(((np.arange(245) - 10) % 49 - 35) ** 2) / (2 * 4.5**2))
    course = route + 1j * np.exp(1j * np.angle(np.gradient(route))) * detours
    return _with_targets(
        replace(flight, ground=_PLANE), seed, [course] * target, acceleration_sigma
    )


def aerial_multi(
    seed: int,
    *,
    features: int = 200,
    pixel_sigma: float = 0.5,
    acceleration_sigma: float = 1.0,
    ids: bool = False,
    miss_share: float = 0.05,
    clutter: float = 0.5,
) -> Flight:
    """52 frames over 3 km, above five targets that weave across each other on a known plane.

    Args:
        ids: Whether detections name their target.
        miss_share: The share of detections that are lost.
        clutter: The mean number of false detections in a frame.

    Raises:
        InputError: If an argument is out of its range.
    """
    if not 0 <= miss_share <= 1 or not 0 <= clutter <= 100:
        raise InputError("miss_share must be 0 to 1, and clutter 0 to 100")
    step = np.arange(52)
    route = 3000 / 51 * step + 60j * np.sin(step / 10)
    flight = _fly(route, seed, features, pixel_sigma, 20.0, 0.0, (0.5, 0.01), 0.0)
    phases = 2 * np.pi * np.arange(5) / 5
    courses = [route + 25 * np.sin(step / 7 + 2 * p) + 70j * np.sin(step / 5 + p) for p in phases]
    flight = replace(flight, ground=_PLANE)
    return _with_targets(flight, seed, courses, acceleration_sigma, ids, miss_share, clutter)


def _fly(
    route: _Route,
    seed: int,
    features: int,
    pixel_sigma: float,
    relief: float,
    wrong_share: float,
    odometry_sigmas: tuple[float, float],
    start_sigma: float,
) -> Flight:
    if seed < 0 or not 0 <= wrong_share <= 1 or not 0 <= relief <= _ALTITUDE / 4:
        raise InputError("seed must be 0 or more, wrong_share 0 to 1, and relief 0 to 50 m")
    if not 1 <= features <= 20_000 or not 0 <= start_sigma < np.inf:
        raise InputError("features must be 1 to 20000, and start_sigma 0 or more")
    positive(pixel_sigma, "pixel_sigma")
    # Separate streams, so that changing one parameter leaves the rest of the world as it was.
    ground, lens, matcher, wheels, survey = np.random.default_rng(seed).spawn(5)
    poses = _camera_poses(route)
    landmarks = _scatter(route, features, relief, ground)
    nearby = KDTree(landmarks[:, :2]).query_ball_point(poses[:, :2, 3], _REACH, return_sorted=True)
    views = [_view(p, landmarks, np.array(ids, int)) for p, ids in zip(poses, nearby, strict=True)]
    seen = np.unique(np.concatenate([ids for ids, _ in views]))

    times, frames = np.arange(0, len(poses) * _TIME_STEP, _TIME_STEP, dtype=np.float64), []
    for index, (ids, pixels) in enumerate(views):
        measured = pixels + lens.normal(0, pixel_sigma, pixels.shape)
        wrong = matcher.random(len(ids)) < wrong_share
        measured[wrong] = matcher.uniform(0, [_WIDTH, _HEIGHT], (int(wrong.sum()), 2))
        step = (
            noisy_step(poses[index - 1], poses[index], odometry_sigmas, wheels) if index else None
        )
        frames.append(Frame(times[index], np.searchsorted(seen, ids), measured, odometry=step))
    camera = Camera(_FOCAL, _FOCAL, _WIDTH / 2, _HEIGHT / 2, size=(_WIDTH, _HEIGHT))
    start = poses[0].copy()
    start[:3, 3] += survey.normal(0, start_sigma, 3)
    truth = Trajectory(times, poses)
    return Flight(
        camera, pixel_sigma, tuple(frames), truth, landmarks[seen], gtsam.Pose3(start), start_sigma
    )


def _with_targets(
    flight: Flight,
    seed: int,
    courses: list[_Route],
    acceleration_sigma: float,
    ids: bool = True,
    miss_share: float = 0.0,
    clutter: float = 0.0,
) -> Flight:
    positive(acceleration_sigma, "acceleration_sigma")
    rng, times = np.random.default_rng([seed, 1]), flight.truth.times
    sigmas = acceleration_sigma, acceleration_sigma, VERTICAL_ACCELERATION
    slacks = 25.0, 25.0, np.inf if flight.ground is None else flight.ground.sigma
    states = np.zeros((len(courses), len(times), 6))
    for own, course in zip(states, courses, strict=True):
        for axis, line in enumerate([course.real, course.imag, np.zeros(len(times))]):
            own[:, axis::3] = wander(line, times, sigmas[axis], slacks[axis], rng).T
    rows, detections = np.full((len(courses), len(times)), -1), []
    for index, pose in enumerate(flight.truth.poses):
        kept = np.flatnonzero(rng.random(len(courses)) >= miss_share)
        seen, pixels = _view(pose, states[:, index, :3], kept)
        false = rng.uniform(0, [_WIDTH, _HEIGHT], (rng.poisson(clutter), 2))
        pixels = np.vstack([pixels + rng.normal(0, flight.pixel_sigma, pixels.shape), false])
        names = [str(number) if ids else None for number in seen] + [None] * len(false)
        order = rng.permutation(len(pixels))
        rows[seen, index] = np.argsort(order)[: len(seen)]
        detections.append(
            tuple(
                Detection(tuple(pixels[i]), target=names[i], sigma=flight.pixel_sigma)
                for i in order
            )
        )
    targets = tuple(
        Mover(
            str(number),
            own,
            own[0] + rng.normal(0, PRIOR_SIGMAS) if len(states) == 1 else None,
            PRIOR_SIGMAS,
            rows[number],
        )
        for number, own in enumerate(states)
    )
    return replace(flight, targets=targets, detections=tuple(detections), acceleration_sigma=sigmas)


def _camera_poses(route: _Route) -> Floats:
    """Looking down, with the top of the image ahead, swaying and climbing a little."""
    step = np.arange(len(route))
    heading = np.angle(np.gradient(route))
    sway = np.column_stack([heading, 0.04 * np.sin(0.7 * step), 0.03 * np.sin(0.4 * step)])
    aircraft_R_camera = np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, -1]])
    poses = np.tile(np.eye(4), (len(route), 1, 1))
    poses[:, :3, :3] = Rotation.from_euler("ZYX", sway).as_matrix() @ aircraft_R_camera
    poses[:, :3, 3] = np.column_stack([route.real, route.imag, _ALTITUDE + 8 * np.sin(step / 6)])
    return poses


def _scatter(route: _Route, features: int, relief: float, rng: np.random.Generator) -> Floats:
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


def noisy_step(
    previous: Floats, current: Floats, sigmas: tuple[float, float], rng: np.random.Generator
) -> Odometry:
    error = np.eye(4)
    error[:3, 3] = rng.normal(0, positive(sigmas[0], "odometry_position_sigma"), 3)
    turn = rng.normal(0, positive(sigmas[1], "odometry_rotation_sigma"), 3)
    error[:3, :3] = Rotation.from_rotvec(turn).as_matrix()
    return Odometry(gtsam.Pose3(np.linalg.inv(previous) @ current @ error), *sigmas)
