"""A region over time: late sightings, contradictions, and being lost and found."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

from fgnav.core.arrays import Floats, positive
from fgnav.errors import InputError
from fgnav.factors import Move, Sensor, Sighting
from fgnav.factors.internal import Landmarks, by_id, pack
from fgnav.solvers.internal import SAME_TIME
from fgnav.uncertainty._anchors import NO_ROWS, Anchor, anchored, with_new
from fgnav.uncertainty._region import Region
from fgnav.uncertainty._search import Relocalization, consensus, everywhere
from fgnav.uncertainty._spans import Odometer, require_exponent

_LANDMARKS_TO_RELOCALIZE = (
    5  # landmarks that fit a search area, where no step's sightings fix the pose
)
_LONGEST_UNANCHORED = 1.0  # seconds of motion for which a region only grows move by move
_AT_START = Odometer()


@dataclass(frozen=True, slots=True)
class Step:
    """What happened up to a time, and what followed from it."""

    time: float
    move: Move | None
    region: Region
    sightings: tuple[Sighting, ...] = ()
    missed: bool = False
    inserted: bool = False  # for a sighting in the middle of a move
    accepted: tuple[Sighting, ...] = ()
    misses: int = 0
    search: Relocalization | None = None
    widened: bool = False
    lost: bool = False
    odometer: Odometer = _AT_START
    anchors: tuple[Anchor, ...] = ()  # in order of time; none while the robot is searched for


class RegionTracker:
    """Grows a region with each move and reduces it with each sighting. It needs no estimator.

    Args:
        start: The region at `time`, which is in seconds.
        landmarks: The map's landmarks, as a list or by id.
        sensor: For the sightings that have none of their own.
        memory: How many seconds late a sighting may come.
        patience: The robot is lost once its misses lead its hits by this many. It is found
            again after as many hits in a row, once they fix its pose.
        lost_area: It is also lost while its polygon is larger than this, in square metres.
        span_exponent: Over T seconds of motion, odometry's errors add up to at most T to this
            power times the bound of one second. At 1 they may all be at their worst together,
            and at 0.5 they are as if independent. `learn_robot` finds it.

    Raises:
        InputError: The time is not finite, an option is out of range, or two landmarks share an id.
    """

    def __init__(
        self,
        start: Region,
        landmarks: Landmarks,
        *,
        sensor: Sensor | None = None,
        time: float = 0.0,
        memory: float = 5.0,
        patience: int = 3,
        lost_area: float = 25.0,
        span_exponent: float = 1.0,
    ) -> None:
        if not math.isfinite(time):
            raise InputError(f"the time must be finite, not {time}")
        self._landmarks, self._sensor = by_id(landmarks), sensor
        self._memory, self._patience = positive(memory, "memory"), positive(patience, "patience")
        self._lost_area = positive(lost_area, "lost_area")
        self._exponent = require_exponent(span_exponent)
        self._before = Step(time, None, start)
        self._steps = [self._follow(self._before, self._before)]
        self._early: list[Sighting] = []

    @property
    def time(self) -> float:
        """The end of the last move, in seconds."""
        return self._steps[-1].time

    @property
    def region(self) -> Region:
        """The region at `time`."""
        return self._steps[-1].region

    @property
    def lost(self) -> bool:
        """While true, the region is only a search area, or too large to be of use."""
        return self._steps[-1].lost

    def move(self, time: float, move: Move) -> list[Sighting]:
        """Add the move that ended at `time`, in seconds.

        Returns the sightings that had waited for it and were accepted.

        Raises:
            InputError: The time is not after the last move's.
        """
        if not self.time < time < math.inf:
            raise InputError(f"a move must end after the last, at {self.time}, and not at {time}")
        # One step older than the memory stays, as the start of the move that reaches into it.
        if (old := self._index(self.time - self._memory) - 1) > 0:
            self._before = self._steps[old - 1]
            del self._steps[:old]
        self._steps.append(self._follow(self._steps[-1], Step(time, move, self.region)))
        self._changed(len(self._steps) - 1)
        waiting, self._early = self._early, []
        return self.observe(waiting) if waiting else []

    def observe(self, sightings: Iterable[Sighting]) -> list[Sighting]:
        """Apply sightings, each at its own time, and return those that were accepted.

        The others contradict the region or each other, and are set aside. One that is ahead of
        the last move waits for it. Within a move, the turn comes first and the run is even.

        Raises:
            InputError: A sighting is older than the memory, of an unknown landmark, or lacks its
                sensor's bound. Nothing is applied then.
        """
        given = list(sightings)
        pack(given, self._landmarks, self._sensor)  # any error is raised before anything changes
        due = sorted((s for s in given if s.time <= self.time + SAME_TIME), key=attrgetter("time"))
        if due and due[0].time < (oldest := self._steps[0].time) - SAME_TIME:
            raise InputError(
                f"the sighting of {due[0].landmark} at time {due[0].time} is too late: "
                f"the memory reaches back to {oldest}"
            )
        self._early += [s for s in given if s.time > self.time + SAME_TIME]
        if not due:
            return []
        first = _enter(self._steps, due)
        self._replay(first)
        accepted = {id(sighting) for step in self._steps[first:] for sighting in step.accepted}
        return [sighting for sighting in due if id(sighting) in accepted]

    def miss(self) -> None:
        """Note that landmarks should be in sight now, and that none was found."""
        self._steps[-1] = replace(self._steps[-1], missed=True)
        self._replay(len(self._steps) - 1)

    def _agree(self, sightings: Sequence[Sighting], *, anywhere: bool) -> bool:
        """Whether the moves in between let these sightings, in order of time, all be right.

        With `anywhere`, the robot need not have been in its regions.
        """
        steps = [replace(step, sightings=()) for step in self._steps]
        first = _enter(steps, sightings)
        start = (steps[first - 1] if first else self._before).region
        region: Region | None = everywhere(start) if anywhere else start
        for step in steps[first:]:
            if region is not None:
                region = region.grow(step.move) if step.move else region
                region = step.region if step.widened and not anywhere else region
                region = region.reduce(step.sightings, self._landmarks, sensor=self._sensor)
        return region is not None

    def _index(self, time: float) -> int:
        return bisect_left(self._steps, time - SAME_TIME, key=attrgetter("time"))

    def _replay(self, first: int) -> None:
        for index in range(first, len(self._steps)):
            before = self._steps[index - 1] if index else self._before
            self._steps[index] = self._follow(before, self._steps[index])
        self._changed(first)

    def _changed(self, first: int) -> None:
        """For subclasses: the steps from this index on are new."""

    def _follow(self, before: Step, step: Step) -> Step:
        region, misses, search, widened = before.region, before.misses, before.search, False
        odometer, rows = before.odometer, NO_ROWS
        if step.move:
            region, search = region.grow(step.move), search and search.moved(step.move)
            odometer = odometer.after(
                step.move.mean, *step.move._largest_errors(), step.time - before.time
            )
        if misses and not search and self._is_lost(region, None):
            # Almost any sighting fits so large a region, so a hit would not answer those misses.
            search = Relocalization.begin(region)
        kept: list[int] = []
        if step.sightings or step.missed:
            rows = pack(step.sightings, self._landmarks, self._sensor)
            reduced, kept = consensus(region, rows)
            hit = 2 * len(kept) > len(rows)
            misses = max(misses - 1, 0) if hit else misses + 1
            if not hit and misses >= self._patience:
                search = search.wider() if search else Relocalization.begin(region)
                reduced, kept = consensus(search.area(), rows)
                # One more miss is allowed, so that a stray wrong id does not undo a search.
                misses, widened = max(math.ceil(self._patience) - 2, 0), True
            region = reduced
            if search and step.sightings:
                search, fitting = search.after(rows, [step.sightings[i].landmark for i in kept])
                steady = search.hits >= self._patience
                if steady and search.global_region.area <= self._lost_area:
                    region, kept, search, misses = search.global_region, fitting, None, 0
                elif steady and len(search.seen) >= min(
                    _LANDMARKS_TO_RELOCALIZE, len(self._landmarks)
                ):
                    search = None
        anchors = () if search or widened else before.anchors
        if not search:
            region, anchors = self._anchor(
                region, rows[kept] if kept else NO_ROWS, odometer, anchors
            )
        return Step(
            step.time,
            step.move,
            region,
            sightings=step.sightings,
            missed=step.missed,
            inserted=step.inserted,
            accepted=tuple(step.sightings[index] for index in kept),
            misses=misses,
            search=search,
            widened=widened,
            lost=self._is_lost(region, search),
            odometer=odometer,
            anchors=anchors,
        )

    def _is_lost(self, region: Region, search: Relocalization | None) -> bool:
        return search is not None or region.area > self._lost_area

    def _anchor(
        self, region: Region, rows: Floats, odometer: Odometer, anchors: tuple[Anchor, ...]
    ) -> tuple[Region, tuple[Anchor, ...]]:
        """At a sighting, and once a second, the anchors cut the region, and it becomes one.

        Anchors that leave nothing are forgotten: some span has broken its bound.
        """
        age = odometer.seconds - anchors[-1].odometer.seconds if anchors else math.inf
        if not len(rows) and age < _LONGEST_UNANCHORED:
            return region, anchors
        if found := anchored(region, rows, odometer, anchors, self._exponent):
            return found[0], with_new(anchors, found[1])
        return region, ()


def _enter(steps: list[Step], sightings: Sequence[Sighting]) -> int:
    """Put sightings, in order of time, into their steps. Returns the first step that changed."""
    indices = []
    for sighting in sightings:
        index = bisect_left(steps, sighting.time - SAME_TIME, key=attrgetter("time"))
        step = steps[index]
        if step.time > sighting.time + SAME_TIME and step.move:
            start = steps[index - 1].time
            first, rest = step.move._split((sighting.time - start) / (step.time - start))
            steps[index] = replace(step, move=rest)
            steps.insert(index, step := Step(sighting.time, first, step.region, inserted=True))
        steps[index] = replace(step, sightings=(*step.sightings, sighting))
        indices.append(index)
    return indices[0]
