"""Which of the sensors that disagree is at fault: the one without which all is well."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fgnav.errors import FgnavError
from fgnav.fusion._frames import RecordedFrames
from fgnav.fusion._results import Fused
from fgnav.fusion._sources import Sources
from fgnav.fusion._stretch import stretch_of
from fgnav.solvers import Reason, Verdict
from fgnav.solvers.internal import parameter_reasons

# In seconds, of the stretch that is run again: before the trouble, and in all.
_BEFORE, _LENGTH = 20.0, 40.0


def with_blame(fused: Fused, sources: Sources, run: Callable[[Sources], Fused]) -> Fused:
    """Runs the troubled stretch without each sensor in turn. If that singles one out, the reasons
    against the others were only its symptoms, and it has bent their parameters."""
    names, navigation = _sensors(sources), fused.tracking.navigation
    disputed = [each for each in navigation.verdict.reasons if _sensor_of(each) in names]
    has_shown_itself = fused._scatters and navigation.verdict.level != "failed"
    accused, cleared = set(map(_sensor_of, disputed)), dict[str, Fused]()
    moved = [r for name, own in fused._parameters.items() for r in parameter_reasons(name, own)]
    # Two that are left check each other. A camera's tracks check it alone, but for its scale.
    has_own_scale = navigation.metric and all(each.source != "camera" for each in moved)
    suspects = names if len(names) > 2 else names[1:] * ("camera" in accused and has_own_scale)
    if not (suspects and disputed) or has_shown_itself:
        return fused
    if disputed == moved[:1]:  # with that one parameter, all agree
        return fused
    span = float(np.ptp(sources.times))
    trouble = min((each.times[0] - sources.times[0] for each in disputed if each.times), default=0)
    start = max(min(trouble - _BEFORE if trouble else (span - _LENGTH) / 2, span - _LENGTH), 0)
    try:
        stretch = stretch_of(sources, start, start + _LENGTH)
        for name in sorted(suspects, key=accused.__contains__):
            if accused == {name} and not cleared:
                return fused  # no other is at fault, so the blame stands
            result = run(_without(stretch, name))
            if not any(_sensor_of(r) in names for r in result.tracking.navigation.verdict.reasons):
                cleared[name] = result
    except FgnavError:
        return fused
    if len(cleared) > 1:  # one sensor to which all others have had to bend, or faults of them all
        cleared = {name: each for name, each in cleared.items() if {*names} - accused == {name}}
    if len(cleared) != 1:
        return fused
    [(culprit, result)], symptom = cleared.items(), disputed[0]
    others = [name for name in names if name != culprit]
    well = f"{' and '.join(others)} agree" if others[1:] else f"the {others[0]} shows no fault"
    finding = f"without it, {well}. With it, {symptom.source} shows: {symptom.finding}"
    advice = "check its units, signs, mounting and clock"
    blame = replace(symptom, source=culprit, finding=finding, advice=advice)
    kept = (r for r in navigation.verdict.reasons if r not in disputed or _sensor_of(r) == culprit)
    navigation = replace(navigation, verdict=Verdict([blame, *kept]))
    return replace(
        fused,
        tracking=replace(fused.tracking, navigation=navigation),
        calibration=result.calibration,
        _parameters=result._parameters,
    )


def _sensor_of(reason: Reason) -> str:
    return reason.source.removesuffix(".velocity")


def _sensors(sources: Sources) -> list[str]:
    measured = dict.fromkeys(each.source for _, each in sources.measurements)
    camera = ["camera"] * (sources.camera is not None)
    return [*camera, *(log.name for log in sources.logs), *measured]


def _without(sources: Sources, name: str) -> Sources:
    if name == "camera":
        frames = RecordedFrames(sources.times, None)
        return replace(sources, camera=None, rig=(), refine_lens=False, frames=frames)
    measurements = [entry for entry in sources.measurements if entry[1].source != name]
    logs = [log for log in sources.logs if log.name != name]
    return replace(sources, measurements=measurements, logs=logs)
