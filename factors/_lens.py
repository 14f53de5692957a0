"""A small error of the calibration, which bends all of a camera's rays in the same way.

With a ray (x, y) and s = r^2 / (1 + r^2), the true ray is (x, y) + B k, where

    B k = (x, y) (k0 + k3 s) + (k1, k2), plus (k4, k5) for a rig's further cameras

These are the focal length, the principal point, radial distortion, and a stereo pair's alignment.
"""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, inlined, kernel
from fgnav.factors._points import LENS, POINT, Tracks


class LensError(NamedTuple):
    """What a factor takes k to be.

    Attributes:
        mean, information: (6,) and (6, 6).
        design_effect: The tracks count as if there were this many times fewer, for the errors that
            neighbouring features share.
    """

    mean: Floats
    information: Floats
    design_effect: float


@kernel
def corrected(tracks: Tracks, cameras: int, k: Floats) -> Tracks:
    rays = tracks.rays.copy()
    for i, sensor in enumerate(tracks.sensors):
        if sensor < cameras:
            square = rays[i, 0] ** 2 + rays[i, 1] ** 2
            s = square / (1 + square)
            gain = 1 + k[0] + s * k[3]
            rays[i, 0] = gain * rays[i, 0] + k[1] + (k[4] if sensor else 0.0)
            rays[i, 1] = gain * rays[i, 1] + k[2] + (k[5] if sensor else 0.0)
    return Tracks(tracks.offsets, tracks.given, tracks.views, rays, tracks.sensors)


@inlined
def couple_lens(rows: Floats, count: int, system: Floats, z: Floats, top: int) -> None:
    """L^-1 E'K over the first `count` observations, into the last six columns of `z[top:]`."""
    s, first = system, z.shape[1] - 6
    for j in range(6):
        a = b = c = 0.0
        for i in range(count):
            for axis in range(2):
                a += rows[i, axis, POINT] * rows[i, axis, LENS + j]
                b += rows[i, axis, POINT + 1] * rows[i, axis, LENS + j]
                c += rows[i, axis, POINT + 2] * rows[i, axis, LENS + j]
        z[top, first + j] = a = a / s[0, 0]
        z[top + 1, first + j] = b = (b - s[1, 0] * a) / s[1, 1]
        z[top + 2, first + j] = (c - s[2, 0] * a - s[2, 1] * b) / s[2, 2]


def without_lens(
    upper: Floats, gradient: Floats, cost: float, error: LensError
) -> tuple[Floats, Floats, float]:
    """Integrate k, the last six unknowns, out of normal equations."""
    share = 1 / error.design_effect
    upper, gradient, cost = share * upper, share * gradient, share * cost
    own = np.triu(upper[-6:, -6:])
    coupling = np.vstack([upper[:-6, -6:], gradient[-6:]])
    gain = coupling @ np.linalg.solve(own + np.triu(own, 1).T + error.information, coupling.T)
    return upper[:-6, :-6] - gain[:-1, :-1], gradient[:-6] - gain[-1, :-1], cost - gain[-1, -1]
