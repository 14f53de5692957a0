"""`fgnav localize`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fgnav.cli._common import DEFAULT_OUT, NoReport, Out, Output
from fgnav.errors import InputError

if TYPE_CHECKING:
    from fgnav.uncertainty import Localization

_OPEN_MOUNTING = 0.15  # metres: a larger sigma of the sensor's place on the body gets a warning


def localize(
    log: Annotated[
        Path,
        typer.Argument(
            metavar="LOG", help="A folder with motion.csv and sightings.csv, or MRCLAM."
        ),
    ],
    landmarks: Annotated[
        Path, typer.Option(metavar="FILE", help="A table 'id x y', or a GeoJSON meadow map.")
    ],
    robot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The robot's errors, as TOML; else they are learnt."),
    ] = None,
    start: Annotated[
        tuple[float, float, float] | None,
        typer.Option(metavar="X Y YAW", help="The first pose; else it is found."),
    ] = None,
    out: Out = DEFAULT_OUT,
    start_bound: Annotated[
        tuple[float, float], typer.Option(metavar="M RAD", help="How wrong --start may be.")
    ] = (0.2, 0.2),
    camera: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A calibration: use images.csv, not sightings.csv."),
    ] = None,
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE", help="True poses, for scoring only.")
    ] = None,
    no_report: NoReport = False,
) -> None:
    """Find a ground robot's path, and regions that hold it, from odometry and landmarks."""
    import gtsam
    import numpy as np

    from fgnav import io, uncertainty
    from fgnav.core.timing import stopwatch
    from fgnav.evaluation.internal import score, true_poses
    from fgnav.uncertainty.internal import unit_warnings

    settings = {
        "log": log,
        "landmarks": landmarks,
        "robot": robot,
        "start": start,
        "start_bound": start_bound,
        "camera": camera,
        "truth": truth,
    }
    output = Output(out, "localize", settings, no_report=no_report)
    paths = [output.path(name) for name in ("trajectory.tum", "online.tum", "regions.geojson")]
    first = None if start is None else uncertainty.Region.around(start, *start_bound)
    meadows, described = io.read_meadow_map(landmarks), io.read_robot(robot) if robot else None
    if camera is not None and described is None:
        raise InputError("--camera needs --robot, with the camera's mounting")
    own = [described.terrain] if described and described.terrain else []
    recorded = io.read_robot_log(log, meadows, terrains=own, images=camera is not None)
    if recorded.sightings and described and not described.sensor:
        raise InputError(f"{robot}: sightings need a [sensor] table")
    reference = io.read_trajectory(truth, times=recorded.times) if truth else None
    if reference is not None and not reference.covers(recorded.times).any():
        raise InputError(
            f"{truth}: it runs from {reference.times[0]:.3f} to {reference.times[-1]:.3f}, the "
            f"log from {recorded.times[0]:.3f} to {recorded.times[-1]:.3f}; are both in seconds?"
        )
    seconds, write = list[float](), output.online()
    with stopwatch(seconds.append):
        result = uncertainty.localize(
            recorded,
            meadows,
            described,
            first,
            camera=io.read_camera(camera) if camera else None,
            progress=lambda rows: output.progress(rows, len(rows), "steps"),
            on_pose=lambda time, pose: write(time, gtsam.Pose3(gtsam.Pose2(*pose))),
        )
    io.write_trajectory(paths[0], result.trajectory)
    io.write_trajectory(paths[1], result.online_trajectory)
    io.write_covariances(output.path("covariances.csv"), result.online_trajectory)
    io.write_regions(paths[2], result)
    io.write_regions(output.path("smoothed-regions.geojson"), result, smoothed=True)

    results: dict[str, Any] = {
        "steps": len(result.times),
        "accepted": len(result.accepted),
        "set_aside": len(result.set_aside),
        "lost_steps": int(result.lost.sum()),
        "median_area": float(np.median([region.area for region in result.regions])),
        "smoothed_median_area": float(np.median([r.area for r in result.smoothed_regions or ()])),
        "estimation_seconds": seconds[0],
        "warnings": [*recorded.warnings, *_lost_periods(result)],
    }
    table: list[tuple[str, object]] = [
        ("steps", f"{results['steps']}, {results['lost_steps']} of them lost"),
        ("sightings", f"{results['accepted']} accepted, {results['set_aside']} set aside"),
        (
            "median area",
            "{median_area:.4f} m2, {smoothed_median_area:.4f} smoothed".format(**results),
        ),
        ("estimation", f"{seconds[0]:.2f} s"),
    ]
    if start is None:
        results["start"] = result.smoothed[0]
        table.append(("start", "{:.3f}, {:.3f} m, {:.3f} rad".format(*result.smoothed[0])))
    if result.learnt is not None and (described is None or result.verdict.reasons):
        # By now an earlier run's files are gone, so one that is still there is the user's own.
        taken = described is not None or (out / "robot.toml").exists()
        name = "learnt-robot.toml" if taken else "robot.toml"
        if robot is None or (out / name).resolve() != robot.resolve():
            io.write_robot(output.path(name), result.learnt)
            results["learnt_robot"] = name
            table.append(("learnt robot", out / name))
    if described is None and result.robot:
        results["warnings"] += unit_warnings(result.robot)
    if described is None and result.robot and result.robot.origin_sigma > _OPEN_MOUNTING:
        results["warnings"].append(
            f"the log shows where the sensor sits only to {result.robot.origin_sigma:.2f} m, which "
            "widens the regions; learn the robot from a drive with turns to both sides"
        )
    poses = None
    if reference is not None and reference.covers(result.times).any():
        poses = true_poses(reference, result.times)
        results |= score(result, poses)
        table.append(
            (
                "truth inside",
                "{inside:.2%} of the steps, {smoothed_inside:.2%} smoothed".format(**results),
            )
        )
        table.append(("in the 99% ellipse", f"{results['in_ellipse']:.2%} of the steps"))
        table.append(("RMS error", f"{results['rmse']:.4f} m, {results['online_rmse']:.4f} online"))

    def report() -> Any:
        from fgnav.report import localization_report

        warnings = results["warnings"]
        return localization_report(result, meadows, truth=poses, table=table, warnings=warnings)

    output.finish(results, table, report, verdict=result.verdict)


def _lost_periods(result: "Localization") -> list[str]:
    """A line for each time that the robot was lost."""
    import numpy as np

    changes = np.flatnonzero(np.diff(result.lost, prepend=False))
    stamps = [f"{time:.3f}" for time in result.times[changes]]
    ends = [*(f"found at {stamp}" for stamp in stamps[1::2]), "not found again"]
    return [f"lost at time {begin}, {end}" for begin, end in zip(stamps[::2], ends, strict=False)]
