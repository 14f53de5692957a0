"""Lays a path on measurements of position."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats

_INLIER = 2.5  # times the median miss
_ROUNDS = 4


class Positions(NamedTuple):
    """(n,) times; (n, 3) points in the world and the same on the body; and (n,) sigmas."""

    times: Floats
    points: Floats
    levers: Floats
    sigmas: Floats

    @staticmethod
    def of(measurements: Iterable[Any]) -> "Positions | None":
        rows = sorted(
            ((m.time, *m.position) for m in measurements if m.position), key=lambda r: r[0]
        )
        return Positions(*map(np.array, zip(*rows, strict=True))) if rows else None


class Alignment(NamedTuple):
    """A point p of the path goes to `move * (scale p)`.

    Attributes:
        middle: That of the positions which fit.
        misses: (n,), the distance of each from the path.
        noise: Their sigma: as stated, or as the misses show it.
        turn_sigma: Of the turn across the path, with one independent position a second.
    """

    move: gtsam.Pose3
    scale: float
    middle: Floats
    misses: Floats
    noise: float
    turn_sigma: float


def align(
    poses: Floats, positions: Positions, *, metric: bool, level: bool, upright: float = 0.0
) -> Alignment:
    """For poses (n, 4, 4) at the positions' times, of which a few may be wrong.

    Args:
        level: Whether the path is only turned about z.
        upright: The least weight, in metres, with which a straight path's body stays upright.
    """
    times, measured, levers, sigmas = positions
    own, arms = poses[:, :3, 3], np.einsum("nij,nj->ni", poses[:, :3, :3], levers)
    if metric:  # the lever is then part of the path, and shows the heading in a turn on the spot
        own, arms = own + arms, np.zeros_like(arms)
    kept, rotation = np.ones(len(own), dtype=bool), np.eye(3)
    for _ in range(_ROUNDS):
        points = measured - arms @ rotation.T
        a, b = own[kept] - own[kept].mean(axis=0), points[kept] - points[kept].mean(axis=0)
        scale = 1.0 if metric or not a.any() else float(np.linalg.norm(b) / np.linalg.norm(a))
        rotation = _heading(a, b) if level else _rotation(scale * a, b, upright)
        offsets = points - scale * own @ rotation.T
        shift = offsets[kept].mean(axis=0)
        misses = np.linalg.norm(offsets - shift, axis=1)
        kept = misses <= _INLIER * np.median(misses) + 1e-9
    axes = slice(2 if level else 3)
    across = np.linalg.norm((offsets - shift)[:, axes], axis=1)
    noise = float(max(np.median(sigmas), np.median(across)))
    radius = scale * math.sqrt(np.mean(np.sum(a[:, axes] ** 2, axis=1)))
    count = min(kept.sum(), np.ptp(times) + 1)
    turn_sigma = min(noise / (radius * math.sqrt(count) + 1e-300), math.pi)
    move = gtsam.Pose3(gtsam.Rot3(rotation), shift)
    return Alignment(move, scale or 1.0, points[kept].mean(axis=0), misses, noise, turn_sigma)


def _heading(own: Floats, measured: Floats) -> Floats:
    """The turn about z by arg sum(conj(a) b), with both paths' x and y as complex numbers."""
    turn = np.vdot(own[:, 0] + 1j * own[:, 1], measured[:, 0] + 1j * measured[:, 1])
    return np.asarray(gtsam.Rot3.Rz(np.angle(turn)).matrix())


def _rotation(own: Floats, measured: Floats, least_weight: float) -> Floats:
    """A straight path leaves the roll open; the body then starts upright. If that would make a
    level path a climb, it looks straight down instead, as a drone's camera does."""
    climbs = [np.sum(each[:, 2] ** 2) > np.sum(each[:, :2] ** 2) for each in (own, measured)]
    weight = max(0.03 * float(np.linalg.norm(measured)) + 1e-3, least_weight)
    world = np.array([[1e-4, 0, 0], [0, 0, 1]]) * weight
    body = np.array([[0, 0, 1e-4], [-1, 0, 0]]) * weight if climbs == [True, False] else world
    u, _, vt = np.linalg.svd(np.vstack([measured, world]).T @ np.vstack([own, body]))
    return np.asarray(u * [1, 1, np.linalg.det(u @ vt)] @ vt)
