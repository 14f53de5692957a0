"""Camera images of landmarks: flat colours, drawn from far to near."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike, NDArray

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import Camera, Landmark

Colour = Sequence[float]

_SKY, _GROUND, _WALL, _BOARD = (205, 215, 225), (120, 120, 112), (150, 138, 128), (40, 40, 40)
_WALL_HEIGHT, _POLE_HEIGHT, _BOARD_SIZE = 6.0, 4.0, 1.0
_UP = np.array([0.0, 0.0, 1.0])
_SUBPIXEL_BITS = 4


def render_landmarks(
    camera: Camera,
    world_T_body: gtsam.Pose2 | gtsam.Pose3,
    landmarks: Iterable[Landmark],
    *,
    ground: Iterable[tuple[ArrayLike, Colour]] = (),
    walls: Iterable[ArrayLike] = (),
    background: NDArray[np.uint8] | None = None,
    noise: float = 2.0,
    seed: int = 0,
) -> NDArray[np.uint8]:
    """An image (rows, columns, 3) in OpenCV's colour order, from a camera that has its size.

    A landmark with a colour is a pole, a round sign or a painted stripe, as wide as its `width`.
    One without is an edge or a corner of a dark board.

    Args:
        ground: Polygons (n, 2) on the ground in metres, each with its red, green and blue.
        walls: The outlines (n, 2) of buildings, which hide what is behind them.
        background: An image to draw on, instead of bare ground and sky.
        noise: Its standard deviation, in grey levels.

    Raises:
        InputError: If the camera has no size.
    """
    import cv2

    if camera.size is None:
        raise InputError("rendering needs a camera that has its image size")
    body = gtsam.Pose3(world_T_body) if isinstance(world_T_body, gtsam.Pose2) else world_T_body
    pose = body.compose(camera.body_T_camera).matrix()
    image = np.empty((camera.size[1], camera.size[0], 3), np.uint8)
    flat = [(_lifted(corners), colour) for corners, colour in ground]
    if background is None:
        cv2.rectangle(image, (0, 0), camera.size, _SKY[::-1], cv2.FILLED)
        plain = pose[:2, 3] + 1e4 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
        flat.insert(0, (_lifted(plain), _GROUND))
    else:
        image[:] = np.atleast_3d(background)
    upright: list[tuple[Floats, Colour]] = [
        (panel, _WALL) for outline in walls for panel in _panels(_lifted(outline))
    ]
    for mark in landmarks:
        (flat if mark.end else upright).append((_shape(mark, pose), mark.colour or _BOARD))
    upright.sort(key=lambda part: -np.hypot(*(part[0].mean(axis=0) - pose[:3, 3])[:2]))
    for corners, colour in flat + upright:
        if len(pixels := _pixels(camera, (corners - pose[:3, 3]) @ pose[:3, :3])):
            outline = np.rint(pixels * 2**_SUBPIXEL_BITS).astype(np.int32)
            cv2.fillPoly(image, [outline], tuple(colour[::-1]), cv2.LINE_AA, _SUBPIXEL_BITS)
    grain = np.random.default_rng(seed).standard_normal(image.shape[:2], np.float32) * noise
    return np.asarray(cv2.add(image, cv2.merge([grain] * 3), dtype=cv2.CV_8U))


def _lifted(corners: ArrayLike) -> Floats:
    return np.pad(np.asarray(corners, dtype=float), ((0, 0), (0, 1)))


def _panels(outline: Floats) -> Iterable[Floats]:
    """Walls in short pieces, so that their distances order them rightly."""
    for start, end in zip(outline, np.roll(outline, -1, axis=0), strict=True):
        posts = np.linspace(start, end, 2 + int(np.linalg.norm(end - start) / 4))
        for a, b in pairwise(posts):
            yield np.array([a, b, b + _WALL_HEIGHT * _UP, a + _WALL_HEIGHT * _UP])


def _shape(mark: Landmark, world_T_camera: Floats) -> Floats:
    foot = np.array([mark.x, mark.y, 0.0])
    if mark.kind == "point":
        centre, (right, down) = foot + (mark.height or 0.0) * _UP, world_T_camera[:3, :2].T
        if mark.colour and mark.finder != "corner":
            angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)[:, None]
            circle = np.cos(angles) * right + np.sin(angles) * down
            return np.asarray(centre + (mark.width or 0.4) / 2 * circle)
        return np.asarray(centre + _BOARD_SIZE * np.array([0 * right, right, right + down, down]))
    if mark.end:
        along = np.array([*mark.end, 0.0]) - foot
        across = np.cross(_UP, along)
    else:
        along = (mark.height or _POLE_HEIGHT) * _UP
        across = np.cross(foot - world_T_camera[:3, 3], _UP)
    across /= np.linalg.norm(across) or 1.0
    half = (mark.width or 0.1) / 2
    one, other = (-half * across, half * across) if mark.colour else (0.0, _BOARD_SIZE * across)
    return np.array([foot + one, foot + other, foot + along + other, foot + along + one])


def _pixels(camera: Camera, corners: Floats) -> Any:
    """The outline in the image of a polygon in the optical frame."""
    import cv2

    width, height = camera.size or (0, 0)
    wide = 1.3 * max(camera.cx, width - camera.cx) / camera.fx
    tall = 1.3 * max(camera.cy, height - camera.cy) / camera.fy
    for plane in ([1, 0, wide], [-1, 0, wide], [0, 1, tall], [0, -1, tall]):
        inside = corners @ plane - 1e-4
        if (inside <= 0).all():
            return ()
        kept = []
        for i, corner in enumerate(corners):
            if (inside[i - 1] > 0) != (inside[i] > 0):
                kept.append(
                    corner + (corners[i - 1] - corner) * inside[i] / (inside[i] - inside[i - 1])
                )
            if inside[i] > 0:
                kept.append(corner)
        corners = np.array(kept)
    rays, still = corners / corners[:, 2:], np.zeros(3)
    if camera.model == "radtan" and not any(camera.distortion):
        return (rays @ camera.matrix.T)[:, :2]
    rays = np.linspace(rays, np.roll(rays, -1, axis=0), 16, axis=1).reshape(-1, 1, 3)
    lens = cv2.fisheye if camera.model == "fisheye" else cv2
    distortion = np.array(camera.distortion or [0.0] * 4)
    return lens.projectPoints(rays, still, still, camera.matrix, distortion)[0].reshape(-1, 2)
