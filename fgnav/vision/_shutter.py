"""A rolling shutter reads the rows one after another, and so shears what a moving camera sees.

With the readout r as a share of the frame period, a ray at the row v of H is moved back to the
time of the middle row:

    ray - r shift,    shift = (v / H - 1/2) flow

The flow in one period is a quadratic field, which is exact for a turn or a plane. It is fitted to
all tracks, so that no track's own noise is in its shift.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Camera, Frame

_LEAST_TRACKS = 20
_LONGEST_PERIOD = 1.0  # seconds, as frames without times have; beyond it they are no video
_READOUTS = np.linspace(0, 1, 21)
# A smaller fall in the squared residuals can come from the lens's or the tracker's own faults.
_LEAST_GAIN = 0.04
_LEAST_FREEDOM = 1000
_SHORT = 4  # the index of a fifth of the period


class Shutter:
    """Estimates the readout, and gives each ray's shift.

    Attributes:
        readout: As a share of the frame period; 0 until the residuals show a rolling shutter.
        is_ruled_out: Whether even a short readout fits clearly worse than none. The search ends.
    """

    def __init__(self, cameras: Sequence[Camera]) -> None:
        self.readout, self.is_ruled_out = 0.0, False
        self._heights = np.array([each.size[1] if each.size else 2 * each.cy for each in cameras])
        self._frames: list[tuple[float, Ints, Floats]] = []  # the last three: time, names, rays
        self._costs, self._freedom = np.zeros(len(_READOUTS)), 0

    def shifts(self, frame: Frame, rays: Floats) -> Floats:
        """(n, 2) for the frame's rays. Frames come in order, but the last two may come again."""
        if self.is_ruled_out:
            return np.zeros_like(rays)
        names = len(self._heights) * frame.track_ids + frame.cameras
        if not self._frames or frame.time > self._frames[-1][0]:
            self._frames = [*self._frames[-3:], (frame.time, names, rays)]
        earlier = [each for each in self._frames if each[0] < frame.time]
        shifts = np.zeros_like(rays)
        if not earlier or self._heights.min() <= 0:
            return shifts
        time, known, before = earlier[-1]
        period = np.diff([each[0] for each in self._frames]).min()
        if period > _LONGEST_PERIOD:
            return shifts
        _, now, then = np.intersect1d(names, known, True, return_indices=True)
        flow = (rays[now] - before[then]) * period / (frame.time - time)
        x, y = np.nan_to_num(rays).T
        terms = np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y])
        for camera in range(len(self._heights)):
            fitted = (frame.cameras[now] == camera) & np.isfinite(flow).all(axis=1)
            if fitted.sum() >= _LEAST_TRACKS:
                # A further camera that has no flow of its own moves much as the one before.
                rows = frame.cameras >= camera
                shifts[rows] = terms[rows] @ _robust_fit(terms[now[fitted]], flow[fitted])
        shifts *= (frame.pixels[:, 1] / self._heights[frame.cameras] - 0.5)[:, None]
        return shifts

    def learn(self, cost_at: Callable[[float], float], freedom: int, largest_shift: float) -> None:
        """`cost_at` gives some tracks' least chi-square at a readout; the shift is in sigmas."""
        # Within a few sigmas of the present readout, the cost is a parabola.
        trials = self.readout + min(0.5, 3 / largest_shift) * np.array([-1.0, 0.0, 1.0])
        costs = np.polyval(
            np.polyfit(trials, [cost_at(each) for each in trials.tolist()], 2), _READOUTS
        )
        if freedom > 0 and np.all(costs > 0):
            self._costs += freedom * np.log(costs)
            self._freedom += freedom
        best = int(self._costs.argmin())
        gain = (self._costs[0] - self._costs[best]) / max(self._freedom, _LEAST_FREEDOM)
        is_shown = self._freedom >= _LEAST_FREEDOM and gain > _LEAST_GAIN
        self.readout = float(_READOUTS[best]) if is_shown else 0.0
        loss = (self._costs[_SHORT] - self._costs[0]) / max(self._freedom, 1)
        self.is_ruled_out = self._freedom >= 3 * _LEAST_FREEDOM and best == 0 and loss > _LEAST_GAIN


def _robust_fit(terms: Floats, flow: Floats) -> Floats:
    weights = np.ones((len(terms), 1))
    for _ in range(2):
        weighted = weights * terms
        solution = np.linalg.solve(weighted.T @ terms + 1e-9 * np.eye(6), weighted.T @ flow)
        squares = np.sum((flow - terms @ solution) ** 2, axis=1, keepdims=True)
        weights = 1 / (1 + squares / (squares.mean() + 1e-30)) ** 2
    return np.asarray(solution)
