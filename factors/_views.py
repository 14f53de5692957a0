"""The poses of a camera at several keys: what all multi-view factors start from."""

from collections.abc import Sequence
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors._camera import Camera


class Views:
    """Turns body poses into camera poses, and camera Jacobians into body Jacobians."""

    def __init__(self, keys: Sequence[int], camera: Camera) -> None:
        self.keys = [int(key) for key in keys]
        if len(set(self.keys)) != len(self.keys):
            raise InputError("the views of a constraint must be different poses")
        mount = camera.body_T_camera
        self._mount = None if mount.equals(_IDENTITY, 0.0) else mount.matrix()
        self._adjoint = None if self._mount is None else mount.inverse().AdjointMap()

    def poses(self, values: gtsam.Values) -> Floats:
        """(m, 4, 4) matrices `world_T_camera`."""
        bodies = np.array([values.atPose3(key).matrix() for key in self.keys])
        return bodies if self._mount is None else np.asarray(bodies @ self._mount)

    def hand_over(self, transposed: Floats, slots: Any) -> None:
        """Give GTSAM the Jacobians, from their transposes (m, 6, rows) for camera steps."""
        if self._adjoint is not None:
            transposed = self._adjoint.T @ transposed
        for index, block in enumerate(transposed.transpose(0, 2, 1)):
            slots[index] = block


_IDENTITY = gtsam.Pose3()


def pixel_weights(camera: Camera, pixel_sigma: float) -> Floats:
    """What turns a difference of normalised coordinates into sigmas."""
    sigma = positive(pixel_sigma, "pixel_sigma")
    return np.array([camera.fx / sigma, camera.fy / sigma])


def rays_of(camera: Camera, pixels: Any) -> Floats:
    """Normalised coordinates (n, 2) of one pixel or of many."""
    points = finite_array(np.atleast_2d(pixels), "pixels", (None, 2))
    return require_rays(camera.normalize(points), points)


def require_rays(rays: Floats, points: Floats) -> Floats:
    if len(lost := np.flatnonzero(np.isnan(rays[:, 0]))):
        raise InputError(f"pixel {points[lost[0]].tolist()} lies outside the lens model's range")
    return rays
