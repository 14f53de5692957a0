"""Measures how far the tracks really make the path drift, by a jackknife over the image.

A block's tracks fall into n = 6 regions. Leaving out region r changes the block's `Drift` by

    d_r = (A - A_r)^-1 (b - b_r) - A^-1 b

where A and b are the drift's normal equations. Errors that last give the same d_r in block after
block, so each region's are summed over the last few. The drift's variance is then (n - 1) / n times
the squares of those sums, and the design effect is its ratio to the sum of the blocks' A^-1.
"""

from collections.abc import Iterator

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors.internal import (
    PIXEL,
    Drift,
    LensError,
    Noise,
    Rig,
    Tracks,
    along,
    joint_normal_equations,
    subset,
)
from fgnav.solvers import Reason

_COLUMNS, _ROWS = 3, 2
_REGIONS = _COLUMNS * _ROWS
# In blocks: the covariance is right for a path of about the first length, and follows the scene
# within the second.
_HORIZON, _MEMORY = 20, 30
_PERIOD = 40  # blocks; after the first so many, only one horizon's in each period are measured
_SIGNIFICANT = 3.0  # sigmas
# A reason needs both: a design effect, and stated pixel sigmas, of which right paths reach 3.3.
_MOST_EFFECT, _MOST_DISAGREEMENT = 40.0, 4.0
LEAST_TRACKS = 10 * _REGIONS  # with fewer, each weighs so much that the jackknife overstates
_LEAST_CHECKED = 0.01  # the share of the information on any drift that the other regions must hold


class Jackknife:
    """`design_effect` is 1 until it is clearly more, and then changes in steps of sqrt(2)."""

    def __init__(self) -> None:
        self.design_effect = 1.0
        self._sums = np.zeros((_REGIONS, 6))
        # Of the sums, in the model's variances: by the model, and by the jackknife if that holds.
        self._variances = np.zeros(2)
        self._totals, self._count = np.zeros(3), 0.0
        self._blocks, self._sigma = 0, 1.0  # the learnt pixel sigma, in stated ones

    def drift(self, rates: Floats, lens: LensError | None) -> Drift | None:
        """For a block's factor; None if it adds nothing."""
        if lens is None:
            return Drift(rates, self.design_effect) if self.design_effect > 1 else None
        # The lens's own design effect weighs the whole factor. An error that is the same in n
        # blocks moves their path as much as independent ones of n times its variance would.
        own = max(self.design_effect / lens.design_effect, 1.0)
        return Drift(rates, own, _HORIZON * lens.covariance / lens.design_effect)

    def reasons(self) -> Iterator[Reason]:
        """Regions that disagree so much do not see one rigid scene, and may all be wrong."""
        # The design effect alone will not do: it is also large where many tracks are very good.
        size = self.design_effect**0.5 * self._sigma
        if self.design_effect > _MOST_EFFECT and size > _MOST_DISAGREEMENT:
            finding = (
                f"parts of the image disagree on its motion by {size:.0f} times the stated noise"
            )
            advice = "mask what moves or is fixed to the camera, and check the calibration"
            yield Reason("doubtful", "camera", finding, advice)

    def learn(
        self, poses: Floats, tracks: Tracks, rig: Rig, typical: float, noise: Noise, rates: Floats
    ) -> None:
        """From a block whose poses have been solved."""
        if len(tracks.given) < LEAST_TRACKS:
            return
        self._blocks, self._sigma = self._blocks + 1, float(noise.model[PIXEL])
        if self._blocks > _PERIOD and self._blocks % _PERIOD >= _HORIZON:
            return
        regions, parts = _regions(tracks), np.empty((_REGIONS, 6, 7))
        for region, part in enumerate(parts):
            own = subset(tracks, regions == region)[0]
            hessian, gradient, _ = joint_normal_equations(poses, own, rig, typical, noise)
            rows = along(rates, np.column_stack([hessian, gradient]))
            part[:, :6], part[:, 6] = along(rates, rows.T), rows[:, -1]
        self._add(parts)

    def _add(self, parts: Floats) -> None:
        """Each region's [A_r b_r]. The drift is counted in its sigmas, so that A = I."""
        whole = parts.sum(axis=0)
        try:
            white = np.linalg.inv(np.linalg.cholesky(whole[:, :6]))
            others = white @ (whole - parts)[:, :, :6] @ white.T
            np.linalg.cholesky(others - _LEAST_CHECKED * np.eye(6))
        except np.linalg.LinAlgError:
            return
        covariances, pulls = np.linalg.inv(others), (whole - parts)[:, :, 6] @ white.T
        deviations = np.einsum("rij,rj->ri", covariances, pulls) - white @ whole[:, 6]
        kept, remembered = 1 - 1 / _HORIZON, 1 - 1 / _MEMORY
        self._sums = kept * self._sums + deviations
        own = 6 * _REGIONS / (_REGIONS - 1), np.einsum("rii->", covariances) - 6 * _REGIONS
        self._variances = kept**2 * self._variances + own
        self._totals = remembered * self._totals + [np.sum(self._sums**2), *self._variances]
        self._count = remembered * self._count + 1
        effect, excess = np.log(self._totals[0] / self._totals[1:] + 1e-300)
        freedom = 6 * (_REGIONS - 1) * (1 + self._count / _HORIZON)
        is_clear = self._count > 1 and excess > _SIGNIFICANT * np.sqrt(2 / freedom)
        self.design_effect = float(2 ** (np.ceil(2 * effect / np.log(2)) / 2)) if is_clear else 1.0


def _regions(tracks: Tracks) -> Ints:
    """By their first rays: columns with equally many tracks, each of them cut into such rows."""
    rays = tracks.rays[tracks.offsets[:-1]]
    columns = np.argsort(np.argsort(rays[:, 0])) * _COLUMNS // len(rays)
    return np.argsort(np.lexsort((rays[:, 1], columns))) * _REGIONS // len(rays)
