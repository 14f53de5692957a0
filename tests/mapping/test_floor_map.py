from pathlib import Path

import gtsam
import numpy as np
import pytest
from box_worlds import FLOOR, WALLS, cast, mounted, walk
from hypothesis import given, settings
from hypothesis import strategies as st

from fgnav import io
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import Trajectory
from fgnav.mapping import map_floor

CAMERA = mounted()
WALK = walk([(0.3 * step, 0, 0) for step in range(12)])
CRATE, TABLE = [(5, 1, 0), (5.5, 2, 0.9)], [(4.5, -2, 0.6), (5.5, -1, 0.7)]
LAMP, RUG = [(6, -0.3, 1.6), (6.5, 0.3, 1.8)], [(3, -0.5, 0), (4, 0.5, 0.02)]
ROOM = [FLOOR, *WALLS, CRATE, TABLE, LAMP, RUG]


def shots(camera=CAMERA, path=WALK, boxes=lambda step: ROOM):
    return [
        (time, [None], cast(camera, pose, boxes(step))[1])
        for step, (time, pose) in enumerate(zip(path.times, path.poses, strict=True))
    ]


def kinds(floor, *places, world_T_room=None):
    found = []
    for place in places:
        pose = floor.floor_T_world * (world_T_room or gtsam.Pose3())
        i, j = ((pose.transformFrom([*place, 0])[:2] - floor.origin) / floor.resolution).astype(int)
        inside = 0 <= j < floor.free.shape[0] and 0 <= i < floor.free.shape[1]
        found.append(
            "?" if not inside else "." if floor.free[j, i] else "?#"[floor.occupied[j, i].item()]
        )
    return "".join(found)


SHOTS = shots()


def test_free_occupied_and_unknown():
    floor = map_floor(CAMERA, SHOTS, WALK)
    assert kinds(floor, (0.1, 0), (3.5, 0.3), (6.2, 0)) == "..."  # driven, a rug, below a lamp
    assert kinds(floor, (5.01, 1.5), (4.51, -1.5), (4.6, -1.5), (5, 3.01)) == "####"
    assert kinds(floor, (6.2, 2.2), (0, 1), (5, 3.4)) == "???"  # hidden, never in view, in a wall
    assert floor.robot_height == pytest.approx(1.08, abs=0.02)
    assert floor.area.distance((3, 0)) > 1 and floor.area.distance((0, 1)) == 0


def test_the_robot_reaches_from_its_origin_to_its_camera():
    camera = mounted(left=0.8)
    floor = map_floor(camera, shots(camera), WALK)
    assert kinds(floor, *[(0.5, y) for y in (-0.3, 0, 0.4, 0.8, 1.1)]) == "?...?"


@pytest.mark.parametrize(("height", "expected"), [(0.5, ".."), (1.7, "##")])
def test_only_what_is_within_the_robots_height_is_an_obstacle(height, expected):
    floor = map_floor(CAMERA, SHOTS, WALK, robot_height=height)
    assert kinds(floor, (4.51, -1.5), (6.01, 0)) == expected


@settings(max_examples=4)
@given(st.lists(st.floats(-2, 2), min_size=6, max_size=6), st.floats(0, 0.7), st.floats(-0.3, 0.3))
def test_the_floor_is_found_in_any_world_and_from_a_tilted_camera(motion, pitch, roll):
    camera, moved = mounted(pitch=pitch, roll=roll), gtsam.Pose3.Expmap(motion)
    path = Trajectory(WALK.times[::2], WALK.poses[::2])
    floor = map_floor(
        camera, shots(camera, path), Trajectory(path.times, moved.matrix() @ path.poses)
    )
    assert (floor.floor_T_world * moved).equals(gtsam.Pose3(), 0.02)
    assert kinds(floor, (4, 0), world_T_room=moved) == "."
    assert not floor.area.distance((5.2, 1.5))


def test_a_large_table_is_not_taken_for_the_floor():
    room = [FLOOR, *WALLS, [(0.5, -3, 0), (8, 0.2, 0.6)]]
    path = walk([(0.3 * step, 0.5, -0.3) for step in range(6)])
    floor = map_floor(CAMERA, shots(path=path, boxes=lambda _: room), path)
    assert floor.floor_T_world.z() == pytest.approx(0, abs=0.02)


def test_the_floor_is_followed_where_the_estimate_drifts():
    path = walk([(0.6 * step, 0, 0) for step in range(30)])
    step = gtsam.Pose3(gtsam.Rot3.Pitch(-0.003), [0.6, 0, 0]).matrix()
    drifting = Trajectory(path.times, [np.linalg.matrix_power(step, n) for n in range(30)])
    floor = map_floor(CAMERA, shots(path=path, boxes=lambda _: [FLOOR]), drifting, robot_height=0.3)
    assert not floor.occupied.any() and kinds(floor, (3, 1), (19, 1)) == ".."
    assert "rises and falls" in floor.warnings[0]


def test_what_has_left_is_gone_and_what_has_come_to_stay_is_there():
    def boxes(step):
        walker = [(5, 0.45 * step - 2.5, 0), (5.3, 0.45 * step - 2.2, 1.7)]
        return [FLOOR, *WALLS, *([walker] if step < 8 else []), *([CRATE] if step > 6 else [])]

    floor = map_floor(CAMERA, shots(boxes=boxes), WALK)
    assert set(kinds(floor, *((5.01, y) for y in np.arange(-1, 0.9, 0.05)))) == {"."}
    assert kinds(floor, (5.01, 1.06)) == "#"


def test_boxes_of_moving_targets_are_ignored():
    everything = {time: [(0, 0, 99, 150)] for time in WALK.times}
    floor = map_floor(CAMERA, SHOTS, WALK, moving=everything)
    assert kinds(floor, (5.01, 1.5), (4, 1), (4.51, -1.5)) == "??#"


def test_a_hole_is_not_free():
    room = [[(-9, -9, -1), (5, 9, 0)], [(5, -9, -1), (30, 9, -0.3)]]
    floor = map_floor(CAMERA, shots(boxes=lambda _: room), WALK)
    assert kinds(floor, (4.8, 0), (5.2, 0), (7, 0)) == ".??"


@pytest.mark.parametrize("left", [-0.3, 0.3])
def test_a_distorted_stereo_pair_serves_in_either_order(left):
    rig = mounted(distortion=(-0.1, 0, 0, 0)), mounted(left=left, pitch=0.02)
    pairs = [[cast(camera, pose, ROOM)[0] for camera in rig] for pose in WALK.poses]
    floor = map_floor(rig, zip(WALK.times, pairs, [None] * 12, strict=True), WALK)
    assert floor.floor_T_world.equals(gtsam.Pose3(), 0.03)
    assert kinds(floor, (3, 0.5), (4, -0.5), (4, 1)) == "..."
    assert "#" in kinds(floor, (4.96, 1.5), (5.01, 1.5), (5.06, 1.5))


def test_the_files_hold_the_same_cells(tmp_path):
    floor = map_floor(CAMERA, SHOTS, WALK)
    io.write_floor_map(tmp_path / "a: b.yaml", floor)
    area = io.read_map(tmp_path / "a: b.yaml")
    assert np.array_equal(area.blocked, ~floor.free) and area.origin[:2] == pytest.approx(
        floor.origin
    )
    assert np.array_equal(
        io.read_map(tmp_path / "a: b.yaml", unknown_is_free=True).blocked, floor.occupied
    )


def test_a_map_of_version_1_opens():
    path = Path(__file__).parents[1] / "samples" / "floor-v1" / "floor.yaml"
    area = io.read_map(path)
    assert area.blocked.tolist() == [[False, False, True], [True, False, False]]
    assert (area.resolution, *area.origin) == (0.05, -0.05, 0.1, 0)
    assert not io.read_map(path, unknown_is_free=True).blocked[1, 0]


def test_what_is_missing_is_named():
    with pytest.raises(InputError, match="needs depth images"):
        map_floor(CAMERA, [(0.0, [np.zeros((150, 200), np.uint8)], None)], WALK)
    for boxes in (WALLS, [[(-9, -9, 3), (30, 9, 4)]], []):
        with pytest.raises(NoAnswerError, match="no floor"):
            map_floor(CAMERA, shots(boxes=lambda _, boxes=boxes: boxes)[:2], WALK)
