"""Landmarks in a stream of images: discovery over several frames, then tracking."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.planar import wrap
from fgnav.errors import InputError
from fgnav.factors import Landmark, Sighting
from fgnav.factors.internal import compose
from fgnav.uncertainty._finders import (
    COLOUR_TOLERANCE,
    MARGIN,
    Image,
    colour_at,
    find_landmark,
    is_distinct,
)
from fgnav.uncertainty._tracker import RegionTracker
from fgnav.uncertainty._windows import Expecter, Window

_ADAPTATION = 0.5  # the share of a change in colour that a track follows in one frame


@dataclass(frozen=True)
class _LandmarkTrack:
    """`model` is the landmark as it looks now. `fresh` are the sightings not yet passed on."""

    model: Landmark
    pixels: Floats
    frames: int
    fresh: tuple[Sighting, ...]


class Spotter:
    """Looks for landmarks in the Expecter's windows, and tells a tracker what it finds.

    A landmark is discovered when it is the only fitting candidate in `confirmations` frames in a
    row, and the moves between them agree. Those sightings are then applied at their own times.
    From there on it is tracked, and each sighting counts at once. A landmark is not looked for
    while it is in line with a vertical one.

    A lost robot may be outside its region. So a landmark that looks like no other is then looked
    for in the whole image, and need not fit the region.

    Attributes:
        windows: Those searched in the last image, by landmark id.

    Raises:
        InputError: `confirmations` is less than 1.
    """

    def __init__(
        self, tracker: RegionTracker, expecter: Expecter, *, confirmations: int = 3
    ) -> None:
        if confirmations < 1:
            raise InputError(f"confirmations must be at least 1, not {confirmations}")
        self._tracker, self._expecter, self._confirmations = tracker, expecter, confirmations
        self._tracks: dict[str, _LandmarkTrack] = {}
        self.windows: dict[str, Window] = {}

    def look(self, image: Image, *, landmarks: Iterable[Landmark] | None = None) -> list[Sighting]:
        """Search the image, taken at the tracker's time; returns the sightings that it accepted.

        Args:
            image: (rows, columns) or (rows, columns, 3), 8-bit, in OpenCV's colour order.
            landmarks: Those to look for, as from `MeadowMap.select`; by default the tracker's.
                They are taken to be unhidden: failing to find any of them is a miss.

        Raises:
            InputError: The image does not have the camera's size.
        """
        tracker, (width, height) = self._tracker, self._expecter._size.tolist()
        if np.shape(image)[:2] != (height, width):
            raise InputError(f"the image has shape {np.shape(image)}, not {(height, width)}")
        tracks, confirmed, expected, self.windows = {}, list[Sighting](), False, {}
        for mark in tracker._landmarks.values() if landmarks is None else landmarks:
            if not self._in_range(mark) or self._is_in_line(mark):
                continue
            window = self._expecter.window(tracker.region, mark, margin=MARGIN)
            expected |= bool(window and window.whole)
            if anywhere := tracker.lost and is_distinct(image, mark, tracker._landmarks.values()):
                window = Window(0, 0, width, height, whole=False)
            if window:
                self.windows[mark.id] = window
                if track := self._search(image, window, mark, anywhere=anywhere):
                    if track.frames >= self._confirmations:
                        confirmed += track.fresh
                        track = replace(track, fresh=())
                    tracks[mark.id] = track
        self._tracks = tracks
        accepted = tracker.observe(confirmed)
        for sighting in confirmed:
            if sighting not in accepted:
                tracks.pop(sighting.landmark, None)
        if not tracks and (expected or tracker._steps[-1].search):
            tracker.miss()
        return accepted

    def _in_range(self, mark: Landmark) -> bool:
        if mark.ranges is None or mark.end or self._tracker.lost:
            return True
        distance = math.dist(self._tracker.region.likely[:2], (mark.x, mark.y))
        return mark.ranges[0] <= distance <= mark.ranges[1]

    def _is_in_line(self, mark: Landmark) -> bool:
        """Whether it overlaps another in the image, which shifts the middle of both."""
        if mark.end or self._tracker.lost:
            return False
        viewpoint = compose(self._tracker.region.likely, (*self._expecter._centre[:2], 0.0))
        margin = MARGIN / 2 / self._expecter._camera.fx

        def extent(one: Landmark) -> tuple[float, float]:
            dx, dy = one.x - viewpoint[0], one.y - viewpoint[1]
            return math.atan2(dy, dx), math.atan2(one.width / 2, math.hypot(dx, dy))

        bearing, half = extent(mark)
        others = (
            extent(other)
            for other in self._tracker._landmarks.values()
            if other.id != mark.id and not other.end and "vertical" in (mark.kind, other.kind)
        )
        return any(abs(wrap(bearing - at)) < half + reach + margin for at, reach in others)

    def _search(
        self, image: Image, window: Window, mark: Landmark, *, anywhere: bool
    ) -> _LandmarkTrack | None:
        tracker, before = self._tracker, self._tracks.get(mark.id)
        model, fitting = before.model if before else mark, []
        if tracker.lost and not (mark.colour or window.whole):
            return None  # in so wide a window, any edge or corner would do
        for pixels in find_landmark(image, window, model):
            sighting = self._expecter.sighting(tracker.time, mark, pixels)
            if (
                sighting
                and self._upright(mark, pixels)
                and (anywhere or tracker.region.reduce([sighting], [mark]))
            ):
                fitting.append((pixels, sighting))
        if before and not before.fresh and fitting:
            last = before.pixels.mean(axis=0)
            fitting = [min(fitting, key=lambda found: math.dist(found[0].mean(axis=0), last))]
        if not fitting or not all(_alike(fitting[0][1], other) for _, other in fitting[1:]):
            return None
        pixels, sighting = fitting[0]
        earlier = [s for s in (before.fresh if before else ()) if s.time >= tracker._steps[0].time]
        frames, fresh = before.frames + 1 if before else 1, (*earlier, sighting)
        if earlier and not tracker._agree(fresh, anywhere=anywhere):
            frames, fresh = 1, (sighting,)
        return _LandmarkTrack(
            _adapted(model, mark, colour_at(image, pixels)), pixels, frames, fresh
        )

    def _upright(self, mark: Landmark, pixels: Floats) -> bool:
        """Whether both ends of what should be a vertical line have the same bearing."""
        if mark.kind != "vertical":
            return True
        one, other = (self._expecter.sighting(0.0, mark, end[None]) for end in pixels)
        return bool(one and other and _alike(one, other))


def _alike(one: Sighting, other: Sighting) -> bool:
    """Whether two candidates may be the same thing, as pieces of one line are."""
    sensors = [sighting.sensor for sighting in (one, other) if sighting.sensor]
    apart = abs(wrap((one.bearing or 0.0) - (other.bearing or 0.0)))
    if apart > sum(s.bearing_bound or 0.0 for s in sensors):
        return False
    if one.range is None or other.range is None:
        return True
    return abs(one.range - other.range) <= sum(s.range_bound or 0.0 for s in sensors)


def _adapted(model: Landmark, mapped: Landmark, seen: Floats) -> Landmark:
    """Follow the light, but never far from the map's colour, so as not to slide onto another."""
    if model.colour is None or mapped.colour is None:
        return model
    change = seen - model.colour
    if np.ptp(seen) == 0:  # a grey image tells only the brightness
        change = np.full(3, change @ [0.299, 0.587, 0.114])
    offset = np.add(model.colour, _ADAPTATION * change) - mapped.colour
    red, green, blue = mapped.colour + offset.clip(-COLOUR_TOLERANCE, COLOUR_TOLERANCE)
    return replace(model, colour=(red, green, blue))
