"""`fgnav run` and `fgnav demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fgnav.cli._common import DEFAULT_OUT, NoReport, Out, Output
from fgnav.errors import NoAnswerError

if TYPE_CHECKING:
    from fgnav.io import Recording

Method = Annotated[str, typer.Option(metavar="NAME", help="lba, lba-classic, ba or smart.")]
PixelSigma = Annotated[float, typer.Option(metavar="PX", help="The noise of a feature.")]
Structure = Annotated[bool, typer.Option("--structure", help="Also write structure.ply.")]
Truth = Annotated[
    Path | None, typer.Option(metavar="FILE", help="True poses, for ATE and RPE only.")
]


def demo(
    out: Out = DEFAULT_OUT,
    method: Method = "lba",
    pixel_sigma: PixelSigma = 1.0,
    truth: Truth = None,
    structure: Structure = False,
    no_report: NoReport = False,
) -> None:
    """Estimate the camera's path on the KITTI tracks that come with GTSAM."""
    from fgnav.io import demo_recording

    settings = {
        "method": method,
        "pixel_sigma": pixel_sigma,
        "truth": truth,
        "structure": structure,
    }
    _estimate(demo_recording(), Output(out, "demo", settings, no_report=no_report), settings)


def run(
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="A table 'frame track u v', or stereo factors.")
    ],
    camera: Annotated[Path, typer.Option(metavar="FILE", help="The camera's calibration.")],
    out: Out = DEFAULT_OUT,
    times: Annotated[Path | None, typer.Option(metavar="FILE", help="The frames' times.")] = None,
    odometry: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A trajectory whose steps give the scale.")
    ] = None,
    odometry_sigma: Annotated[
        tuple[float, float] | None, typer.Option(metavar="M RAD", help="The noise of one step.")
    ] = None,
    truth: Truth = None,
    pixel_sigma: PixelSigma = 1.0,
    method: Method = "lba",
    structure: Structure = False,
    no_report: NoReport = False,
) -> None:
    """Estimate a camera's path from feature tracks."""
    from fgnav.io import read_recording

    settings = {
        "input": source,
        "camera": camera,
        "times": times,
        "odometry": odometry,
        "odometry_sigma": odometry_sigma,
        "truth": truth,
        "pixel_sigma": pixel_sigma,
        "method": method,
        "structure": structure,
    }
    output = Output(out, "run", settings, no_report=no_report)
    recording = read_recording(
        source, camera, times=times, odometry=odometry, odometry_sigma=odometry_sigma
    )
    _estimate(recording, output, settings)


def _estimate(recording: "Recording", output: Output, settings: dict[str, Any]) -> None:
    from fgnav import io
    from fgnav.evaluation import compare
    from fgnav.vision import VisualNavigator, navigate

    truth = settings["truth"] and io.read_truth(settings["truth"], recording)
    smoothed_path, online_path = output.path("trajectory.tum"), output.path("online.tum")
    navigator = VisualNavigator(
        recording.camera,
        method=settings["method"],
        pixel_sigma=settings["pixel_sigma"],
        start=recording.start,
    )
    result = navigate(navigator, output.progress(recording.frames, len(recording.frames), "frames"))
    io.write_trajectory(smoothed_path, result.smoothed)
    io.write_trajectory(online_path, result.online)

    count = len(result.online)
    results: dict[str, Any] = {
        "frames": count,
        "observations": sum(len(frame.track_ids) for frame in recording.frames[:count]),
        "estimation_seconds": result.seconds,
        "metric": result.metric,
        "breaks": recording.frame_numbers[list(result.breaks)],
        "warnings": result.warnings,
    }
    table: list[tuple[str, object]] = [
        ("method", settings["method"]),
        ("frames", count),
        ("observations", results["observations"]),
        ("scale", "metric" if result.metric else "arbitrary"),
        ("estimation", f"{result.seconds:.2f} s, {1e3 * result.seconds / count:.1f} ms a frame"),
    ]
    if settings["structure"]:
        points = navigator.triangulate().points
        io.write_ply(output.path("structure.ply"), points)
        results["points"] = len(points)
        table.append(("points", len(points)))
    comparison = None
    if truth and truth.covers(result.smoothed.times).sum() > 1:
        comparison = compare(
            result.smoothed, truth, alignment="rigid" if result.metric else "similarity"
        )
        for name in ("ate", "rpe_position", "rpe_rotation", "alignment"):
            results[name] = getattr(comparison, name)
        table.append(("ATE", f"{comparison.ate:.4f} m after {comparison.alignment} alignment"))
        table.append(("RPE", f"{comparison.rpe_position:.4f} m, {comparison.rpe_rotation:.5f} rad"))

    def report() -> Any:
        from fgnav.report import navigation_report

        return navigation_report(result, comparison=comparison, table=table)

    output.finish(results, table, report)
    if not result.metric and "tracking" not in navigator.statuses[1:]:
        if "rotation-only" in navigator.statuses:
            raise NoAnswerError("no parallax: translation is unobservable; only rotations hold")
        raise NoAnswerError("no two frames share enough tracks to measure any motion")
