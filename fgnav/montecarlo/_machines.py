"""The parallel machines, as scenarios for `simulate` and `bench`."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fgnav.calibration import (
    Calibration,
    Calibrator,
    Mechanism,
    calibrate,
    displacement_gaps,
    find_edges,
    four_steps,
)
from fgnav.calibration.internal import MECHANISMS, aligned_error, starting_machine
from fgnav.core.arrays import Floats
from fgnav.core.timing import stopwatch
from fgnav.io.internal import write_machine_cell
from fgnav.montecarlo._scenario import Metric, Scenario, not_scored
from fgnav.scenarios import MachineCell, Workshop, i4_cell, machine_cell

if TYPE_CHECKING:
    from fgnav.report import Report

_METRICS = {
    "parameter_rmse": ("m", "The error of the parameters, with angles in radians"),
    "parameter_worst": ("m", "The largest of those errors"),
    "gap_rms": ("m", "The gaps between the tool's true and predicted displacements"),
    "tool_error": ("m", "The tool's RMS error in fresh poses, after the best rigid motion"),
    "tool_error_before": ("m", "The same before the calibration"),
    "parameter_nees": ("", "The NEES of the free parameters; their number is consistent"),
    "sound": ("", "The share of runs whose verdict is sound"),
}


def _i4(
    seed: int,
    *,
    poses: int = 20,
    locked_poses: int = 5,
    offset: float = 0.004,
    pixel_sigma: float = 0.05,
    bad: float = 0.0,
    hard: bool = False,
) -> MachineCell:
    return i4_cell(
        seed,
        poses=poses,
        locked_poses=locked_poses,
        offset=offset,
        pixel_sigma=pixel_sigma,
        bad=bad,
        workshop=Workshop.hard(seed) if hard else None,
    )


def _world(machine: str) -> Callable[..., MachineCell]:
    def world(
        seed: int,
        *,
        poses: int = 20,
        offset: float = 0.002,
        pixel_sigma: float = 0.05,
        bad: float = 0.0,
        hard: bool = False,
        length: float = 0.0,
        lean: float = 0.0,
        scale: float = 0.0,
        unit: float = 0.0,
        zero: float = 0.0,
        play: float = 0.0,
        focal: float = 0.0,
    ) -> MachineCell:
        faults = {"length": length, "lean": lean, "scale": scale, "unit": unit, "zero": zero}
        return machine_cell(
            machine,
            seed,
            poses=poses,
            offset=offset,
            pixel_sigma=pixel_sigma,
            bad=bad,
            faults=faults | {"play": play, "focal": focal},
            workshop=Workshop.hard(seed) if hard else None,
        )

    return world


def _errors(cell: MachineCell, machine: Mechanism) -> Floats:
    return np.array([machine.parameters[name] - value for name, value in cell.parameters.items()])


def _tool_error(cell: MachineCell, machine: Mechanism) -> Metric:
    error = aligned_error(machine.direct(cell.board_encoders)[:, :3], cell.board_positions)
    return Metric(error, average="rms", unit="m")


def _accuracy(cell: MachineCell, machine: Mechanism) -> dict[str, Metric]:
    errors = _errors(cell, machine)
    gaps = displacement_gaps(machine, cell.board_encoders, cell.board_positions)
    return {
        "parameter_rmse": Metric(np.sqrt(np.mean(errors**2)), average="rms", unit="m"),
        "parameter_worst": Metric(np.abs(errors).max(), average="max", unit="m"),
        "gap_rms": Metric(np.sqrt(np.mean(gaps**2)), average="rms", unit="m"),
        "tool_error": _tool_error(cell, machine),
    }


def _score(cell: MachineCell, result: Calibration | Mechanism) -> dict[str, Metric]:
    if isinstance(result, Mechanism):
        return _accuracy(cell, result)
    if not isinstance(result, Calibration):
        raise not_scored(result, "a Calibration or a Mechanism")
    free = np.diag(result.covariance) > 0
    errors = _errors(cell, result.mechanism)[free]
    covariance = result.covariance[np.ix_(free, free)]
    return {
        **_accuracy(cell, result.mechanism),
        "tool_error_before": _tool_error(cell, starting_machine(result)),
        "parameter_nees": Metric(errors @ np.linalg.solve(covariance, errors), freedom=len(errors)),
        "sound": Metric(float(result.verdict.level == "sound")),
    }


def _joint(cell: MachineCell) -> Calibration:
    return calibrate(MECHANISMS[cell.machine], cell.edges, camera=cell.camera)


def _four_steps(cell: MachineCell) -> Mechanism:
    nominal = MECHANISMS[cell.machine]
    steps = four_steps(nominal, cell.edges, camera=cell.camera)
    return nominal.with_parameters(steps.parameters)


def _online(cell: MachineCell) -> Calibration:
    calibrator = Calibrator(MECHANISMS[cell.machine], camera=cell.camera)
    for view in cell.edges:
        calibrator.add(view)
    return calibrator.result()


def _images(cell: MachineCell) -> dict[str, Metric]:
    """It times itself, to leave out the rendering."""
    nominal, images, seconds = MECHANISMS[cell.machine], list(cell.images()), list[float]()
    with stopwatch(seconds.append):
        views = find_edges(nominal, cell.camera, cell.encoders, images, base_T_camera=cell.guess)
        result = calibrate(nominal, views, camera=cell.camera)
    return {**_score(cell, result), "seconds": Metric(seconds[0], unit="s")}


def _picture(cell: MachineCell) -> "Report":
    from fgnav.report.internal import machine_cell_report

    return machine_cell_report(cell)


def _scenario(world: Callable[..., MachineCell]) -> Scenario:
    usual = Scenario(
        world, {}, score=_score, metrics=_METRICS, write=write_machine_cell, picture=_picture
    ).with_methods({"joint": _joint, "four-steps": _four_steps, "online": _online})
    methods = {**usual.methods, "images": _images}
    return replace(usual, methods=methods, default_methods=tuple(usual.methods))


I4_CELL, LINEAR_DELTA_CELL, ROTARY_DELTA_CELL, STEWART_CELL = map(
    _scenario, (_i4, *map(_world, ("linear-delta", "rotary-delta", "stewart")))
)
