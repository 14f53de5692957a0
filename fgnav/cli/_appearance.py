"""`fgnav appearance train`, `locate` and `heading`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fgnav.cli._common import DEFAULT_OUT, NoReport, Out, Output, Seed, option
from fgnav.errors import InputError

if TYPE_CHECKING:
    from fgnav.factors import Camera
    from fgnav.io import Photographs
    from fgnav.io.internal import Frames

app = typer.Typer(help="Position from appearance.", rich_markup_mode=None)

Model = Annotated[Path, typer.Argument(metavar="MODEL", help="The model.npz of 'train'.")]

Times = Annotated[Path | None, option("FILE", "The frames' times, one a line.")]

Descriptor = Annotated[
    str | None, option("MODULE:FUNCTION", "Your own function from a grey image to a vector.")
]

_FIGURES = ["region", "layout", "held out", "mean error", "95% below", "in 95% ellipse", "accepted"]


@app.command()
def train(
    positions: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT",
            help="A table file,x,y with optional heading and region; or, with --trajectory, a "
            "folder of images, a list of them or a video.",
        ),
    ],
    out: Out = DEFAULT_OUT,
    trajectory: Annotated[
        Path | None, option("FILE", "The camera's poses, such as the trajectory.tum of 'run'.")
    ] = None,
    times: Times = None,
    up: Annotated[
        str | None, option("AXIS", "The trajectory's axis that points up, such as z or -y.")
    ] = None,
    layout: Annotated[str, option("NAME", "grid, route, or auto to go by the positions.")] = "auto",
    method: Annotated[
        str, typer.Option(metavar="NAME", help="For grids: kernel, or the paper's network.")
    ] = "kernel",
    camera: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The calibration, to measure the heading.")
    ] = None,
    tilt: Annotated[
        float, typer.Option(metavar="RAD", help="With --camera: how far it looks up from level.")
    ] = 0.0,
    seed: Seed = 0,
    no_report: NoReport = False,
    descriptor: Descriptor = None,
) -> None:
    """Learn positions from images, and report the error at held-out ones."""
    import numpy as np
    from rich.console import Console

    from fgnav import io
    from fgnav.appearance import train_atlas
    from fgnav.io.internal import is_video

    settings = {"positions": positions, "method": method, "camera": camera, "tilt": tilt}
    settings |= {"trajectory": trajectory, "times": times, "up": up, "layout": layout}
    settings |= {"descriptor": descriptor}
    output = Output(out, "appearance train", settings, no_report=no_report, seed=seed)
    target = output.path("model.npz")
    if trajectory is not None:
        table = io.read_posed_images(positions, trajectory, times=times, up=up)
    elif times or up or positions.is_dir() or is_video(positions):
        raise InputError("a folder of images, a video, --times and --up need --trajectory")
    else:
        table = io.read_positions(positions)
    if tilt and camera is None:
        raise InputError("--tilt needs --camera")
    lens = _mounted(io.read_camera(camera), (0, 0, 0), tilt) if camera else None
    function = _function(descriptor)
    spinner = Console(stderr=True).status("training")

    def images() -> Iterator[Any]:
        yield from _all_images(output, table)
        spinner.start()

    try:
        atlas = train_atlas(
            images(),
            table.positions,
            headings=math.pi / 2 if table.headings is None else table.headings,
            regions=table.regions or "map",
            camera=lens,
            method=method,
            seed=seed,
            layout=layout,
            descriptor=function,
        )
    except InputError as error:
        raise InputError(f"{positions}: {error}") from error
    finally:
        spinner.stop()
    io.write_atlas(target, atlas)

    regions, rows = {}, []
    for name, held in atlas.held_out.items():
        mean, worst = held.errors.mean(), np.quantile(held.errors, 0.95)
        inside = held.inside[held.accepted].sum() / max(held.accepted.sum(), 1)
        accepted = held.accepted.mean()
        regions[name] = {
            "layout": atlas.layouts[name],
            "images": len(held.errors),
            "held_out_error": mean,
            "held_out_error_95": worst,
            "inside_95": inside,
            "accepted": accepted,
        }
        shares = (f"{inside:.1%}", f"{accepted:.1%}")
        rows.append(
            (name, atlas.layouts[name], len(held.errors), f"{mean:.3g}", f"{worst:.3g}", *shares)
        )
    errors = np.concatenate([held.errors for held in atlas.held_out.values()])
    results = {"images": len(table.positions), "held_out_error": errors.mean(), "regions": regions}
    output.finish(
        {**results, "warnings": atlas.warnings},
        rows,
        lambda: _pages().training_report(atlas, rows, _FIGURES),
        header=_FIGURES,
    )


@app.command()
def locate(
    model: Model,
    images: Annotated[
        list[Path], typer.Argument(metavar="IMAGE...", help="Files, folders or videos.")
    ],
    out: Out = DEFAULT_OUT,
    sequence: Annotated[
        bool, typer.Option("--sequence", help="They are in the order taken, and help each other.")
    ] = False,
    odometry: Annotated[
        Path | None, option("FILE", "With --sequence: poses by odometry, in the model's unit.")
    ] = None,
    times: Times = None,
    no_report: NoReport = False,
    descriptor: Descriptor = None,
) -> None:
    """Say where each image was taken, or refuse it."""
    from fgnav.appearance import SequenceLocator
    from fgnav.io import read_atlas
    from fgnav.io.internal import Frames, write_fixes

    settings = {"model": model, "images": images, "sequence": sequence}
    settings |= {"odometry": odometry, "times": times, "descriptor": descriptor}
    output = Output(out, "appearance locate", settings, no_report=no_report)
    if (odometry and not (sequence and len(images) == 1)) or (times and not odometry):
        raise InputError("--times needs --odometry, and that --sequence and one folder or video")
    sources = [Frames.of(images[0], times)] if odometry else [_frames(s, sequence) for s in images]
    names = [name for source in sources for name in source.names()]
    distances = sources[0].distances(odometry) if odometry else [None] * len(names)
    atlas, fixes = read_atlas(model, descriptor=_function(descriptor)), []
    locator, pictures = SequenceLocator(atlas), (i for source in sources for i in source.images())
    each = zip(names, pictures, distances, strict=True)
    for name, image, distance in output.progress(each, len(names), "images"):
        try:
            fix = locator.locate(image, distance=distance) if sequence else atlas.locate(image)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        fixes.append(fix)
    done = names[: len(fixes)]
    write_fixes(output.path("poses.csv"), done, fixes)
    pairs = zip(done, fixes, strict=True)
    warnings = [f"{name} is refused: {fix.refusal}" for name, fix in pairs if not fix.accepted]
    counts = {"images": len(fixes), "accepted": len(fixes) - len(warnings)}
    if sequence and "route" not in atlas.layouts.values():
        warnings.insert(0, "--sequence changes nothing: this model has only grids")
    rows: list[tuple[str, object]] = list(counts.items())
    if len(fixes) == 1 and fixes[0].accepted:
        rows.append(("position", "{:.6g}, {:.6g}".format(*fixes[0].position)))
    output.finish(
        {**counts, "warnings": warnings},
        rows,
        lambda: _pages().fixes_report(atlas, done, fixes, rows),
    )


@app.command()
def heading(
    model: Model,
    sweeps: Annotated[
        Path, typer.Argument(metavar="SWEEPS.csv", help="file,x,y,heading by odometry, in order.")
    ],
    out: Out = DEFAULT_OUT,
    mounting: Annotated[
        tuple[float, float, float] | None,
        typer.Option(metavar="X Y YAW", help="The camera's place on the body."),
    ] = None,
    no_report: NoReport = False,
    descriptor: Descriptor = None,
) -> None:
    """Find heading and position from turns on the spot at two to four places."""
    import gtsam
    import numpy as np

    from fgnav import io
    from fgnav.appearance import find_heading
    from fgnav.factors import Camera
    from fgnav.io.internal import write_csv

    settings = {"model": model, "sweeps": sweeps, "mounting": mounting, "descriptor": descriptor}
    output = Output(out, "appearance heading", settings, no_report=no_report)
    atlas = io.read_atlas(model, descriptor=_function(descriptor))
    table = io.read_positions(sweeps)
    if table.headings is None:
        raise InputError(f"{sweeps}: sweeps need a column 'heading'")
    odometry = np.column_stack([table.positions, table.headings])
    camera = _mounted(Camera(1, 1, 0, 0), mounting, 0.0) if mounting else None
    result = find_heading(atlas, _all_images(output, table), odometry, camera=camera)
    frame = result.world_T_odometry
    poses = [frame.compose(gtsam.Pose2(*pose)) for pose in odometry]
    numbers = [(pose.x(), pose.y(), pose.theta()) for pose in poses]
    write_csv(
        output.path("headings.csv"),
        ["file", "x", "y", "heading"],
        [(str(file), *pose) for file, pose in zip(table.files, numbers, strict=True)],
    )
    x, y, angle = numbers[-1]
    sigma = math.degrees(result.heading_sigma)
    rows = [
        ("last position", f"{x:.6g}, {y:.6g}"),
        ("last heading", f"{angle:.4f} rad ({math.degrees(angle):.1f} +- {sigma:.2g} degrees)"),
    ]
    results = {"x": x, "y": y, "heading": angle, "heading_sigma": result.heading_sigma}
    output.finish(
        {**results, "world_T_odometry": [frame.x(), frame.y(), frame.theta()]},
        rows,
        lambda: _pages().heading_report(atlas, result, odometry, rows),
    )


def _function(place: str | None) -> Any:
    """The user's descriptor. If it fails on an image, that is an error of the input."""
    from fgnav.core.lazy import find_object

    if place is None:
        return None
    function = find_object(place)
    if not callable(function):
        raise InputError(f"{place} is a {type(function).__name__}, not a function")

    def describe(image: Any) -> Any:
        try:
            return function(image)
        except Exception as error:
            raise InputError(f"{place} failed: {type(error).__name__}: {error}") from error

    describe.__module__, _, describe.__qualname__ = place.rpartition(":")
    return describe


def _pages() -> Any:
    from fgnav.report import internal

    return internal


def _all_images(output: Output, table: "Photographs") -> Iterator[Any]:
    """With a progress bar. A part of them is of no use, so Ctrl-C ends the command."""
    yield from output.progress(table.images(), len(table.positions), "images")
    if output.interrupted:
        raise typer.Abort


def _frames(source: Path, in_order: bool) -> "Frames":
    """Unless their order matters, a folder's images are all that it holds, sorted by name."""
    import numpy as np

    from fgnav.io.internal import Frames, images_in, is_footage, is_video

    if not source.exists():
        raise InputError(f"{source}: there is no such image or folder")
    if is_footage(source) if in_order else source.is_file() and is_video(source):
        return Frames.of(source, None)
    files = sorted(images_in(source)) if source.is_dir() else [source]
    if not files:
        raise InputError(f"{source}: the folder has no images")
    return Frames(files, np.arange(len(files)), np.arange(len(files), dtype=float))


def _mounted(camera: "Camera", place: Sequence[float], tilt: float) -> "Camera":
    """A calibration file's own mounting is often on an IMU, whose z need not point up."""
    import gtsam

    if not all(map(math.isfinite, (*place, tilt))) or abs(tilt) > 1.58:
        raise InputError("the camera's mounting must be finite, and its tilt within pi/2 radians")
    rotation = gtsam.Rot3.Ypr(place[2] - math.pi / 2, 0, tilt - math.pi / 2)
    return replace(camera, body_T_camera=gtsam.Pose3(rotation, [place[0], place[1], 0]))
