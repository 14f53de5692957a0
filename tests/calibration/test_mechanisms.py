from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgnav.calibration import (
    I4,
    LINEAR_DELTA,
    ROTARY_DELTA,
    STEWART,
    CrankLeg,
    ExtendingLeg,
    Leg,
    Mechanism,
    displacement_gaps,
    straightness,
)
from fgnav.errors import InputError
from fgnav.scenarios import i4_cell, machine_cell

seeds = st.integers(0, 2**32 - 1)


@given(seeds, st.sampled_from([I4, LINEAR_DELTA, ROTARY_DELTA, STEWART]))
def test_direct_undoes_inverse_and_the_rods_keep_their_length(seed, nominal):
    random = np.random.default_rng(seed)
    machine = nominal.with_parameters(
        {name: value + random.uniform(-0.005, 0.005) for name, value in nominal.parameters.items()}
    )
    low, high = np.transpose(list(machine.workspace.values()))
    poses = random.uniform(low, high, (20, len(low)))
    encoders = machine.inverse(poses)
    assert machine.direct(encoders) == pytest.approx(poses, abs=1e-10)
    lengths = np.linalg.norm(np.diff(machine.rod_ends(encoders), axis=2)[:, ::2, 0], axis=2)
    own = [value for name, value in machine.parameters.items() if name.startswith("L")]
    assert lengths - (nominal is STEWART) * encoders == pytest.approx(0 * lengths + own, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "nominal", "faults", "deviations"),
    [
        ("linear-delta", LINEAR_DELTA, {"lean": 0.004, "length": 0.001}, ("lean_out", "length")),
        ("rotary-delta", ROTARY_DELTA, {"length": -0.002, "scale": 0.01}, ("length", "scale")),
        ("stewart", STEWART, {"scale": 0.01}, ("scale",)),
    ],
)
def test_the_other_machines_and_their_faults_are_the_simulators(name, nominal, faults, deviations):
    cell = machine_cell(name, 0, faults=faults)
    named = {f"leg1.{part}": size for part, size in zip(deviations, faults.values(), strict=True)}
    machine = replace(nominal, parameters=cell.parameters, deviations=named)
    np.testing.assert_allclose(machine.rod_ends(cell.encoders), cell.rod_ends, atol=1e-11)
    assert machine.direct(cell.board_encoders)[:, :3] == pytest.approx(cell.board_positions)


def test_a_common_offset_only_shifts_the_plate_and_a_crank_may_wrap():
    poses = np.array([[0.05, -0.03, 0.1]])
    for offset in (-0.5, 3):
        found = LINEAR_DELTA.direct(LINEAR_DELTA.inverse(poses) + offset)
        assert found - [0, 0, offset] == pytest.approx(poses)
    poses[0, 2] = -0.5
    turns = 2 * np.pi * np.array([1, 0, -2])
    assert ROTARY_DELTA.direct(ROTARY_DELTA.inverse(poses) + turns) == pytest.approx(poses)


def test_the_i4_is_the_simulators():
    cell = i4_cell(0)
    machine = I4.with_parameters(cell.parameters)
    assert machine.rod_ends(cell.encoders) == pytest.approx(cell.rod_ends, abs=1e-12)
    assert machine.direct(cell.board_encoders)[:, :3] == pytest.approx(cell.board_positions)


def test_a_deltas_carriages_stand_where_pythagoras_puts_them():
    height = 0.1 + np.sqrt(0.3**2 - (0.17 - 0.03) ** 2)
    assert LINEAR_DELTA.inverse([[0, 0, 0.1]]) == pytest.approx(height)


def test_out_of_reach_is_nan():
    assert np.isnan(I4.inverse([[1.4, 0.5, -1.2, 0]])).all()
    assert np.isnan(I4.direct([[0, 2, 0, 0], [600, 610, -600, -640]])).all()


def test_the_checks_vanish_for_the_true_machine_in_any_frame():
    cell = i4_cell(0)
    true, elsewhere = I4.with_parameters(cell.parameters), 5 - cell.board_positions[:, ::-1]
    assert displacement_gaps(true, cell.board_encoders, elsewhere) == pytest.approx(0, abs=1e-12)
    assert straightness(true, cell.ruler_encoders) < 1e-12
    assert straightness(I4, cell.ruler_encoders) > 1e-5


def test_the_checks_measure_known_faults():
    poses = np.array([[1.2, 0.499, -0.6, 0], [1.3, 0.501, -0.6, 0]])
    poses = np.vstack([poses, [[1.4, 0.501, -0.6, 0], [1.5, 0.499, -0.6, 0]]])
    assert straightness(I4, I4.inverse(poses)) == pytest.approx(0.001)
    gaps = displacement_gaps(I4, I4.inverse(poses[1:3]), [[0, 0, 0], [0, 0, 0.102]])
    assert gaps == pytest.approx([0.002])


def test_wrong_descriptions_are_named():
    def slanted():
        vectors = {"origin": (0, 0, 0), "joint": (0, 0, 0), "across": (0, 1, 0)}
        return [Leg(direction=(1, 1, 0), length=1, ahead=True, **vectors)] * 3

    rods = {"rod_radius": 0.01, "rod_spacing": 0.1}
    with pytest.raises(InputError, match="unit vectors"):
        Mechanism(slanted, {}, workspace=LINEAR_DELTA.workspace, **rods)
    with pytest.raises(InputError, match="3 legs cannot drive 4"):
        Mechanism(slanted, {}, workspace=I4.workspace, **rods)
    with pytest.raises(InputError, match="no parameter 'R'"):
        I4.with_parameters({"R": 1})
    with pytest.raises(InputError, match=r"no deviation 'leg1\.lean_out'"):
        STEWART.with_measured("leg1.lean_out", 0, sigma=0.1)
    with pytest.raises(InputError, match="zero or more"):
        STEWART.with_measured("R", 0.25, sigma=-1)
    with pytest.raises(InputError, match="the rotation X"):
        replace(STEWART, rotations={"X": (1, 0, 0)})
    ends = {"origin": (0, 0, 0), "joint": (0, 0, 0), "length": 1}
    askew = CrankLeg(axis=(1, 0, 0), arm=(1, 1, 0), ahead=True, **ends)
    with pytest.raises(InputError, match="right angle"):
        Mechanism(
            lambda: [ExtendingLeg(**ends)] * 2 + [askew],
            {},
            workspace=LINEAR_DELTA.workspace,
            **rods,
        )
