"""The rendered room and corridor, as scenarios for `simulate` and `bench`, with two baselines."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import cv2
import numpy as np

from fgnav.appearance import SequenceLocator, find_heading, train_atlas
from fgnav.appearance.internal import INSIDE_95, KernelTrainer, Singles, relit, squared_sigmas
from fgnav.core.arrays import Floats
from fgnav.core.planar import wrap
from fgnav.core.timing import stopwatch
from fgnav.io.internal import write_survey
from fgnav.montecarlo._scenario import Metric, Scenario
from fgnav.scenarios import Survey, corridor, room, room_pan_tilt
from fgnav.scenarios.internal import Images

if TYPE_CHECKING:
    from fgnav.report import Report

Baseline = Callable[[Images, Floats], Callable[[Images], Floats]]

_COMPONENTS = 64  # principal ones, of the baseline `pca`
_WRONG = 1.0  # metres along the corridor


def nearest_image(images: Images, positions: Floats) -> Callable[[Images], Floats]:
    """The position of the training image that correlates best."""
    known = np.array([_pixels(image) for image in images])
    return lambda image: np.asarray(positions[(known @ _pixels(image)).argmax()])


def principal_components(images: Images, positions: Floats) -> Callable[[Images], Floats]:
    """The pixels' principal components, with the default's relit copies and its interpolator."""
    rng = np.random.default_rng(0)
    _, firsts, at = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    rows = np.concatenate([np.arange(len(images)), firsts])
    known = np.array([_pixels(i) for i in (*images, *(relit(i, rng) for i in images[firsts]))])
    centred = known - known.mean(axis=0)
    axes = np.linalg.eigh(centred @ centred.T)[1][:, -_COMPONENTS:].T @ centred
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    interpolate = KernelTrainer(rng)(known @ axes.T, positions[rows], at.ravel()[rows])
    return lambda image: interpolate(axes @ _pixels(image))[0]


def _pixels(image: Images | Singles) -> Singles:
    """Small, and normalised against brightness and contrast."""
    small = cv2.resize(image.astype(np.float32), (64, 48), interpolation=cv2.INTER_AREA).ravel()
    small -= small.mean()
    return np.asarray(small / (np.linalg.norm(small) + 1e-9))


def _baseline(train: Baseline, unit: str, survey: Survey) -> dict[str, Metric]:
    locate = train(survey.images, survey.positions)
    errors = np.array([locate(image) for image in survey.test_images]) - survey.test_positions
    return {"error": Metric(np.linalg.norm(errors, axis=1).mean(), unit=unit)}


def _localize(method: str, unit: str, survey: Survey, *, camera: bool = False) -> dict[str, Metric]:
    seconds: list[float] = []
    with stopwatch(seconds.append):
        lens = survey.camera if camera else None
        atlas = train_atlas(
            survey.images, survey.positions, headings=survey.heading, camera=lens, method=method
        )
    with stopwatch(seconds.append):
        fixes = [atlas.locate(image) for image in survey.test_images]
    errors = np.array([fix.position for fix in fixes]) - survey.test_positions
    accepted = np.array([fix.accepted for fix in fixes])
    covariances = np.array([fix.covariance[:2, :2] for fix in fixes])
    inside = squared_sigmas(errors[accepted], covariances[accepted]) <= INSIDE_95
    metrics = {
        "error": Metric(np.linalg.norm(errors, axis=1).mean(), unit=unit),
        "inside_95": Metric(inside.mean()),
        "accepted": Metric(accepted.mean()),
        "training_seconds": Metric(seconds[0], unit="s"),
        "query_seconds": Metric(seconds[1] / len(fixes), unit="s"),
    }
    if len(survey.sweep_images):
        found = find_heading(atlas, survey.sweep_images, survey.sweep_odometry).pose.theta()
        miss = math.degrees(abs(wrap(found - survey.sweep_truth[-1, 2])))
        metrics["heading_error"] = Metric(miss, unit="degrees")
    return metrics


def _follow(survey: Survey, *, sequence: bool) -> dict[str, Metric]:
    assert survey.headings is not None
    atlas = train_atlas(survey.images, survey.positions, headings=survey.headings)
    locate = SequenceLocator(atlas).locate if sequence else atlas.locate
    fixes = [locate(image) for image in survey.test_images]
    errors = np.array([fix.position for fix in fixes]) - survey.test_positions
    distances, accepted = np.linalg.norm(errors, axis=1), np.array([f.accepted for f in fixes])
    covariances = np.array([fix.covariance for fix in fixes])
    inside = squared_sigmas(errors[accepted], covariances[accepted]) <= INSIDE_95
    return {
        "error": Metric(distances[accepted].mean(), unit="m"),
        "right": Metric(np.mean(accepted & (distances <= _WRONG))),
        "wrong": Metric(np.mean(accepted & (distances > _WRONG))),
        "inside_95": Metric(inside.mean()),
    }


def _picture(survey: Survey) -> "Report":
    from fgnav.report.internal import survey_report

    return survey_report(survey)


def _scenario(
    world: Callable[..., Survey], unit: str, more: dict[str, Callable[[Survey], dict[str, Metric]]]
) -> Scenario:
    methods = {
        "kernel": partial(_localize, "kernel", unit),
        "network": partial(_localize, "network", unit),
        "nearest": partial(_baseline, nearest_image, unit),
        "pca": partial(_baseline, principal_components, unit),
    }
    return Scenario(
        world,
        {**methods, **more},
        default_methods=tuple(methods),
        write=write_survey,
        picture=_picture,
    )


ROOM = _scenario(room, "m", {"kernel-camera": partial(_localize, "kernel", "m", camera=True)})
ROOM_PAN_TILT = _scenario(room_pan_tilt, "rad", {})
CORRIDOR = Scenario(
    corridor,
    {
        "single": partial(_follow, sequence=False),
        "sequence": partial(_follow, sequence=True),
        "nearest": partial(_baseline, nearest_image, "m"),
    },
    write=write_survey,
    picture=_picture,
)
