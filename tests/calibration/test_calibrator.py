from dataclasses import replace

import gtsam
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fgnav.calibration import (
    I4,
    LINEAR_DELTA,
    STEWART,
    Calibrator,
    RodEdges,
    calibrate,
    four_steps,
    rod_axes,
)
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors._rods import rod_name
from fgnav.scenarios import i4_cell, machine_cell
from fgnav.scenarios._cylinders import edge_pixels, in_camera
from fgnav.scenarios._i4 import _assemble
from fgnav.solvers import Estimator

seeds = st.integers(0, 2**32 - 1)
CELL = i4_cell(1, poses=8, locked_poses=2)
CENTRE = np.array([1.4, 0.5, -0.6, 0])


def anywhere(random, target, distance):
    eye = target + distance * gtsam.Unit3(random.normal(size=3)).point3()
    look = gtsam.PinholeCameraCal3_S2.Lookat
    return look(eye, target, random.normal(size=3), gtsam.Cal3_S2()).pose()


def views_at(poses, rods=range(8)):
    encoders, ends = _assemble(CELL.parameters, np.array(poses))
    return [
        RodEdges(q, rods, edge_pixels(CELL.camera, seen[list(rods)], 0.015), sigmas=0.05)
        for q, seen in zip(encoders, in_camera(CELL.base_T_camera, ends), strict=True)
    ]


def in_sigmas(result, parameters):
    return max(abs(result.parameters[n] - parameters[n]) / s for n, s in result.sigmas.items())


def online(views, **options):
    calibrator = Calibrator(I4, **options)
    for view in views:
        calibrator.add(view)
    return calibrator


@settings(max_examples=12)
@given(seeds, st.floats(0, 0.01), st.booleans())
def test_exact_data_gives_any_nearby_i4_from_any_camera(seed, offset, as_axes):
    pose = anywhere(np.random.default_rng(seed), np.array([1.4, 0.5, -0.4]), 2.5)
    cell = i4_cell(seed, poses=3, locked_poses=3, offset=offset, pixel_sigma=0, base_T_camera=pose)
    views = [rod_axes(view, cell.camera, 0.015) for view in cell.edges] if as_axes else cell.edges
    steps = four_steps(I4, views, camera=cell.camera)
    result = calibrate(I4, views, camera=cell.camera)
    assert steps.parameters == pytest.approx(cell.parameters, abs=1e-8)
    assert result.parameters == pytest.approx(cell.parameters, abs=1e-8)
    assert result.camera_T_base.equals(pose.inverse(), 1e-8)
    centre = in_camera(pose, cell.rod_ends[0, :2, 0].mean(axis=0))
    assert steps.joint_centres[0] == pytest.approx(centre, abs=1e-8)


def test_an_actuator_that_creeps_while_locked_does_not_bias_the_four_steps():
    poses = I4.with_parameters(CELL.parameters).direct(CELL.encoders[:8])
    poses[::2, 0] += 5e-6
    steps = four_steps(I4, views_at(poses), camera=CELL.camera)
    assert steps.parameters == pytest.approx(CELL.parameters, abs=1e-8)


@settings(max_examples=6)
@given(seeds)
def test_exact_data_gives_a_linear_delta(seed):
    random = np.random.default_rng(seed)
    p = {name: v + random.uniform(-0.003, 0.003) for name, v in LINEAR_DELTA.parameters.items()}
    pose, views = anywhere(random, np.array([0, 0, 0.2]), 0.9), []
    for tool in random.uniform([-0.08, -0.08, 0], [0.08, 0.08, 0.2], (8, 3)):
        encoders, ends = [], []
        for degrees, turn, offset in (
            (210, 0, 0),
            (330, p["a2"], p["q02"]),
            (90, p["a3"], p["q03"]),
        ):
            spoke = gtsam.Rot3.Rz(np.radians(degrees))
            joint, tower = (
                tool + spoke.rotate([p["E"], 0, 0]),
                spoke.rotate(p["R"] * np.array([np.cos(turn), np.sin(turn), 0])),
            )
            tower[2] = tool[2] + np.sqrt(p["L"] ** 2 - np.sum((tower - joint)[:2] ** 2))
            encoders.append(tower[2] - offset)
            ends += [np.add([tower, joint], spoke.rotate([0, y, 0])) for y in (-0.023, 0.023)]
        pixels = edge_pixels(CELL.camera, in_camera(pose, np.array(ends)), 0.003)
        views.append(RodEdges(encoders, range(6), pixels))
    assert calibrate(LINEAR_DELTA, views, camera=CELL.camera).parameters == pytest.approx(
        p, abs=1e-8
    )


def test_the_joint_estimate_is_consistent_and_beats_the_four_steps():
    squares, joint, steps = [], [], []
    for seed in range(10):
        cell = i4_cell(seed, poses=4, locked_poses=3)
        result = calibrate(I4, cell.edges, camera=cell.camera)
        truth = np.array(list(cell.parameters.values()))
        joint.append(list(result.parameters.values()) - truth)
        steps.append(
            list(four_steps(I4, cell.edges, camera=cell.camera).parameters.values()) - truth
        )
        squares.append(joint[-1] @ np.linalg.solve(result.covariance, joint[-1]))
    assert 4.3 < np.mean(squares) < 10.4  # the 99% bounds
    assert np.std(joint) < 2e-4 < np.std(steps) < 1e-2


def test_online_agrees_with_batch_and_counts_each_sight_once():
    calibrator = online(CELL.edges, camera=CELL.camera)
    result, batch = calibrator.result(), calibrate(I4, CELL.edges, camera=CELL.camera)
    assert in_sigmas(result, batch.parameters) < 0.05
    assert result.sigmas == pytest.approx(batch.sigmas, rel=0.01)
    graph, _ = calibrator.estimator.export()
    rows = sum(graph.at(index).dim() for index in range(graph.size()))
    assert rows == 4 * sum(len(view.rods) for view in CELL.edges) + 3


def test_edges_and_their_axes_say_the_same():
    axes = [rod_axes(view, CELL.camera, I4.rod_radius) for view in CELL.edges]
    by_edges = calibrate(I4, CELL.edges, camera=CELL.camera)
    assert in_sigmas(calibrate(I4, axes), by_edges.parameters) < 1


def test_bad_observations_are_named_in_batch_and_online():
    cell = i4_cell(2, poses=8, locked_poses=2, bad=0.2)
    spoilt = {(str(p + 1), rod_name(rod)) for p, rod in cell.spoilt if rod in cell.edges[p].rods}
    batch = calibrate(I4, cell.edges, camera=cell.camera)
    for result in (batch, online(cell.edges, camera=cell.camera).result()):
        assert set(result.set_aside) == spoilt
        assert in_sigmas(result, cell.parameters) < 4


def test_a_wrong_radius_or_a_far_offset_does_not_mislead():
    wrong = replace(I4, rod_radius=0.0155, rod_spacing=0.098).with_parameters({"q04": 2.953})
    result = calibrate(wrong, CELL.edges, camera=CELL.camera)
    assert in_sigmas(result, CELL.parameters) < 4
    assert (result.rod_radius, result.rod_spacing) == pytest.approx((0.015, 0.1), abs=1e-4)


def test_a_useless_start_gives_way_to_the_nominal_one():
    result = calibrate(I4, CELL.edges, camera=CELL.camera, start={"L": 0.2})
    assert in_sigmas(result, CELL.parameters) < 4


def test_understated_noise_and_lasting_bias_widen_the_sigmas():
    def sigmas(**noise):
        views = [RodEdges(v.encoders, v.rods, v.pixels, **noise) for v in CELL.edges]
        return calibrate(I4, views, camera=CELL.camera).sigmas

    honest = sigmas(sigmas=0.05)
    assert sigmas(sigmas=0.005) == pytest.approx(honest, rel=0.1)
    shaded = sigmas(sigmas=0.05, bias_sigma=0.1)
    assert all(shaded[name] > sigma for name, sigma in honest.items())
    assert shaded["q03"] > 1.5 * honest["q03"]


def test_a_shared_estimator_places_the_machine_in_the_world():
    x, world_T_body = gtsam.symbol("x", 7), gtsam.Pose3(gtsam.Rot3.Rz(1), [30, 40, 0])
    estimator = Estimator(relinearize_threshold={"x": [0.01, 0.01, 0.01, 2, 2, 2]})
    estimator.add_variable(x, world_T_body.retract([0.005, 0, 0, 0.5, 0, 0]))
    noise = gtsam.noiseModel.Isotropic.Sigma(6, 0.05)
    estimator.add_factor(gtsam.PriorFactorPose3(x, world_T_body, noise))
    estimator.update()
    camera = replace(CELL.camera, body_T_camera=gtsam.Pose3.Expmap([1, 0.2, 0.3, 0.2, 0, 0.6]))
    first = online(CELL.edges, camera=camera, estimator=estimator, body_key=x)
    alone = calibrate(I4, CELL.edges, camera=camera)
    assert in_sigmas(first.result(), alone.parameters) < 0.05
    world_T_base = world_T_body * camera.body_T_camera * CELL.base_T_camera.inverse()
    assert estimator.estimate(first.base_key).equals(world_T_base, 1e-3)
    assert estimator.covariance(x) == pytest.approx(0.05**2 * np.eye(6), abs=1e-6)

    second = calibrate(I4, CELL.edges, camera=camera, estimator=estimator, body_key=x)
    assert in_sigmas(second, alone.parameters) < 0.05
    assert gtsam.symbol("K", 1) in estimator
    with pytest.raises(InputError, match="x8 is no Pose3"):
        Calibrator(I4, estimator=estimator, body_key=gtsam.symbol("x", 8))


def test_motion_along_the_rails_fixes_no_length_and_the_proposed_poses_do():
    views = views_at(CENTRE + np.outer(np.linspace(-1, 1, 6), [0.1, 0, 0, 3]))
    calibrator = online(views, camera=CELL.camera)
    result = calibrator.result()
    assert not calibrator.identified
    assert calibrator.parameters_key not in calibrator.estimator
    assert result.missing["L"] == "motion in Y or Z"
    assert not result.missing.keys() & (result.parameters.keys() | result.sigmas.keys())
    with pytest.raises(NoAnswerError, match=r"L, H, D, S.* without motion in Y or Z"):
        _ = result.mechanism
    with pytest.raises(NoAnswerError, match="step 1 needs rod 1a"):
        four_steps(I4, views, camera=CELL.camera)

    def variance(poses):
        seen = [view for pose in poses for view in visible(pose)]
        return np.trace(calibrate(I4, views + seen, camera=CELL.camera).covariance)

    def visible(pose):
        encoders, ends = _assemble(CELL.parameters, pose[None])
        pixels = edge_pixels(CELL.camera, in_camera(CELL.base_T_camera, ends[0]), 0.015)
        rods = np.flatnonzero(np.isfinite(pixels[:, 0, 0, 0]))
        return [RodEdges(encoders[0], rods, pixels[rods], sigmas=0.05)]

    by_chance = I4.direct(CELL.encoders[-5:])
    assert variance(result.next_poses) < variance(by_chance) / 2


def test_a_parameter_that_moves_the_whole_base_is_never_identified():
    def raised(height, **others):
        return [replace(x, origin=np.add(x.origin, [0, 0, height])) for x in I4.layout(**others)]

    machine = replace(I4, layout=raised, parameters={"height": 0, **I4.parameters})
    result = calibrate(machine, CELL.edges, camera=CELL.camera)
    assert list(result.missing) == ["height"]
    assert "no motion reveals it" in result.missing["height"]
    assert in_sigmas(result, CELL.parameters) < 4


def test_unseen_legs_are_asked_for():
    poses = CENTRE + np.random.default_rng(0).uniform(-0.1, 0.1, (8, 4))
    result = calibrate(I4, views_at(poses, range(4)), camera=CELL.camera)
    assert result.missing == dict.fromkeys(["H", "D", "q03", "q04"], "a view of leg 3 or 4")
    assert result.parameters["L"] == pytest.approx(CELL.parameters["L"], abs=1e-5)
    with pytest.raises(NoAnswerError, match="fewer than two legs"):
        calibrate(I4, views_at(poses, range(2)), camera=CELL.camera)


@pytest.mark.parametrize("swap", [1, 2, 4])
def test_mislabelled_rods_get_no_numbers(swap):
    views = [RodEdges(v.encoders, v.rods ^ swap, v.pixels) for v in CELL.edges]
    with pytest.raises(NoAnswerError, match="do not fit the mechanism"):
        calibrate(I4, views, camera=CELL.camera)


def test_a_refused_pose_changes_nothing_and_a_degenerate_rod_is_named():
    calibrator, first = Calibrator(I4, camera=CELL.camera), CELL.edges[0]
    with pytest.raises(InputError, match=r"pose 1: .* in metres"):
        calibrator.add(RodEdges(1000 * first.encoders, first.rods, first.pixels))
    for view in CELL.edges[:6]:
        calibrator.add(view)
    before, view = calibrator.result(), CELL.edges[6]
    with pytest.raises(InputError, match=r"pose 7: .* in metres"):
        calibrator.add(RodEdges(1000 * view.encoders, view.rods, view.pixels))
    calibrator.add(RodEdges(view.encoders, [0, 1], [np.ones((2, 2, 2)), view.pixels[1, [0, 0]]]))
    after = calibrator.result()
    assert after.parameters == before.parameters
    assert after.set_aside == dict.fromkeys([("7", "1a"), ("7", "1b")], "no cylinder looks so")
    with pytest.raises(InputError, match="need the camera"):
        calibrate(I4, CELL.edges)


def test_a_bias_that_each_edge_keeps_in_all_poses_is_within_the_sigmas():
    """Each end of each edge stays in front of its own piece of the background."""
    scores = []
    for seed in range(3):
        cell = machine_cell("stewart", seed, pixel_sigma=0.03)
        shifts = np.random.default_rng(seed).normal(0, 0.02, (12, 2, 2, 2))
        views = [
            RodEdges(v.encoders, v.rods, v.pixels + shifts[v.rods], sigmas=0.03, bias_sigma=0.024)
            for v in cell.edges
        ]
        result = calibrate(STEWART, views, camera=cell.camera)
        errors = [result.parameters[name] - cell.parameters[name] for name in result.parameters]
        scores.append(errors @ np.linalg.pinv(result.covariance) @ errors)
    assert np.mean(scores) < 18  # of 10 parameters


@pytest.mark.parametrize(
    ("name", "machine"), [("linear-delta", LINEAR_DELTA), ("stewart", STEWART)]
)
def test_encoders_in_another_unit_show_in_the_size_of_the_whole_machine(name, machine):
    cell = machine_cell(name, 0, poses=8)
    views = [RodEdges(1.1 * v.encoders, v.rods, v.pixels, sigmas=0.05) for v in cell.edges]
    assert "larger than nominal" in str(calibrate(machine, views, camera=cell.camera).verdict)
