"""A corridor that runs round a block, and drives along it, for position from appearance."""

import math

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.scenarios._room_render import Room

_LENGTH, _BREADTH, _WIDTH, _HEIGHT = 16.0, 9.0, 2.4, 2.6  # the first two of the middle line
_BEND = 1.0  # the radius at a corner
LAP = 2 * (_LENGTH + _BREADTH) - (8 - math.tau) * _BEND


class Corridor(Room):
    """Its middle line is the rectangle from (0, 0) to (16, 9) m. Doors and cupboards line it.

    Args:
        decoration: From 0 to 1, the contrast of the pictures on the walls. Near 0 it is bare.
    """

    def __init__(self, seed: int = 0, *, decoration: float = 1.0) -> None:
        super().__init__(seed)
        rng, half = np.random.default_rng([seed, 3]), _WIDTH / 2
        boxes = [
            [[-half, -half, 0], [_LENGTH + half, _BREADTH + half, _HEIGHT]],
            [[half, half, 0], [_LENGTH - half, _BREADTH - half, _HEIGHT]],
        ]
        for distance in np.cumsum(rng.uniform(0.6, 2.0, int(LAP / 1.3))):
            x, y, heading = drive(np.array([distance]), aside=rng.choice([-half, half]))[0]
            if abs(math.sin(2 * heading)) < 1e-6:
                depth, top = (0.04, 2.0) if rng.random() < 0.7 else (0.25, rng.uniform(0.5, 1.8))
                a, b = (0.45, depth) if abs(math.cos(heading)) > 0.5 else (depth, 0.45)
                boxes.append([[x - a, y - b, 0], [x + a, y + b, top]])
        self._boxes = np.array(boxes, float)
        self._faces = rng.uniform([0, 0, 0.4], [1024, 1024, 1.0], (len(boxes), 6, 3))
        self._texture = (0.67 + decoration * (self._texture - 0.67)).astype(np.float32)


def drive(distances: Floats, *, aside: Floats | float = 0.0) -> Floats:
    """(n, 3): x, y and heading at these distances anticlockwise along the middle line, with the
    corners rounded, and `aside` metres to the left of it."""
    bend, poses = math.pi / 2 * _BEND, []
    corners = np.array([0, _LENGTH, _LENGTH + 1j * _BREADTH, 1j * _BREADTH])
    straights = np.array([_LENGTH, _BREADTH] * 2) - 2 * _BEND
    starts = np.concatenate([[0], np.cumsum(straights + bend)])
    for distance in distances % LAP:
        side = min(int(np.searchsorted(starts, distance, "right")) - 1, 3)
        along = distance - starts[side]
        turn = max(along - straights[side], 0) / _BEND
        ahead = _BEND + min(along, straights[side]) + 1j * _BEND * (1 - np.exp(1j * turn))
        poses.append((corners[side] + 1j**side * ahead, side * math.pi / 2 + turn))
    points, headings = np.array(poses).T
    points = points + 1j * aside * np.exp(1j * headings.real)
    return np.column_stack([points.real, points.imag, headings.real])
