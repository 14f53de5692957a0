"""Videos, through OpenCV's FFmpeg."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np

from fgnav.core.arrays import Floats, Image
from fgnav.core.threads import one_thread
from fgnav.errors import InputError
from fgnav.io._files.text import read_head

_SUFFIXES = {".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".mts"}
_SUFFIXES |= {".ts", ".m2ts", ".h264", ".264", ".h265", ".hevc", ".mjpeg", ".mjpg", ".flv", ".ogv"}
# MP4, Matroska, AVI, an MPEG transport stream, and bare H.264 or H.265.
_SIGNATURES = ((4, b"ftyp"), (0, b"\x1aE\xdf\xa3"), (8, b"AVI "), (0, b"G@"), (0, b"\0\0\0\x01"))


def is_video(path: Path) -> bool:
    if path.suffix.lower() in _SUFFIXES:
        return True
    head = read_head(path, 16)
    return any(head[at:].startswith(mark) for at, mark in _SIGNATURES)


@contextmanager
def _opened(path: Path, *, threads: int = 1) -> Iterator[cv2.VideoCapture]:
    if not path.is_file():
        raise InputError(f"{path}: No such file")
    # More threads take a tenth more in all. They pay only where nothing else is done.
    video = cv2.VideoCapture(str(path.resolve()), cv2.CAP_FFMPEG, [cv2.CAP_PROP_N_THREADS, threads])
    video.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)  # a calibration belongs to the sensor's pixels
    try:
        yield video
    finally:
        video.release()


def scan_video(path: Path) -> tuple[tuple[int, int], Floats]:
    """The size and the times. A header's count is only a guess and rates vary, so it is read."""
    with _opened(path, threads=0) as video:
        read, image = video.read()
        if not read:
            raise InputError(f"{path}: this is not a video that can be read")
        stamps = [video.get(cv2.CAP_PROP_POS_MSEC) / 1e3]
        while video.grab():
            stamps.append(video.get(cv2.CAP_PROP_POS_MSEC) / 1e3)
        if np.any(np.diff(stamps) <= 0):
            stamps = list(np.arange(len(stamps)) / (video.get(cv2.CAP_PROP_FPS) or 1.0))
    return (image.shape[1], image.shape[0]), np.array(stamps)


def video_turns(path: Path) -> int:
    """The quarter turns clockwise that its rotation tag asks for."""
    with _opened(path) as video:
        return round(float(video.get(cv2.CAP_PROP_ORIENTATION_META)) / 90) % 4


def video_frames(path: Path, count: int) -> Iterator[Image | InputError]:
    with _opened(path) as video:
        for _ in range(count):
            read, image = video.read()
            with one_thread():
                grey = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if read else None
            yield InputError(f"{path}: it cannot be read") if grey is None else grey
