"""The checkpoint in `--out`, and `--resume`."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import gtsam
import numpy as np

from fgnav.cli._common import Output
from fgnav.errors import InputError
from fgnav.fusion import Fused, Listener, Sources
from fgnav.fusion.internal import (
    OVERLAP,
    PERIOD,
    Checkpoint,
    Checkpoints,
    RecordedFrames,
    resumed,
    stretch_of,
)
from fgnav.io import write_trajectory
from fgnav.io.internal import differences, note, read_checkpoint, write_checkpoint

# What may differ in a resumed run. Files may be named from another folder.
_FREE = ("resume", "view", "truth", "speed", "seconds", "save_map", "floor_map", "input", "setup")
_LEAST_SIGMAS = np.repeat([1e-4, 1e-3], 3)


class Resuming:
    """A command's checkpoints. `past` is the one from which this run goes on, if it does."""

    def __init__(
        self, settings: Mapping[str, Any], output: Output, sources: Sources | None
    ) -> None:
        """There are no `sources` on a robot."""
        self._path, self._output = output.path("checkpoint.npz"), output
        self._run = {
            name: value.name if isinstance(value, Path) else value
            for name, value in settings.items()
            if name not in _FREE
        }
        if sources is not None:
            self._run["recording"] = [len(sources.times), *sources.times[[0, -1]].tolist()]
        self._hindrance = None if sources is None else _hindrance(sources, settings)
        self._has_fixes = sources is not None and any(m.position for _, m in sources.measurements)
        if self._has_fixes:  # beside them, places are kept only for a map
            self._run["save_map"] = bool(settings.get("save_map"))
        self._writing: Future[None] | None = None
        self.past: Checkpoint | None = None
        if settings.get("resume") and self._path.exists():
            self.past, run = read_checkpoint(self._path)
            if names := differences(run, self._run):
                raise InputError(
                    f"{self._path} is of a run with another {names[0]}; leave out --resume"
                )
        elif settings.get("resume"):
            cause = f"none is kept {self._hindrance}" if self._hindrance else "there is none"
            note(f"it starts over and not from a checkpoint, as {cause}")

    def rest_of(self, sources: Sources) -> Sources:
        """What is still to be run, from a pose that the checkpoint has."""
        if (past := self.past) is None:
            return sources
        assert past.online.covariances is not None
        row = int(np.searchsorted(past.online.times, past.time - OVERLAP))
        sigmas = np.maximum(np.sqrt(past.online.covariances[row].diagonal()), _LEAST_SIGMAS)
        since = past.online.times[row] - sources.times[0]
        rest = stretch_of(replace(sources, start=None), since, None)
        return replace(rest, start=(gtsam.Pose3(past.path().poses[row]), sigmas))

    def map_options(self, given: dict[str, Any]) -> dict[str, Any]:
        return given | {"map": self.past.map} if self.past and self.past.map else given

    def online(
        self, write: Callable[[float, gtsam.Pose3], None]
    ) -> Callable[[float, gtsam.Pose3], None]:
        """Writes the earlier poses first, and none of them again."""
        if (past := self.past) is None:
            return write
        if (live := self._output.path("live.csv")).exists():
            names = (live.with_stem(f"live-{number}") for number in count(1))
            live.rename(next(name for name in names if not name.exists()))
        for time, pose in zip(past.online.times.tolist(), past.online.poses, strict=True):
            write(time, gtsam.Pose3(pose))
        return lambda time, pose: write(time, pose) if time > past.time + 1e-6 else None

    @contextmanager
    def keeping(self, *, has_images: bool = True) -> Iterator[list[Listener]]:
        """The listener that takes the checkpoints, if any does. Another thread writes them."""
        for partial in self._path.parent.glob(f".{self._path.name}.*.partial"):
            partial.unlink()
        with ThreadPoolExecutor(1) as writer:

            def keep(found: Checkpoint) -> None:
                self._wait()
                self._writing = writer.submit(write_checkpoint, self._path, found, self._run)

            own = Checkpoints(keep, self.past, needs_places=has_images and not self._has_fixes)
            yield [] if self._hindrance else [own]
            if self._output.interrupted or "recording" not in self._run:
                own.take()
        self._wait()

    def whole(self, fused: Fused, *, has_fixes: bool = False) -> Fused:
        """After a clock that has jumped back, the checkpoint's path is not joined, but kept."""
        if (past := self.past) is None:
            return fused
        if fused.tracking.navigation.smoothed.times[-1] <= (past.time - OVERLAP / 2):
            write_trajectory(self._output.path("trajectory-0.tum"), past.path())
            note("trajectory-0.tum is the path of the checkpoint, which this run did not reach")
            return fused
        return resumed(past, fused, has_fixes=has_fixes or self._has_fixes)

    def finish(self) -> None:
        """A recording has been run to its end, and its results are written."""
        if not self._output.interrupted:
            self._path.unlink(missing_ok=True)

    def _wait(self) -> None:
        """A full disk must not stop a robot."""
        if self._writing is not None and (error := self._writing.exception()):
            print(f"warning: no checkpoint is kept: {error}", file=sys.stderr)
        self._writing = None


def _hindrance(sources: Sources, settings: Mapping[str, Any]) -> str | None:
    """Why a resumed run would lack something, or gain nothing."""
    frames, span = sources.frames, float(np.ptp(sources.times))
    if span < PERIOD + OVERLAP or span > len(sources.times):
        return "of a short recording, or of stills"
    wants_all = ("structure", "save_tracks", "targets", "follow", "find_movers")
    if any(map(settings.get, wants_all)) or (
        isinstance(frames, RecordedFrames) and frames.detections
    ):
        return "with targets, points or saved tracks"
    if (
        sources.camera is None
        and "speed" not in settings
        and settings.get("lag") in (None, math.inf)
    ):
        return "of a path that ends with one solve of it all"
    return None
