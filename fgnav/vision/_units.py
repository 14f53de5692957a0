"""One camera's own unit of length, and its change to metres when another sensor comes up."""

from collections.abc import Mapping
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats
from fgnav.solvers import SensorModel, Smoother, Transaction
from fgnav.solvers.internal import FrameChange
from fgnav.vision._blocks import Blocks
from fgnav.vision._evidence import Evidence
from fgnav.vision._front_end import FrontEnd
from fgnav.vision._keyframes import Keyframes
from fgnav.vision._light import Light
from fgnav.vision._scale import is_length_prior, length_prior
from fgnav.vision._updates import Updates


class Units(SensorModel):
    """All of the camera that is a length: its tolerances, its priors and its memory of motion."""

    _world_points = "l"

    def __init__(
        self,
        record: Evidence,
        front_end: FrontEnd,
        blocks: Blocks,
        updates: Updates,
        keyframes: Keyframes | None,
    ) -> None:
        self._record, self._scene, self._front_end = record, record.scene, front_end
        self._blocks, self._updates, self._keyframes = blocks, updates, keyframes
        self._needs_every_check = not isinstance(blocks.method, Light)  # GTSAM's own factors do

    def tolerances(self) -> Mapping[str, ArrayLike] | None:
        return self._updates.tolerances

    def _centre_of_scale(self) -> Floats | None:
        record = self._record
        if (
            record.metric
            or not self._scene.keys
            or (record.is_aided and not self._front_end.has_scale)
        ):
            return None
        return np.asarray(self._scene.camera.body_T_camera.translation())

    def _before_moving(self, smoother: Smoother, change: FrameChange, moves: Transaction) -> None:
        scene, mounting = self._scene, self._scene.camera.body_T_camera
        for frame, key in enumerate(scene.keys):
            scene.set_pose(
                frame, ((moves.resets.get(key) or smoother.pose(key)) * mounting).matrix()
            )
        if (sigma := change.gauge[6, 6] ** 0.5) and self._front_end.has_scale:
            self._rescale(change.scale, sigma, moves)
            self._updates.note_new_scale(is_metric=change.is_metric)

    def _rescale(self, scale: float, sigma: float, moves: Transaction) -> None:
        """No other sensor has measured a length yet, so all such factors are the camera's."""
        scene, graph = self._scene, self._scene.estimator._record.factors.values()
        steps = {id(f): _scaled(f, scale) for f in graph if isinstance(f, gtsam.BetweenFactorPose3)}
        moves.removed += [f for f in graph if id(f) in steps or is_length_prior(f)]
        moves.factors += steps.values()
        held = [key for key in scene.keys if key in moves.resets]
        lengths = [moves.resets[held[0]].range(moves.resets[key]) for key in held]
        if max(lengths) > 0:
            ends = held[0], held[int(np.argmax(lengths))]
            moves.factors.append(length_prior(ends, max(lengths), sigma))
        scene.rescale(scale)
        self._front_end.rescale(scale, steps)
        if self._keyframes is not None:
            self._keyframes.rescale(scale)
        if isinstance(self._blocks.method, Light):
            self._blocks.method.refresh(moves, scale)


def _scaled(step: Any, scale: float) -> Any:
    pose, sigmas = step.measured(), step.noiseModel().sigmas() * np.repeat([1, scale], 3)
    scaled = gtsam.Pose3(pose.rotation(), scale * pose.translation())
    return gtsam.BetweenFactorPose3(*step.keys(), scaled, gtsam.noiseModel.Diagonal.Sigmas(sigmas))
