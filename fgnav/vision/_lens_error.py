"""Measures the calibration's error k in the tracks' residuals; see `LensError`.

Each block prefers a k of its own, since its features lie in other parts of the image and the
tracker has biases too. So a block's k is a common mean plus a scatter, in units of `_USUAL`:

    k_block = mean + scatter * N(0, I),    mean = N(0, I)

Neighbouring features share errors, so a block measures its k less well than it seems to, by the
design effect D. Along an eigenvector of the block's information, with the eigenvalue A and the
measured k = z, the variance is v = D / A + scatter^2. With the sums a of 1 / v and h of z / v,

    mean = (a + I)^-1 h,    -2 log L = sum(log v + z^2 / v) + log det (a + I) - h' mean

The scatter and D are those on a grid with the highest likelihood.
"""

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors.internal import LensError

# What a calibration is usually off by: the focal length as a share, the rest in radians.
_USUAL = np.array([0.005, 0.01, 0.01, 0.03, 0.001, 0.001])
_SCATTERS, _EFFECTS = np.reshape(
    np.meshgrid([0.0, 0.06, 0.12, 0.25, 0.5, 1.0], [1.0, 2.0, 3.0, 5.0, 8.0]), (2, -1)
)
_UNMEASURED = 1e-3  # an eigenvalue
# The calibration stands as exact until -2 log L is this much lower without that.
_SIGNIFICANT = 40.0
# With a larger scatter it is the tracks that are at fault, and their mean is no property of a lens.
_MOST_SCATTER = 0.3
# A factor takes its k for independent of the others', though the errors last for many blocks.
_LASTING_BLOCKS = 12
_WIDEST = 0.2
_AVERAGED_BLOCKS = 4
_DAMPING = 1e-9  # for the frame and the scale, which a block alone leaves free
_I = np.eye(6)


class LensModel:
    """Attributes:
    error: For the factors; None while the calibration is exact for all that the tracks show.
    """

    def __init__(self) -> None:
        self.error: LensError | None = None
        self._count = 0
        self._information = np.zeros((len(_SCATTERS), 6, 6))
        self._pull, self._costs = np.zeros((len(_SCATTERS), 6)), np.zeros(len(_SCATTERS))

    def learn(self, upper: Floats, gradient: Floats) -> None:
        """From a block's normal equations with the lens, at the rays as they were measured."""
        information, pull = _of_lens_alone(upper, gradient)
        if not np.isfinite(information + pull).all():
            return
        values, vectors = np.linalg.eigh(information)
        values, vectors = values[values > _UNMEASURED], vectors[:, values > _UNMEASURED]
        measured = pull @ vectors / values
        variances = _EFFECTS[:, None] / values + _SCATTERS[:, None] ** 2
        self._information += vectors / variances[:, None] @ vectors.T
        self._pull += measured / variances @ vectors.T
        self._count += 1
        self._costs += np.sum(np.log(variances) + measured**2 / variances, axis=1)

        covariances = np.linalg.inv(self._information + _I)
        means = np.einsum("nij,nj->ni", covariances, self._pull)
        costs = self._costs - np.linalg.slogdet(covariances)[1] - np.sum(means * self._pull, axis=1)
        best = int(costs.argmin())
        if costs[best] > self._costs[0] - _SIGNIFICANT:
            self.error = None
            return
        share = min(_AVERAGED_BLOCKS / self._count, 1.0)
        covariance = np.linalg.inv(share * self._information[best] + _I)
        mean = covariance @ (share * self._pull[best]) * (_SCATTERS[best] <= _MOST_SCATTER)
        covariance = _LASTING_BLOCKS * (covariance + _SCATTERS[best] ** 2 * _I)
        information = np.linalg.inv(covariance) + _I / _WIDEST**2
        self.error = LensError(
            _USUAL * mean, information / np.outer(_USUAL, _USUAL), _EFFECTS[best]
        )


def _of_lens_alone(upper: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """The information on k and the pull towards it, in units of `_USUAL`, with the poses free."""
    upper = np.triu(upper)
    hessian = upper + np.triu(upper, 1).T
    poses = hessian[:-6, :-6] + np.diag(_DAMPING * (hessian.diagonal()[:-6] + 1))
    rows = np.column_stack([hessian[:, -6:], gradient])
    reduced = _USUAL[:, None] * (rows[-6:] - hessian[-6:, :-6] @ np.linalg.solve(poses, rows[:-6]))
    return reduced[:, :6] * _USUAL, -reduced[:, 6]
