"""Where a rod is expected in an image, and the lines near it that look like a rod."""

from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np

from fgnav.calibration._observations import OUT_OF_VIEW
from fgnav.core.arrays import Floats, Image
from fgnav.factors import Camera
from fgnav.factors.internal import dot, grazing, pixel_rays, unit

# The length in pixels of the pieces into which a rod is cut.
PIECE = 16
# The joints hide the rods' ends.
_FREE_PART = np.linspace(0.08, 0.92, 40)[:, None]
THINNEST = 4.0
TOO_THIN = f"thinner than {THINNEST:.0f} pixels"


@dataclass(frozen=True)
class RodTrack:
    """A rod in the image plane of an ideal camera that looks at its middle.

    There, lines are straight. A place has the coordinates `along` and `across`, in pixels.

    Attributes:
        frame: (3, 3): the ray to the middle, and its change for a pixel along and a pixel across.
        stations: (n,) the middles of the pieces, along.
        edges: (2, 2): each edge's place across, at the first and at the last station.
        ends: (2, 3): the part of the axis that is in view, in the optical frame.
    """

    camera: Camera
    frame: Floats
    stations: Floats
    edges: Floats
    ends: Floats

    @property
    def shares(self) -> Floats:
        """(n,): each station's place, from -1 to 1."""
        return np.asarray(self.stations / self.stations[-1])

    def at_stations(self, pair: Floats) -> Floats:
        """(..., n): between values (..., 2) for the first and the last station."""
        return np.asarray(pair @ np.array([1 - self.shares, 1 + self.shares]) / 2)

    def rays(self, along: Any, across: Any) -> Floats:
        middle, by_along, by_across = self.frame
        return np.asarray(middle + along[..., None] * by_along + across[..., None] * by_across)

    def pixels(self, along: Any, across: Any) -> Floats:
        rays = self.rays(along, across)
        return self.camera.project(rays.reshape(-1, 3)).reshape(*rays.shape[:-1], 2)

    def shifted(self, shifts: Floats) -> "RodTrack":
        """Moved across by `shifts` (2,) at the first and the last station."""
        return replace(self, edges=self.edges + shifts)

    def edge_pixels(self) -> Floats:
        """(2, 2, 2): both edges at the first and the last station."""
        return self.pixels(self.stations[[0, -1]], self.edges)

    def draw(self, mask: Image, margin: float, value: int = 255) -> None:
        edges = self.at_stations(self.edges + np.array([[-margin], [margin]]))
        # The rod goes on to its joints.
        along = np.concatenate([[1.2 * self.stations[0]], self.stations, [1.2 * self.stations[-1]]])
        one, other = self.pixels(along, np.pad(edges, ((0, 0), (1, 1)), "edge"))
        outline = np.nan_to_num(np.vstack([one, other[::-1]])).clip(-1e4, 1e4)
        cv2.fillPoly(mask, [outline.round().astype(np.int32)], value)


def tracks_of(
    camera: Camera, ends: Floats, radius: float, shape: tuple[int, ...]
) -> tuple[dict[int, RodTrack], dict[int, str]]:
    """Of rods (n, 2, 3) in the optical frame, NaN for none; and why the others have no track."""
    rods = np.flatnonzero(np.isfinite(ends[:, 0, 0]))
    starts, spans = ends[rods, 0], ends[rods, 1] - ends[rods, 0]
    points = starts[:, None] + _FREE_PART * spans[:, None]
    with np.errstate(all="ignore"):
        touching = np.nan_to_num(grazing(points, unit(spans), radius)[0])
        pixels = camera.project(points.reshape(-1, 3)).reshape(*points.shape[:2], 2)
        inside = np.all((pixels > PIECE) & (pixels < np.subtract(shape[::-1], PIECE)), axis=2)
        # A lens's polynomial folds far rays back into the image.
        inside[inside] = dot(pixel_rays(camera, pixels[inside]), unit(points[inside])) > 1 - 1e-9
    tracks, unseen = {}, dict.fromkeys(rods.tolist(), OUT_OF_VIEW)
    for rod, seen, axis, sides in zip(rods.tolist(), inside, points, touching, strict=True):
        if seen.sum() < 3:
            continue
        first, last = np.flatnonzero(seen)[[0, -1]]
        rays = unit(axis[[first, last]])
        middle, along = unit(rays.sum(axis=0)), unit(rays[1] - rays[0])
        axes = np.array([middle, along, np.cross(middle, along)])
        reach = camera.fx * (rays[1] @ along) / (rays[1] @ middle)
        if not 2.5 * PIECE < reach < 2 * max(shape):
            continue
        corners = sides[:, [first, last]] @ axes.T
        edges = np.sort(camera.fx * corners[..., 2] / corners[..., 0], axis=0)
        if np.ptp(edges, axis=0).min() < THINNEST:
            unseen[rod] = TOO_THIN
            continue
        stations = np.linspace(-reach, reach, int(2 * reach / PIECE) + 1)
        frame = axes / [[1], [camera.fx], [camera.fx]]
        tracks[rod] = RodTrack(camera, frame, stations, edges, axis[[first, last]])
        del unseen[rod]
    return tracks, unseen


def candidates(
    foreground: Any, track: RodTrack, reach: float, count: int, *, step: int = 1
) -> tuple[Floats, Floats]:
    """The `count` best shifts (count, 2) of the track within `reach`, and their scores (count,).

    A line scores by how much more foreground lies between its edges than just outside them.
    """
    shifts = np.arange(-round(reach / step), round(reach / step) + 1)
    tilts = shifts[np.abs(shifts) <= max(reach / 3, 8) / step]
    low, high = track.at_stations(track.edges) / step
    halves, band = (high - low) / 2, max(4 // step, 2)
    span = shifts[-1] + tilts[-1]
    margin = span + int(halves.max()) + band + 3
    across = step * ((low + high)[:, None] / 2 + np.arange(-margin, margin + 1))
    places = np.nan_to_num(track.pixels(track.stations[:, None], across)).astype(np.float32)
    strip = cv2.remap(foreground, places, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
    sums, rows = np.cumsum(strip, axis=1), np.arange(len(strip))[:, None]
    centres, halves = margin + np.arange(-span, span + 1), halves.round().astype(int)[:, None]

    def mean(first: Any, last: Any) -> Any:
        return (sums[rows, centres + last] - sums[rows, centres + first - 1]) / (last - first + 1)

    outside = mean(halves + 1, halves + band) + mean(-halves - band, -halves - 1)
    strength = mean(-halves, halves) - outside / 2
    starts = tilts[-1] + np.round(tilts[:, None] * track.shares).astype(int)
    windows = np.lib.stride_tricks.sliding_window_view(strength, len(shifts), axis=1)
    votes = cv2.GaussianBlur(windows[rows[:, 0], starts].mean(axis=1), (3, 3), 0)
    size = 2 * max(int(halves.mean()), 2) + 1
    peaks = np.where(votes == cv2.dilate(votes, np.ones((2 * size + 1, size))), votes, 0)
    tilt, shift = np.unravel_index(np.argsort(-peaks, axis=None)[:count], peaks.shape)
    best = step * (shifts[shift, None] + tilts[tilt, None] * np.array([-1.0, 1]))
    return best, peaks[tilt, shift].astype(float)
