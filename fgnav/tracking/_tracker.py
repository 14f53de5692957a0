"""The target tracker: detections in, target states in the camera's graph out."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors import (
    Camera,
    ConstantVelocityFactor,
    Detection,
    Ground,
    GroundFactor,
    ResidualFactor,
    TargetProjectionFactor,
)
from fgnav.factors.internal import checked_acceleration, process_covariance, rays_of, transition
from fgnav.solvers import Estimator, Smoother, Transaction
from fgnav.solvers.internal import smoother_of
from fgnav.tracking import _cues as cues
from fgnav.tracking._association import GATE, Prediction, assign, predict, ray_variances
from fgnav.tracking._results import TargetUpdate
from fgnav.tracking._target import Histories, SideFilter, Target, TargetEstimate

_STATE_ZERO = int(gtsam.symbol("t", 0))
_OBSERVED_RANGE = 0.3  # a range counts as observed if its sigma is less than this share of it
_GUESS_RATIO = 2.0  # a measured range that differs from the guess by more restarts the target
# After a manoeuvre the process noise grows by this factor until the detection's chi-square is at
# its mean, and then decays by the other factor with each detection that is below it.
_MEAN_CHI_SQUARE, _NOISE_GROWTH, _NOISE_DECAY = 2, 4, 0.9
_VELOCITY_ROWS = np.eye(3, 6, 3)


@dataclass
class _FrameUpdate:
    """The frame at hand, and what it will change if the update succeeds."""

    time: float
    pose: int
    body: gtsam.Pose3
    scene_depth: float
    states: dict[int, Floats] = field(default_factory=dict)
    factors: list[Any] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class TargetTracker:
    """Adds targets to an estimator that holds the camera's poses, as `gtsam.symbol("t", i)`.

    Args:
        estimator: A `Smoother`, or an `Estimator`. States leave the graph with their poses.
        acceleration_sigma: By how much a target's velocity wanders in one second, in m/s: one
            number, or one for each world axis. It is raised for a target that exceeds it.
        speed_sigma: How fast a new target may be on each axis, in m/s.
        ground: The plane that targets move on. It gives their range.
        patience: For how many frames a target is carried on unseen. A named one may return later.

    Raises:
        InputError: A sigma is not positive.
    """

    def __init__(
        self,
        estimator: Estimator | Smoother,
        camera: Camera,
        *,
        acceleration_sigma: ArrayLike = 1.5,
        speed_sigma: float = 20.0,
        ground: Ground | None = None,
        patience: int = 30,
    ) -> None:
        self._smoother = smoother_of(estimator)
        self._estimator, self._camera, self._ground = self._smoother.estimator, camera, ground
        self._acceleration = checked_acceleration(acceleration_sigma)
        self._speed_sigma = positive(speed_sigma, "speed_sigma")
        self._patience = patience
        self._targets: dict[str, Target] = {}
        self._live: list[str] = []
        self._priors: dict[str, tuple[Floats, Floats]] = {}
        self._histories = self._smoother.add(Histories(self._estimator))
        self._keys, self._numbers = count(_STATE_ZERO), count(1)
        self._time, self._tuned_depth = -np.inf, 0.0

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
        self, time: float, pose: int, detections: Sequence[Detection], *, scene_depth: float = 10.0
    ) -> TargetUpdate:
        """Take in the detections of the image whose pose has the key `pose`; all or nothing.

        Args:
            time: In seconds.
            scene_depth: The guess for the range of a target that has no cue for it, in metres.

        Raises:
            InputError: The time does not increase, or a named target has two detections.
            NoAnswerError: The graph cannot be solved with these detections. Nothing has changed.
        """
        named = [d.target for d in detections if d.target is not None]
        if len(set(named)) < len(named):
            raise InputError(f"a target has two detections at time {time}")
        if not self._time < time < np.inf:
            raise InputError(f"times must increase, but {time} follows {self._time}")
        image = _FrameUpdate(
            time, pose, self._estimator.estimate(pose), positive(scene_depth, "scene_depth")
        )
        rays = [rays_of(self._camera, detection.pixel)[0] for detection in detections]
        known = [name for name in dict.fromkeys(self._live + named) if self._is_in_graph(name)]
        predictions = self._predict(image, known)
        names = self._identify(detections, rays, predictions)

        advanced: dict[str, tuple[Target, int]] = {}
        for name, detection, ray in zip(names, detections, rays, strict=True):
            advanced[name] = self._observe(image, name, detection, ray, predictions.get(name))
        unseen = [self._targets[name] for name in self._live if name not in advanced]
        clutter = [t for t in unseen if not t.confirmed and t.misses]
        for target in unseen:
            is_clutter = any(target is other for other in clutter)
            if not is_clutter and self._keeps_coasting(target, predictions[target.name]):
                advanced[target.name] = self._coast(image, target, predictions[target.name])
        self._commit(image, clutter)

        self._time, self._live = time, list(advanced)
        estimates = [self._record(image, target, key) for target, key in advanced.values()]
        return TargetUpdate(tuple(estimates), tuple(names), tuple(image.warnings))

    def predict(self, target: str, time: float) -> TargetEstimate:
        """Where the target will be at `time`, in seconds.

        Raises:
            InputError: There is no such target, or the time is before its last state.
        """
        if target not in self._targets:
            raise InputError(f"there is no target {target!r}")
        found = self._targets[target]
        now, seconds = self._histories.refreshed(*found.history[-1]), time - found.latest.time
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
        estimates = [
            self._histories.refreshed(*entry) for target in confirmed for entry in target.history
        ]
        return tuple(sorted(estimates, key=lambda estimate: estimate.time))

    def _is_in_graph(self, name: str) -> bool:
        return name in self._targets and self._targets[name].key in self._estimator

    def _predict(self, image: _FrameUpdate, names: list[str]) -> dict[str, Prediction]:
        targets = [self._targets[name] for name in names]
        if not targets:
            return {}
        joint = self._estimator.joint_covariance([image.pose, *(target.key for target in targets)])
        predictions = {}
        for index, target in enumerate(targets, 1):
            own = np.r_[:6, 6 * index : 6 * index + 6]
            state, seconds = self._estimator.estimate(target.key), image.time - target.latest.time
            predictions[target.name] = predict(
                image.body,
                state,
                joint[np.ix_(own, own)],
                seconds,
                self._acceleration,
                self._camera,
            )
        return predictions

    def _identify(
        self,
        detections: Sequence[Detection],
        rays: list[Floats],
        predictions: Mapping[str, Prediction],
    ) -> list[str]:
        taken = {detection.target for detection in detections}
        free = [name for name in predictions if name not in taken]
        rows = [row for row, detection in enumerate(detections) if detection.target is None]
        pairs = assign(
            [self._targets[name].candidate(predictions[name]) for name in free],
            [rays[row] for row in rows],
            [ray_variances(detections[row], self._camera) for row in rows],
        )
        found = {rows[row]: free[column] for row, column in pairs.items()}
        fresh = (f"auto{number}" for number in self._numbers)
        unused = (name for name in fresh if name not in self._targets and name not in taken)
        return [
            detection.target if detection.target is not None else found.get(row) or next(unused)
            for row, detection in enumerate(detections)
        ]

    def _keeps_coasting(self, target: Target, prediction: Prediction) -> bool:
        """One without a name is given up once its gate would fill the image."""
        lost = prediction.ray is None or GATE * np.trace(prediction.state_covariance) > 1
        return target.misses < self._patience and not (target.anonymous and lost)

    def _advance(self, image: _FrameUpdate, target: Target, key: int) -> None:
        seconds = image.time - target.latest.time
        sigma = self._acceleration * np.sqrt(target.noise_scale)
        image.factors.append(ConstantVelocityFactor(target.key, key, seconds, sigma))
        target.side_filter = target.side_filter.predicted(
            seconds, process_covariance(seconds, sigma)
        )

    def _coast(
        self, image: _FrameUpdate, target: Target, prediction: Prediction
    ) -> tuple[Target, int]:
        target, key = replace(target, misses=target.misses + 1), next(self._keys)
        image.states[key] = prediction.state
        self._advance(image, target, key)
        if self._ground is not None and target.grounded:
            image.factors.append(GroundFactor(key, self._ground, height=target.height))
        return target, key

    def _observe(
        self,
        image: _FrameUpdate,
        name: str,
        detection: Detection,
        ray: Floats,
        prediction: Prediction | None,
    ) -> tuple[Target, int]:
        key, camera = next(self._keys), self._camera
        world_T_camera = image.body * camera.body_T_camera
        centre = world_T_camera.translation()
        direction = world_T_camera.rotation().rotate(np.append(ray, 1) / np.sqrt(1 + ray @ ray))
        sight = np.array([centre, direction])
        if prediction is not None and self._contradicts_guess(image, name, detection, sight):
            prediction = None
        if prediction is None:
            target, state = self._begin(image, name, detection, key, centre)
        else:
            target, state = copy(self._targets[name]), prediction.state
            detection = self._gate(image, target, detection, ray, prediction)
            self._advance(image, target, key)
        target.hits, target.misses, target.ray = target.hits + 1, 0, ray
        target.height = detection.size.height / 2 if detection.size else target.height

        found = self._range_cues(image, key, detection, target.height, sight)
        target.grounded = any(isinstance(cue.factor, GroundFactor) for cue in found)
        measured = [cue.distance for cue in found if cue.distance]
        target.guessed &= not measured
        if not measured and not target.has_prior:
            found.append(cues.guess_cue(image.pose, key, camera, image.scene_depth))
        expected = float(np.linalg.norm(state[:3] - centre)) or image.scene_depth
        distance = measured[0] if measured else expected
        if not target.last_was_outlier:
            state = np.concatenate([centre + distance * direction, state[3:]])
        image.states[key] = state

        values = gtsam.Values()
        values.insert(image.pose, image.body)
        values.insert(key, state)
        projection = TargetProjectionFactor(image.pose, key, detection, camera)
        image.factors += [projection, *(cue.factor for cue in found)]
        bearing = cues.whitened_rows(projection, values)[0]
        if prediction is not None and target.hits > 2:
            innovation = bearing[:, :3] @ (centre + distance * direction - prediction.state[:3])
            if gradient := target.side_filter.range_correction(bearing, innovation, centre):
                image.factors.append(
                    cues.range_correction_factor(image.pose, key, camera, distance, gradient)
                )
        rows = np.vstack([bearing, *(cues.whitened_rows(cue.factor, values)[0] for cue in found)])
        target.side_filter.update(rows, np.array([0, 0, *(cue.bias for cue in found)]), centre)
        return target, key

    def _range_cues(
        self, image: _FrameUpdate, key: int, detection: Detection, height: float, sight: Floats
    ) -> list[cues.Cue]:
        offered = [cues.size_cue(image.pose, key, detection, self._camera)]
        if self._ground is not None:
            offered.append(
                cues.ground_cue(image.pose, key, self._ground, height, self._estimator, sight)
            )
        return [cue for cue in offered if cue is not None]

    def _contradicts_guess(
        self, image: _FrameUpdate, name: str, detection: Detection, sight: Floats
    ) -> bool:
        """Whether a first measured range is far from the guessed one.

        The target must then start afresh. Its earlier states, perhaps marginalised, would hold it
        at the guess, and the conflict would turn the camera.
        """
        target = self._targets[name]
        if target.has_prior or not target.guessed:
            return False
        height = detection.size.height / 2 if detection.size else target.height
        guess = np.linalg.norm(self._estimator.estimate(target.key)[:3] - sight[0])
        return any(
            cue.distance and not guess / _GUESS_RATIO < cue.distance < guess * _GUESS_RATIO
            for cue in self._range_cues(image, target.key, detection, height, sight)
        )

    def _begin(
        self, image: _FrameUpdate, name: str, detection: Detection, key: int, centre: Floats
    ) -> tuple[Target, Floats]:
        camera = np.concatenate([centre, np.zeros(3)])
        has_prior = name in self._priors and name not in self._targets
        if has_prior:
            state, sigmas = self._priors[name]
            noise = gtsam.noiseModel.Diagonal.Sigmas(sigmas)
            image.factors.append(gtsam.PriorFactorVector(key, state, noise))
        else:
            state, sigmas = camera, np.repeat([100 * image.scene_depth, self._speed_sigma], 3)
            image.factors.append(
                ResidualFactor(_velocity, [key], sigmas[3:], jacobians=lambda _: [_VELOCITY_ROWS])
            )
        side_filter = SideFilter(np.diag(sigmas**2), camera)
        target = Target(name, detection.target is None, has_prior, side_filter)
        if old := self._targets.get(name):
            target.history, target.hits = old.history, old.hits
        return target, state

    def _gate(
        self,
        image: _FrameUpdate,
        target: Target,
        detection: Detection,
        ray: Floats,
        prediction: Prediction,
    ) -> Detection:
        """The detection after a chi-square gate, which keeps a target from moving the camera.

        The first one that fails gets a larger sigma. At a second, the process noise is raised.
        """
        variances = ray_variances(detection, self._camera)
        chi_square = prediction.chi_square(ray, variances, target.noise_scale)[0]
        if chi_square < GATE:
            target.last_was_outlier = False
            if chi_square < _MEAN_CHI_SQUARE:
                target.noise_scale = max(target.noise_scale * _NOISE_DECAY, 1.0)
        elif not target.last_was_outlier and prediction.ray is not None and not target.misses:
            target.last_was_outlier = True
            miss = float(np.linalg.norm(ray - prediction.ray)) * self._camera.fx
            return replace(detection, sigma=max(miss, detection.sigma), box_height=None)
        else:
            if target.noise_scale == 1:
                image.warnings.append(f"target {target.name} moves more freely than its model says")
            target.last_was_outlier = False
            for _ in range(20 if prediction.ray is not None else 2):
                if prediction.chi_square(ray, variances, target.noise_scale)[0] > _MEAN_CHI_SQUARE:
                    target.noise_scale *= _NOISE_GROWTH
        return detection

    def _commit(self, image: _FrameUpdate, clutter: list[Target]) -> None:
        estimator = self._estimator
        if not image.states and not clutter:
            return
        if not image.scene_depth / 3 < self._tuned_depth < 3 * image.scene_depth:
            self._tuned_depth = image.scene_depth
            # Every factor is linear in the velocity.
            limits = np.repeat([0.01 * image.scene_depth, np.inf], 3)
            self._histories.limits = {"t": limits}
        states = (estimate.key for target in clutter for estimate, _ in target.history)
        changes = Transaction(
            image.factors,
            variables=image.states,
            leaves_with=dict.fromkeys(image.states, image.pose),
            dropped=[key for key in states if key is not None and key in estimator],
        )
        self._smoother.commit(changes, strict=True)
        for target in clutter:
            del self._targets[target.name]

    def _record(self, image: _FrameUpdate, target: Target, key: int) -> TargetEstimate:
        nothing, bias = np.zeros(3), target.side_filter.bias
        blank = TargetEstimate(
            target.name, image.time, key, nothing, nothing, nothing, not target.misses, False
        )
        estimate = self._histories.refreshed(blank, bias)
        if estimate.seen:
            sight = estimate.position - (image.body * self._camera.body_T_camera).translation()
            variance = (
                sight @ (target.side_filter.covariance + np.outer(bias, bias))[:3, :3] @ sight
            )
            observed = bool(np.sqrt(variance) < _OBSERVED_RANGE * (sight @ sight))
        else:
            observed = target.latest.range_observed
        self._histories.append(target, replace(estimate, range_observed=observed), bias)
        self._targets[target.name] = target
        return target.latest


def _velocity(state: Floats) -> Floats:
    return state[3:]
