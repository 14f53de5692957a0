"""Light bundle adjustment: one factor for each few frames, and no landmark in the graph.

A block's factor holds the block's observations, conditioned on their tracks' earlier ones, so
older factors never change. Only the newest block's factor is replaced as frames arrive.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import gtsam
import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints, kernel
from fgnav.errors import NoAnswerError
from fgnav.factors.internal import (
    AS_STATED,
    DRIFT,
    Drift,
    LensError,
    Noise,
    NormalEquations,
    ScaleFreeStepFactor,
    TrackFactor,
    TrackModel,
    Tracks,
    Views,
    best_step,
    joint_normal_equations,
    least_cost,
    normal_equations_with_lens,
    subset,
    tracks_of,
)
from fgnav.solvers import Transaction
from fgnav.vision._jackknife import LEAST_TRACKS, Jackknife
from fgnav.vision._noise import NoiseModel
from fgnav.vision._scene import Scene
from fgnav.vision._shutter import Shutter
from fgnav.vision._store import Gathered

# A factor's cost grows with the cube of its views: the block's own, and these earlier ones.
_SHORTEST_BLOCK, _LONGEST_BLOCK = 4, 12
_BLOCK_PARALLAX = 0.03
EARLIER_VIEWS, _FEWEST_EARLIER = 12, 4
_LEAST_SHARE = 0.15  # of the busiest earlier view's observations, for one more view to be taken
# The noise is measured on about so many observations of every so-manyth block. The first few
# blocks come before that, and are given the result afterwards.
_NOISE_SAMPLE, _NOISE_PERIOD, _EARLY_BLOCKS, _MOST_UNSETTLED = 1500, 4, 8, 20
_STALE_ZOOM, _NEGLIGIBLE_SHIFT = 0.2, 0.05  # a logarithm; sigmas, of all residuals
_LEARNT_SPREAD = 2.0  # the gate's; within it, a track is weighed by its own variance
# Blocks that were fitted at different poses disagree less the smaller the path is. Where few
# tracks hold the scale, that would shrink it, so a complete block is fitted again at its solution.
_FEW_TRACKS = 200
_DAMPING = 1e-5  # for the frame and the scale, which a block alone leaves free
_READOUT_STEP = 0.15  # a larger change is worth visiting the last blocks again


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
        counts = np.bincount(gathered.tracks.views)[:earlier]
        busy = int(np.count_nonzero(counts >= _LEAST_SHARE * counts.max()))
        wanted = min(max(busy, _FEWEST_EARLIER), EARLIER_VIEWS)
        poses = scene.poses(gathered.frames[:earlier])
        places = np.column_stack([poses[:, :3, 3] / scene.depth, 0.05 * poses[:, :3, 2]])
        chosen[:earlier] = _thin(places, counts, wanted)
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
def _select(tracks: Tracks, chosen: Bools, first_new: int) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """The tracks within the chosen views: their offsets, `given`, views, and rows in `tracks`;
    and those views, the busiest first."""
    offsets, given = np.zeros_like(tracks.offsets), np.zeros_like(tracks.given)
    views, rows = np.empty_like(tracks.views), np.empty_like(tracks.views)
    counts, count = np.zeros(len(chosen), np.int64), 0
    for t in range(len(given)):
        end, given[count] = offsets[count], 0
        for i in range(tracks.offsets[t], tracks.offsets[t + 1]):
            if chosen[tracks.views[i]]:
                views[end], rows[end] = tracks.views[i], i
                given[count] += views[end] < first_new
                end += 1
        if end > offsets[count] and views[end - 1] != views[offsets[count]]:
            for i in range(offsets[count], end):
                counts[views[i]] += 1
            count += 1
            offsets[count] = end
    # The model is kept in view 0's frame, which so should be the one most firmly tied in.
    order, number, used = np.empty_like(counts), np.empty_like(counts), 0
    busiest = 0
    for view in range(len(counts)):
        busiest = view if counts[view] > counts[busiest] else busiest
    for view in range(-1, len(counts)):
        source = busiest if view < 0 else view
        if counts[source] and view != busiest:
            order[used], number[source] = source, used
            used += 1
    end = offsets[count]
    for i in range(end):
        views[i] = number[views[i]]
    return (
        offsets[: count + 1].copy(),
        given[:count].copy(),
        views[:end].copy(),
        rows[:end],
        order[:used],
    )


@dataclass(eq=False)
class _Block:
    """A factor, with its observations' shifts and the readout that its rays are corrected with.

    Attributes:
        rates: As in `Drift`. None for sparse tracks, and where priors on the speed help to hold the
            poses: a drift would leave the scale to them, and they lag behind each change of speed.
        is_early: Whether it came before the noise was settled, and has yet to be given that.
    """

    factor: TrackFactor
    frames: Ints
    shifts: Floats
    readout: float
    rates: Floats | None
    is_early: bool = False
    is_renewed: bool = False

    def sample(self) -> tuple[Tracks, Floats]:
        """Enough of the tracks to measure their noise by, and their shifts."""
        tracks = self.factor._model.tracks
        period = len(tracks.views) // _NOISE_SAMPLE + 1
        tracks, rows = subset(tracks, np.arange(len(tracks.given)) % period == 0)
        return tracks._replace(given=0 * tracks.given), self.shifts[rows]


class Light:
    """Attributes:
    noise: What the residuals have shown, unless the noise is to stay as stated.
    """

    def __init__(self, scene: Scene, normal_equations: NormalEquations, *, learns: bool) -> None:
        self._scene = scene
        self._normal_equations = normal_equations
        self.noise = NoiseModel() if learns else None
        self.jackknife = Jackknife()
        self._blocks: list[_Block] = []
        self._open_block, self._count, self._settled_at = -1, 0, 0

    def extend(self, changes: Transaction, first: int, gathered: Gathered, chosen: Bools) -> None:
        """Put in the block that starts at frame `first`, in place of its earlier version."""
        scene, store = self._scene, self._scene.store
        first_new = int(np.searchsorted(gathered.frames, first))
        offsets, given, views, rows, order = _select(gathered.tracks, chosen, first_new)
        if not len(order):
            return
        is_held = any(isinstance(factor, ScaleFreeStepFactor) for factor in changes.factors)
        if first == self._open_block:
            is_held |= self._blocks[-1].rates is None
            changes.removed.append(self._blocks.pop().factor)
        elif self._blocks:
            self._learn(changes, self._blocks[-1])
            if len(given) < _FEW_TRACKS:
                self._revisit(changes, self._blocks[-2:])
        frames, observations = gathered.frames[order], gathered.observations.take(rows)
        rays, sensors = store.rays.take(observations, 0), store.sensor.take(observations)
        tracks = Tracks(offsets, given, views, rays, sensors)
        rates = (frames - first + 1) / (frames.max() - first + 1)
        rates = None if is_held or self._is_sparse(tracks) else rates
        # iSAM2 evaluates at its linearisation point, which lags. So the features are visited
        # here, at the estimate, and the factor never does so by itself.
        model = TrackModel(
            Views([scene.keys[frame] for frame in frames.tolist()], scene.camera),
            *(tracks, scene.rig, 1 / scene.depth, self._noise(frames), np.inf),
            self._normal_equations,
            scene.has_inertial_scale,
            self._lens(tracks),
            self._drift(rates),
        )
        model.visit(scene.poses(frames))
        scene.lens.is_used |= not self._is_sparse(tracks)
        shifts = store.shifts.take(observations, 0)
        self._blocks.append(_Block(TrackFactor(model), frames, shifts, store.readout, rates))
        self._open_block = first
        changes.factors.append(self._blocks[-1].factor)

    def _noise(self, frames: Ints) -> Noise:
        scene, model = self._scene, AS_STATED if self.noise is None else self.noise.model
        spread = scene.variance_ratio if model is AS_STATED else _LEARNT_SPREAD
        return Noise(spread, model, frames, 1.0 if self.noise is None else scene.relief)

    def _noise_of(self, block: _Block) -> Noise:
        """A block keeps the noise of its time, unless none had been measured well by then."""
        own = block.factor._model.noise
        return self._noise(block.frames)._replace(relief=own.relief) if block.is_early else own

    def _is_sparse(self, tracks: Tracks) -> bool:
        """So few err mostly each by itself. Room for shared errors would only loosen the scale."""
        return len(tracks.given) * len(self._scene.cameras) < LEAST_TRACKS

    def _lens(self, tracks: Tracks) -> LensError | None:
        return None if self._is_sparse(tracks) else self._scene.lens.error

    def _drift(self, rates: Floats | None) -> Drift | None:
        return None if rates is None else self.jackknife.drift(rates, self._scene.lens.error)

    def _learn(self, changes: Transaction, block: _Block) -> None:
        """From a block that is complete, and whose poses have been solved."""
        noise, scene = self.noise, self._scene
        if noise is None or not self._is_in(changes, block):
            return
        self._count += 1
        is_early = self._count <= _EARLY_BLOCKS or not noise.is_settled
        block.is_early = is_early
        period = _NOISE_PERIOD * (4 if np.array_equal(noise.model, AS_STATED) else 1)
        if is_early or self._count % period == 0:
            (tracks, shifts), poses = block.sample(), scene.poses(block.frames)
            typical, readout = block.factor._model.typical_inverse_depth, scene.store.readout
            corrected = scene.lens.corrected(tracks, scene.rig)
            if scene.smoother.node(-1).step is not None or scene.lens.error is not None:
                poses = self._own_poses(poses, corrected, typical, block.frames)
            noise.learn(poses, corrected, scene.rig, typical, block.frames)
            if scene.shutter is not None and not scene.shutter.is_ruled_out and shifts.any():
                self._learn_shutter(scene.shutter, block, tracks, shifts)
            if abs(scene.store.readout - readout) > _READOUT_STEP:
                scene.lens.forget()
                self.jackknife = Jackknife()
                self._revisit(changes, self._blocks[-_MOST_UNSETTLED:])
            # A rolling shutter's first image is never corrected, and would pass for a lens's error.
            elif noise.is_measured and not (readout and 0 in block.frames):
                rest = scene.rig, typical, self._noise(block.frames)
                equations = normal_equations_with_lens(poses, tracks, *rest)[:2]
                scene.lens.learn(*equations, is_white=not noise.model[DRIFT])
        is_raw = block.readout != scene.store.readout or (block.readout and 0 in block.frames)
        if noise.is_measured and block.rates is not None and not is_raw:
            model, poses = block.factor._model, scene.poses(block.frames)
            tracks = scene.lens.corrected(model.tracks, scene.rig)
            rest = scene.rig, model.typical_inverse_depth, self._noise(block.frames)
            self.jackknife.learn(poses, tracks, *rest, block.rates)
        if not is_early and self._count <= self._settled_at + 1:
            early = [each for each in self._blocks if each.is_early][-_MOST_UNSETTLED:]
            self._revisit(changes, early)
            for each in early:
                each.is_early = False
        self._settled_at = self._count if is_early else self._settled_at

    def _is_in(self, changes: Transaction, block: _Block) -> bool:
        staged = any(factor is block.factor for factor in changes.factors)
        return self._scene.estimator.has_factor(block.factor) or (staged and block.is_renewed)

    def _own_poses(self, poses: Floats, tracks: Tracks, typical: float, frames: Ints) -> Floats:
        """The poses that these tracks prefer. What pulls them elsewhere is not noise."""
        rig, noise = self._scene.rig, self._noise(frames)
        hessian, gradient, _ = joint_normal_equations(
            poses, tracks, rig, typical, noise._replace(spread=np.inf)
        )
        hessian += np.diag(_DAMPING * hessian.diagonal() + 1e-9)
        steps = best_step(hessian, gradient.reshape(-1, 1)).reshape(-1, 6)
        return np.asarray(poses @ np.array([gtsam.Pose3.Expmap(step).matrix() for step in steps]))

    def _learn_shutter(
        self, shutter: Shutter, block: _Block, tracks: Tracks, shifts: Floats
    ) -> None:
        scene, typical = self._scene, block.factor._model.typical_inverse_depth
        poses, noise = scene.poses(block.frames), self._noise(block.frames)._replace(spread=np.inf)

        # A view without shifts, such as the first, would speak against any readout.
        rows = np.isin(tracks.views, tracks.views[shifts[:, 0] != 0])
        lengths = np.add.reduceat(rows, tracks.offsets[:-1], dtype=np.int64)
        own = tracks.views[rows], tracks.rays[rows], tracks.sensors[rows]
        tracks, shifts = tracks_of(lengths[lengths > 0], *own), shifts[rows]

        def cost_at(readout: float) -> float:
            moved = tracks._replace(rays=tracks.rays - (readout - block.readout) * shifts)
            return least_cost(*joint_normal_equations(poses, moved, scene.rig, typical, noise))

        pixels = int(np.sum(tracks.sensors < len(scene.cameras)))
        freedom = len(tracks.views) + pixels - 3 * len(tracks.given) - 6 * len(poses)
        shutter.learn(cost_at, freedom, scene.focal * float(np.abs(shifts).max()))
        scene.store.set_readout(shutter.readout)

    def is_stale(self) -> bool:
        block = self._blocks[-min(len(self._blocks), _EARLY_BLOCKS)] if self._blocks else None
        if block is None or not self._scene.estimator.has_factor(block.factor):
            return False
        return abs(block.factor._model.zoom(self._scene.poses(block.frames))) > _STALE_ZOOM

    def refresh(self, changes: Transaction, scale: float = 1.0) -> None:
        """Visit all features again at today's estimate, whose lengths have grown by `scale`."""
        self._revisit(changes, self._blocks, scale)

    def refine(self, changes: Transaction) -> None:
        """As `refresh`, for the blocks in which that would change anything."""
        self._revisit(changes, [block for block in self._blocks if self._is_outdated(block)])
        changes._determines = ()

    def _is_outdated(self, block: _Block) -> bool:
        scene, model, drift = self._scene, block.factor._model, self._drift(block.rates)
        return (
            model.lens is not self._lens(model.tracks)
            or (model.drift and model.drift.design_effect) != (drift and drift.design_effect)
            or block.readout != scene.store.readout
            or model.noise.model is not self._noise_of(block).model
            or scene.has_inertial_scale
            or model.misses(scene.poses(block.frames)) > _NEGLIGIBLE_SHIFT**2
        )

    def _revisit(self, changes: Transaction, blocks: list[_Block], scale: float = 1.0) -> None:
        """Each gets a new factor, so that a failed update leaves the graph's own as they were."""
        scene = self._scene
        for block in blocks:
            if scene.estimator.has_factor(block.factor):
                old, readout = block.factor._model, scene.store.readout
                rays = old.tracks.rays - (readout - block.readout) * block.shifts
                model = replace(
                    old,
                    tracks=old.tracks._replace(rays=rays),
                    noise=self._noise_of(block),
                    stays_linear=scene.has_inertial_scale,
                    lens=self._lens(old.tracks),
                    drift=self._drift(block.rates),
                )
                if not model._is_scale_free:  # else the visit follows the scale by itself
                    model.typical_inverse_depth /= scale
                model.visit(scene.poses(block.frames))
                changes.removed.append(block.factor)
                block.factor, block.readout, block.is_renewed = TrackFactor(model), readout, True
                changes.factors.append(block.factor)

    def forget(self, keys: Collection[int]) -> None:
        """The factors on these variables are about to be marginalised."""
        self._blocks = [b for b in self._blocks if not any(k in keys for k in b.factor.keys())]
        self._open_block = -1

    def repair(self, changes: Transaction, error: NoAnswerError) -> bool:
        """Change the changes so that `error` cannot recur; False if it is none of this method's."""
        return False
