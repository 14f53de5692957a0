"""Aligns small patches to an image, under an affine warp, a gain and an offset.

With the patch T, its gradient (gx, gy), and the image I sampled through the present warp, each
step is the linear least-squares fit

    I = gain (T + gx (a x + b y + dx) + gy (c x + d y + dy)) + offset

whose eight columns depend on the patch alone (the inverse compositional method). So their normal
equations are inverted once, when it is cut.
"""

from typing import Any, NamedTuple

import numpy as np

from fgnav.core.arrays import Bools, Floats, Image, inlined, kernel
from fgnav.core.simd import load, store, total

_RADIUS = 7
_SIDE = 2 * _RADIUS + 1
_COUNT = 16 * _SIDE  # a row fills sixteen lanes, of which the last counts for nothing
_LEAST_CORRELATION, _MOST_STRETCH = 0.8, 2.0
_CONVERGED = 0.03  # pixels
# On the shape's four parameters, so that it stays where a plain corner cannot show it.
_DAMPING = 2e4
_USED = (np.arange(16) < _SIDE).astype(np.float32)
_Y, _X = (np.indices((_SIDE, 16)).reshape(2, -1) - _RADIUS).clip(max=_RADIUS).astype(np.float32)
_MEAN, _SQUARES = 64, 65


class Patches(NamedTuple):
    """How some corners first looked.

    Attributes:
        pixels: (n, side + 2, 18) bytes, with a rim for the gradients.
        systems: (n, 66): the inverse (8, 8), the mean, and the sum of squares about that.
    """

    pixels: Any
    systems: Floats


@kernel
def cut_patches(image: Image, pixels: Floats) -> Patches:
    """The surroundings of the nearest whole pixels."""
    count, (height, width) = len(pixels), image.shape
    cut = np.empty((count, _SIDE + 2, 18), np.uint8)
    for n in range(count):
        left, top = round(pixels[n, 0]) - _RADIUS - 1, round(pixels[n, 1]) - _RADIUS - 1
        for r in range(_SIDE + 2):
            row = np.uint64(min(max(top + r, 0), height - 1))
            for c in range(18):
                cut[n, r, c] = image[row, np.uint64(min(max(left + c, 0), width - 1))]
    patches = Patches(cut, np.empty((count, 66)))
    _invert_all(patches, np.empty((8, _COUNT), np.float32))
    return patches


@kernel
def align(
    image: Image, patches: Patches, shapes: Floats, pixels: Floats, most_slide: float
) -> Bools:
    """Fit each patch, changing its shape (2, 2) and its pixel in place; gives which were found.

    Flow from frame to frame lets a corner slide as it grows and turns; this pins it to how it
    first looked. One that ends more than `most_slide` from its start is not found.
    """
    found = np.zeros(len(pixels), np.bool_)
    scratch = np.empty((3, _COUNT), np.float32), np.empty((2, _COUNT), np.uint32), np.empty(8)
    _align_all(image, image.reshape(-1), patches, shapes, pixels, most_slide, scratch, found)
    return found


@inlined
def _align_all(
    image: Image,
    flat: Any,
    patches: Patches,
    shapes: Floats,
    pixels: Floats,
    most_slide: float,
    scratch: tuple[Any, Any, Floats],
    found: Bools,
) -> None:
    samples, places, step = scratch
    for n in range(len(pixels)):
        shape, centre, correlation = shapes[n], pixels[n], 0.0
        u, v = centre[0], centre[1]
        for _ in range(8):
            correlation = 0.0
            if _sample(flat, image.shape, shape, centre, places, samples):
                correlation = _solve(patches.pixels[n], patches.systems[n], samples[0], step)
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
        even = np.sqrt((shape[0, 0] + shape[1, 1]) ** 2 + (shape[1, 0] - shape[0, 1]) ** 2) / 2
        odd = np.sqrt((shape[0, 0] - shape[1, 1]) ** 2 + (shape[1, 0] + shape[0, 1]) ** 2) / 2
        found[n] = (
            correlation > _LEAST_CORRELATION
            and (centre[0] - u) ** 2 + (centre[1] - v) ** 2 < most_slide**2
            and even + odd < _MOST_STRETCH
            and even - odd > 1 / _MOST_STRETCH
        )


@inlined
def _invert_all(patches: Patches, columns: Any) -> None:
    """(C C' + damping)^-1, with C the eight `columns`.

    The patch's mean is taken out, so that single precision will do.
    """
    used, x = load(_USED, 0, 16), load(_X, 0, 16)
    for n in range(len(patches.pixels)):
        patch, system, sums = patches.pixels[n], patches.systems[n], 0 * used
        for r in range(_SIDE):
            sums += used * load(patch[r + 1], 1, 16)
        system[_MEAN] = total(sums) / _SIDE**2
        for r in range(_SIDE):
            gx = 0.5 * used * (load(patch[r + 1], 2, 16) - load(patch[r + 1], 0, 16))
            gy = 0.5 * used * (load(patch[r + 2], 1, 16) - load(patch[r], 1, 16))
            own, y = used * (load(patch[r + 1], 1, 16) - system[_MEAN]), r - _RADIUS
            for i, column in enumerate((gx * x, gx * y, gy * x, gy * y, gx, gy, own, used)):
                store(columns[i], 16 * r, column)
        for i in range(8):
            for j in range(i + 1):
                sums = 0 * used
                for r in range(_SIDE):
                    sums += load(columns[i], 16 * r, 16) * load(columns[j], 16 * r, 16)
                system[8 * i + j] = system[8 * j + i] = total(sums)
            system[9 * i] += _DAMPING if i < 4 else 1e-3
        system[_SQUARES] = system[9 * 6]
        for i in range(8):  # Gauss-Jordan, in place
            gain, system[9 * i] = 1 / system[9 * i], 1.0
            pivot = gain * load(system, 8 * i, 8)
            for k in range(8):
                share, system[8 * k + i] = system[8 * k + i], 0.0
                store(system, 8 * k, pivot if k == i else load(system, 8 * k, 8) - share * pivot)


@inlined
def _sample(
    flat: Any, size: tuple[int, int], shape: Floats, centre: Floats, places: Any, samples: Any
) -> bool:
    """Bilinear, in three loops of which two vectorise. False if the patch leaves the image."""
    for axis in range(2):
        reach = _RADIUS * (abs(shape[axis, 0]) + abs(shape[axis, 1])) + 0.01
        if not reach <= centre[axis] < size[1 - axis] - 1 - reach:
            return False
    a, b, u0 = np.float32(shape[0, 0]), np.float32(shape[0, 1]), np.float32(centre[0])
    c, d, v0 = np.float32(shape[1, 0]), np.float32(shape[1, 1]), np.float32(centre[1])
    seen, across, down, starts, quads = samples[0], samples[1], samples[2], places[0], places[1]
    for k in range(_COUNT):
        u, v = u0 + a * _X[k] + b * _Y[k], v0 + c * _X[k] + d * _Y[k]
        column, row = np.int32(u), np.int32(v)
        across[k], down[k] = u - np.float32(column), v - np.float32(row)
        starts[k] = row * size[1] + column
    one, below = np.uint64(1), flat[size[1] :]
    for k in range(_COUNT):
        at = np.uint64(starts[k])
        quads[k] = (flat[at] | flat[at + one] << 8) | (below[at] | below[at + one] << 8) << 16
    for k in range(_COUNT):
        quad = quads[k]
        p, q = np.float32(np.uint8(quad)), np.float32(np.uint8(quad >> 8))
        r, s = np.float32(np.uint8(quad >> 16)), np.float32(np.uint8(quad >> 24))
        upper, lower = p + across[k] * (q - p), r + across[k] * (s - r)
        seen[k] = upper + down[k] * (lower - upper)
    return True


@inlined
def _solve(patch: Image, system: Floats, seen: Any, step: Floats) -> float:
    """Least squares for `seen` from the columns; returns its correlation with the patch."""
    used, x, mean = load(_USED, 0, 16), load(_X, 0, 16), system[_MEAN]
    by_x = by_y = by_xy = by_yy = products = sums = squares = 0 * used
    for r in range(_SIDE):
        row, middle = used * (load(seen, 16 * r, 16) - mean), patch[r + 1]
        gx = row * (load(middle, 2, 16) - load(middle, 0, 16))
        gy = row * (load(patch[r + 2], 1, 16) - load(patch[r], 1, 16))
        by_x, by_xy = by_x + gx, by_xy + (r - _RADIUS) * gx
        by_y, by_yy = by_y + gy, by_yy + (r - _RADIUS) * gy
        products += row * (load(middle, 1, 16) - mean)
        sums, squares = sums + row, squares + row * row
    solution = total(products) * load(system, 48, 8) + total(sums) * load(system, 56, 8)
    for i, pull in enumerate((by_x * x, by_xy, by_y * x, by_yy, by_x, by_y)):
        solution += 0.5 * total(pull) * load(system, 8 * i, 8)
    store(step, 0, solution)
    spread = total(squares) - total(sums) ** 2 / _SIDE**2
    return float(total(products) / np.sqrt(system[_SQUARES] * spread + 1e-9))
