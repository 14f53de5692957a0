"""Drives through the rendered corridor."""

import zlib

import numpy as np

from fgnav.factors import Camera
from fgnav.scenarios._corridor import drive

CAMERA = Camera(92, 92, 63.5, 47.5)


def photographs(scene, poses, *, light=0.1):
    """Each drive has noise of its own: the same noise twice would be recognised."""
    rng = np.random.default_rng(zlib.crc32(np.round(poses, 6).tobytes()))
    return [scene.render(*p, size=(128, 96), focal=92, light=light, seed=rng) for p in poses]


def second_pass(start, count, seed=0):
    """At a changing speed, weaving by 0.35 m and looking about by 3 degrees."""
    distances = start + np.cumsum(0.3 + 0.1 * np.sin(np.arange(count) / 9))
    poses = drive(distances, aside=0.35 * np.sin(distances / 2.3))
    poses[:, 2] += np.random.default_rng(seed).normal(0, 0.05, count)
    return poses


def misses(fixes, poses):
    """The accepted fixes' distances from the truth."""
    pairs = zip(fixes, poses, strict=True)
    return np.array([np.linalg.norm(f.position - p[:2]) for f, p in pairs if f.accepted])
