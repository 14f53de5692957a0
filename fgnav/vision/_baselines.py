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

_Observation = tuple[int, Floats]


class _Baseline:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        camera = scene.camera
        self._calibration = gtsam.Cal3_S2(camera.fx, camera.fy, 0.0, 0.0, 0.0)
        self._noise = gtsam.noiseModel.Isotropic.Sigma(2, scene.pixel_sigma)
        mounted = not camera.body_T_camera.equals(gtsam.Pose3(), 0.0)
        self._mount = (camera.body_T_camera,) if mounted else ()
        self._used: Bools = np.zeros(0, dtype=bool)
        self._started: Bools = np.zeros(0, dtype=bool)

    def _news(self, gathered: Gathered) -> Iterator[tuple[int, Floats | None, list[_Observation]]]:
        """For each strand with observations to add: its name, its point, and those.

        The point is None if the track has lost its depth, and is on its way to infinity.
        """
        scene, store = self._scene, self._scene.store
        self._used, self._started = grown(self._used, store.size), grown(self._started, store.size)
        offsets = gathered.tracks.offsets
        newest = gathered.observations[offsets[1:] - 1]
        strands = store.strand[newest]
        points, _ = scene.triangulate(gathered)
        ready = ~self._used[newest] & (self._started[strands] | points.has_depth(_DEPTH_SHARE))
        fresh = np.repeat(ready, np.diff(offsets)) & ~self._used[gathered.observations]
        observations = gathered.observations[fresh]
        self._used[observations] = self._started[strands[ready]] = True
        with np.errstate(all="ignore"):
            world = points.subset(ready).in_world()
        keys = [scene.keys[frame] for frame in store.frame[observations].tolist()]
        pixels = store.rays[observations] * [scene.camera.fx, scene.camera.fy]
        entries, start = list(zip(keys, pixels, strict=True)), 0
        ends = np.cumsum(fresh)[offsets[1:] - 1][ready].tolist()
        finite = points.has_depth(2 * _DEPTH_SHARE)[ready].tolist()
        for strand, point, ok, end in zip(
            strands[ready].tolist(), world, finite, ends, strict=True
        ):
            yield strand, point if ok else None, entries[start:end]
            start = end

    def refresh(self, changes: Transaction) -> None:
        """GTSAM's factors keep nothing that could be out of date."""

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
        for strand, point, observations in self._news(gathered):
            key = _LANDMARK_ZERO + strand
            if key in self._dropped:
                continue
            if point is None:
                self._drop(changes, key)
                continue
            if key not in self._scene.estimator:
                changes.variables.setdefault(key, point)
            changes.factors.extend(
                gtsam.GenericProjectionFactorCal3_S2(
                    pixel, self._noise, pose, key, self._calibration, *self._mount
                )
                for pose, pixel in observations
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
        self._tracks: dict[int, tuple[Any, list[_Observation]]] = {}

    def extend(self, changes: Transaction, first: int, gathered: Gathered, chosen: Bools) -> None:
        for strand, _, new in self._news(gathered):
            factor, observations = self._tracks.get(strand, (None, []))
            if len(observations) >= _SMART_VIEWS:
                self._tracks[-len(self._tracks)] = factor, observations  # a finished piece
                observations = observations[-1:]
            elif factor is not None:
                if self._scene.estimator.has_factor(factor):
                    changes.removed.append(factor)
                else:
                    changes.factors = [other for other in changes.factors if other is not factor]
            observations = observations + new
            self._add(changes, strand, observations)

    def _add(self, changes: Transaction, name: int, observations: list[_Observation]) -> None:
        factor = gtsam.SmartProjectionPoseFactorCal3_S2(
            self._noise, self._calibration, *self._mount, self._params
        )
        for pose, pixel in observations:
            factor.add(pixel, pose)
        self._tracks[name] = factor, observations
        changes.factors.append(factor)

    def repair(self, changes: Transaction, error: NoAnswerError) -> bool:
        """QR, which a long chain needs, cannot take the Hessian form; change to the slower one."""
        if self._as_jacobians or type(error) is not NoAnswerError:
            return False
        self._as_jacobians = True
        self._params.setLinearizationMode(gtsam.LinearizationMode.JACOBIAN_SVD)
        old = {id(factor): factor for factor, _ in self._tracks.values()}
        changes.factors = [factor for factor in changes.factors if id(factor) not in old]
        changes.removed.extend(old.values())
        for name, (_, observations) in list(self._tracks.items()):
            self._add(changes, name, observations)
        return True
