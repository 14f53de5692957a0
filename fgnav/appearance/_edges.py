"""The paper's descriptor: statistics of Canny-Deriche edges, over the image and over its parts."""

import cv2
import numpy as np

from fgnav.appearance._energy import Singles, log_brightness, windows
from fgnav.core.arrays import Floats

_FIELDS = 5  # receptive fields along each side
# Canny takes whole numbers, so the mean gradient is scaled to this. Then its two thresholds.
_MEAN_GRADIENT, _THRESHOLDS = 100, (35, 70)
# Deriche's smoothing and derivative filters for alpha = 1, cut where they are below 1% of the peak.
_TAPS = np.arange(-8, 9)
_SMOOTH = (np.abs(_TAPS) + 1) * np.exp(-np.abs(_TAPS))
_DERIVE = _TAPS * np.exp(-np.abs(_TAPS))


def deriche_edges(image: Singles) -> tuple[Floats, Floats]:
    """The edge pixels (2, n) as row and column, and their gradients (2, n) as x and y, in units
    of the image's mean gradient."""
    bright = log_brightness(image)
    dx, dy = (cv2.sepFilter2D(bright, -1, *f) for f in ((_DERIVE, _SMOOTH), (_SMOOTH, _DERIVE)))
    gain = _MEAN_GRADIENT / max(float(np.sqrt(dx**2 + dy**2).mean()), 1e-3)
    dx, dy = ((gain * d).clip(-2e4, 2e4).astype(np.int16) for d in (dx, dy))
    rows, columns = np.nonzero(cv2.Canny(dx, dy, *_THRESHOLDS, L2gradient=True) > 0)
    gradients = np.array([dx[rows, columns], dy[rows, columns]]) / _MEAN_GRADIENT
    return np.array([rows, columns]), gradients


def edge_statistics(image: Singles) -> Singles:
    """For 5 x 5 receptive fields and then the whole image, 11 numbers each: the edges' centroid
    (2), second central moments (3), mean orientation (2), and density at four orientations."""
    (rows, columns), (dx, dy) = deriche_edges(image)
    x, y, squared = columns / image.shape[1] - 0.5, rows / image.shape[0] - 0.5, dx**2 + dy**2
    # Orientations repeat after half a turn, so they are averaged at twice their angle.
    cosine, sine = (dx**2 - dy**2) / squared, 2 * dx * dy / squared
    parallel = np.maximum([cosine, sine, -cosine, -sine], 0) ** 2
    terms = np.array([np.ones_like(x), x, y, x * x, y * y, x * y, cosine, sine, *parallel])
    # A faint edge counts less: it comes and goes with the noise.
    terms *= squared / (squared + 4)
    maps = np.zeros((image.shape[0], len(terms), image.shape[1]), np.float32)
    maps[rows, :, columns] = terms.T
    down, across = (windows(pixels, _FIELDS, 0.5) for pixels in image.shape)
    local = (down @ maps.reshape(len(maps), -1)).reshape(_FIELDS, len(terms), -1) @ across.T
    sums = np.vstack([local.swapaxes(1, 2).reshape(-1, len(terms)), terms.sum(axis=1) / image.size])
    density = sums[-1, 0] + 1e-12
    means = sums[:, 1:8] / (sums[:, :1] + 0.02 * density)
    means[:, 2:5] -= means[:, [0, 1, 0]] * means[:, [0, 1, 1]]
    return np.hstack([means, np.sqrt(sums[:, 8:] / density)]).astype(np.float32).ravel()
