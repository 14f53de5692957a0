"""Frames that add little stay out of the graph, and are placed relative to its keyframes."""

from typing import NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Frame
from fgnav.solvers.internal import spread_evenly
from fgnav.vision import _matching as matching
from fgnav.vision._motion import Motion
from fgnav.vision._scene import Scene
from fgnav.vision._view import View

# A frame stays out while so many points of known depth fix it, while it shares this much of its
# tracks with the last keyframe, and is within this parallax of it, in radians.
_LEAST_SUPPORT, _LEAST_SHARED, _MOST_PARALLAX = 60, 0.6, 0.1
# The n-th frame after a keyframe may share this / n less: a close keyframe costs most for its gain.
_EARLY_ALLOWANCE = 0.1
# At most so many frames stay out in a row; beside a motion model, only for so many seconds.
_MOST_BETWEEN, _LONGEST_WAIT = 30, 1.0
# With less support than this, or a smaller share, a keyframe needs the frame before it as a link.
_WEAK_SUPPORT, _WEAK_SHARE = 20, 0.35
_MOST_WAITED = 3


class SkippedFrame(NamedTuple):
    """A frame between keyframes: the camera's pose relative to the one before, as it was then."""

    time: float
    keyframe: int
    relative: Floats


class Located(NamedTuple):
    tracks: matching.Continued
    fix: matching.Fix
    inliers: int
    is_redundant: bool
    is_weak: bool


class Keyframes:
    """Chooses the keyframes, and keeps the poses of the other frames.

    Attributes:
        between: By the frame's number among all frames.
        last: The latest frame, if it stayed out. It can still become a keyframe.
    """

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._motion = Motion()
        self.between: dict[int, SkippedFrame] = {}
        self.last: tuple[int, Frame] | None = None
        self._steps: dict[int, Floats] = {}  # to the next keyframe, as the frames between saw it
        self._previous: tuple[float, Floats] = (0.0, np.eye(4))
        self._tracks = self._count = self._waited = 0
        self._had_further = False

    def locate(self, view: View, time: float, *, is_aided: bool) -> Located:
        """The view's pose by the points that the keyframes have measured."""
        scene, keyframe = self._scene, view.frame - 1
        origin, (then, relative) = scene.pose(keyframe), self._previous
        guess = origin @ relative @ self._motion.predict(time - then)
        tracks = matching.continued(scene, view)
        fix = matching.locate(scene, tracks, guess, np.repeat([1.0, 3 * scene.depth], 3))
        inliers = int(np.sum(fix.chi_squares < matching.gate(scene)))
        shared = inliers / max(self._tracks, len(view.slots), 1)
        parallax = np.linalg.norm(fix.pose[:3, 3] - origin[:3, 3]) / scene.depth
        is_weak = fix.support < _WEAK_SUPPORT or shared < _WEAK_SHARE
        is_late = self._count >= _MOST_BETWEEN or (
            is_aided and time > scene.times[-1] + _LONGEST_WAIT
        )
        least_shared = _LEAST_SHARED - _EARLY_ALLOWANCE / (self._count + 1)
        is_near = shared >= least_shared and parallax < _MOST_PARALLAX and not is_late
        # A rig's front end may match its cameras only now and then, and a keyframe waits for that.
        waits = self._had_further and not len(view.further.rows) and self._waited < _MOST_WAITED
        self._waited += not is_near
        is_redundant = fix.support >= _LEAST_SUPPORT and (is_near or (waits and not is_weak))
        return Located(tracks, fix, inliers, bool(is_redundant), is_weak)

    def leave_out(self, number: int, frame: Frame, fix: matching.Fix, covariance: Floats) -> Floats:
        """Gives the body's covariance, from the last keyframe's and the resection's own."""
        scene, keyframe = self._scene, len(self._scene.keys) - 1
        relative = np.asarray(np.linalg.solve(scene.pose(keyframe), fix.pose))
        self.between[number] = SkippedFrame(frame.time, keyframe, relative)
        self.last, self._count = (number, frame), self._count + 1
        self._follow(frame.time, relative)
        carry = scene.body(fix.pose).between(scene.body(scene.pose(keyframe))).AdjointMap()
        to_body = scene.camera.body_T_camera.AdjointMap()
        own = scene.variance_ratio * to_body @ np.linalg.inv(fix.information) @ to_body.T
        return np.asarray(carry @ covariance @ carry.T + own)

    def take_last(self) -> tuple[int, Frame, Floats]:
        """The latest frame with its camera's pose, to make it a keyframe after all."""
        assert self.last is not None
        (number, frame), self.last = self.last, None
        _, keyframe, relative = self.between.pop(number)
        return number, frame, self._scene.pose(keyframe) @ relative

    def note_keyframe(self, view: View, step: Floats | None) -> None:
        """`step` leads to it from the keyframe before, by the estimate that placed the others."""
        time = self._scene.times[-1]
        if step is not None:
            self._steps[view.frame - 1] = step
            self._follow(time, step)
        self._previous, self.last, self._tracks = (time, np.eye(4)), None, len(view.slots)
        self._count, self._waited, self._had_further = 0, 0, bool(len(view.further.rows))

    def rescale(self, scale: float) -> None:
        self._motion.rescale(scale)
        steps = [*(each.relative for each in self.between.values()), *self._steps.values()]
        for step in {id(each): each for each in [*steps, self._previous[1]]}.values():
            step[:3, 3] *= scale

    def _follow(self, time: float, relative: Floats) -> None:
        then, before = self._previous
        if time > then:
            self._motion.observe(np.asarray(np.linalg.solve(before, relative)), time - then)
        self._previous = time, relative

    def pose(self, number: int) -> gtsam.Pose3:
        """A body's pose today. What the graph changed between its keyframes is spread evenly."""
        scene, (time, keyframe, relative) = self._scene, self.between[number]
        origin, relative = scene.pose(keyframe), relative.copy()
        if keyframe not in self._steps:
            return scene.body(origin @ relative)
        then, now = self._steps[keyframe].copy(), np.linalg.solve(origin, scene.pose(keyframe + 1))
        length = np.linalg.norm(then[:3, 3])
        if not scene.further_inliers and length > 0.5 * np.linalg.norm(relative[:3, 3]):
            # One camera's loops and scale corrections stretch whole stretches of its path.
            stretch = np.linalg.norm(now[:3, 3]) / length
            relative[:3, 3] *= stretch
            then[:3, 3] *= stretch
        share = (time - scene.times[keyframe]) / (scene.times[keyframe + 1] - scene.times[keyframe])
        relative, then, now = map(gtsam.Pose3, (relative, then, now))
        return scene.body(origin @ spread_evenly(relative, then, now, share).matrix())
