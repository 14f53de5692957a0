"""A feature's depth, from a depth image that is registered to the camera."""

import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats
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
    radius = max(round(_REACH * focal), 1)
    offsets = np.array([-radius, 0, radius])
    columns, rows = np.rint(pixels).astype(int).T[:, :, None] + offsets
    window = depth[rows.clip(0, shape[0] - 1)[:, :, None], columns.clip(0, shape[1] - 1)[:, None]]
    window = window.reshape(-1, 9).astype(float)
    nearest, farthest = window.min(axis=1), window.max(axis=1)
    good = (nearest > 0) & (farthest < (1 + _EDGE) * nearest)
    depths = np.full(len(pixels), np.nan)
    # Inverse depth is linear over a plane, so its mean is the centre's.
    depths[good] = 1 / np.mean(1 / window[good], axis=1)
    return depths
