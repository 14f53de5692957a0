"""Residuals and Jacobians, cameras, and the measurement types. Every factor is a GTSAM factor."""

from fgnav.factors._appearance import AppearanceFactor, AppearanceFix
from fgnav.factors._camera import Camera
from fgnav.factors._check import JacobianCheck, check_jacobians
from fgnav.factors._landmarks import Landmark, LandmarkFactor, Sensor, Sighting
from fgnav.factors._legs import (
    DistanceInvarianceFactor,
    LegFactor,
    PointOnAxisFactor,
    ScalarProductFactor,
)
from fgnav.factors._measurements import Frame, Odometry, Trajectory
from fgnav.factors._move import Move, MoveFactor, VelocityNoise
from fgnav.factors._multi_view import MultiViewFactor
from fgnav.factors._region import RegionFactor
from fgnav.factors._residual import ResidualFactor
from fgnav.factors._targets import (
    CameraHeightFactor,
    ConstantVelocityFactor,
    Detection,
    Ground,
    GroundFactor,
    TargetProjectionFactor,
    TargetSize,
    TargetSizeFactor,
)
from fgnav.factors._terrain import Terrain
from fgnav.factors._two_three_view import ThreeViewFactor, TwoViewFactor

__all__ = [
    "AppearanceFactor",
    "AppearanceFix",
    "Camera",
    "CameraHeightFactor",
    "ConstantVelocityFactor",
    "Detection",
    "DistanceInvarianceFactor",
    "Frame",
    "Ground",
    "GroundFactor",
    "JacobianCheck",
    "Landmark",
    "LandmarkFactor",
    "LegFactor",
    "Move",
    "MoveFactor",
    "MultiViewFactor",
    "Odometry",
    "PointOnAxisFactor",
    "RegionFactor",
    "ResidualFactor",
    "ScalarProductFactor",
    "Sensor",
    "Sighting",
    "TargetProjectionFactor",
    "TargetSize",
    "TargetSizeFactor",
    "Terrain",
    "ThreeViewFactor",
    "Trajectory",
    "TwoViewFactor",
    "VelocityNoise",
    "check_jacobians",
]
