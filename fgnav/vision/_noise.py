"""Measures the tracks' noise from their residuals: its size, and how much of it is drift.

Each parameter in turn is given the value on its grid with the highest likelihood so far. Features
differ greatly in quality, so every track's own variance is integrated out, which leaves

    -2 log L = freedom log(chi^2) + log det

The size then follows from the median track.
"""

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors.internal import (
    AS_STATED,
    DEPTH,
    DRIFT,
    PIXEL,
    STEREO,
    Rig,
    Tracks,
    noise_evidence,
)

# The likelihood often asks for more, as for a random walk. Only differences between neighbouring
# frames would then count, and on real tracks the path gets worse.
_CORRELATIONS = np.array([0.0, 0.3, 0.55, 0.72, 0.84, 0.91])
_GRIDS = {DRIFT: _CORRELATIONS, STEREO: _CORRELATIONS, DEPTH: 2.0 ** np.arange(-3, 6)}
# The stated noise stands until -2 log L is this much lower for another value.
_SIGNIFICANT = 25.0
# Evidence halves with each so many further constraints, so that the model follows the scene.
_HALF_LIFE = 20_000
_LEAST_FREEDOM, _SETTLED_FREEDOM = 150, 3000
# A measured sigma this near to the stated one confirms it. One far below is of exact data.
_CONFIRMING, _EXACT = 1.15, 0.01
_LEAST_CHI_SQUARE = 1e-9


class NoiseModel:
    """The noise so far. `model` is laid out as `AS_STATED`, and is replaced, never changed."""

    def __init__(self) -> None:
        self.model: Floats = AS_STATED
        self._shape = AS_STATED.copy()  # at a pixel sigma of 1
        self._costs = {entry: np.zeros(len(grid)) for entry, grid in _GRIDS.items()}
        self._log_variance = self._freedom = 0.0

    @property
    def is_measured(self) -> bool:
        return self._freedom >= _LEAST_FREEDOM

    @property
    def is_settled(self) -> bool:
        return self._freedom >= _SETTLED_FREEDOM

    def learn(self, poses: Floats, tracks: Tracks, rig: Rig, typical: float, frames: Ints) -> None:
        has_depths = bool(np.any(tracks.sensors >= len(rig.mounts)))
        entries = [DRIFT] + [STEREO] * (len(rig.mounts) > 1) + [DEPTH] * has_depths
        for entry in entries:
            models = np.tile(self._shape, (len(_GRIDS[entry]), 1))
            models[:, entry] = _GRIDS[entry]
            chi_squares, logs, freedoms = noise_evidence(
                poses, tracks, rig, typical, models, frames
            )
            if not (usable := (freedoms > 0) & np.isfinite(logs + chi_squares).all(axis=0)).any():
                return
            chi_squares, freedoms = (
                np.maximum(chi_squares[:, usable], _LEAST_CHI_SQUARE),
                freedoms[usable],
            )
            kept = 0.5 ** (freedoms.sum() / _HALF_LIFE)
            costs = self._costs[entry]
            costs *= kept
            costs += np.log(chi_squares) @ freedoms + logs[:, usable].sum(axis=1)
            best, stated = int(costs.argmin()), int(np.argmax(_GRIDS[entry] == AS_STATED[entry]))
            chosen = best if costs[best] < costs[stated] - _SIGNIFICANT else stated
            if _GRIDS[entry][chosen] != self._shape[entry]:
                self._freedom = min(self._freedom, _LEAST_FREEDOM)  # sizes of another model
            self._shape[entry] = _GRIDS[entry][chosen]
        usual = freedoms * (1 - 2 / (9 * freedoms)) ** 3  # a chi-square's median
        self._freedom = kept * self._freedom + freedoms.sum()
        measured = np.log(np.median(chi_squares[chosen] / usual))
        self._log_variance += (measured - self._log_variance) * freedoms.sum() / self._freedom
        self.model = self._scaled() if self.is_measured else self.model

    def _scaled(self) -> Floats:
        sigma = float(np.exp(self._log_variance / 2))
        is_white = self._shape[DRIFT] == self._shape[STEREO] == 0
        if sigma < _EXACT:
            return AS_STATED
        model = self._shape.copy()
        model[[PIXEL, DEPTH]] *= (
            1.0 if is_white and 1 / _CONFIRMING < sigma < _CONFIRMING else sigma
        )
        return model
