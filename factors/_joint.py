"""The normal equations of feature tracks whose constraints are whitened together.

A track of n views has 2n - 3 independent two- and three-view constraints. At the corrected
pixels, where all of them hold, their gradients span exactly the pixel changes that no point can
explain. So whitening them together (Gauss-Helmert) equals projecting the reprojection rows off
the point's three columns, which takes time linear in n and has no degenerate triples.

With the whitened rows [F E e] by the poses, by the point, and the residual, and L L' = E'E:

    J'J = F'F - Z'Z,    J'e = F'e - Z' L^-1 E'e,    Z = L^-1 E'F
"""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, Ints, inlined, kernel
from fgnav.core.simd import load, store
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
    longest,
    misfit,
    point_system,
    robust_weight,
)
from fgnav.factors._rig import Rig, camera_poses, to_first_camera


class _Fitted(NamedTuple):
    """Each observation's whitened rows and parent; each track's point, system and prior's weight.

    The last is negative for a track that has no point, or only one pose.
    """

    rows: Floats
    parents: Ints
    points: Floats
    systems: Floats
    priors: Floats


class _Sums(NamedTuple):
    """The unknowns come in sixes: each view's, and then the lens's if there are such.

    Attributes:
        blocks: (m, m, 36). Each part of J'J beside the diagonal is in one of its two places.
        touched: Those of one track, with the lens first. The rest is in this order.
        coupling: (n, 18), its E'F.
        z: (n, 36), its Z and then the same of its given observations, Y.
        earlier: (4, 4), the system of those.
    """

    blocks: Floats
    gradient: Floats
    touched: Ints
    coupling: Floats
    z: Floats
    earlier: Floats


def joint_normal_equations(
    poses: Floats, tracks: Tracks, rig: Rig, typical: float, noise: Noise
) -> tuple[Floats, Floats, float]:
    """J'J, J'e and the cost, over steps of the poses (m, 4, 4).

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
    count, size, most = len(tracks.given), len(poses) + has_lens, longest(tracks.offsets) + 1
    fitted = _Fitted(
        np.empty((len(tracks.views), 2, WIDTH + 6 * has_lens)),
        np.full(len(tracks.views), -1),
        np.empty((count, 3)),
        np.zeros((count, 4, 4)),
        np.full(count, -1.0),
    )
    _fit_tracks(camera_poses(poses, rig), tracks, rig, typical, noise, fitted)
    variance = 0.0
    if noise.spread < np.inf and not is_as_stated(noise.model):
        variance = local_variance(tracks, len(rig.mounts), fitted.systems, fitted.priors)
    sums = _Sums(
        np.zeros((size, size, 36)),
        np.zeros(6 * size),
        np.full(most, len(poses)),
        np.empty((most, 18)),
        np.empty((most, 36)),
        np.zeros((4, 4)),
    )
    cost = _add_tracks(tracks, len(rig.mounts), typical, noise.spread, variance, fitted, sums)
    hessian, blocks = np.empty((6 * size, 6 * size)), sums.blocks
    for a in range(size):
        for b in range(a + 1):
            for i in range(6):
                for j in range(6):
                    value = blocks[a, b, 6 * i + j] + (a != b) * blocks[b, a, 6 * j + i]
                    hessian[6 * a + i, 6 * b + j] = hessian[6 * b + j, 6 * a + i] = value
    return hessian, sums.gradient, cost


@inlined
def _fit_tracks(
    placed: Floats, tracks: Tracks, rig: Rig, typical: float, noise: Noise, fitted: _Fitted
) -> None:
    cameras, (all_rows, parents, points, systems, priors) = len(rig.mounts), fitted
    for t in range(len(priors)):
        own = slice(tracks.offsets[t], tracks.offsets[t + 1])
        views, sensors, rows = tracks.views[own], tracks.sensors[own], all_rows[own]
        if views[0] != views[-1]:
            priors[t] = fit_point(
                placed, tracks, t, rig, typical, noise.relief, points[t], rows, systems[t]
            )
        if priors[t] < 0:
            continue
        for i in range(len(views) if cameras > 1 else 0):
            to_first_camera(rig, sensors[i], rows[i])
        if not is_as_stated(noise.model):
            whiten(rows, views, sensors, cameras, noise.model, noise.frames, parents[own])
            point_system(rows, len(views), systems[t])
            priors[t] = factorize(systems[t], points[t, 2], typical, noise.relief, -1.0)


@inlined
def _add_tracks(
    tracks: Tracks,
    cameras: int,
    typical: float,
    spread: float,
    variance: float,
    fitted: _Fitted,
    sums: _Sums,
) -> float:
    """Gives the cost. `variance` is the median track's if the noise is learnt, and else 0."""
    cost = 0.0
    for t, prior in enumerate(fitted.priors):
        own, point = slice(tracks.offsets[t], tracks.offsets[t + 1]), fitted.points[t]
        views, rows, whole = tracks.views[own], fitted.rows[own], fitted.systems[t]
        if views[0] == views[-1]:
            continue
        freedom = freedom_of(tracks.sensors[own], cameras)
        if prior < 0:
            cost += robust_weight(1e12, freedom, min(spread, 1e6))[1]
            continue
        chi_square = misfit(point, whole) if spread < np.inf else whole[3, 3]
        weight, track_cost = robust_weight(chi_square / (variance or 1.0), freedom, spread)
        if variance:
            weight *= own_precision(chi_square / variance, freedom) / variance
        # The observations from a single pose say nothing about it, so none was counted.
        given = tracks.given[t]
        given = given if given and views[given - 1] != views[0] else 0
        if given:
            point_system(rows, given, sums.earlier)
            factorize(sums.earlier, point[2], typical, 1.0, prior)
            track_cost *= max(1 - sums.earlier[3, 3] / max(chi_square, 1e-30), 0.0)
        _add_track(rows, views, fitted.parents[own], given, whole, weight, sums)
        cost += track_cost
    return cost


@inlined
def _add_track(
    rows: Floats, views: Ints, parents: Ints, given: int, whole: Floats, weight: float, sums: _Sums
) -> None:
    """F'F of the new observations, less Z'Z of the whole track, plus Y'Y of its earlier part."""
    blocks, gradient, touched, coupling, z, earlier = sums
    has_lens, lens = rows.shape[2] > LENS, len(blocks) - 1
    count, known = int(has_lens), 0
    _clear(coupling[0])
    for k, view in enumerate(views):
        row, parent = rows[k], parents[k]
        if k == 0 or view != views[k - 1]:
            touched[count] = view
            _clear(coupling[count])
            count += 1
        _couple(row, POSE, coupling[count - 1])
        if parent >= 0:
            _couple(row, PARENT, coupling[count - 2])
        if has_lens:
            _couple(row, LENS, coupling[0])
        if k == given - 1:
            known = count
            _substitute(earlier, coupling, known, z, 18)
        elif k >= given:
            _add_square(row, POSE, view, weight, sums)
            if parent >= 0:
                _add_square(row, PARENT, parent, weight, sums)
                _add_product(row, PARENT, POSE, weight, blocks[parent, view])
            if has_lens:
                _add_square(row, LENS, lens, weight, sums)
                _add_product(row, POSE, LENS, weight, blocks[view, lens])
                if parent >= 0:
                    _add_product(row, PARENT, LENS, weight, blocks[parent, lens])
    _substitute(whole, coupling, count, z, 0)
    _add_outer(z, 0, touched[:count], whole, -weight, blocks, gradient)
    _add_outer(z, 18, touched[:known], earlier, weight, blocks, gradient)


@inlined
def _clear(numbers: Floats) -> None:
    for i in range(18):
        numbers[i] = 0.0


@inlined
def _add_product(rows: Floats, left: int, right: int, weight: float, block: Floats) -> None:
    """One block of F'F, from the six columns at `left` and those at `right`."""
    x, y = weight * load(rows[0], right, 6), weight * load(rows[1], right, 6)
    for i in range(6):
        store(block, 6 * i, load(block, 6 * i, 6) + rows[0, left + i] * x + rows[1, left + i] * y)


@inlined
def _add_square(rows: Floats, columns: int, view: int, weight: float, sums: _Sums) -> None:
    """F'F and F'e, with F the six columns from `columns` on."""
    _add_product(rows, columns, columns, weight, sums.blocks[view, view])
    x, y = load(rows[0], columns, 6), load(rows[1], columns, 6)
    pull = weight * (rows[0, RESIDUAL] * x + rows[1, RESIDUAL] * y)
    store(sums.gradient, 6 * view, load(sums.gradient, 6 * view, 6) + pull)


@inlined
def _couple(rows: Floats, columns: int, coupling: Floats) -> None:
    """Add one observation's E'F."""
    x, y = load(rows[0], columns, 6), load(rows[1], columns, 6)
    for i in range(3):
        product = rows[0, POINT + i] * x + rows[1, POINT + i] * y
        store(coupling, 6 * i, load(coupling, 6 * i, 6) + product)


@inlined
def _substitute(system: Floats, coupling: Floats, count: int, z: Floats, at: int) -> None:
    """Z = L^-1 E'F."""
    s = system
    over_a, over_b, over_c = 1 / s[0, 0], 1 / s[1, 1], 1 / s[2, 2]
    for k in range(count):
        a = over_a * load(coupling[k], 0, 6)
        b = over_b * (load(coupling[k], 6, 6) - s[1, 0] * a)
        c = over_c * (load(coupling[k], 12, 6) - s[2, 0] * a - s[2, 1] * b)
        store(z[k], at, a)
        store(z[k], at + 6, b)
        store(z[k], at + 12, c)


@inlined
def _add_outer(
    z: Floats, at: int, views: Ints, system: Floats, weight: float, blocks: Floats, gradient: Floats
) -> None:
    """Add Z'Z and Z' L^-1 E'e, times the weight."""
    for k, view in enumerate(views):
        a, b = weight * load(z[k], at, 6), weight * load(z[k], at + 6, 6)
        c = weight * load(z[k], at + 12, 6)
        pull = system[3, 0] * a + system[3, 1] * b + system[3, 2] * c
        store(gradient, 6 * view, load(gradient, 6 * view, 6) + pull)
        for other in range(k + 1):
            block, left = blocks[np.uint64(views[other]), np.uint64(view)], z[other]
            for i in range(6):
                product = left[at + i] * a + left[at + 6 + i] * b + left[at + 12 + i] * c
                store(block, 6 * i, load(block, 6 * i, 6) + product)
