"""How far away a box is: by its measured depth, its foot on the ground, and its size."""

import math
from dataclasses import dataclass, replace
from statistics import median
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Camera, Detection, TargetSize
from fgnav.factors.internal import BOX_ERROR, rays_of

_REMEMBERED = 15  # boxes, whose median gives a target's size
_LEARNT_SPREAD = 0.04
_SIZE_ERROR = 0.1  # a box whose height in metres is less sure than this share teaches nothing
_SURFACE_NOISE = 0.01  # the share by which the visible surface's depth changes from box to box
_STEEPEST_VIEW = math.sin(math.radians(45))  # from higher up, a box's bottom edge is not its foot
# A centre is half a thickness behind the near side, to this share of a stated or a guessed one.
_STATED_THICKNESS, _GUESSED_THICKNESS = 0.25, 0.35
# In shares of a box's height: the largest thickness that is guessed, and how far behind its near
# side a body's visible surface is.
_THICKEST, _RELIEF = 1.5, 0.2


class Depth(NamedTuple):
    """Metres, with two errors as shares of them: this box's own, and one common to all boxes."""

    value: float
    noise: float
    common: float = 0.0

    @property
    def variance(self) -> float:
        return self.noise**2 + self.common**2

    def agrees(self, other: "Depth") -> bool:
        return math.log(self.value / other.value) ** 2 < 9 * (self.variance + other.variance)


class Plane(NamedTuple):
    """The ground as a camera sees it: its normal, the camera's height, and that height's sigma."""

    up: Floats
    height: float
    sigma: float


@dataclass(frozen=True)
class Box:
    """A detection, with the rays (x / z, y / z, 1) of its centre and its foot.

    Attributes:
        height, width: As tangents; 0 if the detection has none.
    """

    detection: Detection
    ray: Floats
    foot: Floats
    height: float
    width: float

    @staticmethod
    def of(detection: Detection, camera: Camera) -> "Box":
        (u, v), a, b = detection.pixel, detection.box_width or 0.0, detection.box_height or 0.0
        pixels = [(u, v), (u, v - b / 2), (u, v + b / 2), (u - a / 2, v), (u + a / 2, v)]
        if not np.isfinite(rays := camera.normalize(pixels)).all():
            # A wide lens may have no ray for an edge; the detection then counts as a point.
            rays = np.repeat(rays_of(camera, detection.pixel), len(pixels), axis=0)
        centre, top, foot, left, right = rays.tolist()
        height, width = math.dist(top, foot), math.dist(left, right)
        return Box(detection, np.array([*centre, 1]), np.array([*foot, 1]), height, width)

    @property
    def noise(self) -> float:
        """Of its height, as a share."""
        return math.hypot(self.detection.sigma / (self.detection.box_height or math.inf), BOX_ERROR)

    @property
    def is_sharp(self) -> bool:
        return self.noise < _SIZE_ERROR

    @property
    def measured(self) -> Depth | None:
        if (depth := self.detection.depth) is None:
            return None
        return Depth(depth, math.hypot((self.detection.depth_sigma or 0.0) / depth, _SURFACE_NOISE))

    def stands_on(self, plane: Plane) -> bool:
        """Whether it is seen from the side, so that its bottom edge is on the ground."""
        return bool(self.height and -(plane.up @ self.ray) < _STEEPEST_VIEW * math.hypot(*self.ray))

    def by_foot(self, plane: Plane) -> Depth | None:
        descent, sigma = -float(plane.up @ self.foot), self.noise * self.height
        if descent < 3 * sigma or plane.height < 3 * plane.sigma:  # at the horizon
            return None
        return Depth(plane.height / descent, sigma / descent, plane.sigma / plane.height)

    def by_size(self, size: TargetSize) -> Depth:
        return Depth(size.height / self.height, self.noise, size.spread)


@dataclass(frozen=True)
class Shape:
    """What a target's boxes have shown of its size, in metres.

    Attributes:
        stated: The typical size of its class, or the user's.
        heights: Those of its last boxes whose depth was measured.
        width: That of its last box.
    """

    stated: TargetSize | None = None
    heights: tuple[float, ...] = ()
    width: float | None = None

    @property
    def size(self) -> TargetSize | None:
        if not self.heights:
            return self.stated
        spread = math.hypot(_LEARNT_SPREAD, _SIZE_ERROR / len(self.heights))
        return TargetSize(median(self.heights), spread=spread)

    def range_of(self, box: Box, plane: Plane | None) -> tuple[Depth | None, "Shape"]:
        """The distance to the centre, by all cues; and the shape after this box.

        A measured depth that does not fit the size is that of something in front, or behind.
        """
        shape, measured = replace(self, stated=box.detection.size or self.stated), box.measured
        slenderness = min(box.width, _THICKEST * box.height)  # on average as deep as it is wide
        if measured:
            half = shape.stated.thickness / measured.value / 2 if shape.stated else slenderness / 2
            measured = measured._replace(
                value=measured.value / (1 + min(_RELIEF * box.height, half))
            )
        if measured and box.height and math.hypot(measured.noise, box.noise) < _SIZE_ERROR:
            fits_class = shape.stated is None or measured.agrees(box.by_size(shape.stated))
            heights = (*shape.heights, measured.value * box.height)[-_REMEMBERED:]
            shape = replace(shape, heights=heights) if fits_class else shape
        sized = box.by_size(size) if box.height and (size := shape.size) else None
        if measured and sized and not measured.agrees(sized):
            measured = None
        foot = box.by_foot(plane) if plane and box.stands_on(plane) else None
        if not (cues := [cue for cue in (measured, foot, sized) if cue]):
            return None, shape
        total = sum(1 / cue.variance for cue in cues)
        weighted = [(1 / cue.variance / total, cue) for cue in cues]
        depth = math.exp(sum(weight * math.log(cue.value) for weight, cue in weighted))
        if shape.stated is not None:
            thickness, doubt = shape.stated.thickness, _STATED_THICKNESS
        else:
            thickness, doubt = depth * slenderness, _GUESSED_THICKNESS
        near = depth * math.hypot(*box.ray)
        distance = near + thickness / 2
        noise = math.hypot(*(weight * cue.noise for weight, cue in weighted)) * near / distance
        common = math.hypot(*(w * cue.common * near for w, cue in weighted), doubt * thickness)
        return Depth(distance, noise, common / distance), replace(
            shape, width=depth * box.width or None
        )
