"""What the residuals of measurements and of motion models say against an estimate."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.solvers._access import estimates_of
from fgnav.solvers._estimator import Estimator
from fgnav.solvers._models import MotionModel
from fgnav.solvers._runs import LEAST_RUN
from fgnav.solvers._timeline import Timeline
from fgnav.solvers._transaction import Transaction
from fgnav.solvers._verdict import Reason

_WINDOW = 20  # measurements or links; their RMS is then known to about a sixth
# RMS residuals in sigmas. Stated sigmas are seldom right to better than a factor of two, and the
# worst of many windows exceeds the whole run's.
_NOISE, _LOCAL_NOISE, _BIAS, _LINK_NOISE = 2.5, 3.5, 2.5, 2.0
_FAILING_NOISE = 30.0  # no guess of a sigma is this far off; a unit or a sign is wrong
_SET_ASIDE, _FAILING_SET_ASIDE = 0.25, 0.75  # shares of a source's measurements
_OPEN_HEADING = 0.5  # radians, beyond which a Gaussian no longer describes a heading
_ADVICE = "check its units, signs, mounting and time offset, and the other sensors' sigmas"


@dataclass
class SourceRecord:
    """What became of one source's measurements.

    Attributes:
        times, squares, residuals: Of those that were used: the normalised innovation squared for
            each degree of freedom, and the whitened residual after the update.
        runs: The first and last time, and the length, of each long run that was set aside.
        refused: The times of those that contradict the estimate.
        accepted_runs: The first and last time of each run that the estimate gave way to, its
            length, and its offset in words.
        fixes: x, y and the sigma of the first positions.
    """

    times: list[float] = field(default_factory=list)
    squares: list[float] = field(default_factory=list)
    residuals: list[Floats] = field(default_factory=list)
    runs: list[tuple[float, float, int]] = field(default_factory=list)
    refused: list[float] = field(default_factory=list)
    accepted_runs: list[tuple[float, float, int, str]] = field(default_factory=list)
    fixes: list[tuple[float, float, float]] = field(default_factory=list)

    def note_used(self, time: float, before: Floats, after: Floats) -> None:
        """A whitened residual v becomes S^-1 v in the update, so their product is v' S^-1 v."""
        self.note_innovation(time, float(before @ after) / len(before))
        self.residuals.append(after)

    def note_innovation(self, time: float, square: float) -> None:
        self.times.append(time)
        self.squares.append(square)

    def reasons(self, source: str, run: Sequence[float]) -> Iterator[Reason]:
        """`run` has the times of those that were refused since the last that was used."""
        if _look_like_degrees(np.array(self.fixes)):
            x, y, _ = self.fixes[0]
            finding = f"they stay at about {x:.3f}, {y:.3f}, like degrees that are read as metres"
            yield Reason("failed", source, finding, "name the columns lat and lon")
            return
        yield from self._of_refusals(source, run)
        yield from self._of_noise(source)

    def _of_refusals(self, source: str, run: Sequence[float]) -> Iterator[Reason]:
        refused, total = len(self.refused), len(self.refused) + len(self.times)
        if refused > max(_SET_ASIDE * total, 2):
            yield Reason(
                "failed" if refused > _FAILING_SET_ASIDE * total else "doubtful",
                source,
                f"{refused} of {total} contradict the estimate",
                _ADVICE,
                times=(min(self.refused), max(self.refused)),
            )
        elif len(run) >= LEAST_RUN:
            finding = "the last ones all contradict the estimate, and nothing tells which is right"
            yield Reason("doubtful", source, finding, _ADVICE, times=(run[0], run[-1]))
        elif self.runs:
            first, last, count = max(self.runs, key=lambda each: each[2])
            others = f", as were {len(self.runs) - 1} shorter runs" if self.runs[1:] else ""
            finding = (
                f"{count} in a row were set aside{others}; only the other sensors support the "
                "path there"
            )
            advice = "look for a fault of this sensor there"
            yield Reason("doubtful", source, finding, advice, times=(first, last))
        if self.accepted_runs:
            first, _, count, offset = self.accepted_runs[0]
            again = len(self.accepted_runs) - 1
            yield Reason(
                "doubtful",
                source,
                f"the estimate gave way to {count} in a row that lay {offset} off, as they agree "
                "with each other and the motion" + (f", and {again} more times" if again else ""),
                "look for a jump in them, or a slip or too small sigmas in the other sensors",
                times=(first, self.accepted_runs[-1][1]),
            )

    def _of_noise(self, source: str) -> Iterator[Reason]:
        squares, times = np.array(self.squares), np.array(self.times)
        if len(squares) < _WINDOW // 2:
            return
        if (ratio := math.sqrt(max(squares.mean(), 0))) > _NOISE:
            finding = f"they differ from their predictions by {ratio:.1f} times the stated noise"
            yield Reason("doubtful", source, finding, f"widen its sigma, or {_ADVICE}")
        elif found := _worst(times, _window_means(squares), _LOCAL_NOISE**2):
            finding = f"they differ from their predictions by {found[0] ** 0.5:.1f} times the noise"
            yield Reason("doubtful", source, finding, _ADVICE, times=found[1])
        yield from _one_sided(source, times, self.residuals)


def _one_sided(source: str, times: Floats, residuals: Sequence[Floats]) -> Iterator[Reason]:
    if len(residuals) >= _WINDOW // 2 and len({len(residual) for residual in residuals}) == 1:
        means = np.array([_window_means(own) for own in np.transpose(residuals)])
        if found := _worst(times, np.linalg.norm(means, axis=0), _BIAS):
            finding = f"its residuals stay {found[0]:.1f} sigmas to one side of the estimate"
            yield Reason("doubtful", source, finding, _ADVICE, times=found[1])


_Misfit = tuple[str, float, Floats]  # a link's source, time and whitened residual


class LinkResiduals:
    """How far each motion model's factors are from the estimate, which all sensors decide."""

    def __init__(self, timeline: Timeline, estimator: Estimator) -> None:
        self._timeline, self._estimator = timeline, estimator
        self.sources: dict[MotionModel, str] = {}
        self._kept: list[_Misfit] = []
        self._live: tuple[int, list[_Misfit]] = -1, []  # as of one update
        self._next = 1  # the first pose whose links are not among those

    def note_source(self, model: MotionModel, link: Transaction) -> None:
        if link.factors and link.source:
            self.sources[model] = link.source

    def keep(self, end: int) -> None:
        """The links to the poses before this index are about to leave the graph."""
        self._kept += self._misfits(end)
        self._next = max(end, self._next)

    def by_source(self) -> dict[str, Floats]:
        """(2, n): the links' times, and their squares for each degree of freedom."""
        return {
            source: np.array([times, [own @ own / len(own) for own in residuals]])
            for source, (times, residuals) in self._residuals().items()
        }

    def reasons(self) -> Iterator[Reason]:
        residuals = self._residuals()
        for source, (times, squares) in self.by_source().items():
            if found := _worst(times, _window_means(squares), _LINK_NOISE**2):
                finding = f"it is {found[0] ** 0.5:.1f} times its noise off the other sensors"
                advice = f"widen its noise, or {_ADVICE}"
                fails = found[0] > _FAILING_NOISE**2
                yield Reason(
                    "failed" if fails else "doubtful", source, finding, advice, times=found[1]
                )
            else:
                yield from _one_sided(source, times, residuals[source][1])

    def _residuals(self) -> dict[str, tuple[list[float], list[Floats]]]:
        if self._live[0] != self._estimator._version:
            self._live = self._estimator._version, self._misfits(len(self._timeline.times))
        found: dict[str, tuple[list[float], list[Floats]]] = {}
        for source, time, residual in self._kept + self._live[1]:
            times, residuals = found.setdefault(source, ([], []))
            times.append(time)
            residuals.append(residual)
        return found

    def _misfits(self, end: int) -> list[_Misfit]:
        timeline, estimator, rows = self._timeline, self._estimator, []
        values = estimates_of(estimator)
        for index in range(self._next, min(end, len(timeline.keys))):
            for model, factors in timeline.links.get(timeline.keys[index], {}).items():
                live = filter(estimator.has_factor, factors)
                judged = (model.misfit(factor, values) for factor in live)
                if (found := [r for r in judged if r is not None]) and model in self.sources:
                    rows.append((self.sources[model], timeline.times[index], np.concatenate(found)))
        return rows


def open_heading(pose: Any, covariance: Floats) -> Iterator[Reason]:
    """Positions alone do not tell which way the body faces."""
    planar = isinstance(pose, gtsam.Pose2)
    up = np.array([0, 0, 1.0]) if planar else pose.rotation().matrix()[2]
    if (sigma := math.sqrt(up @ covariance[:3, :3] @ up)) > _OPEN_HEADING:
        finding = f"the motion and the sensors leave it open (sigma {sigma:.1f} rad)"
        advice = "use only the positions, or add a sensor of direction and drive a bend"
        yield Reason("doubtful", "heading", finding, advice)


def _look_like_degrees(fixes: Floats) -> bool:
    """In degrees, a step of 100 m reads as a millimetre, which is far below any fix's jitter."""
    if len(fixes) < 5:
        return False
    steps = np.hypot(*np.diff(fixes[:, :2], axis=0).T)
    low, high = np.sort(np.abs(np.median(fixes[:, :2], axis=0)))
    if not (steps.any() and low <= 90 and 1 < high <= 180):
        return False
    return bool(np.quantile(steps, 0.9) < min(1e-3, np.median(fixes[:, 2]) / 200))


def _window_means(values: Floats) -> Floats:
    width = min(_WINDOW, len(values))
    return np.convolve(values, np.full(width, 1 / width), "valid")


def _worst(times: Floats, means: Floats, limit: float) -> tuple[float, tuple[float, float]] | None:
    """The largest of the windows' means, and the times spanned by those that pass the limit."""
    if not (beyond := np.flatnonzero(means > limit)).size:
        return None
    last = beyond[-1] + len(times) - len(means)
    return float(means.max()), (float(times[beyond[0]]), float(times[last]))
