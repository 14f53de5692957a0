"""A cylinder's two edge planes and its axis: each from the other, with their noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.errors import InputError
from fgnav.factors._camera import Camera
from fgnav.factors._rods import RodAxes, RodEdges

# The first two rays of a rod graze one of its edges, and the last two the other.
SIDES = np.array([1.0, 1.0, -1.0, -1.0])
_TINY = 1e-30


@dataclass(frozen=True)
class Sights:
    """Observed rods in the one form that the factors take: four grazing rays each.

    Attributes:
        views: (m,) the number of the pose in which each was seen.
        encoders: (m, legs).
        rays: (m, 4, 3) unit vectors in the optical frame.
        outward: (m, 3) points from the axis towards the first edge.
        whitening: (m, 4, 4) for the rays' angles from their edge planes.
        pixel: (m, 4) the angle of one pixel across the edge; zero if no image is known.
        lasting: (m,) `RodEdges.bias_sigma`, over the median sigma of that pose's edges.
        lens: (m, 4, 4) the miss from a unit error of the camera's focal length, principal point
            (x and y) and radial distortion, in focal lengths; zero if no image is known.
        approach: (m, legs) the sign of each actuator's last move; zero before its first.
    """

    views: Ints
    encoders: Floats
    rods: Ints
    rays: Floats
    outward: Floats
    whitening: Floats
    pixel: Floats
    lasting: Floats
    lens: Floats
    approach: Floats

    def __len__(self) -> int:
        return len(self.rods)

    def __getitem__(self, which: Any) -> "Sights":
        return Sights(*(array[which] for array in vars(self).values()))

    @property
    def edge_sigmas(self) -> Floats:
        """(m, 4): each ray's stated sigma, as an angle; zero if no image is known."""
        stated = np.diagonal(self.whitening, axis1=1, axis2=2)
        return np.divide(1, stated, out=np.zeros_like(stated), where=self.pixel > 0)

    def weighted(self, weights: Floats) -> "Sights":
        return replace(self, whitening=self.whitening * weights[:, None, None])

    @staticmethod
    def joined(parts: Sequence["Sights"]) -> "Sights":
        return Sights(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


def unit(vectors: Any) -> Any:
    return vectors / np.sqrt(dot(vectors, vectors))[..., None]


def dot(a: Any, b: Any) -> Any:
    return np.einsum("...i,...i->...", a, b)


def misses(ends: Any, radius: Any, sights: Sights) -> Any:
    """(..., m, 4): the sine of each ray's angle from the edge plane of the rod `ends` (m, 2, 3).

    With the axis's nearest point f and its moment m = f x along, the two edge planes have the
    unit normals (sqrt(|f|^2 - r^2) m -+ r f) / |f|^2. A miss is the ray's product with that.
    """
    start, along = ends[..., 0, :], unit(ends[..., 1, :] - ends[..., 0, :])
    foot = start - dot(start, along)[..., None] * along
    moment = np.cross(start, along)
    moment *= np.sign(dot(moment.real, sights.outward))[..., None]
    squared = dot(foot, foot)[..., None]
    tangent = np.sqrt(np.where(squared.real > radius.real**2, squared - radius**2, 0))
    sideways, forward = (dot(sights.rays, vector[..., None, :]) for vector in (moment, foot))
    return (tangent * sideways - SIDES * radius * forward) / squared


def miss_slopes(ends: Floats, radius: float, sights: Sights) -> Floats:
    """(m, 4, 7): the derivatives of `misses` by both ends and the radius, by complex steps."""
    steps = 1j * _TINY * np.eye(7)
    moved = misses(ends + steps[:, :6].reshape(7, 1, 2, 3), radius + steps[:, 6:, None], sights)
    return np.asarray(moved.imag.transpose(1, 2, 0) / _TINY)


def grazing(points: Floats, directions: Floats, radius: float) -> tuple[Floats, Floats]:
    """Where rays graze rods beside `points` (m, k, 3) of their axes: (m, 2, k, 3), and outward."""
    foot = points[:, 0] - dot(points[:, 0], directions)[:, None] * directions
    sine = radius / np.linalg.norm(foot, axis=1, keepdims=True)
    outward = unit(np.cross(foot, directions))
    aside, back = np.sqrt(1 - sine**2) * outward, sine * unit(foot)
    normals = np.stack([aside - back, -aside - back], axis=1)
    return points[:, None] + radius * normals[:, :, None], outward


def pixel_rays(camera: Camera, pixels: Floats) -> Floats:
    """Unit rays (..., 3) through pixels (..., 2)."""
    flat = camera.normalize(pixels.reshape(-1, 2))
    return np.asarray(unit(np.insert(flat, 2, 1.0, axis=1)).reshape(*pixels.shape[:-1], 3))


def sights_of_edges(view: RodEdges, camera: Camera) -> Sights:
    """NaN marks a rod whose pixels make no two planes."""
    nudges = np.array([[0, 0], [0.01, 0], [0, 0.01]])[:, None, None]
    rays, *nudged = pixel_rays(camera, view.pixels.reshape(-1, 4, 2) + nudges)
    normals = _edge_normals(rays)
    by_u, by_v = (dot(np.repeat(normals, 2, axis=1), other) / 0.01 for other in nudged)
    pixel = np.hypot(by_u, by_v)
    whitening = np.eye(4) / (pixel * np.repeat(view.sigmas, 2, axis=1))[..., None]
    outward = unit(normals[:, 0] - normals[:, 1])
    u, v = np.moveaxis(view.pixels.reshape(-1, 4, 2) - [camera.cx, camera.cy], 2, 0)
    radial, squared = by_u * u + by_v * v, (u / camera.fx) ** 2 + (v / camera.fy) ** 2
    lens = np.stack([radial, by_u * camera.fx, by_v * camera.fy, radial * squared], axis=2)
    lasting = np.full(len(rays), view.bias_sigma / np.median(view.sigmas) if len(rays) else 0.0)
    lens, still = SIDES[:, None] * lens, np.zeros((len(rays), len(view.encoders)))
    return Sights(*_labels(view), rays, outward, whitening, pixel, lasting, lens, still)


def sights_of_axes(view: RodAxes, radius: float) -> Sights:
    """NaN marks a rod that the camera would be inside."""
    count = len(view.rods)
    spread = 0.2 * np.linalg.norm(view.points, axis=1)[:, None, None] * np.array([[-1], [1]])
    points = view.points[:, None] + spread * view.directions[:, None]
    touching, outward = grazing(points, view.directions, radius)
    rays = unit(touching.reshape(count, 4, 3))
    blank = np.zeros((count, 4, 4)), np.zeros((count, 4)), np.zeros(count), np.zeros((count, 4, 4))
    sights = Sights(*_labels(view), rays, outward, *blank, np.zeros((count, len(view.encoders))))
    slopes = _axis_slopes(view.points, view.directions, radius, sights)
    sound = np.isfinite(rays).all(axis=(1, 2))
    try:
        root = np.linalg.cholesky((slopes @ view.covariances @ slopes.mT)[sound])
    except np.linalg.LinAlgError:
        raise InputError("the covariance of an axis must be positive across that axis") from None
    sights.whitening[sound] = np.linalg.inv(root)
    return sights


def lines_of(sights: Sights, radius: float) -> tuple[Floats, Floats]:
    """Each axis as a point amid the part that was seen, and a direction.

    The outward normals of the edge planes sum to -2 sin(a) times the unit vector towards the
    axis, which is `radius` / sin(a) away.
    """
    normals = _edge_normals(sights.rays)
    towards = -normals.sum(axis=1) / 2
    foot = radius * towards / dot(towards, towards)[:, None]
    directions = unit(np.cross(normals[:, 0] - normals[:, 1], towards))
    middle = sights.rays.sum(axis=1)
    along = dot(middle, directions) * dot(foot, foot) / dot(middle, foot)
    return foot + along[:, None] * directions, directions


def line_covariances(points: Floats, directions: Floats, radius: float, sights: Sights) -> Floats:
    """(m, 6, 6) of the points and directions that `lines_of` gave."""
    gain = np.linalg.pinv(sights.whitening @ _axis_slopes(points, directions, radius, sights))
    return np.asarray(gain @ gain.mT)


def _axis_slopes(points: Floats, directions: Floats, radius: float, sights: Sights) -> Floats:
    slopes = miss_slopes(np.stack([points, points + directions], axis=1), radius, sights)
    return np.concatenate([slopes[..., :3] + slopes[..., 3:6], slopes[..., 3:6]], axis=2)


def _edge_normals(rays: Floats) -> Floats:
    """(m, 2, 3), each pointing away from the other edge."""
    pairs = rays.reshape(-1, 2, 2, 3)
    normals = unit(np.cross(pairs[:, :, 0], pairs[:, :, 1]))
    return np.asarray(-normals * np.sign(dot(normals, pairs[:, ::-1].sum(axis=2)))[..., None])


def _labels(view: RodEdges | RodAxes) -> tuple[Ints, Floats, Ints]:
    count = len(view.rods)
    return np.zeros(count, np.int64), np.tile(view.encoders, (count, 1)), view.rods
