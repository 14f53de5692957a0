"""The depth of what a box shows, from stereo or a depth camera."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Bools, Floats, positive
from fgnav.factors import Camera, Detection, Frame
from fgnav.factors.internal import DEPTH_SIGMA, cameras_of

if TYPE_CHECKING:
    from fgnav.mapping.internal import DepthImager

_SURROUNDINGS = 1.5  # the size of the region round a box that shows its background
_CORE_SIGMA = 0.5  # of the weights within a box, in its half widths
_SURFACE = 0.06  # the share by which the depths of one object differ from their middle
_LEAST_SAMPLES, _MOST_SAMPLES = 2, 1500
_LEAST_LEAD = 0.2  # by which an object's share of the box must exceed that of the surroundings


class RangeFinder:
    """Gives each box in a rig's first camera its `depth`, where it can. One that has it keeps it.

    Args:
        pixel_sigma, depth_sigma: Of a frame's features, as for a `VisualNavigator`.
    """

    def __init__(
        self,
        rig: Camera | Sequence[Camera],
        *,
        pixel_sigma: float = 1.0,
        depth_sigma: float = DEPTH_SIGMA,
    ) -> None:
        self._cameras = cameras_of(rig)
        self._pixel_sigma = positive(pixel_sigma, "pixel_sigma")
        self._depth_sigma = positive(depth_sigma, "depth_sigma")

    @cached_property
    def _imager(self) -> "DepthImager":
        from fgnav.mapping.internal import DepthImager

        return DepthImager(self._cameras)

    def from_images(
        self,
        detections: Sequence[Detection],
        images: Sequence[ArrayLike | None],
        depth: ArrayLike | None = None,
    ) -> list[Detection]:
        """By the first camera's depth image in metres, or else by matching a pair's `images`.

        Raises:
            InputError: The depth image does not hold floating-point numbers.
        """
        if not any(map(_lacks_depth, detections)) or not (seen := self._imager.find(images, depth)):
            return list(detections)
        axis = seen.camera.body_T_camera.between(self._cameras[0].body_T_camera).matrix()[:3, 2]
        v, u = np.nonzero(np.isfinite(seen.depths))
        view = seen.camera
        along_axis = (axis[0] * (u - view.cx) + axis[1] * (v - view.cy)) / view.fx + axis[2]
        inverse = 1 / (seen.depths[v, u] * along_axis)
        return _measured(
            detections, seen.sources[v, u].astype(float), inverse, np.full(len(u), seen.sigma)
        )

    def from_frame(self, detections: Sequence[Detection], frame: Frame) -> list[Detection]:
        """By the features that have a depth, or that a second camera sees too."""
        if not any(map(_lacks_depth, detections)):
            return list(detections)
        own, first = np.flatnonzero(frame.cameras == 0), self._cameras[0]
        inverse, sigmas = 1 / frame.depths[own], np.full(len(own), self._depth_sigma)
        for index, camera in enumerate(self._cameras[1:], 1):
            other = np.flatnonzero(frame.cameras == index)
            _, a, b = np.intersect1d(frame.track_ids[own], frame.track_ids[other], True, True)
            rays = first.normalize(frame.pixels[own[a]]), camera.normalize(frame.pixels[other[b]])
            between = camera.body_T_camera.between(first.body_T_camera).matrix()
            inverse[a], parallax = _triangulated(*rays, between)
            sigmas[a] = self._pixel_sigma / camera.fx / parallax
        known = np.isfinite(inverse * sigmas)
        return _measured(detections, frame.pixels[own[known]], inverse[known], sigmas[known])


def _lacks_depth(detection: Detection) -> bool:
    return detection.box is not None and detection.depth is None


def _triangulated(first: Floats, second: Floats, second_T_first: Floats) -> tuple[Floats, Floats]:
    """Inverse depths r, and by how much a unit of them moves the second ray.

    The second camera sees the direction a + r t, with a = R (x, y, 1). That is along its ray s if
    (a_xy - s a_z) + r (t_xy - s t_z) = 0, which is solved by least squares.
    """
    a, t = first @ second_T_first[:3, :2].T + second_T_first[:3, 2], second_T_first[:3, 3]
    miss, slope = a[:, :2] - second * a[:, 2:], t[:2] - second * t[2]
    squares = np.maximum((slope**2).sum(axis=1), 1e-12)
    return -(miss * slope).sum(axis=1) / squares, np.sqrt(squares)


def inside(pixels: Floats, box: Sequence[float]) -> Bools:
    (u, v), (left, top, right, bottom) = pixels.T, box
    return np.asarray((left <= u) & (u <= right) & (top <= v) & (v <= bottom))


def _measured(
    detections: Sequence[Detection], pixels: Floats, inverse: Floats, sigmas: Floats
) -> list[Detection]:
    found, boxes = [], [d.box for d in detections if d.box is not None]
    for detection in detections:
        if (box := detection.box) is not None and detection.depth is None:
            half = np.subtract(box[2:], box[:2]) / 2
            low, high = (
                detection.pixel - _SURROUNDINGS * half,
                detection.pixel + _SURROUNDINGS * half,
            )
            # Below a box is the ground on which it stands, at its own depth.
            near = np.flatnonzero(inside(pixels, (*low, high[0], box[3])))
            near = near[:: len(near) // _MOST_SAMPLES + 1]
            for other in boxes:
                if other[3] > box[3]:  # it stands in front
                    near = near[~inside(pixels[near], other)]
            offsets = (pixels[near] - detection.pixel) / half
            if surface := _surface(offsets, inverse[near], sigmas[near]):
                depth, sigma = 1 / surface[0], surface[1] / surface[0] ** 2
                detection = replace(detection, depth=depth, depth_sigma=sigma)
        found.append(detection)
    return found


def _surface(offsets: Floats, inverse: Floats, sigmas: Floats) -> tuple[float, float] | None:
    """The inverse depth that is most common in a box and least round it, and its sigma.

    A background, or something in front, shows on both sides of the box's edge. `offsets` (n, 2)
    are from the box's centre, in its half sizes.
    """
    order = np.argsort(inverse)
    offsets, inverse, sigmas = offsets[order], inverse[order], sigmas[order]
    within = abs(offsets).max(axis=1) <= 1
    if within.sum() < _LEAST_SAMPLES:
        return None
    weights = within * np.exp(-(offsets**2).sum(axis=1) / (2 * _CORE_SIGMA**2))
    # One sample more, so that a lone feature beside the box does not outvote those in it.
    leads = np.append(0, np.cumsum(weights / weights.sum() - ~within / (1 + np.sum(~within))))
    width = _SURFACE * inverse + sigmas
    first, end = inverse.searchsorted(inverse - width), inverse.searchsorted(inverse + width)
    best = np.argmax(leads[end] - leads[first])
    own = slice(first[best], end[best])
    if leads[end[best]] - leads[first[best]] < _LEAST_LEAD or within[own].sum() < _LEAST_SAMPLES:
        return None
    middle = np.median(inverse[own][within[own]])
    # Neighbours share their errors, so the sigma is that of one.
    return (float(middle), float(sigmas[best])) if middle > 3 * sigmas[best] else None
