"""What the extent of the images says against a camera's calibration."""

from collections.abc import Iterator

import numpy as np

from fgnav.solvers import Reason
from fgnav.vision._scene import Scene

# A real lens has its principal point within a twentieth of the image's size from the middle. A crop
# may move it on one axis; a calibration for another size moves it on both, the same way.
_OFF_MIDDLE = 0.14
# Tracks need not reach the far borders. Only a point that they hardly pass is then too far out.
_BEYOND_TRACKS = 0.9
_LEAST_PIXELS, _MOST_PIXELS = 500, 20_000


def lens_reasons(scene: Scene) -> Iterator[Reason]:
    """On a straight drive a wrong principal point leaves no residual, yet it bends each turn."""
    store, camera = scene.store, scene.camera
    rays = store.rays[: store.size][store.sensor[: store.size] == 0]
    if len(rays) < _LEAST_PIXELS:
        return
    pixels = camera.project(np.insert(rays[:: len(rays) // _MOST_PIXELS + 1], 2, 1.0, axis=1))
    low, high = np.nanquantile(pixels, [0.001, 0.999], axis=0)
    if (low < -_OFF_MIDDLE * high).any():
        return  # the pixels are not counted from a corner
    size = np.maximum(high, camera.size or 1)
    shares = np.array([camera.cx, camera.cy]) / size
    furthest = 0.5 + _OFF_MIDDLE if camera.size else _BEYOND_TRACKS
    if (shares < 0.5 - _OFF_MIDDLE).all() or (shares > furthest).all():
        finding = (
            f"its principal point ({camera.cx:.0f}, {camera.cy:.0f}) is far from the middle of "
            f"images that span {size[0]:.0f} x {size[1]:.0f} pixels"
        )
        advice = "check that the calibration is for images of this size"
        yield Reason("doubtful", "camera", finding, advice)
