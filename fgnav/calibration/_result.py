"""The result of a calibration, and the verdict on it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field, replace

import gtsam
import numpy as np

from fgnav.calibration._faults import Fault, leg_word
from fgnav.calibration._identification import POSES_FOR_TESTS, Identification
from fgnav.calibration._observations import DOES_NOT_FIT, OUT_OF_VIEW
from fgnav.calibration._zeros import common_motion
from fgnav.core.arrays import Floats
from fgnav.errors import NoAnswerError
from fgnav.factors.internal import COMMON_SCALE, Mechanism, deviation_names, driven
from fgnav.solvers import Reason, Verdict

# A correction makes the machine worse only if its own error is more than half its size.
_CLEAR_GAIN = 4.0
# Residuals this many times their stated sigmas are more than a wrong guess of the noise.
_NOISY = 6.0
# No machine is built this far from its drawing, in two unrelated sizes alike.
_OTHER_UNIT = 0.03


@dataclass(frozen=True, eq=False)
class Calibration:
    """The identified parameters, and how well the sights fit them.

    Attributes:
        parameters, sigmas: By name, in metres or radians. Those in `missing` are left out.
        covariance: In the order of `parameters`. It allows for the faults and the noise found.
        missing: For each parameter that the poses cannot fix, the motion that would.
        camera_T_base: The machine's pose in the optical frame.
        rod_spacing, rod_radius, edge_bias: Estimated alongside. The last is the pixels by which
            edges appear too far out.
        residuals: For each pose's name and rod's name, four residuals in their stated sigmas.
        noise_ratio: Their RMS.
        set_aside: For each pose and rod that was not used, the reason.
        next_poses: (n, legs) the most informative poses to add, the best first.
        faults: What the simple model could not explain.
        deviations, deviation_sigmas: By name, all that was estimated beyond the parameters.
        tool_change, tool_sigma: How far the calibration moves the tool, and the sigma of where it
            then is: RMS distances in metres over the workspace, less a rigid motion.
        unobservable: Sentences on what no image can reveal of this machine.
        verdict: Whether the result can be trusted, and why not.
    """

    nominal: Mechanism
    parameters: dict[str, float]
    sigmas: dict[str, float]
    covariance: Floats
    missing: dict[str, str]
    camera_T_base: gtsam.Pose3
    rod_spacing: float
    rod_radius: float
    edge_bias: float
    residuals: dict[tuple[str, str], Floats]
    noise_ratio: float
    set_aside: dict[tuple[str, str], str]
    next_poses: Floats
    _: KW_ONLY
    faults: tuple[Fault, ...] = ()
    deviations: dict[str, float] = field(default_factory=dict)
    deviation_sigmas: dict[str, float] = field(default_factory=dict)
    tool_change: float = np.nan
    tool_sigma: float = np.nan
    unobservable: tuple[str, ...] = ()
    verdict: Verdict = field(default_factory=Verdict)
    _start: Mechanism | None = field(default=None, repr=False)

    @property
    def mechanism(self) -> Mechanism:
        """The calibrated machine. Raises `NoAnswerError` if a parameter is missing."""
        if self.missing:
            raise NoAnswerError(_not_identifiable(self.missing))
        return fitted_machine(self)


def starting_machine(result: Calibration) -> Mechanism:
    """The nominal machine, with the encoders' zeros and the workspace moved if they had to be."""
    return result._start or result.nominal


def fitted_machine(result: Calibration) -> Mechanism:
    """The calibrated machine, with the starting values of the parameters that are missing."""
    start = starting_machine(result)
    possible = deviation_names(start._geometry())
    found = {name: v for name, v in result.deviations.items() if name in possible}
    return replace(
        start.with_parameters(result.parameters), deviations={**start.deviations, **found}
    )


def _not_identifiable(missing: dict[str, str]) -> str:
    needs: dict[str, list[str]] = {}
    for name, motion in missing.items():
        needs.setdefault(motion, []).append(name)
    reasons = (f"{', '.join(names)} without {need}" for need, names in needs.items())
    return f"not identifiable: {'; '.join(reasons)}"


def unobservable(result: Calibration) -> Iterator[str]:
    machine = starting_machine(result)
    lengths = [name for name in machine.sigmas if "." not in name]
    if COMMON_SCALE in result.deviations and not machine._cranks.all():
        scale, sigma = (100 * x[COMMON_SCALE] for x in (result.deviations, result.deviation_sigmas))
        yield (
            f"No image shows the unit of length; here it rests on the given {', '.join(lengths)}. "
            f"All actuators then move {abs(scale):.2f}% (to {sigma:.2f}%) "
            f"{'further' if scale > 0 else 'less far'} than their encoders say."
        )
    elif machine._cranks.all():
        yield (
            "No image shows the unit of length: all lengths are in proportion to the given "
            f"{', '.join(lengths) or 'sizes of the rods'}."
        )
    else:
        yield (
            "No image shows the unit of length: it is the encoders'. If all belts or screws move "
            "0.5% too far, every length here is 0.5% short, whatever its sigma. One measured "
            "length, given with its sigma, fixes that."
        )
    if {"R", "a2", "a3"} <= machine.parameters.keys():
        yield (
            f"Three legs always stand on one circle. If {leg_word(machine, 0)} stands further out, "
            "that shows only as another R, a2 and a3, which put the tool right all the same."
        )
    yield "No image of the rods shows where the tool sits on the plate, or where the bed is."
    if (motion := common_motion(machine)) is not None:
        axis = list(machine.workspace)[np.abs(motion).argmax()]
        yield f"An offset that all encoders share only shifts {axis}, and cannot be seen."


def reasons(result: Calibration, found: Identification, *, shaded: bool) -> Iterator[Reason]:
    """The evidence against a result. `shaded` edges state that they have lasting errors."""
    if result.missing:
        yield Reason("failed", "poses", _not_identifiable(result.missing), "add the proposed poses")
        return
    for name, (value, sigma) in found.selection.contradicted.items():
        stated = result.nominal.parameters[name]
        finding = (
            f"the rods put {name} at {value:.6f} (to {sigma:.6f}), not at {stated:.6f} as given"
        )
        yield Reason("failed", "machine", finding, "measure it again, or leave it free")
    for fault in result.faults:
        source = "camera" if fault.name.startswith("lens.") else "machine"
        yield Reason("doubtful", source, fault.description, fault.advice)
    if (play := found.model.noise.play) and not found.selection.contradicted:
        crank = found.model.mechanism._cranks.all()
        size = f"{np.degrees(play):.3f} degrees" if crank else f"{1e3 * play:.3f} mm"
        finding = f"from pose to pose the actuators stand {size} RMS off their encoder values"
        yield Reason("doubtful", "machine", finding, "look for a slack belt or loose joints")
    elif found.model.noise.lasting and not (shaded or found.selection.contradicted):
        finding = "the rods miss in a pattern that no known fault explains"
        yield Reason("doubtful", "rods", finding, "look for a bent rail or rod, or biased edges")
    elif result.noise_ratio > _NOISY:
        finding = f"the rods miss by {result.noise_ratio:.1f} times their stated sigmas"
        advice = "check the stated noise, the light, and that the camera stood still"
        yield Reason("doubtful", "rods", finding, advice)
    if (poses := len({pose for pose, _ in result.residuals})) < POSES_FOR_TESTS:
        finding = f"{poses} poses are too few to test the machine for faults"
        yield Reason("doubtful", "poses", finding, "take twenty or more")
    yield from _losses(result)
    if COMMON_SCALE not in result.deviations:
        yield from _other_unit(result)
    if not result.tool_change > _CLEAR_GAIN * result.tool_sigma:
        finding = (
            f"the result moves the tool by {1e3 * result.tool_change:.3f} mm and is itself "
            f"uncertain by {1e3 * result.tool_sigma:.3f} mm, so it may be no improvement"
        )
        yield Reason("doubtful", "poses", finding, "keep the nominal values, or add sharper poses")


def _other_unit(result: Calibration) -> Iterator[Reason]:
    """A wrong scale of the encoders leaves no residual: it scales the whole machine alike."""
    start = starting_machine(result)
    zero = np.zeros((1, len(start.workspace)))
    found, nominal = (driven(m._geometry(), zero)[1] for m in (fitted_machine(result), start))
    legs = float(np.linalg.norm(found)) / max(float(np.linalg.norm(nominal)), start.rod_radius) - 1
    rods = result.rod_radius / start.rod_radius - 1
    if abs(legs) > _OTHER_UNIT and abs(rods - legs) < abs(legs) / 3:
        size = "larger" if legs > 0 else "smaller"
        finding = f"the legs' length and rods' radius are both {abs(legs):.0%} {size} than nominal"
        advice = "check the encoders' unit and steps, and give one measured length"
        yield Reason("doubtful", "machine", finding, advice)


def _losses(result: Calibration) -> Iterator[Reason]:
    """Rods that were in view and could not be used."""
    lost = {key: why for key, why in result.set_aside.items() if why != OUT_OF_VIEW}
    wrong = [key for key, why in lost.items() if why == DOES_NOT_FIT]
    measured = len(wrong) + len(result.residuals)
    advice = "check that the camera stood still and that each image has its own encoder values"
    if len(wrong) > measured / 4:
        finding = f"{len(wrong)} of {measured} measured rods do not fit the others"
        yield Reason("failed" if len(wrong) > measured / 2 else "doubtful", "rods", finding, advice)
        return
    used, off = (Counter(int(rod[:-1]) for _, rod in keys) for keys in (result.residuals, wrong))
    for leg in sorted(leg for leg, count in off.items() if count > used[leg]):
        name = leg_word(result.nominal, leg - 1)
        finding = f"{off[leg]} of {off[leg] + used[leg]} measured rods of {name} do not fit"
        yield Reason("doubtful", "rods", finding, "look for a bent rod or a loose joint there")
    for leg in range(1, len(result.nominal.workspace) + 1):
        if not used[leg] + off[leg]:
            finding = f"no rod of {leg_word(result.nominal, leg - 1)} was measured"
            yield Reason(
                "doubtful", "rods", finding, "put the camera where it sees that leg clearly"
            )
    if len(lost) > len(result.residuals):
        cause, count = Counter(lost.values()).most_common(1)[0]
        finding = f"{len(lost)} of {len(lost) + len(result.residuals)} rods in view were set aside"
        advice = "put a plain sheet behind the machine, focus on the rods, and light them evenly"
        yield Reason("doubtful", "images", f"{finding}, {count} of them as {cause!r}", advice)
