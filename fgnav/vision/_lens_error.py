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
from fgnav.factors import Camera
from fgnav.factors.internal import LensError, Rig, Tracks, best_step, corrected, tracks_of

# What a calibration is usually off by: the focal length as a share, the rest in radians. A tracker
# that lags behind its features looks like a shorter focal length, so that has little freedom.
_USUAL = np.array([0.005, 0.01, 0.01, 0.03, 0.001, 0.001])
_SCATTERS, _EFFECTS = np.reshape(
    np.meshgrid([0.0, 0.06, 0.12, 0.25, 0.5, 1.0], [1.0, 2.0, 3.0, 5.0, 8.0]), (2, -1)
)
# The calibration stands as exact until -2 log L is this much lower without that.
_SIGNIFICANT = 40.0
# With a larger scatter or change of focal length, the tracks are at fault rather than the lens.
_MOST_SCATTER, _MOST_FOCAL = 0.3, 1.5
# A tracker's biases do not average out, so all blocks together count as no more than so many.
_AVERAGED_BLOCKS = 4
# A factor takes its k for independent of the others', though the errors last for many blocks. So
# its variance is multiplied by their number. Its sigma is bounded, or it would follow the biases.
_LASTING_BLOCKS, _WIDEST = 12, 0.2
# The scatter shows only the errors that change between blocks. By halves of real recordings that
# share no track, those that last are about as large again.
_WITH_LASTING = 2.0
_UNMEASURED = 1e-3  # an eigenvalue
_DAMPING = 1e-9  # for the frame and the scale, which a block alone leaves free
_I = np.eye(6)


class LensModel:
    """The evidence so far.

    Attributes:
        error: For the factors; None while the calibration is exact for all that the tracks show.
        corrects: If false, the error's mean stays zero.
    """

    def __init__(self) -> None:
        self.corrects = True
        self.forget()

    def forget(self) -> None:
        """What was learnt so far has had another cause."""
        self.error: LensError | None = None
        self._count = 0
        self._information = np.zeros((len(_SCATTERS), 6, 6))
        self._pull, self._costs = np.zeros((len(_SCATTERS), 6)), np.zeros(len(_SCATTERS))

    def corrected(self, tracks: Tracks, rig: Rig) -> Tracks:
        return tracks if self.error is None else corrected(tracks, len(rig.mounts), self.error.mean)

    def largest_shift(self, camera: Camera) -> float:
        """That of the correction, in pixels, at the corners of an image with this centre."""
        if self.error is None:
            return 0.0
        half = np.abs([camera.cx / camera.fx, camera.cy / camera.fy])
        rays, first = half * [[1, 1], [1, -1], [-1, 1], [-1, -1]], np.zeros(4, np.int64)
        moved = corrected(tracks_of(first + 1, first, rays), 1, self.error.mean).rays
        return float(camera.fx * np.linalg.norm(moved - rays, axis=1).max())

    def learn(self, hessian: Floats, gradient: Floats) -> None:
        """From a block's normal equations with the lens, at the rays as they were measured."""
        information, pull = _of_lens_alone(hessian, gradient)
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
        mean = covariance @ (share * self._pull[best])
        if not self.corrects or _SCATTERS[best] > _MOST_SCATTER or abs(mean[0]) > _MOST_FOCAL:
            mean = np.zeros(6)
        covariance = _LASTING_BLOCKS * (covariance + _SCATTERS[best] ** 2 * _I)
        information = np.linalg.inv(covariance) + _I / _WIDEST**2
        effect = min(_WITH_LASTING * _EFFECTS[best], _EFFECTS.max())
        self.error = LensError(_USUAL * mean, information / np.outer(_USUAL, _USUAL), effect)


def _of_lens_alone(hessian: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """The information on k and the pull towards it, in units of `_USUAL`, with the poses free."""
    poses = hessian[:-6, :-6] + np.diag(_DAMPING * (hessian.diagonal()[:-6] + 1))
    rows = np.column_stack([hessian[:, -6:], gradient])
    reduced = _USUAL[:, None] * (rows[-6:] + hessian[-6:, :-6] @ best_step(poses, rows[:-6]))
    return reduced[:, :6] * _USUAL, -reduced[:, 6]
