"""Units as people write them in headers: `mm`, `deg/s`, `m s^-2`, `kph`."""

import math
import re
from typing import NamedTuple

STANDARD_GRAVITY = 9.80665


class Unit(NamedTuple):
    """Its size in SI, and its powers of length, time, angle, pixels and uncalibrated counts."""

    size: float
    dimension: tuple[int, ...]


_LENGTH, _TIME, _ANGLE, _PIXEL, _COUNT = (tuple(int(i == j) for j in range(5)) for i in range(5))
_SPEED, _ACCELERATION, _TURN_RATE = (1, -1, 0, 0, 0), (1, -2, 0, 0, 0), (0, -1, 1, 0, 0)
_SPELLINGS = {
    "m meter metre meters metres": Unit(1, _LENGTH),
    "km kilometers kilometres": Unit(1e3, _LENGTH),
    "dm": Unit(0.1, _LENGTH),
    "cm centimeters centimetres": Unit(1e-2, _LENGTH),
    "mm millimeter millimetre millimeters millimetres": Unit(1e-3, _LENGTH),
    "um micron microns": Unit(1e-6, _LENGTH),
    "in inch inches": Unit(0.0254, _LENGTH),
    "ft foot feet": Unit(0.3048, _LENGTH),
    "yd yards": Unit(0.9144, _LENGTH),
    "s sec secs second seconds": Unit(1, _TIME),
    "ms msec msecs millis millisecond milliseconds": Unit(1e-3, _TIME),
    "us usec usecs micros microsecond microseconds": Unit(1e-6, _TIME),
    "ns nsec nsecs nanos nanosec nanosecond nanoseconds": Unit(1e-9, _TIME),
    "min minutes": Unit(60, _TIME),
    "h hr hour hours": Unit(3600, _TIME),
    "rad radian radians": Unit(1, _ANGLE),
    "mrad": Unit(1e-3, _ANGLE),
    "deg degs degree degrees °": Unit(math.pi / 180, _ANGLE),
    "mdeg": Unit(math.pi / 180e3, _ANGLE),
    "gon": Unit(math.pi / 200, _ANGLE),
    "rev": Unit(math.tau, _ANGLE),
    "mps": Unit(1, _SPEED),
    "mmps": Unit(1e-3, _SPEED),
    "kph kmh kmph": Unit(1 / 3.6, _SPEED),
    "mph": Unit(0.44704, _SPEED),
    "kn kt kts knots": Unit(1852 / 3600, _SPEED),
    "mps2 mss": Unit(1, _ACCELERATION),
    "g": Unit(STANDARD_GRAVITY, _ACCELERATION),
    "mg": Unit(STANDARD_GRAVITY / 1e3, _ACCELERATION),
    "radps": Unit(1, _TURN_RATE),
    "dps degps": Unit(math.pi / 180, _TURN_RATE),
    "mdps": Unit(math.pi / 180e3, _TURN_RATE),
    "rpm": Unit(math.tau / 60, _TURN_RATE),
    "px pix pixel pixels": Unit(1, _PIXEL),
    "tick ticks count counts lsb raw steps pulses % normalized normalised": Unit(1, _COUNT),
}
_UNITS = {name: unit for names, unit in _SPELLINGS.items() for name in names.split()}
_SIGNS = str.maketrans("\u00b5\u03bc\u00ba²¹\u207b\u2212·*", "uu°21--  ")
_FACTOR = re.compile(r"\s*(/?)\s*([a-z°%]+)\^?(-?[1-3])?")


def parse_unit(text: str) -> Unit | None:
    """None if `text` is not a product of known units."""
    text = text.lower().replace("**", "^").translate(_SIGNS).replace(" per ", "/").strip()
    if text in _UNITS:
        return _UNITS[text]
    if not text or _FACTOR.sub("", text):
        return None
    size, dimension = 1.0, [0] * 5
    for divided, name, exponent in _FACTOR.findall(text):
        if name not in _UNITS:
            return None
        power = int(exponent or 1) * (-1 if divided else 1)
        size *= _UNITS[name].size ** power
        dimension = [a + power * b for a, b in zip(dimension, _UNITS[name].dimension, strict=True)]
    return Unit(size, tuple(dimension))
