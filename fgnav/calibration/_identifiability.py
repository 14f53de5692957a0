"""Which parameters a set of poses fixes, which motion is missing, and which poses to add."""

import numpy as np

from fgnav.calibration._model import Model, State
from fgnav.calibration._noise import inverse
from fgnav.calibration._screening import information
from fgnav.calibration._tool import workspace_grid
from fgnav.core.arrays import Bools, Floats
from fgnav.factors import Camera
from fgnav.factors.internal import Sights, grazing, moved, unit

# A parameter with a larger sigma, in metres or radians, is not identified.
LARGEST_SIGMA = 0.01
# The part of a rod, from its carriage, that a pose not yet taken is expected to show.
_SEEN = np.array([[0.55], [0.9]])


class PoseInformation:
    """What the sights tell about the parameters, and what further poses would add."""

    def __init__(self, model: Model, camera: Camera | None, sights: Sights, state: State) -> None:
        # A fault that is freed widens the sigmas, but must not cost a parameter its number.
        given = [name for name in model.freed if name in model.mechanism.deviations]
        self._mechanism, self._camera = model.fitted(state), camera
        self._model = Model(self._mechanism).freeing(given)
        self._sights, self._state = sights, self._model.adopt(state, model)
        self._names = list(model.mechanism.parameters)
        jacobian = self._model.rods(sights).jacobian(*self._state)
        self._information = information(self._model, self._state, jacobian)
        self.free = self._free(self._information)

    def missing(self) -> dict[str, str]:
        """For each parameter that is not identified, what would identify it."""
        if not self.free.any():
            return {}
        bounds, axes = self._mechanism._bounds, list(self._mechanism.workspace)
        here = np.nan_to_num(self._mechanism.direct(self._sights.encoders[:1]))
        helps = {}
        for index, axis in enumerate(axes):
            poses = np.repeat(here, 5, axis=0)
            poses[:, index] = np.linspace(bounds[index, 0], bounds[index, 1], 5)
            helps[axis] = ~self._free(self._information + self._gains(poses)[1].sum(axis=0))
        anywhere = ~self._free(
            self._information + self._gains(workspace_grid(self._mechanism))[1].sum(axis=0)
        )
        unseen = sorted(set(range(1, len(axes) + 1)) - set((self._sights.rods // 2 + 1).tolist()))

        def advice(index: int) -> str:
            if motions := [axis for axis in axes if helps[axis][index]]:
                return f"motion in {' or '.join(motions)}"
            if anywhere[index]:
                return f"motion in several of {', '.join(axes)}"
            if unseen:
                return f"a view of leg {' or '.join(map(str, unseen))}"
            return "a sharper view or another parametrisation, as no motion reveals it"

        return {self._names[index]: advice(int(index)) for index in np.flatnonzero(self.free)}

    def next_poses(self, count: int) -> Floats:
        """One after the other, the poses that most reduce the sum of the parameters' variances."""
        poses, gains = self._gains(workspace_grid(self._mechanism))
        known, chosen = self._information, list[int]()
        for _ in range(min(count, len(poses))):
            variances = np.trace(self._covariance(known + gains), axis1=1, axis2=2)
            variances[chosen] = np.inf
            chosen.append(int(variances.argmin()))
            known = known + gains[chosen[-1]]
        return poses[chosen]

    def _covariance(self, known: Floats) -> Floats:
        count = len(self._names)
        return inverse(known)[..., :count, :count]

    def _free(self, known: Floats) -> Bools:
        return ~(np.abs(np.diag(self._covariance(known))) < LARGEST_SIGMA**2)

    def _gains(self, poses: Floats) -> tuple[Floats, Floats]:
        """The poses within reach, and the information that each would give."""
        mechanism, state = self._mechanism, self._state
        encoders = mechanism.inverse(poses)
        reached = np.flatnonzero(np.isfinite(encoders[:, 0]))
        reached = reached[np.isfinite(mechanism.direct(encoders[reached])[:, 0])]
        seen = np.unique(self._sights.rods)
        ends = moved(state.camera_T_base, mechanism.rod_ends(encoders[reached])[:, seen])
        start, end = ends.reshape(-1, 2, 3).swapaxes(0, 1)
        points = start[:, None] + _SEEN * (end - start)[:, None]
        touching, outward = grazing(points, unit(end - start), mechanism.rod_radius)
        if not len(reached):
            return poses[reached], np.zeros((0, *self._information.shape))
        weight = np.median(np.linalg.norm(self._sights.whitening, ord=2, axis=(1, 2)))
        sights = Sights(
            np.repeat(reached, len(seen)),
            np.repeat(encoders[reached], len(seen), axis=0),
            np.tile(seen, len(reached)),
            unit(touching.reshape(-1, 4, 3)),
            outward,
            weight * self._in_view(points)[:, None, None] * np.eye(4),
            np.full((len(points), 4), np.median(self._sights.pixel)),
            np.zeros(len(points)),
            np.zeros((len(points), 4, 4)),
            np.zeros((len(points), encoders.shape[1])),
        )
        rows = np.nan_to_num(self._model.rods(sights).jacobian(*state))
        rows = rows.reshape(len(reached), 4 * len(seen), len(self._information))
        return poses[reached], rows.mT @ rows

    def _in_view(self, points: Floats) -> Bools:
        if self._camera is None or self._camera.size is None:
            return np.ones(len(points), bool)
        pixels = self._camera.project(points.mean(axis=1))
        return np.asarray(np.all((pixels > 0) & (pixels < self._camera.size), axis=1))
