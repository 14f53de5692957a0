"""Absolute and relative trajectory error, and the consistency of covariances."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import Trajectory

Alignment = Literal["similarity", "rigid", "none"]


@dataclass(frozen=True, eq=False)
class Comparison:
    """Root mean square errors, in the truth's unit of length and in radians.

    Attributes:
        ate: Of the positions, after alignment.
        rpe_position, rpe_rotation: Of the steps from one pose to the next.
        scale: By how much the alignment multiplied the estimate's lengths.
        aligned, truth: The two trajectories as they were compared, pose for pose.
    """

    ate: float
    rpe_position: float
    rpe_rotation: float
    alignment: Alignment
    scale: float
    aligned: Trajectory
    truth: Trajectory


def compare(
    estimate: Trajectory, truth: Trajectory, *, alignment: Alignment = "similarity"
) -> Comparison:
    """Compare the poses of `estimate` at whose times there is truth: none in its dropouts.

    `similarity` suits an estimate of arbitrary scale; `rigid` a metric one; `none` one that
    shares the truth's frame.

    Raises:
        InputError: The two have fewer than two times in common, or the alignment is unknown.
    """
    if alignment not in ("similarity", "rigid", "none"):
        raise InputError(f"alignment must be similarity, rigid or none, not {alignment!r}")
    covered = truth.covers(estimate.times)
    if covered.sum() < 2:
        raise InputError("the estimate and the truth have fewer than two times in common")
    truth, poses, scale = truth.at(estimate.times[covered]), estimate.poses[covered], 1.0
    if alignment != "none":
        transform, scale = _align(poses[:, :3, 3], truth.positions, alignment == "similarity")
        poses[:, :3, 3] *= scale
        poses = transform @ poses
    steps = errors_between(*(np.linalg.inv(p[:-1]) @ p[1:] for p in (poses, truth.poses)))
    return Comparison(
        _rms(poses[:, :3, 3] - truth.positions),
        _rms(steps[:, 3:]),
        _rms(steps[:, :3]),
        alignment,
        scale,
        Trajectory(truth.times, poses),
        truth,
    )


def pose_errors(estimate: Trajectory, truth: Trajectory) -> Floats:
    """(n, 6): the rotation and the shift from each estimate to the truth, in the body frame.

    They are in radians and in the unit of the poses, and are the coordinates of the covariances.
    Nothing is aligned.

    Raises:
        InputError: The truth does not cover a time of the estimate.
    """
    return errors_between(estimate.poses, truth.at(estimate.times).poses)


def nees(errors: ArrayLike, covariances: ArrayLike) -> Floats:
    """The normalised estimation error squared (n,), `e' P^-1 e`. Its mean is d if P is right.

    Args:
        errors, covariances: (n, d) and (n, d, d), in the same units.

    Raises:
        numpy.linalg.LinAlgError: A covariance is singular.
    """
    vectors = np.asarray(errors, dtype=float)
    weighted = np.linalg.solve(np.asarray(covariances, dtype=float), vectors[..., None])[..., 0]
    return np.asarray(np.sum(vectors * weighted, axis=-1))


def errors_between(estimates: Floats, truths: Floats) -> Floats:
    from scipy.spatial.transform import Rotation  # slow to import, and only needed with a truth

    between = np.linalg.solve(estimates, truths)
    return np.column_stack(
        [Rotation.from_matrix(between[:, :3, :3]).as_rotvec(), between[:, :3, 3]]
    )


def _rms(vectors: Floats) -> float:
    return float(np.sqrt(np.mean(np.sum(vectors**2, axis=1))))


def _align(source: Floats, target: Floats, with_scale: bool) -> tuple[Floats, float]:
    """Umeyama's least squares: the rigid transform to apply after the scale, and the scale."""
    a, b = source - source.mean(axis=0), target - target.mean(axis=0)
    left, singular_values, right = np.linalg.svd(b.T @ a)
    signs = np.array([1, 1, np.sign(np.linalg.det(left @ right))])
    scale = float(singular_values @ signs / np.sum(a**2)) if with_scale and a.any() else 1.0
    transform = np.eye(4)
    transform[:3, :3] = left * signs @ right
    transform[:3, 3] = target.mean(axis=0) - scale * transform[:3, :3] @ source.mean(axis=0)
    return transform, scale
