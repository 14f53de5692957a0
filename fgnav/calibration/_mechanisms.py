"""The machines that come with fgnav."""

import numpy as np

from fgnav.factors.internal import Leg, Mechanism

# How far each half of the I4's plate slides for a radian of the tool: the pinion's radius.
_RACK = 0.02


def _i4(L: float, H: float, D: float, S: float, q02: float, q03: float, q04: float) -> list[Leg]:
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
