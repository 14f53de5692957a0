"""A sources file as the description of its recording."""

from pathlib import Path

from fgnav.io._camera.tracks import is_stereo_tracks
from fgnav.io._files.documents import read_toml
from fgnav.io._files.text import is_file
from fgnav.io._recordings.description import Description, FoundSensor, stereo_halves
from fgnav.io._sources.tables import DEPTH_KEYS, Keys, SourceTable, document_of

_FILES = (
    "input",
    "calibration",
    "times",
    "depth",
    "depth_calibration",
    "file",
    "map",
    "model",
    "images",
)


def describe(path: Path) -> Description | None:
    """The file itself, or a folder with a `sources.toml`."""
    file = path / "sources.toml" if path.is_dir() else path
    return describe_file(file) if file.suffix.lower() == ".toml" and is_file(file) else None


def describe_file(path: Path) -> Description:
    description = Description(path, "a sources file", [])
    for kind, stated in document_of(read_toml(path), path):
        table = SourceTable(path, kind, stated)
        files = {key: table.path(key) for key in _FILES if isinstance(stated.get(key), str)}
        name, keys = table.text("name") or table.text("topic"), stated | files
        if kind in ("start", "targets"):
            description.settings.append((kind, keys))
        elif kind == "camera":
            number = sum(each.kind == "camera" for each in description.found)
            description.found += _cameras(name or f"cam{number}", keys)
        else:
            number = sum(each.kind == kind for each in description.found)
            numbered = f"{kind}{number + 1}" if number else kind
            description.found.append(FoundSensor(name or numbered, kind, keys))
    return description


def _cameras(name: str, keys: Keys) -> list[FoundSensor]:
    source = keys.get("input")
    if "index" not in keys and isinstance(source, Path) and is_stereo_tracks(source):
        return stereo_halves(keys)
    if "depth" not in keys:
        return [FoundSensor(name, "camera", keys)]
    camera = FoundSensor(name, "camera", {k: v for k, v in keys.items() if k not in DEPTH_KEYS})
    depth = {key: keys[key] for key in DEPTH_KEYS if key in keys}
    return [
        camera,
        FoundSensor(str(keys.get("depth_topic", "depth")), "depth", depth, camera=camera),
    ]
