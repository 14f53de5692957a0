"""`model.npz`: an atlas as plain arrays and a JSON header. Nothing in it is pickled."""

import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import gtsam
import numpy as np

from fgnav.appearance import Atlas, HeldOut
from fgnav.appearance.internal import METHODS, Calibration, LocalMap, Region, View
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io._files.text import PathLike, read_bytes, write_atomically
from fgnav.io._results.summary import plain

ATLAS_VERSION = 1

_FORMAT = "fgnav appearance atlas"
_MAX_BYTES = 4 << 30


def write_atlas(path: PathLike, atlas: Atlas) -> None:
    """Write an atlas as one `.npz` file."""
    view, camera = atlas._view, atlas._view.camera
    header = {
        "format": _FORMAT,
        "format_version": ATLAS_VERSION,
        "method": view.method,
        "size": view.size,
        "camera": camera and {**vars(camera), "body_T_camera": camera.body_T_camera.matrix()},
        "regions": [{"name": r.name, "heading": r.heading} for r in atlas._regions],
        "warnings": atlas.warnings,
    }
    arrays: dict[str, Any] = {"header": np.array(json.dumps(plain(header)))}
    for index, region in enumerate(atlas._regions):
        parts = {"map": region.map, "calibration": region.calibration, "held_out": region.held_out}
        parts |= {f"tile{tile}": part for tile, part in enumerate(region.map.interpolators)}
        for title, part in parts.items():
            for name in _stored(type(part)):
                arrays[f"{index}.{title}.{name}"] = _narrowed(np.asarray(getattr(part, name)))
    content = io.BytesIO()
    np.savez(content, **arrays)
    write_atomically(path, content.getvalue())


def read_atlas(path: PathLike) -> Atlas:
    """Read the atlas that this or any earlier release wrote."""
    content = io.BytesIO(read_bytes(path, limit=_MAX_BYTES))
    try:
        with zipfile.ZipFile(content) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
                raise ValueError(f"it unpacks to more than {_MAX_BYTES >> 30} GiB")
        content.seek(0)
        with np.load(content, allow_pickle=False) as arrays:
            header = json.loads(str(arrays["header"]))
            if header["format"] != _FORMAT:
                raise ValueError("it is of another format")
            if header["format_version"] <= ATLAS_VERSION:
                return _atlas(header, arrays)
    except Exception as error:  # zipfile and NumPy have a dozen ways to object
        raise InputError(f"{path}: not an appearance model, or a damaged one ({error})") from error
    raise InputError(f"{path}: format version {header['format_version']} needs a newer fgnav")


def _stored(kind: type) -> list[str]:
    return [field.name for field in fields(kind) if field.name != "interpolators"]


def _narrowed(array: Any) -> Any:
    """Half precision where that loses nothing, as for the descriptors that fill most of a file."""
    if array.dtype == np.float32 and np.array_equal(half := array.astype(np.float16), array):
        return half
    return array


def _atlas(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Atlas:
    def part(kind: Any, prefix: str) -> dict[str, Any]:
        found = {name: arrays[f"{prefix}.{name}"] for name in _stored(kind)}
        for name, array in found.items():
            if not np.isfinite(array).all():
                raise ValueError(f"{prefix}.{name} is not finite")
            wide = array.astype(np.float32) if array.dtype == np.float16 else array
            found[name] = wide if wide.ndim else float(wide)
        return found

    if (camera := header["camera"]) is not None:
        mounting = gtsam.Pose3(np.array(camera["body_T_camera"], float).reshape(4, 4))
        size = camera["size"] and tuple(camera["size"])
        camera = Camera(**{**camera, "body_T_camera": mounting, "size": size})
    width, height = header["size"]
    view, regions = View(header["method"], (int(width), int(height)), camera), []
    kind = METHODS[view.method].interpolator
    probe = view.describe(view.shrink(np.eye(32, dtype=np.uint8) * 255))
    for index, entry in enumerate(header["regions"]):
        local = part(LocalMap, f"{index}.map")
        count = local["tiles"].max() + 1
        tiles = tuple(kind(**part(kind, f"{index}.tile{tile}")) for tile in range(count))
        region = Region(
            str(entry["name"]),
            float(entry["heading"]),
            LocalMap(**local, interpolators=tiles),
            Calibration(**part(Calibration, f"{index}.calibration")),
            HeldOut(**part(HeldOut, f"{index}.held_out")),
        )
        # Arrays that do not fit together must fail here, and not at some later image.
        sizes = {len(tile(probe)[0]) for tile in tiles}
        sizes.add(len(region.calibration.covariance(region.map.guess(probe))))
        counts = {len(local[name]) for name in ("places", "looks", "tiles")}
        if sizes != {3 if camera else 2} or len(counts) > 1:
            raise ValueError("its arrays do not fit together")
        regions.append(region)
    if not regions:
        raise ValueError("it has no region")
    return Atlas(view, regions, [str(text) for text in header["warnings"]])
