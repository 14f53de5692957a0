from dataclasses import replace

import gtsam
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fgnav.calibration import I4, RodAxes, RodEdges, rod_axes
from fgnav.calibration._observations import Observations
from fgnav.calibration.internal import MECHANISMS
from fgnav.errors import InputError
from fgnav.factors import Camera, check_jacobians
from fgnav.factors._deviations import deviation_names
from fgnav.factors._legs import (
    DistanceInvarianceFactor,
    PointOnAxisFactor,
    RodModel,
    ScalarProductFactor,
    SightsFactor,
)
from fgnav.scenarios import i4_cell

seeds = st.integers(0, 2**32 - 1)


def values_of(*variables):
    values = gtsam.Values()
    for key, variable in enumerate(variables):
        values.insert(key, variable)
    return values


@settings(max_examples=3)
@given(seeds, st.booleans())
@pytest.mark.parametrize("machine", MECHANISMS.values(), ids=MECHANISMS)
def test_leg_jacobians(machine, seed, mounted):
    random = np.random.default_rng(seed)
    pose, body, mounting = (gtsam.Pose3.Expmap(random.normal(size=6)) for _ in range(3))
    low, high = np.transpose(list(machine.workspace.values()))
    (encoders,) = machine.inverse([random.uniform(low, high)])
    ends = (
        machine.rod_ends([encoders])[0, machine._rods] @ pose.rotation().matrix().T
        + pose.translation()
    )
    view = RodAxes(encoders, machine._rods, ends.mean(axis=1), ends[:, 1] - ends[:, 0])
    sights = Observations(machine, None).extended([view]).sights
    sights = replace(sights, pixel=np.full((len(ends), 4), 1e-3))
    parameters = machine._values + random.normal(0, 0.002, len(machine.parameters))
    poses = [body * mounting * pose, body] if mounted else [pose]
    freed = [name for name in deviation_names(machine._geometry()) if name[:4] in ("leg2", "enco")]
    lags = np.tile(random.normal(size=(len(encoders), 2)), (len(ends), 1, 1))
    model = RodModel(
        machine, sights, freed=freed, lags=lags, terms=random.normal(size=(len(ends), 4, 2))
    )
    count, extras = 2 + len(poses), random.normal(0, 0.001, len(freed) + 4)
    factor = SightsFactor(model, range(count), body_T_camera=mounting, extras_key=count)
    sizes = np.array([0.07, 0.01, 0.2])
    assert check_jacobians(factor, values_of(parameters, sizes, *poses, extras))


@given(seeds)
def test_the_jacobians_of_the_four_steps(seed):
    random = np.random.default_rng(seed)
    point, direction, guess = random.normal(size=(3, 3))
    direction /= np.linalg.norm(direction)
    on_axis = PointOnAxisFactor(0, point, direction, np.eye(6), near=guess)
    assert check_jacobians(on_axis, values_of(guess))
    assert on_axis.error(values_of(point + 3 * direction)) == pytest.approx(0)
    invariance = DistanceInvarianceFactor(
        0, *random.normal(size=(2, 5, 3)), random.uniform(1, 2, 5)
    )
    assert check_jacobians(invariance, values_of(1.3))
    several = DistanceInvarianceFactor(
        0, random.normal(size=(5, 3)), random.normal(size=(5, 3, 2)), np.ones(5)
    )
    assert check_jacobians(several, values_of(np.array([1.3, 0.7])))
    on_rail = PointOnAxisFactor(0, point, direction, np.eye(6), weights=[1, 0.4])
    assert check_jacobians(on_rail, values_of(random.normal(size=6)))
    assert on_rail.error(values_of(np.append(point - 0.4 * guess, guess))) == pytest.approx(0)


def test_three_vectors_give_six_scalar_products_that_leave_the_signs_open():
    vectors = np.array([[1.5, 0, 0], [1.2, 1, 0], [2.8, 1, 0]])
    measured = vectors @ gtsam.Rot3.Ypr(1, 2, 3).matrix()
    factor = ScalarProductFactor(0, lambda scales: vectors * scales, measured, 1.0)
    assert factor.dim() == 6
    assert factor.error(values_of(np.array([-1.0, 1, 1]))) == pytest.approx(0)
    assert factor.error(values_of(np.array([1.0, 1.1, 1]))) > 1e-3
    assert check_jacobians(factor, values_of(np.array([1.0, 1.1, 1])))


FISHEYE = Camera(500, 510, 500, 390, skew=2, model="fisheye", distortion=(0.02, -0.01, 0, 0))


def offsets(cell, pose, axes):
    """(rods, 6): how far the true axes lie and point across the measured ones."""
    camera = cell.base_T_camera
    ends = (cell.rod_ends[pose, axes.rods] - camera.translation()) @ camera.rotation().matrix()
    along = (ends[:, 1] - ends[:, 0]) / cell.parameters["L"]
    along *= np.sign(np.sum(along * axes.directions, axis=1, keepdims=True))
    foot = ends[:, 0] + np.sum((axes.points - ends[:, 0]) * along, axis=1, keepdims=True) * along
    return np.hstack([foot - axes.points, along - axes.directions])


@pytest.mark.parametrize("camera", [None, FISHEYE])
def test_exact_edges_give_the_axis_in_any_order(camera):
    cell = i4_cell(0, pixel_sigma=0, camera=camera)
    view = cell.edges[0]
    for pixels in (view.pixels, view.pixels[:, ::-1], view.pixels[:, :, ::-1]):
        axes = rod_axes(RodEdges(view.encoders, view.rods, pixels), cell.camera, I4.rod_radius)
        assert len(axes.rods) == 8
        assert offsets(cell, 0, axes) == pytest.approx(0, abs=1e-8)


def test_the_covariance_of_an_axis_is_consistent():
    cell, squares = i4_cell(0), []
    for pose, view in enumerate(cell.edges):
        axes = rod_axes(view, cell.camera, I4.rod_radius)
        error = offsets(cell, pose, axes)
        weights = np.linalg.pinv(axes.covariances, rtol=1e-12)
        squares += np.einsum("mi,mij,mj->m", error, weights, error).tolist()
    assert np.mean(squares) == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RodEdges([0] * 4, [8], np.ones((1, 2, 2, 2))), "from 0 to 7"),
        (lambda: RodEdges([0] * 4, [1, 1], np.ones((2, 2, 2, 2))), "distinct"),
        (lambda: RodEdges([0] * 4, [1, 2], np.ones((1, 2, 2, 2))), "2 rods but 1 pixels"),
        (lambda: RodEdges([0] * 4, [1], np.ones((1, 2, 2, 2)), sigmas=0), "positive"),
        (lambda: RodAxes([0] * 4, [1], [[1, 2, 3]], [[0, 0, 0]]), "must not be zero"),
        (lambda: RodAxes([np.nan] * 4, [], [], []), "finite"),
    ],
)
def test_wrong_measurements_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
