"""What the strategies draw is what they promise."""

import gtsam
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from fgnav import testing


@given(st.data(), st.booleans())
def test_polygons_are_valid_and_counter_clockwise(data, convex):
    polygon = data.draw(testing.polygons(convex=convex))
    assert polygon.is_valid and shapely.is_ccw(polygon.exterior) and polygon.area > 0
    assert not convex or polygon.convex_hull.area == pytest.approx(polygon.area)


@given(testing.trajectories())
def test_a_trajectory_never_stops(path):
    speeds = np.linalg.norm(np.diff(path.positions, axis=0), axis=1) / np.diff(path.times)
    assert speeds.min() > 0.3 and speeds.max() < 3.7


@given(testing.tracks(rig=testing.rigs(distorted=False), frames=3, features=6, pixel_sigma=0))
def test_tracks_are_gtsams_projections_within_the_image(world):
    for frame, body in zip(world.frames, world.truth.poses, strict=True):
        assert np.count_nonzero(frame.cameras == 0) >= 6
        for track, pixel, index in zip(frame.track_ids, frame.pixels, frame.cameras, strict=True):
            own = world.rig[index]
            calibration = gtsam.Cal3_S2(own.fx, own.fy, 0, own.cx, own.cy)
            camera = gtsam.PinholeCameraCal3_S2(gtsam.Pose3(body) * own.body_T_camera, calibration)
            assert pixel == pytest.approx(camera.project(world.points[track]))
            assert np.all(np.abs(pixel - [own.cx, own.cy]) <= [own.cx, own.cy])
