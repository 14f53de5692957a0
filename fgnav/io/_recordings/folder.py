"""A folder whose files are known by their names: KITTI's layout, TUM's, or a plain one."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fgnav.errors import InputError
from fgnav.io._calibration.camera_set import CameraSet
from fgnav.io._calibration.cameras import read_calibration
from fgnav.io._calibration.kitti import chain_beside, imu_T_camera
from fgnav.io._camera.folders import camera_index, image_files, images_in
from fgnav.io._camera.footage import first_size
from fgnav.io._camera.photographs import read_photo_folder
from fgnav.io._camera.tracks import is_stereo_tracks
from fgnav.io._camera.video import is_video
from fgnav.io._files.notes import collected_notes
from fgnav.io._files.table import read_table
from fgnav.io._files.text import is_file
from fgnav.io._logs.oxts import is_oxts, read_oxts
from fgnav.io._recordings.description import Description, FoundSensor, stereo_halves
from fgnav.io._sources.tables import ESTIMATE, Keys, as_transform

_PAIRS = (
    *(("image_0", "image_1"), ("image_00/data", "image_01/data")),
    *(("image_2", "image_3"), ("image_02/data", "image_03/data")),
    *(("left", "right"), ("cam0", "cam1")),
)
_CALIBRATION = re.compile(
    r"(calib(ration|_cam_to_cam)?|camera(s|_info|_matrix)?|camchain.*|intrinsics|k|ost)"
    r"\.(txt|ya?ml|json|xml|npz)"
)
_LOGS = {
    "imu": r"imu\.(csv|txt)",
    "wheels": r"wheels?\.(csv|txt)",
    "odometry": r"odom(etry)?\.(csv|txt|tum)",
    "fixes": r"(gnss|gps|fixes).*\.(csv|txt)|.*\.(pos|gpx|nmea)",
}
# A table with such a word in its name is offered, but not taken unasked.
_LOG_WORDS = {"imu": "imu", "wheels": "wheel", "odometry": "odom", "fixes": "gnss|gps"}
_MOST_LISTED = 5  # unread files of one suffix; more make one row
_NOT_READ = {
    r"(poses|groundtruth|truth)\.(txt|csv|tum)": "true poses, for --truth",
    r"velodyne.*|accelerometer\.txt": "another sensor",
}
_NO_CALIBRATION = (
    "there is no calibration; put a camera.yaml beside it, or give --camera (to run, with --use)"
)
# Synchronised drives keep one sample in ten, whose vibration then does not average out.
_THINNED_OXTS = {"gyro_noise": 3e-3, "accel_noise": 0.1}
_TUM_DEPTH = 1 / 5000
# The colour cameras of the TUM RGB-D benchmark, as published: fx, fy, cx, cy and distortion.
_FREIBURG = {
    "1": ([517.3, 516.5, 318.6, 255.3], [0.2624, -0.9531, -0.0054, 0.0026, 1.1633]),
    "2": ([520.9, 521.0, 325.1, 249.7], [0.2312, -0.7849, -0.0033, -0.0001, 0.9172]),
    "3": ([535.4, 539.2, 320.1, 247.6], [0.0] * 5),
}


def describe(path: Path, given: Path | None = None) -> Description | None:
    """A `given` calibration takes the place of the folder's own."""
    if not path.is_dir():
        return None
    entries = sorted(path.glob("*"))
    files = [file for file in entries if _CALIBRATION.fullmatch(file.name.lower())]
    files = files or list(filter(is_file, [path.resolve().parent / "calib_cam_to_cam.txt"]))
    # A bare matrix is the poorest of them.
    file = given or min(files, key=lambda each: each.stem.lower() == "k", default=None)
    calibration = read_calibration(file) if file else None
    lens = {} if file is None or calibration is None else _lens(file, calibration)
    layout, found = (
        _in_folders(path, lens, calibration)
        or _tum(path, lens)
        or _plain(path, entries, lens)
        or ("a folder", [])
    )
    cameras = [each for each in found if each.kind == "camera" and each.usable]
    if len(files) > 1 and cameras and file and not given:
        cameras[0].assumed.append(f"of {', '.join(f.name for f in files)}, {file.name} is taken")
    found += _logs(entries, unplaced=bool(cameras) and not (calibration and calibration.on_body))
    chain = chain_beside(path) if is_oxts(path / "oxts") else []
    if is_oxts(path / "oxts"):
        found += _oxts(path / "oxts", cameras, chain if file in chain else [], found)
    for pattern, what in _NOT_READ.items():
        found += [
            FoundSensor(e.name, "", what=what) for e in entries if re.fullmatch(pattern, e.name)
        ]
    read = [file, *path.glob("dist*.txt")] if file and lens["calibration"] != file else [file]
    return Description(path, layout, found + _unread(path, entries, found, [*read, *chain]))


def _unread(
    path: Path, entries: list[Path], found: list[FoundSensor], read: Sequence[Path | None]
) -> list[FoundSensor]:
    """The entries that belong to no sensor, nor to the files that were `read`."""
    used = [v for each in found for v in (*each.keys.values(), *read) if isinstance(v, Path)]
    if path in used:
        used += image_files(path, [])
    # TUM's `rgb.txt` lists the images in `rgb`.
    used += [file.with_suffix("") for file in used if file.name in ("rgb.txt", "depth.txt")]
    inside = (file.relative_to(path).parts for file in used if file.is_relative_to(path))
    known = {parts[0] for parts in inside if parts} | {each.name for each in found}
    by_suffix = defaultdict(list)
    for entry in entries:
        if entry.name not in known and not entry.name.startswith("."):
            by_suffix[entry.suffix].append(entry.name)
    return [
        FoundSensor(name, "", what="not read")
        for suffix, names in by_suffix.items()
        for name in (names if len(names) <= _MOST_LISTED else [f"{len(names)} of *{suffix}"])
    ]


def _lens(file: Path, calibration: CameraSet) -> Keys:
    """A bare matrix may have its distortion in a file beside it."""
    camera, beside = calibration.cameras[0], sorted(file.parent.glob("dist*.txt"))
    if not beside or camera.distortion or len(calibration.cameras) > 1:
        return {"calibration": file}
    table = read_table(beside[0])
    terms = table.matrix(range(table.width)).ravel().tolist()
    return {"calibration": {"K": camera.matrix.ravel().tolist(), "D": terms}}


def _camera(name: str, source: Path, lens: Keys, **keys: Any) -> FoundSensor:
    problem = "" if lens else _NO_CALIBRATION
    return FoundSensor(
        name, "camera", {"name": name, "input": source, **lens, **keys}, problem=problem
    )


def _in_folders(
    path: Path, lens: Keys, calibration: CameraSet | None
) -> tuple[str, list[FoundSensor]] | None:
    found, default = [], ""
    for pair in _PAIRS:
        own = []
        for side, folder in enumerate(pair):
            if not (images := images_in(path / folder)):
                continue
            index = camera_index(images[0]) or side
            count = len(calibration.cameras) if calibration else 0
            index = 0 if count == 1 and not side else index
            own.append(
                camera := _camera(folder.partition("/")[0], path / folder, lens, index=index)
            )
            if is_file(times := path / "times.txt"):
                camera.keys["times"] = times
            if calibration and (index >= count or (side and not calibration.placed)):
                camera.problem = "the calibration does not have it, or does not place it"
            camera.passed_over = default
        if not default and (names := [each.name for each in own if each.usable]):
            default = f"the default is {' with '.join(names)}"
        found += own
    kitti = any(each.name.startswith("image") for each in found)
    return ("KITTI's layout" if kitti else "a folder", found) if found else None


def _tum(path: Path, lens: Keys) -> tuple[str, list[FoundSensor]] | None:
    if not is_file(path / "rgb.txt"):
        return None
    assumed = []
    if not lens and (named := re.search(r"(?:freiburg|fr)([123])", path.resolve().name)):
        matrix, distortion = _FREIBURG[named[1]]
        lens = {"calibration": {"K": matrix, "D": distortion, "resolution": [640, 480]}}
        assumed = [f"its calibration is the one that is published for freiburg{named[1]}"]
    found = [camera := _camera("rgb", path / "rgb.txt", lens)]
    camera.assumed = assumed
    if is_file(path / "depth.txt"):
        keys = {"depth": path / "depth.txt", "depth_scale": _TUM_DEPTH}
        problem = "" if camera.usable else "its camera cannot be used"
        assumed = ["5000 units are taken for a metre, as in TUM's layout"]
        found.append(
            FoundSensor("depth", "depth", keys, camera=camera, problem=problem, assumed=assumed)
        )
    return "TUM's layout", found


def _plain(path: Path, entries: list[Path], lens: Keys) -> tuple[str, list[FoundSensor]] | None:
    tracks = [e for e in entries if re.fullmatch(r"(stereo_)?tracks\.(txt|csv)", e.name)]
    videos = [entry for entry in entries if is_file(entry) and is_video(entry)]
    times = {"times": path / "times.txt"} if is_file(path / "times.txt") else {}
    found = [_camera(source.name, source, lens, **times) for source in (*tracks, *videos)]
    if not found:
        with suppress(InputError):
            image_files(path, [])
            found = [_camera("camera", path, lens, **times)]
    if not found:
        return None
    for each in found[1:]:
        each.passed_over = f"the default is {found[0].name}"
    if tracks and lens and is_stereo_tracks(tracks[0]):
        found[:1] = stereo_halves({"input": tracks[0], **lens, **times})
    if not (lens or tracks or videos):
        return _photographs(path, found[0])
    return "a folder", found


def _photographs(path: Path, camera: FoundSensor) -> tuple[str, list[FoundSensor]]:
    photos = read_photo_folder(path)
    if not any(each.focal > 0 for each in photos.photographs):
        return "a folder", [camera]
    camera.problem, camera.what = "", "photographs"
    camera.assumed.append("its focal length is taken from EXIF, and refined")
    fixes = FoundSensor("gps", "fixes", {"name": "gps", "file": path}, what="GPS tags")
    if (tagged := int(np.isfinite(photos.fixes().places[:, :2]).all(axis=1).sum())) < 3:
        fixes.problem = f"only {tagged} photographs have a position"
    return "photographs", [camera, fixes]


def _oxts(
    folder: Path, cameras: list[FoundSensor], chain: list[Path], others: list[FoundSensor]
) -> list[FoundSensor]:
    """KITTI's IMU, which is the body if the `chain` of calibrations places the cameras on it."""
    imu, fixes = (
        FoundSensor(f"oxts/{kind}", kind, {"name": f"oxts/{kind}", "file": folder})
        for kind in ("imu", "fixes")
    )
    fixes.assumed.append(
        "KITTI's true poses are made from these; to score against them, leave it out"
    )
    with suppress(InputError), collected_notes():  # they come when it is read
        if len(times := read_oxts(folder).times) > 1 and np.median(np.diff(times)) > 0.05:
            imu.keys |= _THINNED_OXTS
            imu.assumed.append("it keeps one sample in ten, so its noise is tripled")
    for each, rival in ((a, b) for a in (imu, fixes) for b in others if a.kind == b.kind):
        each.passed_over = each.passed_over if rival.passed_over else f"the default is {rival.name}"
    if cameras and not chain:
        imu.keys["angles"] = ESTIMATE
        fixes.assumed.append("without calib_imu_to_velo.txt, it is taken to be at the camera")
    for camera in cameras if chain else ():
        lens = read_calibration(chain[2], size=first_size(images_in(camera.keys["input"])))
        own = lens.cameras[camera.keys["index"]]
        first = imu_T_camera(chain, rectified=not any(own.distortion))
        camera.keys["transform"] = as_transform(first * own.body_T_camera)
    return [imu, fixes]


def _logs(entries: list[Path], *, unplaced: bool) -> list[FoundSensor]:
    """`unplaced` says that there is a camera, and nothing about its place on the body."""
    found = []
    taken = {e for e in entries if re.fullmatch("|".join(_LOGS.values()), e.name.lower())}
    for kind, pattern in _LOGS.items():
        files = [entry for entry in entries if re.fullmatch(pattern, entry.name.lower())]
        word = rf"(?!calib)(.*[^a-z])?({_LOG_WORDS[kind]}).*\.(csv|txt)"
        others = [e for e in entries if re.fullmatch(word, e.name.lower()) and e not in taken]
        for file in files + others:
            taken.add(file)
            found.append(log := FoundSensor(file.name, kind, {"name": file.name, "file": file}))
            if not files:
                log.passed_over = f"by default only a name such as {kind}.csv is read"
            elif file is not files[0]:
                log.passed_over = f"the default is {files[0].name}"
            if unplaced and kind == "imu":
                log.keys["angles"] = ESTIMATE
            elif unplaced and kind != "fixes":
                log.assumed.append("the camera is taken to be level and to look ahead")
    return found
