"""Tables beyond the first of their kind, and those of a user's own kinds of sensor."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import gtsam
import numpy as np

from fgnav.fusion import Measurement, OdometrySample
from fgnav.fusion.internal import KINDS, MessageLog, SensorLog
from fgnav.io._files.stamps import TIME_COLUMN, in_order, seconds_of
from fgnav.io._files.table import parse_log
from fgnav.io._files.text import read_text
from fgnav.io._logs.geodetic import to_geodetic, to_local
from fgnav.io._sources import measurements, motion
from fgnav.io._sources.measurements import FixLog
from fgnav.io._sources.tables import OWN_KEYS, SourceTable


def names_of(tables: Sequence[SourceTable]) -> dict[SourceTable, str]:
    """One sensor of a kind is called by that. Several are called by their `name`, or numbered."""
    names = {}
    for table in tables:
        peers = [each for each in tables if each.kind == table.kind]
        numbered = table.kind + (str(peers.index(table) + 1) if table is not peers[0] else "")
        names[table] = table.kind if len(peers) == 1 else table.text("name") or numbered
    return names


def further_log(table: SourceTable, name: str) -> SensorLog:
    if table.kind == "imu":
        return replace(motion.imu_log(table), name=name, has_axes=not table.estimates("angles"))
    if table.kind == "wheels":
        return replace(motion.wheel_log(table), name=name)
    if table.kind != "odometry":
        return _own_log(table, name)
    if wheels := motion.as_wheels(table, log := motion.odometry_log(table)):
        return replace(wheels, name=name)
    if log.times is None:
        raise table.error("a second odometry needs times")
    poses = zip(log.times.tolist(), map(gtsam.Pose3, log.poses), strict=True)
    return MessageLog(
        "odometry", name, odometer_options(table), [(t, OdometrySample(t, p)) for t, p in poses]
    )


def further_measurements(table: SourceTable, first: FixLog | None) -> list[Measurement]:
    """A second receiver's fixes are in the world of the `first`."""
    if table.kind != "fixes":
        return getattr(measurements, table.kind)(table)  # type: ignore[no-any-return]
    assert first is not None
    log = measurements.fix_log(table).on_the_day_of(float(first.times[0]))
    if (log.origin is None) != (first.origin is None):
        raise table.error("the receivers must all give degrees, or all metres")
    if log.origin is not None and first.origin is not None:
        log = replace(log, points=to_local(to_geodetic(log.points, log.origin), first.origin))
    return measurements.fixes(table, log)


def odometer_options(table: SourceTable) -> dict[str, Any]:
    motion.refuse_scales(table)
    sigmas = {
        key: table.positive(key) for key in ("position_sigma", "rotation_sigma") if key in table
    }
    return {**sigmas, "body_T_sensor": table.pose()}


def own_options(table: SourceTable) -> dict[str, Any]:
    return {key: value for key, value in table.values.items() if key not in OWN_KEYS}


def _own_log(table: SourceTable, name: str) -> MessageLog:
    """A column for each field of the kind's message; those with a default may be missing."""
    message, path = KINDS[table.kind].message, table.file("file")
    if "time" not in (fields := getattr(message, "_fields", ())):
        raise table.error("to be read from a file, its message must be a NamedTuple with a time")
    optional = dict.fromkeys(message._field_defaults, ())
    required = {field: () for field in fields if field != "time" and field not in optional}
    rows = parse_log(read_text(path), path).select({**TIME_COLUMN, **required}, optional)
    columns = {
        f: rows.numbers(f, empty=np.nan, nan=True) for f in fields if f != "time" and f in rows
    }
    times = seconds_of(rows) + table.time_offset()
    kept = in_order(times, path, valid=np.isfinite(sum(columns.values(), times)))
    values = {field: column[kept].tolist() for field, column in {"time": times, **columns}.items()}
    read = [
        message(**dict(zip(values, row, strict=True))) for row in zip(*values.values(), strict=True)
    ]
    thinned = compress(read, table.thinned(times[kept]))
    return MessageLog(
        table.kind, name, own_options(table), [(m.time + table.delay(), m) for m in thinned]
    )
