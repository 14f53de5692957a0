"""The summary, the errors and the report of `run` and `fuse`."""

from collections.abc import Mapping
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gtsam
import numpy as np

from fgnav.evaluation import Comparison, compare
from fgnav.factors import Trajectory
from fgnav.fusion import Fused, Sources
from fgnav.fusion.internal import RecordedFrames, moved_points
from fgnav.io.internal import at_frames, read_poses
from fgnav.solvers.internal import Navigation

if TYPE_CHECKING:
    from fgnav.cli._images import ImageSource
    from fgnav.mapping import FloorMap
    from fgnav.report import Report
    from fgnav.vision import VisualNavigator

Table = list[tuple[str, object]]
# A truth is taken for the other frame's if its steps then fit this much better.
_CLEARLY_BETTER = 3.0


def on_sensor(path: Trajectory, body_T_sensor: gtsam.Pose3) -> Trajectory:
    adjoint = body_T_sensor.inverse().AdjointMap()
    covariances = None if path.covariances is None else adjoint @ path.covariances @ adjoint.T
    return Trajectory(path.times, path.poses @ body_T_sensor.matrix(), covariances=covariances)


def summarize(
    sources: Sources, fused: Fused, images: "ImageSource | None", settings: Mapping[str, Any]
) -> tuple[dict[str, Any], Table]:
    result = fused.tracking.navigation
    count, seconds = len(result.online), result.seconds + (images.seconds if images else 0)
    length = float(np.linalg.norm(np.diff(result.smoothed.positions, axis=0), axis=1).sum())
    results: dict[str, Any] = {
        "frames": count,
        "estimation_seconds": seconds,
        "metric": result.metric,
        "length": length,
        "breaks": sources.frame_numbers[
            np.searchsorted(sources.times, result.online.times[list(result.breaks)])
        ],
        "used": fused.used,
        "set_aside": fused.set_aside,
        "dropped": fused.dropped,
        "looked_ahead": list(fused.looked_ahead),
        "warnings": list(fused.warnings),
    }
    table: Table = [("frames" if sources.camera else "poses", count)]
    if result.lens_correction:
        results["lens_correction"] = result.lens_correction
        table.append(("lens corrected by", f"up to {result.lens_correction:.1f} px"))
    if isinstance(sources.frames, RecordedFrames) and (seen := sources.frames.seen) is not None:
        counts = (
            images.counts if images else [] if callable(seen) else [len(f.track_ids) for f in seen]
        )
        table.append(("method", settings.get("method", "lba")))
        if counts:
            results["observations"] = sum(counts[:count])
            table.append(("observations", results["observations"]))
    table += [
        ("scale", f"metric, a path of {length:.2f} m" if result.metric else "arbitrary"),
        ("estimation", f"{seconds:.2f} s, {1e3 * seconds / count:.1f} ms a frame"),
    ]
    if images is not None:
        results["keyframes"] = len(images.features.keyframes)
        framed = [each for each in result.estimates if each.pixel_noise]
        for name, count_of in (
            ("loops", attrgetter("returned")),
            ("refound", attrgetter("refound")),
        ):
            pairs = (pair for pair in images.features.recognized if pair[0] < len(framed))
            results[name] = [pair for pair in pairs if count_of(framed[pair[0]]) >= 5]
        results["loops"] += fused._loops
        for name in ("loops", "refound"):
            results[name] = [
                (a + fused._first_frame, b + fused._first_frame) for a, b in results[name]
            ]
        table += [("keyframes", results["keyframes"]), ("loop closures", len(results["loops"]))]
        table += [("found again", len(results["refound"]))] * bool(results["refound"])
    if sources.origin is not None:
        results["origin"] = sources.origin
        table.append(("origin", "{:.7f}, {:.7f} degrees, {:.2f} m".format(*sources.origin)))
    for name in fused.used | fused.set_aside:
        used, set_aside = fused.used.get(name, 0), fused.set_aside.get(name, 0)
        table.append((name, f"{used} used, {set_aside} set aside"))
    table += [(name, f"{count} dropped") for name, count in fused.dropped.items() if count]
    for name, (value, sigma) in fused.calibration.items():
        results.setdefault("calibration", {})[name] = {"value": value, "sigma": sigma}
        if name.endswith(("scale", "time_offset")):
            table.append((name, f"{value:.4f}, sigma {sigma:.2g}"))
    return results, table


def read_true_poses(
    path: Path | None, source: Sources, *, of_camera: bool
) -> dict[str, Trajectory]:
    """The truth in the frame of the results, for each thing whose poses the file may hold.

    The first is what the command expects. Few formats say whose poses they are.
    """
    if path is None:
        return {}
    log = read_poses(path)
    stated = at_frames(path, log, source.frame_numbers, source.times)[0]
    if source.camera is None:
        return {"body": stated}
    mounting = source.camera.body_T_camera
    readings = (
        {"camera": stated, "body": on_sensor(stated, mounting)}
        if of_camera
        else {"body": stated, "camera": on_sensor(stated, mounting.inverse())}
    )
    return {"body": readings["body"]} if log.of_body else readings


def score(
    result: Navigation, truths: Mapping[str, Trajectory], results: dict[str, Any], table: Table
) -> Comparison | None:
    """Add the errors against the truth, if there is one, to the results and the table."""
    found = None
    for whose, truth in truths.items():
        if truth.covers(result.smoothed.times).sum() < 2:
            return None
        other = compare(
            result.smoothed, truth, alignment="rigid" if result.metric else "similarity"
        )
        if found is not None and _CLEARLY_BETTER * other.rpe_position < found.rpe_position:
            results["warnings"].append(
                f"the truth moves as the {whose} does, and is taken for its poses"
            )
            found = other
        found = found or other
    if found is None:
        return None
    for name in ("ate", "rpe_position", "rpe_rotation", "alignment"):
        results[name] = getattr(found, name)
    table.append(("ATE", f"{found.ate:.4f} m after {found.alignment} alignment"))
    table.append(("RPE", f"{found.rpe_position:.4f} m, {found.rpe_rotation:.5f} rad"))
    return found


def run_report(
    sources: Sources,
    fused: Fused,
    comparison: Comparison | None,
    table: Table,
    results: dict[str, Any],
    images: "ImageSource | None",
    navigator: "VisualNavigator | None",
    floor: "FloorMap | None",
) -> "Report":
    from fgnav.report import add_targets, navigation_report
    from fgnav.report.internal import add_biases, add_samples

    report = navigation_report(
        replace(fused.tracking.navigation, warnings=tuple(results["warnings"])),
        comparison=comparison,
        table=table,
        loops=results.get("loops", ()),
        points=None
        if navigator is None
        else moved_points(navigator.triangulate().points, fused._world_T_graph),
        residuals=fused.residuals,
        fixes=np.reshape([m.position[0] for _, m in sources.measurements if m.position], (-1, 3)),
    )
    if floor is not None:
        from fgnav.report import add_floor_map

        add_floor_map(report, floor, fused.tracking.navigation.smoothed)
    add_biases(report, fused.imu_biases, fused.calibration)
    if "targets" in results:
        add_targets(report, fused.tracking)
    add_samples(report, images.samples if images else {})
    return report
