import copy
import re

import numpy as np
import pytest
import yaml
from calibration_files import FISHEYE, LENS, MATRIX, PINHOLE, RADTAN, STEREO, TERMS, lines

from fgnav import io
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io.internal import collected_notes

pytestmark = pytest.mark.filterwarnings("ignore::fgnav.errors.InputWarning")


@pytest.mark.parametrize(
    ("model", "name"), [*(("radtan", n) for n in RADTAN), *(("fisheye", n) for n in FISHEYE)]
)
def test_each_tool_gives_the_same_camera(file, model, name):
    camera = io.read_camera(file((RADTAN if model == "radtan" else FISHEYE)[name]))
    assert (camera.matrix.tolist(), camera.model) == (MATRIX, model)
    assert list(camera.distortion) == LENS + [0] * (name == "ost")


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


def notes_of(read, path):
    with collected_notes() as notes:
        read(path)
    return " ".join(notes).replace(str(path), "")


def matrix(values, rows):
    return {"rows": rows, "cols": np.size(values) // rows, "data": np.ravel(values).tolist()}


KALIBR = {
    "camera_model": "pinhole",
    "intrinsics": [460, 455, 367, 248],
    "distortion_model": "radtan",
    "distortion_coeffs": LENS,
    "resolution": [752, 480],
    "cam_overlaps": [1],
    "T_cam_imu": np.eye(4).tolist(),
    "timeshift_cam_imu": 0.01,
    "rostopic": "/cam",
}
WHOLLY_READ = {
    "ros": {
        "image_width": 752,
        "image_height": 480,
        "camera_name": "front",
        "camera_matrix": matrix(MATRIX, 3),
        "distortion_model": "plumb_bob",
        "distortion_coefficients": matrix([*LENS, 0], 1),
        "rectification_matrix": matrix(np.eye(3), 3),
        "projection_matrix": matrix(MATRIX @ np.eye(3, 4), 3),
        "roi": {"x_offset": 0, "y_offset": 0, "height": 0, "width": 0, "do_rectify": False},
    },
    "kalibr": {"cam0": KALIBR, "cam1": copy.deepcopy(KALIBR) | {"T_cn_cnm1": np.eye(4).tolist()}},
    "vins": {
        "model_type": "PINHOLE",
        "distortion_parameters": dict(TERMS),
        "projection_parameters": dict(PINHOLE),
        "td": 0.0,
    },
    "orb-slam": {f"Camera.{name}": value for name, value in (PINHOLE | TERMS).items()},
    "opencv": {"M1": MATRIX, "M2": MATRIX, "R": matrix(np.eye(3), 3), "T": [-1, 0, 0]},
    "list": {"cameras": [dict(PINHOLE)]},
}


def mappings_in(value):
    if isinstance(value, dict):
        yield value
    for part in value.values() if isinstance(value, dict) else value if type(value) is list else ():
        yield from mappings_in(part)


@pytest.mark.parametrize("name", WHOLLY_READ)
def test_a_key_that_is_added_anywhere_is_named_and_no_other(file, name):
    document = copy.deepcopy(WHOLLY_READ[name])
    assert not notes_of(io.read_camera, file(yaml.safe_dump(document)))
    for mapping in list(mappings_in(document)):
        for value in (0, "text", [1.5, 2], {"inner": 3}):
            mapping["shutter"] = value
            said = notes_of(io.read_camera, file(yaml.safe_dump(document)))
            assert re.fullmatch(r": not read: (\w+\.)*shutter", said)
        del mapping["shutter"]


KLIPPER = (
    "[printer]\nkinematics: delta\ndelta_radius: 105\n"
    "[stepper_a]\narm_length: 215\nposition_endstop: 250\n"
)
MARLIN = "M665 L215 R105 H250 X0 Y0 Z0\n"


@pytest.mark.parametrize(
    ("read", "text", "added", "named"),
    [
        (io.read_camera, STEREO["kitti"], "Tr: 1 0 0 0 0 1 0 0 0 0 1 0", "Tr"),
        (io.read_camera, RADTAN["colmap"], "2 fisheye 1", "2 fisheye 1"),
        (io.read_camera, RADTAN["toml"], "FX = 3", "fx"),
        (io.read_camera, RADTAN["pairs"], "gain 3", "gain"),
        (io.read_camera, RADTAN["ost"], "gain\n3", "cameras.0.gain"),
        (io.read_printer_settings, KLIPPER, "gear_ratio: 2:1", "[stepper_a].gear_ratio"),
        (io.read_printer_settings, KLIPPER, "[skew_correction]\nxy: 1", "[skew_correction]"),
        (io.read_printer_settings, MARLIN, "M665 Q3\nM852 I0.01", "M665.Q, M852"),
    ],
)
def test_what_is_added_to_other_forms_is_named(file, read, text, added, named):
    assert not notes_of(read, file(text))
    assert notes_of(read, file(text + added)) == f": not read: {named}"


def test_marlins_b_is_a_trim_only_where_rods_have_trims(file):
    def rods(words):
        return 1e3 * io.read_printer_settings(file(f"M665 L215 R105 H250 {words}")).arm_lengths

    assert rods("S160 B73.5 X0 Y0 Z0") == pytest.approx([215] * 3)
    assert rods("S160 A0 B0.5 C0") == pytest.approx([215, 215.5, 215])
    assert rods("B0.5") == pytest.approx([215, 215.5, 215])


@pytest.mark.parametrize(
    ("text", "firmware"),
    [
        ("M665 L215:215:216 R105 H250 B85", "RepRapFirmware"),
        ("M665 L215 R105 H250 B85\nM666 X0.2 Y-0.1 Z-0.1 A0.00 B0.00", "RepRapFirmware"),
        ("M665 L215 R105 H250 B85\nM666 X0.2 Y-0.1 Z-0.1", "RepRapFirmware"),
        ("M665 A0.1 B0 C0 D0.2 E0 H0 L215 R105 Z250", "Smoothieware"),
    ],
)
def test_another_firmware_is_not_read_as_marlin(file, text, firmware):
    with pytest.raises(InputError, match=firmware):
        io.read_printer_settings(file(text))


def test_four_terms_without_a_model_are_an_assumption(file):
    ost = file(RADTAN["ost"].replace("2e-5 0", "2e-5"), "ost.txt")
    assert io.read_camera(ost).model == "fisheye"
    assert "taken for a fisheye" in notes_of(io.read_camera, ost)
    assert "taken for k1, k2, p1 and p2" in notes_of(
        io.read_camera, file(f"K: {MATRIX}\nD: {LENS}")
    )


def test_orb_slams_second_camera_has_its_own_lens(file):
    text = lines(PINHOLE | TERMS | {"k3": 0.1, "width": 752, "height": 480}, "Camera.")
    text += lines(PINHOLE | TERMS, "Camera2.") + "Tlr: [1,0,0,0.1, 0,1,0,0, 0,0,1,0]"
    right = io.read_cameras(file(text))[1]
    assert (right.body_T_camera.x(), list(right.distortion), right.size) == (0.1, LENS, (752, 480))


@pytest.mark.parametrize("size", [None, (752, 480)])
def test_a_written_camera_has_all_that_ros_asks_for(tmp_path, size):
    camera = Camera(460.0, 455.0, 367.0, 248.0, distortion=(*LENS, 0), size=size)
    io.write_camera(path := tmp_path / "camera.yaml", camera)
    written = yaml.safe_load(path.read_text())
    assert list(written) == list(WHOLLY_READ["ros"])[:-1]
    assert written["projection_matrix"] == WHOLLY_READ["ros"]["projection_matrix"]
    assert (repr(io.read_camera(path)), notes_of(io.read_camera, path)) == (repr(camera), "")
