"""A delta printer's geometry from Klipper's `printer.cfg`, or from what Marlin's `M503` prints."""

import glob
import re
from pathlib import Path

import numpy as np

from fgnav.calibration import PrinterSettings
from fgnav.calibration.internal import TOWER_ANGLES
from fgnav.errors import InputError
from fgnav.io._files.fields import Fields, read_wholly
from fgnav.io._files.headers import clean
from fgnav.io._files.notes import note
from fgnav.io._files.text import PathLike, located, read_text

_MAX_INCLUDES = 10
_SAVED = "#*#"
_COMMAND = re.compile(r"(?:^|[\s:>])([GM]\d+)(?![\d.])(.*)")
_WORD = re.compile(r"([A-Z])[ \t]*([-+]?[\d.]+)")
_GEOMETRY = ("M665", "M666", "M92")
# They use Marlin's commands with other letters, signs and meanings.
_OTHER_FIRMWARES = {
    "RepRapFirmware": r"REPRAP ?FIRM|^ *(M5(58|74|84)\b|M666[^;\n]*[AB] *[-\d]|M665[^;\n]*\d:)",
    "Smoothieware": r"SMOOTHIE|^ *M665[^;\n]*[DE] *[-+.\d]",
    "MK4duo": r"MK4DUO|M666[^;\n]*[\d ][DR] *[-+.\d]",
}
_LARGEST_TRIM = 0.05  # of a rod's length


def read_printer_settings(path: PathLike) -> PrinterSettings:
    """Klipper's configuration, with its includes and saved block; or Marlin's M665, M666 and M92.

    An `InputWarning` names the settings that are not read.

    Raises:
        InputError: The file is neither, is for no linear delta, or lacks a value.
    """
    text = read_text(path)
    with located(path):
        if re.search(r"^\[(printer\]|include )", text, re.MULTILINE):
            sections: dict[str, dict[str, str]] = {}
            for (section, name), value in _klipper_options(Path(path), _MAX_INCLUDES).items():
                sections.setdefault(f"[{section}]", {})[name] = value
            with read_wholly(sections, path) as fields:
                return _klipper(fields)
        if re.search(r"\bM665", text, re.IGNORECASE):
            with read_wholly(_commands(text.upper()), path, remarks=("g21",)) as fields:
                return _marlin(fields, path)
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


def _klipper(sections: Fields) -> PrinterSettings:
    def option(section: str, name: str) -> str | None:
        text: str | None = sections.group(clean(f"[{section}]")).get(clean(name))
        return text

    if (kind := option("printer", "kinematics") or "delta") != "delta":
        raise InputError(f"the kinematics must be delta, not {kind!r}")

    def value(section: str, name: str, default: float | None = None) -> float:
        if (text := option(section, name)) is not None:
            return _number(text, f"[{section}] {name}")
        if default is None:
            raise InputError(f"[{section}] has no {name}")
        return default

    def towers(name: str) -> np.ndarray:
        first = value("stepper_a", name)
        return np.array([value(f"stepper_{tower}", name, first) / 1e3 for tower in "abc"])

    defaults = zip("abc", np.degrees(TOWER_ANGLES), strict=True)
    angles = [value(f"stepper_{tower}", "angle", angle) for tower, angle in defaults]
    geared = all(sections.group(f"[stepper{tower}]").has("rotationdistance") for tower in "abc")
    return PrinterSettings(
        value("printer", "delta_radius") / 1e3,
        towers("arm_length"),
        np.radians(angles),
        towers("position_endstop"),
        rotation_distances=towers("rotation_distance") if geared else None,
    )


def _commands(text: str) -> dict[str, dict[str, float]]:
    """Each command's letters with their numbers. A later value replaces an earlier."""
    for name, sign in _OTHER_FIRMWARES.items():
        if re.search(sign, text, re.MULTILINE):
            raise InputError(f"this looks like {name}'s; only Marlin's and Klipper's are read")
    commands: dict[str, dict[str, float]] = {}
    for line in text.splitlines():
        if not (command := _COMMAND.search(line.partition(";")[0])):
            continue
        name, words = command[1], commands.setdefault(command[1], {})
        if name in _GEOMETRY and not _WORD.sub("", command[2]).strip():
            words |= {x: _number(number, f"{name} {x}") for x, number in _WORD.findall(command[2])}
        elif name in _GEOMETRY[:2] and _WORD.match(command[2].strip()):
            raise InputError(f"{line.strip()[:60]!r} has something other than letters with numbers")
    if "G20" in commands:
        raise InputError("the settings are in inches (G20); print them after G21")
    return commands


def _marlin(commands: Fields, path: PathLike) -> PrinterSettings:
    delta = commands.group("m665")
    for letter in "LRH":
        if not delta.has(letter.lower()):
            raise InputError(f"M665 has no {letter}")

    def towers(command: str, letters: str) -> np.ndarray:
        return np.array([commands.group(command).number(letter, default=0) for letter in letters])

    rod, adjustments, steps = delta.number("l"), towers("m666", "xyz"), towers("m92", "xyz")
    # Up to its early 2.0, Marlin has no trims of the rods, and B is the radius for probing.
    b = delta.left_over().get("B", 0)
    has_trims = delta.has("a", "c") or abs(b) < _LARGEST_TRIM * rod
    if not has_trims and not delta.has("s") and adjustments.any():
        raise InputError(
            "M665 with a radius B and no S may be RepRapFirmware's, whose M666 means something "
            "else; give all that Marlin's M503 prints"
        )
    if (adjustments > 0).any():
        note(f"{path}: a positive value of M666 counts as zero, as Marlin ignores it")
    return PrinterSettings(
        delta.number("r") / 1e3,
        (rod + (towers("m665", "abc") if has_trims else np.zeros(3))) / 1e3,
        TOWER_ANGLES + np.radians(towers("m665", "xyz")),
        (delta.number("h") - np.minimum(adjustments, 0)) / 1e3,
        steps_per_metre=1e3 * steps if steps.all() else None,
    )
