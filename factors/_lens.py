"""A small error of the calibration, which bends all of a camera's rays in the same way.

With a ray (x, y) and s = r^2 / (1 + r^2 / 16), the true ray is (x, y) + B k, where

    B k = (x, y) (k0 + k3 s) + (k1, k2), plus (k4, k5) for a rig's further cameras

These are the focal length, the principal point, radial distortion, and a stereo pair's alignment.
"""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, kernel
from fgnav.factors._points import Tracks, radial_term


class LensError(NamedTuple):
    """What a factor takes k to be.

    Attributes:
        mean: (6,), by which the rays are corrected.
        information: (6, 6), on the part of k that is this factor's alone.
        covariance: (6, 6), of the mean. That error is the same in all factors.
        design_effect: The tracks count as if there were this many times fewer, for the errors that
            neighbouring features share.
    """

    mean: Floats
    information: Floats
    covariance: Floats
    design_effect: float


@kernel
def corrected(tracks: Tracks, cameras: int, k: Floats) -> Tracks:
    rays = tracks.rays.copy()
    for i, sensor in enumerate(tracks.sensors):
        if sensor < cameras:
            gain = 1 + k[0] + radial_term(rays[i, 0], rays[i, 1]) * k[3]
            rays[i, 0] = gain * rays[i, 0] + k[1] + (k[4] if sensor else 0.0)
            rays[i, 1] = gain * rays[i, 1] + k[2] + (k[5] if sensor else 0.0)
    return Tracks(tracks.offsets, tracks.given, tracks.views, rays, tracks.sensors)


def without_lens(
    hessian: Floats, gradient: Floats, cost: float, error: LensError
) -> tuple[Floats, Floats, float]:
    """Integrate k, the last six unknowns, out of normal equations."""
    share = 1 / error.design_effect
    hessian, gradient, cost = share * hessian, share * gradient, share * cost
    coupling = np.vstack([hessian[:-6, -6:], gradient[-6:]])
    gain = coupling @ (np.linalg.inv(hessian[-6:, -6:] + error.information) @ coupling.T)
    return hessian[:-6, :-6] - gain[:-1, :-1], gradient[:-6] - gain[-1, :-1], cost - gain[-1, -1]
