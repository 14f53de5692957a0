"""Line charts as SVG, for the report of a run: Matplotlib takes longer than a short run itself."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from html import escape
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats
from fgnav.report._page import Report

_WIDTH = 960
_LEFT, _RIGHT, _TOP, _BOTTOM = 68, 14, 24, 40  # the margins of a chart, in pixels
_TICK_SPACING = 70, 28  # at least, across and up
_LETTER_WIDTH = 6.5

Style = Literal["line", "dashed", "dots", "area", "shade"]
_ATTRIBUTES: dict[Style, str] = {
    "line": 'stroke="{colour}" stroke-width="{width}"',
    "dashed": 'stroke="{colour}" stroke-width="{width}" stroke-dasharray="5 4"',
    "dots": 'stroke="{colour}" stroke-width="{width}"',
    "area": 'fill="{colour}" fill-opacity=".2"',
    "shade": 'fill="{colour}" fill-opacity=".12" stroke="{colour}" stroke-opacity=".2"',
}


class _Series(NamedTuple):
    points: Floats
    colour: str
    style: Style
    width: float
    label: str
    sets_limits: bool

    def markup(self, path: str) -> str:
        attributes = _ATTRIBUTES[self.style].format(colour=self.colour, width=self.width)
        return f'<path {attributes} d="{path}"/>'


@dataclass
class Chart:
    """One pair of axes.

    Attributes:
        equal: Whether both have the same scale, as on a map.
        from_zero: Whether the y axis begins at zero.
    """

    xlabel: str
    ylabel: str
    _: KW_ONLY
    equal: bool = False
    from_zero: bool = False
    _series: list[_Series] = field(default_factory=list, init=False)

    def plot(
        self,
        xy: Floats | tuple[ArrayLike, ArrayLike],
        colour: str,
        *,
        style: Style = "line",
        width: float = 1.2,
        label: str = "",
        sets_limits: bool = True,
    ) -> None:
        """Add a series over the earlier ones. A point that is not finite breaks its line."""
        points = np.array(xy, float).T
        if np.isfinite(points).all(axis=1).any():
            self._series.append(_Series(points, colour, style, width, label, sets_limits))

    def shade(self, first: float, last: float, colour: str) -> None:
        """Tint the chart between two values of x."""
        self.plot(([first, last], [0, 0]), colour, style="shade", sets_limits=False)

    def markup(self, left: float, top: float, width: float, height: float) -> str:
        """The chart as SVG elements, within this rectangle."""
        size = np.array([width - _LEFT - _RIGHT, height - _TOP - _BOTTOM])
        low, high = self._limits(size)
        across, up = size.tolist()
        parts = [self._axes(low, high, size), f'<svg width="{across}" height="{up}" fill="none">']
        for series in self._series:
            pixels = (series.points - low) / (high - low) * size * [1, -1] + [0, up]
            parts.append(series.markup(_path(pixels, series.style, up)))
        parts += ["</svg>", self._legend()]
        return f'<g transform="translate({left + _LEFT} {top + _TOP})">{"".join(parts)}</g>'

    def _limits(self, size: Floats) -> tuple[Floats, Floats]:
        points = np.vstack([np.zeros((0, 2)), *(s.points for s in self._series if s.sets_limits)])
        points = points[np.isfinite(points).all(axis=1)]
        low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else np.zeros((2, 2))
        if self.from_zero:
            low[1] = 0.0
        middle, span = (low + high) / 2, 1.06 * (high - low)
        if self.equal:
            span = size * (span / size).max()
        span = np.where(span > 1e-9 * np.abs(middle) + 1e-30, span, 1 + 1e-3 * np.abs(middle))
        return middle - span / 2, middle + span / 2

    def _axes(self, low: Floats, high: Floats, size: Floats) -> str:
        (across, up), grid, texts = size.tolist(), [], []
        for share, text in _ticks(low[0], high[0], across / _TICK_SPACING[0]):
            grid.append(f"M{share * across:.1f} 0v{up}")
            texts.append(f'<text x="{share * across:.1f}" y="{up + 15}">{text}</text>')
        for share, text in _ticks(low[1], high[1], up / _TICK_SPACING[1]):
            y = (1 - share) * up
            grid.append(f"M0 {y:.1f}h{across}")
            texts.append(f'<text x="-5" y="{y + 4:.1f}" text-anchor="end">{text}</text>')
        return (
            f'<path stroke="#e8e8e8" d="{"".join(grid)}"/>'
            f'<path stroke="#555" fill="none" d="M0 0v{up}h{across}"/>{"".join(texts)}'
            f'<text x="{across / 2}" y="{up + 32}">{escape(self.xlabel)}</text>'
            f'<text transform="rotate(-90)" x="{-up / 2}" y="{14 - _LEFT}">'
            f"{escape(self.ylabel)}</text>"
        )

    def _legend(self) -> str:
        parts, x = [], 0
        for label, series in {each.label: each for each in self._series if each.label}.items():
            symbol = f"M{x + 9} -12h0" if series.style == "dots" else f"M{x + 3} -12h12"
            parts.append(series._replace(width=max(series.width, 2)).markup(symbol))
            parts.append(f'<text x="{x + 23}" y="-8" text-anchor="start">{escape(label)}</text>')
            x += 38 + round(_LETTER_WIDTH * len(label))
        return "".join(parts)


def add_charts(
    report: Report, title: str, text: str, charts: Sequence[Chart], *, height: int, columns: int = 1
) -> None:
    """Add a section with the charts, row by row. `height` is a row's, in pixels."""
    width, total = _WIDTH // columns, height * math.ceil(len(charts) / columns)
    body = "".join(
        chart.markup(index % columns * width, index // columns * height, width, height)
        for index, chart in enumerate(charts)
    )
    picture = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{total}" '
        f'viewBox="0 0 {_WIDTH} {total}" font-family="sans-serif" font-size="12" fill="#222" '
        f'text-anchor="middle" stroke-linecap="round" stroke-linejoin="round">{body}</svg>'
    )
    report._picture(title, text, "svg+xml", picture.encode(errors="replace"))


def _ticks(low: float, high: float, most: float) -> list[tuple[float, str]]:
    """Round values between the limits: each one's share of the way, and its text."""
    least = (high - low) / max(most, 2)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(factor * power for factor in (1, 2, 5, 10, 20) if factor * power >= least)
    values = (step * n for n in range(math.ceil(low / step), math.floor(high / step) + 1))
    return [((value - low) / (high - low), f"{value:.10g}") for value in values]


def _path(pixels: Floats, style: Style, height: float) -> str:
    if style == "shade":
        return f"M{pixels[0, 0]:.1f} 0H{pixels[1, 0]:.1f}v{height}H{pixels[0, 0]:.1f}z"
    # Rounding to half a pixel merges the neighbours of a long run, which keeps the page small.
    finite = np.isfinite(pixels[:, 0]) & np.isfinite(pixels[:, 1])
    pixels = np.rint(2 * np.where(finite[:, None], pixels, -1e5).clip(-1e5, 1e5)) / 2
    if style == "dots":
        return "".join(f"M{x:g} {y:g}h0" for x, y in np.unique(pixels[finite], axis=0).tolist())
    begins = np.append(True, ~finite[:-1])
    kept = finite & np.append(True, np.diff(pixels, axis=0).any(axis=1))
    return "".join(
        f"M{x:g} {y:g}h0" if begin else f"L{x:g} {y:g}"
        for (x, y), begin in zip(pixels[kept].tolist(), begins[kept].tolist(), strict=True)
    )
