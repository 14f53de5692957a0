"""A campaign's plots, which go into its report and, one a file, into a paper."""

import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fgnav.montecarlo._statistics import MetricSamples, comparable, describe, samples
from fgnav.montecarlo._tables import in_words, tables
from fgnav.montecarlo._task import Record
from fgnav.report import Report
from fgnav.report.internal import log_scale, write_pdf

_PAGE_LETTERS = 115
_COLUMN = 3.4, 2.3  # inches: one column of two
_ROW = 0.14  # inches for each name of a sweep
_LOG_BEYOND = 50  # the ratio of the largest figure to the smallest
# For a paper in black and white.
_LINES, _MARKERS = ("-", "--", "-.", ":"), "os^vD"


class _Plot(NamedTuple):
    metric: str
    draw: Callable[[Any], None]
    height: float = _COLUMN[1]


class _Section(NamedTuple):
    title: str
    text: str
    point: str
    plots: list[_Plot]


def campaign_report(title: str, records: Sequence[Record], summary: dict[str, Any]) -> Report:
    report = Report(f"Monte Carlo: {title}")
    report.warnings(summary["warnings"])
    for table in tables(summary, _PAGE_LETTERS):
        if table.title:
            report.section(table.title)
        header, *rows = table.as_text()
        report.table(rows, header=header)
    for section in _sections(records, summary):
        count = (len(section.plots) + 1) // 2
        height = count * (max(plot.height for plot in section.plots) + 0.4) + 0.1
        with report.figure(section.title, section.text, height=height) as figure:
            for index, plot in enumerate(section.plots, 1):
                plot.draw(figure.add_subplot(count, 2, index))
    return report


def write_plots(folder: Path, records: Sequence[Record], summary: dict[str, Any]) -> None:
    """`METRIC.pdf`; and in a sweep, `METRIC-POINT.pdf` for the steps at each point."""
    taken = set()
    for section in _sections(records, summary):
        for plot in section.plots:
            name = "-".join(filter(None, (plot.metric, section.point.replace("=-", "=m"))))
            name = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:120]
            while name.lower() in taken:
                name += "_"
            taken.add(name.lower())
            write_pdf(folder / f"{name}.pdf", plot.draw, (_COLUMN[0], plot.height))


def _sections(records: Sequence[Record], summary: dict[str, Any]) -> Iterator[_Section]:
    """Every method is drawn on the same runs: those that all of them finished."""
    parts, units = summary.get("sweep", []), summary["units"]
    if parts and units:
        height = _COLUMN[1] if _is_numeric(parts) else max(_COLUMN[1], 0.7 + _ROW * len(parts))
        plots = [_Plot(n, partial(_draw_sweep, parts, n, units[n]), height) for n in units]
        yield _Section("Sweep", "The bars are 95% intervals.", "", plots)
    for part in parts or [summary]:
        point = part.get("parameters", {})
        own = comparable([record for record in records if record["parameters"] == point])
        by_metric: dict[str, dict[int, tuple[str, MetricSamples]]] = {}
        for index, method in enumerate(summary["methods"]):
            for name, metric in samples(own, method).items():
                if not parts or metric.values.shape[1] > 1:
                    by_metric.setdefault(name, {})[index] = method, metric
        curves = [m for own in by_metric.values() for _, m in own.values() if m.values.shape[1] > 1]
        bands = {
            "Grey bands are the 95% bounds of an average NEES.": any(m.freedom for m in curves),
            "Coloured bands are the range of times.": any(m.unit == "s" for m in curves),
        }
        text = " ".join(sentence for sentence, is_drawn in bands.items() if is_drawn)
        title = f"Steps ({describe(point)})" if point else "Steps and runs"
        if plots := [_Plot(n, partial(_draw_metric, n, each)) for n, each in by_metric.items()]:
            yield _Section(title, text, describe(point), plots)


def _label(name: str, unit: str) -> str:
    return _wrapped(in_words(name) + (f" ({unit})" if unit else ""))


def _wrapped(text: str) -> str:
    """A long name would leave the plot no room."""
    return textwrap.fill(text, 28)


def _legend(axes: Any) -> None:
    """Above the axes, where it hides nothing. Matplotlib would drop a name that begins with _."""
    drawn = axes.containers or axes.lines
    names = [_wrapped(each.get_label()) for each in drawn]
    columns = max(1, 46 * len(names) // sum(len(name) + 7 for name in names))
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    axes.legend(drawn, names, ncols=columns, frameon=False, columnspacing=1, fontsize=8, **place)


def _draw_metric(name: str, methods: dict[int, tuple[str, MetricSamples]], axes: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    for index, (method, metric) in methods.items():
        steps, colour = np.arange(metric.values.shape[1]), f"C{index % 10}"
        axes.set(xlabel="step" if len(steps) > 1 else "seed", ylabel=_label(name, metric.unit))
        if len(steps) == 1:
            seeds, marker = [seed for seed, _ in metric.runs], _MARKERS[index % len(_MARKERS)]
            axes.plot(seeds, metric.values[:, 0], marker, ms=2.5, color=colour, label=method)
            continue
        if metric.freedom and not axes.lines:
            known = np.isfinite(metric.combined(0))
            axes.fill_between(steps, *metric.bounds(), where=known, color="0.85", linewidth=0)
        line = _LINES[index % len(_LINES)]
        axes.plot(metric.combined(0), line, color=colour, linewidth=1.1, label=method)
        if metric.unit == "s":
            low, high = metric.combined(0, "min"), metric.combined(0, "max")
            axes.fill_between(steps, low, high, color=colour, alpha=0.2, linewidth=0)
            if np.nanmin(low) > 0:
                log_scale(axes)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    _legend(axes)


def _is_numeric(parts: list[dict[str, Any]]) -> bool:
    values = ([*part["parameters"].values()] for part in parts)
    return all(len(point) == 1 and type(point[0]) in (int, float) for point in values)


def _draw_sweep(parts: list[dict[str, Any]], name: str, unit: str, axes: Any) -> None:
    """One swept number is the x axis. Any other sweep is a list of names, from the top down."""
    numeric, swept = _is_numeric(parts), ", ".join(parts[0]["parameters"])
    if numeric:
        parts = sorted(parts, key=lambda part: part["parameters"][swept])
    places = np.array([p["parameters"][swept] for p in parts] if numeric else range(len(parts)))
    blocks = [part if name == "failure_rate" else part.get("common", part) for part in parts]
    methods, drawn = list(parts[0]["methods"]), []
    dodge = 0.012 * np.ptp(places) if numeric else 0.6 / len(methods)
    for index, method in enumerate(methods):
        values = np.array([block["methods"][method].get(name, np.nan) for block in blocks])
        limits = np.array([b["intervals"][method].get(name, [np.nan] * 2) for b in blocks])
        if np.isnan(values).all():
            continue
        at, bars = places + dodge * (index - (len(methods) - 1) / 2), np.abs(limits.T - values)
        marker = _MARKERS[index % len(_MARKERS)]
        style = {"color": f"C{index % 10}", "label": method, "ms": 3, "capsize": 2, "lw": 1}
        if numeric:
            axes.errorbar(at, values, yerr=bars, fmt=marker + _LINES[index % len(_LINES)], **style)
        else:
            axes.errorbar(values, at, xerr=bars, fmt=marker, **style)
        drawn.append(values)
    if numeric:
        axes.set(xlabel=swept, ylabel=_label(name, unit))
    else:
        names = (", ".join(map(str, part["parameters"].values())) for part in parts)
        axes.set_yticks(places, [textwrap.fill(each, 20) for each in names])
        axes.set(xlabel=_label(name, unit), ylabel=swept, ylim=(len(parts) - 0.5, -0.5))
    if drawn:
        if 0 < _LOG_BEYOND * np.nanmin(drawn) < np.nanmax(drawn):
            log_scale(axes, "y" if numeric else "x")
        _legend(axes)
