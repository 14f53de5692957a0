"""A logger's clock that steps ahead, as when a computer first reaches its time server."""

from collections.abc import Iterable

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.sampling import dropouts
from fgnav.fusion.internal import WheelLog

_LEAST_STEP = 1.0  # seconds
_SLACK = 3.0  # times the steps beside it, which the wheels may have counted across the gap


def clock_steps(wheels: WheelLog, stamps: Iterable[Floats]) -> list[tuple[float, float]]:
    """For each, a time within its gap and its seconds.

    All streams have that gap, and wheels that were moving have counted one usual step across it.
    """
    every, found = np.concatenate(list(stamps)), []
    usual, lengths = float(np.median(np.diff(wheels.times))), np.hypot(*wheels.steps[:, :2].T)
    for row in (np.flatnonzero(dropouts(wheels.times)[1:-1]) + 1).tolist():
        start, end = wheels.times[row : row + 2].tolist()
        is_silent = not ((every > start + usual) & (every < end - usual)).any()
        has_rolled_on = 0 < lengths[row] < _SLACK * min(lengths[row - 1], lengths[row + 1])
        if end - start > usual + _LEAST_STEP and is_silent and has_rolled_on:
            found.append(((start + end) / 2, end - start - usual))
    return found


def set_back(times: Floats, steps: Iterable[tuple[float, float]]) -> Floats:
    return times - sum(seconds * (times > time) for time, seconds in steps)
