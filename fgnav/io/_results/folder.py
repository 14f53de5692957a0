"""An output folder that is used again: which files are an earlier run's, and their removal.

`.fgnav-files.jsonl` has a line for each file as it was written, so it outlasts a killed run.
"""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from fgnav.errors import InputError
from fgnav.io._files.text import append_text, is_file, opened, read_text

RECORD = ".fgnav-files.jsonl"
RECORD_VERSION = 1
# A campaign is resumed from these, and they only grow.
_CAMPAIGN = ("campaign.json", "runs.jsonl")
# Other commands take these as input, so only the command that made them replaces them.
_PRODUCTS = (
    "model.npz",
    "calibrated.toml",
    "robot.toml",
    "sources.toml",
    "calibrated-sources.toml",
)
_RESULTS = (
    *("trajectory.tum", "online.tum", "covariances.csv", "track.geojson", "targets.csv"),
    *("structure.ply", "refined_camera.yaml", "regions.geojson", "report.html"),
    "smoothed-regions.geojson",
    *("route.csv", "path.csv", "routes.jsonl", "residuals.csv", "online.csv", *_PRODUCTS),
    *("table.csv", "table.tex"),
)


class ResultFolder:
    """Call `before_write` and `after_write` around each write. Until the first, nothing changes."""

    def __init__(self, folder: Path, command: str, inputs: Sequence[Path]) -> None:
        self._folder, self._command = folder.resolve(), command
        self._inputs = [path.resolve() for path in inputs]
        self._written: set[str] = set()

    def add_inputs(self, inputs: Sequence[Path]) -> None:
        self._inputs += [path.resolve() for path in inputs]

    def before_write(self, path: Path) -> None:
        if (name := self._name(path)) is None:
            return
        if not self._written:
            self._remove_earlier()
        self._written.add(name)

    def after_write(self, path: Path, content: bytes, *, growing: bool = False) -> None:
        """A file that is `growing` is known again by its beginning, `content`."""
        if (name := self._name(path)) is not None:
            digest = hashlib.sha256(content).hexdigest()
            entry = {"command": self._command, "name": name, "size": len(content)}
            self._record(entry | {"sha256": digest, "growing": growing})

    def left_over(self) -> list[str]:
        """Files that look like results, and are not this run's."""
        paths = [self._folder / name for name in _RESULTS if name not in self._written]
        return [path.name for path in paths if is_file(path) and not self._is_input(path)]

    def is_ours(self, name: str) -> bool:
        """Whether the file is just as a command wrote it."""
        entry = self._entries().get(name)
        return entry is not None and _unchanged(self._folder / name, entry)

    def _name(self, path: Path) -> str | None:
        place = path.parent.resolve() / path.name
        inside = place.is_relative_to(self._folder) and place.name not in (RECORD, *_CAMPAIGN)
        return place.relative_to(self._folder).as_posix() if inside else None

    def _is_input(self, path: Path) -> bool:
        return path.resolve() in self._inputs

    def _record(self, entry: dict[str, Any]) -> None:
        line = json.dumps({"format_version": RECORD_VERSION, **entry})
        append_text(self._folder / RECORD, line + "\n")

    def _remove_earlier(self) -> None:
        kept = []
        for name, entry in self._entries().items():
            path = self._folder / name
            if self._name(path) != name or path.is_symlink() or not _unchanged(path, entry):
                continue
            simulated = entry["command"] == "simulate" and name != "report.html"
            product = simulated or name in _PRODUCTS
            if self._is_input(path) or (product and entry["command"] != self._command):
                kept.append(entry)
            else:
                with suppress(OSError):
                    path.unlink()
        with suppress(OSError):
            (self._folder / RECORD).unlink()
        for entry in kept:
            self._record(entry)

    def _entries(self) -> dict[str, dict[str, Any]]:
        """The last line for each name. What cannot be read proves nothing, and removes nothing."""
        entries, kinds = {}, {"command": str, "name": str, "size": int, "sha256": str}
        with suppress(InputError):
            for line in read_text(self._folder / RECORD).splitlines():
                with suppress(ValueError, LookupError, TypeError, RecursionError):
                    entry = json.loads(line)
                    if all(isinstance(entry[key], kind) for key, kind in kinds.items()):
                        entries[entry["name"]] = entry
        return entries


def _unchanged(path: Path, entry: dict[str, Any]) -> bool:
    if not is_file(path):
        return False
    size = path.stat().st_size
    if size != entry["size"] and not (entry.get("growing") and size > entry["size"]):
        return False
    with suppress(InputError), opened(path) as file:
        return bool(hashlib.sha256(file.read(entry["size"])).hexdigest() == entry["sha256"])
    return False
