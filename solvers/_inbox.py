"""Measurements on their way into the graph: they wait for their pose, and pass a gate."""

import math
from bisect import insort
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any, Protocol

import gtsam

from fgnav.core.arrays import Floats
from fgnav.errors import InputError, NoAnswerError
from fgnav.solvers._estimator import Estimator
from fgnav.solvers._gate import Gate
from fgnav.solvers._timeline import SAME_TIME, Timeline
from fgnav.solvers._transaction import Outcome, Transaction


class Timed(Protocol):
    """A measurement, as `fgnav.fusion.Measurement` is."""

    @property
    def time(self) -> float: ...
    @property
    def source(self) -> str: ...
    @property
    def factor(self) -> Callable[[int, gtsam.Pose3], Any]: ...
    @property
    def position(self) -> tuple[Floats, Floats, float] | None: ...


class Inbox:
    """Attributes:
    waiting: In order of time.
    positions: The measurements of a position that were used, while their poses are in the graph.
    """

    def __init__(self, timeline: Timeline, estimator: Estimator, warnings: list[str]) -> None:
        self._timeline, self._estimator, self._warnings = timeline, estimator, warnings
        self._gate = Gate()
        self.waiting: list[Timed] = []
        self.positions: list[Timed] = []
        self.used: Counter[str] = Counter()
        self.set_aside: Counter[str] = Counter()
        self._made: tuple[Timed, Transaction] | None = None

    def add(self, measurement: Timed) -> None:
        if not math.isfinite(measurement.time):
            raise InputError(f"a measurement's time must be finite, not {measurement.time}")
        insort(self.waiting, measurement, key=attrgetter("time"))

    def is_due(self) -> bool:
        times = self._timeline.times
        return bool(times and self.waiting) and self.waiting[0].time <= times[-1] + SAME_TIME

    @contextmanager
    def surely_fitting(self, outcome: Outcome, *, wanted: bool) -> Iterator[list[Transaction]]:
        """Those of the first due measurements that pass the gate even if their pose is exact."""
        taken: dict[Transaction, Timed] = {}
        while wanted and (made := self._take()):
            measurement, transaction = made
            if transaction.variables or not all(
                self._gate.surely_admits(measurement.source, factor, self._values(factor))
                for factor in transaction.factors
            ):
                self._made = made
                break
            taken[transaction] = measurement
        try:
            yield list(taken)
        except BaseException:
            self.waiting[:0] = [*taken.values(), *(self._made or ())[:1]]
            self._made = None
            raise
        for transaction, measurement in taken.items():
            self._count(measurement, outcome.errors.get(transaction))

    def admitted(self, outcome: Outcome) -> Iterator[Transaction]:
        """The due measurements that pass the gate. Each must be applied before the next."""
        while made := self._take():
            measurement, transaction = made
            source, transaction.iterations = measurement.source, max(transaction.iterations, 2)
            if all(self._gate.admits(source, f, self._estimator) for f in transaction.factors):
                yield transaction
                self._count(measurement, outcome.errors.get(transaction))
            else:
                self._count(measurement, "it contradicts the estimate")

    def _take(self) -> tuple[Timed, Transaction] | None:
        """A measurement's factor is made only once, as its sensor may have a state."""
        made, self._made = self._made, None
        while made is None and self.is_due():
            measurement = self.waiting.pop(0)
            try:
                factor = measurement.factor(*self._timeline.nearest(measurement.time))
            except (InputError, NoAnswerError) as error:
                self._count(measurement, error)
            else:
                made = (
                    measurement,
                    factor if isinstance(factor, Transaction) else Transaction([factor]),
                )
                made[1].source = ""  # `_count` gives the warning
        return made

    def _values(self, factor: Any) -> gtsam.Values:
        values, timeline = gtsam.Values(), self._timeline
        for key in getattr(factor, "keys", list)():
            if key in timeline.staged or key in self._estimator:
                values.insert(key, timeline.pose(key))
        return values

    def _count(self, measurement: Timed, refusal: object) -> None:
        (self.used if refusal is None else self.set_aside)[measurement.source] += 1
        if refusal is not None:
            self._warnings.append(f"{measurement.source} at {measurement.time:.3f} s: {refusal}")
        elif measurement.position is not None:
            insort(self.positions, measurement, key=attrgetter("time"))
