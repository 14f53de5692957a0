"""The default interpolator: kernel ridge regression."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fgnav.appearance._energy import Singles, half_precision
from fgnav.core.arrays import Floats, Ints

_WIDTH = 16.0  # in mean squared distances between descriptors
RIDGES = 10.0 ** np.arange(-7.5, -1.9, 0.5)


@dataclass(frozen=True)
class KernelRidge:
    """position = origin + sum of weights_i exp(-|descriptor - mean - support_i|^2 / width)."""

    mean: Singles
    support: Singles
    width: float
    weights: Floats
    origin: Floats

    @cached_property
    def _lengths(self) -> Floats:
        return np.asarray(np.square(self.support).sum(axis=1, dtype=float))

    def __call__(self, descriptor: Singles) -> tuple[Floats, bool]:
        """The position, and True: this interpolator has no test of its own output."""
        query = descriptor - self.mean
        squared = self._lengths + float(query @ query) - 2 * (self.support @ query)
        return self.origin + np.exp(-squared / self.width) @ self.weights, True


class KernelTrainer:
    """Fits one interpolator after another. The search for a ridge costs several fits, so the
    first one's serves for all."""

    def __init__(self, _rng: np.random.Generator) -> None:
        self._ridge = 0.0

    def __call__(self, descriptors: Singles, answers: Floats, spots: Ints) -> KernelRidge:
        mean, origin = descriptors.mean(axis=0), answers.mean(axis=0)
        support = half_precision(descriptors - mean)
        exact = support.astype(float)
        products = exact @ exact.T
        squared = np.add.outer(products.diagonal(), products.diagonal()) - 2 * products
        width = float(_WIDTH * squared.mean() + 1e-12)
        matrix = np.exp(squared / -width)
        self._ridge = self._ridge or best_ridge(matrix, (answers - origin)[:, :2], spots)
        matrix[np.diag_indices(len(matrix))] += self._ridge
        weights = cho_solve(cho_factor(matrix, overwrite_a=True), answers - origin)
        return KernelRidge(mean, support, width, weights, origin)


def best_ridge(matrix: Floats, positions: Floats, spots: Ints) -> float:
    """The ridge that best predicts each spot from all the others."""
    spectrum, basis = np.linalg.eigh(matrix)
    inverses = 1 / (spectrum + RIDGES[:, None, None])
    weights = basis @ (inverses.mT * (basis.T @ positions))
    errors = np.zeros(len(RIDGES))
    for spot in np.unique(spots):
        # With A the inverse kernel matrix, rows g left out are missed by inv(A_gg) weights_g.
        rows = basis[spots == spot]
        misses = np.linalg.solve(rows * inverses @ rows.T, weights[:, spots == spot])
        errors += np.linalg.norm(misses, axis=2).sum(axis=1)
    return float(RIDGES[errors.argmin()])
