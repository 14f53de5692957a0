"""A report's sections on moving targets, and on images."""

from collections.abc import Mapping
from itertools import groupby
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.report._navigation import widest_axes
from fgnav.report._page import SECOND, TRUTH, WARNING, Report, log_scale
from fgnav.report._sample import Sample
from fgnav.tracking import Tracking

_ELLIPSES_A_TARGET, _MOST_ELLIPSES = 25, 75  # but each target has one
_SHOWN_PIXELS = 1400  # across a sample frame, at most


def add_targets(report: Report, tracking: Tracking) -> None:
    """Add the targets' smoothed paths with their ellipses, and their uncertainty over time."""
    camera = tracking.navigation.smoothed
    shown = _near_the_drive(tracking)
    plane = widest_axes(shown)
    unit = "m" if tracking.navigation.metric else "arbitrary units"
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 40))
    text = "Smoothed paths with 3-sigma ellipses. Dotted ellipses mark a target that was not seen."
    if beyond := len(camera) + len(tracking.smoothed) - len(shown):
        text += f" {beyond} of their states are far from the drive, and may lie beyond the axes."
    with report.figure("Targets", text, height=5) as figure:
        above, sigmas = figure.subplots(1, 2, width_ratios=(5, 4))
        above.plot(*camera.positions[:, plane].T, color=TRUTH, linewidth=1, label="camera")
        ordered = sorted(tracking.smoothed, key=lambda estimate: estimate.target)
        for index, (name, group) in enumerate(groupby(ordered, key=lambda e: e.target)):
            own, colour = list(group), f"C{index % 10}"
            label = f"target {name}" if index < 10 else None
            above.plot(*np.array([e.position[plane] for e in own]).T, color=colour, label=label)
            stride = max(len(own) // _ELLIPSES_A_TARGET, len(ordered) // _MOST_ELLIPSES) + 1
            for estimate in own[min(stride, len(own)) // 2 :: stride]:
                variances, axes = np.linalg.eigh(estimate.covariance[np.ix_(plane, plane)])
                rim = axes * (3 * np.sqrt(variances.clip(0))) @ [circle.real, circle.imag]
                rim += estimate.position[plane, None]
                above.plot(*rim, "-" if estimate.seen else ":", color=colour, linewidth=0.6)
            times = [e.time - camera.times[0] for e in own]
            sigmas.plot(times, [np.sqrt(np.trace(e.covariance[:3, :3])) for e in own], color=colour)
        low, high = shown[:, plane].min(axis=0), shown[:, plane].max(axis=0)
        reach = 0.58 * (high - low).max() or 1.0
        xlim, ylim = np.add.outer((low + high) / 2, [-reach, reach])
        x, y = (f"{'xyz'[axis]} ({unit})" for axis in plane)
        above.set(xlabel=x, ylabel=y, xlim=xlim, ylim=ylim, aspect="equal")
        above.legend(fontsize=8)
        sigmas.set(xlabel="time (s)", ylabel=f"sigma of the position ({unit})")
        if tracking.smoothed:
            log_scale(sigmas)


def _near_the_drive(tracking: Tracking) -> Floats:
    """The camera's positions and the targets' near them. One whose range is a guess can be far."""
    camera, estimates = tracking.navigation.smoothed, tracking.smoothed
    positions = np.reshape([e.position for e in estimates], (-1, 3))
    frames = np.searchsorted(camera.times, [e.time for e in estimates]).clip(0, len(camera) - 1)
    distances = np.linalg.norm(positions - camera.positions[frames], axis=1)
    measured = distances[np.array([e.seen and e.range_observed for e in estimates], bool)]
    usual = np.median(measured) if len(measured) else distances.min(initial=np.inf)
    reach = max(2 * usual, np.ptp(camera.positions, axis=0).max() / 2)
    return np.vstack([camera.positions, positions[distances <= reach]])


def add_samples(report: Report, samples: Mapping[int, Sample]) -> None:
    if not samples:
        return
    text = (
        "Green: tracks, with their step since the frame before. Orange: tracks linked to an "
        "earlier visit. Red: targets."
    )
    rows, (height, width) = (len(samples) + 1) // 2, next(iter(samples.values())).image.shape
    with report.figure("Sample frames", text, height=rows * (4.7 * height / width + 0.3)) as figure:
        for index, (number, sample) in enumerate(sorted(samples.items()), 1):
            axes: Any = figure.add_subplot(rows, 2, index)
            frame = sample.frame
            # Matplotlib takes some 40 bytes for each pixel that it is given.
            step, extent = width // _SHOWN_PIXELS + 1, (-0.5, width - 0.5, height - 0.5, -0.5)
            shown = sample.image[step // 2 :: step, step // 2 :: step]
            axes.imshow(shown, cmap="gray", vmin=0, vmax=255, extent=extent)
            _, then, now = np.intersect1d(
                sample.previous.track_ids, frame.track_ids, return_indices=True
            )
            steps = np.stack(
                [sample.previous.pixels[then], frame.pixels[now], np.full((len(now), 2), np.nan)],
                axis=1,
            )
            axes.plot(*steps.reshape(-1, 2).T, color="lime", linewidth=0.5, alpha=0.7)
            axes.plot(*frame.pixels[now].T, ".", color="lime", markersize=2)
            linked = frame.pixels[np.isin(frame.track_ids, frame.links[:, 0])]
            axes.plot(*linked.T, "o", color=SECOND, markersize=4, markerfacecolor="none")
            for outline in sample.outlines:
                axes.fill(*outline.T, fill=False, color=WARNING, linewidth=1.5)
            for detection in sample.detections:
                axes.plot(*detection.pixel, "+", color=WARNING, markersize=10)
                axes.annotate(f" {detection.target or ''}", detection.pixel, color=WARNING)
            axes.set(title=f"frame {number}", xlim=(0, width), ylim=(height, 0))
            axes.set_axis_off()
