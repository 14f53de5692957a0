"""From runs to figures: averages, chi-square bounds, and paired differences."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri, stdtrit

from fgnav.core.arrays import Floats
from fgnav.montecarlo._task import Record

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
    runs: list[str]
    average: str
    unit: str
    freedom: int | None

    def combined(self, axis: int | None, average: str | None = None) -> Floats:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return np.asarray(_AVERAGES[average or self.average](self.values, axis=axis))

    def bounds(self) -> Floats:
        """(2, steps): where a consistent estimator's average NEES lies 95% of the time."""
        count = np.maximum(np.isfinite(self.values).sum(axis=0), 1)
        return np.asarray(chdtri(count * (self.freedom or 0), [[0.975], [0.025]]) / count)


def samples(records: Sequence[Record], method: str) -> dict[str, MetricSamples]:
    own = [record for record in records if record["method"] == method]
    result = {}
    for name in dict.fromkeys(name for record in own for name in record["metrics"]):
        having = [record for record in own if name in record["metrics"]]
        series = [np.array(record["metrics"][name]["values"], float, ndmin=1) for record in having]
        values = np.full((len(series), max(map(len, series))), np.nan)
        for row, run in zip(values, series, strict=True):
            row[: len(run)] = run
        runs = [f"{record['seed']} {record['parameters']}" for record in having]
        first = having[0]["metrics"][name]
        result[name] = MetricSamples(
            values, runs, first["average"], first["unit"], first["freedom"]
        )
    return result


def summarize(records: Sequence[Record], methods: Sequence[str]) -> dict[str, Any]:
    by_method = {method: samples(records, method) for method in methods}
    figures: dict[str, dict[str, Any]] = {}
    for method, metrics in by_method.items():
        own = [record for record in records if record["method"] == method]
        figures[method] = {}
        for name, metric in metrics.items():
            figures[method][name] = float(metric.combined(None))
            if metric.freedom:
                mean, (low, high) = metric.combined(0), metric.bounds()
                inside = ((low <= mean) & (mean <= high))[np.isfinite(mean)]
                figures[method][f"{name}_inside"] = float(inside.mean())
        failed = [{k: r[k] for k in ("seed", "parameters", "error")} for r in own if r["error"]]
        figures[method] |= {"runs": len(own), "failures": len(failed), "failed": failed}
    first = by_method[methods[0]]
    differences = {
        f"{method} - {methods[0]}": {
            name: difference
            for name, metric in by_method[method].items()
            if name in first and (difference := _paired(metric, first[name]))
        }
        for method in methods[1:]
    }
    return {"methods": figures, "differences": differences}


def _paired(one: MetricSamples, other: MetricSamples) -> dict[str, float] | None:
    """The mean difference over the runs that both finished, with Student's 95% interval."""
    theirs = dict(zip(other.runs, other.combined(1).tolist(), strict=True))
    pairs = zip(one.runs, one.combined(1).tolist(), strict=True)
    differences = np.array([value - theirs[run] for run, value in pairs if run in theirs])
    if (count := len(differences)) < 2:
        return None
    mean = float(differences.mean())
    margin = float(stdtrit(count - 1, 0.975) * differences.std(ddof=1) / np.sqrt(count))
    return {"mean": mean, "low": mean - margin, "high": mean + margin, "pairs": count}


def table(summary: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of the figures, with a column for each method."""
    rows = []
    for part in summary.get("sweep") or [summary]:
        methods = part["methods"]
        if "parameters" in part:
            rows.append([describe(part["parameters"]), *[""] * len(methods)])
        names = dict.fromkeys(name for figures in methods.values() for name in figures)
        for name in [name for name in names if name != "failed"]:
            rows.append([name, *(f"{m[name]:.4g}" if name in m else "-" for m in methods.values())])
    return ["", *summary["methods"]], rows


def describe(point: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in point.items())
