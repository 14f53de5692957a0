"""How a keyframe's changes enter the graph: by iSAM2, or in batch where its steps could stray."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fgnav.errors import NoAnswerError, UnderconstrainedError
from fgnav.factors import Odometry
from fgnav.factors.internal import DRIFT
from fgnav.solvers import Transaction
from fgnav.solvers.internal import (
    UNKNOWN_LOG_SCALE,
    Extrapolation,
    advanced,
    is_damped,
    linearized_at,
    summarize_with,
)
from fgnav.vision._blocks import Blocks
from fgnav.vision._evidence import Evidence
from fgnav.vision._front_end import Placement
from fgnav.vision._light import Light
from fgnav.vision._scale import KNOWN_LOG_SCALE, anchor, scale_sigma, summary
from fgnav.vision._scene import LEAST_POINTS

# Of a pose's turn, in radians, and of its shift, as a share of the scene's depth. The error of a
# linearisation grows with its square; drifting tracks and gyros measure each step more finely.
_THRESHOLDS, _FINE_THRESHOLDS = (0.01, 0.01), (0.003, 0.002)
_LANDMARK_THRESHOLD = 0.1
# So many keyframes are solved in batch while the scale is a guess, and while an IMU's tilt is.
_SCALE_BATCHES, _TILT_BATCHES = 30, 10
_CHECK_GROWTH = 1.2  # of the graph, between later batches that ask whether the scale is known


class Updates:
    def __init__(self, blocks: Blocks, record: Evidence) -> None:
        self._blocks, self._record, self._scene = blocks, record, record.scene
        self._light = blocks.method if isinstance(blocks.method, Light) else None
        self._has_weak_scale, self._is_inertial = True, False
        self._guessed_at = 0  # the keyframe from which the scale is a guess
        self._tuned_depth = self._next_check = 0.0
        self._thresholds = _THRESHOLDS
        self.tolerances: dict[str, ArrayLike] | None = None
        self._inertial_since = 0  # a keyframe
        summarize_with(self._scene.estimator, partial(summary, self._scene))

    @property
    def is_finding_scale(self) -> bool:
        count = len(self._scene.keys)
        return self._record.scale_is_open and count <= self._guessed_at + _SCALE_BATCHES

    def note_step(self, odometry: Odometry | None) -> None:
        """What other sensors predict for the new keyframe."""
        is_inertial = isinstance(odometry, Extrapolation)
        if is_inertial and not self._is_inertial:
            self._is_inertial, self._inertial_since = True, len(self._scene.keys) - 1
        self._record.is_aided |= odometry is not None
        if odometry is not None and not is_inertial and not self._scene.has_own_unit:
            self._record.metric, self._has_weak_scale = True, False

    def note_new_scale(self, *, is_metric: bool) -> None:
        """Positions have given the scale; or a sensor has come up that is yet to."""
        self._record.metric, self._record.scale_is_open = is_metric, not is_metric
        self._scene.has_own_unit, self._guessed_at = not is_metric, len(self._scene.keys)
        self.tune_thresholds()

    def prepare(self, changes: Transaction, placement: Placement, *, has_scale: bool) -> None:
        """Add the placed keyframe's block to `changes`, with what holds the scale."""
        scene, record = self._scene, self._record
        if placement.scale_sigma == UNKNOWN_LOG_SCALE and not record.metric:
            self._guessed_at, record.scale_is_open = len(scene.keys), True
        if scene.further_inliers >= LEAST_POINTS and scene.depth_is_measured:
            record.metric, self._has_weak_scale = True, False
        if not (record.metric or record.is_aided or record.scale_is_open):
            changes.factors += anchor(scene)
        is_early = self._is_inertial and len(scene.keys) <= self._inertial_since + _TILT_BATCHES
        changes.batch = is_early or self.is_finding_scale
        # Beside an IMU the factors are linear in the scale, and are renewed if it moves.
        is_linear = self._is_inertial and self._has_weak_scale and has_scale and not changes.batch
        if is_linear and (not scene.has_inertial_scale or self._blocks.is_stale()):
            scene.has_inertial_scale = True
            self._blocks.close()
            self._blocks.method.refresh(changes)
        self._blocks.extend(changes, placement)
        self.tune_thresholds()

    def apply(self, changes: Transaction, warnings: list[str]) -> None:
        """Commit a keyframe's changes."""
        scene, record = self._scene, self._record
        if self._light and changes.iterations == 1 and not (changes.batch or changes.resets):
            self._start_beside_neighbour(changes)
        self.commit(changes, warnings)
        if record.scale_is_open and self._scale_is_known(changes, warnings):
            record.metric, record.scale_is_open, scene.has_own_unit = True, False, False

    def commit(self, changes: Transaction, warnings: list[str]) -> None:
        changes.repair = partial(self._repair, changes)
        try:
            outcome = self._scene.smoother.commit(changes)
        finally:
            changes.repair = None
        if changes in outcome.errors:
            self._blocks.close()
        warnings += outcome.warnings

    def _scale_is_known(self, changes: Transaction, warnings: list[str]) -> bool:
        """iSAM2's mixed linearisation points feign knowledge of it, so a batch must confirm it."""
        scene = self._scene
        if not changes.batch:
            if len(scene.keys) < self._next_check or scale_sigma(scene) >= KNOWN_LOG_SCALE:
                return False
            self._next_check = _CHECK_GROWTH * len(scene.keys)
            self.commit(Transaction(source="the camera", batch=True), warnings)
        return not is_damped(scene.estimator) and scale_sigma(scene) < KNOWN_LOG_SCALE

    def _start_beside_neighbour(self, changes: Transaction) -> None:
        """The factors see only relative poses. So the new pose is linearised with the same lag as
        the one before it: without that, a shift of the whole chain would look like a step."""
        keys, estimator = self._scene.keys, self._scene.estimator
        if len(keys) > 1 and keys[-1] in changes.variables and keys[-2] in estimator:
            step = estimator.estimate(keys[-2]).between(changes.variables[keys[-1]])
            changes.variables[keys[-1]] = advanced(linearized_at(estimator, keys[-2]), step)

    def tune_thresholds(self) -> None:
        """They follow the scene's depth."""
        depth, thresholds = self._scene.depth, self._thresholds
        noise = self._light and self._light.noise
        if self._record.is_aided or (noise and noise.model[DRIFT]):
            thresholds = _FINE_THRESHOLDS
        if thresholds == self._thresholds and depth / 2 < self._tuned_depth < 2 * depth:
            return
        self._tuned_depth, self._thresholds = depth, thresholds
        poses = np.repeat([thresholds[0], thresholds[1] * depth], 3)
        self.tolerances = {"x": poses, "l": _LANDMARK_THRESHOLD * depth}

    def _repair(self, changes: Transaction, error: NoAnswerError) -> bool:
        """Undamped steps can run away where the scale is weak; Levenberg-Marquardt's cannot."""
        if self._blocks.method.repair(changes, error):
            return True
        ran_away = isinstance(error, UnderconstrainedError) and error.key in self._scene.keys
        if ran_away and not changes.batch:
            changes.batch = True
            return True
        return False
