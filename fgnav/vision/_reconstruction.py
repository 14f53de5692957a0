"""Starting poses for photographs, each added when it is the best tied to those already placed.

A survey is no chain: a photograph in a turn may share nothing with the one before it, and only
later ones tie it in. This finds the poses, the lens and the wrong matches, for the graph to refine.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.factors import Camera
from fgnav.factors.internal import rig_of, tracks_of, triangulate
from fgnav.vision._bootstrap import find_start
from fgnav.vision._lens import bundle, lens_in, solve
from fgnav.vision._matching import GATE
from fgnav.vision._resection import Points, Sightings, innovations, points_of, resect, search
from fgnav.vision._ties import Ties
from fgnav.vision._view import View

_LEAST_TIES, _LEAST_FITTING = 12, 0.4  # a count; a share
_LEAST_FIXES = 4
_STARTS = 20  # pairs that are tried
# All poses are adjusted whenever their number has grown by this factor, on so many tracks for each
# pair of views.
_GROWTH, _TRACKS_A_PAIR = 1.3, 15
# Until the last adjustment, poses and lens are rough: the pixels' sigma counts so many times.
_ROUGH = 2.5
# A point that is taken to lie on the ground may be off by this angle.
_RELIEF = 0.02


class Part(NamedTuple):
    """Views that tracks tie together, in a frame and a unit of their own.

    Attributes:
        rows: The observations that fit.
        spread: Their variance, in units of the stated one.
    """

    views: Ints
    poses: Floats
    depth: float
    rows: Ints
    spread: float
    ambiguous: bool


def reconstruct(
    ties: Ties, fixes: Floats, camera: Camera, pixel_sigma: float, *, refine_lens: bool
) -> tuple[list[Part], Camera]:
    """The parts, the largest first, and the camera that fits that one.

    `fixes` has each view's position and its sigma (n, 4), or NaN.
    """
    found, free = list[tuple[Part, Camera]](), np.ones(len(fixes), dtype=bool)
    while True:
        builder = _PartBuilder(ties, fixes, free.copy(), camera, pixel_sigma, refine_lens)
        if (part := builder.grow()) is None:
            break
        found.append((part, builder.camera))
        free[part.views] = False
    found.sort(key=lambda entry: -len(entry[0].views))
    return [part for part, _ in found], found[0][1] if found else camera


class _PartBuilder:
    def __init__(
        self,
        ties: Ties,
        fixes: Floats,
        free: Bools,
        camera: Camera,
        sigma: float,
        refine_lens: bool,
    ) -> None:
        self._ties, self._free, self._sigma, self._refines = ties, free, sigma, refine_lens
        self._nominal = self.camera = camera
        self._rays, self._rig = camera.normalize(ties.pixels), rig_of([camera], _ROUGH * sigma)
        self._usable = np.isfinite(self._rays).all(axis=1) & free[ties.views]
        self._poses, self._placed = np.tile(np.eye(4), (len(free), 1, 1)), np.zeros_like(free)
        self._fixes, self._depth, self._ambiguous = fixes, 1.0, False

    def grow(self) -> Part | None:
        if not self._start():
            return None
        adjusted, refused = 2, np.zeros_like(self._free)
        while True:
            view = self._best_tied(~self._placed & ~refused)
            count = int(self._placed.sum())
            if count > adjusted and (view is None or count >= _GROWTH * adjusted):
                self._adjust(_TRACKS_A_PAIR)
                adjusted, refused[:] = count, False
            elif view is None:
                return self._finish()
            else:
                refused[view] = not self._place(view)

    def _view(self, view: int) -> View:
        rows = np.flatnonzero(self._usable & (self._ties.views == view))
        return View(view, self._ties.tracks[rows], self._rays[rows], np.zeros_like(rows))

    def _start(self) -> bool:
        """From a pair, and a third view that tells apart the two explanations of flat ground."""
        from scipy.sparse import csr_array

        tracks, views = self._ties.tracks[self._usable], self._ties.views[self._usable]
        if not len(tracks):
            return False
        sees = csr_array((np.ones(len(views)), (views, tracks)))
        shared, best = np.triu((sees @ sees.T).toarray(), 1), None
        # Among pairs of all strengths: the strongest may be too close together.
        order = np.argsort(-shared, axis=None, kind="stable")[: np.sum(shared >= 2 * _LEAST_TIES)]
        for pair in order[:: len(order) // (2 * _STARTS) + 1][:_STARTS].tolist():
            first, last = divmod(pair, len(shared))
            common = sees @ (sees[[first]] * sees[[last]]).toarray().ravel()
            common[[first, last]] = 0
            chosen = [first, *[int(common.argmax())] * int(common.max() >= _LEAST_TIES), last]
            start = find_start([], [self._view(view) for view in chosen], self._rig)
            if start is not None and (best is None or not start.ambiguous):
                best = chosen, start
                if not start.ambiguous:
                    break
        if best is None:
            return False
        chosen, (poses, self._depth, self._ambiguous) = best
        self._poses[chosen], self._placed[[chosen[0], chosen[-1]]] = poses, True
        return True

    def _known(self) -> Bools:
        return np.asarray(self._usable & self._placed[self._ties.views])

    def _best_tied(self, among: Bools) -> int | None:
        tracks, views, _ = self._ties
        seen = np.bincount(tracks[self._known()], minlength=tracks[-1] + 1)
        counts = np.bincount(views[self._usable & (seen[tracks] > 0)], minlength=len(among)) * among
        return int(counts.argmax()) if counts.max() >= _LEAST_TIES else None

    def _points(self, rows: Ints) -> tuple[Ints, Ints, Points, Floats]:
        """The tracks of these observations, their lengths, their points and their misfits."""
        ids, lengths = np.unique(self._ties.tracks[rows], return_counts=True)
        tracks = tracks_of(lengths, self._ties.views[rows], self._rays[rows])
        fitted, factors, misfits = triangulate(self._poses, tracks, self._rig, 1 / self._depth, 1.0)
        return ids, lengths, points_of(self._poses, tracks, self._rig, fitted, factors), misfits

    def _seen_by(self, view: View) -> Sightings:
        """Those of its tracks that have a point by the placed views."""
        rows = np.flatnonzero(self._known() & np.isin(self._ties.tracks, view.slots))
        ids, lengths, points, misfits = self._points(rows)
        fits = misfits < GATE * lengths
        own = np.searchsorted(view.slots, ids[fits])
        return Sightings(points.subset(fits), view.rays[own], view.sensors[own])

    def _on_ground(self, seen: Sightings) -> Sightings:
        """Points of unknown depth are put on the plane of the known ones in their view."""
        points, factors = seen.points.points.copy(), seen.points.factors.copy()
        unknown = ~seen.points.has_depth()
        for host in np.unique(seen.points.hosts[unknown]).tolist():
            own = self._seen_by(self._view(host))
            own = own.subset(own.points.has_depth())
            if len(own.rays) < _LEAST_TIES:
                continue
            pose, lifted = self._poses[host], unknown & (seen.points.hosts == host)
            inverse = 1 / ((own.points.in_world() - pose[:3, 3]) @ pose[:3, 2])
            plane = _plane(own.rays, inverse)
            points[lifted, 2] = np.maximum(points[lifted, :2] @ plane[:2] + plane[2], plane[2] / 5)
            factors[lifted, 2, 2] = 10 / points[lifted, 2]
        return seen._replace(points=seen.points._replace(points=points, factors=factors))

    def _place(self, view: int) -> bool:
        """Strips that overlap little share few points among three views, and those at an edge."""
        seen, loose = self._seen_by(self._view(view)), np.repeat([1.0, 0.3 * self._depth], 3)
        wide = self._rig._replace(weights=np.full_like(self._rig.weights, 8 / _RELIEF))
        grounded, most = self._on_ground(seen), max(_LEAST_TIES, _LEAST_FITTING * len(seen.rays))
        # The depths on the ground then only keep the step's length from being free.
        softly = seen._replace(points=seen.points._replace(points=grounded.points.points))
        for guess in (search(seen, self._rig), search(grounded, wide)):
            if guess is not None:
                pose = resect(softly, self._rig, guess, loose)[0]
                if (fitting := int(np.sum(innovations(softly, self._rig, pose) < GATE))) >= most:
                    self._poses[view], self._placed[view], most = pose, True, fitting
        return bool(self._placed[view])

    def _adjust(self, tracks_a_pair: int) -> None:
        rows, views = np.flatnonzero(self._known()), self._ties.views
        _, lengths, points, misfits = self._points(rows)
        ends = np.cumsum(lengths)
        # The loss is robust, so tracks that only a better estimate will fit can take part.
        good = np.flatnonzero(points.has_depth() & (lengths > 1) & (misfits < 10 * GATE * lengths))
        if len(good) < _LEAST_TIES:
            return
        # A view that was misplaced gets another turn, when more is known around it.
        support = views[rows[np.repeat(np.isin(np.arange(len(ends)), good), lengths)]]
        supported = np.bincount(support, minlength=len(self._free)) >= _LEAST_TIES / 2
        if not np.array_equal(supported, self._placed):
            self._placed = supported
            self._adjust(tracks_a_pair)
            return
        self._depth = 1 / float(np.median(points.points[good, 2]))
        pairs = views[rows[ends - lengths]] * len(self._poses) + views[rows[ends - 1]]
        chosen = good[_sample(pairs[good], tracks_a_pair)]
        # A lens that is not refined may be of any model; its rays go through a pinhole.
        pinhole = replace(self._nominal, model="radtan", distortion=())
        lens, matrix = self.camera if self._refines else pinhole, pinhole.matrix
        ideal = self._rays @ matrix[:2, :2].T + matrix[:2, 2]
        pixels = self._ties.pixels if self._refines else ideal
        own = (rows[ends[track] - lengths[track] : ends[track]] for track in chosen.tolist())
        seen = [
            (point, views[each].tolist(), pixels[each])
            for point, each in zip(points.subset(chosen).in_world(), own, strict=True)
        ]
        poses = {view: self._poses[view] for view in np.flatnonzero(self._placed).tolist()}
        # The focal length shows only faintly in flat ground, so the noise must not be overstated.
        spread = _spread(_ROUGH**2 * misfits[good], lengths[good])
        graph, values = bundle(lens, poses, self._depth, self._sigma * spread**0.5, seen)
        for factor in self._fix_factors():
            graph.add(factor)
        values, _ = solve(graph, values, pinhole, 1.0 if self._refines else 1e-6)
        for view in poses:
            pose = values.atPose3(view)
            turn = gtsam.Rot3.ClosestTo(pose.rotation().matrix())
            self._poses[view] = gtsam.Pose3(turn, pose.translation()).matrix()
        if self._refines:
            self.camera = lens_in(values, self._nominal)
            self._rays = self.camera.normalize(self._ties.pixels)
            self._usable &= np.isfinite(self._rays).all(axis=1)

    def _fix_factors(self) -> list[Any]:
        """The fixes, moved into the part's frame. Looking straight down, a wrong distortion and a
        domed ground explain the images as well as the truth, and only fixes tell them apart."""
        views = np.flatnonzero(self._placed & np.isfinite(self._fixes[:, 0]))
        if len(views) < _LEAST_FIXES:
            return []
        own, measured, kept = self._poses[views, :3, 3], self._fixes[views, :3], views >= 0
        for _ in range(3):
            a, b = (each - each[kept].mean(axis=0) for each in (own, measured))
            if not b[kept].any():
                return []
            scale = np.linalg.norm(a[kept]) / np.linalg.norm(b[kept])
            left, _, right = np.linalg.svd(a[kept].T @ b[kept])
            turn = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
            misses = scale * b @ turn.T - a
            distances = np.linalg.norm(misses, axis=1)
            kept = distances <= 2.5 * np.median(distances)
        # The antenna's place on the body is not known here.
        sigmas = scale * self._fixes[views, 3] + 0.005 * self._depth
        loss, noise = gtsam.noiseModel.mEstimator.Cauchy.Create(3.0), gtsam.noiseModel
        return [
            gtsam.GPSFactor(view, point, noise.Robust.Create(loss, noise.Isotropic.Sigma(3, sigma)))
            for view, point, sigma in zip(views.tolist(), own + misses, sigmas, strict=True)
        ]

    def _finish(self) -> Part | None:
        self._adjust(2 * _TRACKS_A_PAIR)
        self._rig = rig_of([self.camera], self._sigma)
        while self._placed.sum() > 1:
            rows = np.flatnonzero(self._known())
            _, lengths, points, misfits = self._points(rows)
            tied, freedom = lengths > 1, np.maximum(2 * lengths - 3, 1)
            spread = _spread(misfits[tied], lengths[tied])
            fits = tied & (misfits < max(spread, 0.25) * (GATE + 2 * freedom))
            rows = rows[np.repeat(fits & (points.points[:, 2] > 0), lengths)]
            supported = (
                np.bincount(self._ties.views[rows], minlength=len(self._free)) >= _LEAST_TIES
            )
            if np.array_equal(supported, self._placed):
                views = np.flatnonzero(supported)
                return Part(views, self._poses[views], self._depth, rows, spread, self._ambiguous)
            self._placed = supported
        return None


def _spread(misfits: Floats, lengths: Ints) -> float:
    """The variance that these tracks' chi-squares show, in units of the stated one."""
    freedom = 2 * lengths - 3
    usual = freedom * (1 - 2 / (9 * freedom)) ** 3  # a chi-square's median
    return float(np.clip(np.median(misfits / usual), 0.2**2, _ROUGH**2)) if len(usual) else 1.0


def _plane(rays: Floats, inverse_depths: Floats) -> Floats:
    """On a plane, inverse depth = a x + b y + c. It faces the camera unless the points disagree."""
    middle = float(np.median(inverse_depths))
    rows, weights = np.column_stack([rays, np.ones(len(rays))]), np.ones(len(rays))
    for _ in range(5):
        weighted = rows.T * weights
        plane = np.linalg.solve(
            weighted @ rows + 1e-2 * np.eye(3), weighted @ (inverse_depths - middle)
        )
        weights = 1 / (1 + ((rows @ plane + middle - inverse_depths) / (_RELIEF * middle)) ** 2)
    return np.asarray(plane + np.array([0, 0, middle]))


def _sample(groups: Ints, most: int) -> Ints:
    """At most so many rows of each group, spread evenly over it."""
    order = np.argsort(groups, kind="stable")
    _, first, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    rank = np.arange(len(order)) - np.repeat(first, sizes)
    return order[rank * most % np.repeat(sizes, sizes) < most]
