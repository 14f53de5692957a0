"""Camera calibration files, told apart by their content."""

import io
import re
import zipfile
from dataclasses import replace
from typing import Any

import gtsam
import numpy as np
import yaml

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io._calibration.camera_set import (
    CameraSet,
    camera_from_matrix,
    camera_from_projection,
    mounted,
)
from fgnav.io._calibration.colmap import is_colmap, parse_colmap
from fgnav.io._calibration.documents import parse_document
from fgnav.io._calibration.kitti import is_kitti, parse_kitti
from fgnav.io._calibration.opencv import parse_any_yaml, parse_opencv_xml
from fgnav.io._files.cells import is_number
from fgnav.io._files.documents import parse_json, parse_toml
from fgnav.io._files.fields import Fields
from fgnav.io._files.notes import note
from fgnav.io._files.table import Table, parse_table
from fgnav.io._files.text import PathLike, decode_text, read_bytes, write_atomically

_MAX_BYTES = 1 << 24  # no calibration is larger
_EXPECTED = (
    "expected a camera's calibration: a 3x3 matrix, or a file of OpenCV, ROS, Kalibr, EuRoC, "
    "KITTI, ORB-SLAM, VINS or COLMAP"
)
_YAML_KEY = re.compile(r"^[ \t]*[\w.]+[ \t]*:(\s|$)", re.MULTILINE)
_TOML_KEY = re.compile(r"^[ \t]*[\w.]+[ \t]*=", re.MULTILINE)


def read_camera(path: PathLike) -> Camera:
    """Read a 3x3 matrix, or a calibration as the usual tools save it; see the page on formats.

    Of several cameras in a file, the first is taken. The mounting is the identity.

    Raises:
        InputError: The file is missing or is no calibration, or its lens model is not supported.
    """
    return read_calibration(path).unmounted(0)[0]


def read_cameras(path: PathLike) -> tuple[Camera, ...]:
    """Read all cameras of a calibration, with their mountings in metres.

    They are mounted on the body or the IMU if the file says how, and otherwise relative to the
    first camera.

    Raises:
        InputError: As `read_camera` does, or the file does not say where its further cameras are.
    """
    calibration = read_calibration(path)
    if len(calibration.cameras) > 1 and not calibration.placed:
        raise InputError(f"{path}: it does not say where its cameras are relative to each other")
    return calibration.cameras


def read_calibration(path: PathLike, *, size: tuple[int, int] | None = None) -> CameraSet:
    """The images' `size` decides between KITTI's rectified and unrectified cameras."""
    data = read_bytes(path, limit=_MAX_BYTES)
    try:
        if data.startswith((b"PK\x03\x04", b"\x93NUMPY")):
            return parse_document(_arrays(data), path)
        try:
            text = decode_text(data, path)
        except InputError as error:
            raise InputError(f"{error}; {_EXPECTED}") from error
        return _parse(text, path, size)
    except InputError as error:
        named = str(error).startswith((f"{path}:", f"{path},"))
        raise InputError(str(error) if named else f"{path}: {error}") from error


def _parse(text: str, path: PathLike, size: tuple[int, int] | None) -> CameraSet:
    start = text.lstrip()
    if is_kitti(text):
        return parse_kitti(text, size, path)
    if is_colmap(text):
        return parse_colmap(text, path)
    document: Any
    if start.startswith("<"):
        if "<opencv_storage" not in text:
            raise InputError(f"this XML is not OpenCV's; {_EXPECTED}")
        document = parse_opencv_xml(start, path)
    elif start.startswith(("{", "[[")) or re.match(r"\[\s+\[", start):
        document = parse_json(text, path) if '"' in text or "," in text else _printed(text)
        document = {"K": document} if isinstance(document, list) else document
    elif re.search(r"^camera matrix\s*$", text, re.MULTILINE):
        document = _ost(text, path)
    elif _YAML_KEY.search(text) and not _is_titled_matrix(text):
        document = parse_any_yaml(text, path)
        if sum(bool(_YAML_KEY.search(part)) for part in re.split(r"(?m)^---", text)) > 1:
            note(f"{path}: only the first of its YAML documents is read")
    elif _TOML_KEY.search(text) and not start.startswith("sep="):
        document = parse_toml(text, path)
    else:
        return _from_table(text, path)
    return parse_document(document, path)


def _is_titled_matrix(text: str) -> bool:
    """Whether bare rows of numbers follow a line such as `Camera: front`."""
    rows = [re.split(r"[\s,;]+", line.strip()) for line in text.split("\n")]
    return "[" not in text and any(len(row) > 2 and all(map(is_number, row)) for row in rows)


def _printed(text: str) -> list[str]:
    """A matrix as NumPy prints it."""
    return re.sub(r"[\[\]]", " ", text).split()


def _arrays(data: bytes) -> dict[str, Any]:
    """NumPy's `.npz` or `.npy`. Arrays of objects, such as a list of poses, are not unpickled."""

    def plain(stream: Any) -> Any:
        npy = np.lib.format
        is_first_version = npy.read_magic(stream)[0] == 1
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, by_columns, kind = read_header(stream)
        if kind.hasobject:
            return None
        values = np.frombuffer(stream.read(_MAX_BYTES), kind)
        return values.reshape(shape, order="F" if by_columns else "C").squeeze().tolist()

    try:
        if not data.startswith(b"PK"):
            return {"K": plain(io.BytesIO(data))}
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
                raise InputError(f"unpacked, it passes the limit of {_MAX_BYTES >> 20} MiB")
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays = {name[:-4]: plain(archive.open(name)) for name in names}
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy's header parser each have their own
        raise InputError(f"NumPy's arrays in it cannot be read: {str(error)[:200]}") from error
    return arrays


def _ost(text: str, path: PathLike) -> dict[str, Any]:
    """ROS's `ost.txt`: each name has its numbers on the lines below, and each camera a section."""
    cameras: list[dict[str, Any]] = [{}]
    values: list[str] = []
    for line in (line.strip() for line in text.split("\n")):
        if not line or line.startswith(("#", "[")):
            continue
        if is_number(line.split()[0]):
            values += line.split()
            continue
        if line in cameras[-1]:
            cameras.append({})
        values = cameras[-1][line] = []
    for camera in cameras:
        camera.update({name: words[0] for name, words in camera.items() if len(words) == 1})
        # Its writer names no model, and gives a pinhole lens five terms or more.
        if len(camera.get("distortion", ())) == 4:
            camera["distortion_model"] = "equidistant"
            note(f"{path}: four terms of distortion are taken for a fisheye lens, as ROS writes it")
    return {"cameras": cameras}


def _from_table(text: str, path: PathLike) -> CameraSet:
    try:
        table = parse_table(text, path)
        if (named := _named_values(table)) is not None:
            return parse_document(named, path)
        numbers = table.matrix(range(table.width))
    except InputError as error:
        raise InputError(f"{error}; {_EXPECTED}") from error
    if len(table) == 1 and any(
        not h.comment and len(h.cells) == table.width for h in table.header_lines
    ):
        raise InputError(f"its columns {', '.join(table.header_lines[0].cells)[:200]} have no fx")
    return _from_numbers(numbers)


def _named_values(table: Table) -> dict[str, Any] | None:
    """A header over one row, or a name before each value."""
    if table.width == 2 and not is_number(table.first_row[0]):
        return dict(zip(table.texts(0), table.numbers(1).tolist(), strict=True))
    for header_line in (h for each in table.header_lines for h in each.alignments(table.width)):
        names = [re.sub(r"\s*[(\[].*", "", cell) for cell in header_line.cells]
        if len(names) == table.width and Fields.of(dict.fromkeys(names, 1)).has("fx", "fu", "f"):
            if len(table) > 1:
                note(f"{table.path}: only the first of its {len(table)} rows is read")
            cells = [table.texts(at)[0] for at in range(table.width)]
            values = [cell.replace(",", ".") if is_number(cell) else cell for cell in cells]
            return dict(zip(names, values, strict=True))
    return None


def _from_numbers(numbers: Floats) -> CameraSet:
    rows, columns = numbers.shape
    if (rows, columns) in ((1, 5), (1, 6)):
        fx, fy, skew, cx, cy, *baseline = numbers[0].tolist()
        if abs(skew) > 0.05 * abs(fx):
            raise InputError("expected 'fx fy skew cx cy'; for other values, add a header")
        left = Camera(fx, fy, cx, cy, skew=skew)
        shifts = [gtsam.Pose3(gtsam.Rot3(), np.array([b, 0, 0])) for b in baseline if b]
        return CameraSet((left, *(replace(left, body_T_camera=shift) for shift in shifts)))
    if (rows, columns) in ((3, 3), (1, 9)):
        return CameraSet((camera_from_matrix(numbers.reshape(3, 3)),))
    if (rows, columns) == (3, 4) or (columns == 12 and rows <= 4):
        cameras = [camera_from_projection(matrix) for matrix in numbers.reshape(-1, 3, 4)]
        return CameraSet(mounted(cameras, gtsam.Pose3()))
    raise InputError(f"found {rows}x{columns} numbers; {_EXPECTED}")


def write_camera(path: PathLike, camera: Camera) -> None:
    """Write the calibration, without the mounting, as ROS `camera_info` YAML.

    Rectifying by it only undistorts. A size that is not known is written as zeros.

    Raises:
        InputError: The file cannot be written.
    """
    distortion = list(camera.distortion) or [0.0] * 4
    model = "rational_polynomial" if len(distortion) == 8 else "plumb_bob"
    if camera.model == "radtan" and len(distortion) == 4:
        distortion.append(0.0)

    def matrix(values: Any) -> dict[str, Any]:
        rows, cols = np.shape(values)
        return {"rows": rows, "cols": cols, "data": np.ravel(values).tolist()}

    document = {
        **dict(zip(("image_width", "image_height"), camera.size or (0, 0), strict=True)),
        "camera_name": "camera",
        "camera_matrix": matrix(camera.matrix),
        "distortion_model": "equidistant" if camera.model == "fisheye" else model,
        "distortion_coefficients": matrix([distortion]),
        "rectification_matrix": matrix(np.eye(3)),
        "projection_matrix": matrix(camera.matrix @ np.eye(3, 4)),
    }
    write_atomically(path, yaml.safe_dump(document, sort_keys=False, default_flow_style=None))
