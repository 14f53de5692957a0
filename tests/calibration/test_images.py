from dataclasses import replace

import gtsam
import numpy as np
import pytest

from fgnav.calibration import (
    I4,
    LINEAR_DELTA,
    ROTARY_DELTA,
    STEWART,
    calibrate,
    displacement_gaps,
    find_edges,
)
from fgnav.calibration._observations import Observations
from fgnav.calibration.internal import aligned_error
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors._legs import RodModel
from fgnav.factors._rods import rod_name
from fgnav.factors._silhouette import SIDES, misses
from fgnav.scenarios import Workshop, i4_cell, machine_cell
from fgnav.scenarios._cylinders import in_camera
from fgnav.scenarios._rod_images import Renderer

CELL = i4_cell(5, poses=8, locked_poses=0, bad=0.08)


@pytest.fixture(scope="module")
def images():
    return list(CELL.images())


def search(images, guess=CELL.guess, count=None):
    encoders = CELL.encoders[: count or len(images)]
    return list(find_edges(I4, CELL.camera, encoders, images, base_T_camera=guess))


def misses_in_pixels(views):
    true = I4.with_parameters(CELL.parameters)
    sights = Observations(true, CELL.camera).extended(views).sights
    state = true._values, np.array([0.1, 0.015, 0]), CELL.base_T_camera.inverse()
    return RodModel(true, sights).angles(*state) / sights.pixel


def test_images_give_the_parameters_and_hidden_rods_are_named(images):
    rough = CELL.base_T_camera.retract([0.03, -0.03, 0.03, 0.02, 0.02, -0.03])
    views = search(images, rough)
    assert np.median(np.abs(misses_in_pixels(views))) < 0.04
    result = calibrate(I4, views, camera=CELL.camera)
    assert result.parameters == pytest.approx(CELL.parameters, abs=5e-4)
    gaps = displacement_gaps(result.mechanism, CELL.board_encoders, CELL.board_positions)
    assert np.sqrt(np.mean(gaps**2)) < 1e-4
    hidden = {(str(pose + 1), rod_name(rod)) for pose, rod in CELL.spoilt}
    assert hidden <= set(result.set_aside)
    assert len(result.set_aside) <= len(hidden) + 4


def test_dark_rods_are_found_too_and_a_blank_image_is_named(images):
    views = search([*(255 - image for image in images[:3]), 0 * images[0]])
    assert np.median(np.abs(misses_in_pixels(views))) < 0.04
    assert [len(view.rods) > 5 for view in views] == [True, True, True, False]
    assert len(views[3].unseen) == 8


def test_a_linear_delta_from_images_with_encoders_that_count_from_the_top():
    random = np.random.default_rng(0)
    true = LINEAR_DELTA.with_parameters({"L": 0.302, "R": 0.168, "q02": 0.001, "a3": 0.004})
    pose = gtsam.Pose3(gtsam.Rot3.Rx(np.pi), [0.01, 0, 0.62])
    encoders = true.inverse(random.uniform([-0.07, -0.07, 0.05], [0.07, 0.07, 0.2], (8, 3)))
    renderer = Renderer(CELL.camera, random)
    images = [renderer.render(e, [0.003] * 6) for e in in_camera(pose, true.rod_ends(encoders))]
    guess = pose.retract([0.01, 0.01, -0.02, 0.005, 0, 0.005])
    views = find_edges(LINEAR_DELTA, CELL.camera, encoders - 0.5, images, base_T_camera=guess)
    result = calibrate(LINEAR_DELTA, views, camera=CELL.camera)
    assert result.parameters == pytest.approx(true.parameters, abs=5e-4)


def test_a_guess_that_first_meets_the_twins_is_corrected():
    cell = i4_cell(1, poses=3, locked_poses=0)
    guess = cell.base_T_camera.retract([-0.244, -0.17, -0.016, -0.038, 0.019, 0.02])
    views = find_edges(I4, cell.camera, cell.encoders, cell.images(), base_T_camera=guess)
    found = calibrate(I4, views, camera=cell.camera).parameters
    assert found == pytest.approx(cell.parameters, abs=2e-3)


def test_a_wild_guess_and_wrong_images_are_refused(images):
    for turn in ([0, 0, 0.6], [np.pi, 0, 0]):
        with pytest.raises(NoAnswerError, match="no rods near the guess"):
            search(images[:3], CELL.guess.retract([*turn, 0, 0, 0]))
    with pytest.raises(InputError, match="1024 x 768"):
        search([images[0].T])
    with pytest.raises(InputError, match="8-bit"):
        search([images[0] / 255])
    with pytest.raises(InputError, match="one image for each of the 3"):
        search(images[:2], count=3)


def test_chrome_struts_in_a_cluttered_workshop():
    cell, nominal = machine_cell("stewart", 31, poses=6, workshop=Workshop.hard(31)), STEWART
    views = find_edges(nominal, cell.camera, cell.encoders, cell.images(), base_T_camera=cell.guess)
    result = calibrate(nominal, views, camera=cell.camera)
    assert result.verdict.level == "sound"
    assert all(
        abs(result.parameters[n] - x) < 4 * result.sigmas[n] for n, x in cell.parameters.items()
    )
    tool = result.mechanism.direct(cell.board_encoders)[:, :3]
    assert aligned_error(tool, cell.board_positions) < min(4 * result.tool_sigma, 1e-4)


def test_a_refusal_names_its_cause(images):
    def refused(message, pictures=images[:5], encoders=CELL.encoders[:5], machine=I4):
        with pytest.raises(NoAnswerError, match=message):
            next(find_edges(machine, CELL.camera, encoders, pictures, base_T_camera=CELL.guess))

    refused("nothing moves", [images[0]] * 5)
    refused("thinner than 4 pixels", machine=replace(I4, rod_radius=0.001))
    noise = np.random.default_rng(0).integers(0, 255, (5, 768, 1024), np.uint8)
    refused("the camera and the light must stay fixed", noise)
    refused("the encoders count the other way", encoders=-CELL.encoders[:5])


def test_a_coarse_jpeg_is_not_taken_for_linear_light():
    cell = machine_cell("rotary-delta", 23, poses=8, workshop=Workshop.hard(23))
    views = find_edges(
        ROTARY_DELTA, cell.camera, cell.encoders, cell.images(), base_T_camera=cell.guess
    )
    sights = Observations(ROTARY_DELTA, cell.camera).extended(views).sights
    ends = in_camera(cell.base_T_camera, cell.rod_ends[sights.views, sights.rods])
    outwards = SIDES * misses(ends, np.float64(cell.rod_radius), sights) / sights.pixel
    assert abs(np.median(outwards)) < 0.1  # pixels; the other curve gives 0.3
