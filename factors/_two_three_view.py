"""The two-view and three-view factors, for one match or for many among the same views."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors._camera import Camera
from fgnav.factors._constraints import sampson_rows
from fgnav.factors._residual import PythonFactor
from fgnav.factors._views import Views, pixel_weights, rays_of


class _SampsonFactor(PythonFactor):
    _VIEWS: int

    def __init__(
        self,
        keys: Sequence[int],
        pixels: Sequence[ArrayLike],
        camera: Camera,
        *,
        pixel_sigma: float = 1.0,
    ) -> None:
        if not len(keys) == len(pixels) == self._VIEWS:
            raise InputError(f"{type(self).__name__} needs {self._VIEWS} keys and sets of pixels")
        per_view = [rays_of(camera, view) for view in pixels]
        if len({len(view) for view in per_view}) != 1:
            raise InputError("every view needs the same number of pixels")
        rays = np.stack(per_view, axis=1)
        views, weights = Views(keys, camera), pixel_weights(camera, pixel_sigma)
        error = partial(_error, views, rays, weights)
        super().__init__(gtsam.noiseModel.Unit.Create(len(rays)), views.keys, error)


def _error(
    views: Views, rays: Floats, weights: Floats, _factor: Any, values: gtsam.Values, slots: Any
) -> Floats:
    residuals, jacobian = sampson_rows(views.poses(values), rays, weights)
    if slots is not None:
        views.hand_over(jacobian.T.reshape(-1, 6, len(rays)), slots)
    return residuals


class TwoViewFactor(_SampsonFactor):
    """The epipolar constraint `q_k . (t_kl x q_l) = 0`, divided by its sigma.

    Args:
        keys: Two `Pose3` keys of the body.
        pixels: For each view, one pixel (2,) or the pixels of n matches (n, 2).
    """

    _VIEWS = 2


class ThreeViewFactor(_SampsonFactor):
    """The constraint that carries scale from one baseline to the next, divided by its sigma.

    `(q_l x q_k) . (q_m x t_lm) - (q_k x t_kl) . (q_m x q_l) = 0`

    Args:
        keys: Three `Pose3` keys of the body, k, l and m.
        pixels: For each view, one pixel (2,) or the pixels of n matches (n, 2).
    """

    _VIEWS = 3
