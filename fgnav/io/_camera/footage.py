"""Folders of images, and videos. They are read one frame at a time."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Image, Ints
from fgnav.errors import InputError
from fgnav.factors import Camera, Odometry
from fgnav.io._camera.calibration import read_camera
from fgnav.io._camera.recording import frame_times, read_odometry
from fgnav.io._files.images import read_image
from fgnav.io._files.text import PathLike

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".pgm", ".ppm", ".pnm", ".bmp", ".tif", ".tiff", ".webp"}
_VIDEOS = {".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".mts"}
# Where the TUM, KITTI and EuRoC layouts keep the first camera's images.
_SUBFOLDERS = (
    "images",
    "rgb",
    "image_0",
    "image_2",
    "image_00/data",
    "image_02/data",
    "mav0/cam0/data",
    "cam0/data",
    "data",
)


@dataclass(frozen=True, eq=False)
class Footage:
    """Images with what belongs to them. `images` reads them; none is held here.

    Attributes:
        files: The images, or the one video.
        odometry: For each frame, the step that leads to it. `start` is the odometry's first pose.
        warnings: Stray files, and the frames found unreadable so far.
    """

    camera: Camera
    files: tuple[Path, ...]
    size: tuple[int, int]
    times: Floats
    odometry: tuple[Odometry | None, ...]
    start: gtsam.Pose3 | None
    warnings: list[str]

    @property
    def frame_numbers(self) -> Ints:
        return np.arange(len(self.times))

    def images(self) -> Iterator[Image | None]:
        """Each frame in 8-bit grey, or None if it cannot be read."""
        if self.files[0].suffix.lower() in _VIDEOS:
            video = _open_video(self.files[0])
            try:
                for number in range(len(self.times)):
                    read, image = video.read()
                    if not read:
                        self.warnings.append(f"frame {number} of the video cannot be read")
                    yield cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if read else None
            finally:
                video.release()
            return
        for number, file in enumerate(self.files):
            try:
                image = read_image(file)
                if image.shape[::-1] != self.size:
                    raise InputError(
                        f"{file}: it is {_size(image.shape[::-1])}, not {_size(self.size)}"
                    )
            except InputError as error:
                self.warnings.append(f"frame {number} is bridged: {error}")
                image = None
            yield image


def is_footage(path: PathLike) -> bool:
    return Path(path).is_dir() or Path(path).suffix.lower() in _VIDEOS


def read_footage(
    source: PathLike,
    camera: PathLike,
    *,
    times: PathLike | None = None,
    odometry: PathLike | None = None,
    odometry_sigma: tuple[float, float] | None = None,
) -> Footage:
    """Open a folder of images or a video. The options are those of `read_recording`.

    Without `times`, they come from the video, the file names, or the layout's list of times.
    """
    lens, path, warnings = read_camera(camera), Path(source), list[str]()
    if path.is_dir():
        files = _image_files(path, warnings)
        size, own_times = _first_size(files), _times_of(files)
    else:
        files, (size, own_times) = [path], _scan_video(path)
    _require_fit(lens, size, camera)
    numbers = np.arange(len(own_times))
    stamps = own_times if times is None else frame_times(times, numbers)
    start, steps = read_odometry(odometry, odometry_sigma, numbers, stamps)
    return Footage(lens, tuple(files), size, stamps, tuple(steps), start, warnings)


def _size(size: tuple[int, ...]) -> str:
    return "x".join(map(str, size))


def _require_fit(camera: Camera, size: tuple[int, int], path: PathLike) -> None:
    if camera.size is not None and camera.size != size:
        raise InputError(
            f"{path}: the camera is for {_size(camera.size)} pixels, the images are {_size(size)}"
        )
    if camera.size is None and np.abs(np.divide([camera.cx, camera.cy], size) - 0.5).max() > 0.15:
        raise InputError(
            f"{path}: the principal point ({camera.cx:g}, {camera.cy:g}) is far from the centre of "
            f"the {_size(size)} images; were they resized? If not, state the size in YAML"
        )


def images_in(folder: Path) -> list[Path]:
    try:
        entries = list(folder.iterdir()) if folder.is_dir() else []
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from error
    return [
        e
        for e in entries
        if e.suffix.lower() in IMAGE_SUFFIXES and e.name[0] != "." and not e.is_dir()
    ]


def _image_files(folder: Path, warnings: list[str]) -> list[Path]:
    files = max((images_in(folder / name) for name in (".", *_SUBFOLDERS)), key=len)
    if not files:
        raise InputError(f"{folder}: there are no images here, nor in {', '.join(_SUBFOLDERS)}")
    # Frames are numbered; among numbered files, a `mask.png` or `plot.png` is none.
    pattern, count = Counter(map(_pattern, files)).most_common(1)[0]
    if "0" in pattern and count > len(files) / 2:
        stray = [
            f
            for f in files
            if "0" not in _pattern(f) or (_pattern(f) != pattern and count > 0.8 * len(files))
        ]
        warnings += [
            f"{file} is not named like the frames, and is left out" for file in sorted(stray)
        ]
        files = sorted(set(files) - set(stray))
    return sorted(files, key=_natural_order)


def _pattern(file: Path) -> str:
    return re.sub(r"[0-9]+(\.[0-9]+)?", "0", file.stem.lower())


def _natural_order(file: Path) -> list[tuple[float, str]]:
    """Numbers by their value: 2 before 10, and 1.25 before 1.5."""
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", file.stem.lower())
    return [(float(part) if index % 2 else 0.0, part) for index, part in enumerate(parts)]


def _first_size(files: list[Path]) -> tuple[int, int]:
    sizes: list[tuple[int, int]] = []
    for file in files:
        try:
            height, width = read_image(file).shape
        except InputError:
            continue
        sizes.append((width, height))
        if sizes.count(sizes[-1]) == 2:
            return sizes[-1]
    if not sizes:
        raise InputError(f"{files[0].parent}: none of the images can be read")
    return sizes[0]


def _times_of(files: list[Path]) -> Floats:
    numbers = np.arange(len(files))
    for pattern, unit in ((r"([0-9]{18,19})", 1e9), (r"([0-9]+\.[0-9]+)", 1.0)):
        found = [re.fullmatch(rf"[^0-9]*{pattern}", file.stem) for file in files]
        stamps = np.array([float(match[1]) / unit for match in found if match])
        if len(stamps) == len(files) and np.all(np.diff(stamps) > 0):
            return stamps
    folder = files[0].resolve().parent
    for listed in (
        folder / "times.txt",
        folder.parent / "times.txt",
        folder.parent / "timestamps.txt",
    ):
        if listed.is_file() and (
            listed.parent == folder or folder.name.startswith(("image", "data"))
        ):
            named = [int(file.stem) for file in files if re.fullmatch(r"[0-9]{1,9}", file.stem)]
            distinct = len(set(named)) == len(files)
            return frame_times(listed, np.array(named) if distinct else numbers)
    return numbers.astype(float)


def _open_video(path: Path) -> cv2.VideoCapture:
    if not path.is_file():
        raise InputError(f"{path}: No such file")
    return cv2.VideoCapture(str(path.resolve()), cv2.CAP_FFMPEG)


def _scan_video(path: Path) -> tuple[tuple[int, int], Floats]:
    """A header's frame count is only a guess, and frame rates vary; so go through it once."""
    video = _open_video(path)
    try:
        read, image = video.read()
        if not read:
            raise InputError(f"{path}: this is not a video that can be read")
        stamps = [video.get(cv2.CAP_PROP_POS_MSEC) / 1e3]
        while video.grab():
            stamps.append(video.get(cv2.CAP_PROP_POS_MSEC) / 1e3)
        if np.any(np.diff(stamps) <= 0):
            stamps = list(np.arange(len(stamps)) / (video.get(cv2.CAP_PROP_FPS) or 1.0))
    finally:
        video.release()
    return (image.shape[1], image.shape[0]), np.array(stamps)
