"""Folders of images, lists of images, and videos. They are read one frame at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gtsam
import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Floats, Image, Ints
from fgnav.core.images import Deferred
from fgnav.errors import InputError
from fgnav.factors import Camera, Odometry
from fgnav.io._calibration.cameras import read_calibration
from fgnav.io._camera.folders import camera_index, image_files, numbers_of, times_of
from fgnav.io._camera.frames import frame_times, image_column, read_odometry, read_times
from fgnav.io._camera.video import is_video, scan_video, video_frames, video_turns
from fgnav.io._files.damage import decode_log
from fgnav.io._files.images import SENSOR_GREY, decode_image, eight_bit, full_scale_of, image_turns
from fgnav.io._files.notes import collected_notes, counted, note
from fgnav.io._files.table import parse_log
from fgnav.io._files.text import PathLike, is_file, read_head

Decoded = Iterator[NDArray[Any] | InputError]
"""Each image, or the reason why it cannot be read."""

_BRIGHTNESS_SAMPLES = 12  # images of more than 8 bits from which all get one scale
_MOST_OFF_CENTRE = 0.15  # of the image's size; a principal point beyond it is for another size


@dataclass(frozen=True, eq=False)
class Footage:
    """Images with what belongs to them. `images` reads them; none is held here.

    Attributes:
        files: The images, or the one video.
        size: The width and height, in pixels.
        times: (n,), in seconds.
        odometry: For each frame, the step that leads to it. `start` is the odometry's first pose.
        warnings: Stray files, what was assumed, and the frames found unreadable so far.
        stated_mounting: As in `Recording`.
    """

    camera: Camera
    files: tuple[Path, ...]
    size: tuple[int, int]
    times: Floats
    odometry: tuple[Odometry | None, ...]
    start: gtsam.Pose3 | None
    warnings: list[str]
    stated_mounting: gtsam.Pose3 | None = field(default=None, kw_only=True)
    _numbers: Ints | None = field(default=None, kw_only=True, repr=False)
    _turns: int = field(default=0, kw_only=True, repr=False)

    @property
    def frame_numbers(self) -> Ints:
        """(n,): the numbers in the images' names, or else 0, 1, 2 and so on."""
        return np.arange(len(self.times)) if self._numbers is None else self._numbers

    def images(self) -> Iterator[Image | None]:
        """Each frame (rows, columns) in 8-bit grey, as calibrated; None if it cannot be read."""
        stored = _turned_size(self.size, self._turns)
        stream = Stream.of_files(self.files, self.frame_numbers, self.times, stored)
        return stream.turned(self._turns).images(self.warnings)


class Stream(NamedTuple):
    """One sensor's images, wherever they are stored.

    Attributes:
        decode: Starts a pass over them.
        files: The images, or the one video or bag.
        pick: Decodes the one with this index, where that needs none of the others.
    """

    numbers: Ints
    times: Floats
    size: tuple[int, int]
    decode: Callable[[], Decoded]
    files: Sequence[Path]
    pick: Callable[[int], NDArray[Any] | InputError] | None = None

    @staticmethod
    def of_files(
        files: Sequence[Path], numbers: Ints, times: Floats, size: tuple[int, int]
    ) -> "Stream":
        stream = Stream(numbers, times, size, partial(video_frames, files[0], len(times)), files)
        return stream if is_video(files[0]) else stream.picking(grey_frames(files))

    def picking(self, pick: Callable[[int], NDArray[Any] | InputError]) -> "Stream":
        return self._replace(decode=lambda: map(pick, range(len(self.files))), pick=pick)

    def turned(self, turns: int) -> "Stream":
        """By so many quarter turns clockwise."""

        def decode() -> Decoded:
            for image in self.decode():
                yield image if isinstance(image, InputError) else np.rot90(image, -turns).copy()

        size = _turned_size(self.size, turns)
        return self._replace(size=size, decode=decode, pick=None) if turns else self

    def images(self, warnings: list[str]) -> Iterator[Any]:
        """None stands for one that cannot be read, and a warning says why."""
        return (self._checked(*each, warnings) for each in enumerate(self.decode()))

    def deferred(self, warnings: list[str]) -> Iterator[Any]:
        """As `images`, but each is `Deferred` if it can be."""
        if (pick := self.pick) is None:
            return self.images(warnings)

        def read(index: int) -> Any:
            return self._checked(index, pick(index), warnings)

        return (Deferred(partial(read, index)) for index in range(len(self.files)))

    def _checked(self, index: int, image: Any, warnings: list[str]) -> Any:
        if not isinstance(image, InputError) and image.shape[::-1] != self.size:
            file = self.files[min(index, len(self.files) - 1)]
            sizes = f"{size_text(image.shape[::-1])}, not {size_text(self.size)}"
            image = InputError(f"{file}: it is {sizes}")
        if isinstance(image, InputError):
            warnings.append(f"frame {self.numbers[index]} is bridged: {image}")
        return None if isinstance(image, InputError) else image


def is_footage(path: PathLike) -> bool:
    return Path(path).is_dir() or is_video(Path(path)) or _is_image_list(path)


def _is_image_list(path: PathLike) -> bool:
    """A time and an image on each line. Tracks may name images too, but have more columns."""
    with suppress(InputError), collected_notes():
        head = decode_log(read_head(path, 4096), path)
        table = parse_log(head[: head.rfind("\n")] if len(head) > 1000 else head, path)
        is_tracks = table.width == 4 and table.first_row[3][-1:].isdigit()
        return image_column(table) is not None and not is_tracks
    return False


def read_footage(
    source: PathLike,
    camera: PathLike,
    *,
    times: PathLike | None = None,
    odometry: PathLike | None = None,
    odometry_sigma: tuple[float, float] | None = None,
) -> Footage:
    """Open a folder of images, a list of them or a video. The options are `read_recording`'s.

    Without `times`, they come from the video, the list, the file names, or the layout's times.

    Raises:
        InputError: A file is missing or bad, there are no images, the calibration is for another
            size, or the times or the odometry do not fit the frames.
    """
    with collected_notes() as warnings:
        files, numbers, stamps, size = find_frames(Path(source), times, warnings)
        calibration, index = read_calibration(camera, size=size), camera_index(files[0]) or 0
        lens, mounting = calibration.unmounted(index if index < len(calibration.cameras) else 0)
        turns = turns_to_fit(lens, size, files[0], camera)
        start, steps = read_odometry(odometry, odometry_sigma, numbers, stamps, mounting)
    extras: dict[str, Any] = {"stated_mounting": mounting, "_numbers": numbers, "_turns": turns}
    size = _turned_size(size, turns)
    return Footage(lens, tuple(files), size, stamps, tuple(steps), start, warnings, **extras)


def find_frames(
    path: Path, times: PathLike | None, warnings: list[str]
) -> tuple[list[Path], Ints, Floats, tuple[int, int]]:
    """The files, and the frames' numbers, times and size."""
    if not path.is_dir() and not _is_image_list(path):
        size, stamps = scan_video(path)
        numbers = np.arange(len(stamps))
        return [path], numbers, stamps if times is None else frame_times(times, numbers), size
    if path.is_dir():
        numbers = numbers_of(files := _selected(image_files(path, warnings), times))
        own_times = partial(times_of, files, numbers)
    else:
        files, listed = _listed_images(path)
        numbers, own_times = numbers_of(files), partial(np.array, listed)
    stamps = own_times() if times is None else frame_times(times, numbers, files)
    return files, numbers, stamps, first_size(files)


def _selected(files: list[Path], times: PathLike | None) -> list[Path]:
    """A list that names images, as EuRoC's `data.csv` does, selects among a folder's."""
    folder = files[0].parent
    if times is None and folder.name == "data" and is_file(folder.parent / "data.csv"):
        times = folder.parent / "data.csv"
    names = None if times is None else read_times(times).names
    stems = {Path(name).stem for name in names or ()}
    listed = [file for file in files if file.stem in stems] or files
    if others := len(files) - len(listed):
        note(f"{folder}: {counted(others, 'image')} left out, which {times} does not list")
    return listed


def _listed_images(path: Path) -> tuple[list[Path], Floats]:
    """TUM's `rgb.txt`, or EuRoC's `data.csv`, whose images are in `data/` beside it."""
    listed = read_times(path)
    names = listed.names or []
    for folder in (path.parent, path.parent / "data", path.parent / "images"):
        files = [folder / name for name in names]
        if any(map(is_file, files)):
            return files, listed.times
    raise InputError(f"{path}: none of its images, such as {names[0][:200]}, is beside it")


def decoded_file(file: Path) -> NDArray[Any] | InputError:
    try:
        return decode_image(file, SENSOR_GREY)
    except InputError as error:
        return error


def grey_frames(files: Sequence[Path]) -> Callable[[int], Image | InputError]:
    full_scale: float | None = None

    def pick(index: int) -> Image | InputError:
        nonlocal full_scale
        if isinstance(image := decoded_file(files[index]), InputError):
            return image
        if image.dtype != np.uint8 and full_scale is None:
            sample = map(decoded_file, files[:: len(files) // _BRIGHTNESS_SAMPLES + 1])
            full_scale = max(
                full_scale_of(i) for i in (image, *sample) if isinstance(i, np.ndarray)
            )
        return eight_bit(image, full_scale)

    return pick


def size_text(size: tuple[int, ...]) -> str:
    return "x".join(map(str, size))


def _turned_size(size: tuple[int, int], turns: int) -> tuple[int, int]:
    return (size[1], size[0]) if turns % 2 else size


def turns_to_fit(camera: Camera, size: tuple[int, int], file: Path, place: object) -> int:
    """The quarter turns of the file's rotation tag, if the calibration fits only the upright
    images. Otherwise it belongs to the sensor's pixels."""
    turns = video_turns(file) if is_video(file) else image_turns(file)
    upright = _turned_size(size, turns)
    if camera.size is None:
        is_upright = 2 * _off_centre(camera, upright) < _off_centre(camera, size)
    else:
        is_upright = size != camera.size == upright
    if turns:
        form = "upright images, as their rotation tag shows them"
        form = form if is_upright else "images as they are stored, without their rotation tag"
        note(f"{place}: the calibration is taken for the {form}")
    require_fit(camera, upright if is_upright else size, place)
    return turns * is_upright


def _off_centre(camera: Camera, size: tuple[int, int]) -> float:
    return float(np.abs(np.divide([camera.cx, camera.cy], size) - 0.5).max())


def require_fit(camera: Camera, size: tuple[int, int], place: object) -> None:
    if camera.size is not None and camera.size != size:
        hint = "; no rotation tag says which way they are turned" * (camera.size == size[::-1])
        raise InputError(
            f"{place}: the camera is for {size_text(camera.size)} pixels, the images are "
            f"{size_text(size)}{hint}"
        )
    if camera.size is None and _off_centre(camera, size) > _MOST_OFF_CENTRE:
        raise InputError(
            f"{place}: the principal point ({camera.cx:g}, {camera.cy:g}) is far from the centre "
            f"of the {size_text(size)} images; were they resized or turned? If not, state the size "
            "in YAML"
        )


def first_size(files: list[Path]) -> tuple[int, int]:
    sizes: list[tuple[int, int]] = []
    for image in map(decoded_file, files):
        if not isinstance(image, InputError):
            sizes.append((image.shape[1], image.shape[0]))
            if sizes.count(sizes[-1]) == 2:
                return sizes[-1]
    if not sizes:
        raise InputError(f"{files[0].parent}: none of the images can be read")
    return sizes[0]
