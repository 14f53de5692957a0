"""Compares the clocks of fixes and wheels, by the distances that both measure.

On a straight road the graph takes late fixes for a path further back. Only changes of speed tell
the two apart: between two fixes p, the wheels' distance D should give

    |p1 - p0| = scale |D(t1 + offset) - D(t0 + offset)|.
"""

from collections.abc import Iterator

import numpy as np

from fgnav.fusion._logs import WheelLog
from fgnav.solvers import Reason
from fgnav.solvers.internal import Positions

_SPAN = 2.0  # seconds: far enough to outweigh the fixes' jitter, and still nearly straight
_OFFSETS = np.linspace(-3, 3, 301)
_LEAST_SPANS, _MOST_SPANS = 8, 500
_SIGNIFICANT = 25.0  # twice the log-likelihood that an offset must gain: five sigmas
_HARMFUL = 3.0  # the error that it causes, in the fixes' sigmas


def clock_reasons(name: str, fixes: Positions, wheels: WheelLog) -> Iterator[Reason]:
    times, points, _, sigmas = fixes
    rows = np.unique((times - times[0]) // _SPAN, return_index=True)[1]
    ends = np.column_stack([rows[:-1], rows[1:]])
    ends = ends[np.diff(times[ends])[:, 0] < 2 * _SPAN]
    ends = ends[:: len(ends) // _MOST_SPANS + 1]
    chords = np.linalg.norm(np.diff(points[ends], axis=1)[:, 0], axis=1)
    shifted = times[ends] + _OFFSETS[:, None, None]
    rolled = np.abs(np.diff(wheels.distances(shifted))[..., 0])
    covered = (shifted.min(axis=(0, 2)) > wheels.times[0]) & (
        shifted.max(axis=(0, 2)) < wheels.times[-1]
    )
    # At rest a chord is all noise, and says nothing of the time.
    used = covered & (rolled.min(axis=0) > 0) & (chords > np.median(sigmas))
    if used.sum() < _LEAST_SPANS:
        return
    chords, rolled = chords[used], rolled[:, used]
    squares = (chords - np.median(chords / rolled, axis=1, keepdims=True) * rolled) ** 2
    # Student's loss with three degrees of freedom, at the noise that the best offset leaves.
    noise = np.median(squares, axis=1).min() + 1e-12
    costs = 4 * np.log1p(squares / (5 * noise)).sum(axis=1)
    offset = float(_OFFSETS[costs.argmin()])
    error = abs(offset) * float(np.sqrt(np.mean(chords**2))) / _SPAN
    gain = costs[len(_OFFSETS) // 2] - costs.min()
    if gain > _SIGNIFICANT and error > _HARMFUL * np.median(sigmas):
        finding = (
            f"their speed matches the wheels' best if {offset:.2f} s is added to their times, "
            f"which moves the path by {error:.1f} m"
        )
        advice = 'give the one whose clock is off that time_offset, or "estimate"'
        yield Reason("doubtful", name, finding, advice)
