"""The normal equations of feature tracks whose constraints are whitened together.

A track of n views has 2n - 3 independent two- and three-view constraints. At the corrected
pixels, where all of them hold, their gradients span exactly the pixel changes that no point can
explain. So whitening them together (Gauss-Helmert) equals projecting the reprojection rows off
the point's three columns, which takes time linear in n and has no degenerate triples.
"""

import numpy as np

from fgnav.core.arrays import Floats, Ints, inlined, kernel
from fgnav.factors._points import (
    POINT,
    RESIDUAL,
    WIDTH,
    Tracks,
    factorize,
    fit_point,
    longest,
    misfit,
    point_system,
    robust_weight,
)


@kernel
def joint_normal_equations(
    poses: Floats, tracks: Tracks, weights: Floats, typical: float, spread: float
) -> tuple[Floats, Floats, float]:
    """The upper triangle of J'J, J'e and the cost, over steps of the camera poses (m, 4, 4).

    Only what a track says beyond its `given` observations counts. `typical` is the scene's
    inverse depth or 0, and `spread` is as in `robust_weight`.
    """
    size = 6 * len(poses)
    hessian, gradient, cost = np.zeros((size, size)), np.zeros(size), 0.0
    rows, point = np.empty((longest(tracks.offsets), 2, WIDTH)), np.empty(3)
    whole, earlier, coupling = np.zeros((4, 4)), np.zeros((4, 4)), np.zeros((3, size))
    for t in range(len(tracks.given)):
        first, end = tracks.offsets[t], tracks.offsets[t + 1]
        if end - first < 2:
            continue
        views, freedom = tracks.views[first:end], 2 * (end - first) - 3
        prior = fit_point(
            poses, views, tracks.rays[first:end], weights, typical, point, rows, whole
        )
        if prior < 0:
            cost += robust_weight(1e12, freedom, min(spread, 1e6))[1]
            continue
        chi_square = misfit(point, whole) if spread < np.inf else whole[3, 3]
        weight, track_cost = robust_weight(chi_square, freedom, spread)
        # A single observation has no constraint of its own, so none was counted.
        given = tracks.given[t] if tracks.given[t] > 1 else 0
        for i in range(given, len(views)):
            _add_observation(rows[i], 6 * views[i], weight, hessian, gradient)
        _eliminate_point(rows, views, whole, weight, coupling, hessian, gradient)
        if given:
            point_system(rows, given, earlier)
            factorize(earlier, point[2], typical, prior)
            _eliminate_point(rows, views[:given], earlier, -weight, coupling, hessian, gradient)
            track_cost *= max(1 - earlier[3, 3] / max(chi_square, 1e-30), 0.0)
        cost += track_cost
    return hessian, gradient, cost


@inlined
def _add_observation(
    rows: Floats, at: int, weight: float, hessian: Floats, gradient: Floats
) -> None:
    for i in range(6):
        x, y = weight * rows[0, i], weight * rows[1, i]
        gradient[at + i] += x * rows[0, RESIDUAL] + y * rows[1, RESIDUAL]
        for j in range(6):
            hessian[at + i, at + j] += x * rows[0, j] + y * rows[1, j]


@inlined
def _eliminate_point(
    rows: Floats,
    views: Ints,
    system: Floats,
    weight: float,
    coupling: Floats,
    hessian: Floats,
    gradient: Floats,
) -> None:
    """Subtract Z'Z, with Z = L^-1 E'F spread over `coupling` so that the inner loop vectorises."""
    s, z0, z1, z2 = system, coupling[0], coupling[1], coupling[2]
    end = 0
    for k in range(len(views)):
        at = 6 * views[k]
        end = max(end, at + 6)
        for i in range(6):
            x, y = rows[k, 0, i], rows[k, 1, i]
            a = (x * rows[k, 0, POINT] + y * rows[k, 1, POINT]) / s[0, 0]
            b = (x * rows[k, 0, POINT + 1] + y * rows[k, 1, POINT + 1] - s[1, 0] * a) / s[1, 1]
            c = x * rows[k, 0, POINT + 2] + y * rows[k, 1, POINT + 2] - s[2, 0] * a - s[2, 1] * b
            z0[at + i], z1[at + i], z2[at + i] = a, b, c / s[2, 2]
    # Unsigned indices spare the check for negative ones, which would keep the loop scalar.
    stop = np.uint64(end)
    for view in views:
        start = np.uint64(6 * view)
        for i in range(6 * view, 6 * view + 6):
            a, b, c = weight * z0[i], weight * z1[i], weight * z2[i]
            gradient[i] -= a * s[3, 0] + b * s[3, 1] + c * s[3, 2]
            row = hessian[i]
            for j in range(start, stop):
                row[j] -= a * z0[j] + b * z1[j] + c * z2[j]
    for view in views:
        for i in range(6 * view, 6 * view + 6):
            z0[i] = z1[i] = z2[i] = 0.0
