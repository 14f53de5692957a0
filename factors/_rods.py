"""What a camera measures of a machine's rods in one pose."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, Ints, finite_array, positive
from fgnav.errors import InputError


def rod_name(rod: int) -> str:
    """`1a`, `1b`, `2a`... for the rods 0, 1, 2..."""
    return f"{rod // 2 + 1}{'ab'[rod % 2]}"


@dataclass(frozen=True, eq=False, init=False)
class RodEdges:
    """The two edge lines of each rod that is seen in one pose.

    Attributes:
        encoders: (legs,) in metres, or radians for a crank.
        rods: (n,) numbers: 0 and 1 are leg 1's rods `a` and `b`, 2 and 3 leg 2's, and so on.
        pixels: (n, 2, 2, 2): for each rod and edge, two pixels on it, still distorted.
            The order of the edges and of their pixels does not matter.
        sigmas: (n, 2): the noise of those pixels for each edge; one number serves for all.
        bias_sigma: The error, in pixels, that a typical edge keeps from pose to pose, as from its
            shading or its background; one with a larger sigma has more. A calibration allows for
            at least this much, and for more if it finds more.
        name: What messages call the pose; by default its position, from 1.
        unseen: For rods that were looked for in vain, the reason.

    Raises:
        InputError: A shape is wrong, a number is not finite, or a rod is named twice.
    """

    encoders: Floats
    rods: Ints
    pixels: Floats
    sigmas: Floats = field(kw_only=True)
    bias_sigma: float = field(kw_only=True)
    name: str = field(kw_only=True)
    unseen: Mapping[int, str] = field(kw_only=True)

    def __init__(
        self,
        encoders: ArrayLike,
        rods: ArrayLike,
        pixels: ArrayLike,
        *,
        sigmas: ArrayLike = 0.1,
        bias_sigma: float = 0.0,
        name: str = "",
        unseen: Mapping[int, str] | None = None,
    ) -> None:
        count = _fill(self, encoders, rods, name=name, unseen=dict(unseen or {}))
        vars(self).update(bias_sigma=bias_sigma and positive(bias_sigma, "bias_sigma"))
        noise = np.full((count, 2), sigmas) if np.ndim(sigmas) == 0 else sigmas
        vars(self).update(
            pixels=_rows(pixels, "pixels", count, 2, 2, 2), sigmas=_rows(noise, "sigmas", count, 2)
        )
        if np.any(self.sigmas <= 0):
            raise InputError("the sigmas of edges must be positive")


@dataclass(frozen=True, eq=False, init=False)
class RodAxes:
    """The axis of each rod that is seen in one pose, in the camera's optical frame.

    Attributes:
        encoders, rods, name: As in `RodEdges`.
        points: (n, 3) in metres, one on each axis.
        directions: (n, 3), made unit vectors. Their signs do not matter.
        covariances: (n, 6, 6) of the point and the unit direction; only what lies across the
            axis counts. By default 1 mm and 1 mrad.

    Raises:
        InputError: As for `RodEdges`, or a direction is zero.
    """

    encoders: Floats
    rods: Ints
    points: Floats
    directions: Floats
    covariances: Floats = field(kw_only=True)
    name: str = field(kw_only=True)

    def __init__(
        self,
        encoders: ArrayLike,
        rods: ArrayLike,
        points: ArrayLike,
        directions: ArrayLike,
        *,
        covariances: ArrayLike | None = None,
        name: str = "",
    ) -> None:
        count = _fill(self, encoders, rods, name=name)
        along = _rows(directions, "directions", count, 3)
        if not np.all(sizes := np.linalg.norm(along, axis=1, keepdims=True)):
            raise InputError("the direction of an axis must not be zero")
        noise = np.tile(1e-6 * np.eye(6), (count, 1, 1)) if covariances is None else covariances
        vars(self).update(
            points=_rows(points, "points", count, 3),
            directions=along / sizes,
            covariances=_rows(noise, "covariances", count, 6, 6),
        )


View = RodEdges | RodAxes


def require_rods(view: View, existing: Ints) -> None:
    for rod in np.setdiff1d(view.rods, existing).tolist():
        raise InputError(f"there is no rod {rod_name(rod)}: that leg has a single rod, a")


def _fill(view: View, encoders: ArrayLike, rods: ArrayLike, **others: Any) -> int:
    readings, ids = finite_array(encoders, "encoders", (None,)), np.asarray(rods)
    if ids.ndim != 1 or (ids.size and ids.dtype.kind not in "iu"):
        raise InputError("rods must be a sequence of integers")
    if len(set(ids.tolist())) < len(ids) or np.any((ids < 0) | (ids >= 2 * len(readings))):
        raise InputError(f"rods must be distinct and from 0 to {2 * len(readings) - 1}, not {ids}")
    vars(view).update(encoders=readings, rods=ids.astype(np.int64), **others)
    return len(ids)


def _rows(value: ArrayLike, name: str, count: int, *shape: int) -> Floats:
    array = finite_array(value, name, (None, *shape))
    if len(array) != count:
        raise InputError(f"there are {count} rods but {len(array)} {name}")
    return array
