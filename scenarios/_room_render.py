"""A furnished room, drawn by casting rays at textured boxes."""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Floats, finite_array, inlined, kernel, positive
from fgnav.errors import InputError

FIELD_OF_VIEW = math.radians(60)
CAMERA_HEIGHT = 0.8

_WALLS = [[-3.0, -3.0, 0.0], [4.0, 4.0, 2.6]]
_TEXELS, _TEXEL, _LEVELS = 1024, 0.008, 6
_WRAP = _TEXELS - 1
_RAYS = 12  # for a pixel on an outline, each in a row and a column of its own


class Room:
    """A room from -3 to 4 m in x and y, with z up. The square from 0 to 1 m is clear, and boxes
    stand all round it, 1.7 to 3.2 m from its centre."""

    def __init__(self, seed: int = 0) -> None:
        rng = np.random.default_rng([seed, 0])
        boxes = [np.array(_WALLS)]
        for index in range(21):
            bearing = (index + rng.uniform(-0.3, 0.3)) * math.tau / 21
            distance = (1.9, 3.0, 2.4)[index % 3] + rng.uniform(-0.2, 0.2)
            centre = 0.5 + distance * np.array([math.cos(bearing), math.sin(bearing)])
            half, top = rng.uniform(0.1, 0.25, 2), rng.uniform(0.25, 0.6) * distance
            boxes.append(np.array([[*(centre - half), 0.0], [*(centre + half), top]]))
        self._boxes = np.array(boxes)
        # For each face: where its patch of the texture begins, and how bright it is.
        self._faces = rng.uniform([0, 0, 0.55], [_TEXELS, _TEXELS, 1.0], (len(boxes), 6, 3))
        self._texture = _texture(rng)

    def render(
        self,
        x: float,
        y: float,
        heading: float,
        *,
        height: float = CAMERA_HEIGHT,
        tilt: float = 0.0,
        size: tuple[int, int] = (320, 240),
        focal: float | None = None,
        light: float = 0.3,
        noise: float = 2.0,
        seed: int | np.random.Generator = 0,
    ) -> NDArray[np.uint8]:
        """The grey image of a pinhole camera whose principal point is the image's centre.

        Args:
            x, y, height: Where the camera is, in metres. From outside, it sees through near walls.
            heading, tilt: Its optical axis, in radians anticlockwise from x and up from level.
            size: Width and height in pixels.
            focal: In pixels; by default the view is 60 degrees wide.
            light: From 0 to 1: how much the lamp's place, its power and the camera's gamma vary.
            noise: The sigma of a pixel, in grey levels.
            seed: Draws the light and the noise.

        Raises:
            InputError: If an argument is out of its range.
        """
        finite_array([x, y, height, heading, tilt], "the camera's pose", (5,))
        if min(size) < 1 or not 0 <= light <= 1 or not 0 <= noise < np.inf:
            raise InputError("a picture needs a positive size, light from 0 to 1 and noise >= 0")
        focal = focal_length(size[0]) if focal is None else positive(focal, "the focal length")
        rng = np.random.default_rng(seed)
        ahead = np.array([math.cos(heading), math.sin(heading), math.tan(tilt)]) * math.cos(tilt)
        right = np.array([math.sin(heading), -math.cos(heading), 0.0])
        axes = np.array([right / focal, np.cross(ahead, right) / focal, ahead])
        eye = np.array([x, y, height], dtype=float)
        change = light * rng.uniform(-1, 1, 4)
        lamp = np.array([0.5 + 3 * change[0], 0.5 + 3 * change[1], 2.4])
        image = np.empty(size[::-1], np.float32)
        outlines = _outlines(self._boxes, eye, axes, size)
        _draw(image, eye, axes, lamp, self._boxes, outlines, self._faces, self._texture)
        image = cv2.GaussianBlur(image, (3, 3), 0.5)  # the lens
        image = 255 * (image * (1 + 0.8 * float(change[2]))) ** (0.8 * math.exp(change[3] / 2))
        image += noise * rng.standard_normal(image.shape, np.float32)
        return np.asarray(np.rint(image).clip(0, 255), np.uint8)


def focal_length(width: int) -> float:
    return width / 2 / math.tan(FIELD_OF_VIEW / 2)


def _texture(rng: np.random.Generator) -> NDArray[np.float32]:
    """Panels, discs and stripes on a plain ground, ever more blurred for ever farther surfaces."""
    canvas = np.full((_TEXELS, _TEXELS), 170, np.uint8)
    for reach in np.sort(rng.uniform(2.5, 8, 420) ** 2)[::-1]:
        centre, shade = rng.integers(0, _TEXELS, 2), int(rng.integers(30, 256))
        corner = (centre + reach * rng.uniform(0.5, 2, 2) * rng.choice([-1, 1], 2)).astype(int)
        match rng.integers(4):
            case 0:
                cv2.circle(canvas, centre.tolist(), int(reach / 2), shade, -1, cv2.LINE_AA)
            case 1:
                cv2.line(canvas, centre.tolist(), corner.tolist(), shade, 4, cv2.LINE_AA)
            case _:
                cv2.rectangle(canvas, centre.tolist(), corner.tolist(), shade, -1)
    sharp = canvas.astype(np.float32) / 255
    return np.array([cv2.GaussianBlur(sharp, (0, 0), 0.5 * 2**n) for n in range(_LEVELS)])


def _outlines(boxes: Floats, eye: Floats, axes: Floats, size: tuple[int, int]) -> Floats:
    """For each box, the least and the greatest pixel (u, v) that it can cover."""
    corners = boxes[:, np.array(list(np.ndindex(2, 2, 2))), [0, 1, 2]]
    seen = (corners - eye) @ np.linalg.inv(axes)
    pixels = seen[..., :2] / np.maximum(seen[..., 2:], 1e-9) + (np.array(size) - 1) / 2
    outlines = np.stack([pixels.min(axis=1) - 1, pixels.max(axis=1) + 1], axis=1)
    outlines[(seen[..., 2] <= 0).all(axis=1)] = -9
    return outlines


@kernel
def _draw(
    image: NDArray[np.float32],
    eye: Floats,
    axes: Floats,
    lamp: Floats,
    boxes: Floats,
    outlines: Floats,
    faces: Floats,
    texture: NDArray[np.float32],
) -> None:
    """One ray a pixel; then many where a neighbour shows another face, to smooth the outlines."""
    rows, columns = image.shape
    shown = np.empty((rows, columns), np.int64)
    near, ray = np.zeros(len(boxes), np.int64), np.empty(3)
    pitch = math.hypot(axes[0, 0], axes[0, 1])
    for rays in (1, _RAYS):
        for u in range(columns):
            count = 1
            for box in range(1, len(boxes)):
                if outlines[box, 0, 0] <= u <= outlines[box, 1, 0]:
                    near[count] = box
                    count += 1
            for v in range(rows):
                if rays > 1 and (
                    shown[max(v - 1, 0), u] == shown[min(v + 1, rows - 1), u] == shown[v, u]
                    and shown[v, max(u - 1, 0)] == shown[v, min(u + 1, columns - 1)] == shown[v, u]
                ):
                    continue
                total = 0.0
                for sample in range(rays):
                    across, down = u + 0.5 - columns / 2, v + 0.5 - rows / 2
                    if rays > 1:
                        across += (sample + 0.5) / _RAYS - 0.5
                        down += (sample * 5 % _RAYS + 0.5) / _RAYS - 0.5
                    for axis in range(3):
                        ray[axis] = across * axes[0, axis] + down * axes[1, axis] + axes[2, axis]
                    face, depth = _hit(eye, ray, boxes, near, count)
                    if rays == 1:
                        shown[v, u] = face
                    if face >= 0:
                        total += _shade(eye, ray, depth, face, pitch, lamp, faces, texture)
                image[v, u] = total / rays


@inlined
def _hit(
    eye: Floats, ray: Floats, boxes: Floats, near: NDArray[np.int64], count: int
) -> tuple[int, float]:
    """The first face on the ray, or -1, and its depth. Box 0 is the room, seen from within."""
    face, depth = -1, 1e30
    inverse = (1 / (ray[0] + 1e-30), 1 / (ray[1] + 1e-30), 1 / (ray[2] + 1e-30))
    for index in range(count):
        box, enter, leave, enter_axis, leave_axis = near[index], -1e30, 1e30, 0, 0
        for axis in range(3):
            one = (boxes[box, 0, axis] - eye[axis]) * inverse[axis]
            other = (boxes[box, 1, axis] - eye[axis]) * inverse[axis]
            if min(one, other) > enter:
                enter, enter_axis = min(one, other), axis
            if max(one, other) < leave:
                leave, leave_axis = max(one, other), axis
        reach, axis = (enter, enter_axis) if box else (leave, leave_axis)
        if (enter < leave) & (reach > 0) & (reach < depth):
            face, depth = 6 * box + 2 * axis + (ray[axis] > 0), reach
    return face, depth


@inlined
def _shade(
    eye: Floats,
    ray: Floats,
    depth: float,
    face: int,
    pitch: float,
    lamp: Floats,
    faces: Floats,
    texture: NDArray[np.float32],
) -> float:
    """The brightness a (0.4 + 8 max(n . l, 0) / (8 + d^2)) of the point that a ray hits.

    The albedo a is trilinear in the texture's pyramid, n is the face's normal, and l and d are the
    direction and the distance to the lamp.
    """
    box, side = face // 6, face % 6
    axis = side // 2
    first, second = (1 if axis == 0 else 0), (1 if axis == 2 else 2)
    point = (eye[0] + depth * ray[0], eye[1] + depth * ray[1], eye[2] + depth * ray[2])
    s = point[first] / _TEXEL + faces[box, side, 0] + _TEXELS
    t = point[second] / _TEXEL + faces[box, side, 1] + _TEXELS
    i, j, a, b = int(s) & _WRAP, int(t) & _WRAP, s - int(s), t - int(t)
    k, m = (i + 1) & _WRAP, (j + 1) & _WRAP
    footprint = depth * pitch / (_TEXEL * math.sqrt(abs(ray[axis]) + 1e-9))
    level = 0
    while footprint > 2 and level < _LEVELS - 2:
        footprint, level = footprint / 2, level + 1
    blend, albedo = min(max(footprint - 1, 0.0), 1.0), 0.0
    for at, share in ((level, 1 - blend), (level + 1, blend)):
        left = (1 - b) * texture[at, i, j] + b * texture[at, i, m]
        right = (1 - b) * texture[at, k, j] + b * texture[at, k, m]
        albedo += share * ((1 - a) * left + a * right)
    squared = (lamp[0] - point[0]) ** 2 + (lamp[1] - point[1]) ** 2 + (lamp[2] - point[2]) ** 2
    facing = (lamp[axis] - point[axis]) * (-1 if ray[axis] > 0 else 1) / math.sqrt(squared)
    return float(albedo * faces[box, side, 2] * (0.4 + max(facing, 0.0) * 8 / (8 + squared)))
