"""A machine's faults in its owner's words."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fgnav.calibration._selection import EVERYTHING, Selection
from fgnav.factors.internal import AXES, COMMON_SCALE, Mechanism, leg_axes

_USE_FILE = "or drive the machine by calibrated.toml, which has this"
_RATIOS = ("scale", "focal", "centre")
_ADVICE = {
    "length": "fit rods of one length, or give the controller each leg's own",
    "scale": "check the belt and the pulley or gear, or correct the steps in the controller",
    "lens": "calibrate the camera again, at the focus that the images had",
    "backlash": "tighten belts and pulleys, or approach every pose from one side",
    "pair": "check the joints of that leg's two rods",
}


@dataclass(frozen=True)
class Fault:
    """One way in which the machine, or the camera, is not as its simple model says.

    Attributes:
        name: Such as `leg1.lean` or `lens.focal`.
        description: A clause in the owner's words, such as `tower 1 leans by 0.20 degrees`.
        advice: What to do about it.
        values, sigmas: What was estimated for it, by name, in metres, radians or as ratios.
        alternatives: The names of faults that would explain the data as well. They are estimated
            too, so that the sigmas allow for either.
    """

    name: str
    description: str
    advice: str
    values: dict[str, float]
    sigmas: dict[str, float]
    alternatives: tuple[str, ...]


def described(
    mechanism: Mechanism,
    selection: Selection,
    values: Mapping[str, float],
    sigmas: Mapping[str, float],
) -> tuple[Fault, ...]:
    faults = []
    for group, rivals in selection.faults.items():
        own = {name: value for name, value in values.items() if name.partition("_")[0] == group}
        own.pop(f"{group}_first", None)
        words, advice = "many parts are each a little off", f"check the frame, {_USE_FILE}"
        if group != EVERYTHING:
            owner, _, kind = group.partition(".")
            words = _words(mechanism, group, own)
            advice = _ADVICE.get(owner) or _ADVICE.get(kind) or f"set it right, {_USE_FILE}"
            if len(own) == 1 and kind in ("length", "scale", "focal", "arm"):
                words += (
                    f" (to {_amount(kind, max(sigmas[group], 1e-4 if kind in _RATIOS else 1e-5))})"
                )
        if rivals:
            words += f"; these poses cannot tell that from {' or '.join(rivals)}"
            advice = "add poses at the ends of the workspace"
        own_sigmas = {name: sigmas[name] for name in own}
        faults.append(Fault(group, words, advice, own, own_sigmas, tuple(rivals)))
    return tuple(faults)


def leg_word(mechanism: Mechanism, leg: int) -> str:
    """`tower 1`, `rail 2`, `arm 3` or `leg 4`."""
    direction = mechanism._geometry().direction[leg]
    word = "tower" if abs(direction[2]) > 0.9 else "rail" if direction.any() else "leg"
    return f"{'arm' if mechanism._cranks[leg] else word} {leg + 1}"


def _amount(kind: str, size: float) -> str:
    if kind in _RATIOS:
        return f"{100 * abs(size):.2f}%"
    return f"{np.degrees(abs(size)):.2f} degrees" if kind == "lean" else f"{1e3 * abs(size):.2f} mm"


def _words(mechanism: Mechanism, group: str, values: Mapping[str, float]) -> str:
    owner, _, kind = group.partition(".")
    size, signed = float(np.linalg.norm(list(values.values()))), values.get(group, 0.0)
    # The focal length's error is estimated as a share of the true one.
    amount = _amount(kind, size / (1 - signed) if kind == "focal" else size)
    longer, further = ("longer", "further") if signed > 0 else ("shorter", "less far")
    if group == COMMON_SCALE:
        return f"all arms turn {amount} {further} than their encoders say"
    if kind == "backlash":
        each = owner == "encoders"
        leg = 0 if each else int(owner.removeprefix("leg")) - 1
        amount = _amount("lean" if mechanism._cranks[leg] else kind, size)
        return f"{'each actuator' if each else leg_word(mechanism, leg)} has {amount} of backlash"
    if owner == "lens":
        return {
            "focal": f"the camera's focal length is {amount} {longer} than its file says",
            "centre": f"the camera's principal point is off by {amount} of its focal length",
            "distortion": f"the lens distorts by k1 = {signed:+.3f} beyond what its file says",
        }[kind]
    leg = int(owner.removeprefix("leg")) - 1
    name, way = leg_word(mechanism, leg), _direction(mechanism, leg, group, values)
    crank, paired = mechanism._cranks[leg], 2 * leg + 1 in mechanism._rods
    drive = f"the belt of {name} moves its carriage" if "tower" in name else f"{name} moves"
    zero = _amount("lean" if crank else "zero", size)
    return {
        "length": f"the {'rods' if paired else 'rod'} of {name} {'are' if paired else 'is'} "
        f"{amount} {longer} than the others",
        "scale": f"{drive} {amount} {further} than its encoder says",
        "zero": f"the encoder of {name} counts from a point {zero} off",
        "arm": f"{name} is {amount} {longer} than the others",
        "lean": f"{'the axis of ' * bool(crank)}{name} leans by {amount}, {way}",
        "shift": f"{name} stands {amount} out of place, {way}",
        "joint": f"the plate's joint for {name} is {amount} out of place, {way}",
        "pair": f"the two rods of {name} sit {_amount(kind, size * mechanism.rod_spacing)} "
        "from where they should to each other",
    }[kind]


def _direction(mechanism: Mechanism, leg: int, group: str, values: Mapping[str, float]) -> str:
    parts = np.array([values.get(f"{group}_{axis}", 0.0) for axis in AXES])
    parts /= np.linalg.norm(parts) or 1.0
    if abs(parts[0]) > 0.9:
        return "outwards" if parts[0] > 0 else "inwards"
    x, y, z = parts @ leg_axes(mechanism._geometry(), leg)
    return f"towards ({x:+.1f}, {y:+.1f}, {z:+.1f})"
