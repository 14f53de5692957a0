"""Light bundle adjustment: one factor for each few frames, and no landmark in the graph.

A block's factor holds the block's observations, conditioned on their tracks' earlier ones, so
older factors never change. Only the newest block's factor is replaced as frames arrive.
"""

from collections.abc import Collection

import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints, kernel
from fgnav.errors import NoAnswerError
from fgnav.factors.internal import (
    AS_STATED,
    Noise,
    NormalEquations,
    TrackFactor,
    TrackModel,
    Tracks,
    Views,
    tracks_of,
)
from fgnav.solvers import Transaction
from fgnav.vision._noise import NoiseModel
from fgnav.vision._scene import Scene
from fgnav.vision._store import Gathered

# A factor's cost grows with the cube of its views: the block's own, and these earlier ones.
_SHORTEST_BLOCK, _LONGEST_BLOCK = 4, 12
_BLOCK_PARALLAX = 0.03
EARLIER_VIEWS = 14
# The noise is measured on about so many observations of every so-manyth block. The first few
# blocks come before that, and are given the result afterwards.
_NOISE_SAMPLE, _NOISE_PERIOD, _MOST_UNSETTLED = 2000, 4, 20


def is_full(scene: Scene, first: int, last: int) -> bool:
    """A block stays open until it has parallax: its factor keeps the depths that it has then."""
    start, end = scene.poses([first, last])[:, :3, 3]
    moved = np.linalg.norm(end - start) > _BLOCK_PARALLAX * scene.depth
    return last - first + 1 >= (_SHORTEST_BLOCK if moved else _LONGEST_BLOCK)


def choose_views(scene: Scene, gathered: Gathered, first_new: int) -> Bools:
    """Which of the gathered views to use: all new ones, and the most telling earlier ones."""
    earlier = int(np.searchsorted(gathered.frames, first_new))
    chosen = np.ones(len(gathered.frames), dtype=bool)
    if earlier > EARLIER_VIEWS:
        poses = scene.poses(gathered.frames[:earlier])
        places = np.column_stack([poses[:, :3, 3] / scene.depth, 0.05 * poses[:, :3, 2]])
        counts = np.bincount(gathered.tracks.views)[:earlier]
        chosen[:earlier] = _thin(places, counts, EARLIER_VIEWS)
    return chosen


@kernel
def _thin(places: Floats, counts: Ints, wanted: int) -> Bools:
    """Drop, one by one, the view with the fewest observations and the closest neighbour."""
    size = len(places)
    distances, kept = np.zeros((size, size)), np.ones(size, np.bool_)
    for i in range(size):
        for j in range(size):
            for k in range(places.shape[1]):
                distances[i, j] += (places[i, k] - places[j, k]) ** 2
    for _ in range(size - wanted):
        weakest, least = 0, np.inf
        for i in range(size - 1):  # the latest view ties the block to the chain, and stays
            if kept[i]:
                nearest = np.inf
                for j in range(size):
                    if kept[j] and j != i:
                        nearest = min(nearest, distances[i, j])
                worth = counts[i] * np.sqrt(nearest + 1e-8)
                if worth < least:
                    weakest, least = i, worth
        kept[weakest] = False
    return kept


@kernel
def _select(tracks: Tracks, chosen: Bools, first_new: int) -> tuple[Tracks, Ints]:
    """The tracks within the chosen views, and those views, the busiest first."""
    offsets, given = np.zeros_like(tracks.offsets), np.zeros_like(tracks.given)
    views, rays = np.empty_like(tracks.views), np.empty_like(tracks.rays)
    sensors = np.empty_like(tracks.sensors)
    counts, count = np.zeros(len(chosen), np.int64), 0
    for t in range(len(given)):
        end, given[count] = offsets[count], 0
        for i in range(tracks.offsets[t], tracks.offsets[t + 1]):
            if chosen[tracks.views[i]]:
                views[end], sensors[end] = tracks.views[i], tracks.sensors[i]
                rays[end, 0], rays[end, 1] = tracks.rays[i, 0], tracks.rays[i, 1]
                given[count] += views[end] < first_new
                end += 1
        if end > offsets[count] and views[end - 1] != views[offsets[count]]:
            for i in range(offsets[count], end):
                counts[views[i]] += 1
            count += 1
            offsets[count] = end
    # The model is kept in view 0's frame, which so should be the one most firmly tied in.
    order, number, used = np.empty_like(counts), np.empty_like(counts), 0
    busiest = np.argmax(counts)
    for view in range(-1, len(counts)):
        source = busiest if view < 0 else view
        if counts[source] and view != busiest:
            order[used], number[source] = source, used
            used += 1
    end = offsets[count]
    for i in range(end):
        views[i] = number[views[i]]
    selected = Tracks(offsets[: count + 1], given[:count], views[:end], rays[:end], sensors[:end])
    return selected, order[:used]


def _sample(tracks: Tracks) -> Tracks:
    """Enough of the tracks to measure their noise by."""
    lengths = np.diff(tracks.offsets)
    chosen = np.arange(len(lengths)) % (len(tracks.views) // _NOISE_SAMPLE + 1) == 0
    rows = np.repeat(chosen, lengths)
    return tracks_of(lengths[chosen], tracks.views[rows], tracks.rays[rows], tracks.sensors[rows])


class Light:
    """Attributes:
    noise: What the residuals have shown, unless the noise is to stay as stated.
    """

    def __init__(self, scene: Scene, normal_equations: NormalEquations, *, learns: bool) -> None:
        self._scene = scene
        self._normal_equations = normal_equations
        self.noise = NoiseModel() if learns else None
        self._factors: list[tuple[TrackFactor, Ints]] = []
        self._unsettled: list[TrackModel] = []
        self._open_block, self._blocks = -1, 0

    def extend(self, changes: Transaction, first: int, gathered: Gathered, chosen: Bools) -> None:
        """Put in the block that starts at frame `first`, in place of its earlier version."""
        scene = self._scene
        tracks, order = _select(
            gathered.tracks, chosen, int(np.searchsorted(gathered.frames, first))
        )
        if not len(order):
            return
        if first == self._open_block:
            changes.removed.append(self._factors.pop()[0])
        elif self._factors:
            self._learn_noise(changes, *self._factors[-1])
        frames = gathered.frames[order]
        views = Views([scene.keys[frame] for frame in frames.tolist()], scene.camera)
        # iSAM2 evaluates at its linearisation point, which lags. So the features are visited
        # here, at the estimate, and the factor never does so by itself.
        model = TrackModel(
            views,
            tracks,
            scene.rig,
            1 / scene.depth,
            self._noise(frames),
            np.inf,
            self._normal_equations,
        )
        model.visit(scene.poses(frames))
        self._factors.append((TrackFactor(model), frames))
        self._open_block = first
        changes.factors.append(self._factors[-1][0])

    def _noise(self, frames: Ints) -> Noise:
        model = AS_STATED if self.noise is None else self.noise.model
        return Noise(self._scene.spread if model is AS_STATED else 1.0, model, frames)

    def _learn_noise(self, changes: Transaction, factor: TrackFactor, frames: Ints) -> None:
        """From a block that is complete, and whose poses have been solved."""
        noise, scene, model = self.noise, self._scene, factor._model
        self._blocks += 1
        if noise is None or not scene.estimator.has_factor(factor):
            return
        if not noise.is_settled and len(self._unsettled) < _MOST_UNSETTLED:
            self._unsettled.append(model)
        if not noise.is_settled or self._blocks % _NOISE_PERIOD == 0:
            typical = model.typical_inverse_depth
            noise.learn(scene.poses(frames), _sample(model.tracks), scene.rig, typical, frames)
        if noise.is_settled and self._unsettled:
            self._revisit(changes, self._factors[-len(self._unsettled) :])

    def refresh(self, changes: Transaction) -> None:
        """Visit all features again at today's estimate."""
        self._revisit(changes, self._factors)

    def _revisit(self, changes: Transaction, factors: list[tuple[TrackFactor, Ints]]) -> None:
        for model in self._unsettled:
            model.noise = self._noise(model.noise.frames)
        self._unsettled = []
        for factor, frames in factors:
            if self._scene.estimator.has_factor(factor):
                factor._model.visit(self._scene.poses(frames))
                changes.removed.append(factor)
                changes.factors.append(factor)

    def forget(self, keys: Collection[int]) -> None:
        """The factors on these variables are about to be marginalised."""
        self._factors = [e for e in self._factors if not any(k in keys for k in e[0].keys())]
        self._open_block = -1

    def repair(self, changes: Transaction, error: NoAnswerError) -> bool:
        """Change the changes so that `error` cannot recur; False if it is none of this method's."""
        return False
