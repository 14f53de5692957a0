"""One estimate of all parameters from all sights, pose by pose or at once."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

import gtsam
import numpy as np
from scipy.special import chdtri

from fgnav.calibration._identifiability import Design
from fgnav.calibration._observations import Observations
from fgnav.calibration._screening import State, fitting, screen, size_prior
from fgnav.core.arrays import Bools, Floats
from fgnav.core.values import key_name
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import Camera
from fgnav.factors.internal import Mechanism, RodModel, SightsFactor, View, rod_name
from fgnav.solvers import Estimator, Smoother, Transaction
from fgnav.solvers.internal import Threshold, smoother_of

# The error of a linearisation is about the square of this, far below any sigma.
_RELINEARIZE = 3e-4
# The edges' bias, in pixels, enters linearly.
_THRESHOLDS: Threshold = {
    "K": _RELINEARIZE,
    "M": _RELINEARIZE,
    "N": [_RELINEARIZE, _RELINEARIZE, 1],
}
# With fewer poses, a wrong sight can pass for a parameter's error.
_FIRST_POSES = 4
_REVIEWS = 5
_PROPOSALS = 5


@dataclass(frozen=True, eq=False)
class Calibration:
    """The identified parameters, and how well the sights fit them.

    Attributes:
        parameters, sigmas: By name. Those in `missing` are left out.
        covariance: In the order of `parameters`.
        missing: For each parameter that the poses cannot fix, the motion that would.
        camera_T_base: The machine's pose in the optical frame.
        rod_spacing, rod_radius, edge_bias: Estimated alongside. The last is the pixels by which
            edges appear too far out.
        residuals: For each pose's name and rod's name, four residuals in units of their sigmas.
        noise_ratio: Their RMS. If it is clearly above 1, `covariance` is widened to match.
        set_aside: For each pose and rod that was not used, the reason.
        next_poses: (n, legs) the most informative poses to add, the best first.
    """

    nominal: Mechanism
    parameters: dict[str, float]
    sigmas: dict[str, float]
    covariance: Floats
    missing: dict[str, str]
    camera_T_base: gtsam.Pose3
    rod_spacing: float
    rod_radius: float
    edge_bias: float
    residuals: dict[tuple[str, str], Floats]
    noise_ratio: float
    set_aside: dict[tuple[str, str], str]
    next_poses: Floats

    @property
    def mechanism(self) -> Mechanism:
        """The calibrated machine. Raises `NoAnswerError` if a parameter is missing."""
        needs: dict[str, list[str]] = {}
        for name, motion in self.missing.items():
            needs.setdefault(motion, []).append(name)
        if needs:
            reasons = (f"{', '.join(names)} without {need}" for need, names in needs.items())
            raise NoAnswerError(f"not identifiable: {'; '.join(reasons)}")
        return self.nominal.with_parameters(self.parameters)


class Calibrator:
    """Calibrates a machine while it works, with one factor and one iSAM2 update for each pose.

    Poses are held back until they fix every parameter, so the graph needs no prior on these.

    Args:
        mechanism: The nominal machine.
        camera: Needed for edge lines. It must not move relative to the machine.
        estimator: A `Smoother` or an `Estimator` to share. It gets keys with K, N and M.
        body_key: The key of a `Pose3` in `estimator` that carries the camera, by the camera's
            `body_T_camera`. The machine's pose is then `world_T_base`, not `camera_T_base`.

    Attributes:
        parameters_key: Of the vector of parameters, in the mechanism's order.
        base_key: Of the machine's pose. Both are in the estimator once `identified`.
    """

    def __init__(
        self,
        mechanism: Mechanism,
        *,
        camera: Camera | None = None,
        estimator: Estimator | Smoother | None = None,
        body_key: int | None = None,
    ) -> None:
        self._shared = estimator is not None
        self._smoother = smoother_of(estimator or Estimator(relinearize_threshold=_THRESHOLDS))
        self.estimator = self._smoother.estimator
        self._body = [] if body_key is None else [body_key]
        for key in self._body:
            if key not in self.estimator or type(self.estimator.estimate(key)) is not gtsam.Pose3:
                raise InputError(f"body_key {key_name(key)} is no Pose3 of the estimator")
        self._mounting = camera.body_T_camera if camera else gtsam.Pose3()
        self._mechanism = mechanism
        self._seen = Observations(mechanism, camera)
        self._used: Bools = np.zeros(0, bool)
        self._factors: dict[int, SightsFactor] = {}
        self._linearized: list[Floats] = []
        self._choose_keys()

    @property
    def identified(self) -> bool:
        """Whether the poses so far fix every parameter."""
        return bool(self._factors)

    def add(self, view: View) -> None:
        """Take in one pose. Sights that were judged before are judged again in its light."""
        self._extend([view])
        if self.identified:
            self._review()
        elif len(self._seen.names) >= _FIRST_POSES:
            try:
                state, kept = screen(self._mechanism, self._seen.sights)
            except NoAnswerError:
                return  # more poses may help; `result` gives the reason
            self._begin(state, kept)

    def result(self) -> Calibration:
        """The calibration as it stands.

        Raises:
            NoAnswerError: Fewer than two legs were seen, or the sights fit no such machine.
        """
        mechanism, sights = self._mechanism, self._seen.sights
        if not self.identified:
            state, kept = screen(mechanism, sights)
            self._begin(state, kept)
        if self.identified:
            self._relinearize()
            state, kept = self._state(), self._used
        sights = sights[kept]
        design = Design(mechanism, self._seen.camera, sights, state)
        residuals = RodModel(mechanism, sights).residuals(*state)
        freedom = max(residuals.size - len(state.values) - 9, 1)
        variance = float(np.sum(residuals**2)) / freedom
        covariance = design.covariance
        if self.identified:
            covariance = self.estimator.covariance(self.parameters_key)
        if variance * freedom > chdtri(freedom, 1e-3):
            covariance = covariance * variance
        covariance = (covariance + design.lasting_covariance())[np.ix_(~design.free, ~design.free)]
        missing = design.missing()
        names = [name for name in mechanism.parameters if name not in missing]
        labels = zip(sights.views.tolist(), sights.rods.tolist(), residuals, strict=True)
        return Calibration(
            nominal=mechanism,
            parameters=dict(zip(names, state.values[~design.free].tolist(), strict=True)),
            sigmas=dict(zip(names, np.sqrt(np.diag(covariance)).tolist(), strict=True)),
            covariance=covariance,
            missing=missing,
            camera_T_base=state.camera_T_base,
            rod_spacing=float(state.sizes[0]),
            rod_radius=float(state.sizes[1]),
            edge_bias=float(state.sizes[2]),
            residuals={(self._seen.names[v], rod_name(rod)): row for v, rod, row in labels},
            noise_ratio=variance**0.5,
            set_aside=self._seen.set_aside(kept),
            next_poses=design.next_poses(_PROPOSALS),
        )

    def _choose_keys(self) -> None:
        options = ([gtsam.symbol(letter, index) for letter in "KNM"] for index in count())
        self._keys = next(keys for keys in options if not any(k in self.estimator for k in keys))
        self.parameters_key, _, self.base_key = self._keys

    def _extend(self, views: Iterable[View]) -> None:
        self._seen = self._seen.extended(views)
        self._used = np.pad(self._used, (0, len(self._seen.sights) - len(self._used)))

    def _world_T_camera(self) -> gtsam.Pose3:
        if not self._body:
            return gtsam.Pose3()
        return self.estimator.estimate(self._body[0]).compose(self._mounting)

    def _state(self) -> State:
        values, sizes, base = map(self.estimator.estimate, self._keys)
        return State(values, sizes, self._world_T_camera().between(base))

    def _begin(self, state: State, kept: Bools) -> None:
        """Enter the graph, if the sights fix every parameter."""
        if Design(self._mechanism, None, self._seen.sights[kept], state).free.any():
            return
        self._choose_keys()  # another calibrator may have entered meanwhile
        base = self._world_T_camera().compose(state.camera_T_base)
        mean, sigmas = size_prior(self._mechanism)
        noise = gtsam.noiseModel.Diagonal.Sigmas(sigmas)
        names = ("the machine's parameters", "the rods' sizes", "the machine's pose")
        changes = Transaction(
            [gtsam.PriorFactorVector(self._keys[1], mean, noise)],
            variables=dict(zip(self._keys, (*state[:2], base), strict=True)),
            names=dict(zip(self._keys, names, strict=True)),
            resets={key: self.estimator.estimate(key) for key in self._body},
        )
        self._use(kept, changes)
        self._review()

    def _review(self) -> None:
        for _ in range(_REVIEWS):
            kept = fitting(self._mechanism, self._seen.sights, self._state(), self._used)
            if np.array_equal(kept, self._used):
                return
            self._use(kept, Transaction())

    def _use(self, kept: Bools, changes: Transaction) -> None:
        """Replace the factors of the poses whose kept sights change."""
        sights, factors = self._seen.sights, dict(self._factors)
        for view in np.unique(sights.views[kept != self._used]).tolist():
            if view in factors:
                changes.removed.append(factors.pop(view))
            if len(own := sights[kept & (sights.views == view)]):
                keys = self._keys + self._body
                factors[view] = SightsFactor(
                    self._mechanism, own, keys, body_T_camera=self._mounting
                )
                changes.factors.append(factors[view])
        changes.iterations = 4
        self._smoother.commit(changes, strict=True)
        self._factors, self._used = factors, kept
        self._relinearize()

    def _relinearize(self) -> None:
        """A shared estimator's thresholds suit its owner's scene, and are too coarse for us."""
        for _ in range(5 if self._shared else 0):
            now = {key: self.estimator.estimate(key) for key in self._keys + self._body}
            point = [x if isinstance(x, np.ndarray) else x.matrix() for x in now.values()]
            del point[1]  # the sizes enter almost linearly
            moves = (np.abs(a - b).max() for a, b in zip(point, self._linearized, strict=False))
            if max(moves, default=np.inf) < _RELINEARIZE:
                return
            self._smoother.commit(Transaction(resets=now), strict=True)
            self._linearized = point


def calibrate(
    mechanism: Mechanism,
    views: Iterable[View],
    *,
    camera: Camera | None = None,
    start: Mapping[str, float] | None = None,
    estimator: Estimator | Smoother | None = None,
    body_key: int | None = None,
) -> Calibration:
    """The joint estimate from all views at once. The other arguments are `Calibrator`'s.

    `start` holds first values, such as those of `four_steps`. Without it, or if it leads nowhere,
    the nominal ones serve.
    """
    calibrator = Calibrator(mechanism, camera=camera, estimator=estimator, body_key=body_key)
    calibrator._extend(views)
    if start:
        with suppress(NoAnswerError):
            calibrator._begin(*screen(mechanism.with_parameters(start), calibrator._seen.sights))
    return calibrator.result()
