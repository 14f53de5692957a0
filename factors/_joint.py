"""The normal equations of feature tracks whose constraints are whitened together.

A track of n views has 2n - 3 independent two- and three-view constraints. At the corrected
pixels, where all of them hold, their gradients span exactly the pixel changes that no point can
explain. So whitening them together (Gauss-Helmert) equals projecting the reprojection rows off
the point's three columns, which takes time linear in n and has no degenerate triples.

With the whitened rows [F E e] by the poses, by the point, and the residual, and L L' = E'E:

    J'J = F'F - Z'Z,    J'e = F'e - Z' L^-1 E'e,    Z = L^-1 E'F
"""

import numpy as np

from fgnav.core.arrays import Floats, Ints, inlined, kernel
from fgnav.factors._lens import couple_lens
from fgnav.factors._noise import Noise, is_as_stated, local_variance, own_precision, whiten
from fgnav.factors._points import (
    LENS,
    PARENT,
    POINT,
    POSE,
    RESIDUAL,
    WIDTH,
    Tracks,
    factorize,
    fit_point,
    freedom_of,
    misfit,
    point_system,
    robust_weight,
)
from fgnav.factors._rig import Rig, camera_poses, to_first_camera


def joint_normal_equations(
    poses: Floats, tracks: Tracks, rig: Rig, typical: float, noise: Noise
) -> tuple[Floats, Floats, float]:
    """The upper triangle of J'J, J'e and the cost, over steps of the poses (m, 4, 4).

    Only what a track says beyond its `given` observations counts. `typical` is the scene's
    inverse depth, or 0.
    """
    return _normal_equations(poses, tracks, rig, typical, noise, False)


def normal_equations_with_lens(
    poses: Floats, tracks: Tracks, rig: Rig, typical: float, noise: Noise
) -> tuple[Floats, Floats, float]:
    """The same, with the calibration's error as six more unknowns after the poses'."""
    return _normal_equations(poses, tracks, rig, typical, noise, True)


@kernel
def _normal_equations(
    poses: Floats, tracks: Tracks, rig: Rig, typical: float, noise: Noise, has_lens: bool
) -> tuple[Floats, Floats, float]:
    size, cameras, lens = 6 * (len(poses) + has_lens), len(rig.mounts), len(poses)
    hessian, gradient, cost = np.zeros((size, size)), np.zeros(size), 0.0
    earlier, coupling, spread = np.zeros((4, 4)), np.zeros((6, size)), noise.spread
    all_rows, all_parents, points, systems, priors = _fit_tracks(
        poses, tracks, rig, typical, noise, has_lens
    )
    is_learnt = spread < np.inf and not is_as_stated(noise.model)
    variance = local_variance(tracks, cameras, systems, priors) if is_learnt else 1.0
    for t in range(len(priors)):
        first, end, point, whole = tracks.offsets[t], tracks.offsets[t + 1], points[t], systems[t]
        views, rows, parents = tracks.views[first:end], all_rows[first:end], all_parents[first:end]
        if views[0] == views[-1]:
            continue
        freedom, prior = freedom_of(tracks.sensors[first:end], cameras), priors[t]
        if prior < 0:
            cost += robust_weight(1e12, freedom, min(spread, 1e6))[1]
            continue
        chi_square = misfit(point, whole) if spread < np.inf else whole[3, 3]
        weight, track_cost = robust_weight(chi_square / variance, freedom, spread)
        if is_learnt:
            weight *= own_precision(chi_square / variance, freedom) / variance
        # The observations from a single pose say nothing about it, so none was counted.
        given = tracks.given[t]
        given = given if given and views[given - 1] != views[0] else 0
        for i in range(given, len(views)):
            _add_product(rows[i], POSE, views[i], POSE, views[i], weight, hessian)
            _add_gradient(rows[i], POSE, views[i], weight, gradient)
            if parents[i] >= 0:
                _add_product(rows[i], PARENT, parents[i], PARENT, parents[i], weight, hessian)
                _add_product(rows[i], PARENT, parents[i], POSE, views[i], weight, hessian)
                _add_gradient(rows[i], PARENT, parents[i], weight, gradient)
            if has_lens:
                _add_product(rows[i], POSE, views[i], LENS, lens, weight, hessian)
                _add_product(rows[i], LENS, lens, LENS, lens, weight, hessian)
                _add_gradient(rows[i], LENS, lens, weight, gradient)
                if parents[i] >= 0:
                    _add_product(rows[i], PARENT, parents[i], LENS, lens, weight, hessian)
        _couple(rows, views, parents, whole, coupling, 0)
        if given:
            point_system(rows, given, earlier)
            factorize(earlier, point[2], typical, prior)
            _couple(rows, views[:given], parents, earlier, coupling, 3)
            track_cost *= max(1 - earlier[3, 3] / max(chi_square, 1e-30), 0.0)
        if has_lens:
            couple_lens(rows, len(views), whole, coupling, 0)
            couple_lens(rows, given, earlier if given else whole, coupling, 3)
            _eliminate_at_lens(views, whole, earlier, weight, coupling, hessian, gradient)
        _eliminate_point(views, given, whole, earlier, weight, coupling, hessian, gradient)
        cost += track_cost
    return hessian, gradient, cost


@kernel
def _fit_tracks(
    poses: Floats, tracks: Tracks, rig: Rig, typical: float, noise: Noise, has_lens: bool
) -> tuple[Floats, Ints, Floats, Floats, Floats]:
    """Each observation's whitened rows and parent; each track's point, system and prior's weight.

    The last is negative for a track that has no point, or only one pose.
    """
    count, cameras, placed = len(tracks.given), len(rig.mounts), camera_poses(poses, rig)
    all_rows, parents = (
        np.empty((len(tracks.views), 2, WIDTH + 6 * has_lens)),
        np.full(len(tracks.views), -1),
    )
    points, systems, priors = np.empty((count, 3)), np.zeros((count, 4, 4)), np.full(count, -1.0)
    for t in range(count):
        first, end = tracks.offsets[t], tracks.offsets[t + 1]
        views, sensors, rows = (
            tracks.views[first:end],
            tracks.sensors[first:end],
            all_rows[first:end],
        )
        if views[0] != views[-1]:
            priors[t] = fit_point(placed, tracks, t, rig, typical, points[t], rows, systems[t])
        if priors[t] < 0:
            continue
        for i in range(len(views) if cameras > 1 else 0):
            to_first_camera(rig, sensors[i], rows[i])
        if not is_as_stated(noise.model):
            whiten(rows, views, sensors, cameras, noise.model, noise.frames, parents[first:end])
            point_system(rows, len(views), systems[t])
            priors[t] = factorize(systems[t], points[t, 2], typical, -1.0)
    return all_rows, parents, points, systems, priors


@inlined
def _add_product(
    rows: Floats, left: int, view: int, right: int, other: int, weight: float, hessian: Floats
) -> None:
    """One block of F'F, from the six columns at `left` for `view` and at `right` for `other`."""
    if view > other:
        left, view, right, other = right, other, left, view
    for i in range(6):
        x, y = weight * rows[0, left + i], weight * rows[1, left + i]
        for j in range(6):
            product = x * rows[0, right + j] + y * rows[1, right + j]
            hessian[np.uint64(6 * view + i), np.uint64(6 * other + j)] += product


@inlined
def _add_gradient(rows: Floats, columns: int, view: int, weight: float, gradient: Floats) -> None:
    """gradient[view] += weight F'e, with F the six columns from `columns` on."""
    x, y = weight * rows[0, RESIDUAL], weight * rows[1, RESIDUAL]
    for i in range(6):
        gradient[6 * view + i] += x * rows[0, columns + i] + y * rows[1, columns + i]


@inlined
def _couple(rows: Floats, views: Ints, parents: Ints, system: Floats, z: Floats, top: int) -> None:
    """Add Z = L^-1 E'F to three rows of `z` from `top` on, for the observations in `views`."""
    s, z0, z1, z2 = system, z[top], z[top + 1], z[top + 2]
    over_a, over_b, over_c = 1 / s[0, 0], 1 / s[1, 1], 1 / s[2, 2]
    for k in range(len(views)):
        a, d = over_a * rows[k, 0, POINT], over_a * rows[k, 1, POINT]
        b = over_b * (rows[k, 0, POINT + 1] - s[1, 0] * a)
        e = over_b * (rows[k, 1, POINT + 1] - s[1, 0] * d)
        c = over_c * (rows[k, 0, POINT + 2] - s[2, 0] * a - s[2, 1] * b)
        f = over_c * (rows[k, 1, POINT + 2] - s[2, 0] * d - s[2, 1] * e)
        for part in range(2 if parents[k] >= 0 else 1):
            first = 6 * (parents[k] if part else views[k])
            for i in range(6):
                at, column = np.uint64(first + i), np.uint64(part * PARENT + i)
                x, y = rows[k, 0, column], rows[k, 1, column]
                z0[at] += a * x + d * y
                z1[at] += b * x + e * y
                z2[at] += c * x + f * y


@inlined
def _eliminate_point(
    views: Ints,
    given: int,
    whole: Floats,
    earlier: Floats,
    weight: float,
    coupling: Floats,
    hessian: Floats,
    gradient: Floats,
) -> None:
    """Subtract Z'Z of the whole track, give back Y'Y of its earlier part, and clear both."""
    z0, z1, z2 = coupling[0], coupling[1], coupling[2]
    y0, y1, y2 = coupling[3], coupling[4], coupling[5]
    last = 0
    for view in views:
        last = max(last, view)
    # Unsigned indices spare the check for negative ones, which would keep the loops scalar.
    stop = np.uint64(6 * last + 6)
    for k, view in enumerate(views):
        if k and view == views[k - 1]:
            continue
        start = np.uint64(6 * view)
        for i in range(6 * view, 6 * view + 6):
            a, b, c, row = weight * z0[i], weight * z1[i], weight * z2[i], hessian[i]
            gradient[i] -= a * whole[3, 0] + b * whole[3, 1] + c * whole[3, 2]
            if k < given:
                d, e, f = weight * y0[i], weight * y1[i], weight * y2[i]
                gradient[i] += d * earlier[3, 0] + e * earlier[3, 1] + f * earlier[3, 2]
                for j in range(start, stop):
                    row[j] += d * y0[j] + e * y1[j] + f * y2[j] - a * z0[j] - b * z1[j] - c * z2[j]
            else:
                for j in range(start, stop):
                    row[j] -= a * z0[j] + b * z1[j] + c * z2[j]
    for view in views:
        for i in range(6 * view, 6 * view + 6):
            z0[i] = z1[i] = z2[i] = y0[i] = y1[i] = y2[i] = 0.0


@inlined
def _eliminate_at_lens(
    views: Ints,
    whole: Floats,
    earlier: Floats,
    weight: float,
    coupling: Floats,
    hessian: Floats,
    gradient: Floats,
) -> None:
    """The same in the last six columns."""
    first = len(gradient) - 6
    for k in range(len(views) + 1):
        if 0 < k < len(views) and views[k] == views[k - 1]:
            continue
        start = first if k == len(views) else 6 * views[k]
        for i in range(start, start + 6):
            for m in range(6):
                share = (weight if m >= 3 else -weight) * coupling[m, i]
                for j in range(np.uint64(first), np.uint64(first + 6)):
                    hessian[i, j] += share * coupling[m, j]
                if i >= first:
                    gradient[i] += share * (earlier[3, m - 3] if m >= 3 else whole[3, m])
