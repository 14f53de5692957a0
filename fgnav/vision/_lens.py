"""Corrects a nominal calibration from the tracks themselves, in a small bundle adjustment."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.errors import InputError
from fgnav.factors import Camera, Frame
from fgnav.vision._navigator import VisualNavigator
from fgnav.vision._scene import Scene

_LENS = int(gtsam.symbol("k", 0))
_MOST_VIEWS, _MOST_OBSERVATIONS, _VIEWS_A_POINT = 75, 12_000, 6
# A smaller fall in the cost can come from the tracker's own faults.
_LEAST_GAIN = 0.02

# A point, the keys of the poses that see it, and its pixels there.
PointObservation = tuple[Floats, list[int], Floats]


def refine_lens(camera: Camera, frames: Iterable[Frame], *, pixel_sigma: float = 1.0) -> Camera:
    """The camera with the focal length, centre and radial distortion that fit the frames best.

    `camera` itself is returned unless the fit gets clearly better. `pixel_sigma` is the noise of a
    feature on each axis, in pixels.

    Raises:
        InputError: If the camera is a fisheye, or has distortion already.
    """
    if camera.model != "radtan" or any(camera.distortion):
        raise InputError("only a camera without distortion can be refined")
    navigator = VisualNavigator(
        replace(camera, body_T_camera=gtsam.Pose3()),
        pixel_sigma=pixel_sigma,
        keyframes=True,
        learn_noise=False,
    )
    for frame in frames:
        navigator.add_frame(Frame(frame.time, frame.track_ids, frame.pixels, links=frame.links))
    tracked = np.flatnonzero(np.array(navigator.statuses)[navigator._numbers] == "tracking")
    if len(tracked) < 5:
        return camera
    scene = navigator._scene
    graph, values = _problem(scene, tracked[:: (len(tracked) - 1) // _MOST_VIEWS + 1])
    held, cost = solve(graph, values, camera, 1e-6)
    values, least = solve(graph, held, camera, 1.0)
    return lens_in(values, camera) if least < (1 - _LEAST_GAIN) * cost - 10 else camera


def bundle(
    camera: Camera,
    poses: dict[int, Floats],
    depth: float,
    sigma: float,
    seen: Iterable[PointObservation],
) -> tuple[gtsam.NonlinearFactorGraph, gtsam.Values]:
    """A bundle adjustment of the cameras' `poses`, by their keys, and of the lens."""
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    loss = gtsam.noiseModel.mEstimator.Cauchy.Create(2.0)
    noise = gtsam.noiseModel.Robust.Create(loss, gtsam.noiseModel.Isotropic.Sigma(2, sigma))
    values.insert(_LENS, _calibration(camera, *camera.distortion[:2]))
    # Loose priors stand in for the frame and the scale.
    loose = gtsam.noiseModel.Diagonal.Sigmas(np.repeat([0.3, 0.3 * depth], 3))
    for key, pose in zip(poses, map(gtsam.Pose3, poses.values()), strict=True):
        values.insert(key, pose)
        graph.add(gtsam.PriorFactorPose3(key, pose, loose))
    for number, (point, keys, pixels) in enumerate(seen):
        values.insert(landmark := gtsam.symbol("l", number), point)
        for key, pixel in zip(keys, pixels, strict=True):
            graph.add(gtsam.GeneralSFMFactor2Cal3DS2(pixel, noise, key, landmark, _LENS))
    return graph, values


def solve(
    graph: gtsam.NonlinearFactorGraph, values: gtsam.Values, nominal: Camera, freedom: float
) -> tuple[gtsam.Values, float]:
    """A bundle's solution and cost, with the lens free by this share of its usual sigmas."""
    # The estimator would also build a Bayes tree, which nothing here needs.
    params = gtsam.LevenbergMarquardtParams()
    params.setRelativeErrorTol(5e-4)
    params.setMaxIterations(15)
    graph.add(_lens_prior(nominal, freedom))
    values = gtsam.LevenbergMarquardtOptimizer(graph, values, params).optimize()
    cost = graph.error(values)
    graph.resize(graph.size() - 1)
    return values, cost


def lens_in(values: gtsam.Values, camera: Camera) -> Camera:
    fx, fy, _, cx, cy, k1, k2, _, _ = values.atCal3DS2(_LENS).vector().tolist()
    return replace(camera, fx=fx, fy=fy, cx=cx, cy=cy, distortion=(k1, k2, 0.0, 0.0))


def _calibration(camera: Camera, k1: float = 0.0, k2: float = 0.0) -> Any:
    return gtsam.Cal3DS2(camera.fx, camera.fy, camera.skew, camera.cx, camera.cy, k1, k2, 0, 0)


def _lens_prior(camera: Camera, freedom: float) -> Any:
    """Frees the focal length by 5%, the principal point by 2% of it, and k1 and k2 by 0.1."""
    sigmas = freedom * np.array(
        [0.05 * camera.fx, 1, 1, 0.02 * camera.fx, 0.02 * camera.fx, 0.1, 0.1, 1, 1]
    )
    sigmas[[2, 7, 8]] = 1e-6  # skew and tangential distortion stay, as does the aspect ratio
    rows = np.diag(1 / sigmas)
    rows[1, :2] = 1e6 / camera.fx, -1e6 / camera.fy
    noise = gtsam.noiseModel.Gaussian.Information(rows.T @ rows)
    return gtsam.PriorFactorCal3DS2(_LENS, _calibration(camera), noise)


def _problem(scene: Scene, frames: Ints) -> tuple[gtsam.NonlinearFactorGraph, gtsam.Values]:
    """Projection factors for a sample of the inliers in these frames."""
    store, camera = scene.store, scene.camera
    chosen = np.flatnonzero(np.isin(store.frame[: store.size], frames))
    chosen = chosen[np.argsort(store.chain[chosen], kind="stable")]
    lengths = np.unique(store.chain[chosen], return_counts=True)[1]
    offsets = np.append(0, np.cumsum(lengths))
    points, _ = scene.triangulate(store.tracks_of(offsets, chosen))
    good = np.flatnonzero(points.has_depth(0.1) & (lengths > 2))
    total = np.minimum(lengths[good], _VIEWS_A_POINT).sum()
    good = good[:: total // _MOST_OBSERVATIONS + 1]

    seen = []
    for track, point in zip(good.tolist(), points.subset(good).in_world(), strict=True):
        count = min(lengths[track], _VIEWS_A_POINT)
        own = chosen[np.linspace(offsets[track], offsets[track + 1] - 1, count).round().astype(int)]
        pixels: Floats = store.rays[own] @ camera.matrix[:2, :2].T + camera.matrix[:2, 2]
        seen.append((point, [scene.keys[frame] for frame in store.frame[own].tolist()], pixels))
    poses = dict(zip((scene.keys[i] for i in frames.tolist()), scene.poses(frames), strict=True))
    return bundle(camera, poses, scene.depth, scene.pixel_sigma * scene.variance_ratio**0.5, seen)
