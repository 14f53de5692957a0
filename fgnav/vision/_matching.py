"""Decides which observations belong to which points. Every method gets the same decisions."""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.vision._bootstrap import View
from fgnav.vision._resection import Points, innovations, resect, search
from fgnav.vision._scene import Scene
from fgnav.vision._store import NONE

# A track unseen for more frames than this may have met drift, so it returns as a loop.
RECENT = 5
# This many points of known depth fix a pose with its scale.
LEAST_POINTS = 6
# A good observation passes with probability 0.9997.
GATE = 4.0**2
_LEAST_SPREAD = 0.2**2


class Continued(NamedTuple):
    """The observations of a view that continue a strand, with those strands' points."""

    rows: Ints
    points: Points
    rays: Floats


class Fix(NamedTuple):
    """A camera pose, its information, and how many points of known depth agree with it."""

    pose: Floats
    information: Floats
    support: int
    chi_squares: Floats


def gate(scene: Scene) -> float:
    return GATE * max(scene.spread, 0.25)


def recent(scene: Scene, view: View, frames: float = RECENT) -> Ints:
    """The view's rows whose tracks were seen within the last `frames`."""
    strands = scene.store.active[view.slots]
    rows = np.flatnonzero(strands != NONE)
    return rows[scene.store.last_frame(strands[rows]) >= view.frame - frames]


def continued(scene: Scene, view: View, *, recent_only: bool = True) -> Continued:
    rows = recent(scene, view, RECENT if recent_only else np.inf)
    return with_points(scene, view, rows, scene.store.active[view.slots[rows]])


def with_points(scene: Scene, view: View, rows: Ints, strands: Ints) -> Continued:
    points, _ = scene.triangulate(scene.store.gather(strands))
    # The depth prior must only keep the arithmetic sound here, and not reject near points.
    precision = points.factors[:, 2, 2]
    precision[precision < 1.001 * scene.depth] /= 3 if scene.depth_is_measured else 100
    return Continued(rows, points, view.rays[rows])


def locate(scene: Scene, tracks: Continued, guess: Floats, guess_sigmas: Floats) -> Fix:
    """The view's pose from `guess`, or by RANSAC where most points contradict the result."""
    depth = tracks.points.has_depth()

    def fix_from(start: Floats) -> Fix:
        pose, information = start, np.diag(1 / guess_sigmas**2)
        if len(tracks.rows) >= LEAST_POINTS:
            pose, information = resect(
                tracks.points, tracks.rays, scene.weights, start, guess_sigmas
            )
        chi_squares = innovations(tracks.points, tracks.rays, scene.weights, pose)
        return Fix(pose, information, int(np.sum(depth & (chi_squares < gate(scene)))), chi_squares)

    fix = fix_from(guess)
    if fix.support < 0.6 * depth.sum():
        start = search(tracks.points, tracks.rays, scene.weights)
        if start is not None and (other := fix_from(start)).support > fix.support:
            return other
    return fix


def admit(scene: Scene, view: View, tracks: Continued, chi_squares: Floats) -> int:
    """Store the view's observations, given how they fit; returns how many continue a point."""
    _learn_scene(scene, tracks.points, chi_squares)
    continues = np.zeros(len(view.slots), dtype=bool)
    continues[tracks.rows] = chi_squares < gate(scene)
    scene.store.append(view.frame, view.slots, view.rays, continues)
    return int(continues.sum())


def _learn_scene(scene: Scene, points: Points, chi_squares: Floats) -> None:
    depth = points.has_depth()
    if depth.sum() >= LEAST_POINTS:
        scene.depth = 1 / _median(points.points[depth, 2])
        scene.depth_is_measured = True
    if depth.sum() >= 3 * LEAST_POINTS:
        # The median of a chi-square with two degrees of freedom is 2 ln 2.
        measured = _median(chi_squares[depth]) / (2 * np.log(2))
        limited = np.clip(measured, scene.spread / 4, scene.spread * 4)
        scene.spread = max(float(scene.spread**0.7 * limited**0.3), _LEAST_SPREAD)


def _median(values: Floats) -> float:
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle])


def rejoin(scene: Scene, view: View) -> tuple[int, Ints]:
    """Join each strand to its track's former one if one point explains both.

    Returns how many tracks came back from a gap, and the rows of those that came back but do
    not fit: many of those mean that the estimate has drifted.
    """
    store = scene.store
    rows = np.flatnonzero(store.former[view.slots] != NONE)
    if not len(rows):
        return 0, rows
    slots = view.slots[rows]
    former, active = store.former[slots], store.active[slots]
    joined = scene.triangulate(store.gather(active, before=former))[1]
    apart = scene.triangulate(store.gather(np.concatenate([former, active])))[1]
    with np.errstate(invalid="ignore"):
        fits: Bools = joined - apart.reshape(2, -1).sum(axis=0) < gate(scene)
    fits &= np.isfinite(apart).reshape(2, -1).all(axis=0)
    returned = store.frame[active] - store.last_frame(former) > RECENT
    store.join(slots[fits])
    return int(np.sum(fits & returned)), rows[returned & ~fits]
