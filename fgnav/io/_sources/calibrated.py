"""A run's tables with what it has estimated of the sensors, for the next run."""

from collections.abc import Mapping

import gtsam
import numpy as np

from fgnav.fusion import Fused, Sources
from fgnav.io._sources.tables import (
    MOUNTING,
    Keys,
    SourceTable,
    as_transform,
    document_text,
    keys_of,
)
from fgnav.solvers import Parameter

_SHOWN = 0.5  # of the prior's sigma: with more than that left, the motion has not shown it
_LEVER, _WHEELS = ("lever_x", "lever_y", "lever_z"), ("pitch", "yaw", "axle")


def calibrated_sources(sources: Sources, fused: Fused) -> str | None:
    """A sources file; None if the motion has shown nothing."""
    document, remarks = [], []
    for table, name in sources._tables.items():
        shown = {
            key: each
            for key, each in fused._parameters.get(name, {}).items()
            if each.sigma < _SHOWN * each.prior_sigma
        }
        remarks += [f"{name}.{k}: {each.value:.4g} ± {each.sigma:.2g}" for k, each in shown.items()]
        document.append((table.kind, _with(table, shown)))
    return document_text(document, remarks) if remarks else None


def _with(table: SourceTable, shown: Mapping[str, Parameter]) -> Keys:
    keys = table.values | {key: table.path(key) for key in table.file_keys}
    values = {key: round(each.value, 6) for key, each in shown.items()}
    if "time_offset" in values:
        values["time_offset"] += table.time_offset()
    if values.keys() & {*_LEVER, *_WHEELS}:
        keys = {key: value for key, value in keys.items() if key not in MOUNTING}
        pitch, yaw, axle = (values.get(key, 0.0) for key in _WHEELS)
        turn = gtsam.Rot3.Ypr(yaw, pitch, 0)
        pose = table.pose() * gtsam.Pose3(turn, turn.rotate(np.array([axle, 0, 0])))
        if table.kind == "fixes":
            keys["position"] = (pose.translation() + [values.get(k, 0) for k in _LEVER]).tolist()
        else:
            keys["transform"] = as_transform(pose)
    return keys | {key: values[key] for key in keys_of(table.kind) or () if key in values}
