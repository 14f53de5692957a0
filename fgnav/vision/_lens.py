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
_MOST_VIEWS, _MOST_OBSERVATIONS, _VIEWS_A_POINT = 75, 5000, 6
# A smaller fall in the cost can come from the tracker's own faults.
_LEAST_GAIN = 0.02


def refine_lens(camera: Camera, frames: Iterable[Frame], *, pixel_sigma: float = 1.0) -> Camera:
    """The camera with the focal length, centre and radial distortion that fit the frames best.

    `camera` itself is returned unless the fit gets clearly better. It must have no distortion yet.
    """
    if camera.model != "radtan" or any(camera.distortion):
        raise InputError("only a camera without distortion can be refined")
    navigator = VisualNavigator(
        replace(camera, body_T_camera=gtsam.Pose3()), pixel_sigma=pixel_sigma
    )
    for frame in frames:
        navigator.add_frame(Frame(frame.time, frame.track_ids, frame.pixels, links=frame.links))
    tracked = np.flatnonzero(np.array(navigator.statuses) == "tracking")
    if len(tracked) < 5:
        return camera
    scene = navigator._scene
    graph, values = _problem(scene, tracked[:: (len(tracked) - 1) // _MOST_VIEWS + 1])
    # The estimator would also build a Bayes tree, which nothing here needs.
    params, costs = gtsam.LevenbergMarquardtParams(), []
    params.setRelativeErrorTol(5e-4)
    params.setMaxIterations(15)
    for freedom in (1e-6, 1.0):
        graph.add(_lens_prior(camera, freedom))
        values = gtsam.LevenbergMarquardtOptimizer(graph, values, params).optimize()
        costs.append(graph.error(values))
        graph.resize(graph.size() - 1)
    if not costs[1] < (1 - _LEAST_GAIN) * costs[0] - 10:
        return camera
    fx, fy, _, cx, cy, k1, k2, _, _ = values.atCal3DS2(_LENS).vector().tolist()
    return replace(camera, fx=fx, fy=fy, cx=cx, cy=cy, distortion=(k1, k2, 0.0, 0.0))


def _calibration(camera: Camera) -> Any:
    return gtsam.Cal3DS2(camera.fx, camera.fy, camera.skew, camera.cx, camera.cy, 0, 0, 0, 0)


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
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    chosen = np.flatnonzero(np.isin(store.frame[: store.size], frames))
    chosen = chosen[np.argsort(store.chain[chosen], kind="stable")]
    lengths = np.unique(store.chain[chosen], return_counts=True)[1]
    offsets = np.append(0, np.cumsum(lengths))
    points, _ = scene.triangulate(store.tracks_of(offsets, chosen))
    good = np.flatnonzero(points.has_depth(0.1) & (lengths > 2))
    total = np.minimum(lengths[good], _VIEWS_A_POINT).sum()
    good = good[:: total // _MOST_OBSERVATIONS + 1]

    sigma = scene.pixel_sigma * float(np.sqrt(scene.spread))
    loss = gtsam.noiseModel.mEstimator.Cauchy.Create(2.0)
    noise = gtsam.noiseModel.Robust.Create(loss, gtsam.noiseModel.Isotropic.Sigma(2, sigma))
    values.insert(_LENS, _calibration(camera))
    # Loose priors stand in for the frame and the scale.
    loose = gtsam.noiseModel.Diagonal.Sigmas(np.repeat([0.3, 0.3 * scene.depth], 3))
    for frame, pose in zip(frames.tolist(), map(gtsam.Pose3, scene.poses(frames)), strict=True):
        values.insert(scene.keys[frame], pose)
        graph.add(gtsam.PriorFactorPose3(scene.keys[frame], pose, loose))
    for track, point in zip(good.tolist(), points.subset(good).in_world(), strict=True):
        key, count = gtsam.symbol("l", track), min(lengths[track], _VIEWS_A_POINT)
        values.insert(key, point)
        own = chosen[np.linspace(offsets[track], offsets[track + 1] - 1, count).round().astype(int)]
        pixels: Floats = store.rays[own] @ camera.matrix[:2, :2].T + camera.matrix[:2, 2]
        for frame, pixel in zip(store.frame[own].tolist(), pixels, strict=True):
            graph.add(gtsam.GeneralSFMFactor2Cal3DS2(pixel, noise, scene.keys[frame], key, _LENS))
    return graph, values
