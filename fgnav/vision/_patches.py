"""Aligns small patches to an image, under an affine warp, a gain and an offset.

With the patch T, its gradient (gx, gy), and the image I sampled through the present warp, each
step is the linear least-squares fit

    I = gain (T + gx (a x + b y + dx) + gy (c x + d y + dy)) + offset

whose eight columns depend on the patch alone (the inverse compositional method).
"""

from typing import Any

import numpy as np

from fgnav.core.arrays import Bools, Floats, Image, kernel

_RADIUS = 7
_SIDE = 2 * _RADIUS + 1
_COUNT = _SIDE * _SIDE
_LEAST_CORRELATION, _MOST_STRETCH = 0.8, 2.0
_CONVERGED = 0.03  # pixels
# On the shape's four parameters, so that it stays where a plain corner cannot show it.
_DAMPING = 2e4
_Y, _X = (np.indices((_SIDE, _SIDE)).reshape(2, -1) - _RADIUS).astype(np.float32)


@kernel
def cut_patches(image: Image, pixels: Floats) -> Any:
    """The surroundings (n, side, side) of the nearest whole pixels, with a rim for gradients."""
    patches = np.empty((len(pixels), _SIDE + 2, _SIDE + 2), np.uint8)
    for n in range(len(pixels)):
        left, top = round(pixels[n, 0]) - _RADIUS - 1, round(pixels[n, 1]) - _RADIUS - 1
        for r in range(_SIDE + 2):
            row = image[min(max(top + r, 0), image.shape[0] - 1)]
            for c in range(_SIDE + 2):
                patches[n, r, c] = row[min(max(left + c, 0), len(row) - 1)]
    return patches


@kernel
def align(image: Image, patches: Any, shapes: Floats, pixels: Floats, most_slide: float) -> Bools:
    """Fit each patch, changing its shape (2, 2) and its pixel in place; gives which were found.

    Flow from frame to frame lets a corner slide as it grows and turns; this pins it to how it
    first looked. One that ends more than `most_slide` from its start is not found.
    """
    found, system, step = np.zeros(len(pixels), np.bool_), np.empty((8, 8)), np.empty(8)
    columns, seen = np.empty((8, _COUNT), np.float32), np.empty(_COUNT, np.float32)
    scratch, places = np.empty((6, _COUNT), np.float32), np.empty(_COUNT, np.uint32)
    for n in range(len(pixels)):
        shape, centre, correlation = shapes[n], pixels[n], 0.0
        u, v = centre[0], centre[1]
        mean = _set_columns(patches[n], columns)
        _factorize(columns, system)
        for _ in range(8):
            correlation = 0.0
            if _sample(image, shape, centre, mean, scratch, places, seen):
                correlation = _solve(columns, system, seen, step)
            if not (correlation > 0 and step[6] > 0.2):
                correlation = 0.0
                break
            # Undo the small warp that was found on the patch's side.
            a, b = 1 + step[0] / step[6], step[1] / step[6]
            c, d = step[2] / step[6], 1 + step[3] / step[6]
            dx, dy, det = step[4] / step[6], step[5] / step[6], a * d - b * c
            for i in range(2):
                p, q = shape[i, 0], shape[i, 1]
                shape[i, 0], shape[i, 1] = (p * d - q * c) / det, (q * a - p * b) / det
                centre[i] -= shape[i, 0] * dx + shape[i, 1] * dy
            if dx * dx + dy * dy < _CONVERGED**2:
                break
        # The singular values of [a b; c d] are the sum and the difference of these two.
        even = np.hypot(shape[0, 0] + shape[1, 1], shape[1, 0] - shape[0, 1]) / 2
        odd = np.hypot(shape[0, 0] - shape[1, 1], shape[1, 0] + shape[0, 1]) / 2
        found[n] = (
            correlation > _LEAST_CORRELATION
            and np.hypot(centre[0] - u, centre[1] - v) < most_slide
            and even + odd < _MOST_STRETCH
            and even - odd > 1 / _MOST_STRETCH
        )
    return found


@kernel
def _set_columns(patch: Image, columns: Any) -> Any:
    """Gives the patch's mean, which is taken out so that single precision will do."""
    half, mean = np.float32(0.5), np.float32(0.0)
    for r in range(_SIDE):
        for c in range(_SIDE):
            at = np.uint64(r * _SIDE + c)
            columns[4, at] = half * (np.float32(patch[r + 1, c + 2]) - np.float32(patch[r + 1, c]))
            columns[5, at] = half * (np.float32(patch[r + 2, c + 1]) - np.float32(patch[r, c + 1]))
            columns[6, at] = patch[r + 1, c + 1]
    for k in range(_COUNT):
        mean += columns[6, k] * np.float32(1 / _COUNT)
    for k in range(_COUNT):
        gx, gy = columns[4, k], columns[5, k]
        columns[0, k], columns[1, k] = gx * _X[k], gx * _Y[k]
        columns[2, k], columns[3, k] = gy * _X[k], gy * _Y[k]
        columns[6, k], columns[7, k] = columns[6, k] - mean, 1.0
    return mean


@kernel
def _factorize(columns: Any, system: Floats) -> None:
    """Cholesky, L L' = C C' + damping, with C the eight `columns` and L in `system`."""
    for i in range(8):
        for j in range(i + 1):
            product = np.float32(0.0)
            for k in range(_COUNT):
                product += columns[i, k] * columns[j, k]
            total = product + (_DAMPING if i == j and i < 4 else 1e-3 * (i == j))
            for k in range(j):
                total -= system[i, k] * system[j, k]
            system[i, j] = np.sqrt(total) if i == j else total / system[j, j]


@kernel
def _sample(
    image: Image, shape: Floats, centre: Floats, mean: Any, scratch: Any, places: Any, seen: Any
) -> bool:
    """Bilinear, in three loops of which two vectorise. False if the patch leaves the image."""
    height, width = image.shape
    for axis, size in enumerate((width, height)):
        reach = _RADIUS * (abs(shape[axis, 0]) + abs(shape[axis, 1])) + 0.01
        if not reach <= centre[axis] < size - 1 - reach:
            return False
    a, b, u0 = np.float32(shape[0, 0]), np.float32(shape[0, 1]), np.float32(centre[0])
    c, d, v0 = np.float32(shape[1, 0]), np.float32(shape[1, 1]), np.float32(centre[1])
    flat, down, right = image.reshape(-1), np.uint64(width), np.uint64(1)
    for k in range(_COUNT):
        u, v = u0 + a * _X[k] + b * _Y[k], v0 + c * _X[k] + d * _Y[k]
        column, row = np.int32(u), np.int32(v)
        scratch[4, k], scratch[5, k] = u - np.float32(column), v - np.float32(row)
        places[k] = row * width + column
    for k in range(_COUNT):
        at = np.uint64(places[k])
        scratch[0, k], scratch[1, k] = flat[at], flat[at + right]
        scratch[2, k], scratch[3, k] = flat[at + down], flat[at + down + right]
    for k in range(_COUNT):
        upper = scratch[0, k] + scratch[4, k] * (scratch[1, k] - scratch[0, k])
        lower = scratch[2, k] + scratch[4, k] * (scratch[3, k] - scratch[2, k])
        seen[k] = upper + scratch[5, k] * (lower - upper) - mean
    return True


@kernel
def _solve(columns: Any, system: Floats, seen: Any, step: Floats) -> float:
    """Least squares for `seen` from the columns; returns its correlation with the patch."""
    patch_squares = seen_squares = np.float32(0.0)
    for i in range(8):
        total = np.float32(0.0)
        for k in range(_COUNT):
            total += columns[i, k] * seen[k]
        step[i] = total
    for k in range(_COUNT):
        patch_squares += columns[6, k] * columns[6, k]
        seen_squares += seen[k] * seen[k]
    correlation = step[6] / np.sqrt(patch_squares * (seen_squares - step[7] ** 2 / _COUNT) + 1e-9)
    for i in range(8):
        for j in range(i):
            step[i] -= system[i, j] * step[j]
        step[i] /= system[i, i]
    for i in range(7, -1, -1):
        for j in range(i + 1, 8):
            step[i] -= system[j, i] * step[j]
        step[i] /= system[i, i]
    return float(correlation)
