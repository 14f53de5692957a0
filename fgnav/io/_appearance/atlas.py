"""`model.npz`: an atlas as plain arrays and a JSON header. Nothing in it is pickled."""

import io
import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from functools import partial
from typing import Any

import gtsam
import numpy as np

from fgnav.appearance import Atlas, HeldOut
from fgnav.appearance.internal import (
    METHODS,
    Describer,
    Descriptor,
    Grid,
    GridErrorModel,
    GridMap,
    ImagePipeline,
    PatchBasis,
    PlaceIndex,
    Route,
    RouteErrorModel,
    RouteMap,
    VectorBasis,
)
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io._files.text import PathLike, read_bytes, write_atomically
from fgnav.io._results.summary import plain

ATLAS_VERSION = 3  # 2 added routes, and 3 the user's descriptors and these numbers
_SINCE_VERSION_3 = "basis.burst_power", "calibration.least_rival"

_FORMAT = "fgnav appearance atlas"
_MAX_BYTES = 4 << 30  # unpacked, so that a damaged archive cannot fill the memory
_MOST_PIXELS = 1 << 27  # of the images that a user's descriptor is given, for the same reason
# Each region locates this as it is read: arrays that do not fit must fail then, and not later.
_PROBE = np.eye(32, dtype=np.uint8) * 255
_Read = Callable[[type, str], dict[str, Any]]


def write_atlas(path: PathLike, atlas: Atlas) -> None:
    """Write an atlas as one `.npz` file: of version 1 if it has only grids, and else of 3.

    Of a user's descriptor it holds the name and a fingerprint, and no code.

    Raises:
        InputError: The file cannot be written.
    """
    pipeline, camera = atlas._pipeline, atlas._pipeline.camera
    header: dict[str, Any] = {
        "format": _FORMAT,
        "format_version": ATLAS_VERSION if atlas._routes or pipeline.descriptor else 1,
        "method": pipeline.method,
        "size": pipeline.size,
        "camera": camera and {**vars(camera), "body_T_camera": camera.body_T_camera.matrix()},
        "regions": [_entry(region) for region in atlas._regions],
        "warnings": atlas.warnings,
    }
    arrays: dict[str, Any] = {}
    if pipeline.descriptor is not None:
        header["descriptor"] = pipeline.descriptor.name
        arrays["fingerprint"] = pipeline.descriptor.fingerprint
    arrays["header"] = np.array(json.dumps(plain(header)))
    for index, region in enumerate(atlas._regions):
        parts: dict[str, Any] = {t: getattr(region, t) for t in ("map", "calibration", "held_out")}
        if isinstance(region, Grid):
            parts |= {f"tile{tile}": part for tile, part in enumerate(region.map.interpolators)}
        else:
            parts |= {"basis": region.map.basis, "index": region.map.index}
        for title, part in parts.items():
            for name in _stored(type(part)) if part else ():
                arrays[f"{index}.{title}.{name}"] = _narrowed(np.asarray(getattr(part, name)))
    content = io.BytesIO()
    np.savez(content, **arrays)
    write_atomically(path, content.getvalue())


def read_atlas(path: PathLike, *, descriptor: Describer | None = None) -> Atlas:
    """Read the atlas that this or any earlier release wrote.

    Args:
        descriptor: The function that it was trained with, if that was one of your own.

    Raises:
        InputError: The file is missing, damaged, of another kind, or from a later release; or
            `descriptor` is not the one that made it.
    """
    content = io.BytesIO(read_bytes(path, limit=_MAX_BYTES))
    with _damage_named(path):
        with zipfile.ZipFile(content) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
                raise ValueError(f"it unpacks to more than {_MAX_BYTES >> 30} GiB")
        content.seek(0)
        with np.load(content, allow_pickle=False) as stored:
            arrays = dict(stored)
        header = json.loads(str(arrays["header"]))
        if header["format"] != _FORMAT:
            raise ValueError("it is of another format")
        is_newer = header["format_version"] > ATLAS_VERSION
    if is_newer:
        raise InputError(f"{path}: format version {header['format_version']} needs a newer fgnav")
    own = _descriptor(path, header, arrays, descriptor)
    with _damage_named(path):
        return _atlas(header, arrays, own)


@contextmanager
def _damage_named(path: PathLike) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # zipfile and NumPy have a dozen ways to object
        raise InputError(f"{path}: not an appearance model, or a damaged one ({error})") from error


def _descriptor(
    path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any], function: Describer | None
) -> Descriptor | None:
    """The stored name is only shown. The function comes from the caller, and is checked."""
    if (name := header.get("descriptor")) is None:
        if function is not None:
            raise InputError(f"{path}: it was made with the built-in descriptor, so give no other")
        return None
    made = f"{path}: it was made with the descriptor {str(name)[:200]!r}"
    if function is None:
        raise InputError(f"{made}; give that to `appearance locate --descriptor` or `read_atlas`")
    with _damage_named(path):
        (width, height), fingerprint = map(int, header["size"]), arrays["fingerprint"].astype(float)
        if not (min(width, height) >= 16 and width * height <= _MOST_PIXELS):
            raise ValueError(f"its images are {width} x {height}")
    own = Descriptor.of(function, (width, height))
    if not own.gives(fingerprint):
        raise InputError(f"{made}, and {own.name!r} now gives other vectors; train it again")
    return own


def _entry(region: Grid | Route) -> dict[str, Any]:
    kind = {"heading": region.heading} if isinstance(region, Grid) else {"layout": "route"}
    return {"name": region.name, **kind}


def _stored(kind: type) -> list[str]:
    """The fields that are arrays or numbers. Their names are the file's keys, so they must stay."""
    return [f.name for f in fields(kind) if f.name not in ("interpolators", "basis", "index")]


def _narrowed(array: Any) -> Any:
    """Half precision where that loses nothing, as for the descriptors that fill most of a file."""
    if array.dtype == np.float32 and np.array_equal(half := array.astype(np.float16), array):
        return half
    return array


def _atlas(header: Mapping[str, Any], arrays: dict[str, Any], own: Descriptor | None) -> Atlas:
    if (camera := header["camera"]) is not None:
        mounting = gtsam.Pose3(np.array(camera["body_T_camera"], float).reshape(4, 4))
        size = camera["size"] and tuple(camera["size"])
        camera = Camera(**{**camera, "body_T_camera": mounting, "size": size})
    width, height = header["size"]
    pipeline, regions = (
        ImagePipeline(header["method"], (int(width), int(height)), camera, own),
        list[Any](),
    )
    for index, entry in enumerate(header["regions"]):
        if header["format_version"] < 3:
            arrays |= {f"{index}.{name}": np.array(0.0) for name in _SINCE_VERSION_3}
        read = {"grid": _grid, "route": _route}[entry.get("layout", "grid")]
        regions.append(read(pipeline, entry, partial(_fields, arrays, index)))
    if not regions:
        raise ValueError("it has no region")
    return Atlas(pipeline, regions, [str(text) for text in header["warnings"]])


def _fields(arrays: Mapping[str, Any], region: int, kind: type, title: str) -> dict[str, Any]:
    found = {name: arrays[f"{region}.{title}.{name}"] for name in _stored(kind)}
    for name, array in found.items():
        if not np.isfinite(array).all():
            raise ValueError(f"{region}.{title}.{name} is not finite")
        wide = array.astype(np.float32) if array.dtype == np.float16 else array
        found[name] = wide if wide.ndim else float(wide)
    return found


def _probe(pipeline: ImagePipeline) -> Any:
    return pipeline.descriptor.fingerprint if pipeline.descriptor else pipeline.shrink(_PROBE)


def _grid(pipeline: ImagePipeline, entry: Mapping[str, Any], read: _Read) -> Grid:
    local, kind = read(GridMap, "map"), METHODS[pipeline.method].interpolator
    tiles = tuple(kind(**read(kind, f"tile{tile}")) for tile in range(local["tiles"].max() + 1))
    grid = Grid(
        str(entry["name"]),
        float(entry["heading"]),
        GridMap(**local, interpolators=tiles),
        GridErrorModel(**read(GridErrorModel, "calibration")),
        HeldOut(**read(HeldOut, "held_out")),
    )
    probe = pipeline.describe(_probe(pipeline))
    sizes = {len(tile(probe)[0]) for tile in tiles}
    sizes.add(len(grid.calibration.covariance(grid.map.guess(probe))))
    counts = {len(local[name]) for name in ("places", "looks", "tiles")}
    if sizes != {3 if pipeline.camera else 2} or len(counts) > 1:
        raise ValueError("its arrays do not fit together")
    return grid


def _route(pipeline: ImagePipeline, entry: Mapping[str, Any], read: _Read) -> Route:
    kind = VectorBasis if pipeline.descriptor else PatchBasis
    basis = kind(**read(kind, "basis"))
    index = None if pipeline.descriptor else PlaceIndex(**read(PlaceIndex, "index"))
    views = RouteMap(**read(RouteMap, "map"), basis=basis, index=index)
    calibration = RouteErrorModel(**read(RouteErrorModel, "calibration"))
    route = Route(str(entry["name"]), views, calibration, HeldOut(**read(HeldOut, "held_out")))
    each_view: list[Any] = [views.places, views.headings, views.patches, views.ranges]
    each_view += [index.codes] if index else []
    positive = (views.step, views.chance, 1 - views.chance, calibration.threshold, *views.ranges)
    if len({array.shape[0] for array in each_view}) > 1 or min(positive) <= 0:
        raise ValueError("its arrays do not fit together")
    route.answer(pipeline, _probe(pipeline))
    return route
