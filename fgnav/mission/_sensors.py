"""The mission's sensors, all on one smoother."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any

import gtsam
import numpy as np

from fgnav.appearance import Atlas
from fgnav.core.arrays import Bools, Floats
from fgnav.factors import (
    AppearanceFactor,
    AppearanceFix,
    Frame,
    Ground,
    LandmarkFactor,
    Move,
    Odometry,
    RegionFactor,
    Terrain,
)
from fgnav.factors.internal import camera_place
from fgnav.motion import FloorModel, GroundModel, OdometryModel
from fgnav.scenarios import Senses, Site
from fgnav.solvers import Smoother, Transaction, Verdict
from fgnav.solvers.internal import SourceRecord, mahalanobis, with_thresholds
from fgnav.tracking import TargetEstimate, TargetTracker
from fgnav.uncertainty import (
    Expecter,
    Meadow,
    MeadowMap,
    Region,
    RegionKeeper,
    RegionTracker,
    Spotter,
)
from fgnav.uncertainty.internal import run_reasons
from fgnav.vision import VisualNavigator

_PIXEL_BOUND = 1.2
# Wide enough to say nothing beside a fix, which is the only measurement of the first pose.
_FIRST_SIGMAS = (0.1, 0.1, 0.1, 0.2, 0.2, 0.2)
# What a command alone says of a step, in metres and radians.
_COMMAND_SIGMAS = (0.3, 0.2)
# The camera's factors are blind to scale only about the point at which each is linearised. With
# the navigator's own threshold, a tenth of a metre here, they together claim to know the scale.
_POSE_THRESHOLDS = np.repeat([0.002, 0.005], 3)
_OUTLIER_SIGMAS = 3.0
_LEAST_WIDTH = 1e-3  # of a region, in metres and radians; it keeps the sigmas positive


class MissionSensors:
    def __init__(
        self, site: Site, atlas: Atlas, sources: Collection[str], time: float, fix: AppearanceFix
    ) -> None:
        self._site, self._atlas, self._sources = site, atlas, sources
        self.warnings: list[str] = []
        self._records = {"landmarks": SourceRecord(), "appearance": SourceRecord()}
        start = _body_at(fix, site)
        self.smoother = smoother = Smoother(start=gtsam.Pose3(start), start_sigmas=_FIRST_SIGMAS)
        smoother.add(FloorModel(site.bump_sigmas))
        self._moves, self._commands = GroundModel(), OdometryModel()
        smoother.add(self._moves if "odometry" in sources else self._commands)
        self._camera = VisualNavigator(site.camera, pixel_sigma=site.pixel_sigma, smoother=smoother)
        cells = [
            Meadow(name, corners, Terrain.named(name)) for name, corners in site.floors.items()
        ]
        self.meadows = MeadowMap(site.landmarks, meadows=cells, obstacles=site.shelves)
        self.regions = RegionTracker(Region.around(start, *_bounds(fix)), site.landmarks, time=time)
        self._landmark_search = Spotter(
            self.regions, Expecter(site.camera, pixel_bound=_PIXEL_BOUND)
        )
        self._region_factors = RegionKeeper(smoother, window=None)
        self.targets = TargetTracker(
            smoother,
            site.camera,
            acceleration_sigma=site.vehicle_acceleration,
            speed_sigma=1.0,
            ground=Ground((0, 0, 1), 0.0, sigma=0.02),
        )

    def add(
        self,
        senses: Senses,
        move: Move | None,
        own: Callable[[int, int], Iterable[Any]] | None,
        number: int,
    ) -> tuple[int, tuple[TargetEstimate, ...]]:
        """One step's measurements. Gives its pose's key, and the vehicles."""
        warnings, factors = [], []
        if senses.image is None:
            warnings.append("camera blackout; odometry carries the pose")
        if move is not None:
            times = self.regions.time, senses.time
            self._moves.add(*times, move)
            self._commands.add(
                *times, Odometry(gtsam.Pose3(gtsam.Pose2(*move.mean)), *_COMMAND_SIGMAS)
            )
            self.regions.move(senses.time, move)
        seen = slice(None if "vision" in self._sources else 0)
        pose = self._camera.add_frame(
            Frame(senses.time, senses.track_ids[seen], senses.pixels[seen])
        )
        key = pose.key
        self._tighten_thresholds()
        if senses.image is not None and "landmarks" in self._sources:
            factors += self._landmarks(senses)
        if senses.small_image is not None and "appearance" in self._sources:
            factors += self._appearance(senses, key, move, warnings)
        if "polygons" in self._sources and not self.regions.lost:
            self._region_factors.add(_region_factor(self.regions.region, key))
        theirs = [
            Transaction([f], source="a user's factor") for f in (own(number, key) if own else ())
        ]
        outcome = self.smoother.commit(Transaction(factors, iterations=2), *theirs)
        update = self.targets.update(
            senses.time, key, senses.detections, scene_depth=self._camera.scene_depth
        )
        warnings += [*pose.warnings, *outcome.warnings, *update.warnings]
        self.warnings += [f"step {number}: {text}" for text in warnings]
        return key, update.estimates

    def _tighten_thresholds(self) -> None:
        """The navigator sets its own whenever the scene's depth has changed much."""
        estimator = self.smoother.estimator
        now = estimator.relinearize_threshold
        if not (isinstance(now, Mapping) and now.get("x") is _POSE_THRESHOLDS):
            estimator.relinearize_threshold = with_thresholds(now, x=_POSE_THRESHOLDS)

    def _landmarks(self, senses: Senses) -> list[Any]:
        x, y, heading = self.regions.region.likely
        visible = self.meadows.select((x, y), (x, y), heading=heading, field_of_view=1.2)
        assert senses.image is not None
        seen = self._landmark_search.look(senses.image, landmarks=visible)
        factors = []
        for sighting in sorted(seen, key=lambda s: s.time):
            key = self.smoother.pose_at(sighting.time)[0]
            make = partial(LandmarkFactor, key, [sighting], self._site.landmarks)
            factors.append(make(weights=[self._weight("landmarks", sighting.time, make())]))
        return factors

    def _weight(self, source: str, time: float, factor: Any) -> float:
        """A robust weight, min(1, (3 / d)^4), for an innovation of d sigmas.

        It is fixed here, since iSAM2 would weigh a robust loss at a point that lags.
        """
        if (found := mahalanobis(factor, self.smoother.estimator)) is None:
            return 1.0
        residual, _, distance = found
        record = self._records[source]
        if distance > 2 * _OUTLIER_SIGMAS:
            record.refused.append(time)
        else:
            record.note_innovation(time, distance**2 / len(residual))
        return max(distance / _OUTLIER_SIGMAS, 1.0) ** -4

    def verdict(self, times: Floats, lost: Bools) -> Verdict:
        """Takes each step's time, and whether the robot was lost."""
        reasons = [
            r for source, record in self._records.items() for r in record.reasons(source, ())
        ]
        if "landmarks" in self._sources and len(times):
            reasons += run_reasons(times, lost, (), ())
        blind = "vision" not in self._sources  # the navigator then gets no tracks, on purpose
        reasons += [r for r in self.smoother.verdict().reasons if not blind or r.source != "camera"]
        return Verdict(reasons)

    def _appearance(
        self, senses: Senses, key: int, move: Move | None, warnings: list[str]
    ) -> list[Any]:
        """Fixes from one place share their error, so only the first and those after a run count."""
        if move is not None and math.hypot(*move.mean[:2]) < 0.1:
            return []
        assert senses.small_image is not None
        fix = self._atlas.locate(senses.small_image)
        if not fix.accepted:
            return []
        if self.regions.region.widen(*_bounds(fix)).contains(_body_at(fix, self._site)):
            factor = AppearanceFactor(key, fix, camera=self._site.camera)
            self._weight("appearance", senses.time, factor)  # for the verdict; its loss is robust
            return [factor]
        self._records["appearance"].refused.append(senses.time)
        warnings.append("a wrong appearance fix, outside the polygon, was set aside")
        return []


def _region_factor(region: Region, key: int) -> RegionFactor:
    """Its walls have the sigmas of a uniform distribution across the region, width / sqrt(12).

    A stiff wall that the estimate touches would count as a measurement that the robot stands on it.
    """
    west, south, east, north = region.polygon.bounds
    low, high = region.headings
    widths = np.maximum([max(east - west, north - south), high - low], _LEAST_WIDTH) / math.sqrt(12)
    return region.factor(key, position_sigma=widths[0], heading_sigma=widths[1])


def _body_at(fix: AppearanceFix, site: Site) -> gtsam.Pose2:
    """A fix places the camera; this is the body below it."""
    eye = gtsam.Pose2(*camera_place(gtsam.Pose2(), site.camera)[0])
    return gtsam.Pose2(*fix.position, fix.heading) * eye.inverse()


def _bounds(fix: AppearanceFix) -> tuple[float, float]:
    """A fix's errors have long tails, so its bounds are five sigmas."""
    sigmas = np.sqrt(fix.covariance.diagonal())
    return 5 * float(sigmas[:2].max()), 5 * float(sigmas[2])
