"""The one coarse search for the offset of a sensor's clock, from which a graph's variable starts.

Each step r between two poses, such as a turn that a camera saw, should be the integral of the
sensor's rates, such as a gyro's, over the shifted times:

    r = W(t1 - offset) - W(t0 - offset) - bias (t1 - t0),    W(t) = integral of the rate

Offsets on a grid are tried, each with its best bias: near the present one, and on a wider grid if
none of those fits. A regression on the rate's derivative would be quicker, but vibration makes that
derivative mostly noise.
"""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats

USUAL_OFFSET, WIDEST_OFFSET = 0.2, 1.0  # seconds
_GRID = np.linspace(-1, 1, 161)
_LEAST_STEPS, _LEAST_GAIN = 8, 1.2
_UNEXPLAINED = 0.1  # the share of the rates' variance that a fitting offset may leave


class Offset(NamedTuple):
    """What must be added to the sensor's times, and by what factor that beats the present one."""

    value: float
    sigma: float
    gain: float
    fits: bool

    def beats(self, present: float) -> bool:
        return abs(self.value - present) >= 3 * self.sigma and self.gain >= _LEAST_GAIN


def find_offset(
    times: Floats, rates: Floats, steps: Floats, present: float, *, widest: float = WIDEST_OFFSET
) -> Offset | None:
    """`rates` (n, k) hold from each of `times` on; a step is its two times and k numbers."""
    usual = widest * USUAL_OFFSET / WIDEST_OFFSET
    near = _search(times, rates, steps, present, present + usual * _GRID)
    if near is not None and near.fits:
        return near
    far = _search(times, rates, steps, present, widest * _GRID)
    far = far and _search(times, rates, steps, present, far.value + usual * _GRID)
    return far if far and far.fits else near


def _search(
    times: Floats, rates: Floats, steps: Floats, present: float, grid: Floats
) -> Offset | None:
    earliest, latest = times[0] + grid[-1], times[-1] + grid[0]
    steps = steps[(steps[:, 0] > earliest) & (steps[:, 1] < latest)]
    if len(steps) < _LEAST_STEPS:
        return None
    integral = np.pad(np.cumsum(rates[:-1] * np.diff(times)[:, None], axis=0), ((1, 0), (0, 0)))
    ends = steps[:, :2] - grid[:, None, None]
    turns = np.stack([np.diff(np.interp(ends, times, axis))[..., 0] for axis in integral.T], axis=2)
    misses = (turns - steps[:, 2:]) / np.diff(steps[:, :2])
    squares = np.sum((misses - np.median(misses, axis=1, keepdims=True)) ** 2, axis=2)
    # Cauchy's loss, at the noise that the best offset leaves: some steps were only guessed.
    noise = np.median(squares, axis=1).min() + 1e-12
    costs = 4 * np.log1p(squares / (2 * noise)).sum(axis=1)
    best = int(costs.argmin())
    if best in (0, len(grid) - 1):
        return None
    before, middle, after = costs[best - 1 : best + 2]
    spacing = grid[1] - grid[0]
    # The vertex of the parabola through the three costs.
    value = grid[best] + spacing * (before - after) / (2 * (before + after - 2 * middle) + 1e-12)
    # A third of the reach of the offsets that are within three sigmas, rivals included.
    sigma = (np.abs(grid[costs < middle + 9] - value).max() + spacing / 2) / 3
    gain = np.exp((np.interp(present, grid, costs) - middle) / (4 * len(steps)))
    seen = steps[:, 2:] / np.diff(steps[:, :2])
    spread = np.median(np.sum((seen - np.median(seen, axis=0)) ** 2, axis=1))
    return Offset(float(value), float(sigma), float(gain), bool(noise < _UNEXPLAINED * spread))
