"""Hypothesis strategies. Each shrinks towards its simplest case, such as the identity."""

import math
from dataclasses import replace
from typing import Any

import gtsam
import numpy as np
import shapely

from fgnav.factors import Camera, Trajectory
from fgnav.testing._worlds import ImuStream, Motion, Tracks, record_imu, record_tracks

try:
    from hypothesis import strategies as st
except ImportError as error:
    raise ImportError("these strategies need hypothesis: install fgnav[testing]") from error

_GRID = 1000
_FRAME_PERIOD = 0.1  # seconds


def _numbers(low: float, high: float) -> st.SearchStrategy[float]:
    """On a grid, since floats such as 1e-300 would only test the round-off of the checks."""
    simplest = min(max(0.0, low), high)
    step = (high - low) / _GRID or 1.0
    first, last = round((low - simplest) / step), round((high - simplest) / step)
    return st.integers(first, last).map(lambda count: simplest + count * step)


def _vectors(*reaches: float) -> st.SearchStrategy[tuple[float, ...]]:
    return st.tuples(*(_numbers(-reach, reach) for reach in reaches))


def poses(
    *, reach: float = 10.0, angle: float = math.pi, planar: bool = False
) -> st.SearchStrategy[Any]:
    """A `Pose3`, or a `Pose2` if `planar`.

    Args:
        reach, angle: The most of each coordinate in metres, and of yaw, pitch and roll in radians.
    """
    if planar:
        return st.builds(
            gtsam.Pose2, *map(_numbers, (-reach, -reach, -angle), (reach, reach, angle))
        )
    turns = _vectors(angle, angle, angle).map(lambda angles: gtsam.Rot3.Ypr(*angles))
    return st.builds(gtsam.Pose3, turns, _vectors(reach, reach, reach).map(np.array))


def cameras(*, distorted: bool = True, mounted: bool = True) -> st.SearchStrategy[Camera]:
    """A camera that sees 40 to 85 degrees across, in an image of twice its `cx` and `cy`.

    Args:
        distorted: Whether it may have a radial-tangential or a fisheye lens.
        mounted: Whether it may sit anywhere within half a metre, and look any way.
    """

    @st.composite
    def camera(draw: st.DrawFn) -> Camera:
        cx, cy = draw(_numbers(320, 640)), draw(_numbers(240, 320))
        fx = cx / draw(_numbers(0.36, 0.92))
        lenses: list[st.SearchStrategy[dict[str, Any]]] = [
            st.just({}),
            _vectors(0.12, 0.01, 0.002, 0.002).map(lambda each: {"distortion": each}),
            _vectors(0.05, 0.01, 0.002, 0.001).map(lambda k: {"distortion": k, "model": "fisheye"}),
        ]
        lens = draw(st.one_of(lenses)) if distorted else {}
        mounting = draw(poses(reach=0.5)) if mounted else gtsam.Pose3()
        fy = fx * (1 + draw(_numbers(-0.05, 0.05)))
        return Camera(fx, fy, cx, cy, body_T_camera=mounting, **lens)

    return camera()


def rigs(
    *, fewest: int = 1, most: int = 3, distorted: bool = True
) -> st.SearchStrategy[tuple[Camera, ...]]:
    """A row of `fewest` to `most` `cameras`, 0.1 to 0.4 m apart, that look about the same way."""

    @st.composite
    def rig(draw: st.DrawFn) -> tuple[Camera, ...]:
        found = [draw(cameras(distorted=distorted))]
        for _ in range(draw(st.integers(fewest, most)) - 1):
            shift = gtsam.Pose3(gtsam.Rot3(), [draw(_numbers(0.1, 0.4)), 0, 0])
            mounting = found[-1].body_T_camera * shift * draw(poses(reach=0.02, angle=0.05))
            camera = draw(cameras(distorted=distorted, mounted=False))
            found.append(replace(camera, body_T_camera=mounting))
        return tuple(found)

    return rig()


@st.composite
def _motions(draw: st.DrawFn) -> Motion:
    """At 1 to 3 m/s, and in the simplest case along x. The sway is too slow to stop it."""
    direction = draw(poses(reach=0)).rotation().matrix()[:, 0]
    velocity = (*draw(_vectors(0.3, 0.3, 0.3)), *(draw(_numbers(1, 3)) * direction).tolist())
    sway = draw(_vectors(0.1, 0.1, 0.1, 0.2, 0.2, 0.2))
    return Motion(draw(poses()), velocity, sway, draw(st.tuples(*[_numbers(0.5, 2)] * 6)))


def trajectories(
    *, count: int = 20, period: float = _FRAME_PERIOD
) -> st.SearchStrategy[Trajectory]:
    """`count` poses, `period` seconds apart, of a body that turns and sways at 1 to 3 m/s."""
    return _motions().map(lambda motion: motion.at(period * np.arange(float(count))))


def tracks(
    *,
    rig: st.SearchStrategy[tuple[Camera, ...]] | None = None,
    frames: int = 10,
    features: int = 40,
    pixel_sigma: float = 0.5,
) -> st.SearchStrategy[Tracks]:
    """Tracks of points 3 to 30 m away, ten frames a second, along one of the `trajectories`.

    Args:
        rig: By default `rigs()`.
        features: The first camera sees at least so many points in each frame.
        pixel_sigma: The noise in pixels; with 0 they are exact.
    """
    return st.builds(
        record_tracks,
        rigs() if rig is None else rig,
        trajectories(count=frames),
        features=st.just(features),
        depths=st.tuples(_numbers(3, 6), _numbers(8, 30)),
        pixel_sigma=st.just(pixel_sigma),
        seed=st.integers(0, 2**32 - 1),
    )


def imu_streams(*, seconds: float = 2.0) -> st.SearchStrategy[ImuStream]:
    """Samples at 100 to 400 Hz, without noise or bias, along one of the `trajectories`."""
    rates = st.sampled_from([100, 200, 400])
    times = rates.map(lambda rate: np.arange(round(seconds * rate) + 1) / rate)
    return st.builds(record_imu, _motions(), times)


def polygons(*, convex: bool = True, reach: float = 10.0) -> st.SearchStrategy[Any]:
    """A valid shapely polygon of 3 to 12 corners, counter-clockwise and 0.1 to 10 m across.

    Args:
        convex: If not, each corner is drawn in towards the middle by a share of its own.
        reach: The most of each coordinate of the middle, in metres.
    """

    @st.composite
    def polygon(draw: st.DrawFn) -> Any:
        # No gap is as wide as half a turn, so the middle stays inside.
        gaps = np.array(draw(st.lists(_numbers(1, 1.9), min_size=3, max_size=12)))
        angles = math.tau * gaps.cumsum() / gaps.sum()
        corners = np.array([np.cos(angles), np.sin(angles)])
        if not convex:
            corners *= [1 - draw(_numbers(0, 0.8)) for _ in gaps]
        corners *= [[draw(_numbers(0.05, 5))] for _ in "xy"]
        place = draw(poses(reach=reach, planar=True)).matrix()
        return shapely.Polygon((place[:2, :2] @ corners + place[:2, 2:]).T)

    return polygon()
