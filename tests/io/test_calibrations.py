import numpy as np
import pytest
from calibration_files import FISHEYE, LENS, MATRIX, RADTAN, STEREO

from fgnav import io
from fgnav.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::fgnav.errors.InputWarning")


@pytest.mark.parametrize(
    ("model", "name"), [*(("radtan", n) for n in RADTAN), *(("fisheye", n) for n in FISHEYE)]
)
def test_each_tool_gives_the_same_camera(file, model, name):
    camera = io.read_camera(file((RADTAN if model == "radtan" else FISHEYE)[name]))
    assert (camera.matrix.tolist(), camera.model, list(camera.distortion)) == (MATRIX, model, LENS)


@pytest.mark.parametrize("name", STEREO)
def test_a_stereo_pair_keeps_its_baseline(file, name):
    left, right = io.read_cameras(file(STEREO[name]))
    assert left.body_T_camera.between(right.body_T_camera).translation() == pytest.approx(
        [0.5, 0, 0]
    )
    assert right.matrix.tolist() == MATRIX


def test_a_mounting_is_kept_for_a_rig_only(file):
    path = file(
        f"K: {MATRIX}\nT_cam_imu: [[0, -1, 0, 1], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]"
    )
    assert io.read_cameras(path)[0].body_T_camera.translation() == pytest.approx([0, 1, 0])
    assert np.array_equal(io.read_camera(path).body_T_camera.matrix(), np.eye(4))


def test_binning_and_the_region_of_interest(file):
    region = "{x_offset: 67, y_offset: 48, width: 600, height: 400}"
    camera = io.read_camera(file(f"K: {MATRIX}\nbinning_x: 2\nbinning_y: 2\nroi: {region}"))
    assert (camera.fx, camera.cx, camera.cy, camera.size) == (230, 150, 100, (300, 200))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            f"K: {MATRIX}\nlens_distortion_terms: {LENS}",
            "'lens_distortion_terms' seems to describe",
        ),
        (f"K: {MATRIX}\nD: {LENS}\nxi: 1.2", "'xi' seems to describe"),
        (f"K: {MATRIX}\nmodel_type: MEI", "model_type 'MEI' is not supported"),
        (f"K: {MATRIX}\nD: {[0.1] * 14}", "not 14"),
        ("1 FOV 752 480 460 455 367 248 0.9", "model FOV is not supported"),
        ("460 455 367 248 752 480", "add a header"),
        ("resolution: 0.05\nimage: map.pgm", "expected camera_matrix.*resolution, image"),
        ("Dear reader,\nthis is a letter.", "expected a camera's calibration"),
        (b"\x89PNG\0\0\1\xff\x81", "expected a camera's calibration"),
    ],
)
def test_what_is_not_understood_is_named(file, content, message):
    with pytest.raises(InputError, match=message):
        io.read_camera(file(content))


def test_unread_numbers_are_named_if_there_is_no_distortion(file):
    with pytest.warns(InputWarning, match="without distortion; not read: Verzeichnung"):
        io.read_camera(file(f"K: {MATRIX}\nVerzeichnung: {LENS}"))
