"""Closing a loop after drift: where the old points put the new views, if that can be believed."""

from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Ints
from fgnav.vision import _matching as matching
from fgnav.vision._scene import Scene
from fgnav.vision._view import View

_LEAST_POINTS = 10
# The way round a loop is this many times the distance between its ends, and this many radians
# of parallax or turn more.
_DETOUR, _LEAST_WAY, _SAMPLED_POSES = 1.5, 0.1, 12
# Real drift exceeds the covariance, so the limit for six degrees of freedom is taken at three
# times the sigmas. A look-alike place, such as the next floor tile, lies far beyond even that.
_BELIEVABLE = 9 * 22.5


def is_loop(scene: Scene, last_seen: Ints) -> bool:
    """Whether the camera has been away since tracks were last seen, and has not just lost them."""
    if not len(last_seen):
        return False
    frames = np.linspace(np.median(last_seen), len(scene.keys) - 1, _SAMPLED_POSES).astype(int)
    poses = scene.poses(frames)
    places = np.hstack([poses[:, :3, 3] / scene.depth, poses[:, :3, 2]])
    way = np.linalg.norm(np.diff(places, axis=0), axis=1).sum()
    return bool(way > _DETOUR * np.linalg.norm(places[-1] - places[0]) + _LEAST_WAY)


def loop_scaffolds(scene: Scene, view: View, rows: Ints) -> list[Any]:
    """Temporary factors that pull recent views to where the `rows`' former points want them.

    The view itself fixes the pose. A second, where the tracks have one, fixes the scale.
    """
    if len(rows) < _LEAST_POINTS:
        return []
    store, slots = scene.store, view.slots[rows]
    first = _scaffold(scene, view.subset(rows))
    if first is None:
        return []
    recent = store.gather(store.active[slots])
    # Each frame's main observation is its last.
    owners = np.repeat(slots, np.diff(recent.tracks.offsets))
    main = np.diff(owners * len(recent.frames) + recent.tracks.views, append=-1) != 0
    counts = np.bincount(recent.tracks.views[main])
    oldest = int(np.argmax(counts >= max(_LEAST_POINTS, len(slots) / 2)))
    if recent.frames[oldest] == view.frame:
        return [first]
    then = main & (recent.tracks.views == oldest)
    seen = owners[then], recent.tracks.rays[then], recent.tracks.sensors[then]
    second = _scaffold(scene, View(int(recent.frames[oldest]), *seen))
    return [first] if second is None else [first, second]


def _scaffold(scene: Scene, view: View) -> Any:
    former = scene.store.former[view.slots]
    tracks = matching.with_points(scene, view, np.arange(len(former)), former)
    depth = tracks.seen.points.has_depth()
    if depth.sum() < _LEAST_POINTS:
        return None
    sigmas = np.repeat([0.1, 0.1 * scene.depth], 3)
    fix = matching.locate(scene, tracks, scene.poses([view.frame])[0], sigmas)
    if fix.support < max(_LEAST_POINTS, depth.sum() / 3):
        return None
    agreeing = former[depth & (fix.chi_squares < matching.gate(scene))]
    earlier = int(np.bincount(scene.store.last_frame(agreeing)).argmax())
    step = scene.body(scene.poses([earlier])[0]).between(scene.body(fix.pose))
    to_camera = scene.camera.body_T_camera.inverse().AdjointMap()
    noise = gtsam.noiseModel.Gaussian.Information(to_camera.T @ fix.information @ to_camera)
    keys = [scene.keys[earlier], scene.keys[view.frame]]
    factor = gtsam.BetweenFactorPose3(*keys, step, noise)

    values = gtsam.Values()
    for key in keys:
        values.insert(key, scene.estimator.estimate(key))
    rows, miss = factor.linearize(values).jacobian()
    expected = rows @ scene.estimator.joint_covariance(keys) @ rows.T + np.eye(6)
    return factor if miss @ np.linalg.solve(expected, miss) < _BELIEVABLE else None
