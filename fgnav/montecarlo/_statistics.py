"""From runs to figures: averages with their intervals, chi-square bounds, paired differences."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from fgnav.core.arrays import Floats
from fgnav.montecarlo._intervals import (
    Interval,
    mean_interval,
    median_interval,
    share_interval,
    student_interval,
)
from fgnav.montecarlo._task import Record

Run = tuple[int, str]  # a seed, and a point of the sweep

_AVERAGES: dict[str, Any] = {
    "mean": np.nanmean,
    "rms": lambda values, axis: np.sqrt(np.nanmean(values**2, axis=axis)),
    "median": np.nanmedian,
    "max": np.nanmax,
    "min": np.nanmin,
}


@dataclass(frozen=True)
class MetricSamples:
    """One metric of one method: `values` is (runs, steps), padded with NaN."""

    values: Floats
    runs: list[Run]
    average: str = "mean"
    unit: str = ""
    freedom: int | None = None

    def combined(self, axis: int | None, average: str | None = None) -> Floats:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return np.asarray(_AVERAGES[average or self.average](self.values, axis=axis))

    def interval(self) -> Interval | None:
        """Of the average over all steps and runs. An extreme has none."""
        by_seed = _gridded(self.runs, self.values)
        by_seed = by_seed.reshape(len(by_seed), -1)
        if len(by_seed) < 2 or self.average in ("max", "min"):
            return None
        if self.average == "median":
            return median_interval(by_seed)
        if self.average == "rms":
            low, high = np.sqrt(np.maximum(mean_interval(by_seed**2, is_positive=True), 0))
            return float(low), float(high)
        if not self.unit and np.isin(by_seed[np.isfinite(by_seed)], (0, 1)).all():
            return share_interval(by_seed)
        return mean_interval(by_seed, is_positive=bool(self.freedom) or self.unit == "s")

    def bounds(self) -> Floats:
        """(2, steps): where a consistent estimator's average NEES lies 95% of the time."""
        count = np.maximum(np.isfinite(self.values).sum(axis=0), 1)
        return np.asarray(chdtri(count * (self.freedom or 0), [[0.975], [0.025]]) / count)

    def inside(self) -> float:
        """The share of steps within the bounds, which hold for one point of a sweep at a time."""
        steps = []
        for values in _gridded(self.runs, self.values).swapaxes(0, 1):
            point = replace(self, values=values)
            mean, (low, high) = point.combined(0), point.bounds()
            steps.append(((low <= mean) & (mean <= high))[np.isfinite(mean)])
        return float(np.concatenate(steps).mean())


def _gridded(runs: Sequence[Run], values: Floats) -> Floats:
    """The runs' rows as (seeds, points, ...), with NaN for those that are absent."""
    seeds, points = (np.unique(each, return_inverse=True)[1] for each in zip(*runs, strict=True))
    grid = np.full((seeds.max() + 1, points.max() + 1, *values.shape[1:]), np.nan)
    grid[seeds, points] = values
    return grid


def _run(record: Record) -> Run:
    return record["seed"], describe(record["parameters"])


def samples(records: Sequence[Record], method: str) -> dict[str, MetricSamples]:
    own = [record for record in records if record["method"] == method]
    result = {}
    for name in dict.fromkeys(name for record in own for name in record["metrics"]):
        having = [record for record in own if name in record["metrics"]]
        series = [np.array(record["metrics"][name]["values"], float, ndmin=1) for record in having]
        values = np.full((len(series), max(map(len, series))), np.nan)
        for row, run in zip(values, series, strict=True):
            row[: len(run)] = run
        first = having[0]["metrics"][name]
        result[name] = MetricSamples(
            values, list(map(_run, having)), first["average"], first["unit"], first["freedom"]
        )
    return result


def comparable(records: Sequence[Record]) -> Sequence[Record]:
    """Those of the runs that every method finished, or a method would gain by failing on hard ones.

    A method that finished nothing has no say, and if no run is left there is nothing to compare.
    """
    finished = defaultdict(set)
    for record in records:
        if not record["error"]:
            finished[record["method"]].add(_run(record))
    common = set.intersection(*finished.values()) if finished else set()
    if not common or all(runs == common for runs in finished.values()):
        return records
    return [record for record in records if _run(record) in common]


def summarize(records: Sequence[Record], methods: Sequence[str]) -> dict[str, Any]:
    by_method = {method: samples(records, method) for method in methods}
    own = {method: [r for r in records if r["method"] == method] for method in methods}
    failures = {method: {_run(r) for r in own[method] if r["error"]} for method in methods}
    if any(failures.values()):
        for method in filter(own.get, methods):
            flags = np.array([[bool(r["error"])] for r in own[method]], float)
            by_method[method]["failure_rate"] = MetricSamples(flags, list(map(_run, own[method])))
    summary = _figures(by_method)
    for method in methods:
        failed = [r for r in own[method] if r["error"]]
        summary["methods"][method] |= {
            "runs": len(own[method]),
            "failures": len(failed),
            "failed": [{k: r[k] for k in ("seed", "parameters", "error")} for r in failed],
        }
    if (common := comparable(records)) is not records:
        summary["common"] = _figures({method: samples(common, method) for method in methods})
        summary["common"]["runs"] = len(set(map(_run, common)))
    first, *others = methods
    summary["differences"] = {}
    for method in others:
        ours, theirs = by_method[method], by_method[first]
        split = failures[method] ^ failures[first]
        found = {name: _paired(ours[name], theirs[name], split) for name in ours if name in theirs}
        summary["differences"][f"{method} - {first}"] = {k: v for k, v in found.items() if v}
    units = {name: m.unit for metrics in by_method.values() for name, m in metrics.items()}
    return summary | {"units": units}


def _figures(by_method: dict[str, dict[str, MetricSamples]]) -> dict[str, Any]:
    figures: dict[str, dict[str, float]] = {method: {} for method in by_method}
    intervals: dict[str, dict[str, list[float]]] = {method: {} for method in by_method}
    for method, metrics in by_method.items():
        for name, metric in metrics.items():
            figures[method][name] = float(metric.combined(None))
            if interval := metric.interval():
                intervals[method][name] = list(interval)
            if metric.freedom:
                figures[method][f"{name}_inside"] = metric.inside()
    return {"methods": figures, "intervals": intervals}


def _paired(one: MetricSamples, other: MetricSamples, split: set[Run]) -> dict[str, float] | None:
    """The mean difference over the runs that both finished, with Student's interval over seeds.

    On the runs `split`, only one of the two failed, and seldom by chance. Each counts as the lowest
    difference seen at its point of the sweep for the lower limit, and as the highest for the upper.
    """
    ours, theirs = (dict(zip(m.runs, m.combined(1).tolist(), strict=True)) for m in (one, other))
    pairs = {run: value - theirs[run] for run, value in ours.items() if run in theirs}
    if len({seed for seed, _ in pairs}) < 2:
        return None
    lost, seen = sorted(split - pairs.keys()), defaultdict(list)
    for (_, point), difference in pairs.items():
        seen[point].append(difference)
    limits, mean = [], float(np.mean(list(pairs.values())))
    for side, extreme in enumerate((min, max)):
        extremes = {point: extreme(values) for point, values in seen.items()}
        filled = pairs | {run: extremes.get(run[1], extreme(extremes.values())) for run in lost}
        grid = _gridded(list(filled), np.array(list(filled.values())))
        limits.append(extreme(mean, student_interval(grid)[side]))
    low, high = limits
    return {"mean": mean, "low": low, "high": high, "pairs": len(pairs), "unpaired": len(lost)}


def describe(point: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in point.items())
