"""How a built machine may differ from its layout, leg by leg. docs/calibration.md lists them."""

from collections.abc import Mapping
from functools import cache

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors._leg_kinds import Geometry

COMMON_SCALE = "encoders.scale"
AXES = ("out", "side", "along")
_VECTORS = {"shift": "origin", "joint": "joint", "pair": "across"}


def deviation_names(geometry: Geometry) -> list[str]:
    """All that these legs can have, such as `leg1.length` and `leg2.lean_out`."""
    names = [COMMON_SCALE]
    for leg in range(len(geometry.length)):
        vectors = ["shift", "joint"] + ["pair"] * bool(geometry.across[leg].any())
        own = ["length", "scale", "zero", *(f"{v}_{axis}" for v in vectors for axis in AXES)]
        own += ["lean_out", "lean_side"] * (not geometry.extension[leg])
        own += ["arm"] * bool(geometry.arm[leg].any())
        names += [f"leg{leg + 1}.{name}" for name in own]
    return names


def leg_axes(geometry: Geometry, leg: int) -> Floats:
    """The rows out, side and along.

    Along is the rail, the crank's axis or else z. Out points away from the middle of the plate.
    """
    axis = np.cross(geometry.arm[leg], geometry.quarter[leg])
    along = next(v for v in (geometry.direction[leg], axis, np.eye(3)[2]) if v.any())
    along = along / np.linalg.norm(along)
    radial = geometry.joint[leg] - geometry.joint.mean(axis=0)
    across = (v - v @ along * along for v in (radial, *np.eye(3)))
    out = next(v / np.linalg.norm(v) for v in across if v @ v > 1e-8)
    return np.array([out, np.cross(along, out), along])


def deviated(geometry: Geometry, deviations: Mapping[str, float]) -> Geometry:
    changed = Geometry(*(array.copy() for array in geometry))
    leans: dict[int, Floats] = {}
    axes_of = cache(lambda leg: leg_axes(geometry, leg))
    for name, value in deviations.items():
        if not value:
            continue
        if name == COMMON_SCALE:
            changed.scale[:] *= 1 + value
            continue
        owner, _, part = name.partition(".")
        leg, (kind, _, axis) = int(owner.removeprefix("leg")) - 1, part.partition("_")
        if kind == "scale":
            changed.scale[leg] *= 1 + value
        elif kind == "arm":
            stretch = 1 + value / np.linalg.norm(geometry.arm[leg])
            changed.arm[leg] *= stretch
            changed.quarter[leg] *= stretch
        elif not axis:
            getattr(changed, kind)[leg] += value
        else:
            axes = axes_of(leg)
            step = value * axes[AXES.index(axis)]
            if kind == "lean":
                leans[leg] = leans.get(leg, 0) + np.cross(axes[2], step)
            else:
                getattr(changed, _VECTORS[kind])[leg] += step
    for leg, turn in leans.items():
        for vectors in (changed.direction, changed.arm, changed.quarter):
            vectors[leg] = gtsam.Rot3.Expmap(turn).rotate(vectors[leg])
    return changed
