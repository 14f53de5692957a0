"""Relative motion from tracks alone, before any depth is known."""

from typing import NamedTuple

import cv2
import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors.internal import Rig, joint_normal_equations, stated_noise, tracks_of, triangulate
from fgnav.vision._descriptors import essential_matrix
from fgnav.vision._resection import Points, Sightings, innovations, points_of, resect, search
from fgnav.vision._rotation import pure_rotation
from fgnav.vision._view import View

LEAST_MATCHES = 8
_MOST_MATCHES = 300
_MOST_TURN = 0.5  # radians from its neighbour, for a view that only a handful of points locate
_INLIER_SIGMAS = 3.0
_DIRECTION_SIGMA = 0.06  # radians: how well the direction of travel must be known to start
_FAILED_RESECTION = 10.0**2  # a median chi-square
_GUESS_SIGMAS = np.array([1.0, 1, 1, 10, 10, 10])


class Start(NamedTuple):
    """Camera poses (n, 4, 4) in the first one's frame, and the scene's depth in their unit."""

    poses: Floats
    depth: float
    ambiguous: bool


def matches(first: View, second: View) -> tuple[Ints, Floats, Floats]:
    slots, a, b = np.intersect1d(first.slots, second.slots, assume_unique=True, return_indices=True)
    return slots, first.rays[a], second.rays[b]


def find_start(earlier: list[View], views: list[View], rig: Rig) -> Start | None:
    """The motion through all views, if the first and the last of `views` have enough parallax.

    It begins with as many of the last `earlier` views as those two's points can locate.
    Only the first camera is used: the others' mountings are in metres, and this unit is not.
    """
    earlier, views = ([view.of_first_camera() for view in own] for own in (earlier, views))
    slots, first, last = matches(views[0], views[-1])
    if len(slots) < LEAST_MATCHES:
        return None
    # A wrong match that happens to fit looks like a very near point, and would outweigh the rest.
    angles = pure_rotation(first, last)[1]
    plausible = np.flatnonzero(angles <= 8 * np.quantile(angles, 0.65))
    thin = plausible[:: len(plausible) // _MOST_MATCHES + 1]
    ends = [View(0, slots, rays, np.zeros_like(slots)).subset(thin) for rays in (first, last)]
    problem = _SharedTracks(ends, rig)
    threshold = _INLIER_SIGMAS / rig.weights[0, 0]
    options = problem.distinct(
        [
            np.array([np.eye(4), candidate])
            for candidate in _candidates(ends[0].rays, ends[1].rays, threshold)
        ]
    )
    if not options or not problem.is_well_measured(options[0]):
        return None
    if len(views) > 2:
        # Two views of a plane have two explanations; a third view tells them apart.
        middle, pair = views[len(views) // 2], problem
        problem = _SharedTracks([views[0], middle, views[-1]], rig)
        options = problem.distinct(
            [
                np.array([poses[0], pair.locate(middle, poses, poses[0]), poses[1]])
                for poses in options
            ]
        )
        if not options or not problem.is_well_measured(options[0]):
            return None
    # Where the tracks cannot decide, the motion with less turning is the likelier.
    alike = problem.about_as_good(options)
    best, path = max(alike, key=lambda poses: np.trace(poses[-1])), [np.eye(4)]
    for view in views[1:-1]:
        path.append(problem.locate(view, best, path[-1]))
    for view in reversed(earlier):
        if (pose := problem.locate(view, best, path[0])) is path[0]:
            break
        path.insert(0, pose)
    points = problem.points(best)
    depth = 1 / float(np.median(points.points[points.has_depth(), 2]))
    poses = np.linalg.inv(path[0]) @ np.array([*path, best[-1]])
    return Start(poses, depth, len(alike) > 1)


class _SharedTracks:
    """The tracks that at least two of a few views share."""

    def __init__(self, views: list[View], rig: Rig) -> None:
        slots = np.concatenate([view.slots for view in views])
        distinct, counts = np.unique(slots, return_counts=True)
        shared = np.flatnonzero(counts > 1)
        shared = shared[:: len(shared) // (2 * _MOST_MATCHES) + 1]
        self._slots, self._lengths = distinct[shared], counts[shared]
        order = np.argsort(slots, kind="stable")
        order = order[np.isin(slots[order], self._slots)]
        self._tracks = tracks_of(
            self._lengths,
            np.repeat(np.arange(len(views)), [len(view.slots) for view in views])[order],
            np.concatenate([view.rays for view in views])[order],
        )
        self._rig = rig
        self._freedom = 2 * self._lengths - 3
        self._spread = 1.0

    def distinct(self, candidates: list[Floats]) -> list[Floats]:
        """The candidates refined, the best first, without those that end up alike."""
        # Half of the decompositions put the scene behind the cameras.
        ahead = [poses for poses in candidates if np.mean(self._fit(poses)[0][:, 2] > 0) > 0.55]
        refined = [self._refine(poses) for poses in ahead]
        if not refined:
            return []
        # Explanations are told apart at the noise that the data has, not the stated one.
        usual = self._freedom * (1 - 2 / (9 * self._freedom)) ** 3  # a chi-square's median
        spread = min(np.median(self._fit(poses)[2] / usual) for poses in refined)
        self._spread = float(np.clip(spread, 0.2**2, 4.0))
        kept: list[Floats] = []
        for poses in sorted(map(self._refine, refined), key=self._cost):
            if all(poses[-1, :3, 3] @ other[-1, :3, 3] < np.cos(0.2) for other in kept):
                kept.append(poses)
        return kept

    def about_as_good(self, options: list[Floats]) -> list[Floats]:
        most = self._cost(options[0]) + 10 + 3 * np.sqrt(2 * self._freedom.sum())
        return [poses for poses in options if self._cost(poses) < most]

    def is_well_measured(self, poses: Floats) -> bool:
        points = self.points(poses)
        fits = points.factors[:, 0, 0] > 0
        deep = np.count_nonzero(points.has_depth(0.18))
        longest = self._lengths == self._lengths.max()
        if fits[longest].mean() < 0.5 or deep < max(LEAST_MATCHES, 0.35 * fits.sum()):
            return False
        hessian = self._system(poses)[0]
        along = poses[-1, :3, :3].T @ poses[-1, :3, 3]
        hessian[-3:, -3:] += 1e6 * np.outer(along, along)
        covariance = np.linalg.inv(hessian + 1e-6 * np.eye(len(hessian)))
        return bool(np.trace(covariance[-3:, -3:]) < _DIRECTION_SIGMA**2)

    def points(self, poses: Floats) -> Points:
        """Those of tracks that do not fit have no information."""
        points, factors, misfits = self._fit(poses)
        factors[misfits > self._limits()] = 0.0
        return points_of(poses, self._tracks, self._rig, points, factors)

    def locate(self, view: View, poses: Floats, guess: Floats) -> Floats:
        """The pose of another view among the points that `poses` give; else `guess` itself."""
        points = self.points(poses)
        good = np.flatnonzero(points.has_depth())
        _, known, seen = np.intersect1d(self._slots[good], view.slots, True, return_indices=True)
        if len(known) < 4:
            return guess
        sightings = Sightings(points.subset(good[known]), view.rays[seen], view.sensors[seen])
        pose = resect(sightings, self._rig, guess, _GUESS_SIGMAS)[0]
        turn = np.trace(guess[:3, :3].T @ pose[:3, :3])  # 1 + 2 cos(angle)
        if len(known) < LEAST_MATCHES and turn < 1 + 2 * np.cos(_MOST_TURN):
            return guess
        # A photograph of the next strip is turned by half a circle from the guess.
        is_lost = np.median(innovations(sightings, self._rig, pose)) > _FAILED_RESECTION
        if is_lost and (start := search(sightings, self._rig)) is not None:
            return resect(sightings, self._rig, start, _GUESS_SIGMAS)[0]
        return pose

    def _fit(self, poses: Floats) -> tuple[Floats, Floats, Floats]:
        return triangulate(poses, self._tracks, self._rig, 0.0, 1.0)

    def _limits(self) -> Floats:
        return np.asarray(self._spread * (self._freedom + 5 * np.sqrt(2 * self._freedom)))

    def _cost(self, poses: Floats) -> float:
        return float(np.minimum(self._fit(poses)[2], self._limits()).sum() / self._spread)

    def _system(self, poses: Floats) -> tuple[Floats, Floats, float]:
        hessian, gradient, cost = joint_normal_equations(
            poses, self._tracks, self._rig, 0.0, stated_noise(self._spread)
        )
        return hessian[6:, 6:], gradient[6:], cost

    def _refine(self, poses: Floats) -> Floats:
        """Levenberg-Marquardt on all but the first pose, with the last kept at distance 1."""
        (hessian, gradient, cost), damping = self._system(poses), 1e-6
        for _ in range(20):
            damped = hessian + np.diag(damping * hessian.diagonal() + 1e-3)
            steps = -np.linalg.solve(damped, gradient)
            if -gradient @ steps < 0.05 * self._spread:
                break
            trial = poses.copy()
            for pose, step in zip(trial[1:], steps.reshape(-1, 6), strict=True):
                pose[:] = pose @ gtsam.Pose3.Expmap(step).matrix()
            trial[:, :3, 3] /= np.linalg.norm(trial[-1, :3, 3])
            system = self._system(trial)
            if system[2] < cost:
                poses, (hessian, gradient, cost), damping = trial, system, damping / 10
            else:
                damping *= 30
        return poses


def _candidates(first: Floats, last: Floats, threshold: float) -> list[Floats]:
    """Poses `first_T_last` from the essential matrix and, for flat scenes, the homography."""
    motions: list[tuple[Floats, Floats]] = []
    if len(first) < LEAST_MATCHES:
        return []
    essential, _ = essential_matrix(first, last, cv2.RANSAC, 0.999, threshold / 2, 300)
    if essential is not None and len(essential) >= 3:
        motions.append(_decompose(essential[:3], first, last))
    homography, _ = cv2.findHomography(first, last, cv2.RANSAC, threshold, maxIters=100)
    if homography is not None:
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
