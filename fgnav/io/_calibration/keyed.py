"""One camera from named values, as ROS, OpenCV, Kalibr, VINS, ORB-SLAM and scripts name them."""

import re
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from fgnav.core.arrays import Floats, finite_array
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io._calibration.camera_set import camera_from_matrix, image_size
from fgnav.io._files.headers import clean
from fgnav.io._files.notes import note
from fgnav.io._files.transforms import flat_numbers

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


class Fields:
    """Named values, whatever their case and punctuation. It remembers which were asked for."""

    def __init__(self, values: Mapping[Any, Any]) -> None:
        self._items = {clean(str(key)): (str(key), value) for key, value in values.items()}
        for group in _GROUPS:  # these may hold named terms, such as fx or k1
            terms = self._items.get(group, ("", None))[1]
            if isinstance(terms, dict) and "data" not in terms:
                del self._items[group]
                self._items |= {clean(str(key)): (str(key), term) for key, term in terms.items()}
        self._asked: set[str] = set()

    def has(self, *names: str) -> bool:
        return any(self._items.get(name, ("", None))[1] is not None for name in names)

    def get(self, *names: str) -> Any:
        """The value under the first of these names that is present."""
        name = next(filter(self.has, names), None)
        self._asked.add(name or "")
        return None if name is None else self._items[name][1]

    def spelled(self, *names: str) -> str:
        return self._items[next(filter(self.has, names))][0]

    def numbers(self, *names: str) -> Floats:
        return flat_numbers(self.get(*names), self.spelled(*names))

    def number(self, *names: str, default: float | None = None) -> float:
        if not self.has(*names):
            if default is None:
                raise InputError(f"{names[0]} is missing")
            return default
        return float(finite_array(self.get(*names), self.spelled(*names), ()))

    def left_over(self) -> dict[str, Any]:
        return {key: value for name, (key, value) in self._items.items() if name not in self._asked}

    @property
    def holds_camera(self) -> bool:
        return self.has(*MATRIX_KEYS, *_FOCAL_KEYS)


def camera_from_fields(fields: Fields, place: object) -> Camera:
    """The camera, unmounted. A key of the lens that is not understood is an error."""
    model, matrix = _model(fields), _matrix(fields)
    distortion = _distortion(fields, model)
    matrix, size = cropped(fields, matrix, _size(fields))
    _require_understood(fields, bool(distortion), place)
    return camera_from_matrix(matrix, model=model, distortion=distortion, size=size)


def _model(fields: Fields) -> Literal["radtan", "fisheye"]:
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
    flags = [fields.get(key) for key in ("fisheyemodel", "fisheye", "isfisheye", "usefisheye")]
    # In VINS, `fisheye` only switches a mask on.
    flagged = any(flag in (1, "1", "true") for flag in flags) and not fields.has("modeltype")
    return "fisheye" if flagged or "fisheye" in named else "radtan"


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
    listed = (*DISTORTION_KEYS, "coeffs")
    if fields.has(*listed):
        terms = fields.numbers(*listed).tolist()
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
    if fields.has(*both) and isinstance(fields.get(*both), list):
        return image_size(fields.numbers(*both))
    width, height = ("imagewidth", "width", "w", "cols"), ("imageheight", "height", "h", "rows")
    if not fields.has(*width, *height):
        return None
    return image_size(np.array([fields.number(*width), fields.number(*height)]))


def cropped(
    fields: Fields, matrix: Floats, size: tuple[int, int] | None
) -> tuple[Floats, tuple[int, int] | None]:
    """ROS calibrates the full sensor; its images are a region of interest, and binned."""
    matrix, region = matrix.copy(), fields.get("roi")
    if isinstance(region, dict) and region.get("width") and region.get("height"):
        inner = Fields(region)
        matrix[:2, 2] -= [inner.number(f"{axis}offset", default=0) for axis in "xy"]
        size = image_size(np.array([inner.number("width"), inner.number("height")]))
    binning = np.array([max(fields.number(f"binning{axis}", default=1), 1) for axis in "xy"])
    matrix[:2] /= binning[:, None]
    return matrix, size and image_size(np.array(size) // binning)


def _require_understood(fields: Fields, has_distortion: bool, place: object) -> None:
    unread = []
    for key, value in fields.left_over().items():
        harmless = re.search(r"err|std|dev|sigma|flag|^fix|^zero|^rms", clean(key))
        if harmless or not _holds_numbers(value):
            continue
        if _LENS_KEY.search(clean(key)):
            raise InputError(f"{key[:60]!r} seems to describe the lens, and is not understood")
        if isinstance(value, list | dict) and not re.match(r"(r|p|t|rect.*|proj.*)$", clean(key)):
            unread.append(key[:40])
    if unread and not has_distortion:
        note(f"{place}: it is read without distortion; not read: {', '.join(unread[:10])}")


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
