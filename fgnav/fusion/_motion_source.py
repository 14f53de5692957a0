"""What sensors of the motion share: a model that joins the poses, and a log of what it got."""

import math
from array import array
from collections.abc import Iterable, Sequence

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.fusion._health import Health
from fgnav.fusion._prediction import History
from fgnav.fusion._source import Source
from fgnav.solvers import MotionModel, Smoother

_MOST_NUMBERS = 2_000_000  # 16 MB: half an hour of an IMU
_NOTABLE_GAP = 0.5  # seconds


class Tape:
    """The latest rows of numbers, in which an IMU's axes are sought."""

    def __init__(self, width: int) -> None:
        self._numbers, self._width = array("d"), width

    def extend(self, rows: Floats) -> None:
        self._numbers.frombytes(rows.tobytes())
        if len(self._numbers) > _MOST_NUMBERS:
            del self._numbers[: _MOST_NUMBERS // self._width // 2 * self._width]

    def rows(self) -> Floats:
        return np.array(self._numbers).reshape(-1, self._width)


class MotionSource(Source):
    """A pose does not wait for the samples after it. When they come, its link is made again."""

    _measures_motion = True

    def __init__(self, name: str | None) -> None:
        super().__init__(name)
        self._history, self._health, self._present_health = History(), Health(), Health()
        self._span = [math.inf, -math.inf]  # of the samples that the model has
        self._linked_until = -math.inf

    def _links_from(self, time: float) -> bool:
        return self._is_linking and self._span[1] > time

    def _remember_rate(
        self, time: float, seconds: float, rate: Floats, parts: tuple[slice, slice]
    ) -> None:
        """`odom` must not take an impossible step either. This thread judges for itself."""
        seconds = seconds if 0 < seconds < math.inf else _NOTABLE_GAP
        sizes = (seconds * math.hypot(*rate[part].tolist()) for part in parts)
        if self._present_health.is_possible(time, seconds, *sizes):
            self._history.add(time, rate)

    def _link_late(self, smoother: Smoother, model: MotionModel, reach: float) -> None:
        """`reach` is the time of the last pose that the model's samples cover."""
        if smoother.times and self._linked_until < smoother.times[-1]:
            smoother.relink(model, max(self._linked_until, self._span[0] - 1e-3), until=reach)
        self._linked_until = reach

    def _gap_warnings(
        self, gaps: Sequence[tuple[float, float]], smoother: Smoother
    ) -> Iterable[str]:
        """For its own gaps, and the poses before its first time and after its last."""
        yield from self._health.warnings(self.name)
        first, last = smoother.times[0], smoother.times[-1]
        ends = (first, self._span[0]), (self._span[1], last)
        uncovered = [(a, b) for a, b in ends if b > a + _NOTABLE_GAP]
        if bridged := [(a, b) for a, b in (*gaps, *uncovered) if a < last and b > first]:
            start, end = max(bridged, key=lambda gap: gap[1] - gap[0])
            yield (
                f"{self.name}: {len(bridged)} gaps in its samples were bridged; the longest lasts "
                f"{end - start:.2f} s from {start:.3f} s"
            )
