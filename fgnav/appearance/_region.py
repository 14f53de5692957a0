"""One local map: it interpolates a position, and checks that the place looks like the image."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from fgnav.appearance._energy import Singles
from fgnav.appearance._view import Grey, Interpolator, View
from fgnav.factors._types import Floats, Ints

_NEIGHBOURS = 16
_SKETCH = 32
_FARTHEST = 1.5  # spacings from a trained place
_TURN_STEPS = 5


@dataclass(frozen=True)
class Guess:
    """An answer before it is judged.

    Attributes:
        residual: The descriptor less what the places round `position` make one expect.
        leverage: How much that expectation amplifies their noise; it grows in gaps and outside.
        doubt: What speaks against the guess, whatever the residual.
    """

    position: Floats
    turn: float
    residual: Singles
    leverage: float
    doubt: str

    @property
    def novelty(self) -> float:
        return float(np.linalg.norm(self.residual)) + 1e-9


@dataclass(frozen=True)
class LocalMap:
    """Trained `places` (m, 2), about `spacing` apart, and the mean descriptor of each, its look.

    A large map is cut into overlapping tiles with an interpolator each; `tiles` has each place's.
    """

    places: Floats
    looks: Singles
    spacing: float
    tiles: Ints
    interpolators: tuple[Interpolator, ...]

    def nearest(self, descriptor: Singles) -> tuple[int, float]:
        """The place that looks most like this, and the distance between the two descriptors."""
        axes, sketches = self._sketch
        close = np.square(sketches - axes @ descriptor).sum(axis=1).argsort()[:8]
        distances = np.linalg.norm(self.looks[close] - descriptor, axis=1)
        return int(close[distances.argmin()]), float(distances.min())

    def guess(self, descriptor: Singles, turn: float = 0.0) -> Guess:
        """The guess for the descriptor of an image that was turned back by `turn`."""
        tile = self.tiles[self.nearest(descriptor)[0]] if len(self.interpolators) > 1 else 0
        for _ in range(2):  # the place that looks nearest can lie across a tile's border
            answer, gaussian = self.interpolators[tile](descriptor)
            position = answer[:2]
            distances, near = self._tree.query(position, min(_NEIGHBOURS, len(self.places)))
            if tile == self.tiles[near[0]]:
                break
            tile = self.tiles[near[0]]
        outside = distances[0] > _FARTHEST * self.spacing
        centre = self.places[near[0]] if outside else position
        weights = _quadratic_weights((self.places[near] - centre) / self.spacing)
        doubt = "" if gaussian else "the network's outputs are not Gaussian"
        return Guess(
            position,
            turn + float(answer[2:].sum()),
            descriptor - weights.astype(np.float32) @ self.looks[near],
            float(weights @ weights),
            "it lies outside the trained area" if outside else doubt,
        )

    def search(self, view: View, small: Grey | Singles, start: float = 0.0) -> Guess:
        """The guess for a shrunk image. With a known camera the interpolator also tells the turn
        that is left, best when that is small, so the image is turned back until none is."""
        turn = start
        for _ in range(_TURN_STEPS):
            guess = self.guess(view.describe(small, turn), turn)
            if abs(guess.turn - turn) <= 0.03 * view.reach:
                return guess
            turn = float(np.clip(guess.turn, -1.3 * view.reach, 1.3 * view.reach))
        return replace(guess, doubt="the camera is turned too far from the trained heading")

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places)

    @cached_property
    def _sketch(self) -> tuple[Singles, Singles]:
        """The looks' main axes, and the looks along them: these are quick to compare."""
        sample = self.looks[:: len(self.looks) // 128 + 1]
        axes = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][:_SKETCH].copy()
        return axes, self.looks @ axes.T


def _quadratic_weights(offsets: Floats) -> Floats:
    """What each neighbour gives to the value, at the origin, of a quadratic fitted to them all."""
    x, y = offsets.T
    design = np.array([np.ones(len(x)), x, y, x * x, x * y, y * y])
    squared = x * x + y * y
    weighted = design * np.exp(squared.min() - squared)
    normal = weighted @ design.T + np.diag([0, 1e-4, 1e-4, 1e-2, 1e-2, 1e-2])
    return np.asarray(np.linalg.solve(normal, weighted)[0])
