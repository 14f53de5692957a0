"""The mission's sensors, as the sources of one navigator."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import gtsam
import numpy as np

from fgnav.appearance import Atlas
from fgnav.core.arrays import Bools, Floats
from fgnav.errors import NoAnswerError
from fgnav.factors import (
    AppearanceFix,
    Frame,
    Ground,
    LandmarkFactor,
    Move,
    Odometry,
    RegionFactor,
    Sighting,
    Terrain,
    Trajectory,
)
from fgnav.factors.internal import camera_place
from fgnav.fusion import (
    Cameras,
    DetectedFrame,
    Listener,
    Measurement,
    Measurements,
    Navigator,
    Source,
)
from fgnav.motion import FloorModel, GroundModel, OdometryModel
from fgnav.scenarios import Senses, Site
from fgnav.solvers import Smoother, Transaction, Verdict
from fgnav.tracking import TargetEstimate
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
from fgnav.vision import PoseEstimate

_PIXEL_BOUND = 1.2
# Wide enough to say nothing beside a fix, which is the only measurement of the first pose.
_FIRST_SIGMAS = (0.1, 0.1, 0.1, 0.2, 0.2, 0.2)
# What a command alone says of a step, in metres and radians.
_COMMAND_SIGMAS = (0.3, 0.2)
_LEAST_WIDTH = 1e-3  # of a region, in metres and radians; it keeps the sigmas positive


class _Driven(NamedTuple):
    time: float
    start: float
    move: Move


class _Moves(Source):
    """The robot's moves on the floor: as its odometry measured them, or only as commanded."""

    def __init__(self, site: Site, *, measured: bool) -> None:
        super().__init__("odometry")
        self._floor = FloorModel(site.bump_sigmas)
        self._model = GroundModel() if measured else OdometryModel()

    def add(self, smoother: Smoother, message: _Driven) -> None:
        time, start, move = message
        if isinstance(self._model, GroundModel):
            self._model.add(start, time, move)
        else:
            self._model.add(
                start, time, Odometry(gtsam.Pose3(gtsam.Pose2(*move.mean)), *_COMMAND_SIGMAS)
            )

    def _connect(self, smoother: Smoother, sources: Sequence[Source]) -> None:
        smoother.add(self._floor)
        smoother.add(self._model)


class MissionSensors:
    def __init__(
        self,
        site: Site,
        atlas: Atlas,
        sources: Collection[str],
        time: float,
        fix: AppearanceFix,
        listeners: Iterable[Listener] = (),
    ) -> None:
        self._site, self._atlas, self._sources = site, atlas, sources
        self.warnings: list[str] = []
        start, ground = _body_at(fix, site), Ground((0, 0, 1), 0.0, sigma=0.02)
        targets = {
            "acceleration_sigma": site.vehicle_acceleration,
            "speed_sigma": 1.0,
            "ground": ground,
        }
        self._camera = Cameras(  # each step's pose takes further factors, and so is a keyframe
            site.camera,
            pixel_sigma=site.pixel_sigma,
            targets=targets,
            images=False,
            keyframes=False,
        )
        moves = _Moves(site, measured="odometry" in sources)
        self._navigator = Navigator(
            [self._camera, moves, Measurements("landmarks"), Measurements("appearance")],
            start=gtsam.Pose3(start),
            start_sigmas=_FIRST_SIGMAS,
            buffer=0,
            threaded=False,
            on_pose=self._note_pose,
            listeners=listeners,
        )
        self.smoother = self._navigator.smoother
        cells = [
            Meadow(name, corners, Terrain.named(name)) for name, corners in site.floors.items()
        ]
        self.meadows = MeadowMap(site.landmarks, meadows=cells, obstacles=site.shelves)
        self.regions = RegionTracker(Region.around(start, *_bounds(fix)), site.landmarks, time=time)
        self._landmark_search = Spotter(
            self.regions, Expecter(site.camera, pixel_bound=_PIXEL_BOUND)
        )
        self._region_factors = RegionKeeper(self.smoother, window=None)

    def add(
        self,
        senses: Senses,
        move: Move | None,
        own: Callable[[int, int], Iterable[Any]] | None,
        number: int,
    ) -> tuple[int, tuple[TargetEstimate, ...]]:
        """One step's measurements. Gives its pose's key, and the vehicles."""
        push, time, warnings = self._navigator.push, senses.time, list[str]()
        wrong_fixes = self.smoother.set_aside["appearance"]
        if senses.image is None:
            warnings.append("camera blackout; odometry carries the pose")
        if move is not None:
            push("odometry", _Driven(time, self.regions.time, move))
            self.regions.move(time, move)
        for sighting in self._sightings(senses) if "landmarks" in self._sources else ():
            push("landmarks", self._measurement(sighting))
        if "appearance" in self._sources and (fix := self._appearance(senses, move)):
            push("appearance", Measurement.appearance(time, fix, self._site.camera))
        seen = slice(None if "vision" in self._sources else 0)
        frame = Frame(time, senses.track_ids[seen], senses.pixels[seen])
        push("camera", DetectedFrame(frame, senses.detections))
        if self._pose.time != time:
            raise NoAnswerError(f"step {number} could not be estimated")
        if self.smoother.set_aside["appearance"] > wrong_fixes:
            warnings.append("a wrong appearance fix was set aside")
        key, update = self._pose.key, self._camera.targets
        if "polygons" in self._sources and not self.regions.lost:
            self._region_factors.add(_region_factor(self.regions.region, key))
        theirs = [
            Transaction([f], source="a user's factor") for f in (own(number, key) if own else ())
        ]
        outcome = self.smoother.commit(Transaction(iterations=2), *theirs)
        warnings += [*self._pose.warnings, *outcome.warnings, *update.warnings]
        self.warnings += [f"step {number}: {text}" for text in warnings]
        return key, update.estimates

    def finish(
        self, times: Floats, lost: Bools
    ) -> tuple[Trajectory, tuple[TargetEstimate, ...], Verdict]:
        """Takes each step's time, and whether the robot was lost. Gives the smoothed results."""
        tracking = self._navigator.finish().tracking
        blind = "vision" not in self._sources  # the camera then gets no tracks, on purpose
        reasons = [
            r for r in tracking.navigation.verdict.reasons if not blind or r.source != "camera"
        ]
        if "landmarks" in self._sources:
            reasons += run_reasons(times, lost, (), ())
        return tracking.navigation.smoothed, tracking.smoothed, Verdict(reasons)

    def _note_pose(self, pose: PoseEstimate) -> None:
        self._pose = pose

    def _sightings(self, senses: Senses) -> list[Sighting]:
        if senses.image is None:
            return []
        x, y, heading = self.regions.region.likely
        visible = self.meadows.select((x, y), (x, y), heading=heading, field_of_view=1.2)
        seen = self._landmark_search.look(
            senses.image, landmarks=None if self.regions.lost else visible
        )
        return sorted(seen, key=lambda s: s.time)

    def _measurement(self, sighting: Sighting) -> Measurement:
        """Each is of a step's own time, and names its sensor."""
        landmarks = self._site.landmarks
        return Measurement(
            sighting.time, "landmarks", lambda key, _: LandmarkFactor(key, [sighting], landmarks)
        )

    def _appearance(self, senses: Senses, move: Move | None) -> AppearanceFix | None:
        """Fixes from one place share their error, so only the first and those after a run count."""
        if senses.small_image is None or (move is not None and math.hypot(*move.mean[:2]) < 0.1):
            return None
        return fix if (fix := self._atlas.locate(senses.small_image)).accepted else None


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
