"""The campus drive, as a scenario for `simulate` and `bench`."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from fgnav.core.arrays import Floats
from fgnav.factors import Move, Sighting
from fgnav.factors.internal import compose
from fgnav.io.internal import campus_log, campus_map, write_campus
from fgnav.montecarlo._scenario import Metric, Scenario, not_scored
from fgnav.scenarios import Campus, campus
from fgnav.uncertainty import Expecter, Localization, Region, RegionTracker, Robot, localize
from fgnav.uncertainty.internal import MOST_CORNERS, Pose, unchecked_region

if TYPE_CHECKING:
    from fgnav.report import Report

_START_BOUNDS = 0.2, 0.2  # metres and radians
_START_ERROR = 0.14  # on each axis, so that the position stays within its bound
_WINDOW_EVERY = 10  # steps
_ANGLES = np.linspace(0, math.tau, MOST_CORNERS, endpoint=False)
_UNIT_DISK = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) / math.cos(_ANGLES[1] / 2)
_METRICS = {
    "inside": ("", "The share of steps with the truth in the polygon and its wedge"),
    "area": ("m2", "The polygon's median area"),
    "wedge": ("rad", "The wedge's median width"),
    "window": ("px", "The median area in which a landmark must be searched for"),
    "lost": ("", "The share of steps on which the robot is lost"),
    "rmse": ("m", "The smoothed position's error"),
    "online_rmse": ("m", "The online position's error"),
}


class _Disks(list[Region]):
    """Regions that grow as disks do, also for their windows."""


def _start(world: Campus) -> Region:
    """A start that is known only to within the bounds."""
    error = np.random.default_rng([world.seed, 1]).uniform(-_START_ERROR, _START_ERROR, 3)
    return Region.around(world.truth[0] + error, *_START_BOUNDS)


def _localize(world: Campus, *, images: bool = False, **options: Any) -> Localization:
    meadows, camera = campus_map(world), world.camera if images else None
    log, robot = campus_log(world, images=images), Robot(sensor=world.sensor)
    return localize(log, meadows, robot, _start(world), camera=camera, check=False, **options)


def _score(world: Campus, estimate: Localization | Sequence[Region] | Floats) -> dict[str, Metric]:
    def rmse(poses: Floats) -> Metric:
        return Metric(np.hypot(*(poses - world.truth)[:, :2].T), average="rms", unit="m")

    if isinstance(estimate, Localization):
        errors = {"rmse": rmse(estimate.smoothed), "online_rmse": rmse(estimate.online)}
        return _region_metrics(world, estimate.regions) | {"lost": Metric(estimate.lost)} | errors
    if isinstance(estimate, np.ndarray) and estimate.shape == world.truth.shape:
        return {"online_rmse": rmse(estimate)}
    if isinstance(estimate, Sequence) and all(isinstance(each, Region) for each in estimate):
        return _region_metrics(world, estimate)
    wanted = f"a Localization, each step's Region, or an array {world.truth.shape} of poses"
    raise not_scored(estimate, wanted)


def _sightings_by_time(world: Campus) -> dict[float, list[Sighting]]:
    seen = defaultdict(list)
    for sighting in world.sightings:
        seen[sighting.time].append(sighting)
    return seen


def _regions(world: Campus) -> list[Region]:
    """The same regions as those of `polygon`, without the graph."""
    meadows, seen, regions = campus_map(world), _sightings_by_time(world), list[Region]()
    tracker = RegionTracker(_start(world), meadows.landmarks, sensor=world.sensor)
    for time, command in zip(world.times.tolist(), world.commands.tolist(), strict=True):
        if regions:
            tracker.move(time, meadows.turn_and_run(tracker.region, *command))
        tracker.observe(seen[time])
        regions.append(tracker.region)
    return regions


def _region_metrics(world: Campus, regions: Sequence[Region]) -> dict[str, Metric]:
    """Windows are those for the landmarks in sight, before that step's sightings count."""
    meadows, grow = campus_map(world), _grown_disk if isinstance(regions, _Disks) else Region.grow
    expecter, windows = Expecter(world.camera), np.full(len(regions), np.nan)
    for step in range(1, len(regions), _WINDOW_EVERY):
        before = regions[step - 1]
        expected = grow(before, meadows.turn_and_run(before, *world.commands[step]))
        names = [s.landmark for s in world.sightings if s.time == world.times[step]]
        found = [expecter.window(expected, meadows.landmarks[name]) for name in names]
        if areas := [window.area for window in found if window]:
            windows[step] = np.mean(areas)
    inside = [region.contains(pose) for region, pose in zip(regions, world.truth, strict=True)]
    metrics = {
        "inside": Metric(inside),
        "area": Metric([region.area for region in regions], average="median", unit="m2"),
        "wedge": Metric(
            np.ptp([r.headings for r in regions], axis=1), average="median", unit="rad"
        ),
    }
    if np.isfinite(windows).any():
        metrics["window"] = Metric(windows, average="median", unit="px")
    return metrics


def _circle(region: Region) -> tuple[Pose, float]:
    """The middle and the radius of the smallest disk around the polygon."""
    x, y = shapely.minimum_bounding_circle(region.polygon).centroid.coords[0]
    return (x, y, region.likely[2]), float(shapely.minimum_bounding_radius(region.polygon))


def _disk(middle: Pose, radius: float, headings: tuple[float, float]) -> Region:
    return unchecked_region(middle[:2] + radius * _UNIT_DISK, *headings, middle)


def _radius(disk: Region) -> float:
    return math.dist(disk._corners[0], disk.likely[:2]) * math.cos(_ANGLES[1] / 2)


def _grown_disk(disk: Region, move: Move) -> Region:
    """The radii add, so that the disk pays nothing for being drawn as a polygon."""
    spread = unchecked_region(np.array([disk.likely[:2]]), *disk.headings, disk.likely).grow(move)
    (x, y, _), radius = _circle(spread)
    return _disk(
        (x, y, compose(disk.likely, move.mean)[2]), _radius(disk) + radius, spread.headings
    )


def _disks(world: Campus) -> _Disks:
    """The older model: the same wedge and reductions, but positions are kept as a disk."""
    meadows, start, seen = campus_map(world), _start(world), _sightings_by_time(world)
    disk, disks = _disk(start.likely, _START_BOUNDS[0], start.headings), _Disks()
    for time, command in zip(world.times.tolist(), world.commands.tolist(), strict=True):
        if disks:
            disk = _grown_disk(disk, meadows.turn_and_run(disk, *command))
        if reduced := disk.reduce(seen[time], meadows.landmarks, sensor=world.sensor):
            middle, radius = _circle(reduced)
            if radius > _radius(disk):
                middle, radius = (*disk.likely[:2], middle[2]), _radius(disk)
            disk = _disk(middle, radius, reduced.headings)
        disks.append(disk)
    return disks


def _picture(world: Campus) -> "Report":
    from fgnav.report.internal import campus_report

    return campus_report(world, campus_map(world))


_METHODS: dict[str, Callable[[Campus], Any]] = {
    "polygon": _localize,
    "disk": _disks,
    "regions": _regions,
    "camera": partial(_localize, images=True),
    "unconstrained": partial(_localize, constrain=False),
    "ungated": partial(_localize, gate=False),
    "graph-only": partial(_localize, constrain=False, gate=False),
}
_BARE = Scenario(campus, {}, score=_score, metrics=_METRICS, write=write_campus, picture=_picture)
CAMPUS = replace(_BARE.with_methods(_METHODS), default_methods=("polygon", "disk"))
