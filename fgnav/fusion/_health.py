"""Whether a stream is sane, judged by itself and before any model sees it."""

from collections import deque
from collections.abc import Iterator
from statistics import median

import numpy as np

from fgnav.core.arrays import Bools, Floats

_LEAP, _MOST_ACCELERATION = 1.0, 10.0  # metres or radians; and those per s^2
_RECENT = 5  # steps, whose median rate a wrong one does not move
_NOISY, _FROZEN = 20, 10  # samples that show a sensor's noise; equal ones in a row


class Health:
    """Counts one source's samples that are refused, by their fault."""

    def __init__(self) -> None:
        self._faults: dict[str, tuple[int, float]] = {}
        self._rates = deque[tuple[float, float]](maxlen=_RECENT)
        self._readings, self._repeats = deque[list[float]](maxlen=_NOISY), 0

    def is_possible(self, time: float, seconds: float, length: float, turn: float) -> bool:
        """Whether a step is within reach of the last ones. One across a restart is not."""
        usual = [median(rates) * seconds for rates in zip(*self._rates, strict=True)]
        self._rates.append((length / seconds, turn / seconds))
        beyond = (own - other for own, other in zip((length, turn), usual, strict=False))
        if max(beyond, default=0) < _LEAP + _MOST_ACCELERATION * seconds**2 / 2:
            return True
        self._note("impossible steps, as when odometry restarts", time)
        return False

    def alive(self, rows: Floats) -> Bools:
        """For rows of a time and readings: False where a noisy sensor only repeats itself."""
        kept, last = np.ones(len(rows), dtype=bool), self._readings
        for index, (time, *reading) in enumerate(rows.tolist()):
            self._repeats = self._repeats + 1 if last and reading == last[-1] else 0
            if not self._repeats:
                last.append(reading)
            elif self._repeats >= _FROZEN and _is_noisy(np.array(last)):
                kept[index] = False
                self._note("samples of a frozen sensor", time)
        return kept

    def warnings(self, name: str) -> Iterator[str]:
        for fault, (count, first) in self._faults.items():
            yield f"{name}: {fault}, are bridged: {count}, from {first:.3f} s on"

    def _note(self, fault: str, time: float) -> None:
        count, first = self._faults.get(fault, (0, time))
        self._faults[fault] = count + 1, first


def _is_noisy(readings: Floats) -> bool:
    """Noise changes direction at two steps in three, and a simulated motion hardly ever."""
    steps = np.diff(readings, axis=0)
    return len(readings) == _NOISY and bool(np.mean(steps[1:] * steps[:-1] < 0) > 1 / 3)
