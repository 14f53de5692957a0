"""What `fgnav run`, `fgnav fuse` and `fgnav demo` do with their sources."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import gtsam
import numpy as np

from fgnav import fusion, io
from fgnav.cli._common import Output
from fgnav.cli._results import Table, on_sensor, read_true_poses, run_report, score, summarize
from fgnav.errors import InputError, NoAnswerError
from fgnav.fusion.internal import RecordedFrames, check_gyro_unit

if TYPE_CHECKING:
    from fgnav.cli._images import ImageSource
    from fgnav.vision import VisualNavigator

_NEED_IMAGES = ("follow", "find_movers", "mask", "save_tracks")
_SHOWN_CAUSES = 10


def flags_given(settings: dict[str, Any], *names: str) -> list[str]:
    return [f"--{name.replace('_', '-')}" for name in names if settings.get(name)]


def estimate(
    sources: fusion.Sources,
    settings: dict[str, Any],
    output: Output,
    *,
    of_camera: bool,
    recording: io.Recording | io.Footage | None = None,
) -> None:
    """Fuse the sources and write the results.

    Args:
        of_camera: Whether the poses are to be the first camera's, and not the body's.
        recording: What the sources were made from, if that is one camera's files.
    """
    output.protect(sources.files)
    images = _images(sources, settings, output)
    mounting = sources.camera.body_T_camera if sources.camera and of_camera else gtsam.Pose3()
    if of_camera and not (sources.start or sources.logs or sources.measurements):
        # Nothing else fixes the world, so it is the first camera's own frame.
        sources = replace(sources, start=(mounting.inverse(), np.full(6, 1e-6)))
    truths = read_true_poses(settings["truth"], recording or sources, of_camera=of_camera)
    paths = {name: output.path(name) for name in ("trajectory.tum", "online.tum", "targets.csv")}
    navigators: list[VisualNavigator] = [] if images is None else images.navigators
    write_pose = output.online()
    with _warnings_on_failure(sources):
        if images is not None:  # `fuse` cannot track their frames anew without the gyro
            check_gyro_unit(sources)
        fused = fusion.fuse(
            sources if images is None else replace(sources, frames=images.frames),
            lag=settings.get("lag"),
            progress=lambda frames: output.progress(frames, len(sources.times), "poses"),
            method=settings.get("method", "lba"),
            keyframes=_keeps_keyframes(sources, settings),
            on_navigator=navigators.append,
            on_pose=lambda pose: write_pose(pose.time, pose.world_T_body * mounting),
        )

    result = fused.tracking.navigation
    result = replace(
        result,
        smoothed=on_sensor(result.smoothed, mounting),
        online=on_sensor(result.online, mounting),
    )
    tracking = replace(fused.tracking, navigation=result)
    io.write_trajectory(paths["trajectory.tum"], result.smoothed)
    io.write_trajectory(paths["online.tum"], result.online)
    io.write_covariances(output.path("covariances.csv"), result.online)
    results, table = summarize(sources, fused, images, settings)
    if sources.origin is not None:
        io.write_geojson_track(output.path("track.geojson"), result.smoothed, sources.origin)
    if fused.refined_camera is not None:
        io.write_camera(output.path("refined_camera.yaml"), fused.refined_camera)
        results["warnings"].insert(
            0, "the images fit a slightly different lens better; refined_camera.yaml was used"
        )
    if tracking.smoothed or flags_given(settings, "targets", "follow", "find_movers"):
        io.write_targets(
            paths["targets.csv"], tracking.smoothed, sources.times, sources.frame_numbers
        )
        results["targets"] = len({estimate.target for estimate in tracking.smoothed})
        table.append(("targets", results["targets"]))
    if images is not None and settings.get("save_tracks"):
        io.write_tracks(output.path("tracks.txt"), images.kept)
    if settings.get("structure"):
        _write_structure(navigators[0], output, results, table)
    comparison = score(result, truths, results, table)
    fused, navigator = replace(fused, tracking=tracking), next(iter(navigators), None)
    output.finish(
        results,
        table,
        lambda: run_report(sources, fused, comparison, table, results, images, navigator),
        verdict=result.verdict,
    )


@contextmanager
def _warnings_on_failure(sources: fusion.Sources) -> Iterator[None]:
    """What was left out or assumed is often the cause, and no summary will hold it."""
    try:
        yield
    except NoAnswerError:
        for warning in sources.warnings[:_SHOWN_CAUSES]:
            print(f"warning: {warning}", file=sys.stderr)
        raise


def _keeps_keyframes(sources: fusion.Sources, settings: dict[str, Any]) -> bool:
    """Targets need a pose in the graph for each frame."""
    detected = isinstance(sources.frames, RecordedFrames) and sources.frames.detections
    has_targets = detected or flags_given(settings, "follow", "find_movers")
    is_wanted = settings.get("keyframes", True) and settings.get("method", "lba") == "lba"
    return bool(is_wanted and not has_targets)


def _images(
    sources: fusion.Sources, settings: dict[str, Any], output: Output
) -> "ImageSource | None":
    if len(flags := flags_given(settings, "lag", "structure")) > 1:
        raise InputError(f"give either {flags[0]} or {flags[1]}")
    if sources.camera is None and (flags := flags_given(settings, "structure", *_NEED_IMAGES)):
        raise InputError(f"{flags[0]} needs a camera")
    if isinstance(frames := sources.frames, RecordedFrames) and callable(frames.seen):
        from fgnav.cli._images import ImageSource

        return ImageSource(frames, frames.seen, settings)
    if flags := flags_given(settings, *_NEED_IMAGES):
        raise InputError(f"{flags[0]} needs images or a video, and the input is tracks")
    return None


def _write_structure(
    navigator: "VisualNavigator", output: Output, results: dict[str, Any], table: Table
) -> None:
    points = navigator.triangulate().points
    io.write_ply(output.path("structure.ply"), points)
    results["points"] = len(points)
    table.append(("points", len(points)))
