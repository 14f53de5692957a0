"""Scenarios and recordings by name. A scenario is imported only when it is asked for."""

import pkgutil
from pathlib import Path

from fgnav import io
from fgnav.core.lazy import find_object
from fgnav.errors import FgnavError, InputError
from fgnav.io.internal import PathLike, collected_notes, note, truth_in
from fgnav.montecarlo._scenario import Scenario

_BUILT_IN = {
    "aerial": ("_flights:AERIAL", "A downward camera over 3 km, with two loops and a target"),
    "aerial-large": ("_flights:AERIAL_LARGE", "245 frames over 14.5 km, with 24,500 landmarks"),
    "aerial-multi": ("_flights:AERIAL_MULTI", "Five targets that cross, detected without ids"),
    "hall": ("_hall:HALL", "A drone with a stereo rig and an IMU"),
    "laboratory": ("_laboratory:LABORATORY", "Rendered images of a floor and a moving target"),
    "campus": ("_campus:CAMPUS", "A ground robot on four terrains, with three classes of landmark"),
    "i4": ("_machines:I4_CELL", "A parallel robot, calibrated from 40 views of its legs"),
    "linear-delta": ("_machines:LINEAR_DELTA_CELL", "A delta printer, from 20 views of its rods"),
    "rotary-delta": ("_machines:ROTARY_DELTA_CELL", "A Delta robot with three arms, likewise"),
    "stewart": ("_machines:STEWART_CELL", "A Stewart platform with six struts, likewise"),
    "planning": ("_planning:PLANNING", "Routes and paths across a yard, against the shortest"),
    "room": ("_room:ROOM", "Position from appearance on one square metre of a rendered room"),
    "room-pan-tilt": ("_room:ROOM_PAN_TILT", "The same for a camera that pans and tilts"),
    "corridor": ("_room:CORRIDOR", "Position from appearance on a second pass round a corridor"),
    "depot": ("_depot:DEPOT", "The whole mission; each method switches off one source"),
    "recordings": ("_recordings:RECORDINGS", "Real ones with their truth; see --recordings"),
}


def scenario_names() -> dict[str, str]:
    """The built-in scenarios, each with a line about it."""
    return {name: text for name, (_, text) in _BUILT_IN.items()}


def find_scenario(name: str) -> Scenario:
    """A built-in scenario, or a user's as `module:name`; the working folder is searched too.

    Raises:
        InputError: There is no such scenario, or its module cannot be imported.
    """
    if name in _BUILT_IN:
        scenario = pkgutil.resolve_name(f"fgnav.montecarlo.{_BUILT_IN[name][0]}")
    elif ":" in name[1:]:
        scenario = find_object(name)
    else:
        known = ", ".join(_BUILT_IN)
        raise InputError(f"there is no scenario {name!r}; choose from {known}, or give module:name")
    if not isinstance(scenario, Scenario):
        raise InputError(f"{name} is a {type(scenario).__name__}, not a fgnav.montecarlo.Scenario")
    return scenario


def find_recordings(folder: PathLike) -> list[str]:
    """The names of the folder's subfolders that are recordings with a truth; `.` if it is one.

    Those that are left out are named in an `InputWarning`.

    Raises:
        InputError: It is no folder, or holds no such recording.
    """
    if not (root := Path(folder)).is_dir():
        raise InputError(f"{root} is no folder")
    if truth_in(root):
        return ["."]
    names, without = [], []
    for path in sorted(path for path in root.iterdir() if path.name[0] != "."):
        if path.is_dir() and truth_in(path):
            try:
                with collected_notes():
                    io.read_sources(path)
                names.append(path.name)
            except FgnavError as error:
                note(f"{path.name} is left out: {error}")
        elif path.is_dir() or path.suffix in (".bag", ".mcap", ".db3"):
            without.append(path.name)
    if not names:
        raise InputError(f"{root} has no usable recording with a truth, such as poses.txt, in it")
    if without:
        note(f"left out, as no truth lies in them: {', '.join(without)}")
    return names
