"""The cameras of a document of named values, and how each tool writes their mountings."""

import re
from dataclasses import replace
from typing import Any

import gtsam
import numpy as np

from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io._calibration.camera_set import CameraSet, mounted
from fgnav.io._calibration.keyed import DISTORTION_KEYS, MATRIX_KEYS, Fields, camera_from_fields
from fgnav.io._files.headers import clean
from fgnav.io._files.transforms import transform_from

_BODY_T_CAMERA = ("tbs", "timucam", "bodytcam", "bodytcam0", "tbc", "tbc1", "imutbc1")
_SIDES = (("1", "l", "left"), ("2", "r", "right"))
_RECTIFICATION = ("rectificationmatrix", "rectification", "r")
PROJECTION_KEYS = ("projectionmatrix", "projection", "p")


def parse_document(document: Any, place: object) -> CameraSet:
    if not isinstance(document, dict):
        raise InputError("expected a mapping with the camera's calibration")
    sections = _sections(document)
    if not sections:
        raise InputError(
            "expected camera_matrix, K, intrinsics or fx, and it has only "
            + ", ".join(map(str, document))[:200]
        )
    top = Fields(document)
    mountings = [_on_body(section) for section in sections]
    mountings[0] = mountings[0] or _on_body(top)
    cameras, placed = [camera_from_fields(sections[0], place)], True
    for section, mounting in zip(sections[1:], mountings[1:], strict=True):
        step = _from_previous(section, sections[0], top)
        placed &= step is not None or None not in (mounting, mountings[0])
        pose = cameras[-1].body_T_camera * (step or gtsam.Pose3())
        cameras.append(replace(camera_from_fields(section, place), body_T_camera=pose))
    if len(cameras) == 1 and (baseline := _baseline(top, cameras[0])):
        cameras.append(replace(cameras[0], body_T_camera=_shift(baseline)))
    rig = list(mounted(cameras, mountings[0] or gtsam.Pose3()))
    for index, mounting in enumerate(mountings):
        if mounting is not None and mountings[0] is not None:
            rig[index] = replace(rig[index], body_T_camera=mounting)
    return CameraSet(tuple(rig), on_body=mountings[0] is not None, placed=placed)


def _sections(document: dict[Any, Any], depth: int = 0) -> list[Fields]:
    """The named values of each camera."""
    keys = {str(key): value for key, value in document.items()}
    # ORB-SLAM writes `Camera1.fx`. Where it has `LEFT.K`, the images are not yet rectified.
    for prefixes in (("left.", "right."), ("camera1.", "camera2."), ("camera.",)):
        own = [_with_prefix(keys, prefix) for prefix in prefixes]
        shared = {} if prefixes[0] == "left." else _with_prefix(keys, "camera.")
        if Fields(own[0]).holds_camera:
            return [Fields(shared | part) for part in own if Fields(part).holds_camera]
    if (whole := Fields(keys)).holds_camera:
        return [whole]
    if pair := _stereo_pair(keys):
        return pair
    plain = {key: value for key, value in keys.items() if not isinstance(value, dict | list)}
    groups = [v for value in keys.values() for v in (value if isinstance(value, list) else [value])]
    children = [plain | group for group in groups if isinstance(group, dict) and depth < 3]
    return [section for child in children for section in _sections(child, depth + 1)]


def _with_prefix(keys: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {key[len(prefix) :]: v for key, v in keys.items() if key.lower().startswith(prefix)}


def _stereo_pair(keys: dict[str, Any]) -> list[Fields]:
    """OpenCV's `M1, D1, M2, D2`, and the like with left and right."""
    names = "|".join((*MATRIX_KEYS, *DISTORTION_KEYS))
    sides: list[dict[str, Any]] = [{}, {}]
    shared = {key: value for key, value in keys.items() if not re.fullmatch(r"[RP][12]", key)}
    for key, value in keys.items():
        for side, marks in zip(sides, _SIDES, strict=True):
            mark = "|".join(marks)
            if match := re.fullmatch(rf"({names})(?:{mark})|(?:{mark})({names})", clean(key)):
                side[match[1] or match[2]] = value
                shared.pop(key, None)
    return [Fields(shared | side) for side in sides if Fields(side).holds_camera]


def _on_body(fields: Fields) -> gtsam.Pose3 | None:
    if fields.has(*_BODY_T_CAMERA):
        return transform_from(fields.get(*_BODY_T_CAMERA), fields.spelled(*_BODY_T_CAMERA))
    if fields.has("tcamimu"):
        return transform_from(fields.get("tcamimu"), "T_cam_imu").inverse()
    if fields.has("extrinsicrotation") and fields.has("extrinsictranslation"):
        return _pose(fields, "extrinsicrotation", "extrinsictranslation")
    return None


def _from_previous(section: Fields, first: Fields, top: Fields) -> gtsam.Pose3 | None:
    """Where a camera is in the frame of the one before it."""
    if section.has("tcncnm1"):
        return transform_from(section.get("tcncnm1"), "T_cn_cnm1").inverse()
    if top.has("stereotc1c2", "tlr"):
        return transform_from(top.get("stereotc1c2", "tlr"), top.spelled("stereotc1c2", "tlr"))
    if top.has("r") and top.has("t"):
        return _pose(top, "r", "t").inverse()
    left, right = in_rectified_frame(first), in_rectified_frame(section)
    if left is None or right is None or not right.translation().any():
        return None
    return left.between(right)


def in_rectified_frame(fields: Fields) -> gtsam.Pose3 | None:
    """Where ROS's `R` and `P` put a camera of a stereo pair."""
    if not fields.has(*_RECTIFICATION) or not fields.has(*PROJECTION_KEYS):
        return None
    turn, projection = fields.numbers(*_RECTIFICATION), fields.numbers(*PROJECTION_KEYS)
    if len(turn) != 9 or len(projection) != 12 or not turn.any() or not projection[[0, 5]].all():
        return None
    place = [[-projection[3] / projection[0]], [-projection[7] / projection[5]], [0]]
    return transform_from(np.hstack([turn.reshape(3, 3), place]).tolist(), "the rectification")


def _baseline(top: Fields, camera: Camera) -> float:
    """Of a rectified pair, which ORB-SLAM describes by its left camera."""
    if any(camera.distortion) or top.has("depthmapfactor", "rgbddepthmapfactor"):
        return 0.0  # for a depth camera, the baseline is only a weight
    return top.number("stereob", "baseline", default=top.number("camerabf", default=0) / camera.fx)


def _shift(baseline: float) -> gtsam.Pose3:
    return gtsam.Pose3(gtsam.Rot3(), np.array([baseline, 0, 0]))


def _pose(fields: Fields, rotation: str, translation: str) -> gtsam.Pose3:
    turn, shift = fields.numbers(rotation), fields.numbers(translation)
    if len(turn) == 3:
        turn = gtsam.Rot3.Rodrigues(turn).matrix().ravel()
    name = f"{fields.spelled(rotation)} with {fields.spelled(translation)}"
    if (len(turn), len(shift)) != (9, 3):
        raise InputError(f"{name} must be a 3x3 rotation and three numbers")
    return transform_from(np.column_stack([turn.reshape(3, 3), shift]).tolist(), name)
