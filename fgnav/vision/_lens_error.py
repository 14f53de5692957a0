"""Measures the calibration's error k in the tracks' residuals; see `LensError`.

Each block prefers a k of its own, since its features lie in other parts of the image and the
tracker has biases too. So a block's k is a common mean plus a scatter, in units of `_USUAL`:

    k_block = mean + scatter * N(0, I),    mean = size * N(0, I)

Neighbouring features share errors, so a block measures its k less well than it seems to, by the
design effect D. Along an eigenvector of the block's information, with the eigenvalue A and the
measured k = z, the variance is v = D / A + scatter^2. With the sums a of 1 / v and h of z / v,

    -2 log L = sum(log v + z^2 / v) + log det (size^2 a + I) - h' (a + I / size^2)^-1 h

The size, the scatter and D are those on a grid with the highest likelihood. A tracker's biases do
not average out, so the correction rests on the average of the n blocks: (a / n + I)^-1 h / n.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Camera
from fgnav.factors.internal import LensError, Rig, Tracks, best_step, corrected, tracks_of
from fgnav.solvers import Reason
from fgnav.solvers.internal import Parameter, parameter_reasons

# What a calibration is usually off by: the focal length as a share, the rest in radians. A tracker
# that lags behind its features looks like a shorter focal length, so that has little freedom.
_USUAL = np.array([0.005, 0.01, 0.01, 0.03, 0.001, 0.001])
_NAMES = ("centre_x", "centre_y", "radial term", "shift_x", "shift_y")
_SCATTERS, _EFFECTS = np.reshape(
    np.meshgrid([0.0, 0.06, 0.12, 0.25, 0.5, 1.0], [1.0, 2.0, 3.0, 5.0, 8.0]), (2, -1)
)
_SIZES = np.array([0.03, 0.1, 0.3, 1.0])
# By how much -2 log L must be lower than for an exact calibration, to doubt it and to correct it.
_DOUBTED, _SIGNIFICANT = 9.0, 40.0
# The sigma of what a correction leaves. With more freedom, a block would follow the biases.
_LEFT = 0.2
# With a larger scatter or change of focal length, the tracks are at fault rather than the lens.
_MOST_SCATTER, _MOST_FOCAL = 0.3, 1.5
_UNMEASURED = 1e-3  # an eigenvalue
_DAMPING = 1e-9  # for the frame and the scale, which a block alone leaves free
_I = np.eye(6)


class LensModel:
    """The evidence so far.

    Attributes:
        error: For the factors; None while the calibration is exact for all that the tracks show.
        corrects: If false, the error's mean stays zero.
        is_used: Whether any factor takes the error, as those of sparse tracks do not.
    """

    def __init__(self) -> None:
        self.corrects, self.is_used = True, False
        self.forget()

    def forget(self) -> None:
        """What was learnt so far has had another cause."""
        self.error: LensError | None = None
        self._found = np.zeros(6)
        self._count = 0
        self._information = np.zeros((len(_SCATTERS), 6, 6))
        self._pull, self._costs = np.zeros((len(_SCATTERS), 6)), np.zeros(len(_SCATTERS))

    def corrected(self, tracks: Tracks, rig: Rig) -> Tracks:
        return tracks if self.error is None else corrected(tracks, len(rig.mounts), self.error.mean)

    def largest_shift(self, camera: Camera) -> float:
        """That of the correction, in pixels, at the corners of an image with this centre."""
        if self.error is None or not self.is_used:
            return 0.0
        half = np.abs([camera.cx / camera.fx, camera.cy / camera.fy])
        rays, first = half * [[1, 1], [1, -1], [-1, 1], [-1, -1]], np.zeros(4, np.int64)
        moved = corrected(tracks_of(first + 1, first, rays), 1, self.error.mean).rays
        return float(camera.fx * np.linalg.norm(moved - rays, axis=1).max())

    def reasons(self) -> Iterator[Reason]:
        """As for any sensor. The focal length follows a tracker's lag, and is left out."""
        terms = zip(_NAMES, _USUAL[1:] * self._found[1:], _USUAL[1:], strict=True)
        moved = {name: Parameter(value, 0.0, 0.0, usual) for name, value, usual in terms}
        for reason in parameter_reasons("camera", moved):
            yield replace(reason, advice="check the calibration, and its model of the lens")

    def learn(self, hessian: Floats, gradient: Floats, *, is_white: bool) -> None:
        """From a block's normal equations with the lens, at the rays as they were measured.

        Args:
            is_white: Whether the tracks' noise is. If not they are a real tracker's, and then no
                calibration is taken to be exact.
        """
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

        priors = _I / _SIZES[:, None, None, None] ** 2
        covariances = np.linalg.inv(self._information + priors)
        gains = self._costs[0] - self._costs + np.linalg.slogdet(covariances @ priors)[1]
        gains += np.einsum("ni,snij,nj->sn", self._pull, covariances, self._pull)
        if is_white and gains.max() < _DOUBTED:
            self.error = None
            return
        best, is_significant = gains.max(axis=0).argmax(), gains[-1].max() > _SIGNIFICANT
        information, left = self._information[best], _I / _LEFT**2
        mean = np.linalg.solve(information + self._count * _I, self._pull[best])
        self._found = mean * is_significant
        is_lens = _SCATTERS[best] <= _MOST_SCATTER and abs(mean[0]) <= _MOST_FOCAL
        self.error = LensError(
            _USUAL * mean if self.corrects and is_significant and is_lens else np.zeros(6),
            (information / self._count + left) / np.outer(_USUAL, _USUAL),
            np.linalg.inv(information + left) * np.outer(_USUAL, _USUAL),
            _EFFECTS[best] if is_significant else 1.0,
        )


def _of_lens_alone(hessian: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """The information on k and the pull towards it, in units of `_USUAL`, with the poses free."""
    poses = hessian[:-6, :-6] + np.diag(_DAMPING * (hessian.diagonal()[:-6] + 1))
    rows = np.column_stack([hessian[:, -6:], gradient])
    reduced = _USUAL[:, None] * (rows[-6:] + hessian[-6:, :-6] @ best_step(poses, rows[:-6]))
    return reduced[:, :6] * _USUAL, -reduced[:, 6]
