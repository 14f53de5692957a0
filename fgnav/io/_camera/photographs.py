"""A folder of photographs, with the focal length, the times and the positions in their EXIF."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from fgnav.core.arrays import Floats, Image
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io._camera.folders import image_files
from fgnav.io._camera.footage import Stream, grey_frames
from fgnav.io._files.dates import NO_ZONE, parse_date, zone_offset
from fgnav.io._files.notes import counted, note
from fgnav.io._logs.geodetic import GeodeticFixes

# The numbers of EXIF's tags.
_EXIF, _GPS = 0x8769, 0x8825
_TAKEN, _SUBSECONDS, _CHANGED = 0x9003, 0x9291, 0x0132
_ZONES = (0x9011, 0x9010)  # of the time when it was taken, and when it was changed
_GPS_TIME, _GPS_DATE = 7, 29
_FOCAL, _FOCAL_35 = 0x920A, 0xA405
_WIDTH, _HEIGHT = 0xA002, 0xA003
_DENSITY, _DENSITY_UNIT = 0xA20E, 0xA210  # the sensor's pixels in a unit of length, and that unit
_LATITUDE, _LONGITUDE, _BELOW_SEA, _ALTITUDE, _STATUS, _POSITION_ERROR = 2, 4, 5, 6, 9, 31
_MILLIMETRES = {2: 25.4, 3: 10.0, 4: 1.0, 5: 1e-3}  # in each such unit
_DIAGONAL_35 = math.hypot(36, 24)  # of 35 mm film, in millimetres
_ZONE_STEP = 900.0  # seconds
_NO_POSITION = (math.nan,) * 3


@dataclass(frozen=True)
class Photograph:
    """NaN stands for a tag that is absent. `focal` is in lengths of the image's longer side."""

    file: Path
    size: tuple[int, int] = (0, 0)
    time: float = math.nan
    focal: float = math.nan
    place: tuple[float, float, float] = _NO_POSITION
    sigma: float = math.nan
    zone: float | None = None


def read_tags(file: Path) -> Photograph:
    from PIL import Image as Pillow

    try:
        with warnings.catch_warnings(action="ignore"), Pillow.open(file) as image:
            tags, size = image.getexif(), image.size
            exif, gps = {**tags, **tags.get_ifd(_EXIF)}, tags.get_ifd(_GPS)
    except Exception:  # Pillow has no one error for a damaged file; the frame is then bridged
        return Photograph(file)
    sigma = _number(gps.get(_POSITION_ERROR))
    time = _time(exif)
    zone = _zone(exif, gps, time)
    return Photograph(file, size, time, _focal(exif, size), _place(gps), sigma, zone)


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, ZeroDivisionError):
        return math.nan


def _time(exif: dict[int, Any]) -> float:
    date = str(exif.get(_TAKEN) or exif.get(_CHANGED)).strip("\0 ").replace(":", "-", 2)
    fraction = str(exif.get(_SUBSECONDS, "")).strip("\0 ")
    try:
        return parse_date(f"{date}.{fraction}" if fraction.isdigit() else date)
    except InputError:
        return math.nan


def _zone(exif: dict[int, Any], gps: dict[int, Any], time: float) -> float | None:
    """The seconds by which the camera's clock is ahead of UTC: as stated, or by the receiver's."""
    for tag in _ZONES:
        if (offset := zone_offset(str(exif.get(tag, "")).strip("\0 "))) is not None:
            return offset
    try:
        utc = parse_date(str(gps[_GPS_DATE]).strip("\0 ").replace(":", "-"))
        utc += sum(_number(part) * 60 ** (2 - at) for at, part in enumerate(gps[_GPS_TIME]))
        offset = round((time - utc) / _ZONE_STEP) * _ZONE_STEP
    except (KeyError, TypeError, ValueError, OverflowError, InputError):
        return None
    return offset if abs(offset) <= 14 * 3600 else None


def _focal(exif: dict[int, Any], size: tuple[int, int]) -> float:
    """The tags describe the image as it was taken, and it may have been resized since."""
    density = _number(exif.get(_DENSITY)) / _MILLIMETRES.get(exif.get(_DENSITY_UNIT, 2), math.nan)
    longer = max(_number(exif.get(tag)) for tag in (_WIDTH, _HEIGHT))
    by_sensor = _number(exif.get(_FOCAL)) * density / (longer if longer > 0 else max(size))
    # The equivalent focal length goes by the diagonal, and 16:9 is a crop of a sensor of 4:3.
    aspect = min(size) / max(size)
    diagonal = math.hypot(1, 0.75 if aspect < 0.6 else aspect)
    equivalent = _number(exif.get(_FOCAL_35)) / _DIAGONAL_35 * diagonal
    if equivalent > 0 and not abs(by_sensor / equivalent - 1) < 0.15:
        return equivalent
    return by_sensor if 0 < by_sensor < math.inf else math.nan


def _place(gps: dict[int, Any]) -> tuple[float, float, float]:
    def degrees(tag: int, negative: str) -> float:
        parts = gps.get(tag)
        if not isinstance(parts, tuple) or len(parts) != 3:
            return math.nan
        value = sum(_number(part) / 60**at for at, part in enumerate(parts))
        return -value if str(gps.get(tag - 1)).upper().startswith(negative) else value

    if gps.get(_STATUS) == "V":  # the receiver had no fix
        return _NO_POSITION
    sign = -1 if gps.get(_BELOW_SEA) in (1, 3, b"\x01", b"\x03") else 1
    return degrees(_LATITUDE, "S"), degrees(_LONGITUDE, "W"), sign * _number(gps.get(_ALTITUDE))


@dataclass(frozen=True, eq=False)
class PhotoFolder:
    """Photographs in the order taken, with increasing `times`."""

    folder: Path
    photographs: list[Photograph]
    times: Floats

    @property
    def size(self) -> tuple[int, int]:
        return Counter(each.size for each in self.photographs).most_common(1)[0][0]

    def camera(self) -> Camera:
        """A first guess: EXIF has no principal point and no distortion."""
        focals = np.array([each.focal for each in self.photographs])
        if not len(focals := focals[np.isfinite(focals)]) or not min(self.size):
            raise InputError(
                f"{self.folder}: the images' EXIF has no focal length; give a calibration"
            )
        if focals.max() > 1.03 * focals.min():
            raise InputError(
                f"{self.folder}: the focal length changes by {focals.max() / focals.min() - 1:.0%} "
                "between the photographs; one camera at one zoom is needed"
            )
        (width, height), focal = self.size, float(np.median(focals)) * max(self.size)
        return Camera(focal, focal, (width - 1) / 2, (height - 1) / 2, size=self.size)

    def stream(self) -> Stream:
        files = tuple(each.file for each in self.photographs)
        if others := sum(each.size not in (self.size, (0, 0)) for each in self.photographs):
            note(f"{self.folder}: {counted(others, 'photograph')} of another size than the rest")
        decode = partial(_resized, files, self.size)
        return Stream(np.arange(len(files)), self.times, self.size, decode, files)

    def fixes(self) -> GeodeticFixes:
        places, sigmas = zip(*((each.place, each.sigma) for each in self.photographs), strict=True)
        return GeodeticFixes(self.times, np.array(places), typical=np.array(sigmas), above_sea=True)


def read_photo_folder(folder: Path) -> PhotoFolder:
    left_out: list[str] = []
    photographs = [read_tags(file) for file in image_files(folder, left_out)]
    for text in left_out:
        note(text)
    # One zone for all keeps their order, also where some lack the tags.
    zones = [each.zone for each in photographs if each.zone is not None]
    zone = Counter(zones).most_common(1)[0][0] if zones else 0.0
    photographs = [replace(each, time=each.time - zone) for each in photographs]
    timed = sorted((p for p in photographs if not math.isnan(p.time)), key=lambda each: each.time)
    if len(timed) < 0.9 * len(photographs) or len({each.time for each in timed}) == 1 < len(timed):
        note(f"{folder}: EXIF has no times; the photographs are taken in order, a second apart")
        return PhotoFolder(folder, photographs, np.arange(len(photographs), dtype=float))
    if not zones:
        note(NO_ZONE)
    if untimed := len(photographs) - len(timed):
        note(f"{folder}: {counted(untimed, 'photograph')} set aside for having no time in EXIF")
    # EXIF counts whole seconds, and a burst has several photographs in one.
    bursts = [(time, len(list(same))) for time, same in groupby(each.time for each in timed)]
    following = [*(time for time, _ in bursts[1:]), math.inf]
    times = [
        time + min(end - time, 1) * at / count
        for (time, count), end in zip(bursts, following, strict=True)
        for at in range(count)
    ]
    return PhotoFolder(folder, timed, np.array(times))


def _resized(files: tuple[Path, ...], size: tuple[int, int]) -> Iterator[Image | InputError]:
    """Those of the same shape get the usual size. Another shape is a crop, and is bridged."""
    for image in map(grey_frames(files), range(len(files))):
        if not isinstance(image, InputError) and image.shape[::-1] != size:
            across, down = np.divide(size, image.shape[::-1])
            if abs(across / down - 1) < 0.005:
                image = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
        yield image
