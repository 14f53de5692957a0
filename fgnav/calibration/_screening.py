"""Finding the camera, and telling the sights that fit from those that do not."""

from itertools import product
from typing import NamedTuple

import gtsam
import numpy as np
from scipy.special import chdtri

from fgnav.core.arrays import Bools, Floats
from fgnav.errors import NoAnswerError
from fgnav.factors.internal import Mechanism, RodModel, Sights, SightsFactor, dot, lines_of, unit

# A sound sight is set aside once in a million.
_GATE = float(chdtri(4, 1e-6))
_MEDIAN = float(chdtri(4, 0.5))
_TRIALS = 24
# Holds the parameters that the poses leave free, while screening only.
_LEASH = 0.05
# A typical miss, in radians, that no lens or detector explains.
_MISFIT = 1.5e-3


class State(NamedTuple):
    """The arguments of `RodModel`."""

    values: Floats
    sizes: Floats
    camera_T_base: gtsam.Pose3


def size_prior(mechanism: Mechanism) -> tuple[Floats, Floats]:
    """The mean and sigmas of the sizes: so loose that the scale comes from the encoders."""
    mean = np.array([mechanism.rod_spacing, mechanism.rod_radius, 0.0])
    return mean, np.array([0.05 * mean[0], 0.05 * mean[1], 1.0])


def information(mechanism: Mechanism, jacobian: Floats) -> Floats:
    """Of the state, from sights (m, 4, columns). What they leave free has a sigma of one."""
    rows = jacobian.reshape(-1, jacobian.shape[-1])
    prior = np.ones(rows.shape[1])
    prior[-9:-6] = size_prior(mechanism)[1] ** -2
    return np.asarray(rows.T @ rows + np.diag(prior))


def fitting(mechanism: Mechanism, sights: Sights, state: State, used: Bools) -> Bools:
    """The sights that agree with what the others predict. `state` rests on those `used`."""
    model = RodModel(mechanism, sights)
    residuals, jacobian = model.residuals(*state), model.jacobian(*state)
    spread = jacobian @ np.linalg.inv(information(mechanism, jacobian[used])) @ jacobian.mT
    covariances = (1 + 1e-6) * np.eye(4) + np.where(used, -1, 1)[:, None, None] * spread
    squares = dot(residuals, np.linalg.solve(covariances, residuals[..., None])[..., 0])
    return np.asarray(squares < _GATE * _variance(squares))


def _variance(squares: Floats) -> float:
    """By how much the noise's variance exceeds what was stated."""
    return max(1.0, float(np.median(squares)) / _MEDIAN)


def screen(
    mechanism: Mechanism, sights: Sights, *, camera_T_base: gtsam.Pose3 | None = None
) -> tuple[State, Bools]:
    """A robust fit from the mechanism's own values, and the sights that it keeps."""
    if len(set((sights.rods // 2).tolist())) < 2:
        raise NoAnswerError("the camera cannot be placed: fewer than two legs were seen")
    if np.isnan(mechanism.direct(sights.encoders)).any():
        raise NoAnswerError("the legs cannot close with the first values of the parameters")
    model, sizes = RodModel(mechanism, sights), size_prior(mechanism)[0]
    if camera_T_base is None:
        ends, _ = model.ends(mechanism._values, sizes)
        camera_T_base = _place(ends, *lines_of(sights, mechanism.rod_radius), sights.rods // 2)
    state, before = State(mechanism._values, sizes, camera_T_base), np.inf
    # Cauchy weights, whose scale follows the median residual down.
    for round_ in range(30):
        squares = np.sum(model.residuals(*state) ** 2, axis=1)
        variance = _variance(squares)
        if variance > 0.9 * before and round_ > 3:
            break
        weights = (variance + squares / _MEDIAN) ** -0.5
        state, before = _fit(mechanism, sights.weighted(weights), state), variance
    kept = squares < _GATE * variance
    state = _fit(mechanism, sights[kept].weighted(np.full(kept.sum(), variance**-0.5)), state)
    if variance > 25 and (miss := np.median(np.abs(model.angles(*state)))) > _MISFIT:
        raise NoAnswerError(
            f"the rods do not fit the mechanism (they miss by {np.degrees(miss):.2f} degrees): "
            "check the order of legs and rods, the encoders' signs, and the camera"
        )
    return state, kept


def _fit(mechanism: Mechanism, sights: Sights, state: State) -> State:
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    graph.add(SightsFactor(mechanism, sights, [0, 1, 2]))
    leash = mechanism._values, np.full(len(state.values), _LEASH)
    for key, (mean, sigmas) in enumerate([leash, size_prior(mechanism)]):
        graph.add(gtsam.PriorFactorVector(key, mean, gtsam.noiseModel.Diagonal.Sigmas(sigmas)))
    for key, value in enumerate(state):
        values.insert(key, value)
    params = gtsam.LevenbergMarquardtParams()
    params.setMaxIterations(4)
    params.setRelativeErrorTol(0.02)
    with np.errstate(all="ignore"):  # a trial step may pull the legs apart
        fit = gtsam.LevenbergMarquardtOptimizer(graph, values, params).optimize()
    return State(fit.atVector(0), fit.atVector(1), fit.atPose3(2))


def _place(ends: Floats, points: Floats, directions: Floats, legs: np.ndarray) -> gtsam.Pose3:
    """Of the poses that lay two rods on their measured axes, the best for the median rod."""
    along = unit(ends[:, 1] - ends[:, 0])
    across = np.eye(3) - directions[:, :, None] * directions[:, None]
    best, least = gtsam.Pose3(), np.inf
    for trial, first in enumerate(np.linspace(0, len(ends) - 1, _TRIALS).astype(int)):
        others = np.flatnonzero(legs != legs[first])
        pair = [first, others[int(trial * 0.618 % 1 * len(others))]]
        for signs in product((1, -1), repeat=2):
            left, _, right = np.linalg.svd(directions[pair].T * signs @ along[pair])
            rotation = left * [1, 1, np.linalg.det(left @ right)] @ right
            offsets = points[:, None] - ends @ rotation.T
            pull = np.einsum("mij,mj->i", across[pair], offsets[pair].mean(axis=1))
            shift = np.linalg.lstsq(across[pair].sum(axis=0), pull)[0]
            if (miss := np.median(np.sum(((offsets - shift) @ across) ** 2, axis=(1, 2)))) < least:
                best, least = gtsam.Pose3(gtsam.Rot3(rotation), shift), miss
    return best
