"""EuRoC's layout: a folder for each sensor in `mav0`, with its `sensor.yaml`."""

import re
from pathlib import Path

from fgnav.errors import InputError
from fgnav.io._calibration.documents import LABELS
from fgnav.io._calibration.opencv import parse_any_yaml
from fgnav.io._files.fields import read_wholly
from fgnav.io._files.text import is_file, located, read_text
from fgnav.io._files.transforms import transform_from
from fgnav.io._recordings.description import Description, FoundSensor, add_imu_noise
from fgnav.io._sources.tables import as_transform

_NOISES = {
    "gyro_noise": "gyroscopenoisedensity",
    "accel_noise": "accelerometernoisedensity",
    "gyro_walk": "gyroscoperandomwalk",
    "accel_walk": "accelerometerrandomwalk",
}


def describe(path: Path) -> Description | None:
    root = path / "mav0" if (path / "mav0").is_dir() else path
    folders = sorted(file.parent for file in root.glob("*/data.csv"))
    if not any(re.fullmatch(r"(cam|imu)[0-9]", folder.name) for folder in folders):
        return None
    # TUM VI has this layout, with Kalibr's file in place of each `sensor.yaml`.
    chain = next(iter(sorted([*path.glob("camchain*.yaml"), *path.glob("*/camchain*.yaml")])), None)
    found = [_sensor(folder, chain) for folder in folders]
    for kind, wanted in (("camera", 2), ("imu", 1)):
        usable = [each for each in found if each.kind == kind and each.usable]
        for each in usable[wanted:]:
            each.passed_over = f"the default is {' with '.join(s.name for s in usable[:wanted])}"
    return Description(path, "EuRoC's layout", found)


def _sensor(folder: Path, chain: Path | None) -> FoundSensor:
    name, table, described = folder.name, folder / "data.csv", folder / "sensor.yaml"
    if re.fullmatch(r"cam[0-9]", name):
        camera = FoundSensor(
            name, "camera", {"name": name, "input": folder / "data", "times": table}
        )
        if calibration := described if is_file(described) else chain:
            camera.keys["calibration"] = calibration
            if chain and chain != calibration:
                camera.assumed.append(f"its sensor.yaml is taken, and {chain.name} is not read")
        else:
            camera.problem = "it has no sensor.yaml"
        return camera
    if re.fullmatch(r"imu[0-9]", name):
        imu = FoundSensor(name, "imu", {"name": name, "file": table})
        if is_file(described):
            _describe_imu(imu, described)
        return imu
    return FoundSensor(
        name, "", what="true poses, for --truth" if "groundtruth" in name else "a table"
    )


def _describe_imu(imu: FoundSensor, path: Path) -> None:
    if not isinstance(document := parse_any_yaml(read_text(path), path), dict):
        raise InputError(f"{path}: expected a mapping with the IMU's T_BS and noise")
    with located(path), read_wholly(document, path, remarks=LABELS) as fields:
        if fields.has("tbs"):
            imu.keys["transform"] = as_transform(transform_from(fields.get("tbs"), "T_BS"))
        add_imu_noise(imu, {key: fields.number(n) for key, n in _NOISES.items() if fields.has(n)})
