"""From the errors at held-out positions to each answer's covariance, and to when to refuse."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtri

from fgnav.appearance._answers import UNFAMILIAR, squared_sigmas
from fgnav.appearance._grid_map import RawEstimate
from fgnav.core.arrays import Floats
from fgnav.errors import NoAnswerError

_FEWEST_ACCEPTED = 8  # held-out images; a covariance cannot be fitted to fewer
_EXTRAPOLATION_POWER = 4.0  # of the novelty, by which a covariance grows above the usual range


@dataclass(frozen=True)
class GridErrorModel:
    """A guess's covariance is `shape` times a power of its novelty.

    That is `power` within the `usual` range of novelties. Above it training has seen too few
    cases, and the covariance grows steeply. A novelty above `limit` is refused; that of an
    unrelated image is about `foreign`.
    """

    shape: Floats
    power: float
    usual: Floats
    limit: float
    foreign: float

    @classmethod
    def fit(
        cls,
        guesses: Sequence[RawEstimate],
        errors: Floats,
        relit: Sequence[RawEstimate],
        foreign: float,
    ) -> Self:
        """`guesses` are of held-out images, and `relit` of the same in other light.

        `power` is the slope of log(squared error) over log(novelty), by least squares.
        """
        novelties = np.array([guess.novelty for guess in guesses])
        both = np.concatenate([novelties, [guess.novelty for guess in relit]])
        usual = np.quantile(both, [0.05, 0.9])
        limit = min(2 * float(np.quantile(both, 0.95)), 0.7 * foreign)
        kept = [
            i for i, guess in enumerate(guesses) if guess.novelty <= limit and not guess.refusal
        ]
        if len(kept) < max(_FEWEST_ACCEPTED, len(guesses) / 4):
            raise NoAnswerError(
                f"only {len(kept)} of {len(guesses)} held-out images would be accepted; "
                "check the positions, or take more images, closer together"
            )
        novelties, errors = novelties[kept], errors[kept]
        sizes = np.log(squared_sigmas(errors, _scatter(errors)) + 1e-6)
        logs = np.log(novelties) - np.log(novelties).mean()
        power = float(np.clip(logs @ sizes / (logs @ logs + 1e-9), 0, _EXTRAPOLATION_POWER))
        errors = errors / np.sqrt(_growth(novelties, power, usual))[:, None]
        shape = _scatter(errors)
        # Errors have heavier tails than a Gaussian's, so the 95% ellipse is fitted, not the mean.
        rank = min(1.0, 0.95 * (1 + 1 / len(errors)))
        radius = np.quantile(squared_sigmas(errors[:, :2], shape[:2, :2]), rank)
        return cls(shape * radius / chdtri(2, 0.05), power, usual, limit, foreign)

    def covariance(self, guess: RawEstimate) -> Floats:
        return self.shape * _growth(np.array(guess.novelty), self.power, self.usual)

    def refusal(self, guess: RawEstimate) -> str:
        return UNFAMILIAR if guess.novelty > self.limit else guess.refusal


def _growth(novelties: Floats, power: float, usual: Floats) -> Floats:
    within, beyond = novelties.clip(*usual) / usual[1], np.maximum(novelties / usual[1], 1)
    return np.asarray(within**power * beyond**_EXTRAPOLATION_POWER)


def _scatter(errors: Floats) -> Floats:
    """The errors' second moments, with the largest few pulled in."""
    floor = np.diag(1e-6 * np.mean(errors**2, axis=0) + 1e-30)
    sizes = squared_sigmas(errors, errors.T @ errors / len(errors) + floor) + 1e-30
    weights = np.minimum(1, np.quantile(sizes, 0.95) / sizes)
    return np.asarray(weights * errors.T @ errors / len(errors) + floor)
