"""A feature's depth, from a depth image that is registered to the camera."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, kernel
from fgnav.errors import InputError

# The window's radius as an angle, which covers the error of a usual registration.
_REACH = 0.005
# A surface whose depth changes by more than this share within the window may be two surfaces.
_EDGE = 0.06


def depths_at(image: ArrayLike, pixels: Floats, shape: tuple[int, ...], focal: float) -> Floats:
    """(n,) metres, or NaN beside a hole or a depth edge. `shape` is that of the camera's image."""
    depth = np.asarray(image)
    if depth.dtype.kind != "f":
        raise InputError("a depth image must hold metres, as floating-point numbers")
    if depth.shape != shape:
        raise InputError(f"the depth image has the shape {depth.shape}, but the camera's {shape}")
    single = np.ascontiguousarray(depth, np.float32)
    return _sample(single, np.ascontiguousarray(pixels), max(round(_REACH * focal), 1))


@kernel
def _sample(depth: Any, pixels: Floats, radius: int) -> Floats:
    """Of nine depths about each pixel. Inverse depth is linear over a plane, so its mean is the
    centre's."""
    depths, (height, width) = np.full(len(pixels), np.nan), depth.shape
    for n in range(len(pixels)):
        nearest, farthest, inverse = np.inf, 0.0, 0.0
        for k in range(9):
            row = min(max(round(pixels[n, 1]) + radius * (k // 3 - 1), 0), height - 1)
            own = depth[row, min(max(round(pixels[n, 0]) + radius * (k % 3 - 1), 0), width - 1)]
            nearest, farthest, inverse = min(nearest, own), max(farthest, own), inverse + 1 / own
        if nearest > 0 and farthest < (1 + _EDGE) * nearest:
            depths[n] = 9 / inverse
    return depths
