"""A campaign's report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fgnav.montecarlo._statistics import MetricSamples, describe, samples, table
from fgnav.montecarlo._task import Record
from fgnav.report import Report
from fgnav.report.internal import log_scale


def campaign_report(title: str, records: Sequence[Record], summary: dict[str, Any]) -> Report:
    report = Report(f"Monte Carlo: {title}")
    header, rows = table(summary)
    report.table(rows, header=header)
    report.warnings(summary["warnings"])
    methods = list(summary["methods"])
    if "sweep" in summary:
        _plot_sweep(report, summary["sweep"], {m: samples(records, m) for m in methods})
    for part in summary.get("sweep") or [summary]:
        point = part.get("parameters", {})
        suffix = f" ({describe(point)})" if point else ""
        own = [record for record in records if record["parameters"] == point]
        _plot_metrics(report, f"Steps and runs{suffix}", {m: samples(own, m) for m in methods})
        differences = [
            [pair, name, f"{d['mean']:.3g}", f"{d['low']:.3g} to {d['high']:.3g}", d["pairs"]]
            for pair, metrics in part["differences"].items()
            for name, d in metrics.items()
        ]
        if differences:
            text = "Run by run, on the same seeds. An interval that holds 0 shows no difference."
            report.section(f"Paired differences{suffix}", text)
            report.table(differences, header=["methods", "metric", "mean", "95% interval", "runs"])
    return report


def _panels(figure: Any, by_method: dict[str, dict[str, MetricSamples]]) -> dict[str, Any]:
    units = {name: m.unit for metrics in by_method.values() for name, m in metrics.items()}
    figure.set_figheight(2.7 * ((len(units) + 1) // 2) + 0.1)
    panels = {}
    for index, (name, unit) in enumerate(units.items()):
        panels[name] = figure.add_subplot((len(units) + 1) // 2, 2, index + 1)
        panels[name].set_ylabel(f"{name} ({unit})" if unit else name)
    return panels


def _plot_metrics(
    report: Report, title: str, by_method: dict[str, dict[str, MetricSamples]]
) -> None:
    curves = [m for own in by_method.values() for m in own.values() if m.values.shape[1] > 1]
    bands = {
        "Grey bands are the 95% bounds of an average NEES.": any(m.freedom for m in curves),
        "Coloured bands are the range of times.": any(m.unit == "s" for m in curves),
    }
    text = " ".join(sentence for sentence, is_drawn in bands.items() if is_drawn)
    with report.figure(title, text) as figure:
        for name, axes in _panels(figure, by_method).items():
            for index, (method, metrics) in enumerate(by_method.items()):
                if name in metrics:
                    _plot_metric(axes, metrics[name], method, f"C{index % 10}")
            axes.legend(fontsize=8)


def _plot_metric(axes: Any, metric: MetricSamples, method: str, colour: str) -> None:
    steps = np.arange(metric.values.shape[1])
    if len(steps) == 1:
        axes.plot(metric.values[:, 0], ".", color=colour, label=method)
        axes.set_xlabel("run")
    else:
        if metric.freedom and not axes.lines:
            known = np.isfinite(metric.combined(0))
            axes.fill_between(steps, *metric.bounds(), where=known, color="0.85", linewidth=0)
        axes.plot(metric.combined(0), color=colour, linewidth=1.2, label=method)
        axes.set_xlabel("step")
        if metric.unit == "s":
            low, high = metric.combined(0, "min"), metric.combined(0, "max")
            axes.fill_between(steps, low, high, color=colour, alpha=0.2, linewidth=0)
            log_scale(axes)


def _plot_sweep(
    report: Report, parts: list[dict[str, Any]], by_method: dict[str, dict[str, MetricSamples]]
) -> None:
    labels = [", ".join(map(str, part["parameters"].values())) for part in parts]
    with report.figure("Sweep") as figure:
        for name, axes in _panels(figure, by_method).items():
            for method in by_method:
                values = [part["methods"][method].get(name, np.nan) for part in parts]
                axes.plot(labels, values, "o-", label=method)
            axes.set_xlabel(", ".join(parts[0]["parameters"]))
            axes.legend(fontsize=8)
