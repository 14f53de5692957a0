"""A pair's stated mountings, checked against its first images for the usual mix-ups."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import cv2
import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Image
from fgnav.factors import Camera
from fgnav.factors.internal import mounting_on_level_body

_WIDTH, _LEAST_MATCHES, _RATIO = 640, 30, 0.7
_OFF_LINE, _LEAST_PARALLAX = 3.0, 1.5  # pixels at that width
_GAIN = 5  # another reading must explain so many times the matches, and half of all


def checked_pair(
    first: Camera, second: Camera, images: Iterable[tuple[Image | None, Image | None]]
) -> tuple[Camera, Camera, str]:
    """The cameras as the first pair of images that match shows them, and what was wrong, if any."""
    for left, right in images:
        if left is None or right is None:
            continue
        zoom = min(_WIDTH / left.shape[1], 1.0)
        pixels = _matches(left, right, zoom)
        if len(pixels[0]) < _LEAST_MATCHES:
            continue
        rays = _rays(first, pixels[0]), _rays(second, pixels[1])
        readings = _readings(first.body_T_camera, second.body_T_camera)
        pixel = 1 / (first.fx * zoom)
        support = {k: _support(a.between(b), *rays, pixel) for k, (a, b) in readings.items()}
        best = max(support, key=lambda name: support[name])
        if support[best] > max(_GAIN * support[""], len(pixels[0]) / 2):
            a, b = readings[best]
            return replace(first, body_T_camera=a), replace(second, body_T_camera=b), best
        break
    return first, second, ""


def _readings(a: gtsam.Pose3, b: gtsam.Pose3) -> dict[str, tuple[gtsam.Pose3, gtsam.Pose3]]:
    step, link_T_optical = a.between(b), mounting_on_level_body(None)
    return {
        "": (a, b),
        "the baseline has the other sign": (
            a,
            a * gtsam.Pose3(step.rotation(), -step.translation()),
        ),
        "the transform between the two is inverted": (a, a * step.inverse()),
        "their frames are links, with x ahead, and not optical frames": (
            a * link_T_optical,
            b * link_T_optical,
        ),
    }


def _matches(left: Image, right: Image, zoom: float) -> tuple[Floats, Floats]:
    orb = cv2.ORB.create(500, nlevels=1, fastThreshold=10)
    found: list[Any] = [
        orb.detectAndCompute(
            cv2.resize(x, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_AREA), None
        )
        for x in (left, right)
        if zoom * min(x.shape) >= 1
    ]
    if len(found) < 2 or min(len(corners) for corners, _ in found) < _LEAST_MATCHES:
        return np.zeros((0, 2)), np.zeros((0, 2))
    (a, ours), (b, theirs) = found
    rivals = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(ours, theirs, k=2)
    clear = [best for best, other in rivals if best.distance < _RATIO * other.distance]
    pairs = np.reshape([(a[m.queryIdx].pt, b[m.trainIdx].pt) for m in clear], (-1, 2, 2))
    pairs = (pairs + 0.5) / zoom - 0.5
    return pairs[:, 0], pairs[:, 1]


def _rays(camera: Camera, pixels: Floats) -> Floats:
    rays = np.column_stack([camera.normalize(pixels), np.ones(len(pixels))])
    return np.asarray(rays / np.linalg.norm(rays, axis=1, keepdims=True))


def _support(first_T_second: gtsam.Pose3, a: Floats, second: Floats, pixel: float) -> int:
    """How many matches lie in their epipolar plane, whose normal is n = t x a, and meet in front
    of the cameras: the second ray b is then turned from a away from t, and n . (a x b) > 0."""
    b = second @ first_T_second.rotation().matrix().T
    normals = np.cross(first_T_second.translation(), a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12
    in_plane = np.abs(np.sum(normals * b, axis=1)) < _OFF_LINE * pixel
    return int(
        np.sum(in_plane & (np.sum(normals * np.cross(a, b), axis=1) > _LEAST_PARALLAX * pixel))
    )
