"""A campaign's folder: `campaign.json` with its settings, and `runs.jsonl`, which only grows."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fgnav.errors import InputError
from fgnav.io._files.documents import read_json
from fgnav.io._files.text import read_bytes, write_atomically
from fgnav.io._results.summary import plain

CAMPAIGN_VERSION = 1
_RECORD_KEYS = {"seed", "method", "parameters", "error", "metrics"}


def read_campaign(folder: Path, settings: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The runs that the folder holds; it must be new, or have the same settings."""
    head, runs = folder / "campaign.json", folder / "runs.jsonl"
    if not runs.exists():
        return []
    if not head.exists():
        raise InputError(f"{runs} has no campaign.json beside it; choose another folder")
    stored = read_json(head)
    if not isinstance(stored, dict) or stored.get("format_version") != CAMPAIGN_VERSION:
        raise InputError(f"{head}: this release of fgnav does not know its format version")
    wanted = plain(settings)
    if stored.get("changed") == wanted.pop("changed"):
        # A later release may add parameters, whose defaults leave the runs as they were.
        wanted["parameters"] = {key: wanted["parameters"].get(key) for key in stored["parameters"]}
    for name, value in wanted.items():
        if stored.get(name) != value:
            difference = _difference(stored.get(name), value)
            raise InputError(
                f"{folder} holds a campaign with other settings ({name}: {difference}); "
                "choose another folder"
            )
    records = []
    # What follows the last line end is a record whose writing was cut short.
    for number, line in enumerate(read_bytes(runs).split(b"\n")[:-1], 1):
        try:
            record = json.loads(line)
        except ValueError:
            record = None
        if not isinstance(record, dict) or not record.keys() >= _RECORD_KEYS:
            raise InputError(f"{runs}, line {number}: not a run; delete the line to repeat it")
        records.append(record)
    return records


def _difference(old: Any, new: Any) -> str:
    if isinstance(old, dict) and isinstance(new, dict):
        changed = [key for key in old | new if old.get(key) != new.get(key)]
        old, new = ({key: side.get(key) for key in changed} for side in (old, new))
    return f"{old}, now {new}"


def append_runs(folder: Path, settings: Mapping[str, Any], records: Sequence[Any]) -> None:
    runs = folder / "runs.jsonl"
    if not runs.exists():
        head = {"format_version": CAMPAIGN_VERSION, **plain(settings)}
        write_atomically(folder / "campaign.json", json.dumps(head, indent=2) + "\n")
    try:
        with runs.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            if file.read() not in (b"", b"\n"):
                file.truncate(runs.read_bytes().rfind(b"\n") + 1)
            file.write("".join(json.dumps(record) + "\n" for record in records).encode())
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise InputError(f"{runs}: cannot be written: {error.strerror}") from error
