"""Finding the camera, and telling the sights that fit from those that do not."""

from itertools import product

import gtsam
import numpy as np
from scipy.special import chdtri

from fgnav.calibration._model import Model, State
from fgnav.calibration._noise import inverse
from fgnav.core.arrays import Bools, Floats
from fgnav.errors import NoAnswerError
from fgnav.factors.internal import Mechanism, Sights, SightsFactor, dot, lines_of, unit

# A sound sight is set aside once in a million.
_GATE = float(chdtri(4, 1e-6))
_MEDIAN = float(chdtri(4, 0.5))  # of a sound sight's chi-square
_TRIALS = 24  # pairs of rods by which the camera is placed
# The sigma that holds the parameters which the poses leave free, outside the graph only.
_WEAK_PRIOR = 0.05
# A typical miss, in radians, that no detector explains.
MISFIT = 1.5e-3


def information(model: Model, state: State, jacobian: Floats) -> Floats:
    """Of the state, from sights (m, 4, columns). What they leave free has a sigma of one."""
    rows = jacobian.reshape(-1, jacobian.shape[-1])
    return np.asarray(rows.T @ rows + np.diag(model.prior_rows(state)[1] ** -2))


def fitting(model: Model, sights: Sights, state: State, used: Bools) -> Bools:
    """The sights that agree with what the others predict. `state` rests on those `used`.

    A residual has the covariance I - J C J' if its sight is in the fit, and I + J C J' if not.
    """
    rods, local = model.rods(sights), model.pose_noise(sights, state)
    own = model.noise.white**2 * np.eye(4) + local @ local.mT
    whitening = np.linalg.inv(np.linalg.cholesky(own))
    residuals = (whitening @ rods.residuals(*state)[..., None])[..., 0]
    jacobian = whitening @ rods.jacobian(*state)
    spread = jacobian @ inverse(information(model, state, jacobian[used])) @ jacobian.mT
    covariances = (1 + 1e-6) * np.eye(4) + np.where(used, -1, 1)[:, None, None] * spread
    squares = dot(residuals, np.linalg.solve(covariances, residuals[..., None])[..., 0])
    return np.asarray(squares < _GATE * _variance(squares))


def fitting_after_step(model: Model, sights: Sights, state: State) -> tuple[Bools, float]:
    """The sights that fit after one robust linear step from `state`, and their typical miss."""
    rods = model.rods(sights)
    before, jacobian = rods.residuals(*state), rods.jacobian(*state)
    to_means, sigmas = model.prior_rows(state)
    after = before
    for _ in range(12):
        weights = _cauchy_weights(np.sum(after**2, axis=1))[:, None]
        rows = jacobian * weights[..., None]
        pull = to_means / sigmas**2 - np.einsum("mri,mr->i", rows, before * weights)
        after = before + jacobian @ (inverse(information(model, state, rows)) @ pull)
    squares = np.sum(after**2, axis=1)
    angles = np.linalg.solve(sights.whitening, after[..., None])
    return squares < _GATE * _variance(squares), float(np.median(np.abs(angles)))


def _variance(squares: Floats) -> float:
    """By how much the noise's variance exceeds what was stated."""
    return max(1.0, float(np.median(squares)) / _MEDIAN)


def _cauchy_weights(squares: Floats) -> Floats:
    return np.asarray((_variance(squares) + squares / _MEDIAN) ** -0.5)


def typical_miss(model: Model, sights: Sights, state: State) -> float:
    """The median miss in radians; zero if it is within five of its stated sigmas."""
    rods = model.rods(sights)
    if _variance(np.sum(rods.residuals(*state) ** 2, axis=1)) <= 25:
        return 0.0
    return float(np.median(np.abs(rods.angles(*state))))


def screen(
    mechanism: Mechanism,
    sights: Sights,
    *,
    start: Floats | None = None,
    camera_T_base: gtsam.Pose3 | None = None,
) -> tuple[State, Bools]:
    """A robust fit of the parameters, from `start` or their own values, and the sights it keeps."""
    if len(set((sights.rods // 2).tolist())) < 2:
        raise NoAnswerError("the camera cannot be placed: fewer than two legs were seen")
    model = Model(mechanism)
    rods, sizes = model.rods(sights), model.priors(1.0)[1][0]
    values = mechanism._values if start is None else start
    if camera_T_base is None:
        ends, _ = rods.ends(values, sizes)
        camera_T_base = _place(ends, *lines_of(sights, mechanism.rod_radius), sights.rods // 2)
    state, before = State(values, sizes, camera_T_base), np.inf
    # The scale of the Cauchy weights follows the median residual down.
    for round_ in range(30):
        squares = np.sum(rods.residuals(*state) ** 2, axis=1)
        variance = _variance(squares)
        if variance > 0.9 * before and round_ > 3:
            break
        state, before = fit(model, sights.weighted(_cauchy_weights(squares)), state), variance
    kept = squares < _GATE * variance
    return fit(model, sights[kept].weighted(np.full(kept.sum(), variance**-0.5)), state), kept


def fit(model: Model, sights: Sights, state: State, *, tolerance: float = 0.02) -> State:
    """A few steps of least squares from `state`, with the model's white noise."""
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    extras_key = 3 if len(state.extras) else None
    graph.add(SightsFactor(model.rods(sights), [0, 1, 2], extras_key=extras_key))
    for key, (mean, sigmas) in zip((0, 1, 3), model.priors(_WEAK_PRIOR), strict=True):
        if len(mean):
            noise = diagonal_noise(sigmas / model.noise.white)
            graph.add(gtsam.PriorFactorVector(key, mean, noise))
    for key, value in enumerate(state if extras_key else state[:3]):
        values.insert(key, value)
    params = gtsam.LevenbergMarquardtParams()
    params.setMaxIterations(4)
    params.setRelativeErrorTol(tolerance)
    with np.errstate(all="ignore"):  # a trial step may pull the legs apart
        found = gtsam.LevenbergMarquardtOptimizer(graph, values, params).optimize()
    extras = found.atVector(3) if extras_key else state.extras
    return State(found.atVector(0), found.atVector(1), found.atPose3(2), extras)


def diagonal_noise(sigmas: Floats) -> gtsam.noiseModel.Diagonal:
    """Left to itself, GTSAM would turn a very small sigma into a constraint."""
    return gtsam.noiseModel.Diagonal.Sigmas(sigmas, False)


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
