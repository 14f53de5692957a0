"""How much of a receiver's error is new in each fix, and how much lasts, from the fixes alone.

A third divided difference of four fixes takes out a steady acceleration and an error that lasts.
With weights of unit length, what it leaves has the variance of the white part. At a spacing h, an
error that wanders by the variance q a second adds 0.3 q h, and the vehicle's own motion a multiple
of h^6. So three spacings tell them apart.
"""

import math
from collections import deque
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from fgnav.core.arrays import Floats

CORRELATION_TIME = 120.0  # seconds
_MEMORY = 30  # differences, in the running mean
_LEAST_WHITE = 0.1  # of the sigma: about as far as the lasting part wanders in a second
_JERK = 5.0  # m/s^3: what a vehicle's own motion may add to a difference
_STRIDE, _MOST_KEPT = 0.9, 600  # seconds between the fixes that test the stated sigma; differences
_LEAST_EXCESS, _SIGNIFICANT = 1.5, 4.0  # times the stated sigma; sigmas of that ratio
_HIDDEN = 3.0  # a poor receiver's whole error, as a multiple of what shows from second to second
_SPACING, _LEAST_WANDER = 0.35, 2.0  # seconds, the least of the three; times what the sigma allows
_SMOOTH = 0.1  # of the stated variance
_ROCKING = 1.0  # metres: as little wander as this sigma gives can be the vehicle's own
_MEDIAN_LENGTH = math.sqrt(2 * math.log(2))  # of a standard normal vector in the plane

_Fix = tuple[float, complex]


class Errors(NamedTuple):
    """Three sigmas (3,) in metres."""

    whole: Floats
    white: Floats
    lasting: Floats


class Scatter:
    """Follows one receiver's fixes.

    Attributes:
        widening: What the stated sigmas are multiplied by; 1 unless the fixes clearly need more.
            It never returns to 1, and is at least what was `known` beforehand.
    """

    def __init__(self, known: float = 1.0) -> None:
        self._known = self.widening = known
        self._last, self._spaced = deque[_Fix](maxlen=4), deque[_Fix](maxlen=4)
        self._count, self._share = 0, 0.0  # of the stated variance, that which is white
        self._ratios, self._scatters = deque[float](maxlen=_MOST_KEPT), False
        self._walk, self._sizes = list[_Fix](), deque[list[float]](maxlen=_MOST_KEPT)

    def add(self, time: float, point: Floats, sigmas: Floats) -> Errors:
        fix = time, complex(*point[:2])
        if not self._walk or time > self._walk[-1][0] + _SPACING:
            self._walk = [*self._walk[-12:], fix]
        if not self._spaced or time > self._spaced[-1][0] + _STRIDE:
            self._spaced.append(fix)
            self._test_scatter(sigma := float(sigmas[:2].max()))
            if not self._scatters and self._known == 1:
                self._test_wander(sigma)
        whole = sigmas * self.widening
        if not self._last or time > self._last[-1][0]:
            self._last.append(fix)
            if len(self._last) == 4:
                share = min(third_difference(self._last)[0] ** 2 / float(whole[:2] @ whole[:2]), 4)
                self._count = min(self._count + 1, _MEMORY)
                self._share += (share - self._share) / self._count
        # Each part is taken at its largest: at twice the share, and whole until that is known.
        white = 2 * self._share + (1 / (1 + self._count) ** 2 if self._count < _MEMORY else 0)
        white, lasting = min(white + _LEAST_WHITE**2, 1), max(1 - 2 * self._share, 0)
        return Errors(whole, whole * white**0.5, whole * lasting**0.5)

    def _test_scatter(self, sigma: float) -> None:
        if len(self._spaced) == 4:
            size, by_jerk = third_difference(self._spaced)
            self._ratios.append(float(max(size - _JERK * by_jerk, 0.0)) / (_MEDIAN_LENGTH * sigma))
            ratio, chance = median(self._ratios), _SIGNIFICANT / len(self._ratios) ** 0.5
            self._scatters |= ratio > max(_LEAST_EXCESS, 1 + chance)
            if self._scatters:
                self.widening = max(_HIDDEN * max(ratio, _LEAST_EXCESS), self._known)

    def _test_wander(self, sigma: float) -> None:
        """An error that lasts has q = 2 sigma^2 / CORRELATION_TIME."""
        walk = self._walk
        spacing = (walk[-1][0] - walk[0][0]) / 12
        if len(walk) < 13 or spacing > 2 * _SPACING:  # the vehicle's motion would hide it
            return
        sizes = (third_difference(walk[-1 - 3 * step :: step])[0] / sigma for step in (1, 2, 4))
        self._sizes.append([(size / _MEDIAN_LENGTH) ** 2 / spacing for size in sizes])
        if len(self._sizes) >= _MEMORY:
            short, middle, long = map(median, zip(*self._sizes, strict=True))
            needed = math.sqrt(max(long - short, 0) / (3 * 0.3) * CORRELATION_TIME / 2)
            # Beside much white noise, chance and the vehicle's motion can look the same.
            is_smooth = short * spacing < _SMOOTH
            if (
                is_smooth
                and 1.5 * short < middle < long < 4 * middle
                and needed > max(_LEAST_WANDER, _ROCKING / sigma)
            ):
                self.widening = max(self.widening, needed)


def third_difference(fixes: Sequence[_Fix]) -> tuple[float, float]:
    """Its length in the plane, and how much of that a jerk of 1 m/s^3 would give."""
    times = [fix[0] for fix in fixes]
    weights = [1 / math.prod(t - other for other in times if other != t) for t in times]
    total = sum(w * (place - fixes[0][1]) for w, (_, place) in zip(weights, fixes, strict=True))
    return abs(total) / math.hypot(*weights), 1 / (6 * math.hypot(*weights))
