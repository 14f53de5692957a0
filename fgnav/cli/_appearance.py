"""`fgnav appearance train`, `locate` and `heading`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fgnav.cli._common import DEFAULT_OUT, NoReport, Out, Output, Seed
from fgnav.errors import InputError

if TYPE_CHECKING:
    from fgnav.factors import Camera

app = typer.Typer(help="Position from appearance.", rich_markup_mode=None)

Model = Annotated[Path, typer.Argument(metavar="MODEL", help="The model.npz of 'train'.")]

_FIGURES = ["region", "images", "mean error", "95% below", "in 95% ellipse", "accepted"]


@app.command()
def train(
    positions: Annotated[
        Path,
        typer.Argument(metavar="POSITIONS.csv", help="file,x,y; optional heading and region."),
    ],
    out: Out = DEFAULT_OUT,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="kernel, or network for the paper's.")
    ] = "kernel",
    camera: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The calibration, to allow for small turns.")
    ] = None,
    tilt: Annotated[
        float, typer.Option(metavar="RAD", help="With --camera: how far it looks up from level.")
    ] = 0.0,
    seed: Seed = 0,
    no_report: NoReport = False,
) -> None:
    """Learn positions from images, and report the error at held-out ones."""
    import numpy as np
    from rich.console import Console

    from fgnav import io
    from fgnav.appearance import train_atlas

    settings = {"positions": positions, "method": method, "camera": camera, "tilt": tilt}
    output = Output(out, "appearance train", settings, no_report=no_report, seed=seed)
    target, table = output.path("model.npz"), io.read_positions(positions)
    if tilt and camera is None:
        raise InputError("--tilt needs --camera")
    lens = _mounted(io.read_camera(camera), (0, 0, 0), tilt) if camera else None
    spinner = Console(stderr=True).status("training")

    def images() -> Iterator[Any]:
        yield from _all_images(output, table.files)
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
        )
    except InputError as error:
        raise InputError(f"{positions}: {error}") from error
    finally:
        spinner.stop()
    io.write_atlas(target, atlas)

    regions, rows = {}, []
    for name, held in atlas.held_out.items():
        mean, worst = held.errors.mean(), np.quantile(held.errors, 0.95)
        inside, accepted = held.inside[held.accepted].mean(), held.accepted.mean()
        regions[name] = {
            "images": len(held.errors),
            "held_out_error": mean,
            "held_out_error_95": worst,
            "inside_95": inside,
            "accepted": accepted,
        }
        shares = (f"{inside:.1%}", f"{accepted:.1%}")
        rows.append((name, len(held.errors), f"{mean:.3g}", f"{worst:.3g}", *shares))
    errors = np.concatenate([held.errors for held in atlas.held_out.values()])
    results = {"images": len(errors), "held_out_error": errors.mean(), "regions": regions}
    output.finish(
        {**results, "warnings": atlas.warnings},
        rows,
        lambda: _pages().training_report(atlas, rows, _FIGURES),
        header=_FIGURES,
    )


@app.command()
def locate(
    model: Model,
    images: Annotated[list[Path], typer.Argument(metavar="IMAGE...", help="Files or folders.")],
    out: Out = DEFAULT_OUT,
    no_report: NoReport = False,
) -> None:
    """Say where each image was taken, or refuse it."""
    from fgnav.io import read_atlas, read_image
    from fgnav.io.internal import write_fixes

    settings = {"model": model, "images": images}
    output = Output(out, "appearance locate", settings, no_report=no_report)
    files = [file for source in images for file in _image_files(source)]
    atlas, fixes = read_atlas(model), []
    for file in output.progress(files, len(files), "images"):
        image = read_image(file)
        try:
            fixes.append(atlas.locate(image))
        except InputError as error:
            raise InputError(f"{file}: {error}") from error
    done = files[: len(fixes)]
    write_fixes(output.path("poses.csv"), done, fixes)
    pairs = zip(done, fixes, strict=True)
    warnings = [f"{file} is refused: {fix.refusal}" for file, fix in pairs if not fix.accepted]
    counts = {"images": len(fixes), "accepted": len(fixes) - len(warnings)}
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
) -> None:
    """Find heading and position from turns on the spot at two to four places."""
    import gtsam
    import numpy as np

    from fgnav import io
    from fgnav.appearance import find_heading
    from fgnav.factors import Camera
    from fgnav.io.internal import write_csv

    settings = {"model": model, "sweeps": sweeps, "mounting": mounting}
    output = Output(out, "appearance heading", settings, no_report=no_report)
    atlas, table = io.read_atlas(model), io.read_positions(sweeps)
    if table.headings is None:
        raise InputError(f"{sweeps}: sweeps need a column 'heading'")
    odometry = np.column_stack([table.positions, table.headings])
    camera = _mounted(Camera(1, 1, 0, 0), mounting, 0.0) if mounting else None
    result = find_heading(atlas, _all_images(output, table.files), odometry, camera=camera)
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


def _pages() -> Any:
    from fgnav.report import internal

    return internal


def _all_images(output: Output, files: Sequence[Path]) -> Iterator[Any]:
    """With a progress bar. A part of them is of no use, so Ctrl-C ends the command."""
    from fgnav.io import read_image

    yield from map(read_image, output.progress(files, len(files), "images"))
    if output.interrupted:
        raise typer.Abort


def _image_files(source: Path) -> list[Path]:
    from fgnav.io.internal import images_in

    if not source.exists():
        raise InputError(f"{source}: there is no such image or folder")
    if not source.is_dir():
        return [source]
    files = images_in(source)
    if not files:
        raise InputError(f"{source}: the folder has no images")
    return sorted(files)


def _mounted(camera: "Camera", place: Sequence[float], tilt: float) -> "Camera":
    """A calibration file's own mounting is often on an IMU, whose z need not point up."""
    import gtsam

    if not all(map(math.isfinite, (*place, tilt))) or abs(tilt) > 1.58:
        raise InputError("the camera's mounting must be finite, and its tilt within pi/2 radians")
    rotation = gtsam.Rot3.Ypr(place[2] - math.pi / 2, 0, tilt - math.pi / 2)
    return replace(camera, body_T_camera=gtsam.Pose3(rotation, [place[0], place[1], 0]))
