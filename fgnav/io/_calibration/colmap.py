"""COLMAP's `cameras.txt`."""

import re

from fgnav.core.arrays import finite_array
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io._calibration.camera_set import CameraSet, image_size
from fgnav.io._files.notes import note

_LINE = re.compile(r"^[ \t]*\d+[ \t]+([A-Z][A-Z_]+)[ \t]+(\d+[ \t]+\d+[ \t].*)$", re.MULTILINE)
# Each model's count of focal lengths, and of distortion terms. Those are in OpenCV's order.
_MODELS = {
    "SIMPLE_PINHOLE": (1, 0),
    "PINHOLE": (2, 0),
    "SIMPLE_RADIAL": (1, 1),
    "RADIAL": (1, 2),
    "OPENCV": (2, 4),
    "FULL_OPENCV": (2, 8),
    "SIMPLE_RADIAL_FISHEYE": (1, 1),
    "RADIAL_FISHEYE": (1, 2),
    "OPENCV_FISHEYE": (2, 4),
}


def is_colmap(text: str) -> bool:
    return _LINE.search(text) is not None


def parse_colmap(text: str, place: object) -> CameraSet:
    lines = (line.strip() for line in text.split("\n"))
    if others := [x[:40] for x in lines if x and x[0] != "#" and not _LINE.match(x)]:
        note(f"{place}: not read: {', '.join(others[:20])}")
    cameras = tuple(_camera(model, rest.split()) for model, rest in _LINE.findall(text))
    return CameraSet(cameras, placed=False)


def _camera(model: str, words: list[str]) -> Camera:
    if model not in _MODELS:
        raise InputError(f"COLMAP's model {model} is not supported, only {', '.join(_MODELS)}")
    focals, terms = _MODELS[model]
    numbers = finite_array(words, f"a camera of the model {model}", (4 + focals + terms,))
    *focal, cx, cy = numbers[2 : 4 + focals].tolist()
    distortion = numbers[4 + focals :].tolist() + [0.0] * (4 - terms if terms else 0)
    return Camera(
        focal[0],
        focal[-1],
        cx - 0.5,  # COLMAP has the first pixel's centre at 0.5, and OpenCV at 0
        cy - 0.5,
        model="fisheye" if "FISHEYE" in model else "radtan",
        distortion=tuple(distortion),
        size=image_size(numbers[:2]),
    )
