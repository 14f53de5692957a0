"""The image front end: images in, frames of feature tracks out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cv2
import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, Image, Ints
from fgnav.core.images import Deferred, grey, loaded
from fgnav.core.threads import one_thread
from fgnav.errors import InputError
from fgnav.factors import Camera, Frame, Odometry
from fgnav.factors.internal import cameras_of
from fgnav.vision._camera_tracker import USUAL_FEATURES, CameraTracker
from fgnav.vision._corners import Picture
from fgnav.vision._depth import depths_at
from fgnav.vision._dots import has_dots, without_dots
from fgnav.vision._stereo import Stereo, overlap
from fgnav.vision._ties import DescribedFrame
from fgnav.vision._warm_up import warm_up_tracker

MODES = ("auto", "flow", "sift")
# Larger images are reduced to this many pixels: more cost memory and time, and match worse.
_MOST_PIXELS = 1.6e6
# A stereo pair is matched wherever corners are detected, and at least at every so-manyth frame.
# The same goes for the depths of a video.
_STEREO_PERIOD = 4
_DOTS_REMOVED = "a projector's dots are taken out of the images from here on; better switch it off"
_DOTS_PERIOD = 30  # frames between two looks for a projector's dots


def reduction_of(size: tuple[int, int]) -> float:
    """How many of an image's pixels, each way, make one of those that are searched."""
    return max(float(np.sqrt(size[0] * size[1] / _MOST_PIXELS)), 1.0)


class FeatureTracker:
    """Makes feature tracks from images, one at a time. It keeps descriptors, but no past images.

    Args:
        camera: One, or a rig's. A camera that looks the same way as an earlier one is matched to
            it as a stereo pair; any other follows features of its own.
        mode: `flow` follows corners, for video; `sift` matches keypoints, for wide steps;
            `auto` takes flow wherever it works.
        features: How many corners to follow. The default is lowered for images under 160,000
            pixels, and for a stereo pair. SIFT finds up to nine times as many keypoints.
        mask: (rows, columns), zero where no feature of the first camera may lie.
        loops: Whether to recognise places, and link their tracks in `Frame.links`.

    Attributes:
        keyframes: The numbers of the frames, from 0, in which features were detected.
        recognized: Pairs of a frame and an earlier one that it looks like; the navigator checks
            them.

    Raises:
        InputError: If the mode is unknown, or `features` is not from 20 to 5000.
    """

    def __init__(
        self,
        camera: Camera | Sequence[Camera],
        *,
        mode: str = "auto",
        features: int = USUAL_FEATURES,
        mask: ArrayLike | None = None,
        loops: bool = True,
    ) -> None:
        if mode not in MODES:
            raise InputError(
                f"the front end's mode must be one of {', '.join(MODES)}, not {mode!r}"
            )
        if not 20 <= features <= 5000:
            raise InputError(f"features must be 20 to 5000, not {features}")
        self._cameras, self._options = cameras_of(camera), (mode, features, loops)
        self._mask: Image | None = (
            None if mask is None else grey(np.asarray(mask).astype(bool).astype(np.uint8))
        )
        self._shapes = [each.size[::-1] if each.size else None for each in self._cameras]
        self._leaders: list[int] = []  # for each camera, the one whose features it is given
        for index, each in enumerate(self._cameras):
            partners = (i for i in sorted(set(self._leaders)) if overlap(self._cameras[i], each))
            self._leaders.append(next(partners, index))
        warm_up_tracker(self._cameras, stereo=len(set(self._leaders)) < len(self._cameras))
        self._trackers: dict[int, CameraTracker] = {}
        self._pairs: dict[int, Stereo] = {}
        self._matched_at: dict[int, int] = {}
        self._dotted: set[int] = set()  # for good, as a projector may light every other image
        self._count = self._next_id = 0
        self._describes = self._forgets = False  # as in `CameraTracker`, for a `Memory`
        self._is_video = False  # whether flow is expected to work from the first image on
        self.keyframes: list[int] = []
        self.recognized: list[tuple[int, int]] = []

    def add_image(
        self,
        time: float,
        image: ArrayLike | None,
        *,
        odometry: Odometry | None = None,
        exclude: Sequence[ArrayLike] = (),
        others: Sequence[ArrayLike | None] = (),
        depth: ArrayLike | None = None,
        turn: gtsam.Rot3 | None = None,
    ) -> Frame:
        """The next frame's features. None stands for a lost image, which is bridged.

        Args:
            exclude: Polygons (n, 2), such as moving targets, in which no feature may lie.
            others: The images of the rig's further cameras, in its order.
            depth: The first camera's depth image in metres, 0 or NaN where it has none.
            turn: The body's rotation since the last frame, from a gyro. It guides the search.

        Raises:
            InputError: An image has another size than its camera or the mask.
        """
        if len(others) >= len(self._cameras):
            raise InputError(f"there are {len(others) + 1} images for {len(self._cameras)} cameras")
        with one_thread(wanted=not any(each.matched for each in self._trackers.values())):
            return self._add(time, [image, *others], odometry, exclude, depth, turn)

    def _add(
        self,
        time: float,
        shown: list[ArrayLike | None],
        odometry: Odometry | None,
        exclude: Sequence[ArrayLike],
        depth: ArrayLike | None,
        turn: gtsam.Rot3 | None,
    ) -> Frame:
        given = [*shown, *[None] * len(self._cameras)][: len(self._cameras)]
        images: dict[int, Any] = {}
        for index, each in enumerate(given):
            if isinstance(each, Deferred) and self._leaders[index] != index:
                images[index] = each
            elif (each := loaded(each)) is not None:
                images[index] = self._checked(index, grey(each))
        if not (depth is None or isinstance(depth, Deferred)) and 0 in images:
            depths_at(depth, np.zeros((0, 2)), images[0].shape, 1.0)  # refuses it before any change
        number, self._count, dotted = self._count, self._count + 1, len(self._dotted)
        for tracker in self._trackers.values():
            tracker.note_turn(turn)
        found: dict[int, tuple[Ints, Floats]] = {}
        pictures, links = dict[int, Picture](), list[tuple[int, int]]()
        for index, own in images.items():
            if (leader := self._leaders[index]) == index:
                pictures[index] = self._picture(index, own)
                allowed = self._allowed(pictures[0].full, exclude) if index == 0 else None
                tracker = self._tracker(index)
                tracker.describes, tracker.forgets = self._describes and not index, self._forgets
                ids, pixels, new = tracker.add(number, pictures[index], allowed)
                found[index], links = (ids, pixels), links + new
            elif leader in found and (own := self._if_due(index, own)) is not None:
                found[index] = self._match(index, pictures[leader], own, *found[leader])
        if not found:
            return Frame(time, [], [], odometry=odometry)
        cameras = np.repeat(list(found), [len(ids) for ids, _ in found.values()])
        ids = np.concatenate([ids for ids, _ in found.values()])
        pixels = np.vstack([self._enlarged(index, own) for index, (_, own) in found.items()])
        depths = np.full(len(ids), np.nan)
        if 0 in images and (depth := self._if_due(0, depth)) is not None:
            first = cameras == 0
            depths[first] = depths_at(depth, pixels[first], images[0].shape, self._cameras[0].fx)
        # A survey matches its photographs again, once it knows which are neighbours.
        matched = self._trackers[0].matched if list(found) == [0] and self._options[2] else None
        if view := self._trackers[0].described if 0 in found else None:
            view = replace(view, pixels=self._enlarged(0, view.pixels))
        frame = (Frame if matched is None else DescribedFrame)(
            time,
            ids,
            pixels,
            odometry=odometry,
            links=links,
            cameras=cameras,
            depths=depths,
            _described=view,
            _warnings=(_DOTS_REMOVED,) * (len(self._dotted) > dotted),
        )
        if matched is not None and isinstance(frame, DescribedFrame):
            frame.described = replace(matched, pixels=self._enlarged(0, matched.pixels))
        return frame

    def _checked(self, index: int, image: Image) -> Image:
        known = self._shapes[index] or (image.shape[0], image.shape[1])
        masked = image if self._mask is None or index else self._mask
        for name, shape in (("camera", known), ("mask", masked.shape)):
            if shape != image.shape:
                sizes = [f"{width}x{height}" for height, width in (image.shape, shape)]
                raise InputError(f"the image is {sizes[0]}, but the {name} is for {sizes[1]}")
        self._shapes[index] = known
        return image

    def _zoom(self, index: int) -> Floats:
        """The reduced image's width and height, as shares of the camera's."""
        height, width = self._shapes[index] or (1, 1)
        size = np.array([width, height])
        return np.asarray(np.rint(size / reduction_of((width, height))) / size)

    def _picture(self, index: int, image: Image) -> Picture:
        if image.size > _MOST_PIXELS:
            width, height = np.rint(self._zoom(index) * image.shape[::-1]).astype(int).tolist()
            reduced = cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA)
            image = np.asarray(reduced, np.uint8)
        leader = self._leaders[index]
        if index == leader and self._count % _DOTS_PERIOD == 1 and has_dots(image):
            self._dotted.add(leader)
        # The caller may use its buffer again.
        return Picture(without_dots(image) if leader in self._dotted else image.copy())

    def _reduced(self, index: int) -> Camera:
        """A pixel's centre is at a whole number, so its corner is what stays in place."""
        camera, (x, y) = self._cameras[index], self._zoom(index).tolist()
        cx, cy = x * (camera.cx + 0.5) - 0.5, y * (camera.cy + 0.5) - 0.5
        fx, fy, skew = x * camera.fx, y * camera.fy, x * camera.skew
        return replace(camera, fx=fx, fy=fy, cx=cx, cy=cy, skew=skew, size=None)

    def _enlarged(self, index: int, pixels: Floats) -> Floats:
        is_whole = math.prod(self._shapes[index] or ()) <= _MOST_PIXELS
        return pixels if is_whole else (pixels + 0.5) / self._zoom(index) - 0.5

    def _allowed(self, image: Image, exclude: Sequence[ArrayLike]) -> Image | None:
        if self._mask is None and not len(exclude):
            return None
        allowed = np.ones_like(image)
        if self._mask is not None:
            allowed[:] = cv2.resize(self._mask, image.shape[::-1], interpolation=cv2.INTER_NEAREST)
        for polygon in exclude:
            outline = np.rint(self._zoom(0) * np.asarray(polygon)).astype(np.int32)
            cv2.fillPoly(allowed, [outline], 0)
            # A patch beside it would be dragged along.
            cv2.polylines(allowed, [outline], True, 0, 16)
        return allowed

    def _tracker(self, index: int) -> CameraTracker:
        if index not in self._trackers:
            mode, features, loops = self._options
            mode = "video" if mode == "auto" and self._is_video else mode
            records = self._new_ids, (self.keyframes if index == 0 else []), self.recognized
            camera = self._reduced(index)
            self._trackers[index] = CameraTracker(camera, mode, features, loops, *records)
            self._trackers[index].is_paired = self._leaders.count(index) > 1
        return self._trackers[index]

    def _new_ids(self, count: int) -> Ints:
        self._next_id += count
        return np.arange(self._next_id - count, self._next_id)

    def _if_due(self, index: int, image: Any) -> Any:
        """A further camera's image, or the first one's depths, if this frame needs them."""
        last, number = self._matched_at.get(index, -_STEREO_PERIOD), self._count - 1
        detected = self._trackers[self._leaders[index]].keyframes[-1:] > [last]
        is_due = detected or number >= last + _STEREO_PERIOD or not (index or self._is_video)
        if is_due and (image := loaded(image)) is not None:
            self._matched_at[index] = number
            return image
        return None

    def _match(
        self, index: int, first: Picture, image: Image, ids: Ints, pixels: Floats
    ) -> tuple[Ints, Floats]:
        if index not in self._pairs:
            cameras = self._reduced(self._leaders[index]), self._reduced(index)
            self._pairs[index] = Stereo(cameras, first.full.shape, first.step)
        found, there = self._pairs[index].match(first, self._picture(index, image), pixels)
        return ids[found], there
