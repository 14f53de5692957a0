"""One camera from named values, as ROS, OpenCV, Kalibr, VINS, ORB-SLAM and scripts name them."""

import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io._calibration.camera_set import camera_from_matrix, image_size
from fgnav.io._files.fields import Entry, Fields
from fgnav.io._files.headers import clean
from fgnav.io._files.notes import note
from fgnav.io._files.transforms import transform_from

MATRIX_KEYS = (
    "cameramatrix",
    "k",
    "m",
    "mtx",
    "intrinsicmatrix",
    "intrinsics",
    "intrinsic",
    "camk",
)
DISTORTION_KEYS = (
    *("distortion", "distortioncoefficients", "distortioncoeffs", "distortionparameters"),
    *("d", "dist", "distcoeffs", "distcoeff", "distcoefs", "distcoef", "distcoefficients"),
)
_LISTED = (*DISTORTION_KEYS, "coeffs")
_RECTIFICATION = ("rectificationmatrix", "rectification", "r")
_PROJECTION = ("projectionmatrix", "projection", "p")
_FOCAL_KEYS = ("fx", "fu", "mu", "flx", "f", "focallength")
_GROUPS = ("projectionparameters", "intrinsics", "intrinsic", *DISTORTION_KEYS)
_RADTAN_TERMS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_MODEL_KEYS = ("cameramodel", "distortionmodel", "model", "modeltype", "type", "cameratype")
_MODELS = {
    "radtan": "radtan radialtangential plumbbob rationalpolynomial opencv brownconrady",
    "fisheye": "fisheye equidistant equi kannalabrandt kannalabrandt4 kannalabrandt8 opencvfisheye",
    "pinhole": "pinhole none rectified perspective",
}
# A key that is left over and looks like this would change where a pixel's ray goes.
_LENS_KEY = re.compile(r"dist(?!ance)|coef|radial|tangent|fisheye|^[kps]\d$|^xi$|^omega$")


class Rectified(NamedTuple):
    """What ROS's `R` and `P` say of a camera.

    Attributes:
        lens: That of its rectified images.
        in_pair: The camera itself, in the rectified frame of the first of its pair.
    """

    lens: Camera
    in_pair: gtsam.Pose3

    @property
    def camera_T_rectified(self) -> gtsam.Pose3:
        return gtsam.Pose3(self.in_pair.rotation().inverse(), np.zeros(3))


def lens_fields(entries: Mapping[str, Entry]) -> Fields | None:
    """None unless they hold a camera. Groups may have named terms, such as fx or k1."""
    fields = Fields(entries).flattened(_GROUPS)
    return fields if fields.has(*MATRIX_KEYS, *_FOCAL_KEYS) else None


def camera_from_fields(fields: Fields, place: object) -> Camera:
    """The camera, unmounted. A key of the lens that is not understood is an error."""
    model, matrix = _model(fields), _matrix(fields)
    distortion = _distortion(fields, model or "radtan")
    if model is None and fields.has(*_LISTED) and len(distortion) == 4 and any(distortion):
        note(
            f"{place}: four terms of distortion and no model are taken for k1, k2, p1 and p2; "
            "for a fisheye lens, add distortion_model: equidistant"
        )
    matrix, size = _cropped(fields, matrix, _size(fields))
    _require_understood(fields)
    return camera_from_matrix(matrix, model=model or "radtan", distortion=distortion, size=size)


def rectified_camera(fields: Fields, place: object) -> Rectified | None:
    """None if there is no `P`, or it is all zeros."""
    if not fields.has(*_PROJECTION):
        return None
    try:
        turn = fields.numbers(*_RECTIFICATION) if fields.has(*_RECTIFICATION) else np.zeros(9)
        if not (projection := fields.numbers(*_PROJECTION)).any():
            return None
        if (len(turn), len(projection)) != (9, 12):
            raise InputError("they must be 3x3 and 3x4")
        matrix, size = _cropped(fields, projection.reshape(3, 4)[:, :3], _size(fields))
        lens = camera_from_matrix(matrix, size=size)
        shift = [-projection[3] / projection[0], -projection[7] / projection[5], 0]
        pose = np.column_stack([turn.reshape(3, 3) if turn.any() else np.eye(3), shift])
        return Rectified(lens, transform_from(pose.tolist(), "R"))
    except InputError as error:
        note(f"{place}: R and {fields.spelled(*_PROJECTION)} are not read: {error}")
        return None


def _model(fields: Fields) -> Literal["radtan", "fisheye"] | None:
    """None if no model of distortion is named."""
    named = set()
    for key in filter(fields.has, _MODEL_KEYS):
        name = clean(str(fields.get(key)))
        kind = next((kind for kind, names in _MODELS.items() if name in names.split()), None)
        if kind is None and name:
            raise InputError(
                f"the {fields.spelled(key)} {str(fields.get(key))[:40]!r} is not supported, only a "
                "pinhole with radial-tangential or equidistant distortion"
            )
        named.add(kind)
    keys = filter(fields.has, ("fisheyemodel", "fisheye", "isfisheye", "usefisheye"))
    flags = [fields.get(key) for key in keys]
    if fields.has("modeltype"):  # in VINS, `fisheye` only switches a mask on
        flags = []
    if "fisheye" in named or any(flag in (1, "1", "true") for flag in flags):
        return "fisheye"
    return "radtan" if flags or "radtan" in named else None


def _matrix(fields: Fields) -> Floats:
    if fields.has(*MATRIX_KEYS):
        name, numbers = fields.spelled(*MATRIX_KEYS), fields.numbers(*MATRIX_KEYS)
        if len(numbers) == 9:
            return numbers.reshape(3, 3)
        if len(numbers) != 4:
            raise InputError(f"{name} must be 3x3 or fx, fy, cx, cy, not {len(numbers)} numbers")
        fx, fy, cx, cy = numbers.tolist()
    else:
        fx = fields.number(*_FOCAL_KEYS)
        fy = fields.number("fy", "fv", "mv", "fly", default=fx)
        cx, cy = fields.number("cx", "cu", "u0", "ppx"), fields.number("cy", "cv", "v0", "ppy")
    return np.array([[fx, fields.number("skew", "s", default=0), cx], [0, fy, cy], [0, 0, 1]])


def _distortion(fields: Fields, model: str) -> tuple[float, ...]:
    if fields.has(*_LISTED):
        terms = fields.numbers(*_LISTED).tolist()
    else:
        names: tuple[str, ...] = _RADTAN_TERMS
        if model == "fisheye":  # VINS counts from k2
            names = ("k1", "k2", "k3", "k4") if fields.has("k1") else ("k2", "k3", "k4", "k5")
        count = max((at + 1 for at, name in enumerate(names) if fields.has(name)), default=0)
        count = next(usual for usual in (0, 4, 5, 8) if usual >= count)
        terms = [fields.number(name, default=0) for name in names[:count]]
    most = 4 if model == "fisheye" else 8
    return tuple(terms if any(terms[most:]) else terms[:most])


def _size(fields: Fields) -> tuple[int, int] | None:
    both = ("resolution", "imagesize", "imgsize", "framesize", "dim", "size")
    if fields.has(*both) and isinstance(fields.entries[fields.spelled(*both)].value, list):
        return image_size(fields.numbers(*both))
    width, height = ("imagewidth", "width", "w", "cols"), ("imageheight", "height", "h", "rows")
    if not fields.has(*width, *height):
        return None
    return image_size(np.array([fields.number(*width), fields.number(*height)]))


def _cropped(
    fields: Fields, matrix: Floats, size: tuple[int, int] | None
) -> tuple[Floats, tuple[int, int] | None]:
    """ROS calibrates the full sensor; its images are a region of interest, and binned."""
    matrix, region = matrix.copy(), fields.group("roi")
    *corner, width, height = (
        region.number(name, default=0) for name in ("xoffset", "yoffset", "width", "height")
    )
    if width and height:
        matrix[:2, 2] -= corner
        size = image_size(np.array([width, height]))
    binning = np.array([max(fields.number(f"binning{axis}", default=1), 1) for axis in "xy"])
    matrix[:2] /= binning[:, None]
    return matrix, size and image_size(np.array(size) // binning)


def _require_understood(fields: Fields) -> None:
    for key, value in fields.left_over().items():
        harmless = re.search(r"err|std|dev|sigma|flag|^fix|^zero|^rms", clean(key))
        if _LENS_KEY.search(clean(key)) and not harmless and _holds_numbers(value):
            raise InputError(f"{key[:60]!r} seems to describe the lens, and is not understood")


def _holds_numbers(value: Any) -> bool:
    """Whether there is any number but zero in it."""
    if isinstance(value, dict):
        return _holds_numbers(value["data"] if "data" in value else list(value.values()))
    if isinstance(value, list):
        return any(map(_holds_numbers, value))
    try:
        return float(value) != 0
    except (TypeError, ValueError):
        return False
