"""The sights as a linear system, and the noise that its residuals show."""

from dataclasses import astuple, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtri

from fgnav.calibration._model import Model, SightNoise, State
from fgnav.core.arrays import Floats
from fgnav.factors.internal import Sights

# Twice the log-likelihood that a part of the noise must gain: a chance of 1 in 2,000.
_EVIDENCE = 11.0


def inverse(information: Floats) -> Floats:
    """Of symmetric matrices (..., n, n) whose diagonal spans many orders of magnitude."""
    scales = np.diagonal(information, axis1=-2, axis2=-1) ** -0.5
    outer = scales[..., None] * scales[..., None, :]
    return np.asarray(np.linalg.inv(information * outer) * outer)


class LinearSystem:
    """r + J x = white noise + P u, with u independent from pose to pose.

    A pose's residuals then have the covariance V = w^2 I + P D P', with D the variances of u.
    With A = [J r], Woodbury's identity gives

        w^2 A' V^-1 A = A'A - A'P (w^2 D^-1 + P'P)^-1 P'A.
    """

    def __init__(self, model: Model, sights: Sights, state: State) -> None:
        self.model, self.rows = model, 4 * len(sights)
        rods = model.rods(sights)
        rows = np.concatenate([rods.jacobian(*state), rods.residuals(*state)[..., None]], axis=2)
        steps, self._sigmas = model.prior_rows(state)
        # Unknowns are counted from their priors' means, except those that have no prior.
        steps[self._sigmas == 1] = 0
        rows[..., -1] += rows[..., :-1] @ steps
        flat = rows.reshape(self.rows, -1)
        self._gram = flat.T @ flat
        local = model.pose_errors(sights, state)
        firsts = np.unique(sights.views, return_index=True)[1]
        self._local_gram = np.add.reduceat(local.mT @ local, firsts)
        self._coupling = np.add.reduceat(local.mT @ rows, firsts)
        legs = local.shape[2] // 5
        self._counts = [4 * legs, legs]
        # The play that leaves residuals of one stated sigma.
        self.unit_play = float(np.mean(local[..., -legs:] ** 2) * legs) ** -0.5

    def information(self, noise: SightNoise) -> tuple[Floats, float]:
        """A' V^-1 A, and log |V|."""
        scales = np.repeat([noise.shared, noise.play], self._counts) / noise.white
        gram, log_size = self._gram, 2 * self.rows * np.log(noise.white)
        if scales.any():
            inner = np.eye(len(scales)) + scales[:, None] * self._local_gram * scales
            root = np.linalg.cholesky(inner)
            taken = ((np.linalg.inv(root) * scales) @ self._coupling).reshape(-1, len(gram))
            gram = gram - taken.T @ taken
            log_size += 2 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum()
        return gram / noise.white**2, float(log_size)

    def normal(self, noise: SightNoise) -> tuple[Floats, float]:
        """The same with the priors' precisions on the diagonal, and their variances in the log."""
        information, log_size = self.information(noise)
        sigmas = self._sigmas.copy()
        sigmas[len(sigmas) - self.model.shading :] = max(noise.lasting, 1e-9)
        priors = np.diag(np.append(sigmas**-2, 0))
        return information + priors, float(log_size + 2 * np.log(sigmas).sum())

    def deviance(self, noise: SightNoise) -> float:
        """-2 log of the likelihood, with all unknowns integrated out.

        The last pivot of the augmented matrix is the least sum of squares, and the others'
        product is the determinant of the information.
        """
        matrix, log_size = self.normal(noise)
        matrix[-1, -1] += 1  # exact data would leave no pivot
        try:
            pivots = np.diag(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return 1e300
        return float(pivots[-1] ** 2 + 2 * np.log(pivots[:-1]).sum() + log_size)

    def misfit(self) -> tuple[float, float]:
        """The least sum of squares under the stated noise, and its degrees of freedom."""
        matrix, _ = self.normal(SightNoise())
        covariance, pull = inverse(matrix[:-1, :-1]), matrix[:-1, -1]
        fitted = np.sum(covariance * self._gram[:-1, :-1])
        return float(matrix[-1, -1] - pull @ covariance @ pull), max(self.rows - float(fitted), 1.0)


def estimate_noise(model: Model, sights: Sights, state: State) -> SightNoise:
    """The stated noise, unless the residuals contradict it: then that of greatest likelihood.

    Each part beyond white noise must pass a likelihood-ratio test. Only where the edges state a
    lasting error is shading assumed, and the white part allowed to be smaller than stated.
    """
    lines = sights.pixel.any(axis=1)
    least = float(np.median(sights.lasting[lines])) if lines.any() else 0.0
    if not least:
        plain = replace(model, noise=SightNoise())
        squares, freedom = LinearSystem(plain, sights, plain.adopt(state, model)).misfit()
        if squares < chdtri(freedom, 1e-3):
            return SightNoise()
    shaded = replace(model, noise=SightNoise(lasting=float(lines.any())))
    system = LinearSystem(shaded, sights, shaded.adopt(state, model))
    squares, freedom = system.misfit()
    scale = max(squares / freedom, 1e-2) ** 0.5
    units = scale * np.array([1, 1, 1, system.unit_play])
    floors = np.array([0.1 if least else 1.0, 0, least, 0])

    def best(start: Floats, parts: list[int]) -> tuple[Floats, float]:
        def sigmas(logs: Floats) -> Floats:
            found = np.zeros(4)
            found[parts] = np.exp(logs)
            return found

        low = np.log(np.maximum(floors, 0.01 * units))[parts]
        bounds = np.column_stack([low, np.maximum(low, np.log(30 * units[parts]))])
        first = np.log(start[parts]).clip(*bounds.T)
        options = {"ftol": 1e-6, "gtol": 0.1, "eps": 1e-3, "maxiter": 25}
        fit = minimize(
            lambda logs: system.deviance(SightNoise(*sigmas(logs))),
            first,
            bounds=bounds,
            options=options,
        )
        return sigmas(fit.x), float(fit.fun)

    parts = [0, 1, 2, 3] if lines.any() else [0, 3]
    before = np.array(astuple(model.noise))
    found, deviance = best(np.where(before > [1, 0, 0, 0], before, 0.5 * units), parts)
    for part in [3] if least else parts[:0:-1]:
        fewer = [other for other in parts if other != part]
        without, worse = best(found, fewer)
        if worse < deviance + _EVIDENCE:
            parts, found, deviance = fewer, without, worse
    # Much of what lasts looks like geometry and leaves no residual. So it is at least its stated
    # share of the noise that does show.
    found[2] = max(found[2], least * float(np.hypot(*found[:2])))
    return SightNoise(*found.tolist())
