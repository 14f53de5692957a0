"""Edges of shaded cylinders to a small part of a pixel.

Towards a cylinder's edge its normal, and so its brightness, changes as the square root of the
distance. The steepest slope of the blurred image is therefore not at the edge. We fit short
pieces of the edge with a blurred step, root and ramp instead, on the pixels as they are.
"""

from functools import cache

import numpy as np

from fgnav.factors import Camera
from fgnav.factors._silhouette import dot, unit
from fgnav.factors._types import Bools, Floats

PIECE = 16
# The pixels outside and inside the edge that a piece takes in, and the margin that it needs.
_OUTSIDE, _INSIDE = 4.5, 5.5
MARGIN = PIECE
_LEAST_PIECES = 4
# The least brightness step that counts as an edge, in units of the image's noise.
_LEAST_CONTRAST = 4.0
# No edge is trusted to better than this many pixels.
_FLOOR = 0.005
_TABLE_STEP, _TABLE_REACH = 0.02, 30.0


@cache
def _profiles() -> Floats:
    """(samples, 3, 4): t^0, t^0.5, t and t^1.5 for t > 0 under a unit blur, and two derivatives."""
    grid = np.arange(-_TABLE_REACH, _TABLE_REACH + 7, _TABLE_STEP)
    powers = np.array([[1.0], [1.5], [2.0], [2.5]])
    low, high = (np.maximum(grid + side * _TABLE_STEP / 2, 0) ** powers for side in (-1, 1))
    t = _TABLE_STEP * np.arange(-300, 301)
    bell = np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
    kernels = (bell, -t * bell, (t**2 - 1) * bell)
    table = [[np.convolve(row, k, "same") for row in (high - low) / powers] for k in kernels]
    return np.ascontiguousarray(np.transpose(table, (2, 0, 1)))


def refine(
    image: np.ndarray, points: Floats, inward: Floats, half_widths: Floats
) -> tuple[Floats, Floats]:
    """Move `points` (n, 2), a pixel or two off, along `inward` onto the edge.

    Returns them and their sigmas, which are infinite where there is no clean edge.
    """
    depths, grey = _windows(image, points, inward)
    inside = np.minimum(_INSIDE, half_widths)[:, None]
    shifts, blur = np.zeros((len(points), 1)), 1.2
    for round_ in range(6):
        t = depths - shifts
        weights = np.clip(np.minimum(t + _OUTSIDE, inside - t) + 0.5, 0, 1)
        shapes, slopes, bends = _shapes(t / blur, blur / half_widths[:, None])
        basis = np.concatenate([shapes, np.ones_like(t)[..., None]], axis=2)
        levels, _, _ = _regress(basis, grey, weights)
        by_shift = -(slopes @ levels[:, :3, None]) / blur
        columns = [basis, by_shift]
        if round_ < 4:  # one blur for the image: the median of what the pieces ask for
            columns.append(bends @ levels[:, :3, None] / blur)
        steps, variances, noise = _regress(np.concatenate(columns, axis=2), grey, weights)
        contrast = np.abs(levels[:, 0] + levels[:, 1] + levels[:, 2])
        clear = contrast > _LEAST_CONTRAST * noise
        if round_ < 4 and clear.any():
            blur = float(np.clip(blur + np.median(steps[clear, 5]).clip(-0.4, 0.4), 0.4, 3))
        if round_ < 2:  # from afar, the root would take the blame for a shift
            plain = np.concatenate([basis[..., [0, 2, 3]], slopes[..., :1]], axis=2)
            rough, _, _ = _regress(plain, grey, weights)
            steps[:, 4] = -blur * rough[:, 3] * rough[:, 0] / (rough[:, 0] ** 2 + 1e-9)
        shifts += steps[:, 4:5].clip(-1, 1)
    good = clear & (np.abs(steps[:, 4]) < 0.2) & (np.abs(shifts[:, 0]) < 3)
    return points + shifts * inward, np.where(good, noise * np.sqrt(variances[:, 4]), np.inf)


def _windows(image: np.ndarray, points: Floats, inward: Floats) -> tuple[Floats, Floats]:
    """For each piece, its pixels' distances inside the edge, and their grey levels."""
    steep = np.abs(inward[:, :1]) > np.abs(inward[:, 1:])
    (major, minor), (lean, rise) = (
        np.where(steep, pair[:, ::-1], pair).T[..., None, None] for pair in (points, inward)
    )
    along = np.round(major) + np.arange(-PIECE // 2, PIECE // 2)[:, None]
    across = np.round(minor - (along - major) * lean / rise) + np.arange(-8, 9)
    depths = (along - major) * lean + (across - minor) * rise
    rows, columns = (
        np.where(steep[..., None], a, b).astype(int).clip(0, size - 1)
        for a, b, size in ((along, across, image.shape[0]), (across, along, image.shape[1]))
    )
    flat = len(points), -1
    return depths.reshape(flat), image[rows, columns].reshape(flat).astype(float)


def _shapes(t: Floats, curvature: Floats) -> Floats:
    """(3, pieces, pixels, 3): step, root and ramp at `t`, and their two derivatives."""
    nearest = np.round((t.clip(-_TABLE_REACH, _TABLE_REACH) + _TABLE_REACH) / _TABLE_STEP)
    table = np.moveaxis(_profiles().take(nearest.astype(int), axis=0), 2, 0)
    # Across a rod of half-width w the normal turns as sqrt(t (1 - t / 2w)).
    table[..., 1] -= table[..., 3] * curvature / 4
    return table[..., :3]


def _regress(basis: Floats, grey: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Each piece's coefficients, their variances for unit noise, and its noise."""
    weighted = (basis * weights[..., None]).mT
    inverse = np.linalg.inv(weighted @ basis + 1e-6 * np.eye(basis.shape[2]))
    fit = inverse @ (weighted @ grey[..., None])
    squares = dot(weights, (grey - (basis @ fit)[..., 0]) ** 2)
    noise = np.sqrt(squares / weights.sum(axis=1) + 1 / 12)
    return fit[..., 0], np.abs(np.diagonal(inverse, axis1=1, axis2=2)), noise


def straight_edge(rays: Floats, sigmas: Floats, camera: Camera) -> tuple[Floats, float] | None:
    """The line through most pieces, as two pixels and a sigma that say all that these do."""
    good = np.isfinite(sigmas) & np.isfinite(rays[:, 0])
    least = max(_LEAST_PIECES, len(rays) // 3)
    if good.sum() < least:
        return None
    rays, sigmas = rays[good], sigmas[good]
    agree = _consensus(rays, np.minimum(4 * sigmas + 0.1, 1) / camera.fx)
    if agree.sum() < least:
        return None
    rays, weights = rays[agree], sigmas[agree] ** -2
    middle, along, normal = np.linalg.svd(rays * np.sqrt(weights)[:, None], full_matrices=False)[2]
    scatter = np.sum(weights * (camera.fx * rays @ normal) ** 2) / (len(rays) - 2)
    # Two points a standard deviation from the centroid have the pieces' mean and inertia.
    spread = np.sqrt(weights @ (rays @ along) ** 2 / (weights @ (rays @ middle) ** 2))
    pixels = camera.project(np.sign(middle[2]) * middle + np.outer([-spread, spread], along))
    return pixels, float(np.hypot(np.sqrt(2 * max(scatter, 1) / weights.sum()), _FLOOR))


def _consensus(rays: Floats, tolerances: Floats) -> Bools:
    first, second = np.triu_indices(len(rays), max(1, len(rays) // 3))
    agree = np.abs(unit(np.cross(rays[first], rays[second])) @ rays.T) < tolerances
    return np.asarray(agree[agree.sum(axis=1).argmax()])
