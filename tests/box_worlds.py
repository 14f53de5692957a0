"""Rooms of boxes on a floor, ray-cast into depth and textured images. The world has z up."""

import cv2
import gtsam
import numpy as np

from fgnav.factors import Camera, Trajectory

OPTICAL = gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
_NOISE = np.random.default_rng(0).uniform(0, 255, (256, 256)).astype(np.float32)


def mounted(height=1.0, pitch=0.0, left=0.0, roll=0.0, **lens):
    mounting = gtsam.Pose3(gtsam.Rot3.Ypr(0, pitch, roll) * OPTICAL, [0, left, height])
    return Camera(130, 130, 99.5, 74.5, size=(200, 150), body_T_camera=mounting, **lens)


def walk(rows):
    """Rows of x, y and heading, five to a second."""
    poses = [gtsam.Pose3(gtsam.Pose2(*row)).matrix() for row in rows]
    return Trajectory(np.arange(len(poses)) / 5, np.array(poses))


def cast(camera, world_T_body, boxes):
    """The grey image and the depths of `boxes` (n, 2, 3), each its low and its high corner."""
    pose = world_T_body @ camera.body_T_camera.matrix()
    rays = camera.normalize(np.indices(camera.size).T.reshape(-1, 2))
    rays = (rays @ pose[:3, :2].T + pose[:3, 2]).T + 1e-12
    depths, places = np.full(rays.shape[1], np.inf), np.zeros_like(rays)
    for box in np.array(boxes, float):
        times = (box - pose[:3, 3])[..., None] / rays
        enter, leave = np.minimum(*times).max(axis=0), np.maximum(*times).min(axis=0)
        hit = (enter > 0) & (enter <= leave) & (enter < depths)
        depths[hit] = enter[hit]
        places[:, hit] = enter[hit] * rays[:, hit] + (pose[:3, 3] - box[0])[:, None]
    shape, (x, y, z) = camera.size[::-1], places
    u, v = (np.float32(9 * a % 255).reshape(shape) for a in (x + 0.7 * z, y - 0.9 * z))
    image = cv2.remap(_NOISE, u, v, cv2.INTER_LINEAR).astype(np.uint8)
    return image, np.where(depths < np.inf, depths, 0).reshape(shape)


FLOOR = [(-9, -9, -1), (30, 9, 0)]
WALLS = [[(8, -9, 0), (9, 9, 3)], [(-9, 3, 0), (9, 4, 3)], [(-9, -4, 0), (9, -3, 3)]]
