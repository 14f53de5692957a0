"""Relative motion from tracks alone, before any depth is known."""

from typing import NamedTuple

import cv2
import gtsam
import numpy as np

from fgnav.factors._joint import joint_normal_equations
from fgnav.factors._points import Tracks, triangulate
from fgnav.factors._types import Floats, Ints
from fgnav.vision._resection import Points, resect

LEAST_MATCHES = 8
_MOST_MATCHES = 300
_INLIER_SIGMAS = 3.0
_LOOSE = np.array([1.0, 1, 1, 10, 10, 10])


class View(NamedTuple):
    """A frame's observations, by the store's slots."""

    frame: int
    slots: Ints
    rays: Floats


class Start(NamedTuple):
    """Camera poses (n, 4, 4) in the first one's frame, the last at distance 1."""

    poses: Floats
    depth: float
    ambiguous: bool


def matches(first: View, second: View) -> tuple[Ints, Floats, Floats]:
    slots, a, b = np.intersect1d(first.slots, second.slots, assume_unique=True, return_indices=True)
    return slots, first.rays[a], second.rays[b]


def pure_rotation(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The `first_R_second` that best explains the matches, and the angle that each has left."""
    a, b = (np.column_stack([rays, np.ones(len(rays))]) for rays in (first, second))
    a, b = (rays / np.linalg.norm(rays, axis=1, keepdims=True) for rays in (a, b))
    weight = np.ones(len(a))
    for _ in range(8):
        left, _, right = np.linalg.svd((a * weight[:, None]).T @ b)
        rotation = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
        angles = np.linalg.norm(a - b @ rotation.T, axis=1)
        weight = 1 / (1 + (angles / (np.median(angles) + 1e-12)) ** 2) ** 2
    return rotation, angles


def find_start(views: list[View], weights: Floats) -> Start | None:
    """The motion through `views`, if the first and the last have enough parallax."""
    slots, first, last = matches(views[0], views[-1])
    thin = slice(None, None, len(slots) // _MOST_MATCHES + 1)
    slots, first, last = slots[thin], first[thin], last[thin]
    pair = _tracks([first, last])
    scored: list[tuple[float, Floats, Points]] = []
    for candidate in _candidates(first, last, _INLIER_SIGMAS / weights[0]):
        poses = np.array([np.eye(4), candidate])
        # Half of the decompositions put the scene behind the cameras.
        if np.mean(triangulate(poses, pair, weights, 0.0)[0][:, 2] > 0) < 0.55:
            continue
        poses = _refine(poses, pair, weights)
        points, factors, misfits = triangulate(poses, pair, weights, 0.0)
        good = misfits < _INLIER_SIGMAS**2
        found = Points(poses, np.ones(len(slots), np.int64), points, factors * good[:, None, None])
        scored.append((np.minimum(misfits, _INLIER_SIGMAS**2).sum(), poses[1], found))
    scored.sort(key=lambda entry: entry[0])
    if not scored or not _is_well_measured(scored[0][2], weights, pair):
        return None
    # Two views of a plane have two explanations; a third view tells them apart.
    rivals = scored[:1] + [
        entry
        for entry in scored[1:]
        if entry[0] < scored[0][0] + _margin(len(slots))
        and entry[1][:3, 3] @ scored[0][1][:3, 3] < np.cos(0.2)
    ]
    points, ambiguous = rivals[0][2], len(rivals) > 1
    if ambiguous and len(views) > 2:
        costs = [_three_view_cost(views, slots, entry[2], weights) for entry in rivals[:2]]
        points = rivals[int(np.argmin(costs))][2]
        ambiguous = abs(costs[0] - costs[1]) < _margin(len(slots))
    path = [np.eye(4)]
    for view in views[1:-1]:
        path.append(_locate(view, slots, points, weights, path[-1]))
    depth = 1 / float(np.median(points.points[points.has_depth(), 2]))
    return Start(np.array([*path, points.poses[1]]), depth, ambiguous)


def _margin(count: int) -> float:
    """How far two explanations' chi-squares can differ by chance."""
    return 10 + 3 * float(np.sqrt(2 * count))


def _tracks(rays: list[Floats]) -> Tracks:
    count, views = len(rays[0]), len(rays)
    return Tracks(
        views * np.arange(count + 1),
        np.zeros(count, np.int64),
        np.tile(np.arange(views), count),
        np.stack(rays, axis=1).reshape(-1, 2),
    )


def _candidates(first: Floats, last: Floats, threshold: float) -> list[Floats]:
    """Poses `first_T_last` from the essential matrix and, for flat scenes, the homography."""
    motions = []
    essential, fits = cv2.findEssentialMat(
        first, last, np.eye(3), cv2.RANSAC, 0.999, threshold / 2, 300
    )
    if essential is not None and len(essential) >= 3:
        motions.append(_decompose(essential[:3], first, last))
    homography, flat = cv2.findHomography(first, last, cv2.RANSAC, threshold, maxIters=100)
    if homography is not None and (fits is None or flat.sum() > 0.6 * fits.sum()):
        _, rotations, shifts, _ = cv2.decomposeHomographyMat(homography, np.eye(3))
        motions.extend(zip(rotations, shifts, strict=True))
    candidates = []
    for rotation, shift in motions:
        if np.isfinite(rotation).all() and np.linalg.norm(shift) > 1e-9:
            pose = np.eye(4)
            pose[:3, :3] = gtsam.Rot3.ClosestTo(rotation.T).matrix()
            pose[:3, 3] = -rotation.T @ shift.ravel() / np.linalg.norm(shift)
            candidates.append(pose)
    return candidates


def _decompose(essential: Floats, first: Floats, last: Floats) -> tuple[Floats, Floats]:
    """Of the four motions, the one with most points in front, however far away they are."""
    a, b = (np.column_stack([rays, np.ones(len(rays))]) for rays in (first, last))
    one, other, shift = cv2.decomposeEssentialMat(essential)

    def in_front(motion: tuple[Floats, Floats]) -> int:
        turned, t = a @ motion[0].T, motion[1].ravel()
        normal = np.cross(turned, b)
        depths = [np.sum(np.cross(ray, t) * normal, axis=1) for ray in (b, turned)]
        return int(np.sum((depths[0] > 0) & (depths[1] > 0)))

    return max([(one, shift), (one, -shift), (other, shift), (other, -shift)], key=in_front)


def _system(poses: Floats, tracks: Tracks, weights: Floats) -> tuple[Floats, Floats, float]:
    upper, gradient, cost = joint_normal_equations(poses, tracks, weights, 0.0, 1.0)
    upper = np.triu(upper[6:, 6:])
    return upper + np.triu(upper, 1).T, gradient[6:], cost


def _refine(poses: Floats, tracks: Tracks, weights: Floats) -> Floats:
    """Levenberg-Marquardt on all but the first pose, with the last kept at distance 1."""
    (hessian, gradient, cost), damping = _system(poses, tracks, weights), 1e-6
    for _ in range(20):
        damped = hessian + np.diag(damping * hessian.diagonal() + 1e-3)
        steps = -np.linalg.solve(damped, gradient)
        if -gradient @ steps < 0.05:
            break
        trial = poses.copy()
        for pose, step in zip(trial[1:], steps.reshape(-1, 6), strict=True):
            pose[:] = pose @ gtsam.Pose3.Expmap(step).matrix()
        trial[:, :3, 3] /= np.linalg.norm(trial[-1, :3, 3])
        system = _system(trial, tracks, weights)
        if system[2] < cost:
            poses, (hessian, gradient, cost), damping = trial, system, damping / 10
        else:
            damping *= 30
    return poses


def _is_well_measured(points: Points, weights: Floats, pair: Tracks) -> bool:
    fitting = np.count_nonzero(points.factors[:, 0, 0])
    deep = np.count_nonzero(points.has_depth(0.18))
    if fitting < len(points.hosts) / 2 or deep < max(LEAST_MATCHES, 0.35 * fitting):
        return False
    hessian = _system(points.poses, pair, weights)[0]
    along = points.poses[1, :3, :3].T @ points.poses[1, :3, 3]
    hessian[3:, 3:] += 1e6 * np.outer(along, along)
    direction_variance = np.trace(np.linalg.inv(hessian + 1e-6 * np.eye(6))[3:, 3:])
    return bool(direction_variance < 0.06**2)


def _locate(view: View, slots: Ints, points: Points, weights: Floats, guess: Floats) -> Floats:
    _, known, seen = np.intersect1d(slots, view.slots, assume_unique=True, return_indices=True)
    if len(known) < 4:
        return guess
    return resect(points.subset(known), view.rays[seen], weights, guess, _LOOSE)[0]


def _three_view_cost(views: list[View], slots: Ints, points: Points, weights: Floats) -> float:
    three = [views[0], views[len(views) // 2], views[-1]]
    shared = np.intersect1d(slots, three[1].slots)
    if len(shared) < LEAST_MATCHES:
        return 0.0
    probe = View(0, shared, np.zeros((len(shared), 2)))
    tracks = _tracks([matches(probe, view)[2] for view in three])
    middle = _locate(three[1], slots, points, weights, np.eye(4))
    poses = _refine(np.array([np.eye(4), middle, points.poses[1]]), tracks, weights)
    return _system(poses, tracks, weights)[2]
