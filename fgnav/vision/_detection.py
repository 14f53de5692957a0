"""Shi and Tomasi's corners: peaks of the smaller eigenvalue of sum g g' over a few pixels."""

from typing import Any

import numpy as np

from fgnav.core.arrays import Floats, Image, Ints, inlined, kernel
from fgnav.core.simd import load, root, store

# Weak corners are wanted too: `align` weeds out those that cannot be followed.
_QUALITY = 0.001  # of the strongest
_CHOICE, _CELL = 4, 5  # corners for each that is wanted; spacings across a cell


def corners(
    image: Image, allowed: Image, taken: Floats, wanted: int, spacing: float, step: int = 1
) -> Floats:
    """Up to `wanted` new corners, clear of those `taken`, and spread over the image.

    All but the `image` is in pixels of one that is `step` times as large. A corner need not be
    found precisely, as its patch defines it.
    """
    if wanted <= 0 or min(image.shape) < 20:
        return np.zeros((0, 2))
    mask = allowed[::step, ::step].copy()
    _blank(mask, taken / step, int(spacing / step))
    places, strengths = _peaks(response(np.ascontiguousarray(image), step == 1), mask)
    is_strong = strengths > _QUALITY * strengths.max(initial=0)
    places = places[is_strong][np.argsort(-strengths[is_strong])]
    pixels = step * _apart(places, image.shape, spacing / step, _CHOICE * wanted)
    # The strongest of each cell come first, so that one busy patch cannot take all.
    cells = (np.vstack([taken, pixels]) / (_CELL * spacing)).astype(np.int64)
    cells = cells[:, 0] + (cells[:, 1] << 16)
    order = np.argsort(cells, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    return np.asarray(pixels[np.argsort(rank[len(taken) :], kind="stable")[:wanted]])


@kernel
def response(image: Image, is_wide: bool) -> Any:
    """Twice the smaller eigenvalue, of Sobel's gradients over 3 x 3 pixels, or 5 x 5 if wide."""
    found = np.zeros(image.shape, np.float32)
    _respond(image, 1 + is_wide, np.zeros((6, 3, image.shape[1]), np.float32), found)
    return found


@inlined
def _respond(image: Image, reach: int, products: Any, found: Any) -> None:
    """`products` has gx^2, gx gy and gy^2 for the last few rows, and then their sums."""
    (height, width), sums = image.shape, products[5]
    for row in range(1, height - 1):
        above, middle, below = image[row - 1], image[row], image[row + 1]
        own = products[row % (2 * reach + 1)]
        for start in range(0, width - 2, 16):
            c = min(start, width - 18)
            falling = load(below, c + 2, 16) - load(above, c, 16)
            rising = load(above, c + 2, 16) - load(below, c, 16)
            gx = falling + rising + 2 * (load(middle, c + 2, 16) - load(middle, c, 16))
            gy = falling - rising + 2 * (load(below, c + 1, 16) - load(above, c + 1, 16))
            for k, product in enumerate((gx * gx, gx * gy, gy * gy)):
                store(own[k], c + 1, product)
                for other in range(2 * reach + 1):
                    if other != row % (2 * reach + 1):
                        product += load(products[other, k], c + 1, 16)
                store(sums[k], c + 1, product)
        for start in range(0, width - 4 if row > 2 * reach else 0, 16):
            c = min(start, width - 20) + 2
            a, b, d = _box(sums[0], c, reach), _box(sums[1], c, reach), _box(sums[2], c, reach)
            store(found[row - reach], c, a + d - root((a - d) * (a - d) + 4 * b * b))


@inlined
def _box(row: Any, column: int, reach: int) -> Any:
    near = load(row, column - 1, 16) + load(row, column, 16) + load(row, column + 1, 16)
    return near + (reach - 1) * (load(row, column - 2, 16) + load(row, column + 2, 16))


@kernel
def _peaks(strengths: Any, mask: Image) -> tuple[Ints, Any]:
    """The flat indices and the strengths of those that no neighbour exceeds."""
    (height, width), flat = strengths.shape, strengths.reshape(-1)
    places, is_peak, count = np.empty(flat.size + 1, np.int64), np.empty(width, np.bool_), 0
    for row in range(1, height - 1):
        a, b, c, allowed = strengths[row - 1], strengths[row], strengths[row + 1], mask[row]
        for k in range(width - 2):
            own = b[k + 1]
            is_peak[k] = (
                ((own > a[k]) & (own > a[k + 1]) & (own > a[k + 2]) & (own > b[k]))
                & ((own >= c[k]) & (own >= c[k + 1]) & (own >= c[k + 2]) & (own >= b[k + 2]))
                & (allowed[k + 1] > 0)
            )
        for k in range(width - 2):
            places[np.uint64(count)] = row * width + k + 1
            count += is_peak[k]
    return places[:count].copy(), flat[places[:count]]


@kernel
def _apart(places: Ints, shape: Any, spacing: float, most: int) -> Floats:
    """The pixels of those that are not within the spacing of an earlier one."""
    pixels, count, reach = np.empty((most, 2)), 0, int(spacing)
    is_free, (height, width) = np.ones(shape, np.bool_), shape
    for place in places:
        y, x = divmod(place, width)
        if count < most and is_free[y, x]:
            pixels[count, 0], pixels[count, 1], count = x, y, count + 1
            for row in range(max(y - reach, 0), min(y + reach + 1, height)):
                half = int(np.sqrt(spacing**2 - (row - y) ** 2))
                for column in range(max(x - half, 0), min(x + half + 1, width)):
                    is_free[np.uint64(row), np.uint64(column)] = False
    return pixels[:count]


@kernel
def _blank(mask: Image, pixels: Floats, radius: int) -> None:
    """Zero the mask in a square about each pixel."""
    for i in range(len(pixels)):
        x, y = int(pixels[i, 0]), int(pixels[i, 1])
        for row in range(max(y - radius, 0), min(y + radius + 1, mask.shape[0])):
            for column in range(max(x - radius, 0), min(x + radius + 1, mask.shape[1])):
                mask[np.uint64(row), np.uint64(column)] = 0
