"""The image front end: images in, frames of feature tracks out."""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, Image, Ints
from fgnav.core.images import grey
from fgnav.errors import InputError
from fgnav.factors import Camera, Frame, Odometry
from fgnav.factors.internal import cameras_of
from fgnav.vision._bootstrap import pure_rotation
from fgnav.vision._descriptors import Described, describe, sift, verified_matches
from fgnav.vision._flow import Corners, corners
from fgnav.vision._places import Places

MODES = ("auto", "flow", "sift")
_SIFT_PER_CORNER = 9
_LEAST_MATCHES = 15
_LEAST_LOOP_MATCHES = 20
# A keyframe comes when this share of the corners is lost, or the parallax reaches this angle.
_KEYFRAME_LOSS, _KEYFRAME_PARALLAX = 0.15, 0.03
_SAME_PLACE = 0.5  # the share of a remembered view's corners that are still followed
# For so many frames after flow fails, the last good image is tried again: blur passes.
_PATIENCE = 4


class FeatureTracker:
    """Makes feature tracks from images, one at a time. It keeps descriptors, but no past images.

    Args:
        mode: `flow` follows corners, for video; `sift` matches keypoints, for wide steps;
            `auto` takes flow wherever it works.
        features: How many corners to follow. SIFT finds up to nine times as many keypoints.
        mask: An image that is zero where no feature may lie.
        loops: Whether to recognise places, and link their tracks in `Frame.links`.
    """

    def __init__(
        self,
        camera: Camera | Sequence[Camera],
        *,
        mode: str = "auto",
        features: int = 400,
        mask: ArrayLike | None = None,
        loops: bool = True,
    ) -> None:
        if mode not in MODES:
            raise InputError(
                f"the front end's mode must be one of {', '.join(MODES)}, not {mode!r}"
            )
        if not 20 <= features <= 5000:
            raise InputError(f"features must be 20 to 5000, not {features}")
        camera = cameras_of(camera)[0]
        self._camera, self._mode, self._features, self._loops = camera, mode, features, loops
        self._mask: Image | None = (
            None if mask is None else grey(np.asarray(mask).astype(bool).astype(np.uint8))
        )
        self._places, self._place_frames = Places(), list[int]()
        self._count = self._next_id = 0
        self._shape = camera.size[::-1] if camera.size else None
        self._flowing, self._matching = mode != "sift", mode != "flow"
        self._corners, self._image, self._image_frame = Corners(), np.zeros((0, 0), np.uint8), 0
        self._stalled: tuple[Corners, Image, int] | None = None
        self._keyframe = self._corners.ids, self._corners.pixels
        self._recent: list[Described] = []
        self.keyframes: list[int] = []
        """The numbers of the frames, from 0, in which features were detected."""
        self.recognized: list[tuple[int, int]] = []
        """Pairs of a frame and an earlier one that it looks like; the navigator checks them."""

    def add_image(
        self,
        time: float,
        image: ArrayLike | None,
        *,
        odometry: Odometry | None = None,
        exclude: Sequence[ArrayLike] = (),
    ) -> Frame:
        """The next frame's features. None stands for a lost image, which is bridged.

        `exclude` has polygons (n, 2), such as moving targets, in which no feature may lie.
        """
        picture = None if image is None else self._checked(grey(image).copy())
        self._count += 1
        if picture is None:
            return Frame(time, [], [], odometry=odometry)
        allowed = np.ones_like(picture) if self._mask is None else self._mask.copy()
        for polygon in exclude:
            outline = np.rint(polygon).astype(np.int32)
            cv2.fillPoly(allowed, [outline], 0)
            cv2.polylines(
                allowed, [outline], True, 0, 16
            )  # a patch beside it would be dragged along
        views = []
        if self._flowing:
            views += self._flow(picture, allowed)
        if self._matching:
            views.append(self._match(picture, allowed))
        links = [pair for view in views for pair in self._remember(view)]
        sources = [self._corners] * self._flowing + views[-1:] * self._matching
        ids = np.concatenate([source.ids for source in sources])
        pixels = np.vstack([source.pixels for source in sources])
        return Frame(time, ids, pixels, odometry=odometry, links=links)

    def _checked(self, image: Image) -> Image:
        self._shape = self._shape or (image.shape[0], image.shape[1])
        for name, shape in (
            ("camera", self._shape),
            ("mask", np.shape(image if self._mask is None else self._mask)),
        ):
            if shape != image.shape:
                sizes = [f"{width}x{height}" for height, width in (image.shape, shape)]
                raise InputError(f"the image is {sizes[0]}, but the {name} is for {sizes[1]}")
        return image

    def _new_ids(self, count: int) -> Ints:
        self._next_id += count
        return np.arange(self._next_id - count, self._next_id)

    def _flow(self, image: Image, allowed: Image) -> list[Described]:
        """Follow the corners; on a keyframe, add new ones, and describe a new place."""
        before = self._corners, self._image, self._image_frame
        self._corners = self._corners.moved(self._image, image, self._count - self._image_frame)
        if self._stalled is not None:
            old, old_image, frame = self._stalled
            resumed = old.moved(old_image, image, self._count - frame)
            if len(resumed.ids) > 0.3 * len(old.ids):
                self._corners, before = resumed, self._stalled
            if before is self._stalled or self._count - frame > _PATIENCE:
                self._stalled = None
        had, survived = len(before[0].ids), len(self._corners.ids) / max(len(before[0].ids), 1)
        if had and survived < 0.3 and self._stalled is None:
            self._stalled = before
        if self._mode == "auto" and had >= _LEAST_MATCHES:
            undecided = self._matching
            self._matching = survived < (0.5 if undecided else 0.15)
            self._flowing = not (undecided and self._matching) or not self._recent[-1].ids.size
            self._recent = self._recent * undecided
            if not self._flowing:
                self._corners, self._stalled = Corners(), None
                return []
        self._image, self._image_frame = image, self._count
        columns, rows = np.rint(self._corners.pixels).astype(int).T
        self._corners.keep(allowed[rows, columns] > 0)
        if not self._needs_keyframe():
            return []
        spacing = max(5.0, 0.45 * np.sqrt(image.size / self._features))
        allowed = allowed.copy()
        cv2.rectangle(allowed, (0, 0), (image.shape[1] - 1, image.shape[0] - 1), 0, 20)
        wanted = self._features - len(self._corners.ids)
        found = corners(image, allowed, self._corners.pixels, wanted, spacing)
        self._corners.add(image, self._new_ids(len(found)), found)
        self._keyframe = self._corners.ids, self._corners.pixels
        self._note_keyframe()
        return [describe(image, *self._keyframe)] if self._is_new_place() else []

    def _note_keyframe(self) -> None:
        if self._count - 1 not in self.keyframes[-1:]:
            self.keyframes.append(self._count - 1)

    def _is_new_place(self) -> bool:
        """Along a loop every keyframe is looked up; elsewhere, only once the view has changed."""
        if not self._loops or not self._places.views:
            return self._loops
        if self.recognized and self.recognized[-1][0] == self._place_frames[-1]:
            return True
        last = self._places.views[-1].ids
        return bool(np.isin(last, self._corners.ids).mean() < _SAME_PLACE)

    def _needs_keyframe(self) -> bool:
        ids, pixels = self._keyframe
        _, then, now = np.intersect1d(ids, self._corners.ids, True, return_indices=True)
        if len(now) < max((1 - _KEYFRAME_LOSS) * len(ids), _LEAST_MATCHES):
            return True
        rays: Floats = np.hstack(
            [self._camera.normalize(p) for p in (pixels[then], self._corners.pixels[now])]
        )
        rays = rays[np.isfinite(rays).all(axis=1)]
        return not len(rays) or bool(
            np.median(pure_rotation(rays[:, :2], rays[:, 2:])[1]) > _KEYFRAME_PARALLAX
        )

    def _match(self, image: Image, allowed: Image) -> Described:
        view, shift = sift(image, allowed, _SIFT_PER_CORNER * self._features), np.inf
        for earlier in reversed(self._recent):
            then, now = verified_matches(earlier, view, self._camera, _LEAST_MATCHES)
            if len(now) and earlier is self._recent[-1]:
                shift = np.median(np.linalg.norm(earlier.pixels[then] - view.pixels[now], axis=1))
            fresh = (view.ids[now] < 0) & ~np.isin(earlier.ids[then], view.ids)
            view.ids[now[fresh]] = earlier.ids[then[fresh]]
        unmatched = view.ids < 0
        view.ids[unmatched] = self._new_ids(int(unmatched.sum()))
        if len(view.ids) >= _LEAST_MATCHES or not self._recent:
            self._recent = [*self._recent[-2:], view]
        if self._mode == "auto" and not self._flowing and shift < 0.01 * max(image.shape):
            self._flowing = True  # the steps have become small: try flow again
            self._flow(image, allowed)
        return view

    def _remember(self, view: Described) -> list[tuple[int, int]]:
        """File a keyframe, and link its tracks to those of an earlier visit."""
        frame, links = self._count - 1, dict[int, int]()
        self._note_keyframe()
        if not self._loops or len(view.ids) < _LEAST_LOOP_MATCHES:
            return []
        live = set(view.ids.tolist())
        for index in self._places.candidates(view, live, 2):
            earlier = self._places.views[index]
            then, now = verified_matches(earlier, view, self._camera, _LEAST_LOOP_MATCHES)
            pairs = zip(view.ids[now].tolist(), earlier.ids[then].tolist(), strict=True)
            new = {track: old for track, old in pairs if old not in live and track not in links}
            if len(new) >= _LEAST_LOOP_MATCHES / 2:
                self.recognized.append((frame, self._place_frames[index]))
                links |= new
        self._places.add(view)
        self._place_frames.append(frame)
        return list(links.items())
