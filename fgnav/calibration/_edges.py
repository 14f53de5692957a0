"""Edges of shaded cylinders to a small part of a pixel.

Towards a cylinder's edge its normal, and so its brightness, changes as the square root of the
distance. The steepest slope of the blurred image is therefore not at the edge. We fit short
pieces of the edge with a blurred step, root and ramp instead, on the pixels as they are. On the
side away from the light, root and ramp begin only where a strip of shadow ends.
"""

from functools import cache

import numpy as np
from scipy.ndimage import convolve1d

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.factors import Camera
from fgnav.factors.internal import dot, unit

PIECE = 16
# The pixels outside and inside the edge that a piece takes in, and the margin that it needs.
_OUTSIDE, _INSIDE = 4.5, 5.5
MARGIN = PIECE
_LEAST_PIECES = 4
# The least brightness step that counts as an edge, in units of the image's noise.
_LEAST_CONTRAST = 4.0
# Shading shifts all pieces of an edge alike, so no edge is trusted beyond this many pixels.
SHADING_BIAS = 0.03
_TABLE_STEP, _TABLE_REACH = 0.02, 15.0
_BIN = 0.25
# The widths of shadow that are tried, in units of the blur.
_SHADOWS = np.linspace(0, 2.2, 12) ** 2


@cache
def _profiles() -> Floats:
    """(shadows, samples, 3, 4): t^0, t^0.5, t and t^1.5 under a unit blur; two derivatives."""
    grid = np.arange(-_TABLE_REACH - 6, _TABLE_REACH + 6.1, _TABLE_STEP)
    depth, shadow = np.maximum(grid, 0), _SHADOWS[:, None]
    step = np.tile(np.clip(grid / _TABLE_STEP + 0.5, 0, 1), (len(shadow), 1))
    sharp = np.stack([step, *(depth**p - shadow**p for p in (0.5, 1, 1.5))], axis=2).clip(0)
    t = _TABLE_STEP * np.arange(-300, 301)
    bell = _TABLE_STEP * np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
    kernels = (bell, -t * bell, (t**2 - 1) * bell)
    return np.stack([convolve1d(sharp, k, axis=1)[:, 300:-300] for k in kernels], axis=2)


def refine(
    image: np.ndarray, points: Floats, inward: Floats, half_widths: Floats, edges: Ints
) -> tuple[Floats, Floats]:
    """Move `points` (n, 2), a pixel or two off, along `inward` onto their `edges` (n,).

    Returns them and their sigmas, which are infinite where there is no clean edge.
    """
    depths, grey = _windows(image, points, inward)
    inside = np.minimum(_INSIDE, half_widths)[:, None]
    shifts, shadows, blur = np.zeros((len(points), 1)), np.zeros((len(points), 1), int), 1.2
    for round_ in range(6):
        t = depths - shifts
        weights = np.clip(np.minimum(t + _OUTSIDE, inside - t) + 0.5, 0, 1)
        basis, levels = _linearised(t / blur, shadows, half_widths / blur, grey, weights)
        # From afar, the root would take the blame for a shift. At the end, the blur is known.
        columns = [0, 2, 3, 5, 4] if round_ < 2 else [0, 1, 2, 3, 5, 4] if round_ < 4 else range(5)
        steps, variances, noise = _regress(basis[..., columns], grey, weights)
        clear = np.abs(levels[:, :3].sum(axis=1)) > _LEAST_CONTRAST * noise
        if round_ < 4 and clear.any():  # one blur for the image: the median piece's
            blur = float(np.clip(blur * (1 + np.median(steps[clear, -2]).clip(-0.3, 0.3)), 0.4, 3))
        shifts += (blur * steps[:, -1:]).clip(-1, 1)
        good = clear & (np.abs(steps[:, -1]) < 0.3) & (np.abs(shifts[:, 0]) < 3)
        if round_ == 3:  # only now, or shadow and blur would trade off
            t, weights = (depths - shifts) / blur, weights * good[:, None]
            shadows = _shadows(t, edges, half_widths / blur, grey, weights)
    sigmas = np.where(good, blur * noise * np.sqrt(variances[:, -1]), np.inf)
    return points + shifts * inward, sigmas


def _linearised(
    t: Floats, shadows: Ints, half_widths: Floats, grey: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The columns for step, root, ramp, background, shift and blur; and the first four's fit."""
    table = _profiles()
    nearest = np.round((t.clip(-_TABLE_REACH, _TABLE_REACH) + _TABLE_REACH) / _TABLE_STEP)
    rows = table.reshape(-1, 12).take(shadows * table.shape[1] + nearest.astype(int), axis=0)
    # Across a rod of half-width w the normal turns as sqrt(t (1 - t / 2w)).
    rows[..., 1::4] -= rows[..., 3::4] / (4 * half_widths[:, None, None])
    basis = np.ones((*rows.shape[:2], 6))
    basis[..., :3] = rows[..., :3]
    levels, _, _ = _regress(basis[..., :4], grey, weights)
    basis[..., 4:5] = -rows[..., 4:7] @ levels[:, :3, None]
    basis[..., 5:6] = rows[..., 8:11] @ levels[:, :3, None]
    return basis, levels


def _shadows(t: Floats, edges: Ints, half_widths: Floats, grey: Floats, weights: Floats) -> Ints:
    """For each piece, the width of shadow that best explains the mean profile of its edge."""
    bins = np.round((t.clip(-_TABLE_REACH, _TABLE_REACH) + _TABLE_REACH) / _BIN).astype(int)
    shape = edges.max() + 1, round(2 * _TABLE_REACH / _BIN) + 1
    totals, *sums = (
        np.bincount((edges[:, None] * shape[1] + bins).ravel(), w.ravel(), np.prod(shape))
        .reshape(shape)
        .repeat(len(_SHADOWS), axis=0)
        for w in (weights, weights * t, weights * grey)
    )
    depths, profile = (total / (totals + 1e-9) for total in sums)
    trials = np.tile(np.arange(len(_SHADOWS)), shape[0])[:, None]
    widths = (np.bincount(edges, half_widths) / np.bincount(edges)).repeat(len(_SHADOWS))
    basis, _ = _linearised(depths, trials, widths, profile, totals)
    _, _, misfit = _regress(basis[..., :5], profile, totals)
    return np.asarray(misfit.reshape(shape[0], -1).argmin(axis=1)[edges, None])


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


def _regress(basis: Floats, grey: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Each piece's coefficients, their variances for unit noise, and its noise."""
    weighted = (basis * weights[..., None]).mT
    inverse = np.linalg.inv(weighted @ basis + 1e-6 * np.eye(basis.shape[2]))
    fit = inverse @ (weighted @ grey[..., None])
    squares = dot(weights, (grey - (basis @ fit)[..., 0]) ** 2)
    noise = np.sqrt(squares / (weights.sum(axis=1) + 1e-9) + 1 / 12)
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
    return pixels, float(np.hypot(np.sqrt(2 * max(scatter, 1) / weights.sum()), SHADING_BIAS))


def _consensus(rays: Floats, tolerances: Floats) -> Bools:
    first, second = np.triu_indices(len(rays), max(1, len(rays) // 3))
    agree = np.abs(unit(np.cross(rays[first], rays[second])) @ rays.T) < tolerances
    return np.asarray(agree[agree.sum(axis=1).argmax()])
