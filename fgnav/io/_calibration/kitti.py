"""KITTI's `calib.txt` of the odometry and tracking sets, and the raw `calib_cam_to_cam.txt`."""

import re
from dataclasses import replace
from pathlib import Path

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, finite_array
from fgnav.factors import Camera
from fgnav.io._calibration.camera_set import (
    CameraSet,
    camera_from_matrix,
    camera_from_projection,
    image_size,
    mounted,
)
from fgnav.io._files.fields import Fields, read_wholly
from fgnav.io._files.headers import clean
from fgnav.io._files.text import is_file, located, read_text
from fgnav.io._files.transforms import transform_from

_CHAIN = ("imu_to_velo", "velo_to_cam", "cam_to_cam")
# The date, the size of the board's squares, and two fields that KITTI has given up.
_LABELS = ("calibtime", "cornerdist", "deltaf", "deltac")
_MARK = re.compile(r"^[ \t]*(P\d|P_rect_0\d|K_0\d):?[ \t]+[-+.\d]", re.MULTILINE)


def is_kitti(text: str) -> bool:
    return any(len(text[m.start() :].split("\n")[0].split()) > 9 for m in _MARK.finditer(text))


def parse_kitti(text: str, size: tuple[int, int] | None, place: object) -> CameraSet:
    """The rectified cameras, unless `size` is that of the unrectified images."""
    with read_wholly(_labelled_rows(text), place, remarks=_LABELS) as rows:
        return _cameras(rows, size)


def _cameras(rows: Fields, size: tuple[int, int] | None) -> CameraSet:
    def size_in(key: str) -> tuple[int, int] | None:
        return image_size(_numbers(rows, key, 2)) if rows.has(clean(key)) else None

    def unrectified(index: str) -> Camera:
        lens = {"distortion": tuple(_numbers(rows, f"D_{index}", 5)), "size": size_in(f"S_{index}")}
        camera = camera_from_matrix(_numbers(rows, f"K_{index}", 3, 3), **lens)
        if not rows.has(f"r{index}"):
            return camera
        return replace(camera, body_T_camera=_pose(rows, f"R_{index}", f"T_{index}").inverse())

    indices = sorted(key[2:] for key in rows.entries if re.fullmatch(r"K_0\d", key))
    raw = [unrectified(index) for index in indices]
    cameras = [
        camera_from_projection(_numbers(rows, key, 3, 4), size=size_in(f"S{key[1:]}"))
        for key in sorted(key for key in rows.entries if re.fullmatch(r"P\d|P_rect_0\d", key))
    ]
    for index in indices:  # P_rect has these turns in it already
        rows.get(f"rrect{index}")
    if raw and (not cameras or (size and size in [camera.size for camera in raw])):
        return CameraSet(mounted(raw, gtsam.Pose3()))
    if not rows.has("trimutocam"):
        return CameraSet(mounted(cameras, gtsam.Pose3()))
    imu_T_rectified = transform_from(rows.get("trimutocam"), "Tr_imu_to_cam").inverse()
    return CameraSet(mounted(cameras, imu_T_rectified * cameras[0].body_T_camera), on_body=True)


def chain_beside(drive: Path) -> list[Path]:
    """The three calibrations of a raw drive, in its folder or its day's; or none."""
    for folder in (drive, drive.resolve().parent):
        if all(map(is_file, files := [folder / f"calib_{name}.txt" for name in _CHAIN])):
            return files
    return []


def imu_T_camera(chain: list[Path], *, rectified: bool = True) -> gtsam.Pose3:
    """Camera 0 on the IMU: x_camera = R_rect_00 camera_T_laser laser_T_imu x_imu."""
    camera_T_imu = gtsam.Pose3()
    for file in chain[:2]:
        document = _labelled_rows(read_text(file))
        with located(file), read_wholly(document, file, remarks=_LABELS) as rows:
            camera_T_imu = _pose(rows, "R", "T") * camera_T_imu
    if rectified:
        with located(chain[2]):
            turn = _numbers(Fields.of(_labelled_rows(read_text(chain[2]))), "R_rect_00", 3, 3)
            camera_T_imu = (
                transform_from((turn @ np.eye(3, 4)).tolist(), "R_rect_00") * camera_T_imu
            )
    return camera_T_imu.inverse()


def _numbers(rows: Fields, key: str, *shape: int) -> Floats:
    return finite_array(rows.get(clean(key)) or [], key, (int(np.prod(shape)),)).reshape(shape)


def _pose(rows: Fields, turn: str, shift: str) -> gtsam.Pose3:
    matrix = np.hstack([_numbers(rows, turn, 3, 3), _numbers(rows, shift, 3, 1)])
    return transform_from(matrix.tolist(), turn)


def _labelled_rows(text: str) -> dict[str, list[str]]:
    lines = (line.split() for line in text.split("\n"))
    return {words[0].rstrip(":"): words[1:] for words in lines if words and words[0][0] != "#"}
