"""A rolling shutter reads the rows one after another, and so shears what a moving camera sees.

With the readout r as a share of the frame period, a ray at the row v of H is moved back to the
time of the middle row:

    ray - r shift,    shift = (v / H - 1/2) flow

The flow in one period is a quadratic field, which is exact for a turn or a plane. It is fitted to
all tracks, so that no track's own noise is in its shift.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from fgnav.core.arrays import Floats, Ints, inlined, kernel
from fgnav.core.simd import load, store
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
        period = min(b[0] - a[0] for a, b in pairwise(self._frames))
        if period > _LONGEST_PERIOD:
            return shifts
        _, now, then = np.intersect1d(names, known, True, return_indices=True)
        flow = (rays[now] - before[then]) * period / (frame.time - time)
        for camera in range(len(self._heights)):
            fitted = (frame.cameras[now] == camera) & np.isfinite(flow[:, 0] + flow[:, 1])
            if np.count_nonzero(fitted) >= _LEAST_TRACKS:
                # A further camera that has no flow of its own moves much as the one before.
                rows = frame.cameras >= camera
                shifts[rows] = flow_field(rays[now[fitted]], flow[fitted], rays[rows])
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


@kernel
def flow_field(rays: Floats, flow: Floats, wanted: Floats) -> Floats:
    """The quadratic field at the `wanted` rays, by least squares that are reweighted once."""
    system, squares = np.zeros((6, 8)), np.zeros(len(rays))
    for _ in range(2):
        usual, system[:] = sum(squares) / len(squares) + 1e-30, 0.0
        for n in range(len(rays)):
            row = (*_terms(rays[n, 0], rays[n, 1]), flow[n, 0], flow[n, 1])
            for i in range(6):
                share = row[i] / (1 + squares[n] / usual) ** 2
                for j in range(8):
                    system[i, j] += share * row[j]
        for i in range(6):  # Gauss-Jordan
            pivot = 1 / (system[i, i] + 1e-9) * load(system[i], 0, 8)
            for k in range(6):
                store(
                    system[k], 0, pivot if k == i else load(system[k], 0, 8) - system[k, i] * pivot
                )
        fitted = _evaluate(system, rays)
        for n in range(len(rays)):
            squares[n] = (flow[n, 0] - fitted[n, 0]) ** 2 + (flow[n, 1] - fitted[n, 1]) ** 2
    return _evaluate(system, wanted)


@kernel
def _evaluate(solved: Floats, rays: Floats) -> Floats:
    flow = np.zeros((len(rays), 2))
    for n in range(len(rays)):
        for i, term in enumerate(_terms(rays[n, 0], rays[n, 1])):
            flow[n, 0] += term * solved[i, 6]
            flow[n, 1] += term * solved[i, 7]
    return flow


@inlined
def _terms(x: float, y: float) -> tuple[float, float, float, float, float, float]:
    return 1.0, x, y, x * x, x * y, y * y
