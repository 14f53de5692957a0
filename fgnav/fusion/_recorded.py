"""Recorded sources, replayed in the order in which they arrived."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from fgnav.core.arrays import Floats, Ints
from fgnav.errors import NoAnswerError
from fgnav.factors import Camera, Detection, Frame, Trajectory
from fgnav.fusion._fusion import Fusion, Measurement
from fgnav.tracking import TargetTracker, Tracking
from fgnav.tracking.internal import track_with
from fgnav.vision import PoseEstimate, VisualNavigator
from fgnav.vision.internal import NOMINAL_DEPTH

Seen = tuple[Frame, Sequence[Detection]]
# The first positions place the path once they span this many of their sigmas.
_PLACING_SPAN, _MOST_PLACING_FRAMES = 50.0, 500
_NO_CAMERA = Camera(500, 500, 0, 0)


@dataclass(frozen=True, eq=False)
class Sources:
    """All that one robot recorded; `fgnav.io.read_sources` makes it from a TOML file.

    Attributes:
        times: Of the poses.
        frames: Gives each pose's frame with its detections. Without a camera they have no features.
        measurements: Each with the time at which it arrived.
        start: The first pose with its six sigmas. By default position measurements find it.
        targets: The options of a `TargetTracker`.
    """

    times: Floats
    frame_numbers: Ints
    frames: Callable[[], Iterable[Seen]]
    _: KW_ONLY
    camera: Camera | None = None
    pixel_sigma: float = 1.0
    measurements: Sequence[tuple[float, Measurement]] = ()
    start: tuple[gtsam.Pose3, Floats] | None = None
    targets: dict[str, Any] = field(default_factory=dict)
    files: tuple[Path, ...] = ()
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Fused:
    """The body's path and the targets, and how many measurements of each source were used."""

    tracking: Tracking
    used: dict[str, int]
    set_aside: dict[str, int]
    warnings: tuple[str, ...]


def fuse(
    sources: Sources,
    *,
    lag: float | None = None,
    progress: Callable[[Iterable[Seen]], Iterable[Seen]] = iter,
) -> Fused:
    """Replay the sources through one graph. `progress` may wrap the frames, to watch or stop."""
    camera, frames = sources.camera or _NO_CAMERA, iter(progress(sources.frames()))
    options: dict[str, Any] = {"pixel_sigma": sources.pixel_sigma}
    head, placement = _place(sources, frames, VisualNavigator(camera, **options))
    navigator = VisualNavigator(camera, lag=lag, **options, **placement)
    fusion = Fusion(navigator)
    coming = deque(sorted(sources.measurements, key=lambda entry: entry[0]))

    def add_frame(frame: Frame) -> PoseEstimate:
        while coming and coming[0][0] <= frame.time + 1e-6:
            fusion.add(coming.popleft()[1])
        estimate = fusion.add_frame(frame)
        while coming and frame.time == sources.times[-1]:
            fusion.add(coming.popleft()[1])
        return estimate

    tracker = TargetTracker(navigator.estimator, camera, **sources.targets)
    tracking = track_with(add_frame, navigator, tracker, chain(head, frames))
    if sources.camera is None:
        tracking = replace(
            tracking, navigation=replace(tracking.navigation, warnings=(), breaks=())
        )
    warnings = [
        *sources.warnings,
        *tracking.navigation.warnings,
        *tracking.warnings,
        *fusion.warnings,
    ]
    if fusion.waiting:
        warnings.append(f"{len(fusion.waiting)} measurements are later than the last pose")
    return Fused(tracking, dict(fusion.used), dict(fusion.set_aside), tuple(warnings))


def _place(
    sources: Sources, frames: Iterator[Seen], scout: VisualNavigator
) -> tuple[list[Seen], dict[str, Any]]:
    """The frames that were looked at, and the navigator's options for its start and its scale."""
    given = (
        {}
        if sources.start is None
        else {"start": sources.start[0], "start_sigmas": sources.start[1]}
    )
    ordered = sorted((m for _, m in sources.measurements), key=lambda m: m.time)
    fixes = [(m.time, *m.position) for m in ordered if m.position and m.time >= sources.times[0]]
    if not fixes:
        return [], given
    times, points, levers, sigmas = (np.array(column) for column in zip(*fixes, strict=True))
    far = np.linalg.norm(points - points[0], axis=1) > _PLACING_SPAN * np.median(sigmas)
    until, head = times[min(np.argmax(np.cumsum(far) > 4) or len(times), len(times) - 1)], []
    for seen in frames:
        head.append(seen)
        scout.add_frame(seen[0])
        if seen[0].time >= until or (
            len(head) >= _MOST_PLACING_FRAMES and seen[0].time >= times[min(4, len(times) - 1)]
        ):
            break
    if given and scout.metric:
        return head, given
    path = scout.smooth()
    start, scale = _aligned(path, times, points, levers, scout.metric)
    doubt = (
        10 * float(np.median(sigmas))
        + 0.1 * float(np.ptp(points[path.covers(times)], axis=0).max())
        + 1
    )
    options = given or {"start": start, "start_sigmas": np.repeat([0.3, doubt], 3)}
    return head, options if scout.metric else options | {"scene_depth": scale * NOMINAL_DEPTH}


def _aligned(
    path: Trajectory, times: Floats, points: Floats, levers: Floats, metric: bool
) -> tuple[gtsam.Pose3, float]:
    """The first pose and the scale that lay the path on the points, of which a few may be wrong."""
    covered = path.covers(times)
    if covered.sum() < (1 if metric else 3):
        raise NoAnswerError("too few position measurements fall within the poses' times")
    at, measured = path.at(times[covered]), points[covered]
    own, arms = at.positions, np.einsum("nij,nj->ni", at.poses[:, :3, :3], levers[covered])
    kept, rotation = np.ones(len(own), dtype=bool), Rotation.identity()
    for _ in range(4):
        points = measured - rotation.apply(arms)
        a, b = own[kept] - own[kept].mean(axis=0), points[kept] - points[kept].mean(axis=0)
        if not metric and not a.any():
            raise NoAnswerError("the camera does not move, so positions cannot give its scale")
        scale = 1.0 if metric else float(np.linalg.norm(b) / np.linalg.norm(a))
        # A straight path leaves the roll open; the body then starts upright.
        upright = np.diag([1e-6, 0, 1.0]) * (0.03 * np.linalg.norm(b) + 1e-3)
        rotation = Rotation.align_vectors(np.vstack([b, upright]), np.vstack([scale * a, upright]))[
            0
        ]
        shift = (points - scale * rotation.apply(own))[kept].mean(axis=0)
        misses = np.linalg.norm(points - scale * rotation.apply(own) - shift, axis=1)
        kept = misses <= 2.5 * np.median(misses) + 1e-9
    return gtsam.Pose3(gtsam.Rot3(rotation.as_matrix()), shift), scale
