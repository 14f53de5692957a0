"""A run's tables with what it has estimated of the sensors, for the next run."""

from collections.abc import Mapping

import gtsam
import numpy as np

from fgnav.fusion import Fused, Sources
from fgnav.io._sources.tables import (
    KEYS,
    MOUNTING,
    WHEEL_SCALES,
    Keys,
    SourceTable,
    as_transform,
    document_text,
    keys_of,
)
from fgnav.solvers.internal import LEVER, TURN


def calibrated_sources(sources: Sources, fused: Fused) -> str | None:
    """A sources file; None if the motion has shown nothing."""
    document, remarks = [], []
    for table, name in sources._tables.items():
        own = fused._parameters.get(name, {})
        shown = {key: each for key, each in own.items() if each._is_shown}
        remarks += [f"{name}.{k}: {each.value:.4g} ± {each.sigma:.2g}" for k, each in shown.items()]
        values = {key: round(each.value, 6) for key, each in shown.items()}
        keys = table.values | {key: table.path(key) for key in table.file_keys}
        if values.keys() & {*LEVER, *TURN, "axle"} and _has_own_axes(table, sources):
            keys = {key: value for key, value in keys.items() if key not in MOUNTING}
            keys |= _mounting(table, values, is_wheels="axle" in own)
        if "time_offset" in values:
            values["time_offset"] += table.time_offset()
        for key in keys_of(table.kind) or ():
            if key in values and (key not in WHEEL_SCALES or "axle" in own):
                keys[key] = values[key]
        document.append((table.kind, keys))
    return document_text(document, remarks) if remarks else None


def _has_own_axes(table: SourceTable, sources: Sources) -> bool:
    """Not if they were found or are the camera's, and a user's kind has no such keys."""
    if table.kind == "imu":
        return not table.estimates("angles") and (table.is_mounted or sources.camera is not None)
    return table.kind in KEYS and not table.values.get("of_camera")


def _mounting(table: SourceTable, values: Mapping[str, float], *, is_wheels: bool) -> Keys:
    """The errors of wheels are on their own axes, and those of other sensors on the body's."""
    lever, angles = (np.array([values.get(key, 0.0) for key in each]) for each in (LEVER, TURN))
    lever[0], turn = values.get("axle", lever[0]), gtsam.Rot3.RzRyRx(angles)
    pose, change = table.pose(), gtsam.Pose3(turn, turn.rotate(lever))
    if table.kind == "fixes":
        return {"position": (pose.translation() + lever).tolist()}
    return {"transform": as_transform(pose * change if is_wheels else change * pose)}
