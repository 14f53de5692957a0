"""Measurements on their way into the graph: they wait for their pose, and pass a gate."""

import math
from bisect import insort
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError, NoAnswerError
from fgnav.solvers._estimator import Estimator
from fgnav.solvers._evidence import SourceRecord
from fgnav.solvers._gate import AcceptedRun, Gate, limit, mahalanobis, whitened
from fgnav.solvers._runs import LEAST_RUN, Innovation
from fgnav.solvers._timeline import SAME_TIME, Timeline, in_space
from fgnav.solvers._transaction import Outcome, Transaction
from fgnav.solvers._verdict import Reason

_FIRST_FIXES = 200  # enough to tell their unit
_LATEST = 3000  # enough to calibrate a sensor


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


class _Miss(NamedTuple):
    """How far a measurement lay from the estimate: in metres for a position, else in sigmas."""

    size: float
    unit: str
    time: float

    @staticmethod
    def of(innovation: Innovation) -> "_Miss":
        if innovation.fix is None:
            return _Miss(innovation.distance, "sigmas", innovation.time)
        return _Miss(float(np.linalg.norm(innovation.offset)), "m", innovation.time)

    def __str__(self) -> str:
        return f"{self.size:.3g} {self.unit}" if self.size < 100 else f"{self.size:.0f} {self.unit}"


class Inbox:
    """The measurements of all sources, with each source's gate and record.

    Attributes:
        waiting: In order of time.
        positions: Those of a position that were used, while their poses are in the graph.
        latest: By source, the last of its other measurements that were used.
        is_holding: Whether the path is in a frame of its own, where no measurement fits.
        held: The measurements that have come due meanwhile.
        is_elsewhere: Is asked when a position is refused. If so, the inbox begins to hold.
    """

    def __init__(self, timeline: Timeline, estimator: Estimator, warnings: list[str]) -> None:
        self._timeline, self._estimator, self._warnings = timeline, estimator, warnings
        self._gates: defaultdict[str, Gate] = defaultdict(Gate)
        self._records: defaultdict[str, SourceRecord] = defaultdict(SourceRecord)
        self._refused: defaultdict[str, dict[Transaction, Timed]] = defaultdict(dict)
        self._misses: defaultdict[str, list[_Miss]] = defaultdict(list)  # of the present run
        self.waiting: list[Timed] = []
        self.positions: list[Timed] = []
        self.latest: dict[str, deque[Transaction]] = {}
        self.is_holding = False
        self.held: list[Timed] = []
        self.is_elsewhere: Callable[[], bool] = bool
        self.used: Counter[str] = Counter()
        self.set_aside: Counter[str] = Counter()
        self._early: Counter[str] = Counter()
        self._made: tuple[Timed, Transaction] | None = None

    def add(self, measurement: Timed) -> None:
        if not math.isfinite(measurement.time):
            raise InputError(f"a measurement's time must be finite, not {measurement.time}")
        insort(self.waiting, measurement, key=attrgetter("time"))
        fixes = self._records[measurement.source].fixes
        if measurement.position is not None and len(fixes) < _FIRST_FIXES:
            (x, y, *_), _, sigma = measurement.position
            fixes.append((x, y, sigma))

    def release(self, measurements: Collection[Timed], since: float) -> None:
        """These of the held ones are due again. Positions before `since` have served to place."""
        chosen = set(map(id, measurements))
        due = [each for each in self.held if id(each) in chosen]
        self.is_holding, self.held = False, [each for each in self.held if id(each) not in chosen]
        for each in due:
            if each.position and each.time < since:
                self.used[each.source] += 1
            else:
                insort(self.waiting, each, key=attrgetter("time"))

    def reasons(self) -> Iterator[Reason]:
        for source, record in self._records.items():
            yield from record.reasons(source, [each.time for each in self._gates[source].run])

    def by_source(self) -> dict[str, Floats]:
        """(2, n): the times of those that were used, and their normalised innovations squared."""
        records = self._records.items()
        return {name: np.array([own.times, own.squares]) for name, own in records if own.times}

    def refused_since(self) -> float:
        """The time at which the oldest present run of refusals began."""
        return min(
            (gate.run[0].time for gate in self._gates.values() if gate.run), default=math.inf
        )

    def is_due(self) -> bool:
        times = self._timeline.times
        return bool(times and self.waiting) and self.waiting[0].time <= times[-1] + SAME_TIME

    @contextmanager
    def surely_fitting(self, outcome: Outcome, *, wanted: bool) -> Iterator[list[Transaction]]:
        """Those of the first due measurements that pass the gate even if their pose is exact."""
        taken: dict[Transaction, tuple[Timed, list[Floats]]] = {}
        while wanted and (made := self._take()):
            measurement, transaction = made
            residuals = self._residuals(transaction)
            fits = residuals is not None and all(r @ r < limit(len(r)) for r in residuals)
            if residuals is None or not fits or self._gates[measurement.source].run:
                self._made = made
                break
            taken[transaction] = measurement, residuals
        try:
            yield list(taken)
        except BaseException:
            self.waiting[:0] = [*(each for each, _ in taken.values()), *(self._made or ())[:1]]
            self._made = None
            raise
        for transaction, (measurement, residuals) in taken.items():
            self._conclude(measurement, transaction, residuals, outcome)

    def admitted(self, outcome: Outcome) -> Iterator[Transaction]:
        """The due measurements that pass the gate. Each must be applied before the next."""
        while made := self._take():
            measurement, transaction = made
            source, transaction.iterations = measurement.source, max(transaction.iterations, 2)
            innovation = self._innovation(measurement, transaction)
            decision = innovation is None or self._gates[source].judge(innovation)
            if innovation is None or decision is True:
                residuals = self._residuals(transaction)
                yield transaction
                self._conclude(measurement, transaction, residuals, outcome)
                continue
            if measurement.position and self.is_elsewhere():
                self.is_holding, self._gates[source].run = True, []
                self.held.append(measurement)
                continue
            self.set_aside[source] += 1
            if len(self._gates[source].run) == 1:
                self._misses[source] = []
            self._restate(source, [*self._misses[source], _Miss.of(innovation)])
            self._records[source].refused.append(measurement.time)
            earlier = self._refused[source] | {transaction: measurement}
            run = (each.transaction for each in self._gates[source].run)
            self._refused[source] = {own: earlier[own] for own in run}
            if isinstance(decision, AcceptedRun):
                yield from self._accept_run(source, decision, outcome)

    def _accept_run(
        self, source: str, accepted: AcceptedRun, outcome: Outcome
    ) -> Iterator[Transaction]:
        """The run goes into the graph after all, as far as its poses are still there."""
        present = [
            each.transaction
            for each in accepted.run
            if all(k in self._estimator for f in each.transaction.factors for k in f.keys())
        ]
        whole = Transaction(
            [f for own in present for f in own.factors], source=source, iterations=5
        )
        whole.removed = [factor for own in accepted.outnumbered for factor in own.factors]
        whole.batch = not accepted.drifted
        yield whole
        if whole in outcome.errors:
            return
        record, first, last = self._records[source], accepted.run[0], accepted.run[-1]
        if accepted.outnumbered:
            self.positions[:] = [each for each in self.positions if each.source != source]
            self.used[source] -= len(accepted.outnumbered)
            self.set_aside[source] += len(accepted.outnumbered)
        for own in present:
            measurement = self._refused[source][own]
            self.set_aside[source] -= 1
            record.refused.remove(measurement.time)
            self._count(measurement, None)
            self._gates[source].note_used(measurement.time, own)
        used = {self._refused[source][own].time for own in present}
        self._restate(source, [miss for miss in self._misses[source] if miss.time not in used])
        size = str(_Miss.of(last))
        record.accepted_runs.append((first.time, last.time, len(accepted.run), size))
        self._warnings.append(f"{source} at {last.time:.3f} s: the estimate gives way by {size}")

    def _restate(self, source: str, misses: list[_Miss]) -> None:
        """A run of refusals gets one warning, which is kept up to date."""
        if earlier := self._misses[source]:
            with suppress(ValueError):  # the list is the user's to empty
                self._warnings.remove(_contradiction(source, earlier))
        self._misses[source] = misses
        if misses:
            self._warnings.append(_contradiction(source, misses))

    def _innovation(self, measurement: Timed, transaction: Transaction) -> Innovation | None:
        """That of the transaction's least plausible factor; None if none can be judged."""
        judged = transaction._judged or transaction.factors
        found = filter(None, (mahalanobis(factor, self._estimator) for factor in judged))
        worst = max(found, key=lambda own: own[2] ** 2 / limit(len(own[0])), default=None)
        if worst is None:
            return None
        fix = None
        if measurement.position is not None:
            point, lever, sigma = measurement.position
            key, pose_T_body = self._timeline.nearest(measurement.time)
            body = in_space(self._timeline.pose(key)) * pose_T_body
            fix = point, np.asarray(body.transformFrom(lever)), sigma
        return Innovation(measurement.time, transaction, *worst, fix)

    def _residuals(self, transaction: Transaction) -> list[Floats] | None:
        """Whitened, at the estimate. None if it has variables of its own, or a factor fails."""
        if transaction.variables:
            return None
        judged = transaction._judged or transaction.factors
        found = [whitened(factor, self._values(factor)) for factor in judged]
        residuals = [own for own in found if own is not None]
        return residuals if len(residuals) == len(found) else None

    def _conclude(
        self,
        measurement: Timed,
        transaction: Transaction,
        before: list[Floats] | None,
        outcome: Outcome,
    ) -> None:
        """After the update that it was part of."""
        self._count(measurement, outcome.errors.get(transaction))
        if transaction in outcome.errors:
            return
        gate, record = self._gates[measurement.source], self._records[measurement.source]
        if len(gate.run) >= LEAST_RUN:
            record.runs.append((gate.run[0].time, gate.run[-1].time, len(gate.run)))
        gate.note_used(measurement.time, transaction)
        if measurement.position is None:
            self.latest.setdefault(measurement.source, deque(maxlen=_LATEST)).append(transaction)
        if before and (after := self._residuals(transaction)):
            record.note_used(measurement.time, np.concatenate(before), np.concatenate(after))

    def _take(self) -> tuple[Timed, Transaction] | None:
        """A measurement's factor is made only once, as its sensor may have a state."""
        made, self._made = self._made, None
        while made is None and self.is_due():
            measurement = self.waiting.pop(0)
            if measurement.time < self._timeline.times[0] - SAME_TIME:
                self._count_early(measurement.source)
                continue
            if self.is_holding:
                self.held.append(measurement)
                continue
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

    def _count_early(self, source: str) -> None:
        """A sensor that starts before the others gets one warning, which is kept up to date."""
        text = f"{source}: measurements older than the poses are set aside: "
        with suppress(ValueError):  # it is the first, or the user has emptied the list
            self._warnings.remove(f"{text}{self._early[source]}")
        self._early[source] += 1
        self.set_aside[source] += 1
        self._warnings.append(f"{text}{self._early[source]}")

    def _count(self, measurement: Timed, refusal: object) -> None:
        (self.used if refusal is None else self.set_aside)[measurement.source] += 1
        if refusal is not None:
            self._warnings.append(f"{measurement.source} at {measurement.time:.3f} s: {refusal}")
        elif measurement.position is not None:
            insort(self.positions, measurement, key=attrgetter("time"))


def _contradiction(source: str, misses: list[_Miss]) -> str:
    start = f"{source} at {misses[0].time:.3f} s: it"
    if len(misses) == 1:
        return f"{start} contradicts the estimate by {misses[0]}"
    return (
        f"{start} and {len(misses) - 1} more in a row, until {misses[-1].time:.3f} s, contradict "
        f"the estimate by up to {max(misses)}"
    )
