"""A sources file as the description of a live robot, of which no recording is read."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fgnav.factors import Camera
from fgnav.fusion import Cameras, Fixes, Imu, Measurements, Navigator, Odometer, Source, Wheels
from fgnav.fusion.internal import KINDS
from fgnav.io._files.documents import read_toml
from fgnav.io._files.text import PathLike, located
from fgnav.io._sources.assembly import target_options
from fgnav.io._sources.cameras import rig_of_tables
from fgnav.io._sources.further import names_of, odometer_options, own_options
from fgnav.io._sources.measurements import stated_options
from fgnav.io._sources.tables import IMU_NOISES, WHEEL_OPTIONS, SourceTable, document_of


def open_navigator(path: PathLike, **options: Any) -> Navigator:
    """A `Navigator` with a source for each table of a sources file.

    The tables need name no recording, and none is read. Each source is named by its table, such as
    `imu`; several of a kind by their `name`, or else as `fixes`, `fixes2` and so on. All cameras
    are one source, `camera`. `[landmarks]` and `[appearance]` take each `Measurement`.

    Args:
        options: Those of `Navigator`.

    Raises:
        InputError: The file is missing or bad.
    """
    tables = [SourceTable(Path(path), *each) for each in document_of(read_toml(path), path)]
    for table in (table for table in tables if table.kind == "start"):
        options = dict(zip(("start", "start_sigmas"), table.start(), strict=True)) | options
    return Navigator(sources_of_tables(tables), **options)


def sources_of_tables(tables: Sequence[SourceTable], rig: Sequence[Camera] = ()) -> list[Source]:
    """The `rig` is the cameras', if they have been read already."""
    kinds = {table.kind for table in tables}
    sensors = [table for table in tables if table.kind not in ("start", "targets", "camera")]
    sources = [_source(table, name, kinds) for table, name in names_of(sensors).items()]
    if cameras := [table for table in tables if table.kind == "camera"]:
        sources.append(_cameras(rig or rig_of_tables(cameras), cameras[0], tables))
    for source, table in zip(sources, [*sensors, *cameras[:1]], strict=True):
        source.time_offset = table.time_offset()
    return sources


def _cameras(rig: Sequence[Camera], first: SourceTable, tables: Sequence[SourceTable]) -> Source:
    options: dict[str, Any] = {"correct_lens": first.flag("refine_lens", True)}
    if "pixel_sigma" in first:
        options["pixel_sigma"] = first.positive("pixel_sigma")
    targets = next((target_options(t, rig[0]) for t in tables if t.kind == "targets"), None)
    return Cameras(rig, targets=targets, **options)


def _source(table: SourceTable, name: str, kinds: set[str]) -> Source:
    noises: dict[str, Any] = {
        k: table.positive(k) for k in (*IMU_NOISES, *WHEEL_OPTIONS) if k in table
    }
    shifts: dict[str, Any] = (
        {"estimate_time_offset": True} if table.estimates("time_offset") else {}
    )
    if table.kind == "imu":
        is_open = "wheels" in kinds and not (table.is_mounted or "camera" in kinds)
        find_axes = is_open or table.estimates("angles")
        return Imu(name, find_axes=find_axes, body_T_imu=table.pose(), **noises, **shifts)
    if table.kind == "wheels":
        return Wheels(name, body_T_wheels=table.pose(), **noises, **shifts)
    if table.kind == "odometry":
        return Odometer(name, **odometer_options(table))
    if table.kind in ("fixes", "appearance"):
        sigma = table.positive("sigma") if "sigma" in table else None
        return Fixes(name, sigma=sigma, **stated_options(table))
    if table.kind == "landmarks":
        return Measurements(name, **shifts)
    with located(table.place):
        return KINDS[table.kind](name=name, **own_options(table))
