"""Calls each kernel once on made-up data, so that none compiles or loads in the middle of a run.

A live robot cannot wait seconds at its first loop. The calls go through the code that a run uses,
since Numba compiles again for any other type or memory layout.
"""

from collections.abc import Sequence
from functools import cache

import gtsam
import numpy as np

from fgnav.core.arrays import median_of
from fgnav.core.garbage import collect_early
from fgnav.factors import Camera
from fgnav.factors.internal import (
    best_step,
    corrected,
    independent_normal_equations,
    joint_normal_equations,
)
from fgnav.solvers import Smoother, Transaction
from fgnav.vision import _light as light
from fgnav.vision._corners import Corners, Picture
from fgnav.vision._depth import depths_at
from fgnav.vision._descriptors import describe, match
from fgnav.vision._detection import corners
from fgnav.vision._noise import NoiseModel
from fgnav.vision._places import Places
from fgnav.vision._resection import Sightings, innovations, resect
from fgnav.vision._rotation import pure_rotation
from fgnav.vision._scene import Scene
from fgnav.vision._shutter import flow_field
from fgnav.vision._stereo import Stereo

_SIDE = 64  # pixels
_LEFT = Camera(_SIDE, _SIDE, _SIDE / 2, _SIDE / 2)
_RIGHT = Camera(
    *(_SIDE, _SIDE, _SIDE / 2, _SIDE / 2), body_T_camera=gtsam.Pose3(gtsam.Rot3(), np.eye(3)[0])
)


def warm_up_navigator(cameras: Sequence[Camera], method: str) -> None:
    _use_lenses(cameras)
    _use_geometry(classic=method == "lba-classic")


def warm_up_tracker(cameras: Sequence[Camera], *, stereo: bool) -> None:
    _use_lenses(cameras)
    _use_images(stereo=stereo)


def _use_lenses(cameras: Sequence[Camera]) -> None:
    for camera in cameras:
        camera.normalize(camera.project([[0, 0, 1]]))


@cache
def _use_geometry(*, classic: bool) -> None:
    """A camera moves sideways past a few points, for more views than a block may keep."""
    scene, values = Scene([_LEFT], 1.0, 1.0, Smoother()), gtsam.Values()
    store, points = scene.store, np.random.default_rng(0).uniform(2, 4, (8, 3))
    slots, last = store.slots(np.arange(len(points))), light.EARLIER_VIEWS + 1
    sensors = np.zeros_like(slots)
    for frame in range(last + 1):
        pose = gtsam.Pose3(gtsam.Rot3(), np.array([0.1 * frame, 0, 0]))
        scene.keys.append(frame)
        scene.set_pose(frame, pose.matrix())
        values.insert(frame, pose)
        rays = (points - pose.translation())[:, :2] / points[:, 2:]
        store.append(frame, slots, rays, 0 * rays, sensors, np.full(len(slots), frame > 0))
    seen = Sightings(scene.points(store.active[slots]), rays, sensors)
    innovations(seen, scene.rig, resect(seen, scene.rig, scene.pose(last), np.ones(6))[0])

    median_of(pure_rotation(rays, rays)[1])
    best_step(np.eye(2), rays[:2])
    flow_field(rays, rays, rays)
    gathered, changes = store.gather_until(slice(0, store.size)), Transaction()
    chosen = light.choose_views(scene, gathered, last)
    for equations in [joint_normal_equations] + [independent_normal_equations] * classic:
        light.Light(scene, equations, learns=False).extend(changes, last, gathered, chosen)
    changes.factors[0].linearize(values)
    poses = scene.poses(gathered.frames)
    NoiseModel().learn(poses, gathered.tracks, scene.rig, 1.0, gathered.frames)
    corrected(gathered.tracks, 1, np.zeros(6))
    store.forget(gathered, chosen[gathered.tracks.views], light.EARLIER_VIEWS)
    store.join(slots[:0])
    collect_early()


@cache
def _use_images(*, stereo: bool) -> None:
    """Corners in noise are followed, recognised and matched in the same image."""
    picture = Picture(np.random.default_rng(0).integers(0, 256, (_SIDE, _SIDE), np.uint8))
    image, followed, places = picture.full, Corners(), Places()
    pixels = corners(image, np.ones_like(image), followed.pixels, 40, 5.0)
    followed.add(image, np.arange(len(pixels)), pixels)
    followed.moved(picture, picture, 1, pixels)
    median_of(pure_rotation(pixels, pixels)[1])
    depths_at(image.astype(np.float32), pixels, image.shape, 1.0)
    view = describe(image, followed.ids, pixels)
    match(view, view)
    places.add(view)
    places.candidates(view, set(), 1)
    if stereo:
        Stereo((_LEFT, _RIGHT), image.shape, picture.step).match(picture, picture, pixels)
