"""One estimate of all parameters from all sights, pose by pose or at once."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import Any

import gtsam
import numpy as np

from fgnav.calibration._faults import described
from fgnav.calibration._identifiability import PoseInformation
from fgnav.calibration._identification import Identification, MisfitError, explained, identify
from fgnav.calibration._model import Model, State
from fgnav.calibration._noise import LinearSystem, inverse
from fgnav.calibration._observations import Observations
from fgnav.calibration._result import Calibration, reasons, unobservable
from fgnav.calibration._screening import diagonal_noise, fitting
from fgnav.calibration._tool import tool_effects
from fgnav.calibration._zeros import cannot_close, closing
from fgnav.core.arrays import Bools, Floats
from fgnav.core.values import key_name
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import Camera, ResidualFactor
from fgnav.factors.internal import Mechanism, SightsFactor, View, rod_name
from fgnav.solvers import Estimator, Smoother, Transaction, Verdict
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
# The keys of the extras are K1000 and up.
_FIRST_EXTRAS = 1000


class Calibrator:
    """Calibrates a machine while it works, with one factor and one iSAM2 update for each pose.

    Poses are held back until they fix every parameter, so the graph needs no prior on these.
    The model is tested for faults whenever the number of poses has doubled, and by `result`.
    A navigator relinearises too seldom for this, so the calibrator resets its variables and the
    body's once one has moved by 0.3 mm or mrad. A body that is known only to decimetres makes the
    estimator move to QR.

    Args:
        mechanism: The nominal machine.
        camera: Needed for edge lines. It must not move relative to the machine.
        estimator: A `Smoother` or an `Estimator` to share. It gets keys with K, N and M.
        body_key: The key of a `Pose3` in `estimator` that carries the camera, by the camera's
            `body_T_camera`. The machine's pose is then `world_T_base`, not `camera_T_base`.

    Attributes:
        parameters_key: Of the parameters (n,), in the mechanism's order, in metres or radians.
        base_key: Of the machine's pose. Both are in the estimator once `identified`.

    Raises:
        InputError: `body_key` is no `Pose3` of the estimator.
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
        self._mechanism, self._model = mechanism, Model(mechanism)
        self._seen = Observations(mechanism, camera)
        self._found: Identification | None = None
        self._start: Floats | None = None
        self._used: Bools = np.zeros(0, bool)
        self._factors: dict[int, SightsFactor] = {}
        self._priors: list[Any] = []
        self._extras: list[int] = []
        self._linearized: list[Floats] = []
        self._choose_keys()

    @property
    def identified(self) -> bool:
        """Whether the poses so far fix every parameter."""
        return bool(self._factors)

    def add(self, view: View) -> None:
        """Take in one pose. Sights that were judged before are judged again in its light.

        Raises:
            InputError: The view does not suit the mechanism. Nothing has changed then.
        """
        self._extend([view])
        tested = len(self._found.kept) if self._found and self.identified else 0
        if len(self._seen.names) >= _FIRST_POSES and len(self._used) >= 2 * tested:
            with suppress(NoAnswerError):  # more poses may help; `result` gives the reason
                self._identify()
                return
        if self.identified:
            self._review()

    def result(self) -> Calibration:
        """The calibration as it stands.

        Raises:
            NoAnswerError: Fewer than two legs were seen, or the sights fit no such machine.
        """
        found = self._found
        if found is None or len(found.kept) < len(self._used):
            try:
                found = self._identify()
            except MisfitError as error:
                raise explained(error, self._mechanism, self._seen.sights) from None
        if self.identified:
            self._relinearize()
            found = found._replace(model=self._model, state=self._state(), kept=self._used)
        result = self._calibration(found)
        verdict = Verdict(reasons(result, found, shaded=bool(self._seen.sights.lasting.any())))
        return replace(result, unobservable=tuple(unobservable(result)), verdict=verdict)

    def _calibration(self, found: Identification) -> Calibration:
        model, state, kept, selection = found
        machine, sights = model.mechanism, self._seen.sights[kept]
        design = PoseInformation(model, self._seen.camera, sights, state)
        names = [*machine.parameters, *model.names]
        if self.identified:
            joint = self.estimator.joint_covariance([self.parameters_key, *self._extras])
        else:
            whole = inverse(LinearSystem(model, sights, state).normal(model.noise)[0][:-1, :-1])
            own = np.delete(np.arange(len(whole)), len(state.values) + np.arange(9))
            joint = whole[np.ix_(own, own)]
        covariance = joint[: len(names), : len(names)]
        fixed = np.array([machine.sigmas.get(name) == 0 for name in names])
        covariance = covariance * np.outer(~fixed, ~fixed)
        values = dict(zip(names, np.append(state.values, state.extras).tolist(), strict=False))
        given = {**machine.parameters, **machine.deviations}
        values |= {name: given.get(name, 0.0) for name in names if machine.sigmas.get(name) == 0}
        sigmas = dict(zip(names, np.sqrt(np.diag(covariance)).tolist(), strict=True))
        missing, known = design.missing(), np.flatnonzero(~design.free)
        shape = len(state.values) + len(model.freed)
        change, sigma = tool_effects(model, state, covariance[:shape, :shape], sights.encoders)
        # The shading that was estimated still counts as the edges' error.
        unshaded = np.append(state.extras[: len(model.names)], np.zeros(model.shading))
        residuals = model.rods(sights).residuals(*state._replace(extras=unshaded))
        freedom = max(residuals.size - len(names) - 9, 1)
        labels = zip(sights.views.tolist(), sights.rods.tolist(), residuals, strict=True)
        return Calibration(
            nominal=self._mechanism,
            parameters={names[at]: values[names[at]] for at in known},
            sigmas={names[at]: sigmas[names[at]] for at in known},
            covariance=covariance[np.ix_(known, known)],
            missing=missing,
            camera_T_base=state.camera_T_base,
            rod_spacing=float(state.sizes[0]),
            rod_radius=float(state.sizes[1]),
            edge_bias=float(state.sizes[2]),
            residuals={(self._seen.names[v], rod_name(rod)): row for v, rod, row in labels},
            noise_ratio=float(np.sum(residuals**2) / freedom) ** 0.5,
            set_aside=self._seen.set_aside(kept),
            next_poses=design.next_poses(_PROPOSALS),
            faults=described(machine, selection, values, sigmas),
            deviations={name: values[name] for name in model.names},
            deviation_sigmas={name: sigmas[name] for name in model.names},
            tool_change=change,
            tool_sigma=sigma,
            _start=machine,
        )

    def _choose_keys(self) -> None:
        options = ([gtsam.symbol(letter, index) for letter in "KNM"] for index in count())
        self._keys = next(keys for keys in options if not any(k in self.estimator for k in keys))
        self.parameters_key, _, self.base_key = self._keys

    def _extend(self, views: Iterable[View]) -> None:
        seen = self._seen.extended(views)
        if self.identified:
            for encoders, name in list(zip(seen.encoders, seen.names, strict=True))[-1:]:
                if np.isnan(self._model.mechanism.direct([encoders])).any():
                    raise cannot_close(self._mechanism, encoders, name)
        else:
            closing(self._mechanism, seen.encoders, seen.names)
        self._seen = seen
        self._used = np.pad(self._used, (0, len(seen.sights) - len(self._used)))

    def _world_T_camera(self) -> gtsam.Pose3:
        if not self._body:
            return gtsam.Pose3()
        return self.estimator.estimate(self._body[0]).compose(self._mounting)

    def _state(self) -> State:
        values, sizes, base, *extras = map(self.estimator.estimate, self._keys + self._extras)
        return State(values, sizes, self._world_T_camera().between(base), *extras)

    def _identify(self) -> Identification:
        """Find the model that the sights demand, and enter the graph if they fix its parameters."""
        seen = self._seen
        if self.identified:
            found = identify([self._model.mechanism], seen.sights, self._state().values)
        else:
            machines = closing(self._mechanism, seen.encoders, seen.names)
            found = identify(machines, seen.sights, self._start)
        design = PoseInformation(found.model, None, seen.sights[found.kept], found.state)
        if self.identified or not design.free.any():
            self._enter(found)
        self._found = found
        return found

    def _enter(self, found: Identification) -> None:
        """Replace all that this calibrator has in the graph."""
        model, state, kept, _ = found
        if not self.identified:
            self._choose_keys()  # another calibrator may have entered meanwhile
        base = self._world_T_camera().compose(state.camera_T_base)
        starts = dict(zip(self._keys, (*state[:2], base), strict=True))
        names = ("the machine's parameters", "the rods' sizes", "the machine's pose")
        changes = Transaction(
            removed=[*self._priors, *self._factors.values()],
            names=dict(zip(self._keys, names, strict=True)),
            resets={key: self.estimator.estimate(key) for key in self._body},
        )
        (changes.resets if self.identified else changes.variables).update(starts)
        extras = []
        if len(state.extras):
            keys = (gtsam.symbol("K", index) for index in count(_FIRST_EXTRAS))
            extras = [next(key for key in keys if key not in self.estimator)]
            changes.variables[extras[0]] = state.extras
            changes.names[extras[0]] = "the machine's faults and the edges' shading"
        priors = _priors(model, [*self._keys[:2], *extras])
        factors = self._sight_factors(
            model, state, kept, np.unique(self._seen.sights.views), extras
        )
        changes.factors, changes.iterations = [*priors, *factors.values()], 4
        self._smoother.commit(changes, strict=True)
        self._model, self._extras, self._priors = model, extras, priors
        self._factors, self._used, self._linearized = factors, kept, []
        self._relinearize()
        self._review()

    def _sight_factors(
        self, model: Model, state: State, kept: Bools, views: Iterable[int], extras: list[int]
    ) -> dict[int, SightsFactor]:
        sights, factors = self._seen.sights[kept], {}
        local = model.pose_noise(sights, state)
        for view in views:
            if (own := sights.views == view).any():
                shared = local[own].reshape(4 * own.sum(), -1)
                factors[int(view)] = SightsFactor(
                    model.rods(sights[own]),
                    self._keys + self._body,
                    body_T_camera=self._mounting,
                    extras_key=extras[0] if extras else None,
                    covariance=model.noise.white**2 * np.eye(len(shared)) + shared @ shared.T,
                )
        return factors

    def _review(self) -> None:
        """Replace the factors of the poses whose kept sights change."""
        sights = self._seen.sights
        for _ in range(_REVIEWS):
            state = self._state()
            kept = fitting(self._model, sights, state, self._used)
            if not (views := np.unique(sights.views[kept != self._used]).tolist()):
                return
            fresh = self._sight_factors(self._model, state, kept, views, self._extras)
            stale = [self._factors[view] for view in views if view in self._factors]
            changes = Transaction(list(fresh.values()), removed=stale, iterations=4)
            self._smoother.commit(changes, strict=True)
            others = {view: f for view, f in self._factors.items() if view not in views}
            self._factors, self._used = others | fresh, kept
            self._relinearize()

    def _relinearize(self) -> None:
        """A shared estimator's thresholds suit its owner's scene, and are too coarse for us."""
        for _ in range(5 if self._shared else 0):
            keys = self._keys + self._body + self._extras
            now = {key: self.estimator.estimate(key) for key in keys}
            point = [x if isinstance(x, np.ndarray) else x.matrix() for x in now.values()]
            del point[1]  # the sizes enter almost linearly
            moves = (np.abs(a - b).max() for a, b in zip(point, self._linearized, strict=False))
            if max(moves, default=np.inf) < _RELINEARIZE:
                return
            self._smoother.commit(Transaction(resets=now), strict=True)
            self._linearized = point


def _priors(model: Model, keys: list[int]) -> list[Any]:
    """On the parameters that were measured, on the sizes, and on the extras if there are any."""
    (values, sigmas), *others = model.priors(np.inf)
    priors = [
        gtsam.PriorFactorVector(key, mean, diagonal_noise(spread))
        for key, (mean, spread) in zip(keys[1:], others, strict=False)
    ]
    if (measured := np.isfinite(sigmas)).any():
        rows = np.eye(len(values))[measured]
        factor = ResidualFactor(
            lambda parameters: rows @ (parameters - values),
            keys[:1],
            diagonal_noise(sigmas[measured]),
            jacobians=lambda _: [rows],
            name="the measured parameters",
        )
        priors.append(factor)
    return priors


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

    `start` holds first values in metres or radians, such as those of `four_steps`. Without it, or
    if no fit is found from it, the nominal ones serve.

    Raises:
        InputError: A view does not suit the mechanism.
        NoAnswerError: Fewer than two legs were seen, or the sights fit no such machine.
    """
    calibrator = Calibrator(mechanism, camera=camera, estimator=estimator, body_key=body_key)
    calibrator._extend(views)
    if start:
        first = mechanism.with_parameters(start)
        if np.isfinite(first.direct(calibrator._seen.encoders)).all():
            calibrator._start = first._values
    return calibrator.result()
