"""The default descriptor: oriented-edge energy on a grid, normalised against the light."""

from functools import lru_cache

import cv2
import numpy as np
from numpy.typing import NDArray

Singles = NDArray[np.float32]

_CELLS = 16  # along each side
_ANGLES = np.arange(8) * np.pi / 4
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]).astype(np.float32)


def edge_energy(image: Singles) -> Singles:
    """A unit vector of 8 gradient directions by 16 x 16 cells; zero for an even image.

    With g the gradient of the log brightness, and d a direction:

        e(d, cell) = mean over the cell of max(d . g / (|g| + 3 mean |g|), 0)^2
        descriptor(d, cell) = sqrt(e(d, cell) / the mean of e round the cell)
    """
    smooth = cv2.GaussianBlur(log_brightness(image), (0, 0), 2.0)
    gradient = np.stack([cv2.Sobel(smooth, -1, 1, 0), cv2.Sobel(smooth, -1, 0, 1)])
    # Not cv2.magnitude: its rounding depends on where in memory the arrays lie.
    strength = np.sqrt(gradient[0] ** 2 + gradient[1] ** 2)
    gradient /= strength + 3 * strength.mean() + 1e-9  # no single edge may dominate
    energy = _DIRECTIONS @ gradient.reshape(2, -1)
    energy = np.square(np.maximum(energy, 0, out=energy), out=energy).reshape(-1, *image.shape)
    cells = windows(image.shape[0], _CELLS, 0.8) @ energy @ windows(image.shape[1], _CELLS, 0.8).T
    # Light changes contrast from place to place, so each cell is measured against those round it.
    around = cv2.GaussianBlur(cells.mean(axis=0), (0, 0), 3.0)
    vector = np.sqrt(cells / (around + 0.1 * around.mean() + 1e-12)).ravel()
    return np.asarray(vector / max(float(np.linalg.norm(vector)), 1e-12))


def log_brightness(image: Singles) -> Singles:
    """Its gradients do not depend on the exposure. The offset keeps shadows' noise down."""
    return np.asarray(np.log(image + 0.2 * image.mean() + 1e-3))


def half_precision(values: Singles) -> Singles:
    """Rounded to half precision, which is finer than the noise and halves a stored map."""
    return values.astype(np.float16).astype(np.float32)


@lru_cache(maxsize=32)
def windows(pixels: int, count: int, sigma: float) -> Singles:
    """(count, pixels): Gaussian windows, `sigma` cells wide, so that edges change cells gently."""
    offsets = (np.arange(pixels) + 0.5) * count / pixels - (np.arange(count)[:, None] + 0.5)
    weights = np.exp(-0.5 * (offsets / sigma) ** 2)
    weights[weights < 1e-6] = 0  # denormal numbers are slow
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)
