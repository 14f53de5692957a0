"""KITTI's `calib.txt` of the odometry and tracking sets, and the raw `calib_cam_to_cam.txt`."""

import re
from dataclasses import replace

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
from fgnav.io._files.transforms import transform_from

_MARK = re.compile(r"^[ \t]*(P\d|P_rect_0\d|K_0\d):?[ \t]+[-+.\d]", re.MULTILINE)


def is_kitti(text: str) -> bool:
    return any(len(text[m.start() :].split("\n")[0].split()) > 9 for m in _MARK.finditer(text))


def parse_kitti(text: str, size: tuple[int, int] | None) -> CameraSet:
    """The rectified cameras, unless `size` is that of the unrectified images."""
    rows = labelled_rows(text)

    def numbers(key: str, *shape: int) -> Floats:
        return finite_array(rows.get(key, []), key, (int(np.prod(shape)),)).reshape(shape)

    def size_in(key: str) -> tuple[int, int] | None:
        return image_size(numbers(key, 2)) if key in rows else None

    def unrectified(index: str) -> Camera:
        lens = {"distortion": tuple(numbers(f"D_{index}", 5)), "size": size_in(f"S_{index}")}
        camera = camera_from_matrix(numbers(f"K_{index}", 3, 3), **lens)
        if f"R_{index}" not in rows:
            return camera
        move = np.hstack([numbers(f"R_{index}", 3, 3), numbers(f"T_{index}", 3, 1)])
        return replace(camera, body_T_camera=transform_from(move.tolist(), f"R_{index}").inverse())

    raw = sorted(key[2:] for key in rows if re.fullmatch(r"K_0\d", key))
    projections = sorted(key for key in rows if re.fullmatch(r"P\d|P_rect_0\d", key))
    if raw and (not projections or (size and size in [size_in(f"S_{index}") for index in raw])):
        return CameraSet(mounted([unrectified(index) for index in raw], gtsam.Pose3()))
    cameras = [
        camera_from_projection(numbers(key, 3, 4), size=size_in(f"S{key[1:]}"))
        for key in projections
    ]
    if "Tr_imu_to_cam" not in rows:
        return CameraSet(mounted(cameras, gtsam.Pose3()))
    imu_T_rectified = transform_from(rows["Tr_imu_to_cam"], "Tr_imu_to_cam").inverse()
    return CameraSet(mounted(cameras, imu_T_rectified * cameras[0].body_T_camera), on_body=True)


def labelled_rows(text: str) -> dict[str, list[str]]:
    lines = (line.split() for line in text.split("\n"))
    return {words[0].rstrip(":"): words[1:] for words in lines if words}
