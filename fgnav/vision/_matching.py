"""Decides which observations belong to which points. Every method gets the same decisions."""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.factors.internal import tracks_of
from fgnav.vision._resection import Points, Sightings, innovations, resect, search
from fgnav.vision._scene import LEAST_POINTS, Scene
from fgnav.vision._store import NONE
from fgnav.vision._view import Further, View

# A track unseen for more frames than this may have met drift, so it returns as a loop.
RECENT = 5
# A good observation passes with probability 0.9997.
GATE = 4.0**2
# A chain this many frames old outweighs a second camera or a depth that contradicts it.
_CONFIRMED = 3
# A pose has six freedoms, and a track without a depth fits anywhere on its epipolar line.
_CHANCE_SHARE, _MOST_BY_CHANCE = 0.15, 2 * LEAST_POINTS


class Continued(NamedTuple):
    """The observations of a view that continue a chain, with those chains' points."""

    rows: Ints
    seen: Sightings


class Fix(NamedTuple):
    """A camera pose, its information, and how many points of known depth agree with it."""

    pose: Floats
    information: Floats
    support: int
    chi_squares: Floats


def gate(scene: Scene) -> float:
    return GATE * max(scene.variance_ratio, 0.25)


def recent(scene: Scene, view: View, frames: float = RECENT) -> Ints:
    """The view's rows whose tracks were seen within the last `frames`."""
    chains = scene.store.active[view.slots]
    rows = np.flatnonzero(chains != NONE)
    return rows[scene.store.last_frame(chains[rows]) >= view.frame - frames]


def continued(scene: Scene, view: View, *, recent_only: bool = True) -> Continued:
    rows = recent(scene, view, RECENT if recent_only else np.inf)
    return with_points(scene, view, rows, scene.store.active[view.slots[rows]])


def with_points(scene: Scene, view: View, rows: Ints, chains: Ints) -> Continued:
    return Continued(
        rows, Sightings(scene.points(chains), view.rays.take(rows, 0), view.sensors.take(rows))
    )


def locate(scene: Scene, tracks: Continued, guess: Floats, guess_sigmas: Floats) -> Fix:
    """The view's pose from `guess`, or by RANSAC where most points contradict the result."""
    depth = tracks.seen.points.has_depth()

    def fix_from(start: Floats) -> Fix:
        pose, information = start, np.diag(1 / guess_sigmas**2)
        if len(tracks.rows) >= LEAST_POINTS:
            pose, information = resect(tracks.seen, scene.rig, start, guess_sigmas)
        chi_squares = innovations(tracks.seen, scene.rig, pose)
        return Fix(
            pose,
            information,
            int(np.count_nonzero(depth & (chi_squares < gate(scene)))),
            chi_squares,
        )

    fix = fix_from(guess)
    if scene.further_inliers and LEAST_POINTS <= depth.sum() < len(depth) / 2:
        # Tracks without a depth also fit the opposite step with another turn, and can outvote.
        other = fix_from(resect(tracks.seen.subset(depth), scene.rig, guess, guess_sigmas)[0])
        fix = min(fix, other, key=lambda each: np.minimum(each.chi_squares, gate(scene)).sum())
    if fix.support < 0.6 * depth.sum():
        start = search(tracks.seen, scene.rig)
        if start is not None and (other := fix_from(start)).support > fix.support:
            return other
    return fix


def is_chance(scene: Scene, fix: Fix) -> bool:
    """Whether no more tracks fit than a pose can be bent to among so many wrong matches."""
    fitting = np.sum(fix.chi_squares < gate(scene))
    return bool(fitting < min(_CHANCE_SHARE * len(fix.chi_squares), _MOST_BY_CHANCE))


def admit(scene: Scene, view: View, tracks: Continued, chi_squares: Floats) -> int:
    """Store the view's observations, given how they fit; returns how many continue a point."""
    scene.learn(tracks.seen.points, chi_squares)
    continues = np.zeros(len(view.slots), dtype=bool)
    continues[tracks.rows] = chi_squares < gate(scene)
    further = _fitting_further(scene, view, tracks, continues)
    rows = np.append(further.rows, np.arange(len(view.slots)))
    rays, sensors = np.vstack([further.rays, view.rays]), np.append(further.sensors, view.sensors)
    shifts = np.zeros_like(rays) if view.shifts is None else view.shifts.take(rows, 0)
    shifts[: len(further.rows)][further.sensors >= len(scene.cameras)] = 0.0
    if scene.store.readout != view.readout:
        rays -= (scene.store.readout - view.readout) * shifts
    scene.store.append(view.frame, view.slots[rows], rays, shifts, sensors, continues[rows])
    return int(continues.sum())


def own_points(scene: Scene, view: View) -> tuple[Ints, Points, Bools]:
    """The rows that have further observations, their points by those alone, and which fit."""
    further = view.further
    rows, counts = np.unique(further.rows, return_counts=True)
    order = np.argsort(np.append(further.rows, rows), kind="stable")
    rays = np.vstack([further.rays, view.rays[rows]])[order]
    sensors = np.append(further.sensors, view.sensors[rows])[order]
    tracks = tracks_of(counts + 1, np.zeros_like(order), rays, sensors)
    points, misfits = scene.fit(np.eye(4)[None], tracks, 0.0)
    return rows, points, misfits < gate(scene)


def _fitting_further(scene: Scene, view: View, tracks: Continued, continues: Bools) -> Further:
    """Those that fit their own frame and their chain. A young chain ends at one that does not."""
    if not len(view.further.rows):
        return view.further
    rows, points, fits = own_points(scene, view)
    if not scene.depth_is_measured or tracks.seen.points.has_depth().sum() < LEAST_POINTS:
        scene.learn_depth(points.subset(fits))
    further = view.further.subset(np.isin(view.further.rows, rows[fits]))
    known = np.flatnonzero(continues[further.rows])
    earlier = tracks.seen.points.subset(np.searchsorted(tracks.rows, further.rows[known]))
    seen = Sightings(earlier, further.rays[known], further.sensors[known])
    wrong = known[innovations(seen, scene.rig, scene.pose(view.frame)) >= gate(scene)]
    born = scene.store.frame[scene.store.active[view.slots[further.rows[wrong]]]]
    # Where most disagree, the second image may be of another time. If that lasts, it is right.
    scene.count_further(len(rows), int(fits.sum()), len(known), len(wrong))
    if 0 < scene.contradicted <= _CONFIRMED:
        return further.subset(np.zeros(len(further.rows), dtype=bool))
    is_young = born > view.frame - _CONFIRMED
    continues[further.rows[wrong[is_young]]] = False
    kept = np.ones(len(further.rows), dtype=bool)
    kept[wrong[~is_young]] = False
    return further.subset(kept)


def rejoin(scene: Scene, view: View) -> tuple[Ints, Ints]:
    """Join each chain to its track's former one if one point explains both.

    Returns, for each track that came back from a gap, the frame in which it was last seen; and
    the rows of those that came back but do not fit. Many of those mean that the path has drifted.
    """
    store = scene.store
    rows = np.flatnonzero(store.former[view.slots] != NONE)
    if not len(rows):
        return rows, rows
    slots = view.slots[rows]
    former, active = store.former[slots], store.active[slots]
    joined = scene.triangulate(store.gather(active, before=former))[1]
    both = store.gather(np.concatenate([former, active]))
    apart = scene.triangulate(both)[1].reshape(2, -1)
    last_seen = store.last_frame(former)
    returned = store.frame[active] - last_seen > RECENT
    # A corner that is found again lies a little to one side, and stays there. An offset d between
    # m and n observations costs d^2 m n / (m + n), and it is d that must pass the gate.
    m, n = np.diff(both.tracks.offsets).reshape(2, -1)
    limits = gate(scene) * np.where(returned, np.maximum(m * n / (m + n), 1.0), 1.0)
    with np.errstate(invalid="ignore"):
        fits: Bools = (joined - apart.sum(axis=0) < limits) & np.isfinite(apart).all(axis=0)
    store.join(slots[fits])
    return last_seen[fits & returned], rows[returned & ~fits]
