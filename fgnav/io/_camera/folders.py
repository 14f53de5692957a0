"""The images of a folder: which files are frames, their order, their numbers and their times."""

import re
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.errors import InputError
from fgnav.io._camera.frames import frame_times
from fgnav.io._files.images import IMAGE_SUFFIXES
from fgnav.io._files.stamps import in_seconds

# Where the TUM, KITTI, EuRoC and MOTChallenge layouts keep the first camera's images.
_SUBFOLDERS = (
    *("images", "rgb", "image_0", "image_2", "image_00/data", "image_02/data"),
    *("mav0/cam0/data", "cam0/data", "data", "img1", "color", "left", "cam0"),
)
_NUMBER = re.compile(r"([0-9]+(?:\.[0-9]+)?)")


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


def image_files(folder: Path, warnings: list[str]) -> list[Path]:
    """One camera's frames, in order. What is left out is named in `warnings`."""
    files = max((images_in(folder / name) for name in (".", *_SUBFOLDERS)), key=len)
    if not files:
        raise InputError(f"{folder}: there are no images here, nor in {', '.join(_SUBFOLDERS)}")
    series = _parallel_series(files)
    if len(series) > 1:
        first = min(series, key=lambda name: ("depth" in name, name))
        warnings.append(f"{folder} holds the series {', '.join(series)}; only {first} is used")
        files = series[first]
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


def _parallel_series(files: list[Path]) -> dict[str, list[Path]]:
    """Series such as `left_*.png` and `right_*.png`, which share most of their frame numbers."""
    parts = {file: _NUMBER.split(file.stem) for file in files}
    values: dict[int, set[str]] = defaultdict(set)
    for split in parts.values():
        for at in range(1, len(split), 2):
            values[at].add(split[at])
    counter = max(values, key=lambda at: (len(values[at]), at), default=1)
    series: dict[str, dict[str, Path]] = defaultdict(dict)
    for file, split in sorted(parts.items()):
        if counter < len(split):
            name = "".join([*split[:counter], "*", *split[counter + 1 :], file.suffix.lower()])
            series[name][split[counter]] = file
    longest = max(series.values(), key=len, default={})
    parallel = {
        name: list(members.values())
        for name, members in series.items()
        if len(members.keys() & longest.keys()) > max(0.8 * len(longest), 1)
    }
    # Many series are rather the rows of a grid, or the minutes of a clock.
    return parallel if len(parallel) <= 4 else {}


def _pattern(file: Path) -> str:
    return _NUMBER.sub("0", file.stem.lower())


def _natural_order(file: Path) -> list[tuple[float, str]]:
    """Numbers by their value: 2 before 10, and 1.25 before 1.5."""
    parts = _NUMBER.split(file.stem.lower())
    return [(float(part) if index % 2 else 0.0, part) for index, part in enumerate(parts)]


def numbers_of(files: list[Path]) -> Ints:
    """The number in each name, if they all have one; else 0, 1, 2 and so on."""
    counted = np.arange(len(files))
    found = [re.fullmatch(r"[^0-9]*0*([0-9]{1,8})[^0-9]*", file.stem) for file in files]
    numbers = np.array([int(match[1]) for match in found if match], dtype=np.int64)
    if len(numbers) < len(files) or np.any(np.diff(numbers) <= 0):
        return counted
    # FFmpeg names a video's frame 0 `frame0001`.
    exported = not files[0].stem.isdigit() and np.array_equal(numbers, counted + 1)
    return counted if exported else numbers


def times_of(files: list[Path], numbers: Ints) -> Floats:
    """From names that are time stamps, else from the layout's list, else 0, 1, 2 and so on."""
    for pattern in (r"[1-9][0-9]{9,18}", r"[0-9]+\.[0-9]+"):
        found = [re.fullmatch(rf"[^0-9]*({pattern})[^0-9]*", file.stem) for file in files]
        stamps = np.array([float(match[1]) for match in found if match])
        dates = all(re.match(r"20\d\d[01]\d[0-3]\d[0-2]\d", m[1]) for m in found if m)
        if len(stamps) == len(files) and np.all(np.diff(stamps) > 0) and not dates:
            return in_seconds(stamps, files[0].parent)
    folder = files[0].parent.resolve()
    lists = [folder / "times.txt"]
    if folder.name.startswith(("image", "data")):
        lists += [folder.parent / name for name in ("times.txt", "timestamps.txt", "data.csv")]
    for listed in filter(Path.is_file, lists):
        return frame_times(listed, numbers, files)
    return np.arange(len(files), dtype=float)


def camera_index(file: Path) -> int | None:
    """Which camera of a calibration a layout's folder stands for, as in `cam1` or `image_02`."""
    folders = file.resolve().parent.parts[-2:]
    named = [re.fullmatch(r"(?:cam|image_0?)([0-9])", name) for name in folders]
    return next((int(match[1]) for match in named if match), None)
