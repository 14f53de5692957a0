"""Between the map and the image: where a landmark must appear, and what its pixels measure."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
import shapely
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.core.planar import wrap_all
from fgnav.errors import InputError
from fgnav.factors import Camera, Landmark, Sensor, Sighting
from fgnav.uncertainty._polygon import sweep
from fgnav.uncertainty._region import MOST_CORNERS, Region

_NEAREST = 1e-3  # metres in front of the lens
_TALLEST = 1e3  # metres, for a vertical line of unknown height
_PIXEL_OFFSETS = np.array(list(product((0.0, -1.0, 1.0), repeat=2)))
_BOUND_MARGIN = 1.01  # covers what lies between the shifted pixels


@dataclass(frozen=True)
class Window:
    """The pixels `image[top:bottom, left:right]`. `whole` if the image's rim cuts nothing off."""

    left: int
    top: int
    right: int
    bottom: int
    whole: bool = True

    @property
    def area(self) -> int:
        """In pixels."""
        return (self.right - self.left) * (self.bottom - self.top)


class Expecter:
    """Predicts windows and measures pixels, for a camera on a level robot.

    Args:
        camera: With its `size`, and its mounting on a body whose x is ahead and whose z is up.
        pixel_bound: The largest error of a found pixel in u and in v, the robot's tilt included.
        body_height: Of the body's origin above the ground, in metres.

    Raises:
        InputError: The camera has no size.
    """

    def __init__(
        self, camera: Camera, *, pixel_bound: float = 2.0, body_height: float = 0.0
    ) -> None:
        if camera.size is None:
            raise InputError("the Expecter needs a camera that has its image size")
        self._camera, self._size = camera, np.array(camera.size)
        self._bound = positive(pixel_bound, "pixel_bound")
        self._rotation = np.array(camera.body_T_camera.rotation().matrix())
        lifted = camera.body_T_camera.translation() + np.array([0, 0, body_height])
        self._centre = finite_array(lifted, "the camera's position", (3,))
        rim = shapely.box(*[-0.5 - pixel_bound] * 2, *(self._size - 0.5 + pixel_bound))
        rays = camera.normalize(shapely.get_coordinates(rim.segmentize(8)))
        if not np.isfinite(rays).all():  # a wide lens has no ray in the image's corners
            grid = np.stack(np.meshgrid(*(np.linspace(0, n, 100) for n in self._size)), axis=-1)
            rays = np.vstack([rays, camera.normalize(grid.reshape(-1, 2))])
        self._view = shapely.multipoints(rays[np.isfinite(rays[:, 0])]).convex_hull

    def window(self, region: Region, landmark: Landmark, *, margin: float = 0.0) -> Window | None:
        """The window that holds all that the image can show of the landmark; None for nothing.

        It allows for the landmark's uncertainty and width, `pixel_bound`, and `margin` pixels.

        Raises:
            InputError: The landmark is a point without a height.
        """
        points = (self._in_body(region, landmark) - self._centre) @ self._rotation
        ahead = points[:, 2] > _NEAREST
        if not ahead.any():
            return None
        front, back = points[ahead][:, None], points[~ahead][None]
        share = (front[..., 2:] - _NEAREST) / (front[..., 2:] - back[..., 2:])
        points = np.vstack([front[:, 0], (front + share * (back - front)).reshape(-1, 3)])
        rays = points[:, :2] / points[:, 2:]
        outline = shapely.linestrings(np.vstack([rays, rays[:1]])).convex_hull
        seen = outline.intersection(self._view)
        if seen.is_empty:
            return None
        if any(self._camera.distortion):  # straight edges bend
            seen = seen.segmentize(max(4 / self._camera.fx, seen.length / 2000))
        rays = shapely.get_coordinates(seen)
        pixels = self._camera.project(np.column_stack([rays, np.ones(len(rays))]))
        low = np.floor(pixels.min(axis=0) - self._bound - margin)
        high = np.ceil(pixels.max(axis=0) + self._bound + margin) + 1
        whole = bool((low >= 0).all() and (high <= self._size).all())
        left, top, right, bottom = np.clip([low, high], 0, self._size).astype(int).ravel().tolist()
        return Window(left, top, right, bottom, whole) if left < right and top < bottom else None

    def _in_body(self, region: Region, mark: Landmark) -> Floats:
        """Points (n, 3) whose hull holds the landmark as seen from any pose of the region."""
        if mark.kind == "point" and mark.height is None:
            raise InputError(f"landmark {mark.id} needs a height to be looked for in an image")
        slack, (low, high) = mark.uncertainty + mark.width / 2, region.headings
        heights = {
            "vertical": (0.0, (mark.height or _TALLEST) + mark.uncertainty),
            "point": ((mark.height or 0.0) - slack, (mark.height or 0.0) + slack),
            "line": (0.0,),
        }[mark.kind]
        outline = np.vstack(
            [
                sweep(np.zeros((1, 2)), end - region._corners, -high, -low, slack, MOST_CORNERS)
                for end in np.array([(mark.x, mark.y), *([mark.end] if mark.end else [])])
            ]
        )
        return np.vstack([np.column_stack([outline, np.full(len(outline), z)]) for z in heights])

    def sighting(self, time: float, landmark: Landmark, pixels: ArrayLike) -> Sighting | None:
        """What pixels (n, 2) measure, with bounds that follow from `pixel_bound`.

        A point has one pixel, a ground line two, and a vertical line any number. A point too
        near the horizon gives no range. None if the pixels do not even give a bearing.

        Raises:
            InputError: The number of pixels does not fit the landmark's kind.
        """
        count = {"point": 1, "line": 2}.get(landmark.kind)
        found = finite_array(pixels, f"the pixels of {landmark.id}", (count, 2))
        if not len(found):
            raise InputError(f"there are no pixels of {landmark.id}")
        shifted = self._camera.normalize(
            (found[:, None] + self._bound * _PIXEL_OFFSETS).reshape(-1, 2)
        )
        rays = np.column_stack([shifted, np.ones(len(shifted))]) @ self._rotation.T
        with np.errstate(all="ignore"):
            bearings, ranges = self._measure(landmark, rays.reshape(len(found), -1, 3))
            errors = np.abs(wrap_all(bearings - bearings[0]))
            bearing_bound = float(_BOUND_MARGIN * errors.max())
            range_bound = float(_BOUND_MARGIN * np.abs(ranges - ranges[0]).max())
        if not 0 < bearing_bound <= 1:
            return None
        ranged = 0 < range_bound < math.inf
        sensor = Sensor(
            x=float(self._centre[0]),
            y=float(self._centre[1]),
            bearing_bound=bearing_bound,
            range_bound=range_bound if ranged else None,
        )
        distance = float(ranges[0]) if ranged else None
        return Sighting(time, landmark.id, float(bearings[0]), distance, sensor=sensor)

    def _measure(self, mark: Landmark, rays: Floats) -> tuple[Floats, Floats]:
        """Bearings and ranges of rays (pixel, offset, 3); first come the pixels as found."""
        if mark.kind == "line":
            # Both rays and the line lie in one plane, which is cut with the ground.
            normals = np.cross(rays[0][:, None], rays[1][None]).reshape(-1, 3)
            normals *= np.copysign(1.0, normals[0, 2] * self._centre[2])
            across = np.hypot(normals[:, 0], normals[:, 1])
            distances = normals[:, 2] * self._centre[2] / across
            return np.arctan2(normals[:, 1], normals[:, 0]), distances
        flat = rays[..., 0] + 1j * rays[..., 1]
        # Each pixel errs on its own, so each takes the offset that turns it most to either side.
        order = np.angle(flat / flat[:, :1]).argsort(axis=1)[:, [0, -1]]
        ways = np.column_stack([flat[:, 0], np.take_along_axis(flat, order, axis=1)])
        bearings = np.angle((ways / np.abs(ways)).sum(axis=0))
        if mark.kind == "vertical" or mark.height is None:
            return bearings, np.array([np.nan])
        rises = mark.height - self._centre[2] + mark.uncertainty * np.array([[0], [-1], [1]])
        ranges = (rises * np.abs(flat[0]) / rays[0, :, 2]).ravel()
        return bearings, np.where(ranges > 0, ranges, np.nan)
