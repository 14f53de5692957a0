"""A delta printer's geometry from Klipper's `printer.cfg`, or from what Marlin's `M503` prints."""

import glob
import re
from pathlib import Path

import numpy as np

from fgnav.calibration import PrinterSettings
from fgnav.calibration.internal import TOWER_ANGLES
from fgnav.errors import InputError
from fgnav.io._files.notes import note
from fgnav.io._files.text import PathLike, located, read_text

_MAX_INCLUDES = 10
_SAVED = "#*#"
_COMMAND = re.compile(r"\b(M665|M666|M92)((?:[ \t]*[A-Z][ \t]*[-+]?[\d.]+)+)[ \t]*$", re.IGNORECASE)
_WORD = re.compile(r"([A-Z])[ \t]*([-+]?[\d.]+)")


def read_printer_settings(path: PathLike) -> PrinterSettings:
    """Klipper's configuration, with its includes and saved block; or Marlin's M665, M666 and M92.

    Raises:
        InputError: The file is neither, is for no linear delta, or lacks a value.
    """
    text = read_text(path)
    with located(path):
        if re.search(r"^\[(printer\]|include )", text, re.MULTILINE):
            return _klipper(_klipper_options(Path(path), _MAX_INCLUDES))
        if re.search(r"\bM665", text, re.IGNORECASE):
            return _marlin(text)
        raise InputError("expected Klipper's [printer] section, or Marlin's M665 line")


def _number(text: str, name: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name} must be a number, not {text[:40]!r}") from None


def _klipper_options(path: Path, depth: int) -> dict[tuple[str, str], str]:
    """By section and option. A later value replaces an earlier; a saved one only fills a gap."""
    if not depth:
        raise InputError(f"{path.name} is included in a circle")
    stated: dict[tuple[str, str], str] = {}
    saved: dict[tuple[str, str], str] = {}
    section = ""
    for line in read_text(path).splitlines():
        options = saved if line.startswith(_SAVED) else stated
        content = re.split(r"#|\s;|^;", line.removeprefix(f"{_SAVED} "))[0].rstrip()
        if header := re.match(r"\[(.+)\]", content):
            section = header[1].strip()
            if section.startswith("include "):
                for other in _included(path, section.removeprefix("include ").strip()):
                    stated |= _klipper_options(other, depth - 1)
        elif option := re.match(r"(\w+)\s*[:=]\s*(.*)", content):
            options[section, option[1].lower()] = option[2]
    return saved | stated


def _included(path: Path, pattern: str) -> list[Path]:
    """Klipper refuses to start without such a file, but a copy of printer.cfg often lacks it."""
    names = sorted(glob.glob(pattern, root_dir=path.parent))  # noqa: PTH207
    if not names:
        note(f"{path}: it includes {pattern[:100]}, which is not there; no value is read from it")
    return [path.parent / name for name in names]


def _klipper(options: dict[tuple[str, str], str]) -> PrinterSettings:
    if (kind := options.get(("printer", "kinematics"), "delta")) != "delta":
        raise InputError(f"the kinematics must be delta, not {kind!r}")

    def value(section: str, name: str, default: float | None = None) -> float:
        if (section, name) in options:
            return _number(options[section, name], f"[{section}] {name}")
        if default is None:
            raise InputError(f"[{section}] has no {name}")
        return default

    def towers(name: str) -> np.ndarray:
        first = value("stepper_a", name)
        return np.array([value(f"stepper_{tower}", name, first) / 1e3 for tower in "abc"])

    defaults = zip("abc", np.degrees(TOWER_ANGLES), strict=True)
    angles = [value(f"stepper_{tower}", "angle", angle) for tower, angle in defaults]
    geared = all((f"stepper_{tower}", "rotation_distance") in options for tower in "abc")
    return PrinterSettings(
        value("printer", "delta_radius") / 1e3,
        towers("arm_length"),
        np.radians(angles),
        towers("position_endstop"),
        rotation_distances=towers("rotation_distance") if geared else None,
    )


def _marlin(text: str) -> PrinterSettings:
    words: dict[tuple[str, str], float] = {}
    for line in text.upper().splitlines():
        code = line.partition(";")[0]
        if re.search(r"\bG20\b", code):
            raise InputError("the settings are in inches (G20); print them after G21")
        if command := _COMMAND.search(code):
            for letter, number in _WORD.findall(command[2]):
                words[command[1], letter] = _number(number, f"{command[1]} {letter}")
        elif re.search(r"\bM66[56] +[A-Z] *[-+.\d]", code):
            raise InputError(f"{line.strip()[:60]!r} has something other than letters with numbers")
    for letter in "LRH":
        if ("M665", letter) not in words:
            raise InputError(f"M665 has no {letter}")

    def towers(command: str, letters: str) -> np.ndarray:
        return np.array([words.get((command, letter), 0.0) for letter in letters])

    # Marlin ignores an adjustment that would move a carriage into its end stop.
    stops = words["M665", "H"] - np.minimum(towers("M666", "XYZ"), 0)
    steps = towers("M92", "XYZ")
    return PrinterSettings(
        words["M665", "R"] / 1e3,
        (words["M665", "L"] + towers("M665", "ABC")) / 1e3,
        TOWER_ANGLES + np.radians(towers("M665", "XYZ")),
        stops / 1e3,
        steps_per_metre=1e3 * steps if steps.all() else None,
    )
