"""A checkpoint as one archive of plain arrays and a JSON header, as a map of places is."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from fgnav.core.arrays import finite_array
from fgnav.factors import Trajectory
from fgnav.fusion.internal import Checkpoint
from fgnav.io._files.text import PathLike
from fgnav.io._results.archive import checked_poses, read_archive, write_archive
from fgnav.io._results.place_map import map_from, map_parts
from fgnav.io._results.summary import plain
from fgnav.solvers import Reason, Verdict

CHECKPOINT_VERSION = 1
_FORMAT = "fgnav checkpoint"
_FACTS = ("breaks", "has_world", "is_level", "origin", "located_at", "used", "set_aside")


def write_checkpoint(path: PathLike, found: Checkpoint, run: Mapping[str, Any]) -> None:
    """`run` says what was run, so that no other is resumed from it."""
    header, arrays = map_parts(found.map) if found.map else (None, {})
    facts = {name: getattr(found, name) for name in _FACTS}
    facts |= {"run": run, "map": header, "reasons": list(map(asdict, found.verdict.reasons))}
    own = {
        "times": found.online.times,
        "online": found.online.poses,
        "online_covariances": found.online.covariances,
        "places": found.places,
        "beside": found.beside,
    }
    write_archive(path, _FORMAT, CHECKPOINT_VERSION, facts, arrays | own)


def read_checkpoint(path: PathLike) -> tuple[Checkpoint, dict[str, Any]]:
    """With what was run."""
    return read_archive(path, _FORMAT, CHECKPOINT_VERSION, "a checkpoint", _checkpoint)


def differences(stored: Mapping[str, Any], run: Mapping[str, Any]) -> list[str]:
    """The names that differ."""
    own = json.loads(json.dumps(plain(run)))
    return [name for name in own if stored.get(name) != own[name]]


def _checkpoint(
    header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> tuple[Checkpoint, dict[str, Any]]:
    online = Trajectory(
        arrays["times"], checked_poses(arrays["online"]), covariances=arrays["online_covariances"]
    )
    found = header["map"] and map_from(header["map"], arrays)
    places, beside = (
        arrays["places"].astype(np.int64, casting="safe"),
        checked_poses(arrays["beside"]),
    )
    is_known = (places >= -1) & (places < (len(found.poses) if found else 0))
    if not (
        places.shape == (len(beside),) == online.times.shape and is_known.all() and len(places)
    ):
        raise ValueError("its arrays do not fit together")
    reasons = (
        Reason(**each | {name: each[name] and tuple(each[name]) for name in ("times", "frames")})
        for each in header["reasons"]
    )
    origin, located_at = header["origin"], header["located_at"]
    return Checkpoint(
        online,
        places,
        beside,
        found,
        tuple(finite_array(header["breaks"], "breaks", (None,)).tolist()),
        bool(header["has_world"]),
        bool(header["is_level"]),
        origin and tuple(finite_array(origin, "origin", (3,)).tolist()),
        None if located_at is None else float(located_at),
        {name: int(count) for name, count in header["used"].items()},
        {name: int(count) for name, count in header["set_aside"].items()},
        Verdict(reasons),
    ), dict(header["run"])
