"""Any recording as `Sources`."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fgnav.errors import InputError, NoAnswerError
from fgnav.fusion import Sources
from fgnav.io._camera.folders import image_files
from fgnav.io._camera.footage import is_footage
from fgnav.io._files.notes import collected_notes, note
from fgnav.io._files.text import PathLike, opened, read_head, require_present
from fgnav.io._logs.fixes import is_geodetic
from fgnav.io._logs.trajectories import read_poses
from fgnav.io._recordings import bag, euroc, folder, sources_file
from fgnav.io._recordings.description import Description, FoundSensor
from fgnav.io._sources.assembly import assemble
from fgnav.io._sources.tables import KEYS, Keys

_TABLE = re.compile(rf"^\W*({'|'.join(KEYS)})\s*[\].=]".encode(), re.MULTILINE)


def _receiver_log(path: Path) -> Description | None:
    with suppress(InputError):
        if is_geodetic(read_head(path, 1 << 14), path):
            return Description(
                path, "a receiver's log", [FoundSensor("fixes", "fixes", {"file": path})]
            )
    return None


# Each gives None for a recording that is not of its kind. A new layout is one more.
_LAYOUTS = (sources_file.describe, euroc.describe, bag.describe, folder.describe, _receiver_log)


def describe(path: Path, camera: PathLike | None = None) -> Description:
    require_present(path)
    if camera is not None:
        if found := bag.describe(path, Path(camera)):
            return found
        has_own = sources_file.describe(path) or euroc.describe(path)
        if not has_own and (found := folder.describe(path, Path(camera))):
            return found
        raise InputError(
            f"{path}: only a bag, or a folder without a sources file or EuRoC's layout, takes a "
            "calibration beside it"
        )
    for layout in _LAYOUTS:
        if found := layout(path):
            return found
    with opened(path) as file:
        head = file.read(1 << 14)
    if _TABLE.search(head):
        return sources_file.describe_file(path)  # whatever its name
    raise InputError(
        f"{path}: expected a bag, a recording's folder, a sources file or a receiver's log; "
        "tracks and videos need their calibration, --camera"
    )


def read_one_camera(tables: dict[str, Keys]) -> Sources:
    """The tables of one camera's files. Odometry is the camera's, unless its form is a body's."""
    camera, source = tables["camera"], tables["camera"]["input"]
    if not is_footage(source):
        camera["index"] = 0  # the left one of stereo tracks
    if odometry := tables.get("odometry"):
        with collected_notes():  # they come when it is read for good
            odometry["of_camera"] = not read_poses(odometry["file"]).of_body
    sources = assemble(list(tables.items()), source, [])
    if source.is_dir():
        with collected_notes(sources.warnings):
            images = image_files(source, [])[0]
            _note_unused(source, camera["calibration"], [images, *sources.files[1:]])
            beside = images.resolve().parent.parent / "times.txt"
            is_counted = np.array_equal(sources.times, np.arange(len(sources.times)))
            if "times" not in camera and is_counted and beside.is_file():
                note(
                    "the frames' times are taken to be 0, 1, 2 and so on; "
                    f"--times {beside} reads those"
                )
    return sources


def _note_unused(path: Path, camera: Path, used: Sequence[Path]) -> None:
    """For a folder of which only one camera's files are `used`: name its other sensors."""
    files = [file.resolve() for file in used]
    for given, advice in ((None, "leave out --camera"), (camera, "add --use {}")):
        with suppress(InputError), collected_notes():
            chosen = describe(path, given).choose(None)
            if any(each.kind == "camera" for each in chosen):
                advice = advice.format(",".join(each.name for each in chosen))
                break
    else:
        return
    places = {each.name: each.keys.get("input") or each.keys.get("file") for each in chosen}
    others = [
        name
        for name, place in places.items()
        if not (isinstance(place, Path) and any(f.is_relative_to(place.resolve()) for f in files))
    ]
    if others:
        note(f"--camera reads one camera, and not {', '.join(others)}; to use them all, {advice}")


def read_sources(
    path: PathLike,
    *,
    use: Sequence[str] | None = None,
    camera: PathLike | None = None,
    causal: bool = False,
    targets: Mapping[str, Any] | None = None,
) -> Sources:
    """Read a sources file and all that it names, or a recording that describes itself.

    That is a bag; a folder in EuRoC's, KITTI's or TUM's layout; photographs; or a receiver's log.
    Images are read as they are needed. `warnings` says what was chosen or assumed.

    Args:
        use: The sensors to use, by the names or kinds that `inspect_recording` lists.
        camera: A calibration that takes the place of a bag's `CameraInfo`, or a folder's own.
        causal: Whether to learn nothing from the whole recording, such as an IMU's axes.
        targets: Keys of a table `[targets]`, such as `file`. They come before the recording's own.

    Raises:
        InputError: A file is missing or bad, a key or a sensor's name is unknown, or the sensors'
            times do not overlap.
        NoAnswerError: A bag has no sensor that can be used.
    """
    with collected_notes() as warnings:
        description = describe(Path(path), camera)
    chosen = description.choose(use)
    remarks = description.remarks(chosen, by_default=use is None)
    if not chosen and description.layout != "a sources file":
        error = NoAnswerError if description.layout == "a bag" else InputError
        raise error("; ".join([f"{path}: it has no sensor that can be used", *remarks[:3]]))
    warnings += remarks
    document = description.document(chosen)
    if targets:
        own = next((keys for kind, keys in document if kind == "targets"), {})
        keys = {**own, **targets} | ({"file": Path(targets["file"])} if "file" in targets else {})
        if "file" not in keys:
            raise InputError(f"{path}: options for targets need their detections, --targets FILE")
        document = [*(table for table in document if table[0] != "targets"), ("targets", keys)]
    return assemble(document, description.path, warnings, causal=causal)
