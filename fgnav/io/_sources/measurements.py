"""The tables `[fixes]`, `[landmarks]` and `[appearance]`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Camera, Sensor, Sighting
from fgnav.fusion import Measurement
from fgnav.io._bags import logs as in_bag
from fgnav.io._camera.photographs import read_photo_folder
from fgnav.io._files.dates import DAY
from fgnav.io._files.notes import counted, note
from fgnav.io._files.stamps import in_order
from fgnav.io._logs.fixes import LocalFixes, read_fixes
from fgnav.io._logs.geodetic import GeodeticFixes, Origin, origin_of, to_local, typical_sigmas
from fgnav.io._logs.oxts import is_oxts, read_oxts
from fgnav.io._sources.tables import SourceTable

UNKNOWN_HEIGHT = 1000.0  # a sigma in metres
_HEIGHT_CORRELATION_TIME = 10.0  # seconds


@dataclass(frozen=True, eq=False)
class FixLog:
    """Fixes in order of time, in metres: as given, or east, north and up from `origin`."""

    times: Floats
    points: Floats
    sigmas: Floats
    origin: Origin | None = None
    dated: bool = True
    velocities: Floats | None = None

    def on_the_day_of(self, time: float) -> "FixLog":
        """Times of day get the date of another sensor's `time`."""
        days = 0 if self.dated else round((time - self.times[0]) / DAY)
        return replace(self, times=self.times + DAY * days)

    def with_heights(self, heights: Floats, error: float) -> "FixLog":
        """Heights whose `error` lasts, and so does not average out. The first keeps its sigma."""
        points, sigmas = self.points.copy(), self.sigmas.copy()
        repeats = max(
            _HEIGHT_CORRELATION_TIME
            * len(self.times)
            / (np.ptp(self.times) + _HEIGHT_CORRELATION_TIME),
            1,
        )
        points[:, 2], sigmas[1:, 2] = heights, error * repeats**0.5
        return replace(self, points=points, sigmas=sigmas)


def fix_log(table: SourceTable) -> FixLog:
    log: GeodeticFixes | LocalFixes
    place: object = table.file("file")
    if bag := table.bag("file"):
        topic = table.topic(bag, in_bag.FIX)
        log, place = in_bag.fixes_of(topic), topic.place
    elif is_oxts(path := table.file("file")):
        log = read_oxts(path).fixes()
    elif path.is_dir():
        log = read_photo_folder(path).fixes()
    else:
        log = read_fixes(path)
    geodetic = log if isinstance(log, GeodeticFixes) else None
    points = log.places if isinstance(log, GeodeticFixes) else log.points
    valid = np.abs(points[:, :2]).max(axis=1) < np.inf
    if geodetic:  # a receiver without a fix often reports 0, 0
        valid &= points[:, :2].any(axis=1) & (np.abs(points[:, :2]) <= [90, 360]).all(axis=1)
    rows = in_order(log.times, place, valid=valid)
    times, points = log.times[rows] + table.time_offset(), points[rows]
    sigmas = np.full((len(rows), 3), np.nan) if log.sigmas is None else log.sigmas[rows]
    if not (stated := (sigmas > 0) & (sigmas < np.inf)).all():
        typical = None if geodetic is None or geodetic.typical is None else geodetic.typical[rows]
        if "sigma" in table:
            assumed = np.full_like(sigmas, table.positive("sigma"))
        else:
            assumed = typical_sigmas(np.full(len(rows), np.nan) if typical is None else typical)
            note(
                f"{place}: {counted(int((~stated).any(axis=1).sum()), 'fix')} without sigmas, and "
                f"taken to be good to about {np.median(assumed[~stated.all(axis=1), 0]):.2g} m"
            )
        sigmas = np.where(stated, sigmas, assumed)
    _fill_heights(times, points, sigmas, place)
    if geodetic is None:
        return FixLog(times, points, sigmas)
    if geodetic.above_sea and points[:, 2].any():
        note(
            f"{place}: its heights are above sea level, and are taken for heights above the "
            "ellipsoid; the geoid between them is off by up to 100 m"
        )
    origin = origin_of(points)
    velocities = None if geodetic.velocities is None else geodetic.velocities[rows]
    return FixLog(times, to_local(points, origin), sigmas, origin, geodetic.dated, velocities)


def _fill_heights(times: Floats, points: Floats, sigmas: Floats, place: object) -> None:
    """A fix without a height measures none. If no fix has one, the path stays near zero."""
    known = np.abs(points[:, 2]) < 1e7
    if not known.any():
        note(f"{place}: the fixes have no heights, and are all taken to be at height 0")
        points[:, 2] = 0
    elif not known.all():
        points[:, 2] = np.interp(times, times[known], points[known, 2])
        sigmas[~known, 2] = UNKNOWN_HEIGHT


def fixes(table: SourceTable, log: FixLog) -> list[Measurement]:
    lever = table.pose().translation()
    velocities: list[Floats | None] = [None] * len(log.times)
    # A logger without velocities often writes zeros.
    if log.velocities is not None and np.nan_to_num(log.velocities).any():
        for row in np.flatnonzero(np.isfinite(log.velocities[:, :2]).all(axis=1)).tolist():
            velocities[row] = log.velocities[row, : 2 + np.isfinite(log.velocities[row, 2])]
    parts = zip(log.times.tolist(), log.points, log.sigmas, velocities, strict=True)
    return [Measurement.fix(*each, lever=lever, velocity=own) for *each, own in parts]


def stated_options(table: SourceTable) -> dict[str, Any]:
    """Those of `Fixes`. What a table of a receiver does not state is estimated."""
    is_other = table.kind != "fixes"
    options: dict[str, Any] = {}
    if is_other or table.is_mounted:
        options["lever"] = table.pose().translation()
    if is_other or "time_offset" in table:
        options["estimate_time_offset"] = table.estimates("time_offset")
    return options


def landmarks(table: SourceTable) -> list[Measurement]:
    from fgnav.io._ground.meadows import read_meadow_map
    from fgnav.io._ground.robot_log import read_sightings

    meadows, mount = read_meadow_map(table.file("map")), table.pose()
    sightings, offset = read_sightings(table.file("file"), meadows), table.time_offset()
    ranged = any(sighting.range is not None for sighting in sightings)
    angled = any(sighting.bearing is not None for sighting in sightings)
    sensor = Sensor(
        x=mount.x(),
        y=mount.y(),
        yaw=mount.rotation().yaw(),
        bearing_sigma=table.positive("bearing_sigma") if angled or not ranged else None,
        range_sigma=table.positive("range_sigma") if ranged else None,
    )
    if unknown := sorted({s.landmark for s in sightings} - meadows.landmarks.keys()):
        note(f"sightings of {', '.join(unknown[:10])} are left out: not in the map")
    known = (replace(s, time=s.time + offset) for s in sightings if s.landmark in meadows.landmarks)

    def measured(seen: Sighting) -> Measurement:
        """A range alone to a point with a height is a radio's, and is not horizontal."""
        mark = meadows.landmarks[seen.landmark]
        if (
            seen.bearing is not None
            or seen.range is None
            or mark.height is None
            or mark.kind != "point"
        ):
            return Measurement.sighting(seen, meadows.landmarks, sensor)
        sigma = math.hypot(table.positive("range_sigma"), mark.uncertainty / 3)
        anchor, lever = (mark.x, mark.y, mark.height), mount.translation()
        in_space = Measurement.range(seen.time, anchor, seen.range, sigma, lever=lever)
        return replace(in_space, source="landmarks")

    return list(map(measured, known))


def appearance(table: SourceTable) -> list[Measurement]:
    from fgnav.appearance import SequenceLocator
    from fgnav.io._appearance.atlas import read_atlas
    from fgnav.io._ground.robot_log import read_image_list

    atlas, listed = read_atlas(table.file("model")), read_image_list(table.file("images"))
    listed.sort(key=lambda entry: entry[0])
    camera, offset = Camera(1, 1, 0, 0, body_T_camera=table.camera_mounting()), table.time_offset()
    kept = table.thinned(np.array([time for time, _ in listed]))
    locator = SequenceLocator(atlas, independent=True)
    found = [(time + offset, locator.locate(load())) for time, load in compress(listed, kept)]
    if refused := sum(not fix.accepted for _, fix in found):
        note(f"the appearance model refused {refused} of {len(found)} images")
    return [Measurement.appearance(time, fix, camera) for time, fix in found if fix.accepted]


def arrivals(
    table: SourceTable, measured: Sequence[Measurement]
) -> list[tuple[float, Measurement]]:
    """Those that keep to the table's rate, each with the time at which it arrived."""
    delay = table.delay()
    ordered = sorted(measured, key=lambda each: each.time)
    kept = table.thinned(np.array([each.time for each in ordered]))
    return [(each.time + delay, each) for each in compress(ordered, kept)]
