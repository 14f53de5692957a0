"""The factors that calibrate a mechanism from its legs. None knows a particular machine."""

from collections.abc import Callable, Sequence
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors._camera import Camera
from fgnav.factors._leg_kinds import with_lags
from fgnav.factors._mechanism import Mechanism
from fgnav.factors._residual import ResidualFactor
from fgnav.factors._rods import RodAxes, RodEdges, require_rods
from fgnav.factors._silhouette import (
    SIDES,
    Sights,
    miss_slopes,
    misses,
    sights_of_axes,
    sights_of_edges,
)

_NO_EXTRAS = np.zeros(0)


class RodModel:
    """Predicts sights from the parameters, the rods' `sizes`, `camera_T_base` and `extras`.

    `sizes` holds the rods' spacing and radius, and the pixels by which edges appear too far out.
    `extras` holds the values of the `freed` deviations, then the coefficients of `lags`
    (m, legs, j), which add to the actuators' travel, and then those of `terms` (m, 4, k), which
    add to the misses.
    """

    def __init__(
        self,
        mechanism: Mechanism,
        sights: Sights,
        *,
        freed: Sequence[str] = (),
        lags: Floats | None = None,
        terms: Floats | None = None,
    ) -> None:
        self.sights, self._mechanism, self._freed = sights, mechanism, freed
        self._terms = np.zeros((len(sights), 4, 0)) if terms is None else terms
        _, first, poses = np.unique(sights.views, return_index=True, return_inverse=True)
        self._encoders, self._own = sights.encoders[first], (poses, sights.rods // 2)
        self._lags = np.zeros((*self._encoders.shape, 0)) if lags is None else lags[first]
        self._first_term = len(freed) + self._lags.shape[2]
        self._near = mechanism.direct(self._encoders)

    def ends(
        self, values: Floats, sizes: Floats, extras: Floats = _NO_EXTRAS, *, derive: bool = False
    ) -> tuple[Floats, Floats]:
        """The rods' ends (m, 2, 3) in the base frame: joint -+ spacing across / 2.

        With `derive`, also their derivatives by the parameters, deviations, lags and spacing.
        """
        mechanism, legs = self._mechanism, self._own[1]
        changes = dict(zip(self._freed, extras.tolist(), strict=False))
        geometry = mechanism._geometry(values, changes)
        slope = mechanism._slopes(values, changes) if derive else None
        lags = self._lags @ extras[len(self._freed) : self._first_term]
        encoders = self._encoders + lags / geometry.scale
        if slope is not None and self._lags.size:
            slope = with_lags(slope, self._lags, lags / geometry.scale)
        joints, d_joints = mechanism._joints(geometry, encoders, self._near, slope)
        side = (self.sights.rods % 2 - 0.5)[:, None, None]
        aside = side * geometry.across[legs, None]
        ends = joints[self._own] + sizes[0] * aside
        if slope is None:
            return ends, np.empty(0)
        d_ends = d_joints[self._own] + sizes[0] * side[..., None] * slope.across[legs, None]
        return ends, np.concatenate([d_ends, np.repeat(aside, 2, axis=1)[..., None]], axis=3)

    def angles(
        self, values: Floats, sizes: Floats, camera_T_base: gtsam.Pose3, extras: Floats = _NO_EXTRAS
    ) -> Floats:
        """(m, 4): by how much each ray misses its edge."""
        ends = moved(camera_T_base, self.ends(values, sizes, extras)[0])
        explained = sizes[2] * SIDES * self.sights.pixel + self._terms @ extras[self._first_term :]
        return np.asarray(misses(ends, sizes[1], self.sights) - explained)

    def residuals(self, *state: Any) -> Floats:
        """(m, 4): the angles, whitened."""
        return np.asarray(np.einsum("mij,mj->mi", self.sights.whitening, self.angles(*state)))

    def jacobian(
        self, values: Floats, sizes: Floats, camera_T_base: gtsam.Pose3, extras: Floats = _NO_EXTRAS
    ) -> Floats:
        """(m, 4, parameters + 3 + 6 + extras): of the residuals, by the arguments in turn.

        With g the derivative of a miss by an end p in the base frame, that by a step of the pose
        is (p x g, g), summed over both ends.
        """
        sights = self.sights
        ends, d_ends = self.ends(values, sizes, extras, derive=True)
        slopes = miss_slopes(moved(camera_T_base, ends), sizes[1], sights)
        by_ends = slopes[..., :6].reshape(-1, 4, 2, 3) @ camera_T_base.rotation().matrix()
        by_shape = by_ends.reshape(-1, 4, 6) @ d_ends.reshape(-1, 6, d_ends.shape[-1])
        columns = [
            by_shape[..., : len(values)],
            by_shape[..., -1:],
            slopes[..., 6:],
            -(SIDES * sights.pixel)[..., None],
            np.cross(ends[:, None], by_ends).sum(axis=2),
            by_ends.sum(axis=2),
            by_shape[..., len(values) : -1],
            -self._terms,
        ]
        return np.asarray(sights.whitening @ np.concatenate(columns, axis=2))


def moved(pose: gtsam.Pose3, points: Floats) -> Floats:
    """Points (..., 3) transformed by `pose`."""
    return np.asarray(points @ pose.rotation().matrix().T + pose.translation())


class SightsFactor(ResidualFactor):
    """A `LegFactor` for sights that are screened already.

    `extras_key` is that of the model's extras, if it has any. `covariance` is that of its
    residuals, by default the identity.
    """

    def __init__(
        self,
        model: RodModel,
        keys: Sequence[int],
        *,
        body_T_camera: gtsam.Pose3 | None = None,
        extras_key: int | None = None,
        covariance: Floats | None = None,
    ) -> None:
        mounted = len(keys) == 4

        def state(values: Floats, sizes: Floats, base: gtsam.Pose3, *others: Any) -> list[Any]:
            if mounted:
                base = others[0].compose(body_T_camera).between(base)
            return [values, sizes, base, *others[mounted:]]

        def residual(*variables: Any) -> Floats:
            return model.residuals(*state(*variables))

        def jacobians(*variables: Any) -> list[Floats]:
            rows = np.concatenate(model.jacobian(*state(*variables)))
            blocks = np.hsplit(rows, np.cumsum([len(variables[0]), 3, 6]))
            if mounted:
                blocks.insert(3, -blocks[2] @ variables[2].between(variables[3]).AdjointMap())
            return blocks[: len(variables)]

        noise = gtsam.noiseModel.Unit.Create(4 * len(model.sights))
        if covariance is not None:
            noise = gtsam.noiseModel.Gaussian.Covariance(covariance)
        keys = [*keys] if extras_key is None else [*keys, extras_key]
        super().__init__(
            _cached(residual), keys, noise, jacobians=_cached(jacobians), name="LegFactor"
        )


class LegFactor(SightsFactor):
    """Rays graze the rods where the direct kinematics puts them: four rows for each rod.

    Args:
        keys: Those of the parameters, a vector in the mechanism's order; of the sizes, a vector
            of the rods' spacing and radius in metres and the pixels by which edges appear too far
            out; and of the `Pose3` `camera_T_base`. With a fourth, that of `world_T_body`, the
            third is that of `world_T_base`, and the camera's mounting counts.
        view: What was measured in one pose of the machine.
        mechanism: Its deviations count as they stand there.
        camera: Needed for edge lines.

    Raises:
        InputError: The view does not suit the mechanism, or has no rod that looks like one.
    """

    def __init__(
        self,
        keys: Sequence[int],
        mechanism: Mechanism,
        view: RodEdges | RodAxes,
        *,
        camera: Camera | None = None,
    ) -> None:
        if len(keys) not in (3, 4) or len(view.encoders) != len(mechanism.workspace):
            raise InputError("a LegFactor needs 3 or 4 keys, and an encoder value for each leg")
        require_rods(view, mechanism._rods)
        with np.errstate(all="ignore"):
            if isinstance(view, RodAxes):
                sights = sights_of_axes(view, mechanism.rod_radius)
            elif camera is None:
                raise InputError("edge lines need the camera's calibration")
            else:
                sights = sights_of_edges(view, camera)
        if not len(sights) or not np.isfinite(sights.rays).all():
            raise InputError("the view needs rods, and each must look like a cylinder")
        mounting = camera.body_T_camera if camera else gtsam.Pose3()
        super().__init__(RodModel(mechanism, sights), keys, body_T_camera=mounting)


def _cached(function: Callable[..., Any]) -> Callable[..., Any]:
    """When an update touches most variables, iSAM2 linearises all factors again where they were."""
    last: dict[bytes, Any] = {}

    def cached(*variables: Any) -> Any:
        arrays = (x if isinstance(x, np.ndarray) else x.matrix() for x in variables)
        if (point := b"".join(array.tobytes() for array in arrays)) not in last:
            last.clear()
            last[point] = function(*variables)
        return last[point]

    return cached


class PointOnAxisFactor(ResidualFactor):
    """A joint centre lies on a rod's axis (the paper's equation 2, less its dependent row).

    Args:
        key: That of the centre, a point (3,) in the frame of the axis.
        point, direction: (3,) each; they give the axis.
        covariance: (6, 6), of the point and the unit direction.
        near: A first guess of the centre, to which the noise is carried; by default `point`.
        weights: (k,), for a joint that moves. The variable is then a vector of k points p, and
            the centre is the sum of `weights[i] * p[i]`: (1, encoder) describes a rail.

    Raises:
        InputError: A shape is wrong, a value is not finite, or `direction` is zero.
    """

    def __init__(
        self,
        key: int,
        point: ArrayLike,
        direction: ArrayLike,
        covariance: ArrayLike,
        *,
        near: ArrayLike | None = None,
        weights: ArrayLike = (1.0,),
    ) -> None:
        origin = finite_array(point, "point", (3,))
        along = finite_array(direction, "direction", (3,))
        along /= positive(float(np.linalg.norm(along)), "the length of direction")
        reach = 0.0 if near is None else (finite_array(near, "near", (3,)) - origin) @ along
        across = np.linalg.svd(along[None])[2][1:]
        lever = np.hstack([across, reach * across])
        covariance = finite_array(covariance, "covariance", (6, 6))
        rows = np.kron(finite_array(weights, "weights", (None,)), across)
        super().__init__(
            lambda points: rows @ points - across @ origin,
            [key],
            gtsam.noiseModel.Gaussian.Covariance(lever @ covariance @ lever.T),
            jacobians=lambda _: [rows],
            name="PointOnAxisFactor",
        )


class ScalarProductFactor(ResidualFactor):
    """Scalar products are the same in all frames (equation 5, for all pairs p >= q).

    Args:
        key: That of a vector of parameters.
        vectors: Gives from it the vectors (n, 3) in the machine's frame.
        measured: (n, 3), the same vectors in any other frame, such as the camera's.
        sigma: The noise of a scalar product, in square metres.

    Raises:
        InputError: `measured` has another shape, or `sigma` is not positive.
    """

    def __init__(
        self, key: int, vectors: Callable[[Floats], ArrayLike], measured: ArrayLike, sigma: float
    ) -> None:
        seen = finite_array(measured, "measured", (None, 3))
        pairs = np.tril_indices(len(seen))

        def residual(values: Floats) -> Floats:
            model = np.asarray(vectors(values))
            return np.asarray((model @ model.T - seen @ seen.T)[pairs])

        super().__init__(residual, [key], np.full(len(pairs[0]), sigma), name="ScalarProductFactor")


class DistanceInvarianceFactor(ResidualFactor):
    """Two joints on one rigid part are as far apart in each pose as in the next (equation 7).

    In pose k the joints differ by `carriages[k] + L * directions[k]`.

    Args:
        key: That of the legs' length L, a number.
        carriages: (n, 3): in each pose, the vector between the two legs' joints on the carriages.
        directions: (n, 3): the difference of the two legs' unit vectors, from there to the plate.
            Or (n, 3, k), with a column for each of k lengths, and then L is a vector.
        sigmas: (n,): the noise of each squared distance, in square metres.

    Raises:
        InputError: A shape is wrong, there is only one pose, or a sigma is not positive.
    """

    def __init__(
        self, key: int, carriages: ArrayLike, directions: ArrayLike, sigmas: ArrayLike
    ) -> None:
        apart = finite_array(carriages, "carriages", (None, 3))
        several = np.ndim(directions) == 3
        turned = finite_array(directions, "directions", (*apart.shape, *[None] * several))
        turned = turned if several else turned[..., None]
        spread = finite_array(sigmas, "sigmas", apart.shape[:1])
        if len(apart) < 2 or spread.min() <= 0:
            raise InputError("distance invariance needs two poses or more, and positive sigmas")

        def residual(length: Any) -> Floats:
            return np.asarray(np.diff(np.sum((apart + turned @ np.ravel(length)) ** 2, axis=1)))

        def jacobians(length: Any) -> list[Floats]:
            between = apart + turned @ np.ravel(length)
            return [np.diff(2 * np.einsum("ni,nik->nk", between, turned), axis=0)]

        # Successive differences share a pose.
        differences = np.diff(np.diag(spread), axis=0)
        noise = gtsam.noiseModel.Gaussian.Covariance(differences @ differences.T, False)
        super().__init__(
            residual, [key], noise, jacobians=jacobians, name="DistanceInvarianceFactor"
        )
