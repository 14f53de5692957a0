import re
from dataclasses import replace

import numpy as np
import pytest

from fgnav.calibration import (
    LINEAR_DELTA,
    STEWART,
    Calibrator,
    RodEdges,
    calibrate,
    four_steps,
)
from fgnav.calibration.internal import MECHANISMS, aligned_error
from fgnav.errors import InputError, NoAnswerError
from fgnav.scenarios import machine_cell
from fgnav.scenarios._cell import observe
from fgnav.scenarios._cylinders import in_camera

MACHINES = ["linear-delta", "rotary-delta", "stewart"]
CELL = machine_cell("linear-delta", 3)


def calibrated(cell, nominal=None, views=None):
    return calibrate(nominal or MECHANISMS[cell.machine], views or cell.edges, camera=cell.camera)


def in_sigmas(result, cell):
    return max(
        abs(result.parameters[n] - cell.parameters[n]) / s for n, s in result.sigmas.items() if s
    )


def tool_error(result, cell):
    return aligned_error(result.mechanism.direct(cell.board_encoders)[:, :3], cell.board_positions)


def views_of(cell, machine, encoders):
    """Edge lines of any `Mechanism`, for faults that the simulator does not build."""
    ends = in_camera(cell.base_T_camera, machine.rod_ends(encoders))
    return observe(
        cell.camera, cell.encoders, ends, cell.rod_radius, np.random.default_rng(0), 0.05, 0
    )[0]


@pytest.mark.parametrize("machine", MACHINES)
def test_exact_edges_give_the_parameters(machine):
    cell = machine_cell(machine, 0, poses=10, pixel_sigma=0)
    result = calibrated(cell)
    assert result.parameters == pytest.approx(cell.parameters, abs=1e-8)
    assert (result.verdict.level, result.faults, result.deviations) == ("sound", (), {})
    steps = four_steps(MECHANISMS[machine], cell.edges, camera=cell.camera)
    assert steps.parameters == pytest.approx(cell.parameters, abs=1e-7)


@pytest.mark.parametrize("machine", MACHINES)
def test_each_encoder_may_count_from_anywhere(machine):
    cell = machine_cell(machine, 1, poses=12)
    zeros = np.array([-0.5, 2.0, 0.3, 0, 1, -3])[: cell.encoders.shape[1]]
    views = [RodEdges(v.encoders + zeros, v.rods, v.pixels, sigmas=0.05) for v in cell.edges]
    result = calibrated(cell, views=views)
    assert result.verdict.level == "sound"
    tool = result.mechanism.direct(cell.board_encoders + zeros)[:, :3]
    assert aligned_error(tool, cell.board_positions) < 3 * result.tool_sigma < 2e-4
    assert np.isfinite(result.mechanism.inverse(result.next_poses)).all()


@pytest.mark.parametrize(
    ("machine", "fault", "size", "name", "words"),
    [
        (
            "linear-delta",
            "lean",
            np.radians(0.2),
            "leg1.lean_out",
            "tower 1 leans by 0.20 degrees, out",
        ),
        (
            "linear-delta",
            "scale",
            0.003,
            "leg1.scale",
            "the belt of tower 1 moves its carriage 0.",
        ),
        ("linear-delta", "length", -0.0005, "leg1.length", "mm shorter than the others"),
        ("linear-delta", "focal", 0.02, "lens.focal", "% longer than its file says"),
        ("rotary-delta", "unit", 0.005, "encoders.scale", "all arms turn"),
        ("stewart", "scale", -0.003, "leg1.scale", "% less far than its encoder says"),
    ],
)
def test_a_fault_is_found_named_and_allowed_for(machine, fault, size, name, words):
    cell = machine_cell(machine, 2, faults={fault: size}, bad=0.05)
    result = calibrated(cell)
    (found,) = result.faults
    assert words in found.description
    assert found.values[name] == pytest.approx(size, abs=4 * found.sigmas[name])
    assert [reason.finding for reason in result.verdict.reasons] == [found.description]
    assert len(result.set_aside) == len(cell.spoilt)
    assert in_sigmas(result, cell) < 4
    assert tool_error(result, cell) < 3 * result.tool_sigma


def test_one_fast_belt_is_not_taken_for_two_slow_ones():
    faults = {"lean": np.radians(0.2), "length": 5e-4, "scale": 0.003}
    found = calibrated(machine_cell("linear-delta", 11, faults=faults)).faults
    assert {fault.name for fault in found} == {"leg1.lean", "leg1.length", "leg1.scale"}


def test_the_model_grows_online_as_in_a_batch():
    cell = machine_cell("linear-delta", 4, faults={"lean": 0.004, "length": 0.0005})
    calibrator = Calibrator(LINEAR_DELTA, camera=cell.camera)
    for view in cell.edges:
        calibrator.add(view)
    running = calibrator.estimator.estimate(calibrator.parameters_key)
    result, batch = calibrator.result(), calibrated(cell)
    assert {fault.name for fault in result.faults} == {"leg1.lean", "leg1.length"}
    assert in_sigmas(result, batch) < 0.1
    assert np.all(
        np.abs(running - list(cell.parameters.values())) < 5 * np.sqrt(np.diag(batch.covariance))
    )


def test_a_platform_whose_every_joint_is_off_is_followed():
    cell, random = machine_cell("stewart", 5), np.random.default_rng(0)
    parts = [
        f"leg{n}.{p}_{a}"
        for n in "123456"
        for p in ("shift", "joint")
        for a in ("out", "side", "along")
    ]
    true = replace(
        STEWART, parameters=cell.parameters, deviations={n: random.normal(0, 5e-4) for n in parts}
    )
    result = calibrated(cell, views=views_of(cell, true, cell.encoders))
    assert len(result.faults) > 5
    poses = [machine.direct(cell.board_encoders) for machine in (result.mechanism, true)]
    steps = [np.linalg.norm(np.diff(p[:, :3], axis=0), axis=1) for p in poses]
    assert np.std(steps[0] - steps[1]) < 3e-4
    assert result.noise_ratio < 1.15


def test_one_measured_length_gives_the_unit():
    cell = machine_cell("linear-delta", 2, faults={"unit": 0.005})
    blind = calibrated(cell)
    assert blind.parameters["L"] == pytest.approx(cell.parameters["L"] / 1.005, abs=1e-4)
    assert "No image shows the unit of length" in blind.unobservable[0]
    for name, value, sigma in (
        ("L", cell.parameters["L"], 1e-4),
        ("R", cell.parameters["R"], 0),
        ("rod_spacing", 0.046, 1e-5),
    ):
        result = calibrated(cell, LINEAR_DELTA.with_measured(name, value, sigma=sigma))
        assert result.deviations == pytest.approx({"encoders.scale": 0.005}, abs=5e-4)
        assert (in_sigmas(result, cell) < 3.5, result.verdict.level) == (True, "sound")


def test_a_fixed_value_stays_and_a_contradicted_one_fails():
    right = LINEAR_DELTA.with_measured("a2", CELL.parameters["a2"], sigma=0)
    result = calibrated(CELL, right)
    assert (result.parameters["a2"], result.sigmas["a2"]) == (CELL.parameters["a2"], 0)
    assert (result.deviations, result.verdict.level) == ({}, "sound")
    wrong = calibrated(
        CELL, LINEAR_DELTA.with_measured("q02", CELL.parameters["q02"] + 5e-4, sigma=1e-5)
    )
    assert wrong.verdict.level == "failed"
    assert f"the rods put q02 at {CELL.parameters['q02']:.4f}"[:-1] in str(wrong.verdict)


@pytest.mark.parametrize(
    ("sizes", "words"), [([2e-4] * 3, "each actuator"), ([0, 2e-4, 0], "tower 2")]
)
def test_backlash_is_named_and_allowed_for(sizes, words):
    true = LINEAR_DELTA.with_parameters(CELL.parameters)
    lag = np.sign(np.diff(CELL.encoders, axis=0, prepend=0)) * sizes / 2
    result = calibrated(CELL, views=views_of(CELL, true, CELL.encoders - lag))
    (reason,) = result.verdict.reasons
    assert re.fullmatch(rf"{words} has 0\.(19|20|21) mm of backlash", reason.finding)
    assert in_sigmas(result, CELL) < 3.5


def test_random_play_is_named_and_widens_the_sigmas():
    cell = machine_cell("linear-delta", 3, faults={"play": 1e-4})
    result = calibrated(cell)
    assert "mm RMS off their encoder values" in str(result.verdict)
    assert in_sigmas(result, cell) < 3.5
    assert result.tool_sigma > 2 * calibrated(CELL).tool_sigma


def test_a_correction_within_its_own_error_and_few_poses_are_doubtful():
    good = calibrated(CELL, LINEAR_DELTA.with_parameters(CELL.parameters))
    assert "may be no improvement" in str(good.verdict)
    assert "5 poses are too few" in str(calibrated(CELL, views=CELL.edges[:5]).verdict)


def test_images_that_have_other_poses_encoders_are_not_sound():
    order = [*range(13), *range(14, 20), 13]
    views = [
        RodEdges(q, v.rods, v.pixels, sigmas=0.05)
        for q, v in zip(CELL.encoders[order], CELL.edges, strict=True)
    ]
    result = calibrated(CELL, views=views)
    assert "42 of 120 measured rods do not fit" in str(result.verdict)
    assert in_sigmas(result, CELL) < 4


@pytest.mark.parametrize(
    ("encoders", "rods", "words"),
    [
        ([0, 2, 1], [0, 1, 4, 5, 2, 3], "numbered the other way round"),
        ([0, 1, 2], [1, 0, 3, 2, 5, 4], "the rods a and b are swapped"),
        ([1, 0, 2], range(6), "q1 and q2 are swapped"),
    ],
)
def test_a_mix_up_is_named(encoders, rods, words):
    views = [RodEdges(v.encoders[encoders], rods, v.pixels) for v in CELL.edges[:8]]
    with pytest.raises(NoAnswerError, match=words):
        calibrated(CELL, views=views)


def test_a_strut_has_no_second_rod():
    with pytest.raises(InputError, match="no rod 1b"):
        calibrate(STEWART, [RodEdges([0.1] * 6, [1], CELL.edges[0].pixels[:1])], camera=CELL.camera)
