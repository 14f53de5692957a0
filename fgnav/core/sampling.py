"""Which times a sensor's samples cover: the one rule for dropouts."""

import numpy as np

from fgnav.core.arrays import Bools, Floats

_SHORTEST_DROPOUT = 0.075
_NEIGHBOURS = 4


def dropouts(times: Floats) -> Bools:
    """For each step between increasing times, whether samples are missing from it.

    Such a step is longer than 75 ms and than 1.75 usual steps, and out of reach of the log's own
    jitter. The usual step is the median of all steps or of the nearest nine, whichever is longer,
    since a sensor may change its rate.
    """
    steps = np.diff(times)
    if len(steps) < 2:
        return np.zeros(len(steps), dtype=bool)
    usual = float(np.median(steps))
    jitter = 1.48 * float(np.median(np.abs(steps - usual)))
    long = steps > max(1.75 * usual, usual + 6 * jitter, _SHORTEST_DROPOUT)
    for index in np.flatnonzero(long).tolist():
        near = steps[max(index - _NEIGHBOURS, 0) : index + _NEIGHBOURS + 1]
        long[index] = steps[index] > 1.75 * np.median(near)
    return long


def is_dropout(step: float, usual: float) -> bool:
    """The same for one step, where only the earlier ones are known."""
    return step > max(1.75 * usual, _SHORTEST_DROPOUT)


def covered(times: Floats, wanted: Floats, max_gap: float | None = None) -> Bools:
    """Which of `wanted` are one of `times`, but for rounding, or between two with no dropout."""
    if not len(times):
        return np.zeros(wanted.shape, dtype=bool)
    slack = 0.1 * float(np.median(np.diff(times))) if len(times) > 1 else 1e-6
    gaps = dropouts(times) if max_gap is None else np.diff(times) > max_gap
    bridged = np.concatenate([[False], ~gaps, [False]])
    following = np.searchsorted(times, wanted)
    edges = np.concatenate([[-np.inf], times, [np.inf]])
    nearest = np.minimum(wanted - edges[following], edges[following + 1] - wanted)
    return np.asarray(bridged[following] | (nearest <= slack))
