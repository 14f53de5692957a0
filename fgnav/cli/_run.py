"""The options of `fgnav run`, `fgnav fuse` and `fgnav demo`."""

import sys
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from fgnav.cli._common import DEFAULT_OUT, NoReport, Out, Output, Use, names_in, option
from fgnav.cli._floor import MapFloor, Resolution, RobotHeight, RobotRadius, StepHeight
from fgnav.cli._view import View
from fgnav.errors import InputError

Method = Annotated[str, option("NAME", "lba, lba-classic, ba or smart.")]
PixelSigma = Annotated[float, option("PX", "The noise of a feature.")]
Structure = Annotated[bool, typer.Option("--structure", help="Also write structure.ply.")]
Truth = Annotated[Path | None, option("FILE", "True poses, for ATE and RPE only.")]
BodyTruth = Annotated[Path | None, option("FILE", "The body's true poses, for ATE and RPE only.")]
Lag = Annotated[float | None, option("SECONDS", "Keep only this much of the past in the graph.")]
From = Annotated[
    float | None, typer.Option("--from", metavar="S", help="Begin this long after the first pose.")
]
To = Annotated[
    float | None, typer.Option("--to", metavar="S", help="End this long after the first pose.")
]
Causal = Annotated[
    bool, typer.Option("--causal", help="Let no online pose depend on what came after it.")
]
Plugins = Annotated[list[str] | None, option("MODULE", "Import your own kinds of sensor.")]
Map = Annotated[Path | None, option("FILE", "Find the robot in this map, and use its world.")]
SaveMap = Annotated[Path | None, option("FILE", "Save the map of this run, joined with --map.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint in --out.")]
_RENAMED = {"source": "input", "start": "from", "end": "to"}


def demo(
    out: Out = DEFAULT_OUT,
    method: Method = "lba",
    pixel_sigma: PixelSigma = 1.0,
    truth: Truth = None,
    structure: Structure = False,
    no_report: NoReport = False,
) -> None:
    """Estimate a stereo camera's path on the KITTI tracks that come with GTSAM."""
    settings = settings_of(locals())
    from fgnav.cli._estimate import estimate
    from fgnav.io.internal import demo_sources

    sources = replace(demo_sources(), pixel_sigma=pixel_sigma)
    output = Output(out, "demo", settings, no_report=no_report)
    estimate(sources, settings, output, of_camera=True)


def run(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT", help="A recording; or with --camera, tracks, images or a video."
        ),
    ],
    camera: Annotated[Path | None, option("FILE", "The camera's calibration.")] = None,
    out: Out = DEFAULT_OUT,
    use: Use = None,
    times: Annotated[Path | None, option("FILE", "The frames' times.")] = None,
    odometry: Annotated[
        Path | None, option("FILE", "A trajectory whose steps give the scale.")
    ] = None,
    odometry_sigma: Annotated[
        tuple[float, float] | None, option("M RAD", "The noise of one step.")
    ] = None,
    truth: Truth = None,
    pixel_sigma: PixelSigma = 1.0,
    method: Method = "lba",
    lag: Lag = None,
    structure: Structure = False,
    targets: Annotated[
        Path | None, option("FILE", "Detections: points, MOT boxes or KITTI labels.")
    ] = None,
    target_acceleration: Annotated[
        float, option("M/S", "How much a target's velocity wanders in a second.")
    ] = 1.5,
    target_height: Annotated[
        float | None, option("M", "The targets' height; with boxes it gives range.")
    ] = None,
    ground: Annotated[
        tuple[float, float, float, float] | None,
        option("NX NY NZ D", "Targets move on the world's plane N.p = D."),
    ] = None,
    camera_height: Annotated[
        float | None, option("M", "Targets move on a plane this far below the camera.")
    ] = None,
    camera_pitch: Annotated[float, option("RAD", "How far that camera looks down.")] = 0.0,
    ground_sigma: Annotated[float, option("M", "How far targets are off the plane.")] = 0.2,
    follow: Annotated[
        list[str] | None, option("FRAME,LEFT,TOP,WIDTH,HEIGHT", "Images: follow this box.")
    ] = None,
    find_movers: Annotated[
        bool, typer.Option("--find-movers", help="Images: find targets unaided.")
    ] = False,
    front_end: Annotated[str, option("NAME", "Images: auto, flow or sift.")] = "auto",
    features: Annotated[int, option("N", "Images: how many corners to follow.")] = 400,
    mask: Annotated[
        Path | None, option("IMAGE", "Images: no features where this is black.")
    ] = None,
    loops: Annotated[bool, typer.Option(help="Images: recognise places seen before.")] = True,
    refine_lens: Annotated[
        bool, typer.Option(help="Correct the calibration where the tracks contradict it.")
    ] = True,
    keyframes: Annotated[
        bool, typer.Option(help="Keep only the frames that add something in the graph.")
    ] = True,
    save_tracks: Annotated[
        bool, typer.Option("--save-tracks", help="Images: also write tracks.txt.")
    ] = False,
    floor_map: MapFloor = False,
    floor_resolution: Resolution = None,
    robot_radius: RobotRadius = None,
    robot_height: RobotHeight = None,
    step_height: StepHeight = None,
    start: From = None,
    end: To = None,
    causal: Causal = False,
    plugin: Plugins = None,
    map: Map = None,
    save_map: SaveMap = None,
    resume: Resume = False,
    view: View = None,
    no_report: NoReport = False,
) -> None:
    """Estimate the path in a bag or a recording's folder, or from one camera's files."""
    settings = settings_of(locals()) | {"follow": follow or []}
    output = Output(out, "run", settings, no_report=no_report)
    with output.leaving_results():
        from fgnav.cli._estimate import estimate
        from fgnav.cli._inputs import read_input

        load_plugins(plugin)
        estimate(read_input(settings), settings, output, of_camera=True)


def fuse(
    setup: Annotated[Path, typer.Argument(metavar="FILE.toml", help="Names the sources.")],
    out: Out = DEFAULT_OUT,
    use: Use = None,
    lag: Lag = None,
    truth: BodyTruth = None,
    floor_map: MapFloor = False,
    floor_resolution: Resolution = None,
    robot_radius: RobotRadius = None,
    robot_height: RobotHeight = None,
    step_height: StepHeight = None,
    start: From = None,
    end: To = None,
    causal: Causal = False,
    plugin: Plugins = None,
    map: Map = None,
    save_map: SaveMap = None,
    resume: Resume = False,
    view: View = None,
    no_report: NoReport = False,
) -> None:
    """Fuse any mix of recorded sources in one graph."""
    settings = settings_of(locals())
    output = Output(out, "fuse", settings, no_report=no_report)
    with output.leaving_results():
        from fgnav.cli._estimate import estimate
        from fgnav.io import read_sources

        load_plugins(plugin)
        sources = read_sources(setup, use=names_in(use), causal=causal)
        estimate(sources, settings, output, of_camera=False)


def settings_of(arguments: dict[str, Any]) -> dict[str, Any]:
    renamed = {_RENAMED.get(name, name): value for name, value in arguments.items()}
    return {name: value for name, value in renamed.items() if name not in ("out", "no_report")}


def load_plugins(modules: list[str] | None) -> None:
    """Each is a module's name, also of one in the working folder, or a Python file."""
    for module in modules or ():
        path = Path(module) if module.endswith(".py") else Path.cwd() / f"{module}.py"
        sys.path.append(str(path.resolve().parent))
        try:
            import_module(path.stem if module.endswith(".py") else module)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(f"--plugin {module}: {error}") from error
