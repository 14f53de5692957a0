"""The coarse search: one short vector a view, which does not change when the camera turns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from fgnav.appearance._energy import Singles, half_precision, windows

_WORDS, _BANDS, _COMPONENTS = 256, 4, 256
_MOST_FITTED = 600  # views; the fit's cost is cubic


@dataclass(frozen=True)
class PlaceIndex:
    """A soft bag of words for each of four horizontal bands of the image, whitened.

    Attributes:
        words: (96, w), patches drawn from the route.
        mean, projection: (4 w,) and (4 w, k); they whiten a bag.
        codes: (n, k), the views' whitened bags as unit vectors.
    """

    words: Singles
    mean: Singles
    projection: Singles
    codes: Singles

    @classmethod
    def fit(cls, patches: Singles, dense: Iterable[Singles], rng: np.random.Generator) -> Self:
        """From the n views' kept patches (n, p, 96), and each view's dense ones."""
        pool = patches.reshape(-1, patches.shape[2])
        words = pool[rng.choice(len(pool), min(_WORDS, len(pool)), replace=False)].T.copy()
        bags = np.array([_bag(each, words) for each in dense])
        mean, sigma = bags.mean(axis=0), bags.std(axis=0) + 1e-6
        sample = (bags[:: len(bags) // _MOST_FITTED + 1] - mean) / sigma
        _, lengths, axes = np.linalg.svd(sample, full_matrices=False)
        # The ridge keeps the faintest axes, which are mostly noise, from being blown up.
        scales = np.sqrt((lengths**2 + np.mean(lengths**2)) / len(sample) + 1e-12)
        projection = half_precision(
            (axes.T / scales)[:, :_COMPONENTS] / sigma[:, None] * sigma.min()
        )
        codes = (bags - mean) @ projection
        codes /= np.linalg.norm(codes, axis=1, keepdims=True) + 1e-12
        return cls(words, mean, projection, half_precision(codes))

    def likeness(self, dense: Singles) -> Singles:
        """(n,): for a query's dense patches; only the order of these numbers has a meaning."""
        return np.asarray(self.codes @ ((_bag(dense, self.words) - self.mean) @ self.projection))


def _bag(dense: Singles, words: Singles) -> Singles:
    """bag(band, w) = sqrt(mean over the band's patches q of max(q . w, 0)^4)."""
    responses = np.maximum(dense.reshape(-1, len(words)) @ words, 0)
    by_row = np.square(np.square(responses)).reshape(*dense.shape[:2], -1).mean(axis=1)
    return np.asarray(np.sqrt(windows(len(by_row), _BANDS, 0.5) @ by_row).ravel())
