"""Property tests for factors and sensors. The strategies need hypothesis: the extra `testing`."""

from typing import TYPE_CHECKING

from fgnav.core.lazy import on_demand

if TYPE_CHECKING:
    from fgnav.testing._consistency import assert_factor_consistent, assert_sensor_consistent
    from fgnav.testing._properties import assert_invariant, assert_jacobians
    from fgnav.testing._strategies import (
        cameras,
        imu_streams,
        polygons,
        poses,
        rigs,
        tracks,
        trajectories,
    )
    from fgnav.testing._worlds import ImuStream, Tracks
else:
    __getattr__ = on_demand(__name__)

__all__ = [
    "ImuStream",
    "Tracks",
    "assert_factor_consistent",
    "assert_invariant",
    "assert_jacobians",
    "assert_sensor_consistent",
    "cameras",
    "imu_streams",
    "polygons",
    "poses",
    "rigs",
    "tracks",
    "trajectories",
]
