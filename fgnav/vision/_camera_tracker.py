"""One camera's feature tracks: by flow where it works, by matching where it does not."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Image, Ints, median_of
from fgnav.factors import Camera
from fgnav.vision._corners import Corners, Picture
from fgnav.vision._descriptors import Described, describe, sift, verified_matches
from fgnav.vision._detection import corners
from fgnav.vision._places import Places
from fgnav.vision._repeats import LEAST_FLOW
from fgnav.vision._rotation import pure_rotation

_SIFT_PER_CORNER = 9
# A small image gets fewer than the usual number: their patches would overlap and share errors.
# A stereo pair measures each twice, and with more than these its path gets no better.
USUAL_FEATURES, _PIXELS_A_CORNER, _STEREO_FEATURES = 400, 400, 220
_ADAPTIVE = "auto", "video"  # modes; the second begins with flow alone
_LEAST_MATCHES = 15
_LEAST_LOOP_MATCHES = 20
# A keyframe comes when this share of the corners is lost, or the parallax reaches this angle.
_KEYFRAME_LOSS, _KEYFRAME_PARALLAX = 0.25, 0.03
# The share of a remembered view's corners that are still followed.
_SAME_PLACE, _SAME_PLACE_IN_LOOP = 0.28, 0.65
# For so many frames after flow fails, the last good image is tried again: blur passes.
_RETRY_FRAMES = 4
_RECENT_PLACES = 50
_LEAST_FIXED = 10  # corners; a few may lie where the image turns or grows
_FIXED_FRAMES = 200  # after which such a pixel is tried again: it may have been a far point


class _TrackedImage(NamedTuple):
    """Corners in a picture, with its number and the camera's orientation by the measured turns."""

    corners: Corners
    picture: Picture
    frame: int
    rotation: Floats


class CameraTracker:
    """`keyframes` and `recognized` are as in `FeatureTracker`, and are added to.

    Attributes:
        matched: The SIFT features of the last image, if it was matched.
        described: Its features with descriptors, if it has any.
        fixed: Rows of a pixel where something is fixed to the camera, and when that was found.
        describes: Whether each keyframe gets descriptors, and not only each new place.
        forgets: Whether to keep only the latest places, as the window does.
        is_paired: Whether another camera is matched to this one.
    """

    def __init__(
        self,
        camera: Camera,
        mode: str,
        features: int,
        loops: bool,
        new_ids: Callable[[int], Ints],
        keyframes: list[int],
        recognized: list[tuple[int, int]],
    ) -> None:
        self._camera, self._mode, self._features, self._loops = camera, mode, features, loops
        self._new_ids, self.keyframes, self._recognized = new_ids, keyframes, recognized
        self._places, self._place_frames = Places(), list[int]()
        self._frame, self._rotation = 0, np.eye(3)
        self._flowing, self._matching = mode != "sift", mode not in ("flow", "video")
        self._corners = Corners()
        self._last = _TrackedImage(self._corners, Picture(np.zeros((0, 0), np.uint8)), 0, np.eye(3))
        self._last_good: _TrackedImage | None = None
        self.fixed, self._repeats = np.zeros((0, 3)), 0
        self._keyframe = self._corners.ids, self._corners.pixels  # ids and rays
        self._recent: list[Described] = []
        self.matched: Described | None = None
        self.described: Described | None = None
        self.describes = self.forgets = self.is_paired = False

    def note_turn(self, turn: gtsam.Rot3 | None) -> None:
        """The body's rotation since the last frame, whether this camera has an image or not."""
        if turn is not None:
            mounting = self._camera.body_T_camera.rotation()
            self._rotation = self._rotation @ mounting.between(turn * mounting).matrix()

    def add(
        self, number: int, picture: Picture, allowed: Image | None
    ) -> tuple[Ints, Floats, list[tuple[int, int]]]:
        """The ids and pixels of its features, and their links to earlier tracks."""
        self._frame, views, self.described = number, [], None
        if self._is_frozen(picture):
            return np.zeros(0, np.int64), np.zeros((0, 2)), []
        if self._flowing:
            views += self._flow(picture, allowed)
        if self._matching:
            views.append(self._match(picture, allowed))
        self.matched = views[-1] if self._matching else None
        self.described = self.described or self.matched
        links = [pair for view in views for pair in self._remember(view)]
        sources = [self._corners.trusted(picture.full.shape)] * self._flowing
        sources += [(view.ids, view.pixels) for view in views[-1:] * self._matching]
        ids, pixels = map(np.concatenate, zip(*sources, strict=True))
        return ids, pixels, links

    def _is_frozen(self, picture: Picture) -> bool:
        """Drivers often send one image twice, which does less harm than a gap would."""
        now, before = picture.full, self._last.picture.full
        if now[::64, ::8].tobytes() != before[::64, ::8].tobytes() or not np.array_equal(
            now, before
        ):
            self._repeats = 0
        elif self._repeats or self._corners.flow() > LEAST_FLOW:
            self._repeats += 1
        return self._repeats > 1

    def _followed(self, earlier: _TrackedImage, picture: Picture) -> Corners:
        pixels = turned = earlier.corners.pixels
        if not len(pixels):
            return Corners()
        if earlier.rotation is not self._rotation:
            now_R_then = self._rotation.T @ earlier.rotation
            rays = np.nan_to_num(self._camera.normalize(pixels))
            turned = self._camera.project(rays @ now_R_then[:, :2].T + now_R_then[:, 2])
            turned = np.where(np.abs(turned) < 1e4, turned, -1e4)  # out of sight
        return earlier.corners.moved(earlier.picture, picture, self._frame - earlier.frame, turned)

    def _flow(self, picture: Picture, allowed: Image | None) -> list[Described]:
        """Follow the corners; on a keyframe, add new ones, and describe a new place."""
        before, image = self._last, picture.full
        self._corners = self._followed(before, picture)
        if (last_good := self._last_good) is not None:
            resumed = self._followed(last_good, picture)
            if len(resumed.ids) > 0.3 * len(last_good.corners.ids):
                self._corners, before = resumed, last_good
            if before is last_good or self._frame - last_good.frame > _RETRY_FRAMES:
                self._last_good = None
        had = len(before.corners.ids)
        survived = len(self._corners.ids) / max(had, 1)
        if had and survived < 0.3 and self._last_good is None:
            self._last_good = before
        self._last = _TrackedImage(self._corners, picture, self._frame, self._rotation)
        if self._mode in _ADAPTIVE and had >= _LEAST_MATCHES:
            undecided = self._matching
            self._matching = survived < (0.5 if undecided else 0.15)
            self._flowing = not (undecided and self._matching) or not self._recent[-1].ids.size
            self._recent = self._recent * undecided
            if not self._flowing:
                self._corners, self._last_good = Corners(), None
                self._last = self._last._replace(corners=self._corners)
                return []
        if (fixed := self._corners.fixed()).sum() >= _LEAST_FIXED:
            found = np.insert(self._corners.pixels[fixed], 2, self._frame, axis=1)
            self.fixed = np.vstack([self.fixed, found])
            self._corners.keep(~fixed)
        if allowed is not None:
            columns, rows = np.rint(self._corners.pixels).astype(int).T
            self._corners.keep(allowed[rows, columns] > 0)
        if not self._needs_keyframe():
            return []
        count = self._features
        if count == USUAL_FEATURES:
            count = min(
                _STEREO_FEATURES if self.is_paired else count, image.size // _PIXELS_A_CORNER
            )
        spacing = max(5.0, 0.45 * np.sqrt(image.size / max(count, 1)))
        allowed = np.ones_like(image) if allowed is None else allowed.copy()
        cv2.rectangle(allowed, (0, 0), (image.shape[1] - 1, image.shape[0] - 1), 0, 20)
        self.fixed = self.fixed[self.fixed[:, 2] > self._frame - _FIXED_FRAMES]
        for column, row, _ in np.rint(self.fixed).astype(int).tolist():
            cv2.circle(allowed, (column, row), round(spacing), 0, -1)
        wanted = count - len(self._corners.ids)
        found = corners(
            picture.coarse, allowed, self._corners.pixels, wanted, spacing, picture.step
        )
        self._corners.add(image, self._new_ids(len(found)), found)
        ids, pixels = self._corners.ids, self._corners.pixels
        self._keyframe = ids, self._camera.normalize(pixels)
        self._note_keyframe()
        if (is_new := self._is_new_place()) or self.describes:
            self.described = describe(image, *self._corners.trusted(image.shape))
        return [self.described] if is_new and self.described else []

    def _note_keyframe(self) -> None:
        if self._frame not in self.keyframes[-1:]:
            self.keyframes.append(self._frame)

    def _is_new_place(self) -> bool:
        """Once the view has changed; along a loop, once it has changed a little."""
        if not self._loops or not self._places.views:
            return self._loops
        in_loop = self._recognized and self._recognized[-1][0] == self._place_frames[-1]
        known = self._places.views[-1].ids
        followed = len(self._corners.among(known)[0]) / len(known)
        return bool(followed < (_SAME_PLACE_IN_LOOP if in_loop else _SAME_PLACE))

    def _needs_keyframe(self) -> bool:
        ids, earlier = self._keyframe
        then, now = self._corners.among(ids)
        if len(now) < max((1 - _KEYFRAME_LOSS) * len(ids), _LEAST_MATCHES):
            return True
        rays = np.hstack([earlier[then], self._camera.normalize(self._corners.pixels[now])])
        rays = rays[np.isfinite(rays).all(axis=1)]
        return not len(rays) or bool(
            median_of(pure_rotation(rays[:, :2], rays[:, 2:])[1]) > _KEYFRAME_PARALLAX
        )

    def _match(self, picture: Picture, allowed: Image | None) -> Described:
        image = picture.full
        view, shift = sift(image, allowed, _SIFT_PER_CORNER * self._features, wide=True), np.inf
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
        if self._mode in _ADAPTIVE and not self._flowing and shift < 0.01 * max(image.shape):
            self._flowing = True  # the steps have become small: try flow again
            self._flow(picture, allowed)
        return view

    def _remember(self, view: Described) -> list[tuple[int, int]]:
        """File a keyframe, and link its tracks to those of an earlier visit."""
        frame, links = self._frame, dict[int, int]()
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
                self._recognized.append((frame, self._place_frames[index]))
                links |= new
        if self.forgets and len(self._places.views) >= 2 * _RECENT_PLACES:
            self._places.keep_latest(_RECENT_PLACES)
            del self._place_frames[:-_RECENT_PLACES]
        self._places.add(view)
        self._place_frames.append(frame)
        return list(links.items())
