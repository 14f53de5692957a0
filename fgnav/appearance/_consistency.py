"""The paper's inconsistency measure: fixes must differ by what odometry says."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fgnav.appearance._answers import squared_sigmas
from fgnav.core.arrays import Bools, finite_array, positive
from fgnav.factors import AppearanceFix

_GATE = 18.4  # chi-square with two degrees of freedom, at 99.99%
_LOOK_BACK = 200  # earlier fixes with which each is compared, so that the cost stays linear


def inconsistency(positions: ArrayLike, steps: ArrayLike) -> float:
    """The sum of |position_i + step_i - position_i+1|, the paper's equation 11.

    `positions` is (n, 2), and `steps` (n - 1, 2) are the camera's by odometry, in the map's axes.
    The result is in their unit.

    Raises:
        InputError: They are not finite, or their shapes do not fit.
    """
    points = finite_array(positions, "positions", (None, 2))
    moves = finite_array(steps, "steps", (max(len(points) - 1, 0), 2))
    return float(np.linalg.norm(points[:-1] + moves - points[1:], axis=1).sum())


def consistent(fixes: Sequence[AppearanceFix], steps: ArrayLike, *, step_sigma: float) -> Bools:
    """Which fixes to keep: the longest series in which each agrees with the one before.

    Two agree if their inconsistency is within what their covariances allow, with `step_sigma` for
    each of the `steps` between them. A refused fix is dropped, as is one that nothing confirms.

    Args:
        steps: (n - 1, 2), the camera's by odometry, in the map's axes and unit.
        step_sigma: Of one step along each axis, in that unit.

    Returns:
        (n,), true for each fix to keep.

    Raises:
        InputError: The steps do not fit the fixes, or the sigma is not positive.
    """
    moves = finite_array(steps if len(fixes) > 1 else [], "steps", (None, 2))
    finite_array(moves, "steps", (max(len(fixes) - 1, 0), 2))
    drift = positive(step_sigma, "step_sigma") ** 2 * np.eye(2)
    keep, usable = np.zeros(len(fixes), bool), np.flatnonzero([fix.accepted for fix in fixes])
    if len(usable) < 2:
        return keep
    travelled = np.vstack([[0, 0], moves.cumsum(axis=0)])[usable]
    starts = np.array([fix.position for fix in fixes if fix.accepted]) - travelled
    covariances = np.array([np.asarray(fix.covariance)[:2, :2] for fix in fixes if fix.accepted])
    scores, previous = np.ones(len(usable)), np.full(len(usable), -1)
    for last in range(1, len(usable)):
        before = np.arange(max(last - _LOOK_BACK, 0), last)
        between = (usable[last] - usable[before])[:, None, None]
        allowed = covariances[before] + covariances[last] + between * drift
        misfit = squared_sigmas(starts[before] - starts[last], allowed) / _GATE
        # A fix is worth one; among series of one length the closest agreement wins.
        options = np.where(misfit < 1, scores[before] + 1 - misfit / len(usable), 0)
        if options.any():
            scores[last], previous[last] = options.max(), before[options.argmax()]
    last = int(scores.argmax()) if scores.max() > 1 else -1
    while last >= 0:
        keep[usable[last]] = True
        last = previous[last]
    return keep
