"""The I4 cell, as a scenario for `simulate` and `bench`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from fgnav.calibration import (
    I4,
    Calibration,
    Calibrator,
    calibrate,
    displacement_gaps,
    find_edges,
    four_steps,
)
from fgnav.core.arrays import Floats
from fgnav.core.timing import stopwatch
from fgnav.io.internal import write_i4_cell
from fgnav.montecarlo._scenario import Metric, Scenario
from fgnav.scenarios import I4Cell, i4_cell

if TYPE_CHECKING:
    from fgnav.report import Report


def _world(
    seed: int,
    *,
    poses: int = 20,
    locked_poses: int = 5,
    offset: float = 0.004,
    pixel_sigma: float = 0.05,
    bad: float = 0.0,
) -> I4Cell:
    return i4_cell(
        seed,
        poses=poses,
        locked_poses=locked_poses,
        offset=offset,
        pixel_sigma=pixel_sigma,
        bad=bad,
    )


def _errors(cell: I4Cell, parameters: Mapping[str, float]) -> Floats:
    return np.array([parameters[name] - value for name, value in cell.parameters.items()])


def _accuracy(cell: I4Cell, parameters: Mapping[str, float]) -> dict[str, Metric]:
    errors = _errors(cell, parameters)
    machine = I4.with_parameters(parameters)
    gaps = displacement_gaps(machine, cell.board_encoders, cell.board_positions)
    return {
        "parameter_rmse": Metric(np.sqrt(np.mean(errors**2)), average="rms", unit="m"),
        "parameter_worst": Metric(np.abs(errors).max(), average="max", unit="m"),
        "gap_rms": Metric(np.sqrt(np.mean(gaps**2)), average="rms", unit="m"),
    }


def _judged(cell: I4Cell, result: Calibration) -> dict[str, Metric]:
    errors = _errors(cell, result.mechanism.parameters)
    nees = Metric(errors @ np.linalg.solve(result.covariance, errors), freedom=len(errors))
    return {**_accuracy(cell, result.parameters), "parameter_nees": nees}


def _joint(cell: I4Cell) -> dict[str, Metric]:
    return _judged(cell, calibrate(I4, cell.edges, camera=cell.camera))


def _four_steps(cell: I4Cell) -> dict[str, Metric]:
    return _accuracy(cell, four_steps(I4, cell.edges, camera=cell.camera).parameters)


def _online(cell: I4Cell) -> dict[str, Metric]:
    calibrator = Calibrator(I4, camera=cell.camera)
    for view in cell.edges:
        calibrator.add(view)
    return _judged(cell, calibrator.result())


def _images(cell: I4Cell) -> dict[str, Metric]:
    images, seconds = list(cell.images()), list[float]()
    with stopwatch(seconds.append):
        views = find_edges(I4, cell.camera, cell.encoders, images, base_T_camera=cell.guess)
        result = calibrate(I4, views, camera=cell.camera)
    return {**_judged(cell, result), "seconds": Metric(seconds[0], unit="s")}


def _picture(cell: I4Cell) -> "Report":
    from fgnav.report.internal import i4_cell_report

    return i4_cell_report(cell)


I4_CELL = Scenario(
    _world,
    {"joint": _joint, "four-steps": _four_steps, "online": _online, "images": _images},
    default_methods=("joint", "four-steps", "online"),
    write=write_i4_cell,
    picture=_picture,
)
