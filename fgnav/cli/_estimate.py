"""What `run`, `fuse`, `live` and `demo` do with their sources."""

import math
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import gtsam
import numpy as np

from fgnav import fusion, io
from fgnav.cli._common import Output
from fgnav.cli._floor import FloorMapper
from fgnav.cli._maps import finish_maps, map_options
from fgnav.cli._results import Table, on_sensor, read_true_poses, run_report, score, summarize
from fgnav.cli._resume import Resuming
from fgnav.cli._view import viewing
from fgnav.core.arrays import Floats
from fgnav.core.garbage import resume_collections
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import Trajectory
from fgnav.fusion.internal import (
    RecordedFrames,
    check_gyro_unit,
    lag_for,
    moved_points,
    require_images,
    stretch_of,
)
from fgnav.io.internal import StateLog, calibrated_sources, write_atomically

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
) -> None:
    """Fuse the sources and write the results.

    Args:
        of_camera: Whether the poses are to be the first camera's, and not the body's.
    """
    output.protect(sources.files)
    whole, sources = sources, stretch_of(sources, settings.get("from"), settings.get("to"))
    maps = map_options(settings)
    if maps["map"] or maps["makes_map"]:
        require_images(sources)
    is_light = settings.get("method", "lba").startswith("lba")
    chooses_lag = is_light and settings.get("lag") is None and not settings.get("structure")
    if chooses_lag and (lag := lag_for(sources)):
        settings = settings | {"lag": lag}
        sources.warnings.append(f"the recording is long, so a lag of {lag:.0f} s is used")
    resuming, mapper = Resuming(settings, output, sources), FloorMapper(sources, settings, output)
    mounting = sources.camera.body_T_camera if sources.camera and of_camera else gtsam.Pose3()
    if is_alone := of_camera and not (sources.start or sources.logs or sources.measurements):
        # Nothing else fixes the world, so it is the first camera's own frame.
        sources = replace(sources, start=(mounting.inverse(), np.full(6, 1e-6)))
    rest, maps = resuming.rest_of(sources), resuming.map_options(maps)
    images = _images(rest, settings | {"map": maps["map"]}, output)
    truths = read_true_poses(settings["truth"], whole, of_camera=of_camera)
    for name in ("trajectory.tum", "targets.csv"):
        output.path(name)  # refuses to overwrite an input, before the work
    navigators: list[VisualNavigator] = [] if images is None else images.navigators
    write = output.online()
    write_pose = resuming.online(lambda time, pose: write(time, pose * mounting))
    options = {
        **maps,
        "lag": math.inf if settings.get("structure") else settings.get("lag"),
        "on_navigator": navigators.append,
        "on_pose": lambda pose: write_pose(pose.time, pose.world_T_body),
    }
    stop = threading.Event()
    with _warnings_on_failure(sources), output.stopping_gently(stop.set):
        with viewing(settings.get("view"), in_camera_frame=is_alone) as viewers:
            if images is not None:
                images.listeners = viewers
            with resuming.keeping(has_images=images is not None) as keepers:
                options["listeners"] = [*viewers, *keepers]
                if "speed" in settings:
                    fused = _play(
                        rest, images, output, speed=settings["speed"], stop=stop, **options
                    )
                else:
                    fused = _fuse(rest, images, output, settings, **options)
            fused = resuming.whole(fused)
            for viewer in viewers:
                viewer.show_result(fused)
        navigator = next(iter(navigators), None)
        if fused.located_at is not None:  # its own fixes are in another world
            sources = replace(sources, origin=maps["map"].origin, measurements=())
        write_results(sources, fused, images, navigator, mapper, mounting, truths, settings, output)
    resuming.finish()
    if mapper.failure is not None:
        raise mapper.failure


def _fuse(
    sources: fusion.Sources,
    images: "ImageSource | None",
    output: Output,
    settings: dict[str, Any],
    **options: Any,
) -> fusion.Fused:
    causal = settings.get("causal", False)
    if images is not None and not causal:  # `fuse` cannot track their frames anew without the gyro
        check_gyro_unit(sources)
    return fusion.fuse(
        sources if images is None else replace(sources, frames=images.frames),
        progress=lambda frames: output.progress(frames, len(sources.times), "poses"),
        method=settings.get("method", "lba"),
        keyframes=None if settings.get("keyframes", True) else False,
        causal=causal,
        **options,
    )


def _play(
    sources: fusion.Sources, images: "ImageSource | None", output: Output, **options: Any
) -> fusion.Fused:
    states, path = StateLog(), output.path("live.csv")
    resume_collections()
    try:
        return fusion.play(
            sources, tracker=images.features if images else None, on_state=states.add, **options
        )
    finally:
        if len(states.rows()):
            states.write(path)


def write_results(
    sources: fusion.Sources,
    fused: fusion.Fused,
    images: "ImageSource | None",
    navigator: "VisualNavigator | None",
    mapper: FloorMapper,
    mounting: gtsam.Pose3,
    truths: Mapping[str, Trajectory],
    settings: dict[str, Any],
    output: Output,
) -> None:
    result = fused.tracking.navigation
    result = replace(
        result,
        smoothed=on_sensor(result.smoothed, mounting),
        online=on_sensor(result.online, mounting),
    )
    tracking = replace(fused.tracking, navigation=result)
    io.write_trajectory(output.path("trajectory.tum"), result.smoothed)
    io.write_trajectory(output.path("online.tum"), result.online)
    io.write_covariances(output.path("covariances.csv"), result.online)
    results, table = summarize(sources, fused, images, settings)
    if sources.origin is not None:
        io.write_geojson_track(output.path("track.geojson"), result.smoothed, sources.origin)
    if result.verdict.level != "failed" and (text := calibrated_sources(sources, fused)):
        with suppress(InputError):  # it is this run's own input, or was edited
            write_atomically(output.path_unless_edited("calibrated-sources.toml"), text)
    if fused.refined_camera is not None:
        io.write_camera(output.path("refined_camera.yaml"), fused.refined_camera)
        results["warnings"].insert(
            0, "the images fit a slightly different lens better; refined_camera.yaml was used"
        )
    if tracking.smoothed or flags_given(settings, "targets", "follow", "find_movers"):
        io.write_targets(
            output.path("targets.csv"), tracking.smoothed, sources.times, sources.frame_numbers
        )
        results["targets"] = len({estimate.target for estimate in tracking.smoothed})
        table.append(("targets", results["targets"]))
    if images is not None and settings.get("save_tracks"):
        io.write_tracks(output.path("tracks.txt"), images.kept)
    if navigator is not None and settings.get("structure"):
        _write_structure(
            moved_points(navigator.triangulate().points, fused._world_T_graph),
            output,
            results,
            table,
        )
    finish_maps(fused, settings, results, table)
    mapper.write(fused, results, table)
    comparison = score(result, truths, results, table)
    fused = replace(fused, tracking=tracking)
    output.finish(
        results,
        table,
        lambda: run_report(
            sources, fused, comparison, table, results, images, navigator, mapper.floor
        ),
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


def _images(
    sources: fusion.Sources, settings: dict[str, Any], output: Output
) -> "ImageSource | None":
    if len(flags := flags_given(settings, "lag", "structure")) > 1:
        raise InputError(f"give either {flags[0]} or {flags[1]}")
    if sources.camera is None and (flags := flags_given(settings, "structure", *_NEED_IMAGES)):
        raise InputError(f"{flags[0]} needs a camera")
    if isinstance(frames := sources.frames, RecordedFrames) and callable(frames.seen):
        from fgnav.cli._images import ImageSource

        return ImageSource(frames, settings)
    if flags := flags_given(settings, *_NEED_IMAGES):
        raise InputError(f"{flags[0]} needs images or a video, and the input is tracks")
    return None


def _write_structure(points: Floats, output: Output, results: dict[str, Any], table: Table) -> None:
    io.write_ply(output.path("structure.ply"), points)
    results["points"] = len(points)
    table.append(("points", len(points)))
