"""How cylinders look to a camera: their outlines. The lens is OpenCV's."""

import cv2
import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Camera


def image_size(camera: Camera) -> tuple[int, int]:
    return camera.size or (round(2 * camera.cx), round(2 * camera.cy))


def _coefficients(camera: Camera) -> Floats:
    return np.array(camera.distortion or [0.0] * 4)


def project(camera: Camera, points: Floats) -> Floats:
    lens = cv2.fisheye if camera.model == "fisheye" else cv2
    still = np.zeros(3), np.zeros(3), np.eye(3), _coefficients(camera)
    flat = lens.projectPoints(points.reshape(-1, 1, 3), *still)[0].reshape(*points.shape[:-1], 2)
    return np.asarray(flat @ camera.matrix[:2, :2].T + [camera.cx, camera.cy])


def unproject(camera: Camera, pixels: Floats) -> Floats:
    flat = (pixels - [camera.cx, camera.cy]) @ np.linalg.inv(camera.matrix[:2, :2]).T
    arguments = flat.reshape(-1, 1, 2), np.eye(3), _coefficients(camera)
    if camera.model == "fisheye":
        return np.asarray(cv2.fisheye.undistortPoints(*arguments).reshape(pixels.shape))
    exactly = (cv2.TERM_CRITERIA_COUNT, 100, 0)
    # OpenCV 5 has merged the two functions.
    undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
    return np.asarray(undistort(*arguments, R=None, P=None, criteria=exactly).reshape(pixels.shape))


def outline(ends: Floats, radius: float, shares: Floats) -> Floats:
    """(n, 2, k, 3): the points on both edges of rods (n, 2, 3), at shares (n, k) of the length."""
    span = ends[:, 1] - ends[:, 0]
    axis = span / np.linalg.norm(span, axis=1, keepdims=True)
    to_eye = np.cross(axis, np.cross(axis, ends[:, 0]))
    distance = np.linalg.norm(to_eye, axis=1, keepdims=True)
    angles = np.arccos(np.minimum(radius / distance, 1))[:, None] * [[1], [-1]]
    toward, aside = (to_eye / distance)[:, None], np.cross(axis, to_eye / distance)[:, None]
    surface = radius * (np.cos(angles) * toward + np.sin(angles) * aside)
    centres = ends[:, :1] + shares[..., None] * span[:, None]
    return np.asarray(centres[:, None] + surface[:, :, None])


def edge_pixels(camera: Camera, ends: Floats, radius: float) -> Floats:
    """(n, 2, 2, 2): both ends of the visible part of each edge; NaN for a rod out of view."""
    shares = np.linspace(0.08, 0.92, 22)
    points = outline(ends, radius, np.tile(shares, (len(ends), 1)))
    pixels, size = project(camera, points), image_size(camera)
    # Beyond the corners' rays, the lens's polynomial can fold points back into the image.
    corners = unproject(camera, np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]]) * size)
    ahead = np.hypot(points[..., 0], points[..., 1]) < np.hypot(*corners.T).max() * points[..., 2]
    seen = (ahead & np.all((pixels > 0) & (pixels < size), axis=3)).all(axis=1)
    extremes = np.column_stack(
        [seen.argmax(axis=1), len(shares) - 1 - seen[:, ::-1].argmax(axis=1)]
    )
    chosen = np.take_along_axis(pixels, extremes[:, None, :, None], axis=2)
    return np.where((seen.sum(axis=1) >= 4)[:, None, None, None], chosen, np.nan)


def in_camera(base_T_camera: gtsam.Pose3, points: Floats) -> Floats:
    return np.asarray((points - base_T_camera.translation()) @ base_T_camera.rotation().matrix())
