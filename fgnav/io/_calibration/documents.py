"""The cameras of a document of named values, and how each tool writes their mountings."""

import re
from dataclasses import replace
from typing import Any

import gtsam
import numpy as np

from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io._calibration.camera_set import CameraSet, mounted
from fgnav.io._calibration.keyed import (
    DISTORTION_KEYS,
    MATRIX_KEYS,
    camera_from_fields,
    lens_fields,
    rectified_camera,
)
from fgnav.io._files.fields import Entry, Fields, read_wholly
from fgnav.io._files.headers import clean
from fgnav.io._files.transforms import transform_from

_BODY_T_CAMERA = ("tbs", "timucam", "bodytcam", "bodytcam0", "tbc", "tbc1", "imutbc1")
_SIDES = (("1", "l", "left"), ("2", "r", "right"))
# Kalibr's, VINS's and OpenVINS's names. In each, t_imu = t_camera + shift.
_TIME_SHIFT = ("timeshiftcamimu", "td", "calibcamimudt")
# ORB-SLAM writes `Camera1.fx`. Where it has `LEFT.K`, the images are not yet rectified.
_PREFIXES = (("left.", "right."), ("camera1.", "camera2."), ("camera.", "camera2."))
LABELS = (
    *("cameraname", "comment", "sensortype", "ratehz", "camoverlaps", "header", "dorectify"),
    "fileversion",
)


def parse_document(document: Any, place: object) -> CameraSet:
    if not isinstance(document, dict):
        raise InputError("expected a mapping with the camera's calibration")
    with read_wholly(document, place, remarks=LABELS) as top:
        if not (sections := _sections(top.entries)):
            raise InputError(
                "expected camera_matrix, K, intrinsics or fx, and it has only "
                + ", ".join(map(str, document))[:200]
            )
        return _cameras(sections, top, place)


def _cameras(sections: list[Fields], top: Fields, place: object) -> CameraSet:
    mountings = [_on_body(section) for section in sections]
    mountings[0] = mountings[0] or _on_body(top)
    cameras, placed = [camera_from_fields(sections[0], place)], True
    ideal = [rectified_camera(section, place) for section in sections]
    for section, mounting, own in zip(sections[1:], mountings[1:], ideal[1:], strict=True):
        step = _from_previous(section, top)
        if step is None and ideal[0] and own and own.in_pair.translation().any():
            step = cameras[-1].body_T_camera.between(ideal[0].in_pair.between(own.in_pair))
        placed &= step is not None or None not in (mounting, mountings[0])
        pose = cameras[-1].body_T_camera * (step or gtsam.Pose3())
        cameras.append(replace(camera_from_fields(section, place), body_T_camera=pose))
    if len(cameras) == 1 and (baseline := _baseline(top, cameras[0])):
        cameras.append(replace(cameras[0], body_T_camera=_shift(baseline)))
    rig = list(mounted(cameras, mountings[0] or gtsam.Pose3()))
    for index, mounting in enumerate(mountings):
        if mounting is not None and mountings[0] is not None:
            rig[index] = replace(rig[index], body_T_camera=mounting)
    shared_shift = top.number(*_TIME_SHIFT, default=0)
    return CameraSet(
        tuple(rig),
        on_body=mountings[0] is not None,
        placed=placed,
        rectified=tuple(
            replace(each.lens, body_T_camera=raw.body_T_camera * each.camera_T_rectified)
            for raw, each in zip(rig, ideal, strict=False)
            if each and all(ideal)
        ),
        topics=tuple(str(each.get("rostopic", "imagetopic") or "") for each in sections),
        time_shifts=tuple(each.number(*_TIME_SHIFT, default=shared_shift) for each in sections),
    )


def _sections(entries: dict[str, Entry], depth: int = 0) -> list[Fields]:
    """The named values of each camera."""
    for prefixes in _PREFIXES:
        own = [_with_prefix(entries, prefix) for prefix in prefixes]
        shared = _with_prefix(entries, "camera.") if prefixes[0] != "left." else {}
        shared = {k: v for k, v in shared.items() if clean(k) in ("type", "width", "height")}
        if lens_fields(own[0]):
            return [fields for part in own if (fields := lens_fields(shared | part))]
    if whole := lens_fields(entries):
        return [whole]
    if pair := _stereo_pair(entries):
        return pair
    plain = {key: each for key, each in entries.items() if not isinstance(each.value, dict | list)}
    groups = [
        group
        for each in entries.values()
        for group in (each.parts.values() if isinstance(each.value, list) else [each])
        if group.parts and depth < 3
    ]
    return [section for group in groups for section in _sections(plain | group.parts, depth + 1)]


def _with_prefix(entries: dict[str, Entry], prefix: str) -> dict[str, Entry]:
    return {key[len(prefix) :]: v for key, v in entries.items() if key.lower().startswith(prefix)}


def _stereo_pair(entries: dict[str, Entry]) -> list[Fields]:
    """OpenCV's `M1, D1, M2, D2`, and the like with left and right."""
    names = "|".join((*MATRIX_KEYS, *DISTORTION_KEYS))
    sides: list[dict[str, Entry]] = [{}, {}]
    shared = {key: each for key, each in entries.items() if not re.fullmatch(r"[RP][12]", key)}
    for key, entry in entries.items():
        for side, marks in zip(sides, _SIDES, strict=True):
            mark = "|".join(marks)
            if match := re.fullmatch(rf"({names})(?:{mark})|(?:{mark})({names})", clean(key)):
                side[match[1] or match[2]] = entry
                shared.pop(key, None)
    return [fields for side in sides if (fields := lens_fields(shared | side))]


def _on_body(fields: Fields) -> gtsam.Pose3 | None:
    if fields.has(*_BODY_T_CAMERA):
        return transform_from(fields.get(*_BODY_T_CAMERA), fields.spelled(*_BODY_T_CAMERA))
    if fields.has("tcamimu"):
        return transform_from(fields.get("tcamimu"), "T_cam_imu").inverse()
    if fields.has("extrinsicrotation") and fields.has("extrinsictranslation"):
        return _pose(fields, "extrinsicrotation", "extrinsictranslation")
    return None


def _from_previous(section: Fields, top: Fields) -> gtsam.Pose3 | None:
    """Where a camera is in the frame of the one before it."""
    if section.has("tcncnm1"):
        return transform_from(section.get("tcncnm1"), "T_cn_cnm1").inverse()
    if top.has("stereotc1c2", "tlr"):
        return transform_from(top.get("stereotc1c2", "tlr"), top.spelled("stereotc1c2", "tlr"))
    if top.has("r") and top.has("t"):
        return _pose(top, "r", "t").inverse()
    return None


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
