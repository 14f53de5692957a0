"""No kernel compiles or loads once a run has begun. Only a fresh process can show that."""

import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import gtsam
import numpy as np
from numba.core.dispatcher import Dispatcher

from fgnav.io.internal import first_camera
from fgnav.scenarios import aerial, hall, laboratory
from fgnav.vision import FeatureTracker, VisualNavigator, navigate


def signatures():
    modules = [module for name, module in sys.modules.items() if name.startswith("fgnav.")]
    kernels = {k for module in modules for k in vars(module).values() if isinstance(k, Dispatcher)}
    return {(kernel.__name__, str(each)) for kernel in kernels for each in kernel.signatures}


@contextmanager
def no_new_kernels():
    ready = signatures()
    yield
    assert signatures() == ready, signatures() - ready


def run_on_tracks():
    flight = aerial(1, features=120, odometry_position_sigma=3, odometry_rotation_sigma=0.05)
    navigator = VisualNavigator(flight.camera, pixel_sigma=0.5)
    with no_new_kernels():
        assert sum(each.returned for each in navigate(navigator, flight.frames[:25]).estimates) > 20
        navigator.triangulate()
    world = hall(0, seconds=3, features=60, rest=0.3)
    for cameras, options in ((1, {"lag": 1.0}), (2, {"method": "lba-classic", "keyframes": True})):
        navigator = VisualNavigator(world.rig[:cameras], pixel_sigma=0.5, **options)
        with no_new_kernels():
            navigate(navigator, world.frames if cameras == 2 else map(first_camera, world.frames))


def run_on_images():
    lab = laboratory(0, frames=16)
    images, beside = list(lab.images()), gtsam.Pose3(gtsam.Rot3(), [0.1, 0, 0])
    rig = lab.camera, replace(lab.camera, body_T_camera=beside)
    tracker = FeatureTracker(rig, features=150, mask=np.ones_like(images[0]))
    with no_new_kernels():
        for time, image in enumerate([*images, *images[2:4]]):
            right, depth = np.roll(image, -12, axis=1), np.ones(image.shape)
            tracker.add_image(time, image, others=[right], depth=depth, turn=gtsam.Rot3())
    assert tracker.recognized


def test_no_kernel_compiles_or_loads_during_a_run_with_a_loop():
    result = subprocess.run([sys.executable, __file__], capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    run_on_images()
    run_on_tracks()
