"""A parallel mechanism: its kinematics, and their derivatives by its parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Bools, Floats, Ints, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors._deviations import deviated, deviation_names
from fgnav.factors._leg_kinds import (
    AnyLeg,
    Geometry,
    check_leg,
    driven,
    driven_slopes,
    encoders_for,
    geometry_of,
)

_STEP = 1e-5
ROD_SIZES = ("rod_spacing", "rod_radius")

_Layout = Callable[..., Sequence[AnyLeg]]
_Named = tuple[tuple[str, float], ...]


@dataclass(frozen=True, eq=False)
class Mechanism:
    """A machine with as many legs as its pose has coordinates.

    Attributes:
        layout: Takes the parameters by name and returns the legs.
        parameters: Their values, in metres or radians.
        workspace: The range of each pose coordinate, by name. The first three are the position.
        rod_radius, rod_spacing: In metres. Single rods need no spacing.
        rotations: For each coordinate that turns the plate, its unit axis (3,) in the base frame.
            The first is applied first.
        deviations: How single legs differ from the layout, such as `{"leg1.length": 0.0005}`.
            A calibration estimates those that are named here, and adds what the data demand.
        sigmas: For parameters, deviations, `rod_radius` and `rod_spacing` that were measured,
            the sigma of their value here. Zero fixes it.

    Raises:
        InputError: The legs cannot be built, do not match the workspace, or a name is unknown.
    """

    layout: _Layout
    parameters: Mapping[str, float]
    workspace: Mapping[str, tuple[float, float]] = field(kw_only=True)
    rod_radius: float = field(kw_only=True)
    rod_spacing: float = field(default=1.0, kw_only=True)
    rotations: Mapping[str, ArrayLike] = field(default_factory=dict, kw_only=True)
    deviations: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    sigmas: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    _motion: Floats = field(init=False, repr=False)
    _branch: Floats = field(init=False, repr=False)
    _axes: dict[int, Floats] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        positive(self.rod_radius, "the rod radius")
        positive(self.rod_spacing, "the rod spacing")
        for title in ("parameters", "deviations", "sigmas"):
            given = getattr(self, title)
            values = finite_array(list(given.values()), f"the {title}", (None,))
            object.__setattr__(self, title, dict(zip(given, values.tolist(), strict=True)))
        legs = self.layout(**self.parameters)
        if len(legs) != len(self._bounds) or len(legs) < 3:
            raise InputError(
                f"{len(legs)} legs cannot drive {len(self._bounds)} pose coordinates: "
                "there must be as many, and at least three"
            )
        for leg in legs:
            check_leg(leg)
        motions: Any = [np.eye(3, len(legs)) if x.motion is None else x.motion for x in legs]
        branch = [1.0 if getattr(leg, "ahead", True) else -1.0 for leg in legs]
        object.__setattr__(self, "_motion", finite_array(motions, "motion", (None, 3, len(legs))))
        object.__setattr__(self, "_branch", np.array(branch))
        object.__setattr__(self, "_axes", self._checked_axes())
        self._check_names(deviation_names(geometry_of(legs)))

    def _checked_axes(self) -> dict[int, Floats]:
        axes, coordinates = {}, list(self.workspace)
        for name, given in self.rotations.items():
            axis = finite_array(given, f"the axis of {name}", (3,))
            if name not in coordinates[3:] or abs(axis @ axis - 1) > 1e-9:
                raise InputError(f"the rotation {name} needs a unit axis, and a workspace range")
            axes[coordinates.index(name)] = axis
        return axes

    def _check_names(self, possible: list[str]) -> None:
        for name in self.deviations.keys() - possible:
            own = ", ".join(known for known in possible if known.startswith(("leg1.", "enc")))
            raise InputError(f"the mechanism has no deviation {name!r}; it has {own}, and so on")
        for name, sigma in self.sigmas.items():
            if name not in (*self.parameters, *possible, *ROD_SIZES):
                raise InputError(f"there is a sigma for {name!r}, which the mechanism lacks")
            if sigma < 0:
                raise InputError(f"the sigma of {name} must be zero or more, not {sigma}")

    def with_parameters(self, changes: Mapping[str, float]) -> "Mechanism":
        """The same machine with other values, in metres or radians, for some parameters.

        Raises `InputError` for an unknown name.
        """
        if unknown := [name for name in changes if name not in self.parameters]:
            known = ", ".join(self.parameters)
            raise InputError(f"the mechanism has no parameter {unknown[0]!r}; it has {known}")
        return replace(self, parameters={**self.parameters, **changes})

    def with_measured(self, name: str, value: float, *, sigma: float) -> "Mechanism":
        """The same machine, with a parameter, a deviation or a rod size known to `sigma`.

        Both numbers are in that quantity's unit, and a sigma of zero fixes the value. Raises
        `InputError` for an unknown name.
        """
        change: dict[str, Any] = {name: value}
        if "." in name:
            change = {"deviations": {**self.deviations, name: value}}
        elif name not in ROD_SIZES:
            change = {"parameters": self.with_parameters(change).parameters}
        return replace(self, sigmas={**self.sigmas, name: sigma}, **change)

    def inverse(self, poses: ArrayLike) -> Floats:
        """The encoder values (n, legs) at poses (n, legs); NaN for a pose out of reach.

        Both are in metres or radians. Raises `InputError` for another shape.
        """
        geometry = self._geometry()
        plate = self._plate(geometry, self._rows(poses, "poses"))[0]
        return encoders_for(geometry, self._branch, plate)

    def direct(self, encoders: ArrayLike) -> Floats:
        """The poses (n, legs) at encoder values (n, legs); NaN where the legs cannot close.

        Of the ways to assemble the machine, this is the one of the workspace's centre. Units and
        errors are those of `inverse`.
        """
        readings, centre = self._rows(encoders, "encoder values"), self._bounds.mean(axis=1)
        poses = self._assembled(readings, np.tile(centre, (len(readings), 1)))
        if (far := np.isnan(poses[:, 0])).any():
            # Encoders that all count from elsewhere only shift the plate, but far from the centre.
            here, *moved = self.inverse([centre, *(centre + _STEP * np.eye(len(centre)))])
            if np.isfinite(slopes := (moved - here) / _STEP).all():
                steps = self._difference(readings[far], here) @ np.linalg.pinv(slopes)
                poses[far] = self._assembled(readings[far], centre + steps)
        return poses

    def rod_ends(self, encoders: ArrayLike) -> Floats:
        """(n, 2 legs, 2, 3): the joint centres of rods 1a, 1b, 2a..., the driven one first.

        They are in metres in the base frame, and NaN for the `b` of a leg with a single rod.
        """
        readings, geometry = self._rows(encoders, "encoder values"), self._geometry()
        joints, _ = self._joints(geometry, readings, self.direct(readings))
        aside = self.rod_spacing * geometry.across[:, None] * np.array([[-0.5], [0.5]])
        ends = (joints[:, :, None] + aside[:, :, None]).reshape(-1, 2 * len(aside), 2, 3)
        ends[:, np.setdiff1d(np.arange(2 * len(aside)), self._rods)] = np.nan
        return np.asarray(ends)

    @property
    def _values(self) -> Floats:
        return np.array(list(self.parameters.values()))

    @property
    def _bounds(self) -> Floats:
        return finite_array(list(self.workspace.values()), "the workspace", (None, 2))

    @property
    def _rods(self) -> Ints:
        """The numbers of the rods that exist."""
        paired = self._geometry().across.any(axis=1)
        return np.flatnonzero(np.column_stack([np.ones_like(paired), paired]))

    @property
    def _cranks(self) -> Bools:
        return np.asarray(self._geometry().arm.any(axis=1))

    def _rows(self, value: ArrayLike, name: str) -> Floats:
        return finite_array(value, name, (None, len(self._branch)))

    def _difference(self, encoders: Floats, others: Floats) -> Floats:
        """Of encoder values; a crank's by the shorter way round."""
        turn = 2 * np.pi / self._geometry().scale
        change = encoders - others
        return np.asarray(change - self._cranks * turn * np.round(change / turn))

    def _point(self, values: Floats | None, changes: Mapping[str, float]) -> tuple[_Named, _Named]:
        numbers = self._values if values is None else values
        named = tuple(zip(self.parameters, numbers.tolist(), strict=True))
        return named, tuple({**self.deviations, **changes}.items())

    def _geometry(
        self, values: Floats | None = None, changes: Mapping[str, float] | None = None
    ) -> Geometry:
        """With other values of the parameters, and `changes` to the deviations."""
        return _geometry(self.layout, *self._point(values, changes or {}))

    def _slopes(self, values: Floats, changes: Mapping[str, float]) -> Geometry:
        """The derivatives of `_geometry`, by the values and then by the changes."""
        return _slopes(self.layout, *self._point(values, changes), tuple(changes))

    def _plate(self, geometry: Geometry, poses: Floats) -> tuple[Floats, Floats, Floats]:
        """The plate's joints (n, legs, 3), their derivatives by the pose, and its rotations.

        B = R joint + motion pose, with R = R_k ... R_1. An angle turns B about its own axis as
        the later rotations have left it: dB / d angle_i = (R_k ... R_i+1 axis_i) x (R joint).
        """
        rotation, axes = np.tile(np.eye(3), (len(poses), 1, 1)), {}
        for index, axis in reversed(self._axes.items()):
            axes[index], skew = rotation @ axis, np.cross(np.eye(3), axis)
            angle = poses[:, index, None, None]
            turn = np.eye(3) + np.sin(angle) * skew + (1 - np.cos(angle)) * (skew @ skew)
            rotation = rotation @ turn
        turned, slopes = geometry.joint @ rotation.mT, np.tile(self._motion, (len(poses), 1, 1, 1))
        for index, carried in axes.items():
            slopes[..., index] += np.cross(carried[:, None], turned)
        return turned + np.einsum("lic,nc->nli", self._motion, poses), slopes, rotation

    def _assembled(self, encoders: Floats, starts: Floats) -> Floats:
        with np.errstate(all="ignore"):
            poses = np.nan_to_num(
                self._close(self._geometry(), encoders, starts), posinf=0, neginf=0
            )
            misses = np.abs(self._difference(self.inverse(poses), encoders))
        poses[~(misses.max(axis=1) < 1e-7)] = np.nan
        return poses

    def _close(self, geometry: Geometry, encoders: Floats, poses: Floats) -> Floats:
        """Newton's method on (|B - A|^2 - l^2) / 2 = 0 for each leg, from `poses`."""
        starts, lengths = driven(geometry, encoders)
        for _ in range(30):
            plate, slopes, _ = self._plate(geometry, poses)
            excess = (np.sum((plate - starts) ** 2, axis=2) - lengths**2) / 2
            if not np.any(np.abs(excess) > 1e-14):
                break
            poses = poses - _pose_change(plate - starts, slopes, excess[..., None])[..., 0]
        return poses

    def _joints(
        self, geometry: Geometry, encoders: Floats, near: Floats, slope: Geometry | None = None
    ) -> tuple[Floats, Floats]:
        """Each leg's joints A and B (n, legs, 2, 3), at poses `near` those given.

        With the geometry's `slope`, also their derivatives (n, legs, 2, 3, p). The pose follows
        so that each leg keeps its length: (B - A) . (R d joint + B' d pose - dA) = l dl.
        """
        starts, lengths = driven(geometry, encoders)
        plate, by_pose, rotation = self._plate(geometry, self._close(geometry, encoders, near))
        joints = np.stack([starts, plate], axis=2)
        if slope is None:
            return joints, np.empty(0)
        d_starts, d_lengths = driven_slopes(geometry, slope, encoders)
        d_plate, legs = rotation[:, None] @ slope.joint, plate - starts
        d_excess = (legs[:, :, None] @ (d_plate - d_starts))[:, :, 0]
        d_pose = -_pose_change(legs, by_pose, d_excess - lengths[..., None] * d_lengths)
        return joints, np.stack([d_starts, d_plate + by_pose @ d_pose[:, None]], axis=2)


def _pose_change(legs: Floats, by_pose: Floats, excess: Floats) -> Floats:
    slopes = np.einsum("nli,nlic->nlc", legs, by_pose)
    try:
        return np.asarray(np.linalg.solve(slopes, excess), dtype=float)
    except np.linalg.LinAlgError:  # a singular pose
        return np.asarray(np.linalg.pinv(np.nan_to_num(slopes, posinf=0, neginf=0)) @ excess)


# All factors of a graph ask for the same values in turn.
@lru_cache(maxsize=64)
def _geometry(layout: _Layout, parameters: _Named, deviations: _Named) -> Geometry:
    if deviations:
        return deviated(_geometry(layout, parameters, ()), dict(deviations))
    return geometry_of(layout(**dict(parameters)))


@lru_cache(maxsize=4)
def _slopes(
    layout: _Layout, parameters: _Named, deviations: _Named, varied: tuple[str, ...]
) -> Geometry:
    def stepped(named: _Named, name: str, step: float) -> _Named:
        return tuple((key, value + step * (key == name)) for key, value in named)

    def moved(step: float) -> list[Floats]:
        shapes = [
            _geometry(layout, stepped(parameters, n, step), deviations) for n, _ in parameters
        ]
        shapes += [_geometry(layout, parameters, stepped(deviations, n, step)) for n in varied]
        return [np.stack(part, axis=-1) for part in zip(*shapes, strict=True)]

    pairs = zip(moved(_STEP), moved(-_STEP), strict=True)
    return Geometry(*((a - b) / (2 * _STEP) for a, b in pairs))
