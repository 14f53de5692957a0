"""One factor for any number of feature tracks, with as many rows as its poses have unknowns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, positive
from fgnav.errors import InputError
from fgnav.factors._camera import Camera
from fgnav.factors._joint import joint_normal_equations
from fgnav.factors._points import Tracks
from fgnav.factors._relative import evaluate, extent, relative_poses, square_root
from fgnav.factors._residual import PythonFactor
from fgnav.factors._views import Views, pixel_weights, rays_of

NormalEquations = Callable[[Floats, Tracks, Floats, float, float], tuple[Floats, Floats, float]]

# Below this parallax, in sigmas, the views have no extent to which scale could be tied.
_LEAST_PARALLAX = 10.0


@dataclass
class TrackModel:
    """The tracks of a factor, and their quadratic model from the last visit to the features."""

    views: Views
    tracks: Tracks
    weights: Floats
    typical_inverse_depth: float
    spread: float
    tolerance: float
    normal_equations: NormalEquations = joint_normal_equations
    _fit: tuple[Floats, Floats, bool] | None = None

    def visit(self, poses: Floats) -> tuple[Floats, Floats, bool]:
        """Fit the model at these camera poses."""
        typical = self.typical_inverse_depth
        root = square_root(
            *self.normal_equations(poses, self.tracks, self.weights, typical, self.spread)
        )
        reference = relative_poses(poses)
        parallax = extent(reference) * (typical or 1e100) * self.weights[0]
        self._fit = reference, root, bool(parallax > _LEAST_PARALLAX)
        return self._fit

    def __call__(self, _factor: Any, values: gtsam.Values, slots: Any) -> Floats:
        poses = self.views.poses(values)
        fit = self._fit or self.visit(poses)
        offsets, residual, jacobian = evaluate(poses, *fit, slots is not None)
        if self.tolerance < np.inf and self._has_moved(offsets, fit[0]):
            _, residual, jacobian = evaluate(poses, *self.visit(poses), slots is not None)
        if slots is not None:
            self.views.hand_over(jacobian, slots)
        return residual

    def _has_moved(self, offsets: Floats, reference: Floats) -> bool:
        turned, shifted = np.abs(offsets).reshape(-1, 2, 3).max(axis=(0, 2))
        return bool(turned > self.tolerance or shifted > self.tolerance * extent(reference))


class TrackFactor(PythonFactor):
    def __init__(self, model: TrackModel) -> None:
        keys = model.views.keys
        super().__init__(gtsam.noiseModel.Unit.Create(6 * len(keys) - 5), keys, model)
        self._model = model


class MultiViewFactor(TrackFactor):
    """All two- and three-view constraints of many tracks, with bundle adjustment's accuracy.

    Each track's constraints are whitened together and linearised at its corrected pixels. The
    rows are reduced to `6 * poses - 5`, and the features are visited again only when the
    relative poses have moved.

    Args:
        keys, track_ids, pixels: One entry for each observation: the body's `Pose3` key, the
            track, and the pixel (n, 2).
        robust: Whether each track gets a weight that falls when it does not fit. Start near
            the solution then, or good tracks will look wrong.
        scene_depth: A typical distance to the points. It keeps the factor sound where the
            views have no parallax, and has no effect where they have.
        tolerance: The relative motion, in radians and as a share of the baseline, after which
            the features are visited again.
    """

    def __init__(
        self,
        keys: Sequence[int],
        track_ids: ArrayLike,
        pixels: ArrayLike,
        camera: Camera,
        *,
        pixel_sigma: float = 1.0,
        robust: bool = False,
        scene_depth: float | None = None,
        tolerance: float = 0.002,
    ) -> None:
        rays = rays_of(camera, pixels)
        if not len(keys) == np.size(track_ids) == len(rays):
            raise InputError("keys, track_ids and pixels need one entry for each observation")
        if not tolerance >= 0:
            raise InputError(f"tolerance must be zero or more, not {tolerance}")
        poses, views = np.unique(np.asarray(keys, dtype=np.uint64), return_inverse=True)
        _, tracks, lengths = np.unique(track_ids, return_inverse=True, return_counts=True)
        if len(np.unique(tracks * len(poses) + views)) < len(views):
            raise InputError("a track has two observations from the same pose")
        if lengths.max() < 2:
            raise InputError("no track is seen from two poses")
        order = np.lexsort((views, tracks))
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        model = TrackModel(
            Views(poses.tolist(), camera),
            Tracks(offsets, np.zeros_like(lengths), views[order], rays[order]),
            pixel_weights(camera, pixel_sigma),
            0.0 if scene_depth is None else 1 / positive(scene_depth, "scene_depth"),
            1.0 if robust else np.inf,
            tolerance,
        )
        super().__init__(model)
