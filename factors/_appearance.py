"""A camera's place from what it sees, and the prior that puts it into a graph."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.core.planar import planar, wrap
from fgnav.errors import InputError
from fgnav.factors._camera import Camera
from fgnav.factors._residual import ResidualFactor

_LOOKING_AHEAD = gtsam.Pose3(gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])), [0, 0, 0])
_CAUCHY_SIGMAS = 4.0  # a right fix keeps most of its weight, and a wrong place has next to none
_TOLERANCE = math.radians(10)  # twice the turn that a grid is trained for


@dataclass(frozen=True)
class AppearanceFix:
    """Where an image was taken.

    Attributes:
        position: The camera's (x, y), in the unit of the atlas. In a refused fix it is a guess.
        covariance: (2, 2); or (3, 3), with the heading last, if that was measured. In a refused
            fix the variances are infinite.
        heading: Where the camera looks, in radians anticlockwise from x. Unless it was
            measured, it is a grid's trained heading, or on a route a guess.
        region: The name of the local map that answered.
        refusal: Why the fix must not be used; empty if it is accepted.
        any_heading: Whether the position holds wherever the camera looks, as on a route. A
            grid's holds only near `heading`.
    """

    position: Floats
    covariance: Floats
    heading: float
    _: KW_ONLY
    region: str = ""
    refusal: str = ""
    any_heading: bool = False

    @property
    def accepted(self) -> bool:
        """Whether the fix may be used."""
        return not self.refusal


class AppearanceFactor(ResidualFactor):
    """A robust prior on a `Pose2` or `Pose3`: the camera on that body is where `fix` says.

    The residual is the camera's x and y less the fix's, and its heading too if the fix measured
    that. The loss is Cauchy's, at four sigmas. Height, roll and pitch stay free.

    Args:
        camera: Gives the mounting. Without one the camera is at the body's origin and looks along
            its x. With the identity a `Pose3` is the optical frame itself, and a `Pose2` looks
            along its x.
        heading_tolerance: While the estimate has the camera looking farther than this from the
            fix's heading, the factor says nothing: the map was not trained for that view. In
            radians. It does not apply to a fix with `any_heading`.

    Raises:
        InputError: The fix is refused or not finite, or its covariance is not positive definite.
    """

    def __init__(
        self,
        key: int,
        fix: AppearanceFix,
        *,
        camera: Camera | None = None,
        heading_tolerance: float = _TOLERANCE,
    ) -> None:
        if not fix.accepted:
            raise InputError(f"a refused fix cannot be a prior: {fix.refusal}")
        rows = 3 if np.shape(fix.covariance) == (3, 3) else 2
        covariance = finite_array(fix.covariance, "the fix's covariance", (rows, rows))
        if not np.allclose(covariance, covariance.T) or np.linalg.eigvalsh(covariance)[0] <= 0:
            raise InputError("the fix's covariance must be symmetric and positive definite")
        measured = finite_array([*fix.position, fix.heading], "the fix's x, y and heading", (3,))
        tolerance = positive(heading_tolerance, "heading_tolerance")
        self._prior = _Prior(measured, rows, camera, math.pi if fix.any_heading else tolerance)
        noise = gtsam.noiseModel.Robust.Create(
            gtsam.noiseModel.mEstimator.Cauchy.Create(_CAUCHY_SIGMAS),
            # GTSAM's shortcut for diagonal matrices would drop correlations that are merely small.
            gtsam.noiseModel.Gaussian.Covariance(covariance, False),
        )
        super().__init__(
            self._prior.residual, [key], noise, jacobians=self._prior.jacobians, name="appearance"
        )

    def applies(self, pose: gtsam.Pose2 | gtsam.Pose3) -> bool:
        """Whether at this pose of the body the camera is within the heading tolerance."""
        return bool(self._prior.jacobians(pose)[0].any())


@dataclass(frozen=True)
class _Prior:
    measured: Floats
    rows: int
    camera: Camera | None
    tolerance: float

    def residual(self, pose: gtsam.Pose2 | gtsam.Pose3) -> Floats:
        return self._gated(pose)[0]

    def jacobians(self, pose: gtsam.Pose2 | gtsam.Pose3) -> list[Floats]:
        return [self._gated(pose)[1]]

    def _gated(self, pose: gtsam.Pose2 | gtsam.Pose3) -> tuple[Floats, Floats]:
        place, derivative = camera_place(pose, self.camera)
        miss = place - self.measured
        miss[2] = wrap(miss[2])
        near = float(abs(miss[2]) <= self.tolerance)
        return near * miss[: self.rows], near * derivative[: self.rows]


def appearance_measurement(
    fix: AppearanceFix, camera: Camera
) -> tuple[Callable[[int, gtsam.Pose3], AppearanceFactor], tuple[Floats, Floats, float]]:
    """The `factor` and the `position` of a smoother's measurement."""
    mount = mounting_on_level_body(camera)

    def factor(key: int, pose_T_body: gtsam.Pose3) -> AppearanceFactor:
        return AppearanceFactor(key, fix, camera=replace(camera, body_T_camera=pose_T_body * mount))

    sigma = float(np.sqrt(fix.covariance.diagonal()[:2].max()))
    return factor, (np.append(fix.position, mount.z()), mount.translation(), sigma)


def mounting_on_level_body(camera: Camera | None) -> gtsam.Pose3:
    """The camera's mounting; one that was never given stands for a camera that looks ahead."""
    if camera is None or camera.body_T_camera.equals(gtsam.Pose3(), 1e-12):
        return _LOOKING_AHEAD
    return camera.body_T_camera


def camera_place(pose: gtsam.Pose2 | gtsam.Pose3, camera: Camera | None) -> tuple[Floats, Floats]:
    """The camera's (x, y, heading) at this pose of the body, and their derivative."""
    flat = isinstance(pose, gtsam.Pose2)
    mounting = mounting_on_level_body(camera) if flat or camera is None else camera.body_T_camera
    place, derivative = planar((gtsam.Pose3(pose) if flat else pose).compose(mounting))
    # That is the direction of the image's rows, which a camera facing the ceiling has too.
    place[2] = wrap(place[2] + math.pi / 2)
    derivative = derivative @ mounting.inverse().AdjointMap()
    return place, derivative[:, [3, 4, 2]] if flat else derivative
