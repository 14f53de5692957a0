"""Closing a loop after drift: where the old points put the new views, if that can be believed."""

from typing import Any, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.solvers import Transaction
from fgnav.vision import _matching as matching
from fgnav.vision._scene import LEAST_POINTS, Scene
from fgnav.vision._view import View

_LEAST_POINTS = 10
# The way round a loop is this many times the distance between its ends, and this many radians
# of parallax or turn more.
_DETOUR, _LEAST_WAY, _SAMPLED_POSES = 1.5, 0.1, 12
# Real drift exceeds the covariance, so the limit for six degrees of freedom is taken at three
# times the sigmas. A look-alike place, such as the next floor tile, lies far beyond even that.
DRIFT_GATE = 9 * 22.5
# Beyond a way of so many scene depths, drift may also be these shares of the way, with one camera
# alone or with a measured scale, and this turn in radians. It then takes more points to believe.
_LONG_WAY, _FREE_DRIFT, METRIC_DRIFT, MOST_TURN, _LEAST_POINTS_FOR_DRIFT = (
    10.0,
    0.3,
    0.03,
    0.5,
    20,
)
_ITERATIONS, _FROM_SPREAD = 4, 3
# One linear step takes out a drift below this, in radians and scene depths.
_SMALL_DRIFT = 0.1


def is_loop(scene: Scene, last_seen: Ints) -> bool:
    """Whether the camera has been away since tracks were last seen, and has not just lost them."""
    if not len(last_seen):
        return False
    frames = np.linspace(np.median(last_seen), len(scene.keys) - 1, _SAMPLED_POSES).astype(int)
    poses = scene.poses(frames)
    places = np.hstack([poses[:, :3, 3] / scene.depth, poses[:, :3, 2]])
    way = np.linalg.norm(np.diff(places, axis=0), axis=1).sum()
    return bool(way > _DETOUR * np.linalg.norm(places[-1] - places[0]) + _LEAST_WAY)


class _Revisit(NamedTuple):
    """A temporary factor that pulls a view to the camera pose at which the old points want it.

    Attributes:
        earlier: The frame that saw those points.
        zoom: The old scale as a multiple of the present one, by the points' two depths.
        is_near: Whether the drift is within what the covariance allows.
    """

    factor: Any
    earlier: int
    pose: Floats
    zoom: float
    is_near: bool


def loop_closure(scene: Scene, view: View, rows: Ints, *, free_scale: bool) -> Transaction | None:
    """Takes out the drift, with temporary factors, if the `rows`' former points can be believed.

    The view itself fixes the pose. A second, where the tracks have one, fixes the scale.
    """
    if len(rows) < _LEAST_POINTS:
        return None
    share = _FREE_DRIFT if free_scale else METRIC_DRIFT
    if (found := _revisit_of(scene, view.subset(rows), share)) is None:
        return None
    miss = np.linalg.solve(scene.pose(view.frame), found.pose) - np.eye(4)
    is_small = np.abs(miss / [1, 1, 1, scene.depth]).max() < _SMALL_DRIFT
    iterations = 1 if is_small else _ITERATIONS
    changes = Transaction([found.factor], source="a loop", iterations=iterations, _determines=())
    if (older := _older_view(scene, view, rows)) and (other := _revisit_of(scene, older, share)):
        changes.factors.append(other.factor)
    if free_scale and not (found.is_near or is_small):
        if len(changes.factors) == 1:
            return None  # a later frame will have both
        changes.resets, changes.iterations = _spread_error(scene, found, view.frame), _FROM_SPREAD
    return changes


def _spread_error(scene: Scene, found: _Revisit, frame: int) -> dict[int, gtsam.Pose3]:
    """Starting values that share a similarity's error out evenly over the loop's steps."""
    frames = list(range(found.earlier, frame + 1))
    poses, shares = scene.poses(frames), np.linspace(0, 1, len(frames))
    turn = gtsam.Rot3.Logmap(gtsam.Rot3.ClosestTo(found.pose[:3, :3] @ poses[-1, :3, :3].T))
    turns = np.array([gtsam.Rot3.Expmap(share * turn).matrix() for share in shares])
    steps = np.einsum("nij,nj->ni", turns[1:], np.diff(poses[:, :3, 3], axis=0))
    steps *= found.zoom ** shares[1:, None]
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    steps += lengths / lengths.sum() * (found.pose[:3, 3] - poses[0, :3, 3] - steps.sum(axis=0))
    poses[1:, :3, 3] = poses[0, :3, 3] + np.cumsum(steps, axis=0)
    poses[:, :3, :3] = turns @ poses[:, :3, :3]
    scene.rescale(found.zoom)
    return {scene.keys[i]: scene.body(pose) for i, pose in zip(frames, poses, strict=True)}


def _older_view(scene: Scene, view: View, rows: Ints) -> View | None:
    """The oldest frame that has most of these rows' tracks."""
    store, slots = scene.store, view.slots[rows]
    recent = store.gather(store.active[slots])
    # Each frame's main observation is its last.
    owners = np.repeat(slots, np.diff(recent.tracks.offsets))
    main = np.diff(owners * len(recent.frames) + recent.tracks.views, append=-1) != 0
    counts = np.bincount(recent.tracks.views[main])
    oldest = int(np.argmax(counts >= max(_LEAST_POINTS, len(slots) / 2)))
    if recent.frames[oldest] == view.frame:
        return None
    then = main & (recent.tracks.views == oldest)
    seen = owners[then], recent.tracks.rays[then], recent.tracks.sensors[then]
    return View(int(recent.frames[oldest]), *seen)


def _revisit_of(scene: Scene, view: View, share: float) -> _Revisit | None:
    former = scene.store.former[view.slots]
    tracks = matching.with_points(scene, view, np.arange(len(former)), former)
    depth = tracks.seen.points.has_depth()
    if depth.sum() < _LEAST_POINTS:
        return None
    sigmas = np.repeat([0.1, 0.1 * scene.depth], 3)
    fix = matching.locate(scene, tracks, scene.poses([view.frame])[0], sigmas)
    if fix.support < max(_LEAST_POINTS, depth.sum() / 3):
        return None
    agree = depth & (fix.chi_squares < matching.gate(scene))
    earlier = int(np.bincount(scene.store.last_frame(former[agree])).argmax())
    step = scene.body(scene.poses([earlier])[0]).between(scene.body(fix.pose))
    to_camera = scene.camera.body_T_camera.inverse().AdjointMap()
    noise = gtsam.noiseModel.Gaussian.Information(to_camera.T @ fix.information @ to_camera)
    keys = [scene.keys[earlier], scene.keys[view.frame]]
    factor = gtsam.BetweenFactorPose3(*keys, step, noise)

    values = gtsam.Values()
    for key in keys:
        values.insert(key, scene.estimator.estimate(key))
    rows, miss = factor.linearize(values).jacobian()
    if not (is_near := bool(miss @ miss < DRIFT_GATE)):  # else it is, whatever the covariance
        expected = rows @ scene.estimator.joint_covariance(keys) @ rows.T + np.eye(6)
        is_near = bool(miss @ np.linalg.solve(expected, miss) < DRIFT_GATE)
    if not is_near and not (
        fix.support >= _LEAST_POINTS_FOR_DRIFT
        and _could_drift(scene, earlier, view, fix.pose, share)
    ):
        return None
    now = scene.points(scene.store.active[view.slots])
    both = agree & now.has_depth()
    if both.sum() < LEAST_POINTS:
        return _Revisit(factor, earlier, fix.pose, 1.0, is_near) if is_near else None
    then = np.linalg.norm(tracks.seen.points.subset(both).in_world() - fix.pose[:3, 3], axis=1)
    ranges = np.linalg.norm(now.subset(both).in_world() - scene.pose(view.frame)[:3, 3], axis=1)
    return _Revisit(factor, earlier, fix.pose, float(np.median(then / ranges)), is_near)


def _could_drift(scene: Scene, earlier: int, view: View, pose: Floats, share: float) -> bool:
    """Over a long way, errors that no covariance knows of add up: those of the lens, above all."""
    poses = scene.poses(np.linspace(earlier, view.frame, 4 * _SAMPLED_POSES).astype(int))
    way = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1).sum()
    miss = np.linalg.solve(poses[-1], pose)
    turn = np.linalg.norm(gtsam.Rot3.Logmap(gtsam.Rot3.ClosestTo(miss[:3, :3])))
    allowed = share * (way - _LONG_WAY * scene.depth)
    return bool(turn < MOST_TURN and np.linalg.norm(miss[:3, 3]) < allowed)
