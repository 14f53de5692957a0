"""Tables of images with the places where they were taken, and of the places found for them."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Floats, Ints
from fgnav.errors import InputError
from fgnav.factors import AppearanceFix
from fgnav.io._camera.video import video_frames
from fgnav.io._files.images import read_image, write_image
from fgnav.io._files.notes import note
from fgnav.io._files.table import Table, read_table, write_csv
from fgnav.io._files.text import PathLike, write_atomically
from fgnav.scenarios import Survey

_REQUIRED = {"file": ("filename", "image", "path"), "x": ("pan",), "y": ("tilt",)}
_HEADINGS = ("yaw", "theta")
_LARGEST_RADIANS = 7  # a little over a full turn; a first heading beyond it is in degrees


@dataclass(frozen=True)
class Photographs:
    """Images with the places where they were taken, as `train_atlas` takes them.

    Attributes:
        files: n image files, or one video.
        positions: (n, 2), the camera's.
        headings, regions: For each image, if given; the headings in radians.
        frames: (n,), for a video: which of its frames, counted from 0.
    """

    files: list[Path]
    positions: Floats
    headings: Floats | None
    regions: list[str] | None
    frames: Ints | None = field(default=None, kw_only=True)

    def images(self) -> Iterator[NDArray[np.uint8]]:
        """Reads the images in grey, one at a time. `InputError` names a file that is none."""
        if self.frames is None:
            return map(read_image, self.files)
        return chosen_frames(self.files[0], self.frames)


def chosen_frames(video: Path, frames: Ints) -> Iterator[NDArray[np.uint8]]:
    """A frame that cannot be decoded comes as a black one, which no atlas uses or accepts."""
    wanted, shape = set(frames.tolist()), (16, 16)
    for number, image in enumerate(video_frames(video, max(wanted) + 1)):
        if not isinstance(image, InputError):
            shape = image.shape[:2]
        elif number in wanted:
            note(f"frame {number} is taken as blank: {image}")
        if number in wanted:
            yield np.zeros(shape, np.uint8) if isinstance(image, InputError) else image


def read_positions(path: PathLike) -> Photographs:
    """Read a table `file,x,y` with optional `heading` and `region`. Every file must exist,
    relative to the table or in `images/` beside it. Headings are in radians, or in `heading_deg`.

    Raises:
        InputError: A column or an image is missing, or a row is bad; it names the line.
    """
    table = read_table(path).select(_REQUIRED, {"heading": _HEADINGS, "region": ()})
    positions, names = table.matrix(["x", "y"]), table.texts("file")
    files = [_find(Path(path).parent, name) for name in names]
    if missing := [row for row, file in enumerate(files) if file is None]:
        more = f" (nor {len(missing) - 1} more)" if len(missing) > 1 else ""
        cause = f"the image {names[missing[0]][:200]!r} is not beside the table or in images/{more}"
        raise table.error(missing[0], cause)
    found = [file for file in files if file is not None]
    table.require_unique("image", [str(file.resolve()) for file in found])
    headings = _headings(table) if "heading" in table and any(table.texts("heading")) else None
    regions = table.labels("region") if "region" in table and any(table.texts("region")) else None
    return Photographs(found, positions, headings, regions)


def _find(folder: Path, name: str) -> Path | None:
    spellings = (name, name.replace("\\", "/"))
    places = [base / spelling for spelling in spellings for base in (folder, folder / "images")]
    # Unlike Path.is_file, this takes a name that is too long for one that is absent.
    return next((place for place in places if os.path.isfile(place)), None)  # noqa: PTH113


def _headings(table: Table) -> Floats:
    headings = table.numbers("heading", unit="rad")
    if table.stated_unit("heading"):
        return headings
    largest_step = np.abs(np.diff(headings)).max(initial=0)
    if abs(headings[0]) > _LARGEST_RADIANS or largest_step > 2 * _LARGEST_RADIANS:
        row = int(np.argmax(np.abs(headings) > _LARGEST_RADIANS))
        raise table.error(row, f"{headings[row]:g} is no heading in radians; use heading_deg")
    return headings


def write_fixes(path: PathLike, files: Sequence[PathLike], fixes: Sequence[AppearanceFix]) -> None:
    """Write `poses.csv`."""
    header = "file x y sigma_x sigma_y accepted correlation heading sigma_heading region refusal"
    rows = []
    for file, fix in zip(files, fixes, strict=True):
        x, y, *turn = np.sqrt(fix.covariance.diagonal())
        place = [str(file), *fix.position, x, y, int(fix.accepted), fix.covariance[0, 1] / (x * y)]
        rows.append([*place, fix.heading, turn[0] if turn else "", fix.region, fix.refusal])
    write_csv(path, header.split(), rows)


def write_survey(folder: PathLike, survey: Survey) -> list[str]:
    """Write a survey with its truth; returns the arguments of the command that takes it."""
    out = Path(folder)

    def write(table: str, subfolder: str, images: NDArray[np.uint8], poses: Floats) -> None:
        names = [f"{subfolder}/{index:04d}.png" for index in range(len(poses))]
        for name, image in zip(names, images, strict=False):
            write_image(out / name, image)
        header = ["file", "x", "y", "heading"][: 1 + poses.shape[1]]
        write_csv(out / table, header, [(n, *pose) for n, pose in zip(names, poses, strict=True)])

    def poses(positions: Floats, headings: Floats | None) -> Floats:
        return positions if headings is None else np.column_stack([positions, headings])

    write("positions.csv", "images", survey.images, poses(survey.positions, survey.headings))
    write(
        "truth.csv", "test", survey.test_images, poses(survey.test_positions, survey.test_headings)
    )
    if len(survey.sweep_images):
        write("sweeps.csv", "sweeps", survey.sweep_images, survey.sweep_odometry)
        write("sweeps-truth.csv", "sweeps", survey.sweep_images[:0], survey.sweep_truth)
    rows = (" ".join(map(repr, row)) + "\n" for row in survey.camera.matrix.tolist())
    write_atomically(out / "camera.txt", "".join(rows))
    return ["appearance", "train", str(out / "positions.csv")]
