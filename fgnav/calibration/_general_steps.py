"""The paper's four steps for any machine with a rigid plate, in poses that need not be locked.

Step 1 fits the whole path of each driven joint: a point, a line or a circle. Step 2 takes the
scalar products between points of those paths, step 3 keeps all distances on the plate, and step 4
takes the scalar products between the plate's joints.
"""

from collections.abc import Sequence
from itertools import combinations, product
from typing import Any

import gtsam
import numpy as np

from fgnav.calibration._model import Model
from fgnav.calibration._screening import diagonal_noise
from fgnav.core.arrays import Floats
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import (
    DistanceInvarianceFactor,
    PointOnAxisFactor,
    ResidualFactor,
    ScalarProductFactor,
)
from fgnav.factors.internal import Mechanism, Sights, dot, driven, rod_name
from fgnav.solvers import Estimator

KEY = gtsam.symbol("K", 0)
# Of a scalar product in square metres, and of a length in metres: they only outweigh the prior.
_SIGMA = 1e-6


def solved(factors: Sequence[Any], start: Any) -> Any:
    estimator = Estimator()
    estimator.add_variable(KEY, start)
    for factor in factors:
        estimator.add_factor(factor)
    estimator.solve()
    return estimator.estimate(KEY)


def leg_directions(sights: Sights, axes: Sequence[Floats]) -> tuple[Floats, Floats, Floats]:
    """Encoders, directions (n, legs, 3) and their covariances, in the poses that show every leg."""
    directions, count = axes[1], sights.encoders.shape[1]
    weights = np.linalg.pinv(axes[2][:, 3:, 3:], rtol=1e-12, hermitian=True)
    _, first, views = np.unique(sights.views, return_index=True, return_inverse=True)
    sums, totals = np.zeros((len(first), count, 3)), np.zeros((len(first), count, 3, 3))
    np.add.at(sums, (views, sights.rods // 2), directions)
    np.add.at(totals, (views, sights.rods // 2), weights)
    whole = np.all(np.linalg.norm(sums, axis=2) > 0, axis=1)
    if whole.sum() < 2:
        raise NoAnswerError("steps 3 and 4 need two poses or more that show all legs")
    # The direction that is least at odds with both rods' measurements.
    strengths, vectors = np.linalg.eigh(totals[whole])
    legs = vectors[..., 0] * np.sign(dot(vectors[..., 0], sums[whole]))[..., None]
    noise = vectors[..., 1:] / strengths[..., None, 1:] @ vectors[..., 1:].mT
    return sights.encoders[first[whole]], legs, noise


def general_steps(
    mechanism: Mechanism, sights: Sights, axes: Sequence[Floats]
) -> tuple[Floats, Floats, Floats]:
    """The parameters, and the driven joints' centres (legs, 3) at the encoder values (legs,).

    `axes` are the sights' points, directions towards the plate, and covariances.
    """
    if np.ptp(mechanism._motion, axis=0).any():
        raise InputError("the four steps need a rigid plate; calibrate() serves any mechanism")
    legs = range(len(mechanism.workspace))
    paths = [_path(mechanism, leg, sights, axes) for leg in legs]

    def centres(encoders: Floats) -> Floats:
        each = [_weights(mechanism, leg, encoders[:, leg]) @ paths[leg] for leg in legs]
        return np.stack(each, axis=1)

    stations = sights.encoders.mean(axis=0) + np.outer([0, -1, 1], sights.encoders.std(axis=0))
    base = ScalarProductFactor(
        KEY,
        lambda values: _from_first(driven(mechanism._geometry(values), stations)[0]),
        _from_first(centres(stations)),
        _SIGMA,
    )
    encoders, directions, noise = leg_directions(sights, axes)
    extension = mechanism._geometry().extension * encoders
    starts = centres(encoders) + extension[..., None] * directions
    lengths = _lengths(mechanism, starts, directions, noise)
    sizes = ResidualFactor(
        lambda values: mechanism._geometry(values).length - lengths, [KEY], [_SIGMA] * len(legs)
    )
    plates = [
        ScalarProductFactor(
            KEY, lambda values: _from_first(mechanism._geometry(values).joint), seen, _SIGMA
        )
        for seen in map(_from_first, starts + lengths[:, None] * directions)
    ]
    # The prior keeps what was measured, and what the steps do not reach.
    means, sigmas = Model(mechanism).priors(0.1)[0]
    prior = gtsam.PriorFactorVector(KEY, means, diagonal_noise(np.maximum(sigmas, 1e-8)))
    return solved([base, sizes, *plates, prior], means), centres(stations)[0], stations[0]


def _from_first(points: Floats) -> Floats:
    flat = points.reshape(-1, 3)
    return np.asarray(flat[1:] - flat[0])


def _weights(mechanism: Mechanism, leg: int, encoders: Floats) -> Floats:
    """(n, k): a joint's path is linear in (1, q) on a rail, and in (1, cos q, sin q) on a crank."""
    geometry, columns = mechanism._geometry(), [np.ones_like(encoders)]
    if geometry.direction[leg].any():
        columns += [encoders]
    elif geometry.arm[leg].any():
        columns += [np.cos(encoders), np.sin(encoders)]
    return np.column_stack(columns)


def _path(mechanism: Mechanism, leg: int, sights: Sights, axes: Sequence[Floats]) -> Floats:
    """Step 1: the k points (k, 3) whose weighted sum is the leg's driven joint."""
    paths = []
    for rod in np.intersect1d(mechanism._rods, [2 * leg, 2 * leg + 1]).tolist():
        points, directions, covariances = (array[sights.rods == rod] for array in axes)
        weights = _weights(mechanism, leg, sights.encoders[sights.rods == rod, leg])
        across = np.eye(3) - directions[:, :, None] * directions[:, None]
        rows = np.einsum("mk,mij->mikj", weights, across).reshape(-1, 3 * weights.shape[1])
        start, _, rank, _ = np.linalg.lstsq(rows, (across @ points[..., None]).ravel(), rcond=1e-4)
        if rank < rows.shape[1]:
            raise NoAnswerError(f"step 1 needs rod {rod_name(rod)} in more directions")
        each = zip(points, directions, covariances, weights, strict=True)
        factors = [
            PointOnAxisFactor(KEY, *axis, near=w @ start.reshape(-1, 3), weights=w)
            for *axis, w in each
        ]
        paths.append(solved(factors, start).reshape(-1, 3))
    return np.asarray(np.mean(paths, axis=0))


def _lengths(mechanism: Mechanism, starts: Floats, directions: Floats, noise: Floats) -> Floats:
    """Step 3: the lengths (legs,) that keep the plate rigid. Only struts have each their own."""
    geometry = mechanism._geometry()
    count = len(geometry.length)
    alike = not geometry.extension.any() and np.ptp(geometry.length) == 0
    owners = np.ones((count, 1)) if alike else np.eye(count)
    ends, factors = starts + geometry.length[:, None] * directions, []
    # A plate that cannot turn carries far points along too. Their distances fix the length better.
    levers = np.zeros((1, 3)) if mechanism.rotations else 100 * np.eye(3)
    for (one, other), lever in product(combinations(range(count), 2), levers):
        between = ends[:, other] - ends[:, one] + lever
        spread = np.einsum("ni,nij,nj->n", between, noise[:, one] + noise[:, other], between)
        turned = directions[:, other, :, None] * owners[other]
        turned -= directions[:, one, :, None] * owners[one]
        apart = starts[:, other] - starts[:, one] + lever
        factors.append(DistanceInvarianceFactor(KEY, apart, turned, np.sqrt(spread)))
    return np.asarray(owners @ solved(factors, geometry.length[: owners.shape[1]]))
