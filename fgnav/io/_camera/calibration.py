"""Camera calibration files, told apart by their content."""

import re
from functools import partial
from typing import Any

import numpy as np
import yaml

from fgnav.core.arrays import Floats, finite_array
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io._files.documents import parse_yaml
from fgnav.io._files.table import read_table
from fgnav.io._files.text import PathLike, read_text, write_atomically

_MAX_BYTES = 1 << 24
_KITTI_ROW = re.compile(r"^\s*(P\d|P_rect_0\d):?\s+(.*)$", re.MULTILINE)
_YAML_KEY = re.compile(r"^\s*(camera_?matrix|intrinsics|K|M)\s*:", re.MULTILINE | re.IGNORECASE)
_MODELS = {
    "radtan": ("radtan", "radial-tangential", "plumb_bob", "rational_polynomial", "none", ""),
    "fisheye": ("fisheye", "equidistant", "equi", "kannala_brandt"),
}


def read_camera(path: PathLike) -> Camera:
    """Read a 3x3 matrix, KITTI's `calib.txt`, GTSAM's line, or OpenCV, ROS or Kalibr YAML.

    Of several cameras in a file, the first is taken. The mounting is the identity.
    """
    text = read_text(path, limit=_MAX_BYTES)
    if _YAML_KEY.search(text):
        # OpenCV writes a directive and tags that are not YAML.
        cleaned = re.sub(r"^%YAML.*$|!!opencv-\w+", "", text, flags=re.MULTILINE)
        build = partial(_from_yaml, parse_yaml(cleaned, path))
    elif row := _KITTI_ROW.search(text):
        build = partial(_from_projection, row[2].split())
    else:
        table = read_table(path)
        build = partial(_from_numbers, table.matrix(range(table.width)))
    try:
        return build()
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def write_camera(path: PathLike, camera: Camera) -> None:
    """Write the calibration, without the mounting, as ROS `camera_info` YAML."""
    distortion = list(camera.distortion) or [0.0] * 4
    model = "rational_polynomial" if len(distortion) == 8 else "plumb_bob"
    if camera.model == "radtan" and len(distortion) == 4:
        distortion.append(0.0)
    document = {
        **dict(zip(("image_width", "image_height"), camera.size or (), strict=False)),
        "camera_matrix": {"rows": 3, "cols": 3, "data": camera.matrix.ravel().tolist()},
        "distortion_model": "equidistant" if camera.model == "fisheye" else model,
        "distortion_coefficients": {"rows": 1, "cols": len(distortion), "data": distortion},
    }
    write_atomically(path, yaml.safe_dump(document, sort_keys=False, default_flow_style=None))


def _from_projection(entries: list[str]) -> Camera:
    return _from_numbers(finite_array(entries, "the projection matrix", (12,))[None])


def _from_numbers(numbers: Floats) -> Camera:
    if numbers.shape in ((1, 5), (1, 6)):
        fx, fy, skew, cx, cy = numbers[0, :5].tolist()
        return Camera(fx, fy, cx, cy, skew=skew)
    if numbers.shape in ((3, 3), (1, 9), (3, 4), (1, 12)):
        return _from_matrix(numbers.reshape(3, -1)[:, :3])
    rows, columns = numbers.shape
    raise InputError(f"expected a 3x3 matrix or 'fx fy skew cx cy', found {rows}x{columns} numbers")


def _from_matrix(matrix: Floats, **lens: Any) -> Camera:
    if not np.allclose([matrix[1, 0], *matrix[2]], [0, 0, 0, 1], atol=1e-9):
        hint = "; is it transposed?" if np.allclose(matrix[:, 2], [0, 0, 1]) else ""
        raise InputError(f"a camera matrix is [fx skew cx; 0 fy cy; 0 0 1], and this is not{hint}")
    (fx, skew, cx), (_, fy, cy) = matrix[:2].tolist()
    return Camera(fx, fy, cx, cy, skew=skew, **lens)


def _from_yaml(document: Any) -> Camera:
    if isinstance(document, dict) and isinstance(document.get("cam0"), dict):
        document = document["cam0"]
    if not isinstance(document, dict):
        raise InputError("expected a YAML mapping with the camera's calibration")
    fields = {str(key).lower().replace("_", ""): value for key, value in document.items()}

    def first(*names: str) -> Any:
        value = next((fields[name] for name in names if fields.get(name) is not None), None)
        return value.get("data") if isinstance(value, dict) else value

    projection = str(first("cameramodel") or "pinhole").lower()
    if projection not in ("pinhole", "fisheye"):
        raise InputError(f"the camera model {projection!r} is not supported, only pinhole")
    named = str(first("distortionmodel") or "").lower()
    fisheye = projection == "fisheye" or first("fisheyemodel") in (1, True)
    model = "fisheye" if fisheye else next((m for m, n in _MODELS.items() if named in n), None)
    if model is None:
        raise InputError(f"the distortion model {named!r} is not supported")
    listed = first(
        "distortioncoefficients", "distortioncoeffs", "distcoeffs", "distcoeff", "dist", "d"
    )
    distortion = _flat(listed or [], "the distortion")
    if not distortion[8:].any():
        distortion = distortion[:8]
    size = first("resolution") or [first("imagewidth", "width"), first("imageheight", "height")]
    lens = {"model": model, "distortion": tuple(distortion), "size": None}
    if size != [None, None]:
        lens["size"] = tuple(int(side) for side in finite_array(size, "the image size", (2,)))
    if (intrinsics := first("intrinsics")) is not None:
        fx, fy, cx, cy = finite_array(intrinsics, "intrinsics", (4,))
        return _from_matrix(np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), **lens)
    matrix = _flat(first("cameramatrix", "k", "m") or [], "the camera matrix")
    return _from_matrix(finite_array(matrix, "the camera matrix", (9,)).reshape(3, 3), **lens)


def _flat(value: Any, name: str) -> Floats:
    nested = isinstance(value, list) and value and isinstance(value[0], list)
    return finite_array(value, name, (None, None) if nested else (None,)).ravel()
