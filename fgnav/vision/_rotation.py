"""The turn between two views, as if the camera had not moved."""

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, kernel, median_of
from fgnav.core.simd import load, total

_PASSES, _SQUARINGS = 8, 40


def pure_rotation(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The `first_R_second` that best explains the matches, and the angle that each has left."""
    quaternion, angles = _fit(np.hstack([first, second]))
    return gtsam.Rot3.Quaternion(*quaternion.tolist()).matrix(), angles


@kernel
def _fit(rays: Floats) -> tuple[Floats, Floats]:
    """For unit rays a and b, as quaternions, |a - R b| = |a q - q b| = |A q|.

    So q is the least eigenvector of sum(w A'A). The weights w are Geman and McClure's, at the
    median angle.
    """
    count = len(rays)
    forms, angles, q = np.empty((count, 4, 4)), np.zeros(count), np.empty(4)
    for n in range(count):
        ax, ay, bx, by = rays[n, 0], rays[n, 1], rays[n, 2], rays[n, 3]
        az, bz = 1 / np.sqrt(1 + ax * ax + ay * ay), 1 / np.sqrt(1 + bx * bx + by * by)
        x, y, z = ax * az - bx * bz, ay * az - by * bz, az - bz
        u, v, w = ax * az + bx * bz, ay * az + by * bz, az + bz
        for i, row in enumerate(
            ((0.0, -x, -y, -z), (x, 0.0, -w, v), (y, w, 0.0, -u), (z, -v, u, 0.0))
        ):
            for j in range(4):
                forms[n, i, j] = row[j]
    for _ in range(_PASSES):
        system, usual = np.zeros((4, 4)), median_of(angles) + 1e-12
        for n in range(count):
            weight = 1 / (1 + (angles[n] / usual) ** 2) ** 2
            for k in range(4):
                for i in range(4):
                    for j in range(4):
                        system[i, j] += weight * forms[n, k, i] * forms[n, k, j]
        _least_eigenvector(system, q)
        for n in range(count):
            squares = 0.0
            for k in range(4):
                miss = 0.0
                for i in range(4):
                    miss += forms[n, k, i] * q[i]
                squares += miss * miss
            angles[n] = np.sqrt(squares)
    return q, angles


@kernel
def _least_eigenvector(system: Floats, vector: Floats) -> None:
    """It is the greatest of trace(S) I - S, and all that is left when that is squared often."""
    power, square = -system, np.empty((4, 4))
    for i in range(4):
        power[i, i] += system[0, 0] + system[1, 1] + system[2, 2] + system[3, 3]
    for _ in range(_SQUARINGS):
        gain = 1 / (power[0, 0] + power[1, 1] + power[2, 2] + power[3, 3]) ** 2
        for i in range(4):
            for j in range(4):
                square[i, j] = 0.0
                for k in range(4):
                    square[i, j] += gain * power[i, k] * power[k, j]
        power, square = square, power
    best = 0
    for i in range(4):
        best = i if power[i, i] > power[best, best] else best
    length = np.sqrt(total(load(power[best], 0, 4) * load(power[best], 0, 4)))
    for i in range(4):
        vector[i] = power[best, i] / length
