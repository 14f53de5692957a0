"""What a navigator gives at the end."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.timing import stopwatch
from fgnav.errors import NoAnswerError
from fgnav.factors import Camera, Trajectory
from fgnav.fusion._cameras import Cameras
from fgnav.fusion._estimates import parameters_of
from fgnav.fusion._fixes import Fixes
from fgnav.fusion._graph import Graph
from fgnav.fusion._imu import Imu
from fgnav.fusion._remembering import in_world
from fgnav.solvers import Parameter, Reason, Verdict
from fgnav.solvers.internal import (
    Navigation,
    online_trajectory,
    parameter_reasons,
    place,
    residuals_of,
    restore_past,
)
from fgnav.tracking import TargetUpdate, Tracking

if TYPE_CHECKING:
    from fgnav.vision import PlaceMap

_NO_TARGETS = TargetUpdate((), (), ())
_NOTABLE_REST = 2.0  # seconds


@dataclass(frozen=True, eq=False)
class Fused:
    """The body's path and the targets, and how many measurements of each source were used.

    Attributes:
        calibration: What was estimated of the sensors, each as a value and a sigma, under names
            such as `wheels.scale` and `fixes.time_offset`.
        refined_camera: The camera that was used, if the frames corrected its lens.
        residuals: For each source but the camera, rows of a time and an RMS residual in sigmas: a
            measurement's innovation, or a motion model's misfit to the estimate.
        imu_biases: Rows of a time, and the three biases of the accelerometer (m/s^2) and the three
            of the gyro (rad/s) as known then. None unless an IMU has started.
        dropped: For each source, the messages that were bad, too late, or not kept up with.
        looked_ahead: What was learnt from later data than an online pose's own.
        located_at: The time at which it found itself in the map that was given, if it did.
        map: If one was to be made. It is None if the path never was in metres.
    """

    tracking: Tracking
    used: dict[str, int]
    set_aside: dict[str, int]
    warnings: tuple[str, ...]
    _: KW_ONLY
    calibration: dict[str, tuple[float, float]] = field(default_factory=dict)
    refined_camera: Camera | None = None
    residuals: dict[str, Floats] = field(default_factory=dict)
    imu_biases: Floats | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    looked_ahead: tuple[str, ...] = ()
    located_at: float | None = None
    map: "PlaceMap | None" = None
    _world_T_graph: Floats = field(default_factory=lambda: np.eye(4), repr=False)  # at the end
    _loops: Sequence[tuple[int, int]] = field(default=(), repr=False)  # beyond the window
    _place_poses: Floats | None = field(default=None, repr=False)  # of the given map, corrected
    _first_frame: int = field(default=0, repr=False)  # of the last navigator, in a resumed run
    _scatters: bool = field(default=False, repr=False)  # whether a receiver does, beyond its sigma
    _parameters: Mapping[str, Mapping[str, Parameter]] = field(default_factory=dict, repr=False)


def conclude(
    graph: Graph, drops: Mapping[tuple[str, str], int], *, is_causal: bool, makes_map: bool
) -> Fused:
    """Unless it `is_causal`, the online poses from before the path was placed are moved with it."""
    smoother, dropped = graph.smoother, Counter[str]()
    for (name, _), count in drops.items():
        dropped[name] += count
    lost = [f"{name}: {count} dropped; {cause}" for (name, cause), count in drops.items()]
    if not graph.estimates:
        raise NoAnswerError("; ".join(["there are no frames", *lost]))
    tracking = _tracking(graph, is_causal)
    memories = (each._memory for each in graph.heard if isinstance(each, Cameras))
    memory, remembered = next(filter(None, memories), None), dict[str, Any]()
    if memory is not None:
        path = tracking.navigation.smoothed
        if (makes_map or memory.is_corrected) and (changes := memory.changes(path)) is not None:
            tracking, remembered["_world_T_graph"] = in_world(tracking, changes), changes[-1]
        origins = (each.origin for each in graph.heard if isinstance(each, Fixes))
        found = memory.as_map(next(origins, None)) if makes_map else None
        remembered |= {"map": found, "located_at": memory.located_at, "_loops": memory.loops}
        remembered["_place_poses"] = memory.known_poses()
    navigation = tracking.navigation
    estimates = parameters_of(graph.heard, smoother)
    moved = (each for name, own in estimates.items() for each in parameter_reasons(name, own))
    verdict = Verdict(moved) + navigation.verdict + Verdict(_reasons(graph, dropped))
    by_frame = {text for each in navigation.estimates for text in each.warnings}
    calibration = {
        f"{source}.{name}": (each.value, each.sigma)
        for source, own in estimates.items()
        for name, each in own.items()
    }
    warnings = [
        *navigation.warnings,
        *tracking.warnings,
        *(text for text in smoother.warnings if text.partition(" s: ")[2] not in by_frame),
        *(text for source in graph.heard for text in source.warnings(smoother)),
        *lost,
        *_silences(graph),
    ]
    if smoother.waiting:
        warnings.append(f"measurements later than the last pose: {len(smoother.waiting)}")
    biases = next((each._biases for each in graph.heard if isinstance(each, Imu)), None)
    is_moved = any(a is not b for a, b in zip(navigation.estimates, graph.handed, strict=True))
    return Fused(
        replace(tracking, navigation=replace(navigation, verdict=verdict)),
        dict(smoother.used),
        dict(smoother.set_aside),
        tuple(warnings),
        calibration=calibration,
        residuals=residuals_of(smoother),
        imu_biases=np.array(biases) if biases else None,
        dropped={
            source.name: dropped[source.name] for source in graph.sources if source.name != "poses"
        },
        looked_ahead=("the world frame of the first poses",) * is_moved,
        _parameters=estimates,
        **remembered,
    )


def _tracking(graph: Graph, is_causal: bool) -> Tracking:
    """The cameras' results, with the other poses among their frames."""
    smoother, spent = graph.smoother, list[float]()
    cameras = [
        each for each in graph.sources if isinstance(each, Cameras) and each in graph.setters
    ]
    with stopwatch(spent.append):
        place(smoother, at_last=True)
        estimates = graph.handed if is_causal else graph.in_hindsight()
        rows = [[i for i, each in enumerate(graph.setters) if each is own] for own in cameras]
        parts = [
            camera._conclude([estimates[i] for i in own], [graph.seconds[i] for i in own])
            for camera, own in zip(cameras, rows, strict=True)
        ]
        if not parts:
            restore_past(smoother, *filter(None, [each._at_end(smoother) for each in graph.heard]))
            smoother.smooth()
    poses, updates = np.zeros((len(estimates), 4, 4)), [_NO_TARGETS] * len(estimates)
    for row in set(range(len(estimates))).difference(*rows):
        poses[row] = graph.smoothed(row).matrix()
    for part, own in zip(parts, rows, strict=True):
        poses[own] = part.navigation.smoothed.poses
        for row, update in zip(own, part.updates, strict=True):
            updates[row] = update
    # Two rigs may share a time, or come late.
    times, kept = np.unique([estimate.time for estimate in estimates], return_index=True)
    online = [estimates[row] for row in kept]
    breaks = (own[i] for part, own in zip(parts, rows, strict=True) for i in part.navigation.breaks)
    lead = max((each._lead(smoother) for each in graph.heard if isinstance(each, Fixes)), default=0)
    navigation = Navigation(
        _later(Trajectory(times, poses[kept]), lead),
        online_trajectory(online),
        tuple(online),
        np.array(graph.seconds)[kept],
        sum(graph.seconds) + spent[0],
        not parts or any(part.navigation.metric for part in parts),
        tuple(sorted(int(np.searchsorted(times, estimates[row].time)) for row in breaks)),
        tuple(text for part in parts for text in part.navigation.warnings),
        verdict=parts[-1].navigation.verdict if parts else smoother.verdict(),
        lens_correction=max((part.navigation.lens_correction for part in parts), default=0.0),
    )
    targets = tuple(each for part in parts for each in part.smoothed)
    warnings = tuple(text for part in parts for text in part.warnings)
    return Tracking(navigation, tuple(updates[row] for row in kept), targets, warnings)


def _later(path: Trajectory, seconds: float) -> Trajectory:
    """Each pose as it is so much later. Beyond the end, the last step goes on."""
    if not seconds or len(path) < 2:
        return path
    poses, later = list(map(gtsam.Pose3, path.poses)), path.times + seconds
    steps = np.searchsorted(path.times, later).clip(1, len(path) - 1) - 1
    shares = (later - path.times[steps]) / np.diff(path.times)[steps]
    moved = [
        poses[step].expmap(share * poses[step].logmap(poses[step + 1])).matrix()
        for step, share in zip(steps.tolist(), shares.tolist(), strict=True)
    ]
    return Trajectory(path.times, np.array(moved))


def _reasons(graph: Graph, dropped: Counter[str]) -> Iterator[Reason]:
    for source in graph.sources:
        if source not in graph.heard and (dropped[source.name] or source._places):
            finding = "nothing that can be used came from it"
            if source._places:
                finding += ", so the path is in a frame of its own"
            yield Reason("doubtful", source.name, finding, "check its driver and its messages")


def _silences(graph: Graph) -> Iterator[str]:
    last = graph.estimates[-1].time
    for source in graph.sources:
        if source not in graph.heard:
            yield f"{source.name}: no message came"
        elif (rest := graph.heard[source][1] - last) > _NOTABLE_REST and source._measures_motion:
            yield f"{source.name}: it goes on for {rest:.1f} s, but alone it cannot carry the path"
        elif rest < -_NOTABLE_REST and source.kind == "camera":
            yield f"{source.name}: it stops {-rest:.1f} s before the others, which go on"
