"""An image as a route compares it with its views: as patches, or as the user's one vector."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fgnav.appearance._energy import Singles, half_precision
from fgnav.appearance._patches import PatchBasis, correlations, cosine, scores_by_shift
from fgnav.core.arrays import Floats, Ints

VECTOR_CHANCE = 0.03  # the score of unrelated vectors; that of unrelated patches is about the same
_AXES, _COMMON_SHARE = 16, 0.02  # see `VectorBasis`


@dataclass(frozen=True)
class Matches:
    """The `views` (m,) that an image was compared with, in order, and their `scores` (m,).

    `shifts` (m,) says by how many cells the scene lies farther right in the image.
    """

    views: Ints
    scores: Floats
    shifts: Floats

    def joined(self, other: "Matches") -> "Matches":
        order = np.concatenate([self.views, other.views]).argsort()
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Matches(*(np.concatenate(pair)[order] for pair in pairs))


@dataclass(frozen=True)
class QueryPatches:
    """An image's patches, in the forms of `PatchBasis`."""

    dense: Singles
    sparse: Singles
    shifted: Singles

    def match(self, patches: Singles, views: Ints) -> Matches:
        """Score the chosen views of `patches` (n, p, 96), each at its best shift."""
        if not len(views):
            return Matches(views, np.zeros(0), np.zeros(0))
        by_shift = scores_by_shift(correlations(self.shifted, patches[views])).max(axis=0)
        shifts = by_shift.argmax(axis=0) - len(by_shift) // 2
        return Matches(views, by_shift.max(axis=0).astype(float) + 1e-6, shifts.astype(float))


@dataclass(frozen=True)
class VectorBasis:
    """What is usual on one route, among the user's vectors.

    Their strongest principal axes tell a kind of place, such as a walkway, and not which one. So
    an axis with the share s of the variance is shrunk by the factor f = (1 + s / 0.02)^-0.5.

    Attributes:
        mean: (1, k).
        axes: (r, k), each of the length sqrt(1 - f).
    """

    mean: Singles
    axes: Singles

    @classmethod
    def fit(cls, vectors: Singles, _rng: np.random.Generator | None = None) -> Self:
        mean = vectors.mean(axis=0)[None]
        rows = vectors[:: len(vectors) // 300 + 1] - mean
        variances, mixes = np.linalg.eigh((rows @ rows.T).astype(float))
        shares = variances[-_AXES:].clip(0) / (variances.sum() + 1e-12)
        axes = mixes[:, -_AXES:].T @ rows
        lengths = np.sqrt(1 - (1 + shares / _COMMON_SHARE) ** -0.5)
        axes *= (lengths / (np.linalg.norm(axes, axis=1) + 1e-12))[:, None]
        return cls(mean, half_precision(axes.astype(np.float32)))

    def whitened(self, vector: Singles) -> Singles:
        """(1, k), of length 1."""
        offset = vector - self.mean
        offset -= offset @ self.axes.T @ self.axes
        return half_precision(offset / (np.linalg.norm(offset) + 1e-9))

    def correlation(self, one: Singles, other: Singles) -> float:
        """The root of their score, as it is for patches."""
        return math.sqrt(VECTOR_CHANCE ** (1 - cosine(one, other)))


@dataclass(frozen=True)
class QueryVector:
    """The user's whitened vector, as the image's only patch (1, k).

    Two with the cosine c have the score chance^(1 - c).
    """

    sparse: Singles

    def match(self, patches: Singles, views: Ints) -> Matches:
        cosines = (patches[views, 0] @ self.sparse[0]).astype(float).clip(0, 1)
        return Matches(views, VECTOR_CHANCE ** (1 - cosines), np.zeros(len(views)))


Basis = PatchBasis | VectorBasis
Query = QueryPatches | QueryVector


def query_of(basis: Basis, features: Singles) -> Query:
    """`features` are an image's cells, or the user's vector."""
    if isinstance(basis, VectorBasis):
        return QueryVector(basis.whitened(features))
    dense = basis.dense(features)
    return QueryPatches(dense, basis.sparse(dense), basis.shifted(dense))


def kept_of(basis: Basis, features: Singles) -> Singles:
    """The query's `sparse` alone, which is quicker."""
    if isinstance(basis, VectorBasis):
        return basis.whitened(features)
    return basis.sparse(basis.dense(features))
