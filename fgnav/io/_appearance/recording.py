"""A recording's images with the camera's trajectory, as positions on a map."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fgnav.core.arrays import Bools, Floats, Image, Ints
from fgnav.errors import InputError
from fgnav.factors.internal import mounting_on_level_body
from fgnav.io._appearance.positions import Photographs, chosen_frames
from fgnav.io._camera.footage import find_frames
from fgnav.io._camera.frames import read_truth
from fgnav.io._camera.video import is_video
from fgnav.io._files.images import read_image
from fgnav.io._files.notes import counted, note
from fgnav.io._files.text import PathLike

# For each axis that points up, those that become the map's x and y. All are right-handed.
_MAP_AXES = {"z": (0, 1), "-z": (1, 0), "y": (2, 0), "-y": (0, 2), "x": (1, 2), "-x": (2, 1)}
_UPRIGHT = 0.7  # the cosine within which a camera counts as standing along an axis


@dataclass(frozen=True)
class Frames:
    """The images of a folder, a list or a video, in the order taken."""

    files: list[Path]
    frame_numbers: Ints
    times: Floats

    @staticmethod
    def of(source: PathLike, times: PathLike | None) -> "Frames":
        if not Path(source).exists():
            raise InputError(f"{source}: there is no such folder, list of images or video")
        warnings: list[str] = []
        frames = Frames(*find_frames(Path(source), times, warnings)[:3])
        for warning in warnings:
            note(warning)
        return frames

    @property
    def in_video(self) -> bool:
        return is_video(self.files[0])

    def names(self) -> list[str]:
        if self.in_video:
            return [f"{self.files[0]}#{number}" for number in self.frame_numbers]
        return [str(file) for file in self.files]

    def images(self) -> Iterator[Image]:
        if self.in_video:
            return chosen_frames(self.files[0], self.frame_numbers)
        return map(read_image, self.files)

    def poses(self, trajectory: PathLike) -> tuple[Floats, Bools]:
        """The camera's poses (m, 4, 4), and which frames have one."""
        path = read_truth(trajectory, self)
        return path.poses, np.isin(self.times, path.times)

    def distances(self, odometry: PathLike) -> list[float | None]:
        """For each frame, the distance from the one before, where odometry covers both."""
        poses, covered = self.poses(odometry)
        positions = np.full((len(covered), 3), np.nan)
        positions[covered] = poses[:, :3, 3]
        steps = np.linalg.norm(np.diff(positions, axis=0, prepend=np.nan), axis=1)
        return [None if math.isnan(step) else step for step in steps.tolist()]


def read_posed_images(
    source: PathLike, trajectory: PathLike, *, times: PathLike | None = None, up: str | None = None
) -> Photographs:
    """The images of a recording that its trajectory covers, with their positions and headings.

    Args:
        source: A folder of images, a list of them, or a video.
        trajectory: The camera's poses in any form that `read_trajectory` takes, such as the
            `trajectory.tum` of `fgnav run`. They are interpolated to the frames' times.
        times: The frames' times in seconds, as for `read_footage`.
        up: The trajectory's axis that points up: `z`, `-y`, and so on. By default it is the one
            along which the camera stands, or else the one along which it moves least. With `z`
            the map has the trajectory's x and y; with `-y`, as in KITTI, its x and z.

    Raises:
        InputError: A file is missing or bad, or the trajectory does not cover the frames.
    """
    if up is not None and up not in _MAP_AXES:
        raise InputError(f"up must be one of {', '.join(_MAP_AXES)}, not {up!r}")
    frames = Frames.of(source, times)
    poses, covered = frames.poses(trajectory)
    if missed := int((~covered).sum()):
        note(f"{trajectory}: it has no pose for {counted(missed, 'frame')}, which training skips")
    if _of_a_body(poses):
        note(f"{trajectory}: these are a body's poses; the camera is taken to look along its x")
        poses = poses @ mounting_on_level_body(None).matrix()
    axes = list(_MAP_AXES[up or _upward(poses)])
    if up is None and axes != [0, 1]:
        x, y = ("xyz"[axis] for axis in axes)
        note(f"{trajectory}: {_upward(poses)} is taken as up; the map's x, y are its {x}, {y}")
    ahead, right = (poses[:, axes, column] @ [1, 1j] for column in (2, 0))
    # The image's rows give a heading to a camera that looks at the floor or the ceiling, too.
    headings = np.angle(np.where(np.abs(ahead) > _UPRIGHT, ahead, 1j * right))
    positions, chosen = poses[:, axes, 3], np.flatnonzero(covered)
    if frames.in_video:
        return Photographs(frames.files, positions, headings, None, frames=chosen)
    return Photographs([frames.files[index] for index in chosen], positions, headings, None)


def _of_a_body(poses: Floats) -> bool:
    """Whether the poses turn about their own z, which points up, and move along their own x."""
    moves = np.einsum("nij,ni->nj", poses[:-1, :3, :3], np.diff(poses[:, :3, 3], axis=0))
    ahead = moves[:, 0].sum() > 0.8 * np.linalg.norm(moves, axis=1).sum()
    turns = np.linalg.norm(np.ptp(poses[:, :2, 0], axis=0)) > 0.3
    return bool(ahead and turns and poses[:, 2, 2].mean() > 0.95)


def _upward(poses: Floats) -> str:
    top, spreads = -poses[:, :3, 1].mean(axis=0), np.ptp(poses[:, :3, 3], axis=0)
    axis = int(np.abs(top).argmax())
    # The top of a camera that looks down lies along the ground.
    along_the_ground = spreads[axis] > max(5 * spreads.min(), spreads.max() / 3)
    if abs(top[axis]) > _UPRIGHT and not along_the_ground:
        return ("-" if top[axis] < 0 else "") + "xyz"[axis]
    return ("x", "-y", "z")[spreads.argmin()]
