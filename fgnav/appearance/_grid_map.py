"""A grid's map: it interpolates a position, and checks that the place looks like the image."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from fgnav.appearance._energy import Singles
from fgnav.appearance._pipeline import Grey, ImagePipeline, Interpolator
from fgnav.core.arrays import Floats, Ints

_NEIGHBOURS = 32  # trained places whose descriptors are blended to explain a query
_COMPONENTS, _SHORTLIST = 32, 8  # principal ones, and the places that they pick for an exact look
_FARTHEST = 1.5  # spacings from a trained place
_MARGIN = 0.3  # spacings outside the places' hull
_TURN_STEPS = 5
# As shares of the trained range of turns: the step at which the search for the turn has converged,
# and the farthest that it goes.
_TURN_TOLERANCE, _FARTHEST_TURN = 0.03, 1.3


@dataclass(frozen=True)
class RawEstimate:
    """An answer before it is judged.

    Attributes:
        novelty: How far the descriptor is from any blend of the looks round `position`.
        refusal: What speaks against the guess, whatever its novelty.
    """

    position: Floats
    turn: float
    novelty: float
    refusal: str


@dataclass(frozen=True)
class GridMap:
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
        axes, components = self._principal_components
        close = np.square(components - axes @ descriptor).sum(axis=1).argsort()[:_SHORTLIST]
        distances = np.linalg.norm(self.looks[close] - descriptor, axis=1)
        return int(close[distances.argmin()]), float(distances.min())

    def guess(self, descriptor: Singles, turn: float = 0.0) -> RawEstimate:
        """The guess for the descriptor of an image that was turned back by `turn`."""
        tile = self.tiles[self.nearest(descriptor)[0]] if len(self.interpolators) > 1 else 0
        for _ in range(2):  # the place that looks nearest can lie across a tile's border
            answer, gaussian = self.interpolators[tile](descriptor)
            position = answer[:2]
            distances, near = self._tree.query(position, min(_NEIGHBOURS, len(self.places)))
            if tile == self.tiles[near[0]]:
                break
            tile = self.tiles[near[0]]
        refusal = "" if gaussian else "the network's outputs are not Gaussian"
        beyond = (self._sides @ [*(position - self.places[0]), 1]).max()
        if distances[0] > _FARTHEST * self.spacing or beyond > _MARGIN * self.spacing:
            refusal = "it lies outside the trained area"
        novelty = distance_to_blends(descriptor, self.looks[near])
        return RawEstimate(position, turn + float(answer[2:].sum()), novelty, refusal)

    def search(
        self, pipeline: ImagePipeline, small: Grey | Singles, start: float = 0.0
    ) -> RawEstimate:
        """The guess for a shrunk image. With a known camera the interpolator also tells the turn
        that is left, best when that is small, so the image is turned back until none is."""
        turn = start
        for _ in range(_TURN_STEPS):
            guess = self.guess(pipeline.describe(small, turn), turn)
            if abs(guess.turn - turn) <= _TURN_TOLERANCE * pipeline.reach:
                return guess
            limit = _FARTHEST_TURN * pipeline.reach
            turn = float(np.clip(guess.turn, -limit, limit))
        return replace(guess, refusal="the camera is turned too far from the trained heading")

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places)

    @cached_property
    def _sides(self) -> Floats:
        """The hull's lines, about the first place. Joggling admits places that are collinear."""
        return np.asarray(ConvexHull(self.places - self.places[0], qhull_options="QJ").equations)

    @cached_property
    def _principal_components(self) -> tuple[Singles, Singles]:
        """The looks' main axes, and the looks along them: these are quick to compare."""
        sample = self.looks[:: len(self.looks) // 128 + 1]
        all_axes = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2]
        axes = all_axes[:_COMPONENTS].copy()
        return axes, self.looks @ axes.T


def distance_to_blends(descriptor: Singles, looks: Singles) -> float:
    """The distance to the nearest weighted mean of the looks. Weights may be negative, but a
    small ridge keeps them from growing large.

    With O the rows look_i - descriptor: min |w' O| with sum(w) = 1 has w ~ inv(O O' + ridge) 1.
    """
    offsets = (looks - descriptor).astype(float)
    products = offsets @ offsets.T
    ridge = (1e-3 * products.diagonal().mean() + 1e-18) * np.eye(len(looks))
    weights = np.linalg.solve(products + ridge, np.ones(len(looks)))
    return float(np.linalg.norm(weights @ offsets) / weights.sum()) + 1e-9
