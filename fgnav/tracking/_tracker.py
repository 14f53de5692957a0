"""The target tracker: detections in, target states in the camera's graph out."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, Ints, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors import (
    Camera,
    ConstantVelocityFactor,
    Detection,
    Frame,
    Ground,
    GroundFactor,
    ResidualFactor,
)
from fgnav.factors.internal import cameras_of, checked_acceleration, process_covariance, transition
from fgnav.solvers import Estimator, Smoother
from fgnav.solvers.internal import smoother_of
from fgnav.tracking import _cues as cues
from fgnav.tracking._association import GATE, Prediction, assign, predict, ray_variances
from fgnav.tracking._beside import BesideGraph
from fgnav.tracking._boxes import Box, Depth, Shape
from fgnav.tracking._in_graph import InGraph
from fgnav.tracking._observation import Viewpoint, observation
from fgnav.tracking._range_finder import RangeFinder, inside
from fgnav.tracking._results import TargetUpdate
from fgnav.tracking._target import SideFilter, Step, Target, TargetEstimate

_STATE_ZERO = int(gtsam.symbol("t", 0))
_OBSERVED_RANGE = 0.3  # a range counts as observed if its sigma is less than this share of it
_GUESS_RATIO = 2.0  # a measured range that differs from the guess by more restarts the target
_MOST_WRONG_RANGES = 3  # and so do as many in a row that fail the gate
_OUTVOTING_SHARE = 0.3  # of the features; fewer on moving things are set aside as outliers
# After a manoeuvre the process noise grows by this factor until the detection's chi-square is at
# its mean, and then decays by the other factor with each detection that is below it.
_MEAN_CHI_SQUARE, _NOISE_GROWTH, _NOISE_DECAY = 2, 4, 0.9


class TargetTracker:
    """Adds targets to an estimator that holds the camera's poses, as `gtsam.symbol("t", i)`.

    Args:
        estimator: A `Smoother`, or an `Estimator`. States leave the graph with their poses.
        camera: That of the detections; or a rig's, of which it is the first.
        acceleration_sigma: By how much a target's velocity wanders in one second, in m/s: one
            number, or one for each world axis. It is raised for a target that exceeds it.
        speed_sigma: How fast a new target may be on each axis, in m/s.
        ground: The plane that targets move on. It gives their range.
        patience: For how many frames a target is carried on unseen. A named one may return later.
        in_graph: Whether the states are variables of the graph; by default, with one camera.
            Otherwise they are filtered beside it and follow its poses, which is much faster.

    Raises:
        InputError: A sigma is not positive.
    """

    def __init__(
        self,
        estimator: Estimator | Smoother,
        camera: Camera | Sequence[Camera],
        *,
        acceleration_sigma: ArrayLike = 1.5,
        speed_sigma: float = 20.0,
        ground: Ground | None = None,
        patience: int = 30,
        in_graph: bool | None = None,
    ) -> None:
        self._smoother = smoother_of(estimator)
        self._estimator, self._ground = self._smoother.estimator, ground
        self._camera, self._ranges = cameras_of(camera)[0], RangeFinder(camera)
        self._moving_tracks = np.zeros(0, np.int64)
        self._acceleration = checked_acceleration(acceleration_sigma)
        self._speed_sigma = positive(speed_sigma, "speed_sigma")
        self._patience = patience
        self._targets: dict[str, Target] = {}
        self._live: list[str] = []
        self._priors: dict[str, tuple[Floats, Floats]] = {}
        self._store: InGraph | BesideGraph = BesideGraph(self._smoother)
        if len(cameras_of(camera)) == 1 if in_graph is None else in_graph:
            self._store = self._smoother.add(InGraph(self._smoother, self._targets))
        self._keys, self._numbers = count(_STATE_ZERO), count(1)
        self._time = -np.inf

    def set_prior(self, target: str, state: ArrayLike, sigmas: ArrayLike) -> None:
        """Say where a named target will be, and how fast, at its first detection. Optional.

        Args:
            state, sigmas: (6,) each: position and velocity in the world, in metres and m/s.

        Raises:
            InputError: The target has been seen already, or a sigma is not positive.
        """
        if target in self._targets:
            raise InputError(f"the target {target!r} has been seen already")
        spread = finite_array(sigmas, "sigmas", (6,))
        positive(spread.min(), "each sigma")
        self._priors[target] = finite_array(state, "state", (6,)), spread

    def update(
        self,
        time: float,
        pose: int,
        detections: Sequence[Detection],
        *,
        scene_depth: float = 10.0,
        pose_T_body: gtsam.Pose3 | None = None,
        frame: Frame | None = None,
    ) -> TargetUpdate:
        """Take in the detections of the image whose pose has the key `pose`.

        A target with which the graph cannot be solved is taken out of it, with a warning, and
        starts afresh when it is next seen. The others go on.

        Args:
            time: In seconds.
            scene_depth: The guess for the range of a target that has no cue for it, in metres.
            pose_T_body: For an image between keyframes, the body's motion since that pose.
            frame: All of the image's features. A rig's give boxes their depths, and those on
                moving targets are noted for `static_part`.

        Raises:
            InputError: The time does not increase, or a named target has two detections.
        """
        named = [d.target for d in detections if d.target is not None]
        if len(set(named)) < len(named):
            raise InputError(f"a target has two detections at time {time}")
        if not self._time < time < np.inf:
            raise InputError(f"times must increase, but {time} follows {self._time}")
        camera, body = self._camera, self._estimator.estimate(pose)
        if pose_T_body is not None:
            camera = replace(camera, body_T_camera=pose_T_body * camera.body_T_camera)
        depth = positive(scene_depth, "scene_depth")
        view = Viewpoint(self._estimator, time, pose, body, camera, depth, self._ground)
        if frame is not None:
            detections = self._ranges.from_frame(detections, frame)
        boxes = [Box.of(detection, camera) for detection in detections]
        known = filter(None, map(self._targets.get, dict.fromkeys(self._live + named)))
        predictions = self._predict(view, list(filter(self._store.holds, known)))
        names = self._identify(boxes, predictions)

        steps = {
            name: self._observe(view, name, box, predictions.get(name))
            for name, box in zip(names, boxes, strict=True)
        }
        clutter = []
        for target in (self._targets[name] for name in predictions if name not in steps):
            if not target.confirmed and target.misses:
                clutter.append(target)
            elif self._keeps_coasting(target, predictions[target.name]):
                steps[target.name] = self._coast(view, target, predictions[target.name])
        taken = self._store.commit(view, list(steps.values()), clutter)
        for target in clutter:
            del self._targets[target.name]

        estimates = [self._record(view, step) for step in taken]
        self._time, self._live = time, [step.target.name for step in taken]
        warnings = [*(step.warning for step in taken if step.warning), *self._store.warnings]
        self._store.warnings.clear()
        moving = self._moving_boxes(dict(zip(names, detections, strict=True)), frame)
        return TargetUpdate(tuple(estimates), tuple(names), tuple(warnings), moving=tuple(moving))

    def static_part(self, frame: Frame) -> Frame:
        """The next frame for the navigator: without the tracks that were last on moving targets."""
        if not len(self._moving_tracks):
            return frame
        kept = ~np.isin(frame.track_ids, self._moving_tracks)
        return Frame(
            frame.time,
            frame.track_ids[kept],
            frame.pixels[kept],
            odometry=frame.odometry,
            links=frame.links[~np.isin(frame.links[:, 0], self._moving_tracks)],
            cameras=frame.cameras[kept],
            depths=frame.depths[kept],
        )

    def predict(self, target: str, time: float) -> TargetEstimate:
        """Where the target will be at `time`, in seconds.

        Raises:
            InputError: There is no such target, or the time is before its last state.
        """
        if target not in self._targets:
            raise InputError(f"there is no target {target!r}")
        found = self._targets[target]
        now, seconds = self._store.newest(found), time - found.latest.time
        if not seconds >= 0:
            raise InputError(f"time {time} is before the target's last state, at {now.time}")
        forward = transition(seconds)
        noise = found.noise_scale * process_covariance(seconds, self._acceleration)
        position = now.position + seconds * now.velocity
        covariance = forward @ now.covariance @ forward.T + noise
        return replace(
            now, time=time, key=None, position=position, covariance=covariance, seen=False
        )

    def smooth(self) -> tuple[TargetEstimate, ...]:
        """All states of all confirmed targets, given everything so far, in order of time."""
        confirmed = [t for t in self._targets.values() if t.confirmed]
        estimates = [estimate for target in confirmed for estimate in self._store.smoothed(target)]
        return tuple(sorted(estimates, key=lambda estimate: estimate.time))

    def _moving_boxes(self, seen: Mapping[str, Detection], frame: Frame | None) -> list[Any]:
        """Also notes the tracks within them.

        New targets count if they hold many of the features: those could carry the camera along, and
        the targets would then seem to stand still.
        """
        boxes = [(self._targets[n], d.box) for n, d in seen.items() if d.box and n in self._live]
        moving = [box for target, box in boxes if target.moves]
        if frame is not None:
            self._moving_tracks = _tracks_within(frame, moving)
            doubtful = [box for target, box in boxes if target.is_new or box in moving]
            tracks = _tracks_within(frame, doubtful)
            if len(tracks) > _OUTVOTING_SHARE * np.count_nonzero(frame.cameras == 0):
                self._moving_tracks, moving = tracks, doubtful
        return moving

    def _predict(self, view: Viewpoint, targets: list[Target]) -> dict[str, Prediction]:
        return {
            target.name: predict(view, *last, view.time - target.latest.time, self._acceleration)
            for target, last in zip(targets, self._store.last_states(view, targets), strict=True)
        }

    def _identify(self, boxes: list[Box], predictions: Mapping[str, Prediction]) -> list[str]:
        detections = [box.detection for box in boxes]
        taken = {detection.target for detection in detections}
        rows = [row for row, detection in enumerate(detections) if detection.target is None]
        free = [
            name
            for name, prediction in predictions.items()
            if rows and name not in taken and not self._has_left(self._targets[name], prediction)
        ]
        pairs = assign(
            [self._targets[name].candidate(predictions[name]) for name in free],
            [boxes[row].ray[:2] for row in rows],
            [ray_variances(detections[row], self._camera) for row in rows],
            [boxes[row] for row in rows],
        )
        found = {rows[row]: free[column] for row, column in pairs.items()}
        fresh = (f"auto{number}" for number in self._numbers)
        unused = (name for name in fresh if name not in self._targets and name not in taken)
        return [
            detection.target if detection.target is not None else found.get(row) or next(unused)
            for row, detection in enumerate(detections)
        ]

    def _has_left(self, target: Target, prediction: Prediction) -> bool:
        """Unseen and out of view. Beside the camera its gate is so wide that it would take any."""
        camera = self._camera
        size = camera.size or (2 * camera.cx, 2 * camera.cy)
        if prediction.ray is None or not target.misses or min(size) <= 0:
            return False
        pixel = camera.project([[*prediction.ray, 1]])[0]
        return not np.all((pixel >= 0) & (pixel <= size))

    def _keeps_coasting(self, target: Target, prediction: Prediction) -> bool:
        """One without a name is given up once its gate would fill the image."""
        lost = prediction.ray is None or GATE * np.trace(prediction.state_covariance) > 1
        return target.misses < self._patience and not (target.anonymous and lost)

    def _advanced(self, view: Viewpoint, target: Target, prediction: Prediction) -> Step:
        key, seconds = next(self._keys), view.time - target.latest.time
        sigma, forward = self._acceleration * math.sqrt(target.noise_scale), transition(seconds)
        noise = process_covariance(seconds, sigma)
        target.side_filter = target.side_filter.moved(forward, noise=noise)
        motion = partial(ConstantVelocityFactor, target.key, key, seconds, sigma)
        return Step(target, key, prediction.state, [motion], target.side_filter, forward)

    def _coast(self, view: Viewpoint, target: Target, prediction: Prediction) -> Step:
        step = self._advanced(view, copy(target), prediction)
        step.target.misses += 1
        if (ground := self._ground) is not None and target.grounded:
            step.factors.append(
                partial(GroundFactor, step.key, ground, height=target.centre_height)
            )
        return step

    def _observe(self, view: Viewpoint, name: str, box: Box, prediction: Prediction | None) -> Step:
        if prediction is None:
            return self._measure(view, self._begin(view, name, box.detection), box)
        old = self._targets[name]
        gated, warning = self._gate(target := copy(old), box, prediction)
        step = self._measure(view, self._advanced(view, target, prediction), gated)
        # Earlier states, perhaps marginalised, would hold it at a wrong range, and the conflict
        # would turn the camera.
        if target.wrong_ranges >= (1 if old.guessed else _MOST_WRONG_RANGES):
            step = self._measure(view, self._begin(view, name, box.detection), box)
            warning = "" if old.guessed else f"target {name} starts afresh: its range has jumped"
        step.warning = warning
        return step

    def _measure(self, view: Viewpoint, step: Step, box: Box) -> Step:
        """Add the detection to the step, and to its target."""
        target, key, centre, direction = step.target, step.key, view.centre, view.direction(box)
        predicted, continues = step.state[:3], step.forward is not None
        expected = math.dist(predicted, centre) or view.scene_depth
        ranged, target.shape = target.shape.range_of(box, view.plane)
        ground = view.ground_cue(key, box, target.centre_height)
        measured = ranged.value if ranged else ground.distance if ground else None
        if continues and measured and target.guessed and not target.has_prior:
            target.wrong_ranges = int(not 1 / _GUESS_RATIO < measured / expected < _GUESS_RATIO)
        elif continues and ranged and not target.guessed:
            ranged = _gated_range(target, ranged, expected, direction)
        more = [ground] if ground else []
        if not measured and not target.has_prior:
            more.append(cues.guess_cue(view.pose, key, view.camera, view.scene_depth))
        distance = measured or expected
        point = centre + distance * direction
        if not target.last_was_outlier:
            step.state = np.concatenate([point, step.state[3:]])
        seen = observation(view, key, step.state, box, ranged, more)
        step.factors, step.is_sharp = step.factors + seen.factors, box.is_sharp
        if continues and target.hits > 1 and ranged is None:
            innovation = seen.rows[:2, :3] @ (point - predicted)
            if gradient := target.side_filter.range_correction(seen.rows[:2], innovation, centre):
                arguments = view.pose, key, view.camera, distance, gradient
                step.factors.append(partial(cues.range_correction_factor, *arguments))
        target.side_filter = target.side_filter.updated(seen, step.state, centre)
        target.hits, target.misses, target.ray = target.hits + 1, 0, box.ray[:2]
        target.scores += box.detection.score
        target.kind = box.detection.kind or target.kind
        target.guessed &= not measured
        is_tied = bool(ground or (ranged and target.shape.size))
        target.grounded = is_tied and self._ground is not None and not self._ground.on_body
        target.box_height = box.height / math.hypot(*box.ray)  # for each metre of its range
        return step

    def _begin(self, view: Viewpoint, name: str, detection: Detection) -> Step:
        key, camera = next(self._keys), np.concatenate([view.centre, np.zeros(3)])
        has_prior = name in self._priors and name not in self._targets
        if has_prior:
            state, sigmas = self._priors[name]
            noise = gtsam.noiseModel.Diagonal.Sigmas(sigmas)
            prior = partial(gtsam.PriorFactorVector, key, state, noise)
        else:
            state, sigmas = camera, np.repeat([100 * view.scene_depth, self._speed_sigma], 3)
            prior = partial(ResidualFactor, _velocity, [key], sigmas[3:], jacobians=_velocity_rows)
        first = SideFilter(state, np.diag(sigmas**2), camera)
        target = Target(name, detection.target is None, has_prior, first)
        if old := self._targets.get(name):
            target.history, target.hits, target.scores = old.history, old.hits, old.scores
            target.factors, target.shape = old.factors, Shape(old.shape.stated)
        return Step(target, key, state, [prior], first)

    def _gate(self, target: Target, box: Box, prediction: Prediction) -> tuple[Box, str]:
        """The box after a chi-square gate, which keeps a target from moving the camera.

        The first one that fails gets a larger sigma. At a second, the process noise is raised, and
        there is a warning.
        """
        ray, variances, warning = box.ray[:2], ray_variances(box.detection, self._camera), ""
        chi_square = prediction.chi_square(ray, variances, target.noise_scale)[0]
        if chi_square < GATE:
            target.last_was_outlier = False
            if chi_square < _MEAN_CHI_SQUARE:
                target.noise_scale = max(target.noise_scale * _NOISE_DECAY, 1.0)
        elif not target.last_was_outlier and prediction.ray is not None and not target.misses:
            target.last_was_outlier = True
            sigma = max(math.dist(ray, prediction.ray) * self._camera.fx, box.detection.sigma)
            return replace(box, detection=replace(box.detection, sigma=sigma, depth=None)), ""
        else:
            if target.noise_scale == 1:
                warning = f"target {target.name} moves more freely than its model says"
            target.last_was_outlier = False
            for _ in range(20 if prediction.ray is not None else 2):
                if prediction.chi_square(ray, variances, target.noise_scale)[0] > _MEAN_CHI_SQUARE:
                    target.noise_scale *= _NOISE_GROWTH
        return box, warning

    def _record(self, view: Viewpoint, step: Step) -> TargetEstimate:
        target, own, nothing = step.target, step.target.side_filter, np.zeros(3)
        radius, seen = target.shape.width and target.shape.width / 2, not target.misses
        if seen:
            sight = step.state[:3] - view.centre
            variance = sight @ (own.covariance + own.bias @ own.bias.T)[:3, :3] @ sight
            observed = bool(math.sqrt(variance) < _OBSERVED_RANGE * (sight @ sight))
        else:
            observed = target.latest.range_observed
        blank = TargetEstimate(
            target.name, view.time, step.key, nothing, nothing, nothing, seen, observed,
            radius=radius, kind=target.kind,
        )  # fmt: skip
        self._store.record(target, blank)
        if seen:
            target.box_height *= math.dist(target.latest.position, view.centre)
        if step.is_sharp or not target.trail:
            target.extend_trail()
        self._targets[target.name] = target
        return target.latest


def _tracks_within(frame: Frame, boxes: list[Any]) -> Ints:
    covered = np.any([inside(frame.pixels, box) for box in boxes], axis=0)
    return np.asarray(frame.track_ids[covered & (frame.cameras == 0)])


def _gated_range(target: Target, ranged: Depth, expected: float, direction: Floats) -> Depth:
    """A range far from the predicted one gets a noise as large as its miss."""
    variance = direction @ target.side_filter.covariance[:3, :3] @ direction / ranged.value**2
    miss = abs(expected / ranged.value - 1)
    is_wrong = miss**2 > GATE * (variance + ranged.variance)
    target.wrong_ranges = target.wrong_ranges + 1 if is_wrong else 0
    return ranged._replace(noise=miss) if is_wrong else ranged


def _velocity(state: Floats) -> Floats:
    return state[3:]


def _velocity_rows(_: Floats) -> list[Floats]:
    return [np.eye(3, 6, 3)]
