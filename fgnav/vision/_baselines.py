"""The two baselines: GTSAM's projection factors, and its smart factors.

Both get the front end's starting poses and its choice of inliers, as light bundle adjustment
does. A track enters once its depth is measured; before that its point would be free.
"""

from collections.abc import Iterator
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Bools, Floats
from fgnav.errors import NoAnswerError, UnderconstrainedError
from fgnav.solvers import Transaction
from fgnav.vision._scene import Scene
from fgnav.vision._store import Gathered, grown

_LANDMARK_ZERO = int(gtsam.symbol("l", 0))
_DEPTH_SHARE = 0.2
# A smart factor's cost grows with the square of its views, so a longer track is cut.
_SMART_VIEWS = 20

_Observation = tuple[int, Floats, int]  # the pose's key, the pixel, and the camera


class _Baseline:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._focals = np.array([(camera.fx, camera.fy) for camera in scene.cameras])
        self._calibrations = [gtsam.Cal3_S2(fx, fy, 0.0, 0.0, 0.0) for fx, fy in self._focals]
        self._noise = gtsam.noiseModel.Isotropic.Sigma(2, scene.pixel_sigma)
        mounts = [camera.body_T_camera for camera in scene.cameras]
        self._mounts = [() if mount.equals(gtsam.Pose3(), 0.0) else (mount,) for mount in mounts]
        self._used: Bools = np.zeros(0, dtype=bool)
        self._started: Bools = np.zeros(0, dtype=bool)

    def _new_observations(
        self, gathered: Gathered
    ) -> Iterator[tuple[int, Floats | None, list[_Observation]]]:
        """For each chain with observations to add: its name, its point, and those.

        The point is None if the track has lost its depth, and is on its way to infinity.
        """
        scene, store = self._scene, self._scene.store
        self._used, self._started = grown(self._used, store.size), grown(self._started, store.size)
        offsets = gathered.tracks.offsets
        newest = gathered.observations[offsets[1:] - 1]
        chains = store.chain[newest]
        points, _ = scene.triangulate(gathered)
        ready = ~self._used[newest] & (self._started[chains] | points.has_depth(_DEPTH_SHARE))
        ready &= gathered.tracks.views[offsets[:-1]] != gathered.tracks.views[offsets[1:] - 1]
        fresh = np.repeat(ready, np.diff(offsets)) & ~self._used[gathered.observations]
        observations = gathered.observations[fresh]
        self._used[observations] = self._started[chains[ready]] = True
        with np.errstate(all="ignore"):
            world = points.subset(ready).in_world()
        keys = [scene.keys[frame] for frame in store.frame[observations].tolist()]
        cameras = store.sensor[observations]
        pixels = store.rays[observations] * self._focals[cameras]
        entries, start = list(zip(keys, pixels, cameras.tolist(), strict=True)), 0
        ends = np.cumsum(fresh)[offsets[1:] - 1][ready].tolist()
        finite = points.has_depth(2 * _DEPTH_SHARE)[ready].tolist()
        for chain, point, ok, end in zip(chains[ready].tolist(), world, finite, ends, strict=True):
            yield chain, point if ok else None, entries[start:end]
            start = end

    def refresh(self, changes: Transaction) -> None:
        """GTSAM's factors keep nothing that could be out of date."""

    refine = refresh

    def repair(self, changes: Transaction, error: NoAnswerError) -> bool:
        return False


class Projection(_Baseline):
    """Full bundle adjustment: a variable for each landmark, a factor for each observation."""

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._dropped: set[int] = set()

    def extend(self, changes: Transaction, first: int, gathered: Gathered, chosen: Bools) -> None:
        # No robust loss: the front end has removed the wrong matches, and iSAM2 would weigh the
        # rest by their residuals at its lagging linearisation point, which costs accuracy.
        for chain, point, observations in self._new_observations(gathered):
            key = _LANDMARK_ZERO + chain
            if key in self._dropped:
                continue
            if point is None:
                self._drop(changes, key)
                continue
            if key not in self._scene.estimator:
                changes.variables.setdefault(key, point)
            changes.factors.extend(
                gtsam.GenericProjectionFactorCal3_S2(
                    pixel, self._noise, pose, key, self._calibrations[camera], *self._mounts[camera]
                )
                for pose, pixel, camera in observations
            )

    def repair(self, changes: Transaction, error: NoAnswerError) -> bool:
        """Drop a landmark that has slipped behind its cameras or off to infinity."""
        if not isinstance(error, UnderconstrainedError) or gtsam.symbolChr(error.key) != ord("l"):
            return False
        self._drop(changes, error.key)
        return True

    def _drop(self, changes: Transaction, key: int) -> None:
        self._dropped.add(key)
        changes.dropped.append(key)


class Smart(_Baseline):
    """A smart factor for each track, replaced whenever the track grows."""

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._params = gtsam.SmartProjectionParams()
        self._params.setDegeneracyMode(gtsam.DegeneracyMode.ZERO_ON_DEGENERACY)
        self._params.setRankTolerance(1e-9)
        self._as_jacobians = False
        self._rig = gtsam.CameraSetPinholePoseCal3_S2()
        for camera, calibration in zip(scene.cameras, self._calibrations, strict=True):
            self._rig.push_back(gtsam.PinholePoseCal3_S2(camera.body_T_camera, calibration))
        self._tracks: dict[int, tuple[Any, list[_Observation]]] = {}

    def extend(self, changes: Transaction, first: int, gathered: Gathered, chosen: Bools) -> None:
        for chain, _, new in self._new_observations(gathered):
            factor, observations = self._tracks.get(chain, (None, []))
            if len({pose for pose, _, _ in observations}) >= _SMART_VIEWS:
                self._tracks[-len(self._tracks)] = factor, observations  # a finished piece
                observations = [each for each in observations if each[0] == observations[-1][0]]
            elif factor is not None:
                if self._scene.estimator.has_factor(factor):
                    changes.removed.append(factor)
                else:
                    changes.factors = [other for other in changes.factors if other is not factor]
            observations = observations + new
            self._add(changes, chain, observations)

    def _add(self, changes: Transaction, name: int, observations: list[_Observation]) -> None:
        if len(self._calibrations) > 1:
            factor = gtsam.SmartProjectionRigFactorPinholePoseCal3_S2(
                self._noise, self._rig, self._params
            )
            for pose, pixel, camera in observations:
                factor.add(pixel, pose, camera)
        else:
            factor = gtsam.SmartProjectionPoseFactorCal3_S2(
                self._noise, self._calibrations[0], *self._mounts[0], self._params
            )
            for pose, pixel, _ in observations:
                factor.add(pixel, pose)
        self._tracks[name] = factor, observations
        changes.factors.append(factor)

    def repair(self, changes: Transaction, error: NoAnswerError) -> bool:
        """QR, which a long chain needs, cannot take the Hessian form; change to the slower one.

        GTSAM's factor for a rig has no other form.
        """
        if self._as_jacobians or len(self._calibrations) > 1 or type(error) is not NoAnswerError:
            return False
        self._as_jacobians = True
        self._params.setLinearizationMode(gtsam.LinearizationMode.JACOBIAN_SVD)
        old = {id(factor): factor for factor, _ in self._tracks.values()}
        changes.factors = [factor for factor in changes.factors if id(factor) not in old]
        changes.removed.extend(old.values())
        for name, (_, observations) in list(self._tracks.items()):
            self._add(changes, name, observations)
        return True
