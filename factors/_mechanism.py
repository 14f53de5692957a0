"""Parallel mechanisms with linear actuators on the base and parallelogram legs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, Ints, finite_array, positive
from fgnav.errors import InputError

_STEP = 1e-5


@dataclass(frozen=True, kw_only=True)
class Leg:
    """A carriage on a rail, and two parallel rods from it to the plate, in the base frame.

    The carriage's joint is at `origin + encoder * direction`, the plate's at
    `joint + motion @ pose`. The rods `a` and `b` lie half their spacing to either side of these.

    Attributes:
        direction: The rail's unit vector.
        across: The unit vector from rod `a` to rod `b`.
        ahead: Whether the carriage is further along `direction` than the plate's joint.
        motion: (3, pose coordinates), independent of the parameters. By default the first three
            coordinates translate the joint.
    """

    origin: ArrayLike
    direction: ArrayLike
    joint: ArrayLike
    across: ArrayLike
    length: float
    ahead: bool
    motion: ArrayLike | None = None


class _Geometry(NamedTuple):
    """All legs' fields as arrays, or their derivatives with a last axis of parameters."""

    origin: Floats
    direction: Floats
    joint: Floats
    across: Floats
    length: Floats


@dataclass(frozen=True, eq=False)
class Mechanism:
    """A machine with as many legs as its pose has coordinates.

    Attributes:
        layout: Takes the parameters by name and returns the legs.
        parameters: Their values, in metres or radians.
        workspace: The range of each pose coordinate, by name. The first three are the position.
    """

    layout: Callable[..., Sequence[Leg]]
    parameters: Mapping[str, float]
    workspace: Mapping[str, tuple[float, float]] = field(kw_only=True)
    rod_radius: float = field(kw_only=True)
    rod_spacing: float = field(kw_only=True)
    _motion: Floats = field(init=False, repr=False)
    _branch: Floats = field(init=False, repr=False)

    def __post_init__(self) -> None:
        positive(self.rod_radius, "the rod radius")
        positive(self.rod_spacing, "the rod spacing")
        values = finite_array(list(self.parameters.values()), "the parameters", (None,))
        named = dict(zip(self.parameters, values.tolist(), strict=True))
        legs = self.layout(**named)
        if len(legs) != len(self._bounds) or len(legs) < 3:
            raise InputError(
                f"{len(legs)} legs cannot drive {len(self._bounds)} pose coordinates: "
                "there must be as many, and at least three"
            )
        for leg in legs:
            positive(leg.length, "a leg's length")
            vectors: Any = [leg.origin, leg.joint, leg.direction, leg.across]
            sizes = np.linalg.norm(finite_array(vectors, "a leg's vectors", (4, 3)), axis=1)
            if not np.allclose(sizes[2:], 1, rtol=0, atol=1e-9):
                raise InputError("a leg's direction and across must be unit vectors")
        motions: Any = [np.eye(3, len(legs)) if x.motion is None else x.motion for x in legs]
        object.__setattr__(self, "parameters", named)
        object.__setattr__(self, "_motion", finite_array(motions, "motion", (None, 3, len(legs))))
        object.__setattr__(self, "_branch", np.array([1.0 if x.ahead else -1.0 for x in legs]))

    def with_parameters(self, changes: Mapping[str, float]) -> "Mechanism":
        """The same machine with other values for some or all parameters."""
        if unknown := [name for name in changes if name not in self.parameters]:
            known = ", ".join(self.parameters)
            raise InputError(f"the mechanism has no parameter {unknown[0]!r}; it has {known}")
        return replace(self, parameters={**self.parameters, **changes})

    def inverse(self, poses: ArrayLike) -> Floats:
        """The encoder values (n, legs) at poses (n, legs); NaN for a pose out of reach."""
        geometry = self._geometry(self._values)
        reach = self._plate(geometry, self._rows(poses, "poses")) - geometry.origin
        along = np.sum(reach * geometry.direction, axis=2)
        slack = geometry.length**2 - np.sum(reach**2, axis=2) + along**2
        slack[(slack < 0).any(axis=1)] = np.nan
        return np.asarray(along + self._branch * np.sqrt(slack))

    def direct(self, encoders: ArrayLike) -> Floats:
        """The poses (n, legs) at encoder values (n, legs); NaN where the legs cannot close.

        Of the ways to assemble the machine, this is the one of the workspace's centre.
        """
        readings = self._rows(encoders, "encoder values")
        centre = np.tile(self._bounds.mean(axis=1), (len(readings), 1))
        poses = np.nan_to_num(self._close(self._geometry(self._values), readings, centre))
        poses[~(np.abs(self.inverse(poses) - readings).max(axis=1) < 1e-7)] = np.nan
        return poses

    def rod_ends(self, encoders: ArrayLike) -> Floats:
        """(n, rods, 2, 3): the joint centres of rods 1a, 1b, 2a..., the carriage's first."""
        readings, count = self._rows(encoders, "encoder values"), 2 * len(self._branch)
        poses = np.repeat(self.direct(readings), count, axis=0)
        rods = np.tile(np.arange(count), len(readings))
        each = np.repeat(readings, count, axis=0)
        ends, _ = self._ends(self._values, self.rod_spacing, each, poses, rods, derive=False)
        return ends.reshape(len(readings), count, 2, 3)

    @property
    def _values(self) -> Floats:
        return np.array(list(self.parameters.values()))

    @property
    def _bounds(self) -> Floats:
        return finite_array(list(self.workspace.values()), "the workspace", (None, 2))

    def _rows(self, value: ArrayLike, name: str) -> Floats:
        return finite_array(value, name, (None, len(self._branch)))

    def _geometry(self, values: Floats) -> _Geometry:
        return _geometry(self.layout, tuple(self.parameters), tuple(values.tolist()))

    def _plate(self, geometry: _Geometry, poses: Floats) -> Floats:
        return np.asarray(geometry.joint + np.einsum("lic,nc->nli", self._motion, poses))

    def _close(self, geometry: _Geometry, encoders: Floats, poses: Floats) -> Floats:
        """Newton's method on the legs' squared lengths, from `poses`."""
        carriages = geometry.origin + encoders[..., None] * geometry.direction
        for _ in range(30):
            legs = self._plate(geometry, poses) - carriages
            excess = (np.sum(legs**2, axis=2) - geometry.length**2) / 2
            if not np.any(np.abs(excess) > 1e-14):
                break
            poses = poses - self._pose_change(legs, excess[..., None])[..., 0]
        return poses

    def _pose_change(self, legs: Floats, excess: Floats) -> Floats:
        slopes = np.einsum("nli,lic->nlc", legs, self._motion)
        try:
            return np.asarray(np.linalg.solve(slopes, excess), dtype=float)
        except np.linalg.LinAlgError:  # a singular pose
            return np.asarray(np.linalg.pinv(np.nan_to_num(slopes)) @ excess)

    def _ends(
        self,
        values: Floats,
        spacing: float,
        encoders: Floats,
        near: Floats,
        rods: Ints,
        *,
        derive: bool,
    ) -> tuple[Floats, Floats]:
        """The ends (m, 2, 3) of one rod for each row of `encoders`, whose pose is `near`.

        With `derive`, also their derivatives (m, 2, 3, parameters + 1), the spacing's last.
        """
        geometry = self._geometry(values)
        carriages = geometry.origin + encoders[..., None] * geometry.direction
        plate = self._plate(geometry, self._close(geometry, encoders, near))
        own, side = (np.arange(len(rods)), rods // 2), (rods % 2 - 0.5)[:, None, None]
        aside = side * geometry.across[own[1], None]
        ends = np.stack([carriages[own], plate[own]], axis=1) + spacing * aside
        if not derive:
            return ends, np.empty(0)
        slope = _slopes(self.layout, tuple(self.parameters), tuple(values.tolist()))
        d_carriages = slope.origin + encoders[..., None, None] * slope.direction
        # The pose follows the parameters so that every leg keeps its length.
        legs = plate - carriages
        d_excess = np.einsum("nli,nlip->nlp", legs, slope.joint - d_carriages)
        d_pose = -self._pose_change(legs, d_excess - geometry.length[:, None] * slope.length)
        d_plate = slope.joint[own[1]] + self._motion[own[1]] @ d_pose
        d_ends = np.stack([d_carriages[own], d_plate], axis=1)
        d_ends += spacing * side[..., None] * slope.across[own[1], None]
        return ends, np.concatenate([d_ends, np.repeat(aside, 2, axis=1)[..., None]], axis=3)


# All factors of a graph ask for the same values in turn.
@lru_cache(maxsize=32)
def _geometry(
    layout: Callable[..., Sequence[Leg]], names: tuple[str, ...], values: tuple[float, ...]
) -> _Geometry:
    legs = layout(**dict(zip(names, values, strict=True)))
    return _Geometry(
        *(np.array([getattr(leg, name) for leg in legs], dtype=float) for name in _Geometry._fields)
    )


@lru_cache(maxsize=4)
def _slopes(
    layout: Callable[..., Sequence[Leg]], names: tuple[str, ...], values: tuple[float, ...]
) -> _Geometry:
    def moved(sign: int) -> list[Floats]:
        points = (np.array(values) + sign * _STEP * np.eye(len(values))).tolist()
        shapes = [_geometry(layout, names, tuple(point)) for point in points]
        return [np.stack(part, axis=-1) for part in zip(*shapes, strict=True)]

    return _Geometry(*((a - b) / (2 * _STEP) for a, b in zip(moved(1), moved(-1), strict=True)))
