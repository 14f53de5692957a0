"""Regions and planar poses against the truth."""

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Trajectory
from fgnav.uncertainty import Localization

_CHI_SQUARE_99 = 9.21  # with two degrees of freedom


def true_poses(truth: Trajectory, times: Floats) -> Floats:
    """(n, 3): x, y and heading at these times; NaN where the truth does not reach."""
    covered, poses = truth.covers(times), np.full((len(times), 3), np.nan)
    matrices = truth.at(times[covered]).poses
    poses[covered, :2] = matrices[:, :2, 3]
    poses[covered, 2] = np.arctan2(matrices[:, 1, 0], matrices[:, 0, 0])
    return poses


def score(result: Localization, truth: Floats) -> dict[str, float]:
    """The share of steps with the truth in polygon and wedge, and the RMS position errors.

    `in_ellipse` is the share with the true position in the online covariance's 99% ellipse.
    """
    known = np.flatnonzero(np.isfinite(truth[:, 0]))
    inside = [result.regions[step].contains(truth[step]) for step in known]
    errors = {"rmse": result.smoothed - truth, "online_rmse": result.online - truth}
    shares = {"inside": float(np.mean(inside))}
    if (smoothed := result.smoothed_regions) is not None:
        shares["smoothed_inside"] = float(np.mean([smoothed[i].contains(truth[i]) for i in known]))
    if result.covariances is not None:
        off = errors["online_rmse"][known, :2, None]
        squares = np.sum(off * np.linalg.solve(result.covariances[known, :2, :2], off), axis=1)
        shares["in_ellipse"] = float(np.mean(squares < _CHI_SQUARE_99))
    return shares | {
        name: float(np.sqrt(np.mean(np.sum(error[known, :2] ** 2, axis=1))))
        for name, error in errors.items()
    }
