"""From the errors at held-out positions to each answer's covariance, and to when to refuse."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtri

from fgnav.appearance._region import Guess
from fgnav.errors import NoAnswerError
from fgnav.factors._types import Floats

_FEWEST = 8


@dataclass(frozen=True)
class Calibration:
    """A guess's covariance is `shape` times novelty^a leverage^b, where `powers` is (a, b).

    Neither of the two counts as less than `least`, below which calibration saw too few cases.
    A novelty above `limit` is refused; that of an unrelated image is `foreign` or more.
    """

    shape: Floats
    powers: Floats
    least: Floats
    limit: float
    foreign: float

    @classmethod
    def fit(
        cls, guesses: Sequence[Guess], errors: Floats, relit: Sequence[Guess], foreign: float
    ) -> Self:
        """`guesses` are of held-out images, and `relit` of the same in other light."""
        usual = float(np.quantile([guess.novelty for guess in (*guesses, *relit)], 0.98))
        limit = min(2 * usual, 0.7 * foreign)
        kept = [i for i, guess in enumerate(guesses) if guess.novelty <= limit and not guess.doubt]
        if len(kept) < max(_FEWEST, len(guesses) / 4):
            raise NoAnswerError(
                f"only {len(kept)} of {len(guesses)} held-out images look like their neighbours; "
                "check the positions, or take the images closer together"
            )
        signs, errors = np.log([(g.novelty, g.leverage) for g in guesses])[kept], errors[kept]
        least = np.quantile(signs, 0.05, axis=0)
        signs = np.maximum(signs, least)
        sizes = np.log(squared_sigmas(errors, _scatter(errors)) + 1e-6)
        powers = nnls(signs - signs.mean(axis=0), sizes - sizes.mean())[0]
        errors = errors / np.exp(signs @ powers / 2)[:, None]
        shape = _scatter(errors)
        # Errors have heavier tails than a Gaussian's, so the 95% ellipse is fitted, not the mean.
        rank = min(1.0, 0.95 * (1 + 1 / len(errors)))
        radius = np.quantile(squared_sigmas(errors[:, :2], shape[:2, :2]), rank)
        return cls(shape * radius / chdtri(2, 0.05), powers, np.exp(least), limit, foreign)

    def covariance(self, guess: Guess) -> Floats:
        signs = np.maximum([guess.novelty, guess.leverage], self.least)
        return np.asarray(self.shape * np.prod(signs**self.powers))

    def refusal(self, guess: Guess) -> str:
        return "it does not look like a trained view" if guess.novelty > self.limit else guess.doubt


def squared_sigmas(errors: Floats, covariances: Floats) -> Floats:
    """Squared Mahalanobis lengths of errors (n, k), under one covariance or one each."""
    return np.asarray(np.sum(errors * np.linalg.solve(covariances, errors[..., None])[..., 0], 1))


def _scatter(errors: Floats) -> Floats:
    """The errors' second moments, with the largest few pulled in."""
    floor = np.diag(1e-6 * np.mean(errors**2, axis=0) + 1e-30)
    sizes = squared_sigmas(errors, errors.T @ errors / len(errors) + floor) + 1e-30
    weights = np.minimum(1, np.quantile(sizes, 0.95) / sizes)
    return np.asarray(weights * errors.T @ errors / len(errors) + floor)
