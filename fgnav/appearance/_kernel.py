"""The default interpolator: kernel ridge regression."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fgnav.appearance._energy import Singles, halved
from fgnav.factors._types import Floats, Ints

_WIDTH = 16.0  # in mean squared distances between descriptors
_RIDGES = 10.0 ** np.arange(-7.5, -1.9, 0.5)


@dataclass(frozen=True)
class KernelRidge:
    """position = origin + sum of weights_i exp(-|descriptor - mean - support_i|^2 / width)."""

    mean: Singles
    support: Singles
    width: float
    weights: Floats
    origin: Floats

    @classmethod
    def fit(
        cls, descriptors: Singles, positions: Floats, places: Ints, _rng: np.random.Generator
    ) -> Self:
        """Choose the ridge that best predicts each place from all the others."""
        mean, origin = descriptors.mean(axis=0), positions.mean(axis=0)
        support = halved(descriptors - mean)
        exact = support.astype(float)
        products = exact @ exact.T
        squared = np.add.outer(products.diagonal(), products.diagonal()) - 2 * products
        width = _WIDTH * squared.mean() + 1e-12
        spectrum, basis = np.linalg.eigh(np.exp(-squared / width))
        inverses = 1 / (spectrum + _RIDGES[:, None, None])
        weights = basis @ (inverses.swapaxes(1, 2) * (basis.T @ (positions - origin)))
        errors = np.zeros(len(_RIDGES))
        for place in np.unique(places):
            # With A the inverse kernel matrix, rows g left out are missed by inv(A_gg) weights_g.
            rows = basis[places == place]
            misses = np.linalg.solve(rows * inverses @ rows.T, weights[:, places == place])
            errors += np.linalg.norm(misses[..., :2], axis=2).sum(axis=1)
        return cls(mean, support, float(width), weights[errors.argmin()], origin)

    @cached_property
    def _lengths(self) -> Floats:
        return np.asarray(np.square(self.support).sum(axis=1, dtype=float))

    def __call__(self, descriptor: Singles) -> tuple[Floats, bool]:
        """The position, and True: this interpolator has no doubts of its own."""
        query = descriptor - self.mean
        squared = self._lengths + float(query @ query) - 2 * (self.support @ query)
        return self.origin + np.exp(-squared / self.width) @ self.weights, True
