"""What one calibration estimates beyond the parameters, and the priors of it all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors.internal import (
    ROD_SIZES,
    SIDES,
    Mechanism,
    RodModel,
    Sights,
    driven,
)

# The sigma that stands for a fixed value.
FIXED = 1e-10
# Each error of the lens's calibration, and how large it may be: focal lengths are the unit.
LENS = {"lens.focal": 0.03, "lens.centre_x": 0.03, "lens.centre_y": 0.03, "lens.distortion": 0.05}
BACKLASH = ".backlash"
_SHADING_WAVES = 96


class State(NamedTuple):
    """The arguments of `RodModel`."""

    values: Floats
    sizes: Floats
    camera_T_base: gtsam.Pose3
    extras: Floats = np.zeros(0)


@dataclass(frozen=True)
class SightNoise:
    """The sigmas of the sights' errors.

    Attributes:
        white: Of each ray by itself, in its stated sigmas.
        shared: Of a whole edge in one pose, whose two pixels err alike; in the same unit.
        lasting: Of a smooth function of an edge's place and facing, in all poses; in that unit too.
        play: By how much an actuator stands off its encoder value, in metres or radians.
    """

    white: float = 1.0
    shared: float = 0.0
    lasting: float = 0.0
    play: float = 0.0


@dataclass(frozen=True, eq=False)
class Model:
    """A mechanism with the deviations, the backlash and the errors of the lens that are estimated.

    A state's extras are `freed`, `backlash`, `lens` and the shading's coefficients, in this order.
    """

    mechanism: Mechanism
    freed: tuple[str, ...] = ()
    backlash: tuple[str, ...] = ()
    lens: tuple[str, ...] = ()
    noise: SightNoise = SightNoise()

    @property
    def names(self) -> tuple[str, ...]:
        return self.freed + self.backlash + self.lens

    @property
    def first_extra(self) -> int:
        """The column of the Jacobian at which the extras begin."""
        return len(self.mechanism.parameters) + 9

    @property
    def shading(self) -> int:
        """The number of the shading's coefficients."""
        return 2 * _SHADING_WAVES if self.noise.lasting else 0

    def freeing(self, names: Sequence[str]) -> "Model":
        """The model that estimates these names, and no others."""
        lens = tuple(name for name in names if name in LENS)
        backlash = tuple(name for name in names if BACKLASH in name)
        freed = tuple(name for name in names if name not in lens + backlash)
        return replace(self, freed=freed, backlash=backlash, lens=lens)

    def rods(self, sights: Sights) -> RodModel:
        terms = [sights.lens[..., [list(LENS).index(name) for name in self.lens]]]
        if self.shading:
            terms.append(_shading_terms(sights))
        lags = np.dstack([_lag(sights, name) for name in self.backlash]) if self.backlash else None
        return RodModel(self.mechanism, sights, freed=self.freed, lags=lags, terms=np.dstack(terms))

    def adopt(self, state: State, other: "Model") -> State:
        """The `state` of the `other` model as one of this."""
        known = {**self.mechanism.deviations, **dict(zip(other.names, state.extras, strict=False))}
        shading = state.extras[len(other.names) :] if other.shading == self.shading else None
        rest = np.zeros(self.shading) if shading is None else shading
        return state._replace(extras=np.append([known.get(n, 0.0) for n in self.names], rest))

    def priors(self, loose: float) -> list[tuple[Floats, Floats]]:
        """Means and sigmas of the parameters, the sizes and the extras.

        Parameters that were not measured get the sigma `loose`. The rods' sizes are held so
        weakly that the scale comes from the encoders.
        """
        machine = self.mechanism

        def sigmas(defaults: dict[str, float]) -> Floats:
            return np.array([machine.sigmas.get(n, s) or FIXED for n, s in defaults.items()])

        sizes = {name: getattr(machine, name) for name in ROD_SIZES}
        size_sigmas = sigmas({name: 0.05 * size for name, size in sizes.items()})
        means = [machine.deviations.get(name, 0.0) for name in self.names]
        limits = sigmas({name: plausible_size(machine, name) for name in self.names})
        return [
            (machine._values, sigmas(dict.fromkeys(machine.parameters, loose))),
            (np.array([*sizes.values(), 0.0]), np.append(size_sigmas, 1.0)),
            (
                np.append(means, np.zeros(self.shading)),
                np.append(limits, np.full(self.shading, self.noise.lasting)),
            ),
        ]

    def prior_rows(self, state: State) -> tuple[Floats, Floats]:
        """For each column of the Jacobian, the step to its prior's mean, and that prior's sigma.

        What has no prior gets a sigma of one, so that every system can be solved.
        """
        parameters, sizes, extras = self.priors(1.0)
        means, sigmas = zip(parameters, sizes, (np.zeros(6), np.ones(6)), extras, strict=True)
        here = state.values, state.sizes, np.zeros(6), state.extras
        return np.concatenate(means) - np.concatenate(here), np.concatenate(sigmas)

    def pose_errors(self, sights: Sights, state: State) -> Floats:
        """(m, 4, 5 legs): the residuals from unit errors that last for one pose.

        The columns are a shift of each edge of each rod, and then each actuator's play.
        """
        legs = len(self.mechanism.workspace)
        rods = RodModel(self.mechanism, sights, lags=np.tile(np.eye(legs), (len(sights), 1, 1)))
        at = state._replace(extras=np.zeros(legs))
        edges = np.eye(4 * legs)[2 * sights.rods[:, None] + (SIDES < 0)]
        shifts = (sights.pixel > 0)[..., None] * edges
        return np.concatenate([shifts, rods.jacobian(*at)[..., -legs:]], axis=2)

    def pose_noise(self, sights: Sights, state: State) -> Floats:
        """`pose_errors` at one sigma; no columns if the noise has no such part."""
        if not (self.noise.shared or self.noise.play):
            return np.zeros((len(sights), 4, 0))
        legs = len(self.mechanism.workspace)
        sigmas = np.repeat([self.noise.shared, self.noise.play], [4 * legs, legs])
        return np.asarray(self.pose_errors(sights, state) * sigmas)

    def fitted(self, state: State) -> Mechanism:
        """The machine of this state."""
        values = dict(zip(self.mechanism.parameters, state.values.tolist(), strict=True))
        found = dict(zip(self.freed, state.extras.tolist(), strict=False))
        deviations = {**self.mechanism.deviations, **found}
        return replace(self.mechanism, parameters=values, deviations=deviations)


def _lag(sights: Sights, name: str) -> Floats:
    """(m, legs): an actuator lags by half its backlash; before its first move, by anything."""
    owner, _, part = name.partition(".")
    legs = [owner in ("encoders", f"leg{leg + 1}") for leg in range(sights.approach.shape[1])]
    return np.asarray(
        legs * (sights.approach == 0 if part.endswith("first") else -sights.approach / 2), float
    )


def leg_length(mechanism: Mechanism) -> float:
    """The legs' mean length at the centre of the workspace, in metres."""
    encoders = np.nan_to_num(mechanism.inverse([mechanism._bounds.mean(axis=1)]))
    return float(np.abs(driven(mechanism._geometry(), encoders)[1]).mean())


def plausible_size(mechanism: Mechanism, name: str) -> float:
    """The sigma of a deviation or an error of the lens, before any data."""
    kind = name.partition(".")[2].partition("_")[0]
    relative = {"scale": 0.01, "lean": 0.02, "pair": 0.03, "zero": 0.02}
    return LENS.get(name) or relative.get(kind) or 0.02 * _cached_length(mechanism)


_cached_length = lru_cache(maxsize=4)(leg_length)


@cache
def _waves() -> Floats:
    """(7, waves): frequencies along an edge's normal, the ray to it, and the rod's number.

    Half of the waves are the light, which all rods share: correlations reach from 0.2 to 0.8 rad.
    The others are what lies behind one rod, or its defocus: they reach from 0.06 to 0.2 rad of the
    ray, and neither to the rod's other edge nor to another rod.
    """
    half = _SHADING_WAVES // 2
    light, behind = np.geomspace(0.2, 0.8, half), np.geomspace(0.06, 0.2, half)
    by_normal, by_ray = np.append(light, np.full(half, 0.8)), np.append(light, behind)
    by_rod = np.repeat([np.inf, 0.1], half)
    lengths = np.array([*[by_normal] * 3, *[by_ray] * 3, by_rod])
    return np.asarray(np.random.default_rng(0).normal(size=lengths.shape) / lengths)


def _shading_terms(sights: Sights) -> Floats:
    """(m, 4, 2 waves): a Gaussian process of unit variance, in random Fourier features.

    It is the outward shift of an edge, in that edge's stated sigmas: what makes an edge hard to
    place in one image also biases it in all.
    """
    normals = SIDES[:, None] * sights.outward[:, None]
    rods = np.broadcast_to(sights.rods[:, None, None], (len(sights), 4, 1))
    phases = np.concatenate([normals, sights.rays, rods], axis=2) @ _waves()
    features = np.concatenate([np.cos(phases), np.sin(phases)], axis=2) / _SHADING_WAVES**0.5
    return np.asarray((SIDES * sights.edge_sigmas)[..., None] * features)
