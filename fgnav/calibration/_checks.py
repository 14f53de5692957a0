"""The paper's two checks of a set of parameters. Neither needs a common frame."""

import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array
from fgnav.errors import InputError
from fgnav.factors.internal import Mechanism


def displacement_gaps(mechanism: Mechanism, encoders: ArrayLike, measured: ArrayLike) -> Floats:
    """(n - 1,): how much further the tool moved from each pose to the next than the model says.

    `measured` (n, 3) are the tool's positions at `encoders` (n, legs), in any frame, and all
    lengths are in metres. Raises `InputError` for fewer than two poses, or one out of reach.
    """
    model = _positions(mechanism, encoders, 2)
    positions = finite_array(measured, "the measured positions", (len(model), 3))
    seen, expected = (np.linalg.norm(np.diff(p, axis=0), axis=1) for p in (positions, model))
    return np.asarray(seen - expected)


def straightness(mechanism: Mechanism, encoders: ArrayLike) -> float:
    """The RMS distance from their best line of poses (n, legs) that were taken along a ruler.

    It is in metres. Raises `InputError` for fewer than three poses, or one out of reach.
    """
    positions = _positions(mechanism, encoders, 3)
    spread = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
    return float(np.sqrt(np.sum(spread[1:] ** 2) / len(positions)))


def _positions(mechanism: Mechanism, encoders: ArrayLike, least: int) -> Floats:
    positions = mechanism.direct(encoders)[:, :3]
    if len(positions) < least:
        raise InputError(f"the check needs at least {least} poses, not {len(positions)}")
    for row in np.flatnonzero(np.isnan(positions[:, 0])):
        raise InputError(f"the legs cannot close at the encoder values of check pose {row + 1}")
    return positions
