"""A delta printer as Klipper and Marlin describe it. docs/delta-printers.md has the conventions."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fgnav.calibration._mechanisms import LINEAR_DELTA
from fgnav.calibration._result import Calibration
from fgnav.calibration._tool import aligned_error, workspace_grid
from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors.internal import Mechanism, driven

TOWER_ANGLES = np.radians([210.0, 330.0, 90.0])


@dataclass(frozen=True, eq=False)
class PrinterSettings:
    """The geometry that a delta printer's firmware holds, in metres and radians.

    Attributes:
        radius: Horizontally between a rod's two joints, with the nozzle in the centre.
        arm_lengths, angles: (3,), for the towers a, b and c, which are legs 1, 2 and 3.
        endstops: (3,): the nozzle's height in the centre at which each tower's end stop triggers.
        rotation_distances, steps_per_metre: (3,), Klipper's and Marlin's, if they are known.
        relative: Whether `endstops` only holds changes to values that are not known.
        stretches: (3,): how many times further the carriages move than the firmware had it.
        tool_error: The RMS error that remains because the firmware has no setting for it.

    Raises:
        InputError: A number is not finite, or the rods are too short for the radius.
    """

    radius: float
    arm_lengths: Floats
    angles: Floats
    endstops: Floats
    _: KW_ONLY
    rotation_distances: Floats | None = None
    steps_per_metre: Floats | None = None
    relative: bool = False
    stretches: Floats | None = None
    tool_error: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name not in ("radius", "relative", "tool_error") and value is not None:
                object.__setattr__(self, name, finite_array(value, name.replace("_", " "), (3,)))
        if not positive(self.radius, "the delta radius") < self.arm_lengths.min():
            raise InputError("each arm must be longer than the delta radius")

    def encoders(self, positions: ArrayLike) -> Floats:
        """(n, 3): the carriages' heights that the firmware sets for nozzle positions (n, 3).

        Both are in metres, and the heights are NaN out of reach. Raises `InputError` for another
        shape.
        """
        nozzle = finite_array(positions, "positions", (None, 3))
        apart = np.abs(self.radius * np.exp(1j * self.angles) - nozzle[:, :1] - 1j * nozzle[:, 1:2])
        with np.errstate(invalid="ignore"):
            return np.asarray(nozzle[:, 2:] + np.sqrt(self.arm_lengths**2 - apart**2))

    def machine(self, base: Mechanism = LINEAR_DELTA) -> Mechanism:
        """These settings as a nominal machine. The rods' sizes and `E` are those of `base`."""
        _require_linear_delta(base)
        effector, length = base.parameters["E"], float(np.median(self.arm_lengths))
        turns = self.angles - TOWER_ANGLES
        _, a2, a3 = np.angle(effector + self.radius * np.exp(1j * (turns - turns[0])))
        values = {"L": length, "R": self.radius + effector, "a2": a2, "a3": a3}
        own = {f"leg{leg}.length": x for leg, x in enumerate(self.arm_lengths - length, 1) if x}
        reach = min(0.55 * self.radius, 0.7 * (length - self.radius))
        height = min(0.66 * length, self.endstops.min()) if self.endstops.min() > 0 else length / 2
        return replace(
            base.with_parameters(values),
            workspace={"X": (-reach, reach), "Y": (-reach, reach), "Z": (0.0, height)},
            deviations={**base.deviations, **own},
        )

    def klipper(self) -> str:
        """The lines to change in `printer.cfg`."""
        lines = [*self._remarks("#"), "[printer]", f"delta_radius: {1e3 * self.radius:.4f}"]
        for leg, tower in enumerate("abc"):
            stop = 1e3 * self.endstops[leg]
            lines += [
                "",
                f"[stepper_{tower}]",
                f"arm_length: {1e3 * self.arm_lengths[leg]:.4f}",
                f"angle: {np.degrees(self.angles[leg]):.4f}",
                f"# add {stop:+.4f} to position_endstop"
                if self.relative
                else f"position_endstop: {stop:.4f}",
            ]
            if self.rotation_distances is not None:
                lines.append(f"rotation_distance: {1e3 * self.rotation_distances[leg]:.5f}")
            elif self.stretches is not None and self.stretches[leg] != 1:
                lines.append(f"# multiply rotation_distance by {self.stretches[leg]:.6f}")
        return "\n".join(lines) + "\n"

    def marlin(self) -> str:
        """The commands to send; `M500` then stores them.

        After homing, Marlin moves each carriage down by its adjustment, which cannot be positive.
        """
        length, height = np.median(self.arm_lengths), self.endstops.min()
        geometry = f"M665 L{1e3 * length:.4f} R{1e3 * self.radius:.4f}"
        if not self.relative:
            geometry += f" H{1e3 * height:.4f}"
        trims = _words("XYZ", np.degrees(self.angles - TOWER_ANGLES))
        lines = [f"{geometry} {trims} {_words('ABC', 1e3 * (self.arm_lengths - length))}"]
        if self.relative:
            lines.append(f"; add {1e3 * height:+.4f} to H, and any present M666 values to these:")
        lines.append(f"M666 {_words('XYZ', 1e3 * (height - self.endstops))}")
        if self.steps_per_metre is not None:
            lines.append(f"M92 {_words('XYZ', self.steps_per_metre / 1e3)}")
        elif self.stretches is not None and np.any(self.stretches != 1):
            ratios = " ".join(f"{a} by {x:.6f}" for a, x in zip("XYZ", self.stretches, strict=True))
            lines.append(f"; in M92, divide {ratios}")
        return "\n".join([*self._remarks(";"), *lines]) + "\n"

    def _remarks(self, mark: str) -> list[str]:
        remarks = ["No image of the rods shows the bed: set the nozzle's height again afterwards."]
        if self.tool_error > 5e-6:
            size = 1e3 * self.tool_error
            remarks.append(f"{size:.3f} mm RMS of error remains that no setting can correct.")
        return [f"{mark} {remark}" for remark in remarks]

    @property
    def _home(self) -> Floats:
        """The carriages' heights at their end stops."""
        return np.asarray(self.endstops + np.sqrt(self.arm_lengths**2 - self.radius**2))


def printer_settings(
    result: Calibration, *, before: PrinterSettings | None = None
) -> PrinterSettings:
    """The firmware's settings for a calibrated linear delta. The mean end stop stays as it was.

    `before` are the settings under which the poses were taken. The encoder values are then the
    firmware's heights of the carriages or, if they are negative, count from the end stops.
    Without it, the firmware is taken to hold the nominal machine, and the end stops are relative.

    Raises:
        InputError: The machine is no linear delta.
        NoAnswerError: The calibration lacks a parameter.
    """
    _require_linear_delta(result.nominal)
    machine = result.mechanism
    positions = workspace_grid(machine)
    positions = positions[np.isfinite(machine.inverse(positions)[:, 0])]
    encoders, (middle,) = (
        machine.inverse(positions),
        machine.inverse([machine._bounds.mean(axis=1)]),
    )
    home = np.zeros(3) if middle.max() < 0 else np.full(3, encoders.max())
    if before is None:
        before = replace(_describing(result.nominal, middle, home), relative=True)
        stops, before = before.endstops, replace(before, endstops=np.zeros(3))
    else:
        home, stops = home if middle.max() < 0 else before._home, before.endstops
    found = _describing(machine, middle, home)
    stretches = machine._geometry().scale
    heights = found._home + stretches * (encoders - home)
    changes = found.endstops - stops
    return replace(
        before,
        radius=found.radius,
        arm_lengths=found.arm_lengths,
        angles=found.angles + before.angles[2] - found.angles[2],
        endstops=before.endstops + changes - changes.mean(),
        rotation_distances=_times(before.rotation_distances, stretches),
        steps_per_metre=_times(before.steps_per_metre, 1 / stretches),
        stretches=stretches,
        tool_error=aligned_error(_trilaterated(found, heights), positions),
    )


def _describing(machine: Mechanism, middle: Floats, home: Floats) -> PrinterSettings:
    """Upright towers where the carriages are at the encoder values `middle`.

    Any three towers stand on one circle. Its centre c has |t - c| the same for all towers t, so
    2 (t - t_1) . c = |t|^2 - |t_1|^2.
    """
    geometry = machine._geometry()
    places, tops = driven(geometry, np.array([middle, home]))[0] - geometry.joint
    towers = places[:, :2]
    squares = np.sum(towers**2, axis=1)
    x, y = (towers - np.linalg.solve(2 * (towers[1:] - towers[0]), squares[1:] - squares[0])).T
    radius = float(np.hypot(x[0], y[0]))
    angles = TOWER_ANGLES + np.angle((x + 1j * y) * np.exp(-1j * TOWER_ANGLES))
    stops = tops[:, 2] - np.sqrt(geometry.length**2 - radius**2)
    return PrinterSettings(radius, geometry.length, angles, stops)


def _trilaterated(settings: PrinterSettings, heights: Floats) -> Floats:
    """Where the firmware takes the nozzle to be at these heights of the carriages."""
    plain = LINEAR_DELTA.with_parameters({"E": 0.0})
    return settings.machine(plain).direct(heights)


def _times(values: Floats | None, ratios: Floats) -> Floats | None:
    return None if values is None else values * ratios


def _words(letters: str, values: Floats) -> str:
    return " ".join(f"{a}{round(x, 4) + 0.0:.4f}" for a, x in zip(letters, values, strict=True))


def _require_linear_delta(mechanism: Mechanism) -> None:
    if mechanism.layout is not LINEAR_DELTA.layout:
        raise InputError("the firmware's settings describe a linear delta, and this is none")
