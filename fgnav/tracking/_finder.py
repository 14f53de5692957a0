"""Targets from images: boxes that a user gives, and objects that are found by their motion."""

from collections import deque
from collections.abc import Sequence
from itertools import count

import cv2
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, Image, finite_array
from fgnav.core.images import grey
from fgnav.errors import InputError
from fgnav.factors import Camera, Detection, Frame, TargetSize
from fgnav.factors.internal import rig_of, tracks_of, triangulate
from fgnav.tracking._follower import Follower
from fgnav.vision import VisualNavigator
from fgnav.vision.internal import body_poses, sift

_WINDOW = 4  # frames over which a feature's motion is judged
_LEAST_FEATURES = 6  # that move together, to make a target; fewer may be mistracked ones
# A feature moves if no static point comes within this many pixels, in the root mean square.
_MOVING_PIXELS = 1.5
_CENTRE_SIGMA = 1.5  # pixels
_SMALLEST_BOX = 8  # pixels
_EDGE_MARGIN = 25  # pixels; a target that the image's edge cuts would get a wrong centre for good
# Two features are of one body if they are within this share of the image's size, and their
# distance changes by less than a pixel plus this share of it.
_NEAR_SHARE, _RIGID_SHARE = 0.08, 0.1


class TargetFinder:
    """Turns images into detections. For each image: `update`, the navigator's frame, `discover`.

    Pass `outlines` to `FeatureTracker.add_image` as `exclude`, so that a target's features stay
    out of the static constraints. `size` is the targets' size, if it is known.
    """

    def __init__(self, camera: Camera, *, size: TargetSize | None = None) -> None:
        self._camera, self._size = camera, size
        self._followers: list[Follower] = []
        self._image: Image | None = None
        self._recent: deque[Frame] = deque(maxlen=_WINDOW)
        self._numbers = count(1)

    @property
    def outlines(self) -> tuple[Floats, ...]:
        """The four corners (4, 2) of each target in view, in pixels."""
        return tuple(f.outline for f in self._followers if f.outline is not None)

    @property
    def detections(self) -> tuple[Detection, ...]:
        """The targets whose centre is in the newest image."""
        found = []
        for follower in self._followers:
            outline = follower.outline
            if outline is not None and self._is_inside(outline.mean(axis=0), 0):
                u, v = outline.mean(axis=0)
                height = float(np.linalg.norm(outline[3] - outline[0]))
                found.append(
                    Detection(
                        (u, v),
                        target=follower.name,
                        sigma=_CENTRE_SIGMA,
                        box_height=height,
                        size=self._size,
                    )
                )
        return tuple(found)

    def update(self, image: ArrayLike) -> None:
        """Follow all targets into the next image, and look for those that were lost.

        Raises:
            InputError: It is not an array (rows, columns) or (rows, columns, 3).
        """
        before, self._image = self._image, grey(image).copy()
        if before is not None:
            for follower in self._followers:
                follower.advance(before, self._image)
        if lost := [follower for follower in self._followers if follower.outline is None]:
            keypoints = sift(self._image, None, 0)
            for follower in lost:
                follower.search(self._image, keypoints)

    def follow(self, name: str, box: Sequence[float]) -> None:
        """Start on the box `(left, top, width, height)` of the newest image, in pixels.

        Raises:
            InputError: There is no image yet, the name is taken, or the box is outside the image,
                smaller than 8 pixels or without texture.
        """
        left, top, width, height = finite_array(box, "the box", (4,)).tolist()
        if self._image is None or any(follower.name == name for follower in self._followers):
            raise InputError("a box needs an image, and a name of its own")
        right, bottom = left + width, top + height
        outline = np.array([[left, top], [right, top], [right, bottom], [left, bottom]])
        if min(width, height) < _SMALLEST_BOX or not self._is_inside(outline, -1):
            raise InputError(f"the box of target {name} must be in the image, and 8 pixels or more")
        follower = Follower(name, self._image, outline)
        if not follower.is_textured:
            raise InputError(f"the box of target {name} holds too little texture to follow")
        self._followers.append(follower)

    def discover(self, frame: Frame, navigator: VisualNavigator) -> None:
        """Start on any group of features that lasts, moves as one, and fits no static points.

        `frame` is the newest image's, which the navigator has just taken.
        """
        self._recent.append(frame)
        statuses = navigator.statuses
        if len(self._recent) < _WINDOW or self._image is None or "coasting" in statuses[-_WINDOW:]:
            return
        numbers = range(len(statuses) - _WINDOW, len(statuses))
        bodies = body_poses(navigator, numbers)
        poses = np.array([(body * self._camera.body_T_camera).matrix() for body in bodies])
        paths = self._moving_paths(poses, navigator.scene_depth)
        for outline in _outlines_of_groups(paths, max(self._image.shape)):
            known = any(_overlap(outline, other) for other in self.outlines)
            if not known and self._is_inside(outline, _EDGE_MARGIN):
                follower = Follower(f"mover{next(self._numbers)}", self._image, outline)
                if follower.is_textured:
                    self._followers.append(follower)

    def _moving_paths(self, poses: Floats, depth: float) -> Floats:
        """The pixels (n, window, 2) of the features that no static point explains."""
        ids = self._recent[0].track_ids
        for frame in self._recent:
            ids = np.intersect1d(ids, frame.track_ids)
        rows = [np.intersect1d(ids, f.track_ids, return_indices=True)[2] for f in self._recent]
        paths = np.stack([f.pixels[own] for f, own in zip(self._recent, rows, strict=True)], axis=1)
        tracks = tracks_of(
            np.full(len(ids), _WINDOW),
            np.tile(np.arange(_WINDOW), len(ids)),
            self._camera.normalize(paths.reshape(-1, 2)),
        )
        misfits = triangulate(poses, tracks, rig_of([self._camera], 1.0), 1 / depth, 1.0)[2]
        moving = misfits > _WINDOW * _MOVING_PIXELS**2
        # If most features disagree with the poses, it is the poses that are wrong.
        return np.asarray(paths[moving & (2 * moving.sum() < len(ids))])

    def _is_inside(self, pixels: Floats, margin: float) -> bool:
        size = np.array(np.shape(self._image)[::-1]) if self._image is not None else np.zeros(2)
        return bool(np.all((pixels >= margin) & (pixels <= size - margin)))


def _outlines_of_groups(paths: Floats, image_size: int) -> list[Floats]:
    """Neighbours that keep their distance belong to one body."""
    from scipy.sparse.csgraph import connected_components

    distances = np.linalg.norm(paths[:, None] - paths[None], axis=3)
    near = distances[..., -1] < _NEAR_SHARE * image_size
    rigid = np.ptp(distances, axis=2) < 1 + _RIGID_SHARE * distances[..., -1]
    groups, labels = connected_components(near & rigid, directed=False)
    outlines = []
    for pixels in (paths[labels == label, -1] for label in range(groups)):
        if len(pixels) >= _LEAST_FEATURES:
            # Features stop short of the body's edge by about half their spacing.
            pad = np.ptp(pixels, axis=0).max() / np.sqrt(len(pixels)) / 4
            (left, top), (right, bottom) = pixels.min(axis=0) - pad, pixels.max(axis=0) + pad
            outlines.append(np.array([[left, top], [right, top], [right, bottom], [left, bottom]]))
    return outlines


def _overlap(one: Floats, other: Floats) -> bool:
    return bool(cv2.intersectConvexConvex(one.astype(np.float32), other.astype(np.float32))[0] > 0)
