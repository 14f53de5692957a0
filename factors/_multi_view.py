"""One factor for any number of feature tracks, with as many rows as its poses have unknowns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors._camera import Camera, cameras_of
from fgnav.factors._drift import Drift, with_drift
from fgnav.factors._joint import joint_normal_equations, normal_equations_with_lens
from fgnav.factors._lens import LensError, corrected, without_lens
from fgnav.factors._measurements import checked_sensors
from fgnav.factors._noise import Noise, stated_noise
from fgnav.factors._points import Tracks, tracks_of
from fgnav.factors._relative import evaluate, extent, relative_poses, square_root, without_scale
from fgnav.factors._residual import PythonFactor
from fgnav.factors._rig import DEPTH_SIGMA, Rig, rays_by_camera, rig_of
from fgnav.factors._views import Views, require_rays

NormalEquations = Callable[[Floats, Tracks, Rig, float, Noise], tuple[Floats, Floats, float]]

# Below this parallax, in sigmas, the views have no extent to which scale could be tied.
_LEAST_PARALLAX = 10.0


@dataclass
class TrackModel:
    """The tracks of a factor, and their quadratic model from the last visit to the features.

    Attributes:
        stays_linear: For one camera beside an IMU. A model that normalises the scale is free along
            iSAM2's linearisation points, which lag unevenly, and an IMU would take that for
            accelerations that show the scale. This one is free along the poses of its last visit.
        lens: The calibration's error, unless it is taken to be none.
        drift: What the tracks' shared errors add, if anything.
    """

    views: Views
    tracks: Tracks
    rig: Rig
    typical_inverse_depth: float
    noise: Noise
    tolerance: float
    normal_equations: NormalEquations = joint_normal_equations
    stays_linear: bool = False
    lens: LensError | None = None
    drift: Drift | None = None
    _is_scale_free: bool = False
    _fit: tuple[Floats, Floats, bool] | None = None

    def visit(self, poses: Floats) -> tuple[Floats, Floats, bool]:
        """Fit the model at these camera poses."""
        reference = relative_poses(poses)
        if self._fit is not None and self._is_scale_free and extent(reference) > 0:
            self.typical_inverse_depth *= extent(self._fit[0]) / extent(reference)
        typical = self.typical_inverse_depth
        hessian, gradient, cost = self._equations(poses)
        parallax = extent(reference) * (typical or 1e100) * self.rig.weights[0, 0]
        # Only the first camera's own pixels are blind to scale.
        self._is_scale_free = bool(parallax > _LEAST_PARALLAX and not self.tracks.sensors.any())
        if self._is_scale_free and self.stays_linear:
            hessian, gradient = without_scale(hessian, gradient, reference)
        root = square_root(hessian, gradient, cost)
        self._fit = reference, root, self._is_scale_free and not self.stays_linear
        return self._fit

    def _equations(self, poses: Floats) -> tuple[Floats, Floats, float]:
        rest = self.rig, self.typical_inverse_depth, self.noise
        if self.lens is None:
            equations = self.normal_equations(poses, self.tracks, *rest)
        else:
            tracks = corrected(self.tracks, len(self.rig.mounts), self.lens.mean)
            equations = normal_equations_with_lens(poses, tracks, *rest)
        if self.drift is not None:
            equations = with_drift(*equations, self.drift)
        return equations if self.lens is None else without_lens(*equations, self.lens)

    def misses(self, poses: Floats) -> float:
        """The mean square, in sigmas, by which the residuals have changed since the visit."""
        if self._fit is None:
            return np.inf
        change = evaluate(poses, *self._fit, False)[1] - self._fit[1][:, -1]
        return float(change @ change) / len(self.tracks.views)

    def zoom(self, poses: Floats) -> float:
        """The logarithm of how far these poses are scaled from those of the last visit."""
        if self._fit is None or not self._is_scale_free:
            return 0.0
        return float(np.log(extent(relative_poses(poses)) / extent(self._fit[0]) + 1e-300))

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
        camera: One, or a rig's. Each has its own lens and mounting.
        cameras: For each observation, the index of its camera; by default the first.
        depths: For each observation, its distance along the camera's axis; NaN for none.
        depth_sigma: A depth's noise at 1 m. It grows with the square of the distance.
        robust: Whether each track gets a weight that falls when it does not fit. Start near
            the solution then, or good tracks will look wrong.
        scene_depth: A typical distance to the points. It keeps the factor sound where the
            views have no parallax, and has no effect where they have.
        tolerance: The relative motion, in radians and as a share of the baseline, after which
            the features are visited again.

    Raises:
        InputError: If the arrays differ in length, a pixel has no ray, or a track has two
            observations from the same pose and camera.
    """

    def __init__(
        self,
        keys: Sequence[int],
        track_ids: ArrayLike,
        pixels: ArrayLike,
        camera: Camera | Sequence[Camera],
        *,
        cameras: ArrayLike | None = None,
        depths: ArrayLike | None = None,
        pixel_sigma: float = 1.0,
        depth_sigma: float = DEPTH_SIGMA,
        robust: bool = False,
        scene_depth: float | None = None,
        tolerance: float = 0.002,
    ) -> None:
        rig, points = cameras_of(camera), finite_array(np.atleast_2d(pixels), "pixels", (None, 2))
        if not len(keys) == np.size(track_ids) == len(points):
            raise InputError("keys, track_ids and pixels need one entry for each observation")
        sensors, distances = checked_sensors(len(points), cameras, depths)
        rays = require_rays(rays_by_camera(rig, sensors, points), points)
        if not tolerance >= 0:
            raise InputError(f"tolerance must be zero or more, not {tolerance}")
        poses, views = np.unique(np.asarray(keys, dtype=np.uint64), return_inverse=True)
        tracks = np.unique(track_ids, return_inverse=True)[1].ravel()
        sightings = tracks * len(poses) + views
        if len(np.unique(sightings * len(rig) + sensors)) < len(views):
            raise InputError("a track has two observations from the same pose and camera")
        if len(np.unique(sightings)) == len(np.unique(tracks)):
            raise InputError("no track is seen from two poses")
        deep = np.flatnonzero(~np.isnan(distances))
        rays = np.vstack([rays, np.outer(1 / distances[deep], [1.0, 0.0])])
        sensors = np.append(sensors, len(rig) + sensors[deep])
        tracks, views = np.append(tracks, tracks[deep]), np.append(views, views[deep])
        order = np.lexsort((-sensors, views, tracks))
        model = TrackModel(
            Views(poses.tolist(), rig[0]),
            tracks_of(np.bincount(tracks), views[order], rays[order], sensors[order]),
            rig_of(rig, pixel_sigma, depth_sigma),
            0.0 if scene_depth is None else 1 / positive(scene_depth, "scene_depth"),
            stated_noise(1.0 if robust else np.inf),
            tolerance,
        )
        super().__init__(model)
