"""The three kinds of leg, and the one set of arrays that describes them all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError

_NONE = (0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Leg:
    """A carriage on a rail, and rods from it to the plate. Vectors are (3,), in the base frame.

    Attributes:
        origin, direction: The carriage's joint is at `origin + encoder * direction`, in metres.
            `direction` is a unit vector.
        joint: The plate's joint is at `rotation @ joint + motion @ pose`.
        across: The unit vector from rod `a` to rod `b`, which lie half their spacing to either
            side of the joints. None for a single rod, `a`, which runs through them.
        length: Between the two joints, in metres.
        ahead: Whether the carriage is further along `direction` than the plate's joint.
        motion: (3, pose coordinates), independent of the parameters. By default the first three
            coordinates translate the joint.
    """

    origin: ArrayLike
    direction: ArrayLike
    joint: ArrayLike
    across: ArrayLike | None = None
    length: float
    ahead: bool
    motion: ArrayLike | None = None


@dataclass(frozen=True, kw_only=True)
class CrankLeg:
    """An arm that a motor turns, and rods from its tip to the plate. Its encoder gives radians.

    Attributes:
        origin, axis: (3,) each. The arm turns about this point and unit vector, right-handedly.
        arm: (3,), from `origin` to the tip at encoder zero, in metres, at a right angle to `axis`.
        ahead: Whether the arm has turned further than the direction to the plate's joint.
        joint, across, length, motion: As in `Leg`.
    """

    origin: ArrayLike
    axis: ArrayLike
    arm: ArrayLike
    joint: ArrayLike
    across: ArrayLike | None = None
    length: float
    ahead: bool
    motion: ArrayLike | None = None


@dataclass(frozen=True, kw_only=True)
class ExtendingLeg:
    """A strut from a fixed joint to the plate. Its encoder gives metres.

    Attributes:
        origin: (3,), the joint on the base.
        length: Between the two joints at encoder zero. It may be zero or less.
        joint, across, motion: As in `Leg`.
    """

    origin: ArrayLike
    joint: ArrayLike
    across: ArrayLike | None = None
    length: float
    motion: ArrayLike | None = None


AnyLeg = Leg | CrankLeg | ExtendingLeg


class Geometry(NamedTuple):
    """All legs as arrays (legs, 3) or (legs,), or their derivatives with one more axis.

    With the travel x = scale * encoder + zero, a leg's driven joint and its length are

        A(x) = origin + x direction + cos(x) arm + sin(x) quarter,    l(x) = length + x extension.

    `quarter` is the arm a quarter turn on. What a kind of leg does not have is zero.
    """

    origin: Floats
    direction: Floats
    arm: Floats
    quarter: Floats
    joint: Floats
    across: Floats
    length: Floats
    extension: Floats
    scale: Floats
    zero: Floats


def geometry_of(legs: Sequence[AnyLeg]) -> Geometry:
    rows = []
    for leg in legs:
        direction = leg.direction if isinstance(leg, Leg) else _NONE
        crank = (
            (leg.arm, np.cross(np.asarray(leg.axis), np.asarray(leg.arm)))
            if isinstance(leg, CrankLeg)
            else [_NONE] * 2
        )
        across = _NONE if leg.across is None else leg.across
        extension = isinstance(leg, ExtendingLeg)
        rows.append((leg.origin, direction, *crank, leg.joint, across, leg.length, extension, 1, 0))
    return Geometry(*(np.array(column, dtype=float) for column in zip(*rows, strict=True)))


def check_leg(leg: AnyLeg) -> None:
    """Raises `InputError` for a leg that cannot be built."""
    if not isinstance(leg, AnyLeg):
        raise InputError(f"expected a Leg, CrankLeg or ExtendingLeg, not {type(leg).__name__}")
    points: Any = [leg.origin, leg.joint, getattr(leg, "arm", _NONE)]
    arm = finite_array(points, "a leg's vectors", (3, 3))[2]
    given: Any = [getattr(leg, name, None) for name in ("direction", "axis", "across")]
    units = finite_array([x for x in given if x is not None], "a leg's vectors", (None, 3))
    if not np.allclose(np.linalg.norm(units, axis=1), 1, rtol=0, atol=1e-9):
        raise InputError("a leg's direction, axis and across must be unit vectors")
    if isinstance(leg, ExtendingLeg):
        finite_array(leg.length, "a leg's length", ())
    else:
        positive(leg.length, "a leg's length")
    if isinstance(leg, CrankLeg):
        positive(float(np.linalg.norm(arm)), "the length of a crank's arm")
        if abs(arm @ units[0]) > 1e-9:
            raise InputError("a crank's arm must be at a right angle to its axis")


def driven(geometry: Geometry, encoders: Floats) -> tuple[Floats, Floats]:
    """A(x) (n, legs, 3) and l(x) (n, legs)."""
    g, x = geometry, (geometry.scale * encoders + geometry.zero)[..., None]
    joints = g.origin + x * g.direction + np.cos(x) * g.arm + np.sin(x) * g.quarter
    return joints, g.length + x[..., 0] * g.extension


def driven_slopes(geometry: Geometry, slope: Geometry, encoders: Floats) -> tuple[Floats, Floats]:
    """The derivatives (n, legs, 3, p) and (n, legs, p) of `driven`, from the geometry's."""
    g, d, x = geometry, slope, (geometry.scale * encoders + geometry.zero)[..., None]
    d_x, cos, sin = encoders[..., None] * d.scale + d.zero, np.cos(x), np.sin(x)
    velocity = g.direction - sin * g.arm + cos * g.quarter
    d_joints = d.origin + x[..., None] * d.direction + velocity[..., None] * d_x[:, :, None]
    if g.arm.any():
        d_joints += cos[..., None] * d.arm + sin[..., None] * d.quarter
    return d_joints, d.length + g.extension[:, None] * d_x


def with_lags(slope: Geometry, lags: Floats, added: Floats) -> Geometry:
    """`slope` with further columns, for unknowns that change the travel by `lags` (n, legs, j).

    `added` (n, legs) is what they have added to the encoder values: no scale applies to it.
    """
    blank = (np.zeros((*part.shape[:-1], lags.shape[2])) for part in slope)
    wider = Geometry(*(np.concatenate(pair, axis=-1) for pair in zip(slope, blank, strict=True)))
    zero = slope.zero - added[..., None] * slope.scale
    return wider._replace(zero=np.concatenate([zero, lags], axis=2))


def encoders_for(geometry: Geometry, branch: Floats, plate: Floats) -> Floats:
    """(n, legs): what brings each leg to its joint in `plate` (n, legs, 3); NaN out of reach.

    With d = joint - origin, |d - A(x)| = l(x) gives

        on a rail    x = d.direction +- sqrt(length^2 - |d|^2 + (d.direction)^2)
        on a crank   2 (d.arm cos x + d.quarter sin x) = |d|^2 + |arm|^2 - length^2
        extending    x = |d| - length
    """
    g, d = geometry, plate - geometry.origin
    along, c, s, squared = (
        np.sum(d * other, axis=2) for other in (g.direction, g.arm, g.quarter, d)
    )
    with np.errstate(all="ignore"):
        rail = along + branch * np.sqrt(g.length**2 - squared + along**2)
        cosine = (squared + np.sum(g.arm**2, axis=1) - g.length**2) / (2 * np.hypot(c, s))
        crank = (np.arctan2(s, c) + branch * np.arccos(cosine) + np.pi) % (2 * np.pi) - np.pi
    kinds = [g.extension > 0, g.arm.any(axis=1)]
    x = np.select(kinds, [np.sqrt(squared) - g.length, crank], rail)
    x[np.isnan(x).any(axis=1)] = np.nan
    return np.asarray((x - g.zero) / g.scale)
