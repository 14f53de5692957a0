"""Finds each frame's starting pose, and the factors that hold it when vision cannot."""

from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Odometry
from fgnav.solvers import Transaction
from fgnav.solvers.internal import UNKNOWN_LOG_SCALE, Extrapolation, Status
from fgnav.vision import _matching as matching
from fgnav.vision._bootstrap import LEAST_MATCHES, Start, find_start, matches
from fgnav.vision._keyframes import Located
from fgnav.vision._motion import Motion
from fgnav.vision._resection import innovations
from fgnav.vision._rotation import pure_rotation
from fgnav.vision._scale import length_prior, step_prior
from fgnav.vision._scene import LEAST_POINTS, Scene
from fgnav.vision._view import View

# While a rotation explains the matches to within this many sigmas, the camera has not moved.
_STILL_SIGMAS = 2.5
_LEAST_PARALLAX_SIGMAS = 4.0
_SAFE_MATCHES = 50
_NO_ROTATION_FITS = 0.1  # radians
# Waiting frames are kept whole, so there is a bound on them.
_MOST_WAITING = 300
# With fewer points of known depth than the first number, the last velocity helps to hold a frame.
# With fewer than the second, it overrules them if they differ from it by so many sigmas.
_FIRM_SUPPORT, _SURE_SUPPORT, _SPEED_GATE = 60, 30, 4.0
# A step of this much parallax, in sigmas at the scene's depth, shows that the camera is under way.
_UNDER_WAY = 4.0
_ITERATIONS = 3  # where the starting values are poor
_SPEED_SPAN, _MOST_COASTED = 3, 10  # frames


@dataclass
class Placement:
    """What became of a frame.

    Attributes:
        admitted: The views whose observations entered the store.
        restarted_from: The frame from which the motion was found anew, without known depths.
        scale_sigma: That of such a start's unit of length, as a share of it.
        carries_scale: Whether that unit continues an earlier one, by speed or depth alone.
    """

    status: Status
    admitted: list[View]
    inliers: int = 0
    restarted_from: int | None = None
    ambiguous: bool = False
    scale_sigma: float = 0.0
    carries_scale: bool = False


@dataclass
class _Waiting:
    """A frame since depth was last known, with the factor that holds its pose meanwhile."""

    view: View
    time: float
    factor: Any = None
    stored: bool = False


class FrontEnd:
    def __init__(self, scene: Scene, scale_sigma: float) -> None:
        """`scale_sigma` is the prior on the first unit of length, as a share of it."""
        self._scale_sigma = scale_sigma
        self._scene = scene
        self._motion = Motion()
        self._waiting: list[_Waiting] = []
        self.has_scale = self._is_linked = self._is_overruled = False
        self._predicted: Floats = np.eye(4)

    @property
    def waiting(self) -> list[View]:
        """The views that a later start may still need."""
        return [entry.view for entry in self._waiting]

    def end_tracks(self, track_ids: Ints) -> None:
        """From now on these tracks show other points."""
        slots = self._scene.store.end_chains(track_ids)
        for entry in self._waiting if slots else ():
            if (kept := ~np.isin(entry.view.slots, slots)).sum() < len(kept):
                entry.view = entry.view.subset(kept)

    def rescale(self, scale: float, steps: dict[int, Any]) -> None:
        """`steps` has the factors that replace others, by their ids."""
        self._motion.rescale(scale)
        for entry in self._waiting:
            entry.factor = steps.get(id(entry.factor), entry.factor)

    def begin(self, view: View, time: float, world_T_camera: Floats) -> Placement:
        self._scene.set_pose(view.frame, world_T_camera)
        placement = self._settle(view, time, self._admit_at_its_pose(view))
        self.has_scale = self._scene.depth_is_measured
        return placement

    def place(
        self,
        changes: Transaction,
        view: View,
        time: float,
        odometry: Odometry | None,
        found: Located | Floats | None = None,
    ) -> Placement:
        """Give the view a pose in the scene and in `changes`. `found` is where it seems to be."""
        scene, before = self._scene, self._pose(view.frame - 1)
        if odometry is None:
            if self._waiting[-1].stored and (stretch := self._stretch_to(view.frame - 1)):
                seconds = np.diff(scene.times[stretch[0] : view.frame])
                self._motion.follow(scene.poses(list(range(stretch[0], view.frame))), seconds)
            guess = before @ self._motion.predict(time - self._waiting[-1].time)
        else:
            body = scene.body(before) * odometry.previous_T_current
            guess = (body * scene.camera.body_T_camera).matrix()
        located = found if isinstance(found, Located) else None
        start = found.fix.pose if isinstance(found, Located) else found
        scene.set_pose(view.frame, guess if start is None else start)
        self._predicted, self._is_overruled = guess, False
        # An IMU knows the speed only once something else has measured a distance.
        self._is_linked = odometry is not None
        is_in_scale = self.has_scale or not isinstance(odometry, Extrapolation)
        if odometry is not None and is_in_scale and not scene.has_own_unit:
            placement = self._follow_odometry(view, time, odometry)
        else:
            placement = (
                self._track(changes, view, time, located)
                or self._follow_velocity(changes, view, time)
                or self._start_with_depth(changes, view, time)
                or self._wait(changes, view, time)
            )
        if (key := scene.keys[view.frame]) not in scene.estimator:
            changes.variables[key] = scene.body(self._pose(view.frame))
        return placement

    def _pose(self, frame: int) -> Floats:
        return self._scene.pose(frame)

    def _between(self, frame: int, sigmas: Floats, pose: Floats | None = None) -> Any:
        """A factor that holds the step to `frame`: as it now stands, or to the camera's `pose`."""
        scene = self._scene
        before, after = self._pose(frame - 1), self._pose(frame) if pose is None else pose
        step = scene.body(before).between(scene.body(after))
        noise = gtsam.noiseModel.Diagonal.Sigmas(sigmas)
        return gtsam.BetweenFactorPose3(scene.keys[frame - 1], scene.keys[frame], step, noise)

    def _prior(self, frame: int, sigmas: Floats, pose: Floats | None = None) -> Any:
        """As `_between`, but for one camera in units of the last steps that were measured."""
        scene, pose = self._scene, self._pose(frame) if pose is None else pose
        measured = self._waiting[0].view.frame
        stretch = (
            self._stretch_to(measured) if self.has_scale and not scene.further_inliers else None
        )
        if stretch is None:
            return self._between(frame, sigmas, pose)
        return step_prior(scene, (frame - 1, frame, *stretch), pose, (sigmas[0], sigmas[3], np.inf))

    def _loose(self) -> Floats:
        """Sigmas too wide to add information, which only keep a pose from being free."""
        return np.array([1.0] * 3 + [3 * self._scene.depth] * 3)

    def _settle(self, view: View, time: float, inliers: int) -> Placement:
        if self._waiting:
            self._motion.observe(self._scene.step(view.frame), time - self._waiting[-1].time)
        self._waiting = [_Waiting(view, time, stored=True)]
        return Placement("tracking", [view], inliers)

    def _admit_at_its_pose(self, view: View) -> int:
        scene = self._scene
        tracks = matching.continued(scene, view)
        chi_squares = innovations(tracks.seen, scene.rig, self._pose(view.frame))
        return matching.admit(scene, view, tracks, chi_squares)

    def _follow_odometry(self, view: View, time: float, odometry: Odometry) -> Placement:
        scene, step = self._scene, odometry.previous_T_current
        self.has_scale = True
        if not scene.depth_is_measured:
            depth = max(scene.depth, 10 * float(np.linalg.norm(step.translation())))
            scene.assume_depth(depth, is_measured=False)
        guess = self._pose(view.frame)
        tracks = matching.continued(scene, view)
        sigmas = np.repeat([odometry.rotation_sigma, odometry.position_sigma], 3)
        fix = matching.locate(scene, tracks, guess, sigmas)
        if matching.is_chance(scene, fix):
            fix = fix._replace(pose=guess, chi_squares=np.full(len(tracks.rows), np.inf))
        scene.set_pose(view.frame, fix.pose)
        placement = self._settle(view, time, matching.admit(scene, view, tracks, fix.chi_squares))
        if placement.inliers < LEAST_POINTS:
            placement.status = "coasting"
        return placement

    def _track(
        self, changes: Transaction, view: View, time: float, located: Located | None
    ) -> Placement | None:
        """Locate the view by points of known depth: recent ones or, failing that, any."""
        scene, guess = self._scene, self._pose(view.frame)
        for recent_only in (True, False) if self.has_scale else ():
            done = located if recent_only else None
            tracks = (
                done.tracks if done else matching.continued(scene, view, recent_only=recent_only)
            )
            known = int(tracks.seen.points.has_depth().sum())
            if known < LEAST_POINTS:
                continue
            fix = done.fix if done else matching.locate(scene, tracks, guess, self._loose())
            if fix.support < _SURE_SUPPORT and recent_only and self._speed_jumps(view, fix.pose):
                self._is_overruled = True
                return None
            if fix.support >= max(LEAST_POINTS, known / 4):
                scene.set_pose(view.frame, fix.pose)
                inliers = matching.admit(scene, view, tracks, fix.chi_squares)
                if len(self._waiting) > 1 or not self._waiting[0].stored:
                    sigmas = self._motion.coast(time - self._waiting[-1].time, scene.depth)
                    changes.factors.append(self._prior(view.frame, sigmas, self._predicted))
                    self._waiting = []
                else:
                    self._hold_velocity(changes, view, time, min(fix.support, inliers))
                return self._settle(view, time, inliers)
        return None

    def _follow_velocity(self, changes: Transaction, view: View, time: float) -> Placement | None:
        """A camera that is under way keeps its speed while it sees only points of unknown depth.

        Those are far, or new: they give the turn and the direction, and soon get their depths.
        """
        scene, last = self._scene, self._waiting[-1]
        if not (self.has_scale and last.stored and self._is_under_way(view.frame)):
            return None
        tracks = matching.continued(scene, view)
        if self._is_overruled and not scene.further_inliers:
            scene.shorten(view.slots[tracks.rows])
            tracks = matching.continued(scene, view)
        sigmas = self._motion.sigmas(time - last.time, scene.depth)
        sigmas[:3] = self._loose()[:3]
        fix = matching.locate(scene, tracks, self._predicted, sigmas)
        fitting = np.sum(fix.chi_squares < matching.gate(scene))
        if fitting < max(LEAST_MATCHES, len(tracks.rows) / 2):
            return None
        origin = self._pose(view.frame - 1)[:3, 3]
        found, expected = (pose[:3, 3] - origin for pose in (fix.pose, self._predicted))
        if found @ expected <= 0:
            return None
        scene.set_pose(view.frame, self._at_predicted_speed(view.frame, fix.pose))
        inliers = matching.admit(scene, view, tracks, fix.chi_squares)
        self._hold_velocity(changes, view, time, 0)
        return self._settle(view, time, inliers)

    def _speed_jumps(self, view: View, pose: Floats) -> bool:
        """Whether a steady camera would have to change its speed at once, as traffic suggests."""
        if self._is_linked or not self._waiting[-1].stored or not self._is_under_way(view.frame):
            return False
        before = self._pose(view.frame - 1)[:3, 3]
        found, expected = (np.linalg.norm(p[:3, 3] - before) for p in (pose, self._predicted))
        return bool(abs(np.log(found / expected + 1e-300)) > _SPEED_GATE * self._motion.speed_sigma)

    def _is_under_way(self, frame: int) -> bool:
        step = np.linalg.norm(self._predicted[:3, 3] - self._pose(frame - 1)[:3, 3])
        return bool(step * self._scene.focal > _UNDER_WAY * self._scene.depth)

    def _hold_velocity(self, changes: Transaction, view: View, time: float, support: int) -> None:
        """A rig's frame is held to its prediction; one camera's only to its speed, as a ratio."""
        scene, frame = self._scene, view.frame
        changes.iterations = _ITERATIONS if support < _SURE_SUPPORT else 1
        is_weak = support < _FIRM_SUPPORT and frame > 1 and not self._is_linked
        if not is_weak or self._speed_jumps(view, self._pose(frame)):
            changes.factors.append(self._between(frame, self._loose()))
            return
        sigmas = self._motion.sigmas(time - self._waiting[-1].time, scene.depth)
        before = self._stretch_to(frame - 1) if self._is_under_way(frame) else None
        if support < _SURE_SUPPORT and scene.further_inliers:
            changes.factors.append(self._between(frame, sigmas, self._predicted))
        elif before and not scene.further_inliers:
            step = np.linalg.solve(self._pose(frame - 1), self._predicted)
            length = float(np.linalg.norm(step[:3, 3]))
            direction, sigma = self._motion.direction(step[:3, 3] / length)
            step[:3, 3] = length * direction
            held = 3 * sigmas[0], length * sigma, length * self._motion.speed_sigma
            pose = self._pose(frame - 1) @ step
            changes.factors.append(step_prior(scene, (frame - 1, frame, *before), pose, held))
        else:
            changes.factors.append(self._between(frame, self._loose()))

    def _at_predicted_speed(self, frame: int, pose: Floats) -> Floats:
        origin, pose = self._pose(frame - 1)[:3, 3], pose.copy()
        found, expected = (each[:3, 3] - origin for each in (pose, self._predicted))
        pose[:3, 3] = origin + found * np.linalg.norm(expected) / (np.linalg.norm(found) + 1e-300)
        return pose

    def _stretch_to(self, frame: int) -> tuple[int, int] | None:
        """The last few steps up to `frame`, if they are in the graph and have a length."""
        scene, first = self._scene, max(frame - _SPEED_SPAN, 0)
        start, end = scene.poses([first, frame])[:, :3, 3]
        is_long = np.linalg.norm(end - start) * scene.focal > _UNDER_WAY * scene.depth
        return (first, frame) if is_long and scene.keys[first] in scene.estimator else None

    def _start_with_depth(self, changes: Transaction, view: View, time: float) -> Placement | None:
        """A rig that measures depth needs no parallax: it starts anew where it has coasted to."""
        if not len(view.further.rows):
            return None
        _, points, fits = matching.own_points(self._scene, view)
        if np.sum(fits & points.has_depth()) < LEAST_POINTS:
            return None
        self._coast(changes, view, time)
        self._waiting, self.has_scale = [_Waiting(view, time, stored=True)], True
        return Placement("coasting", [view], self._admit_at_its_pose(view))

    def _wait(self, changes: Transaction, view: View, time: float) -> Placement:
        """No depth is known: start afresh if there is parallax, or else hold the pose."""
        scene, seconds = self._scene, time - self._waiting[-1].time
        del self._waiting[:-_MOST_WAITING]
        shared = [len(np.intersect1d(w.view.slots, view.slots, True)) for w in self._waiting]
        if max(shared) < LEAST_MATCHES:
            return self._coast(changes, view, time)
        # The oldest frame has the most parallax, but few matches can support a wrong motion.
        enough = max(LEAST_MATCHES, 0.2 * max(shared), min(0.5 * max(shared), _SAFE_MATCHES))
        oldest, first = (int(np.argmax(np.array(shared) >= n)) for n in (LEAST_MATCHES, enough))
        views = [entry.view for entry in self._waiting] + [view]
        del self._waiting[:oldest]
        reference = views[first]
        rotation, angles = pure_rotation(*matches(reference, view)[1:])
        parallax = np.quantile(angles, [0.5, 0.65]) * scene.focal
        if parallax[1] > _LEAST_PARALLAX_SIGMAS:
            start = find_start(views[oldest:first], views[first:], scene.rig)
            last_chance = len(views) - first > 2 and len(angles) < 0.5 * len(reference.slots)
            if start is not None and (not start.ambiguous or last_chance):
                return self._restart(changes, view, time, start)
        if np.median(angles) > _NO_ROTATION_FITS:
            return self._coast(changes, view, time)

        pose = self._pose(view.frame)
        pose[:3, :3] = self._pose(reference.frame)[:3, :3] @ rotation
        # A sideways move can pass for a turn; both are as uncertain as the parallax allows.
        sigma = 2 * max(parallax[0], 1.0) / scene.focal
        sigmas = np.repeat([sigma, 2 * sigma * scene.depth], 3)
        # Far points show no parallax either, so a camera that was under way is taken to go on.
        still = parallax[0] < _STILL_SIGMAS * np.sqrt(max(scene.variance_ratio, 1.0))
        still &= not (
            self.has_scale and self._is_under_way(view.frame) and len(views) < _MOST_COASTED
        )
        if still:
            pose[:3, 3] = self._pose(view.frame - 1)[:3, 3]
        scene.set_pose(view.frame, pose)
        if still:
            self._motion.observe(self._scene.step(view.frame), seconds)
        else:
            sigmas[3:] = np.maximum(sigmas, self._motion.coast(seconds, scene.depth))[3:]
        self._hold(changes, view, time, sigmas if still or not self._is_linked else None)
        return Placement("rotation-only", [], len(angles))

    def _coast(self, changes: Transaction, view: View, time: float) -> Placement:
        sigmas = self._motion.coast(time - self._waiting[-1].time, self._scene.depth)
        self._hold(changes, view, time, None if self._is_linked else sigmas)
        return Placement("coasting", [])

    def _hold(self, changes: Transaction, view: View, time: float, sigmas: Floats | None) -> None:
        self._waiting.append(_Waiting(view, time))
        if sigmas is not None:
            self._waiting[-1].factor = self._prior(view.frame, sigmas)
            changes.factors.append(self._waiting[-1].factor)

    def _restart(self, changes: Transaction, view: View, time: float, start: Start) -> Placement:
        del self._waiting[: 1 - len(start.poses)]
        scene, waiting = self._scene, self._waiting
        reference = waiting[0].view.frame
        origin = self._pose(reference)
        length, sigma = self._unit_length(start, origin, self._pose(view.frame))
        scene.assume_depth(length * start.depth, is_measured=True)
        views = [entry.view for entry in waiting] + [view]
        for later, relative in zip(views[1:], start.poses[1:].copy(), strict=True):
            relative[:3, 3] *= length
            scene.set_pose(later.frame, origin @ relative)
            changes.factors.append(self._between(later.frame, self._loose()))
        for entry in waiting[1:]:
            changes.removed.append(entry.factor)
            changes.resets[self._scene.keys[entry.view.frame]] = scene.body(
                self._pose(entry.view.frame)
            )
        distance = scene.body(origin).range(scene.body(self._pose(view.frame)))
        keys = self._scene.keys[reference], self._scene.keys[view.frame]
        before = self._stretch_to(reference) if self.has_scale else None
        held = np.inf, np.inf, sigma * distance
        changes.factors.append(
            step_prior(scene, (reference, view.frame, *before), self._pose(view.frame), held)
            if before
            else length_prior(keys, distance, sigma)
        )

        admitted = views[1:] if waiting[0].stored else views
        inliers = [self._admit_at_its_pose(each) for each in admitted]
        self._settle(view, time, 0)
        changes.iterations = _ITERATIONS
        carries, self.has_scale = self.has_scale, True
        return Placement(
            "tracking", admitted, inliers[-1], reference, start.ambiguous, sigma, carries
        )

    def _unit_length(self, start: Start, origin: Floats, coasted: Floats) -> tuple[float, float]:
        """The length of a new start's unit, and its sigma as a share of that."""
        by_depth = self._scene.depth / start.depth
        if not self.has_scale:
            # Unless an IMU or a rig can measure the scale later, this defines the unit of length.
            is_open = self._is_linked or len(self._scene.cameras) > 1
            return by_depth, UNKNOWN_LOG_SCALE if is_open else self._scale_sigma
        travelled = np.linalg.norm(coasted[:3, 3] - origin[:3, 3])
        by_speed = float(travelled / np.linalg.norm(start.poses[-1, :3, 3]))
        # Over a few frames the speed is far steadier than the depth of what is in view.
        is_brief = len(self._waiting) < _MOST_COASTED and self._stretch_to(
            self._waiting[0].view.frame
        )
        reach = 20 if is_brief else 3
        return (by_speed, 0.2) if 1 / reach < by_speed / by_depth < reach else (by_depth, 0.5)
