"""The machines that come with fgnav."""

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors.internal import CrankLeg, ExtendingLeg, Leg, Mechanism

# How far each half of the I4's plate slides for a radian of the tool: the pinion's radius.
# It only scales theta, so no parameter depends on it.
_RACK = 0.02


def _i4(L: float, H: float, D: float, S: float, q02: float, q03: float, q04: float) -> list[Leg]:
    """x is along the rails and z up. With q01 = 0, and k for the rack:

    A_j = (q_j + q0j, 0 or 2 H, 0)     legs 1 and 2 on one rail, and 3 and 4 on the other
    B_1, B_2 = (X + k theta -+ S, Y - D, Z)
    B_3, B_4 = (X - k theta -+ S, Y + D, Z)     |B_j - A_j| = L
    """
    return [
        Leg(
            origin=(offset, H + rail * H, 0),
            direction=(1, 0, 0),
            joint=(end * S, rail * D, 0),
            across=(0, 1, 0),
            length=L,
            ahead=end > 0,
            motion=((1, 0, 0, -rail * _RACK), (0, 1, 0, 0), (0, 0, 1, 0)),
        )
        for offset, rail, end in ((0.0, -1, -1), (q02, -1, 1), (q03, 1, -1), (q04, 1, 1))
    ]


def _linear_delta(
    L: float, R: float, E: float, q02: float, q03: float, a2: float, a3: float
) -> list[Leg]:
    places = np.radians([210, 330, 90])
    return [
        Leg(
            origin=(R * np.cos(place + turn), R * np.sin(place + turn), offset),
            direction=(0, 0, 1),
            joint=(E * np.cos(place), E * np.sin(place), 0),
            across=(-np.sin(place), np.cos(place), 0),
            length=L,
            ahead=True,
        )
        for place, turn, offset in zip(places, (0.0, a2, a3), (0.0, q02, q03), strict=True)
    ]


def _rotary_delta(
    L: float, A: float, R: float, E: float, q01: float, q02: float, q03: float, a2: float, a3: float
) -> list[CrankLeg]:
    places = np.radians([210, 330, 90])
    return [
        CrankLeg(
            origin=R * _spoke(place + turn),
            axis=_spoke(place + turn + np.pi / 2),
            arm=A * np.cos(offset) * _spoke(place + turn) - [0, 0, A * np.sin(offset)],
            joint=E * _spoke(place),
            across=_spoke(place + turn + np.pi / 2),
            length=L,
            ahead=False,
        )
        for place, turn, offset in zip(places, (0.0, a2, a3), (q01, q02, q03), strict=True)
    ]


def _stewart(R: float, E: float, a: float, b: float, **lengths: float) -> list[ExtendingLeg]:
    legs = []
    for leg in range(6):
        pair, side = leg // 2 * 2 * np.pi / 3, 1 if leg % 2 else -1
        origin, joint = R * _spoke(pair + side * a), E * _spoke(pair + side * (np.pi / 3 - b))
        legs.append(ExtendingLeg(origin=origin, joint=joint, length=lengths[f"L{leg + 1}"]))
    return legs


def _spoke(angle: float) -> Floats:
    return np.array([np.cos(angle), np.sin(angle), 0.0])


# The paper's a-priori values, from its Table 2. It states neither the rods nor the workspace.
I4 = Mechanism(
    _i4,
    {"L": 1.001, "H": 0.5, "D": 0.1536, "S": 0.1536, "q02": 1.5705, "q03": 1.219, "q04": 2.87},
    workspace={"X": (1.15, 1.65), "Y": (0.3, 0.7), "Z": (-0.8, -0.4), "theta": (-np.pi, np.pi)},
    rod_radius=0.015,
    rod_spacing=0.1,
)

LINEAR_DELTA = Mechanism(
    _linear_delta,
    {"L": 0.3, "R": 0.17, "E": 0.03, "q02": 0.0, "q03": 0.0, "a2": 0.0, "a3": 0.0},
    workspace={"X": (-0.08, 0.08), "Y": (-0.08, 0.08), "Z": (0.0, 0.2)},
    rod_radius=0.003,
    rod_spacing=0.046,
)

# Angles are all that its encoders and the camera measure, so one length must be given.
ROTARY_DELTA = Mechanism(
    _rotary_delta,
    {"L": 0.5, "A": 0.2, "R": 0.12, "E": 0.045}
    | dict.fromkeys(("q01", "q02", "q03", "a2", "a3"), 0.0),
    workspace={"X": (-0.13, 0.13), "Y": (-0.13, 0.13), "Z": (-0.57, -0.39)},
    rod_radius=0.006,
    rod_spacing=0.07,
    sigmas={"L": 0.0},
)

STEWART = Mechanism(
    _stewart,
    {"R": 0.25, "E": 0.15, "a": 0.2, "b": 0.25} | {f"L{leg}": 0.3 for leg in range(1, 7)},
    workspace={"X": (-0.08, 0.08), "Y": (-0.08, 0.08), "Z": (0.3, 0.42)}
    | dict.fromkeys(("roll", "pitch", "yaw"), (-0.3, 0.3)),
    rod_radius=0.008,
    rotations={"roll": (1, 0, 0), "pitch": (0, 1, 0), "yaw": (0, 0, 1)},
)

MECHANISMS = {
    "i4": I4,
    "linear-delta": LINEAR_DELTA,
    "rotary-delta": ROTARY_DELTA,
    "stewart": STEWART,
}


def mechanism_name(mechanism: Mechanism) -> str:
    """That in `machine.toml` of a machine that comes with fgnav."""
    return next(name for name, known in MECHANISMS.items() if known.layout is mechanism.layout)
