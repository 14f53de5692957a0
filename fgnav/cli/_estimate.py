"""What `fgnav run` and `fgnav demo` do with a recording."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from fgnav import io
from fgnav.cli._common import Output
from fgnav.cli._results import Table, run_report, score
from fgnav.core.arrays import positive
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import Detection, Ground, TargetSize
from fgnav.tracking import TargetTracker, Tracking, track
from fgnav.vision import VisualNavigator

if TYPE_CHECKING:
    from fgnav.cli._images import ImageSource

Source = io.Recording | io.Footage


def estimate(source: Source, settings: dict[str, Any], output: Output) -> None:
    _check(source, settings)
    VisualNavigator(source.camera, **_navigator_options(settings))  # refuses bad options early
    truth = settings["truth"] and io.read_truth(settings["truth"], source)
    detections, ground = _detections(source, settings), _ground(settings)
    paths = [output.path(name) for name in ("trajectory.tum", "online.tum")]
    images, camera = None, source.camera
    if isinstance(source, io.Footage):
        from fgnav.cli._images import ImageSource

        images = ImageSource(source, settings, output)
        camera = images.camera()
    navigator = VisualNavigator(camera, start=source.start, **_navigator_options(settings))
    acceleration = settings.get("target_acceleration", 1.5)
    tracker = TargetTracker(
        navigator.estimator, camera, acceleration_sigma=acceleration, ground=ground
    )
    if images is not None:
        pairs = zip(images.seen(navigator), detections, strict=False)
        tracking = track(navigator, tracker, ((f, [*found, *given]) for (f, found), given in pairs))
    elif isinstance(source, io.Recording):
        frames = zip(source.frames, detections, strict=True)
        tracking = track(navigator, tracker, output.progress(frames, len(detections), "frames"))

    result = tracking.navigation
    io.write_trajectory(paths[0], result.smoothed)
    io.write_trajectory(paths[1], result.online)
    io.write_covariances(output.path("covariances.csv"), result.online)
    results, table = _results(source, images, tracking, settings)
    if any(settings.get(name) for name in ("targets", "follow", "find_movers")):
        io.write_targets(
            output.path("targets.csv"), tracking.smoothed, source.times, source.frame_numbers
        )
        results["targets"] = len({estimate.target for estimate in tracking.smoothed})
        table.append(("targets", results["targets"]))
    if images is not None and settings["save_tracks"]:
        io.write_tracks(output.path("tracks.txt"), images.frames)
    if settings["structure"]:
        points = navigator.triangulate().points
        io.write_ply(output.path("structure.ply"), points)
        results["points"] = len(points)
        table.append(("points", len(points)))
    comparison = score(result, truth, results, table)
    output.finish(
        results,
        table,
        lambda: run_report(tracking, comparison, table, results, images),
        verdict=result.verdict,
    )
    if not result.metric and "tracking" not in navigator.statuses[1:]:
        if "rotation-only" in navigator.statuses:
            raise NoAnswerError("no parallax: translation is unobservable; only rotations hold")
        raise NoAnswerError("no two frames share enough tracks to measure any motion")


def _navigator_options(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: settings[name] for name in ("method", "pixel_sigma", "lag") if name in settings}


def _check(source: Source, settings: dict[str, Any]) -> None:
    def given(*names: str) -> list[str]:
        return [f"--{name.replace('_', '-')}" for name in names if settings.get(name)]

    if isinstance(source, io.Recording) and (
        flags := given("follow", "find_movers", "mask", "save_tracks")
    ):
        raise InputError(f"{flags[0]} needs images or a video, and the input is tracks")
    if source.start is None and (flags := given("target_height", "ground", "camera_height")):
        raise InputError(f"{flags[0]} is in metres, and so needs --odometry for the scale")
    for flags in (given("ground", "camera_height"), given("lag", "structure")):
        if len(flags) > 1:
            raise InputError(f"give either {flags[0]} or {flags[1]}")


def _detections(source: Source, settings: dict[str, Any]) -> Sequence[Sequence[Detection]]:
    if not settings.get("targets"):
        return [()] * len(source.times)
    height = settings["target_height"]
    return io.read_detections(
        settings["targets"],
        source.frame_numbers,
        pixel_sigma=settings["pixel_sigma"],
        size=None if height is None else TargetSize(height),
        class_sizes=source.start is not None,
    )


def _ground(settings: dict[str, Any]) -> Ground | None:
    if (plane := settings.get("ground")) is not None:
        return Ground(plane[:3], plane[3], sigma=settings["ground_sigma"])
    if (height := settings.get("camera_height")) is None:
        return None
    up = (0.0, -math.cos(settings["camera_pitch"]), -math.sin(settings["camera_pitch"]))
    return Ground(
        up, -positive(height, "--camera-height"), sigma=settings["ground_sigma"], on_body=True
    )


def _results(
    source: Source, images: "ImageSource | None", tracking: Tracking, settings: dict[str, Any]
) -> tuple[dict[str, Any], Table]:
    result = tracking.navigation
    count, seconds = len(result.online), result.seconds + (images.seconds if images else 0)
    frames = source.frames if isinstance(source, io.Recording) else ()
    counts = images.counts if images else [len(frame.track_ids) for frame in frames]
    results: dict[str, Any] = {
        "frames": count,
        "observations": sum(counts[:count]),
        "estimation_seconds": seconds,
        "metric": result.metric,
        "breaks": source.frame_numbers[list(result.breaks)],
        "warnings": [*getattr(source, "warnings", ()), *result.warnings, *tracking.warnings],
    }
    table: Table = [
        ("method", settings["method"]),
        ("frames", count),
        ("observations", results["observations"]),
        ("scale", "metric" if result.metric else "arbitrary"),
        ("estimation", f"{seconds:.2f} s, {1e3 * seconds / count:.1f} ms a frame"),
    ]
    if images is not None:
        closed = {number for number, e in enumerate(result.estimates) if e.returned >= 5}
        results["keyframes"] = len(images.features.keyframes)
        results["loops"] = [pair for pair in images.features.recognized if pair[0] in closed]
        table += [("keyframes", results["keyframes"]), ("loop closures", len(results["loops"]))]
    return results, table
