"""A route's descriptor: whitened patches of gradient orientations, matched with some freedom."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fgnav.appearance._energy import Singles, half_precision, log_brightness, windows
from fgnav.core.arrays import Floats, Image, Ints

_CELL = 5.8  # pixels; a shrunk image then has about 570 cells
_PATCH, _STRIDE = 5, 3  # cells
_COMPONENTS = 96  # principal ones that are kept, of a patch's 200 numbers
_SAMPLES = 512  # patches that show which kinds are common
_BURST_POWER = 0.5  # so that a score is weighted by each image's weights
_SIDEWAYS, _UPWARDS = 0.45, 2  # the largest shift of a whole image: of its width, and in cells
_DOUBLED_ANGLES = np.arange(8) * np.pi / 4
_BINS = np.column_stack([np.cos(_DOUBLED_ANGLES), np.sin(_DOUBLED_ANGLES)]).astype(np.float32)


def orientation_cells(small: Image | Singles) -> Singles:
    """(rows, columns, 8): the root of each orientation's share of a cell's gradients.

    Orientations have no sign, since an edge that is dark to bright by day may be the reverse at
    night. A gradient g at the angle a gives bin b the energy |g| max(cos 2(a - b), 0)^4.
    """
    smooth = cv2.GaussianBlur(log_brightness(small.astype(np.float32)), (0, 0), 0.9)
    x, y = cv2.Sobel(smooth, -1, 1, 0).ravel(), cv2.Sobel(smooth, -1, 0, 1).ravel()
    squared = x * x + y * y + 1e-12
    energy = np.maximum(_BINS @ (np.stack([x * x - y * y, 2 * x * y]) / squared), 0)
    energy = (np.square(np.square(energy)) * np.sqrt(squared)).reshape(-1, *small.shape)
    down, across = (windows(n, max(round(n / _CELL), _PATCH), 0.45) for n in small.shape)
    cells = np.moveaxis(down @ energy @ across.T, 0, 2)
    total = cells.sum(axis=2, keepdims=True)
    return np.asarray(np.sqrt(cells / (total + 0.3 * total.mean() + 1e-9)))


def mirrored(cells: Singles) -> Singles:
    """The cells of the image with left and right swapped."""
    return cells[:, ::-1][..., -np.arange(8)]


@dataclass(frozen=True)
class PatchBasis:
    """What is usual on one route, so that matching can weigh what is not.

    Attributes:
        mean: (rows, columns, 8), the cells' mean in each row.
        whitening: (200, 96), a patch's principal axes, each divided by its sigma.
        samples: (96, s), whitened patches from all over the route.
        commonness: The median of `_commonness` over its patches.
        burst_power: See `dense`. It is 0 in a model of version 2.
    """

    mean: Singles
    whitening: Singles
    samples: Singles
    commonness: float
    burst_power: float

    @classmethod
    def fit(cls, cells: Singles, rng: np.random.Generator) -> Self:
        """From the cells (n, rows, columns, 8) of the training images."""
        mean = np.broadcast_to(cells.mean(axis=(0, 2))[:, None], cells.shape[1:]).copy()
        sample = _all_patches(cells[:: len(cells) // 300 + 1] - mean)[:, ::2, ::_STRIDE]
        rows = sample.reshape(-1, 8 * _PATCH**2)
        variances, axes = np.linalg.eigh((rows.T @ rows).astype(float) / len(rows))
        variances, axes = variances[::-1][:_COMPONENTS], axes[:, ::-1][:, :_COMPONENTS]
        sigmas = np.sqrt(np.maximum(variances, 1e-4 * variances[0]) + 1e-12)
        whitening = (axes / sigmas).astype(np.float32)
        drawn = _unit(rows[rng.choice(len(rows), 2 * _SAMPLES)] @ whitening)
        samples = half_precision(drawn[:_SAMPLES].T.copy())
        usual = float(np.median(_commonness(drawn[_SAMPLES:], samples)))
        return cls(mean, whitening, samples, usual, _BURST_POWER)

    def dense(self, cells: Singles) -> Singles:
        """(rows - 4, columns - 4, 96): the whitened patch at every cell.

        Its length is 1, or less if it is of a common kind such as a lone straight edge: those
        make different places look alike. The length is min(1, (usual / commonness)^0.2).

        A handrail gives a burst of like patches, which fit any walkway and any place along it,
        and must not outvote the rest. So the length is also multiplied by (w / RMS w)^burst_power,
        where w = 1 / sum of max(v . u, 0)^3 over the image's own patches u.
        """
        patches = _all_patches(cells - self.mean)
        vectors = _unit(patches.reshape(-1, len(self.whitening)) @ self.whitening)
        lengths = np.minimum(self.commonness / _commonness(vectors, self.samples), 1) ** 0.2
        alike = np.maximum(vectors @ vectors.T, 0.01)
        weights = 1 / np.einsum("ij,ij->i", alike * alike, alike).clip(1)
        lengths *= (weights / np.sqrt(np.mean(weights**2))) ** self.burst_power
        return np.asarray((vectors * lengths[:, None]).reshape(*patches.shape[:2], -1))

    def sparse(self, dense: Singles) -> Singles:
        """(patches, 96): every third patch each way, which is what a view keeps."""
        return half_precision(dense[np.ix_(*self._anchors)].reshape(-1, dense.shape[2]))

    def shifted(self, dense: Singles) -> Singles:
        """(patches, shifts down, shifts right, 96): a query's patches round each kept one.

        They are zero outside the image.
        """
        down, right = _UPWARDS + 1, round(_SIDEWAYS * self.mean.shape[1]) + 1
        padded = np.pad(dense, ((down, down), (right, right), (0, 0)))
        around = sliding_window_view(padded, (2 * down + 1, 2 * right + 1, dense.shape[2]))
        return np.asarray(around[np.ix_(*self._anchors)]).reshape(-1, *around.shape[3:])

    def correlation(self, one: Singles, other: Singles) -> float:
        """Of two images' kept patches, unshifted."""
        return cosine(one, other)

    @cached_property
    def columns(self) -> Floats:
        """(patches,): the middle of each kept patch, in cells from the image's left edge."""
        rows, columns = self._anchors
        return np.tile(columns + _PATCH / 2, len(rows))

    @cached_property
    def _anchors(self) -> tuple[Ints, Ints]:
        rows, columns = (
            np.arange((size - _PATCH) % _STRIDE // 2, size - _PATCH + 1, _STRIDE)
            for size in self.mean.shape[:2]
        )
        return rows, columns


def cosine(one: Singles, other: Singles) -> float:
    return float(np.vdot(one, other) / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-9))


def correlations(shifted: Singles, views: Singles) -> Singles:
    """(patches, shifts down, shifts right, n): each patch of n views with the query's round it."""
    products = shifted.reshape(len(shifted), -1, shifted.shape[3]) @ views.transpose(1, 2, 0)
    return np.asarray(products.reshape(*shifted.shape[:3], -1))


def scores_by_shift(products: Singles) -> Singles:
    """(shifts down - 2, shifts right - 2, n): how well the views fit at each shift t, 0 to 1.

        score(t) = mean over patches p of max(0, max over |d| <= 1 of v_p . q_(p + t + d))^2

    The slack d of one cell takes up parallax. The square lets a part that fits well, with the
    rest hidden or changed, count for more than a faint likeness of the whole.
    """
    best = np.maximum(np.maximum(products[:, :-2], products[:, 1:-1]), products[:, 2:])
    best = np.maximum(np.maximum(best[:, :, :-2], best[:, :, 1:-1]), best[:, :, 2:])
    np.maximum(best, 0, out=best)
    return np.asarray(np.einsum("pijn,pijn->ijn", best, best) / len(best))


def _commonness(vectors: Singles, samples: Singles) -> Singles:
    """The mean of clip(v . sample, 0, 0.7)^8; the clip keeps one near copy from deciding."""
    products = (vectors @ samples).clip(0.01, 0.7)
    return np.asarray(np.square(np.square(np.square(products))).mean(axis=1))


def _unit(vectors: Singles) -> Singles:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-9))


def _all_patches(cells: Singles) -> Singles:
    return np.asarray(
        sliding_window_view(cells, (_PATCH, _PATCH, 8), (-3, -2, -1))[..., 0, :, :, :]
    )
