"""Factors on a moving target's state, the vector `(x, y, z, vx, vy, vz)` in the world frame."""

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors._camera import Camera
from fgnav.factors._residual import ResidualFactor
from fgnav.factors._views import pixel_weights, rays_of

_CAUCHY_SIGMAS = 3.0
_IDENTITY, _DRIFT = np.eye(6), np.eye(6, k=3)
# A box's centre is off its object's by about this share of its height; and so many times as far if
# the image's edge cuts it.
_BOX_NOISE, _CUT_BOX = 0.04, 5
BOX_ERROR = 0.03  # the share by which a box's height errs, beyond the noise of its pixels


@dataclass(frozen=True)
class TargetSize:
    """A typical size in metres, and by what share single targets differ from it.

    A box's height shows the distance to the near side; the centre lies `thickness / 2` beyond.

    Raises:
        InputError: The height or the spread is not positive, or the thickness is negative.
    """

    height: float
    thickness: float = field(default=0.0, kw_only=True)
    spread: float = field(default=0.15, kw_only=True)

    def __post_init__(self) -> None:
        positive(self.height, "a target's height")
        positive(self.spread, "the spread of a target's size")
        if not self.thickness >= 0:
            raise InputError(f"a target's thickness must be zero or more, not {self.thickness}")


@dataclass(frozen=True)
class Detection:
    """A target in one image.

    Attributes:
        pixel: Its centre (u, v), as measured; `sigma` is the noise of that, in pixels.
        target: Its name, or None if the tracker is to find out which target it is.
        box_height, box_width: In pixels. Together with `size`, the height gives the range.
        depth, depth_sigma: Of its visible surface along the camera's axis, in metres, as a
            `RangeFinder` measures it.
        kind: Its class, by any name. A target seldom changes it.
        score: The detector's confidence, above 0 and at most 1.

    Raises:
        InputError: The pixel is not finite, or another number is not positive.
    """

    pixel: tuple[float, float]
    _: KW_ONLY
    target: str | None = None
    sigma: float = 1.0
    box_height: float | None = None
    size: TargetSize | None = None
    box_width: float | None = None
    depth: float | None = None
    depth_sigma: float | None = None
    kind: str | None = None
    score: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "pixel", tuple(finite_array(self.pixel, "pixel", (2,)).tolist()))
        positive(self.sigma, "a detection's sigma")
        for name in ("box_height", "box_width", "depth", "depth_sigma"):
            if (value := getattr(self, name)) is not None:
                positive(value, f"a detection's {name}")
        if not 0 < self.score <= 1:
            raise InputError(f"a score must be above 0 and at most 1, not {self.score}")

    @staticmethod
    def from_box(
        box: ArrayLike, *, pixel_sigma: float = 1.0, is_cut: bool = False, **options: Any
    ) -> "Detection":
        """Of a box (left, top, right, bottom) in pixels. Its sigma grows with its height.

        Args:
            is_cut: Whether the image's edge cuts it, which puts its centre far from the object's.
            options: Other attributes, such as `target`, `kind` and `score`.

        Raises:
            InputError: The box has no area.
        """
        left, top, right, bottom = finite_array(box, "the box", (4,)).tolist()
        if right <= left or bottom <= top:
            raise InputError("the box has no area")
        sigma = math.hypot(pixel_sigma, _BOX_NOISE * (bottom - top)) * (_CUT_BOX if is_cut else 1)
        centre = (left + right) / 2, (top + bottom) / 2
        return Detection(
            centre, sigma=sigma, box_height=bottom - top, box_width=right - left, **options
        )

    @property
    def box(self) -> tuple[float, float, float, float] | None:
        """Left, top, right and bottom in pixels, if it has a height and a width."""
        if self.box_height is None or self.box_width is None:
            return None
        (u, v), a, b = self.pixel, self.box_width / 2, self.box_height / 2
        return u - a, v - b, u + a, v + b


@dataclass(frozen=True)
class Ground:
    """The plane `up . p = level` on which targets move, to within `sigma` metres.

    With `on_body` the plane is fixed in the body frame: for a level camera 1.6 m above the road,
    `Ground((0, -1, 0), -1.6, on_body=True)`.

    Raises:
        InputError: `up` is zero, a number is not finite, or the sigma is not positive.
    """

    up: tuple[float, float, float]
    level: float
    sigma: float = field(default=0.2, kw_only=True)
    on_body: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        up = finite_array(self.up, "the ground's normal", (3,))
        length = positive(float(np.linalg.norm(up)), "the length of the ground's normal")
        positive(self.sigma, "the ground's sigma")
        level = float(finite_array(self.level, "the ground's level", ()))
        object.__setattr__(self, "up", tuple((up / length).tolist()))
        object.__setattr__(self, "level", level / length)


def transition(seconds: float) -> Floats:
    return np.asarray(_IDENTITY + seconds * _DRIFT)


def process_covariance(seconds: float, acceleration_sigma: ArrayLike) -> Floats:
    """White-noise acceleration, integrated. The paper's `G Sigma G'` has only its last block."""
    t, densities = seconds, np.square(acceleration_sigma, dtype=float) * np.eye(3)
    blocks = np.array([[t**3 / 3, t**2 / 2], [t**2 / 2, t]])
    return np.asarray(blocks[:, None, :, None] * densities[:, None]).reshape(6, 6)


class ConstantVelocityFactor(ResidualFactor):
    """`later = [[I, dt I], [0, I]] earlier`, up to white-noise acceleration.

    Args:
        earlier, later: The keys of two states (6,): position and velocity, in metres and m/s.
        acceleration_sigma: By how much the velocity wanders in one second, in m/s: one number,
            or one for each world axis.

    Raises:
        InputError: `seconds` or a sigma is not positive.
    """

    def __init__(
        self, earlier: int, later: int, seconds: float, acceleration_sigma: ArrayLike
    ) -> None:
        forward = transition(positive(seconds, "the time step"))
        covariance = process_covariance(seconds, checked_acceleration(acceleration_sigma))
        # GTSAM's own `Covariance` would take a small matrix for a diagonal one.
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        blocks = [-whitener @ forward, whitener]
        super().__init__(
            lambda a, b: whitener @ (b - forward @ a),
            [earlier, later],
            gtsam.noiseModel.Unit.Create(6),
            jacobians=lambda a, b: blocks,
            name=type(self).__name__,
        )


def checked_acceleration(sigma: ArrayLike) -> Floats:
    sigmas = finite_array(np.atleast_1d(sigma), "acceleration_sigma", (None,))
    if len(sigmas) not in (1, 3) or sigmas.min() <= 0:
        raise InputError(f"acceleration_sigma must be one positive number or three, not {sigmas}")
    return np.broadcast_to(sigmas, 3).copy()


class BodyFrameFactor(ResidualFactor):
    """A residual of the target's position in a frame that moves with the body.

    `measure` takes that position and gives the residual and its derivative (rows, 3).
    """

    def __init__(
        self, pose: int, target: int, body_T_frame: gtsam.Pose3, measure: Any, noise: Any
    ) -> None:
        frame_T_body = body_T_frame.inverse().matrix()
        turn, shift = frame_T_body[:3, :3], frame_T_body[:3, 3]

        def residual(body: gtsam.Pose3, state: Floats) -> Any:
            return measure(turn @ body.transformTo(state[:3]) + shift)[0]

        def jacobians(body: gtsam.Pose3, state: Floats) -> list[Floats]:
            x, y, z = local = body.transformTo(state[:3])
            slope = measure(turn @ local + shift)[1] @ turn
            by_state = np.zeros((len(slope), 6))
            by_state[:, :3] = slope @ body.rotation().matrix().T
            by_step = np.array([[0, -z, y, -1, 0, 0], [z, 0, -x, 0, -1, 0], [-y, x, 0, 0, 0, -1]])
            return [slope @ by_step, by_state]

        super().__init__(
            residual, [pose, target], noise, jacobians=jacobians, name=type(self).__name__
        )


class TargetProjectionFactor(BodyFrameFactor):
    """The target lies on the ray of a detection.

    To first order the residual is the error in pixels. It is formed from directions, so that it
    stays finite for a target that is estimated beside or behind the camera.

    `pose` is the key of the body's `Pose3`, and `target` that of a state (6,).
    """

    def __init__(self, pose: int, target: int, detection: Detection, camera: Camera) -> None:
        x, y = rays_of(camera, detection.pixel)[0]
        weights = pixel_weights(camera, detection.sigma) * np.sqrt(1 + x * x + y * y)
        across = weights[:, None] * np.array([[1, 0, -x], [0, 1, -y]])

        def measure(point: Floats) -> tuple[Floats, Floats]:
            distance = np.sqrt(point @ point)
            residual = across @ point / distance
            return residual, (across - np.outer(residual, point / distance)) / distance

        super().__init__(
            pose, target, camera.body_T_camera, measure, gtsam.noiseModel.Unit.Create(2)
        )


def position_whitener(camera: Camera, point: Floats, pixel_sigma: float, share: float) -> Floats:
    """(3, 3), for a point m = z (x, y, 1) that is measured to `pixel_sigma` and a `share` of |m|.

    Its rows are fx (1, 0, -x) and fy (0, 1, -y) over z pixel_sigma, and m / (share |m|^2).
    """
    x, y, z = point.tolist()
    a, b = camera.fx / (z * pixel_sigma), camera.fy / (z * pixel_sigma)
    c = 1 / (share * (x * x + y * y + z * z))
    return np.array([[a, 0, -a * x / z], [0, b, -b * y / z], [c * x, c * y, c * z]])


class TargetPositionFactor(BodyFrameFactor):
    """The residual is `whitener (p - point)`, for the target's position p in the camera's frame.

    It is linear in the state, which therefore cannot run off as it can along a bearing.
    """

    def __init__(
        self, pose: int, target: int, camera: Camera, point: Floats, whitener: Floats
    ) -> None:
        def measure(position: Floats) -> tuple[Floats, Floats]:
            return whitener @ (position - point), whitener

        super().__init__(
            pose, target, camera.body_T_camera, measure, gtsam.noiseModel.Unit.Create(3)
        )


class LogRangeFactor(BodyFrameFactor):
    """The residual is `log(range / distance)`."""

    def __init__(self, pose: int, target: int, camera: Camera, distance: float, noise: Any) -> None:
        def measure(point: Floats) -> tuple[Floats, Floats]:
            squared = point @ point
            return np.log(squared / distance**2) / 2, point[None] / squared

        super().__init__(pose, target, camera.body_T_camera, measure, noise)


def range_from_size(detection: Detection, camera: Camera) -> tuple[float, float]:
    """The distance to the target's centre, and the noise of its logarithm."""
    if detection.box_height is None or detection.size is None:
        raise InputError("a range from size needs a detection with box_height and size")
    (u, v), half = detection.pixel, detection.box_height / 2
    top, centre, bottom = rays_of(camera, [(u, v - half), (u, v), (u, v + half)])
    depth = detection.size.height / float(np.linalg.norm(bottom - top))
    distance = depth * float(np.sqrt(1 + centre @ centre)) + detection.size.thickness / 2
    return distance, float(np.hypot(detection.sigma / detection.box_height, BOX_ERROR))


def _robust_noise(sigma: float) -> Any:
    """A cue for range can be an outlier, and must not move the camera then."""
    loss = gtsam.noiseModel.mEstimator.Cauchy.Create(_CAUCHY_SIGMAS)
    return gtsam.noiseModel.Robust.Create(loss, gtsam.noiseModel.Isotropic.Sigma(1, sigma))


class TargetSizeFactor(LogRangeFactor):
    """The range that a box's height gives for a target of known size. It is robust.

    The size is taken as exact: its spread is an error common to all of a target's boxes.

    Raises:
        InputError: The detection lacks `box_height` or `size`.
    """

    def __init__(self, pose: int, target: int, detection: Detection, camera: Camera) -> None:
        distance, sigma = range_from_size(detection, camera)
        super().__init__(pose, target, camera, distance, _robust_noise(sigma))


class GroundFactor(ResidualFactor):
    """The target's centre is `height` metres above a plane that is fixed in the world.

    `target` is the key of a state (6,). The loss is Cauchy's, at three sigmas.

    Raises:
        InputError: The ground is `on_body`.
    """

    def __init__(self, target: int, ground: Ground, *, height: float = 0.0) -> None:
        if ground.on_body:
            raise InputError("a plane that moves with the body needs a CameraHeightFactor")
        slope = np.array([[*ground.up, 0, 0, 0]])
        super().__init__(
            lambda state: slope @ state - ground.level - height,
            [target],
            _robust_noise(ground.sigma),
            jacobians=lambda state: [slope],
            name=type(self).__name__,
        )


class CameraHeightFactor(BodyFrameFactor):
    """The target's centre is `height` metres above a plane that moves with the body.

    `pose` is the key of the body's `Pose3`, and `target` that of a state (6,). The loss is
    Cauchy's, at three sigmas.

    Raises:
        InputError: The ground is not `on_body`.
    """

    def __init__(self, pose: int, target: int, ground: Ground, *, height: float = 0.0) -> None:
        if not ground.on_body:
            raise InputError("a plane that is fixed in the world needs a GroundFactor")
        slope = np.array([ground.up])

        def measure(point: Floats) -> tuple[Floats, Floats]:
            return slope @ point - ground.level - height, slope

        super().__init__(pose, target, gtsam.Pose3(), measure, _robust_noise(ground.sigma))
