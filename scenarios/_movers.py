"""Targets on the ground plane z = 0, driven by white-noise acceleration."""

from dataclasses import dataclass

import numpy as np

from fgnav.core.arrays import Floats, Ints

# The paper's priors, and its vertical noise of 0.001 m/s in a step of 3 s.
PRIOR_SIGMAS = np.array([2.0, 2.0, 2.0, 2.0, 2.0, 0.001])
VERTICAL_ACCELERATION = 0.001 / np.sqrt(3)


@dataclass(frozen=True, eq=False)
class Mover:
    """A simulated target.

    Attributes:
        states: (frames, 6) true positions and velocities.
        prior: The first state with an error of `prior_sigmas`, if an estimator may have that.
        detections: For each frame, which of its detections shows this target, or -1.
    """

    name: str
    states: Floats
    prior: Floats | None
    prior_sigmas: Floats
    detections: Ints


def wander(
    course: Floats, times: Floats, acceleration_sigma: float, slack: float, rng: np.random.Generator
) -> Floats:
    """Positions and velocities (2, n) on one axis: the motion model, kept near `course` (n,).

    This is a draw from the model on condition that the course measures the positions with a noise
    of `slack`: a free draw, corrected by the gain for such measurements (Matheron's rule).
    """
    t = times - times[0]
    early, late = np.minimum.outer(t, t), np.maximum.outer(t, t)
    # The covariances of an integrated Wiener process with itself, and of its rate with it.
    positions, mixed = early**2 * (3 * late - early) / 6, early * t - early**2 / 2
    joint, moving = np.block([[positions, mixed.T], [mixed, early]]), np.tile(t > 0, 2)
    speed = (course[1] - course[0]) / t[1]
    free = np.concatenate([course[0] + speed * t, np.full(len(t), speed)])
    root = np.linalg.cholesky(joint[np.ix_(moving, moving)])
    free[moving] += acceleration_sigma * root @ rng.normal(size=len(root))
    if slack < np.inf:
        misses = course + rng.normal(0, slack, len(t)) - free[: len(t)]
        noise = (slack / acceleration_sigma) ** 2 * np.eye(len(t))
        free += joint[:, : len(t)] @ np.linalg.solve(positions + noise, misses)
    return free.reshape(2, -1)
