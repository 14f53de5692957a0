import re

import numpy as np
import pytest

from fgnav.calibration import I4, LINEAR_DELTA, RodEdges, calibrate, printer_settings
from fgnav.calibration.internal import aligned_error
from fgnav.errors import InputError, InputWarning
from fgnav.io import read_calibration_run, read_printer_settings, read_summary
from fgnav.io._machines.cells import write_machine_cell
from fgnav.scenarios import machine_cell

KLIPPER = """
[include towers/*.cfg]
[printer]
kinematics: delta
#delta_radius: 150
[stepper_a]
arm_length = 300.0  ; measured
rotation_distance: 40
[gcode_macro HOME]
gcode:
    arm_length: 1

#*# <---------------------- SAVE_CONFIG ---------------------->
#*# [printer]
#*# delta_radius = 140.0
#*#
#*# [stepper_a]
#*# arm_length = 999
#*# position_endstop = 250.0
#*# angle = 210.2
"""
TOWERS = """
[stepper_b]
position_endstop: 250.6
rotation_distance: 40
[stepper_c]
arm_length: 300.4
rotation_distance: 40
"""
MARLIN = """
echo:  G21 ; Units in mm (mm)
echo:  M92 X80.00 Y80.00 Z80.00 E93.00
echo:; Endstop adjustment:
echo:  M666 X0.00 Y-0.60 Z0.00
echo:  M665 L300.00 R140.00 H250.00 S200.00 X0.20 Y0.00 Z0.00 A0.00 B0.00 C0.40
"""


@pytest.fixture
def files(tmp_path):
    (tmp_path / "towers").mkdir()
    for name, text in (("printer.cfg", KLIPPER), ("towers/bc.cfg", TOWERS), ("m503.txt", MARLIN)):
        (tmp_path / name).write_text(text)
    return tmp_path


def travel_below_endstops(text, nozzle):
    """What each firmware's documentation says that its lines mean, in the motors' millimetres."""

    def numbers(pattern):
        return np.array(re.findall(pattern, text, re.MULTILINE), float).ravel()

    if "M665" in text:
        length, radius, height, *trims = numbers("^M665" + r" \w(\S+)" * 9)
        arms, angles = length + np.array(trims[3:]), np.add([210, 330, 90], trims[:3])
        retreat, ratio = -numbers("^M666" + r" \w(\S+)" * 3), numbers("^M92" + r" \w(\S+)" * 3) / 80
        assert retreat.min() == 0
    else:
        names = "delta_radius", "arm_length", "angle", "position_endstop", "rotation_distance"
        radius, arms, angles, height, distance = (numbers(rf"^{name}: (\S+)") for name in names)
        retreat, ratio = 0, 40 / distance
    x, y, z = 1e3 * nozzle.T[..., None]
    dx, dy = radius * np.cos(np.radians(angles)) - x, radius * np.sin(np.radians(angles)) - y
    home = height + np.sqrt(arms**2 - radius**2)
    return 1e-3 * ratio * (retreat + home - z - np.sqrt(arms**2 - dx**2 - dy**2))


def test_both_firmwares_describe_the_same_printer(files):
    for name in ("printer.cfg", "m503.txt"):
        settings = read_printer_settings(files / name)
        assert settings.radius == pytest.approx(0.14)
        assert settings.arm_lengths == pytest.approx([0.3, 0.3, 0.3004])
        assert np.degrees(settings.angles) == pytest.approx([210.2, 330, 90])
        assert settings.endstops == pytest.approx([0.25, 0.2506, 0.25])
    nozzle = np.random.default_rng(0).uniform(-0.07, 0.07, (20, 3))
    assert aligned_error(settings.machine().direct(settings.encoders(nozzle)), nozzle) < 2e-6


@pytest.mark.parametrize(
    ("name", "from_top"), [("printer.cfg", False), ("m503.txt", False), ("m503.txt", True)]
)
def test_the_printed_lines_put_the_nozzle_right(files, name, from_top):
    before = read_printer_settings(files / name)
    cell = machine_cell("linear-delta", 0, pixel_sigma=0, faults={"length": 6e-4, "scale": 0.004})
    home = before.endstops + np.sqrt(before.arm_lengths**2 - before.radius**2)
    views = [
        RodEdges(v.encoders - from_top * home, v.rods, v.pixels, sigmas=0.01) for v in cell.edges
    ]
    after = printer_settings(calibrate(before.machine(), views, camera=cell.camera), before=before)
    text = after.klipper() if name == "printer.cfg" else after.marlin()
    true = LINEAR_DELTA.with_parameters(cell.parameters)
    true = true.with_measured("leg1.length", 6e-4, sigma=0).with_measured(
        "leg1.scale", 0.004, sigma=0
    )
    nozzle = cell.board_positions
    assert aligned_error(true.direct(home - travel_below_endstops(text, nozzle)), nozzle) < 1e-6
    assert after.endstops.mean() == pytest.approx(before.endstops.mean())
    assert "no setting can correct" not in text


def test_a_lean_is_beyond_the_firmware_and_unknown_end_stops_are_changes():
    cell = machine_cell("linear-delta", 0, faults={"lean": 0.004})
    result = calibrate(LINEAR_DELTA, cell.edges, camera=cell.camera)
    settings = printer_settings(result)
    assert 5e-5 < settings.tool_error < 5e-4
    assert "no setting can correct" in settings.marlin()
    assert "position_endstop:" not in settings.klipper()
    assert " H" not in settings.marlin().split("M665")[1].splitlines()[0]
    offsets = [cell.parameters["q02"], cell.parameters["q03"]]
    assert settings.endstops[1:] - settings.endstops[0] == pytest.approx(offsets, abs=2e-4)
    with pytest.raises(InputError, match="linear delta"):
        settings.machine(I4)


def test_the_command_takes_a_firmware_and_commanded_positions(fgnav, blank_images, files):
    cell = machine_cell("linear-delta", 0, poses=8, faults={"unit": 0.005})
    write_machine_cell(files, cell)
    (files / "machine.toml").write_text(
        "[camera]" + (files / "machine.toml").read_text().split("[camera]")[1]
    )
    known = ("--measured", f"L={cell.parameters['L']},0.00005", "--fix", "leg2.length=0")
    firmware = ("--firmware", files / "printer.cfg")
    code, printed, _ = fgnav(
        "calibrate", files / "edges.csv", *firmware, *known, "--out", files / "out"
    )
    assert code == 0
    summary = read_summary(files / "out" / "summary.json")
    assert summary["verdict"] == "sound"
    assert summary["parameters"] == pytest.approx(cell.parameters, abs=1e-3)
    for name in ("klipper.cfg", "marlin.gcode"):
        assert (files / "out" / name).read_text() in printed
    assert re.search(r"rotation_distance: 40\.(19|20)", printed)
    assert "position_endstop" in (files / "out" / "report.html").read_text()

    (files / "images.csv").write_text("image,X [mm],Y [mm],Z [mm]\nimages/001.png,0,0,100\n")
    run = read_calibration_run(files, firmware=files / "m503.txt")
    assert run.encoders[0, 0] == pytest.approx(0.1 + np.sqrt(0.3**2 - 0.14**2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hello", "expected Klipper's"),
        ("[printer]\nkinematics: corexy", "must be delta"),
        ("[printer]\ndelta_radius: 100", r"\[stepper_a\] has no arm_length"),
        ("[printer]\ndelta_radius: wide", "must be a number"),
        ("[include settings]", "in a circle"),
        ("M665 L300 R140", "M665 has no H"),
        ("M665 L100 R140 H250", "longer than the delta radius"),
        ("M665 L300,5 R140 H250", "other than letters with numbers"),
        ("G20\nM665 L12 R5 H10", "inches"),
    ],
)
def test_wrong_settings_are_named(tmp_path, text, message):
    (tmp_path / "settings").write_text(text)
    with pytest.raises(InputError, match=message):
        read_printer_settings(tmp_path / "settings")


def test_an_include_that_is_not_there_is_named(files):
    (files / "printer.cfg").write_text("[include angles.cfg]" + KLIPPER)
    with pytest.warns(InputWarning, match="includes angles.cfg, which is not there"):
        assert read_printer_settings(files / "printer.cfg").arm_lengths[2] == pytest.approx(0.3004)
