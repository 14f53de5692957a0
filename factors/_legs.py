"""The factors that calibrate a mechanism from its legs. None knows a particular machine."""

from collections.abc import Callable, Sequence
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors._camera import Camera
from fgnav.factors._mechanism import Mechanism
from fgnav.factors._residual import ResidualFactor
from fgnav.factors._rods import RodAxes, RodEdges
from fgnav.factors._silhouette import (
    SIDES,
    Sights,
    dot,
    miss_slopes,
    misses,
    sights_of_axes,
    sights_of_edges,
)


class RodModel:
    """Predicts sights from the parameters, the rods' `sizes` and `camera_T_base`.

    `sizes` holds the rods' spacing and radius, and the pixels by which edges appear too far out.
    """

    def __init__(self, mechanism: Mechanism, sights: Sights) -> None:
        self._mechanism, self._sights = mechanism, sights
        self._near = mechanism.direct(sights.encoders)

    def ends(self, values: Floats, sizes: Floats, *, derive: bool = False) -> tuple[Floats, Floats]:
        """The rods' ends in the base frame, and perhaps their derivatives."""
        encoders, rods = self._sights.encoders, self._sights.rods
        return self._mechanism._ends(values, sizes[0], encoders, self._near, rods, derive=derive)

    def angles(self, values: Floats, sizes: Floats, camera_T_base: gtsam.Pose3) -> Floats:
        """(m, 4): by how much each ray misses its edge."""
        ends = moved(camera_T_base, self.ends(values, sizes)[0])
        bias = sizes[2] * SIDES * self._sights.pixel
        return np.asarray(misses(ends, sizes[1], self._sights) - bias)

    def residuals(self, values: Floats, sizes: Floats, camera_T_base: gtsam.Pose3) -> Floats:
        """(m, 4): the angles, whitened."""
        angles = self.angles(values, sizes, camera_T_base)
        return np.asarray(np.einsum("mij,mj->mi", self._sights.whitening, angles))

    def jacobian(self, values: Floats, sizes: Floats, camera_T_base: gtsam.Pose3) -> Floats:
        """(m, 4, parameters + 3 + 6): of the residuals, by the three arguments in turn."""
        sights = self._sights
        ends, d_ends = self.ends(values, sizes, derive=True)
        slopes = miss_slopes(moved(camera_T_base, ends), sizes[1], sights)
        by_ends = slopes[..., :6].reshape(-1, 4, 2, 3) @ camera_T_base.rotation().matrix()
        columns = [
            by_ends.reshape(-1, 4, 6) @ d_ends.reshape(-1, 6, len(values) + 1),
            slopes[..., 6:],
            -(SIDES * sights.pixel)[..., None],
            np.cross(ends[:, None], by_ends).sum(axis=2),
            by_ends.sum(axis=2),
        ]
        return np.asarray(sights.whitening @ np.concatenate(columns, axis=2))

    def lasting_errors(self, values: Floats, sizes: Floats, camera_T_base: gtsam.Pose3) -> Floats:
        """(m, 4, 2 legs): the residuals that one sigma of bias on each side of each leg leaves."""
        sights, ends = self._sights, moved(camera_T_base, self.ends(values, sizes)[0])
        left = SIDES * dot(np.cross(ends[:, 0], ends[:, 1]), sights.outward)[:, None] > 0
        sides = np.eye(2 * sights.encoders.shape[1])[2 * (sights.rods // 2)[:, None] + left]
        angles = SIDES * sights.pixel * sights.lasting[:, None]
        return np.asarray(sights.whitening @ (angles[..., None] * sides))


def moved(pose: gtsam.Pose3, points: Floats) -> Floats:
    """Points (..., 3) transformed by `pose`."""
    return np.asarray(points @ pose.rotation().matrix().T + pose.translation())


class SightsFactor(ResidualFactor):
    """A `LegFactor` for sights that are screened already."""

    def __init__(
        self,
        mechanism: Mechanism,
        sights: Sights,
        keys: Sequence[int],
        *,
        body_T_camera: gtsam.Pose3 | None = None,
    ) -> None:
        model = RodModel(mechanism, sights)

        def in_camera(base: gtsam.Pose3, *body: gtsam.Pose3) -> gtsam.Pose3:
            return body[0].compose(body_T_camera).between(base) if body else base

        def residual(values: Floats, sizes: Floats, *poses: Any) -> Floats:
            return model.residuals(values, sizes, in_camera(*poses))

        def jacobians(values: Floats, sizes: Floats, *poses: Any) -> list[Floats]:
            rows = np.concatenate(model.jacobian(values, sizes, in_camera(*poses)))
            blocks = np.hsplit(rows, [len(values), len(values) + 3])
            return blocks + [-blocks[2] @ poses[0].between(x).AdjointMap() for x in poses[1:]]

        noise = gtsam.noiseModel.Unit.Create(4 * len(sights))
        slopes = _remembering(jacobians)
        super().__init__(_remembering(residual), keys, noise, jacobians=slopes, name="LegFactor")


class LegFactor(SightsFactor):
    """Rays graze the rods where the direct kinematics puts them: four rows for each rod.

    Args:
        keys: Those of the parameters, a vector in the mechanism's order; of the sizes, a vector
            of the rods' spacing and radius in metres and the pixels by which edges appear too far
            out; and of the `Pose3` `camera_T_base`. With a fourth, that of `world_T_body`, the
            third is that of `world_T_base`, and the camera's mounting counts.
        view: What was measured in one pose of the machine.
        camera: Needed for edge lines.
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
        super().__init__(mechanism, sights, keys, body_T_camera=mounting)


def _remembering(function: Callable[..., Any]) -> Callable[..., Any]:
    """When an update touches most variables, iSAM2 linearises all factors again where they were."""
    last: dict[bytes, Any] = {}

    def remembered(values: Floats, sizes: Floats, *poses: Any) -> Any:
        point = b"".join(x.tobytes() for x in (values, sizes, *(p.matrix() for p in poses)))
        if point not in last:
            last.clear()
            last[point] = function(values, sizes, *poses)
        return last[point]

    return remembered


class PointOnAxisFactor(ResidualFactor):
    """A joint centre lies on a rod's axis (the paper's equation 2, less its dependent row).

    Args:
        key: That of the centre, a point (3,) in the frame of the axis.
        point, direction: (3,) each; they give the axis.
        covariance: (6, 6), of the point and the unit direction.
        near: A first guess of the centre, to which the noise is carried; by default `point`.
    """

    def __init__(
        self,
        key: int,
        point: ArrayLike,
        direction: ArrayLike,
        covariance: ArrayLike,
        *,
        near: ArrayLike | None = None,
    ) -> None:
        origin, along = (
            finite_array(point, "point", (3,)),
            finite_array(direction, "direction", (3,)),
        )
        along /= positive(float(np.linalg.norm(along)), "the length of direction")
        reach = 0.0 if near is None else (finite_array(near, "near", (3,)) - origin) @ along
        across = np.linalg.svd(along[None])[2][1:]
        lever = np.hstack([across, reach * across])
        covariance = finite_array(covariance, "covariance", (6, 6))
        super().__init__(
            lambda centre: across @ (centre - origin),
            [key],
            gtsam.noiseModel.Gaussian.Covariance(lever @ covariance @ lever.T),
            jacobians=lambda _: [across],
            name="PointOnAxisFactor",
        )


class ScalarProductFactor(ResidualFactor):
    """Scalar products are the same in all frames (equation 5, for all pairs p >= q).

    Args:
        key: That of a vector of parameters.
        vectors: Gives from it the vectors (n, 3) in the machine's frame.
        measured: (n, 3), the same vectors in any other frame, such as the camera's.
        sigma: The noise of a scalar product, in square metres.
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
        sigmas: (n,): the noise of each squared distance, in square metres.
    """

    def __init__(
        self, key: int, carriages: ArrayLike, directions: ArrayLike, sigmas: ArrayLike
    ) -> None:
        apart = finite_array(carriages, "carriages", (None, 3))
        turned = finite_array(directions, "directions", apart.shape)
        spread = finite_array(sigmas, "sigmas", apart.shape[:1])
        if len(apart) < 2 or spread.min() <= 0:
            raise InputError("distance invariance needs two poses or more, and positive sigmas")

        def residual(length: float) -> Floats:
            return np.asarray(np.diff(np.sum((apart + length * turned) ** 2, axis=1)))

        def jacobians(length: float) -> list[Floats]:
            return [np.diff(2 * np.sum((apart + length * turned) * turned, axis=1))]

        # Successive differences share a pose.
        differences = np.diff(np.diag(spread), axis=0)
        noise = gtsam.noiseModel.Gaussian.Covariance(differences @ differences.T, False)
        super().__init__(
            residual, [key], noise, jacobians=jacobians, name="DistanceInvarianceFactor"
        )
