"""A stretch of a recording, as if nothing else had been recorded."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import islice
from operator import mul

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.fusion._frames import RecordedFrames
from fgnav.fusion._sources import Seen, Sources
from fgnav.solvers.internal import SAME_TIME


def stretch_of(sources: Sources, start: float | None, end: float | None) -> Sources:
    """From `start` to `end`, in seconds after the first pose. Stamps stay as they are."""
    if start is None and end is None:
        return sources
    if any(math.isnan(each) for each in (start or 0, end or 0)):
        raise InputError("--from and --to must be numbers of seconds")
    since = sources.times - sources.times[0]
    low, high = (start or 0.0) - SAME_TIME, (math.inf if end is None else end) + SAME_TIME
    if len(kept := np.flatnonzero((since >= low) & (since <= high))) < 2:
        raise InputError(f"--from and --to leave fewer than two poses; they span {since[-1]:.1f} s")
    rows, recorded = slice(kept[0], kept[-1] + 1), sources.frames
    span = sources.times[kept[0]] - SAME_TIME if kept[0] else -math.inf, sources.times[0] + high

    def frames() -> Iterator[Seen]:
        return islice(recorded(), rows.start, rows.stop)

    measurements = [entry for entry in sources.measurements if span[0] <= entry[1].time <= span[1]]
    return replace(
        sources,
        times=sources.times[rows],
        frame_numbers=sources.frame_numbers[rows],
        frames=recorded.rows(rows) if isinstance(recorded, RecordedFrames) else frames,
        measurements=measurements,
        logs=[log.between(*span) for log in sources.logs],
        start=_start(sources, rows.start) if rows.start else sources.start,
    )


def _start(sources: Sources, first: int) -> tuple[gtsam.Pose3, Floats] | None:
    """The stated one is the whole recording's. Only odometry leads on from it."""
    steps = sources.frames.steps if isinstance(sources.frames, RecordedFrames) else None
    if sources.start is None or any(each.position for _, each in sources.measurements):
        return None
    if sources.measurements:
        raise InputError("--from needs positions: the [start] is that of the whole recording")
    if steps is None:
        return None
    pose, sigmas = sources.start
    return reduce(
        mul, [step.previous_T_current for step in steps[: first + 1] if step], pose
    ), sigmas
