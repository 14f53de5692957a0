"""The light across a rod, piece by piece."""

from typing import Any, NamedTuple

import numpy as np

from fgnav.calibration._tracks import PIECE, RodTrack
from fgnav.core.arrays import Floats, Image, Ints

# The pixels outside and inside each edge that are taken in, and the width of their bins.
_OUTSIDE, _INSIDE, _BIN = 7.0, 8.0, 0.5


def response(*, srgb: bool) -> Floats:
    """(256,): the light for each grey level, on the same scale."""
    grey = np.arange(256) / 255
    curve = np.where(grey > 0.04045, ((grey + 0.055) / 1.055) ** 2.4, grey / 12.92)
    return np.asarray(255 * (curve if srgb else grey))


class Profiles(NamedTuple):
    """The pixels near a track, averaged in bins of each piece. All fields are (bins,).

    Attributes:
        piece: The number of its station.
        along, across: Its place, in the track's coordinates.
        light, behind: Of the image and of the background.
        weight: The inverse of its light's variance, for a noise of one grey level.
        stretch: The track's units for one pixel.
    """

    piece: Ints
    along: Floats
    across: Floats
    light: Floats
    behind: Floats
    weight: Floats
    stretch: Floats


def _window(track: RodTrack) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The pixels near a track, (pieces, k, l): rows, columns, and places from their piece's middle.

    Those are along the track and across it. Last come the track's units for one pixel, (pieces,).
    A piece is a run of rows, or of columns, that cross the rod. Within it, the lens's mapping is
    expanded to the second order.
    """
    low, high = track.at_stations(track.edges)
    steps = PIECE * np.array([[0, 1, 0, 1, -1, 0, -1], [0, 0, 1, 1, 0, -1, -1]])[..., None]
    centres, *around = track.pixels(track.stations + steps[0], (low + high) / 2 + steps[1])
    ahead, behind = np.stack(around[:3], axis=2), np.stack(around[3:], axis=2)
    to_track = np.linalg.inv((ahead - behind)[..., :2] / (2 * PIECE))
    bends = (to_track @ (ahead + behind - 2 * centres[..., None]))[:, 1] / (2 * PIECE**2)
    lengthwise, crosswise, diagonal = bends.T[..., None, None]
    minor = int(np.abs(to_track[:, 1]).mean(axis=0).argmax())
    order = [1 - minor, minor]
    (along_major, along_minor), (by_major, by_minor) = to_track[..., order].transpose(1, 2, 0)[
        ..., None, None
    ]
    major_centre, minor_centre = centres.T[order, :, None, None]
    length = round(np.abs(np.diff(centres[:, order[0]])).mean())
    reach = int((np.max(high - low) / 2 + _OUTSIDE) / np.abs(by_minor).min()) + 2
    majors = np.round(major_centre) + np.arange(length)[:, None] - length // 2
    major = majors - major_centre
    minors = np.round(minor_centre - major * by_major / by_minor) + np.arange(-reach, reach + 1)
    along = along_major * major + along_minor * (minors - minor_centre)
    across = by_major * major + by_minor * (minors - minor_centre)
    mixed = diagonal - lengthwise - crosswise
    across -= (lengthwise * along + mixed * across) * along + crosswise * across**2
    rows, columns = np.broadcast_arrays(*((minors, majors) if minor else (majors, minors)))
    return rows, columns, along, across, np.linalg.norm(to_track[:, 1], axis=1)


def profiles(track: RodTrack, image: Image, behind: Any, blocked: Image, curve: Floats) -> Profiles:
    """`behind` is the background in grey levels. Pixels that are `blocked` are left out."""
    low, high = track.at_stations(track.edges)
    middles, halves = (low + high) / 2, (high - low) / 2
    rows, columns, along, offsets, stretch = _window(track)
    slope = np.diff(track.edges.mean(axis=0)) / np.ptp(track.stations)
    offsets -= slope * along
    depths = halves[:, None, None] - np.abs(offsets)
    taken = (depths > -_OUTSIDE) & (depths < _INSIDE) & (rows >= 0) & (columns >= 0)
    taken &= (rows < image.shape[0]) & (columns < image.shape[1])
    places = (rows[taken] * image.shape[1] + columns[taken]).astype(int)
    free = blocked.take(places) == 0
    places, offsets, pieces = places[free], offsets[taken][free], np.nonzero(taken)[0][free]
    width = 2 * int((halves.max() + _OUTSIDE) / _BIN) + 3
    bins = pieces * width + np.round(offsets / _BIN).astype(int) + width // 2
    counts = np.bincount(bins)
    filled = np.flatnonzero(counts)
    grey, levels = image.take(places), np.arange(256)
    background = np.interp(behind.take(places), levels, curve)
    along, across, light, back, mean_grey = (
        np.bincount(bins, values)[filled] / counts[filled]
        for values in (along[taken][free], offsets, curve[grey], background, grey)
    )
    gain = np.interp(mean_grey.clip(30), levels, np.gradient(curve))
    # A clipped pixel had more light than it says.
    weight = counts[filled] / gain**2 * np.where(mean_grey > 252, 0.01, 1)
    piece = filled // width
    across += middles[piece] + slope * along
    return Profiles(
        piece, track.stations[piece] + along, across, light, back, weight, stretch[piece]
    )
