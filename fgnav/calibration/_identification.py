"""From sights to the model that they demand, its state, and the sights that fit it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fgnav.calibration._model import Model, SightNoise, State, plausible_size
from fgnav.calibration._noise import LinearSystem, estimate_noise
from fgnav.calibration._screening import (
    MISFIT,
    fit,
    fitting,
    fitting_after_step,
    screen,
    typical_miss,
)
from fgnav.calibration._selection import Selection, always_free, fault_groups, select
from fgnav.calibration._zeros import unreachable
from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.errors import NoAnswerError
from fgnav.factors.internal import COMMON_SCALE, Mechanism, Sights

# With fewer poses, a wrong sight can pass for a fault.
POSES_FOR_TESTS = 6
_ROUNDS = 4
# A deviation beyond so many of its prior's sigmas is no fault of this machine, but another machine.
_MOST_SIGMAS = 10


class Identification(NamedTuple):
    model: Model
    state: State
    kept: Bools
    selection: Selection


class MisfitError(NoAnswerError):
    """No machine near the nominal one explains the sights."""

    def __init__(self, miss: float) -> None:
        super().__init__(miss)
        self.miss = miss


def misfit(miss: float, cause: str = "") -> NoAnswerError:
    """The refusal for rods that typically miss by `miss` radians."""
    advice = cause or "check the order of legs and rods, the encoders' signs, and the camera"
    size = f"they miss by {np.degrees(miss):.2f} degrees"
    return NoAnswerError(f"the rods do not fit the mechanism ({size}): {advice}")


def identify(
    machines: Sequence[Mechanism], sights: Sights, start: Floats | None = None
) -> Identification:
    """With the first of the `machines` that fits, from the parameters `start` or its own."""
    misses = []
    for mechanism in machines:
        for values in [None] if start is None else [start, None]:
            try:
                with np.errstate(all="ignore"):  # a wrong machine may fall apart on the way
                    screened = screen(_unmeasured(mechanism), sights, start=values)
                    return _with_faults(mechanism, sights, *screened)
            except MisfitError as error:
                misses.append(error.miss)
    raise MisfitError(min(misses))


def _with_faults(mechanism: Mechanism, sights: Sights, state: State, kept: Bools) -> Identification:
    """The noise is judged with every candidate free, so that no fault can hide in it."""
    model, selection = Model(mechanism), Selection([])
    miss = typical_miss(model, sights, state)
    groups = fault_groups(mechanism, lens=bool(sights.pixel.any()))
    if len(np.unique(sights.views[kept])) < POSES_FOR_TESTS:
        groups = {}
    members = (name for names in groups.values() for name in names)
    given, unmeasured = always_free(mechanism), _unmeasured(mechanism)
    candidates = list(dict.fromkeys([*given, COMMON_SCALE, *members]))
    for _ in range(_ROUNDS):
        full = replace(model, mechanism=unmeasured).freeing(candidates)
        at = full.adopt(state, model)
        if groups and (miss > MISFIT or not kept.all()):
            # A faulty leg looks like a run of wrong sights.
            kept, left = fitting_after_step(full, sights, at)
            if miss > MISFIT and left > max(MISFIT, miss / 4):
                raise MisfitError(miss)
        noisy = replace(full, mechanism=mechanism, noise=estimate_noise(full, sights[kept], at))
        system = LinearSystem(noisy, sights[kept], noisy.adopt(at, full))
        before, selection = selection, select(system, _for_tests(noisy.noise, sights), groups)
        grown = noisy.freeing(selection.names)
        model, state = grown, grown.adopt(state, model)
        for _ in range(_ROUNDS):
            state = fit(model, sights[kept], state, tolerance=1e-3)
            used, kept = kept, fitting(model, sights, state, kept)
            if np.array_equal(used, kept) or selection.contradicted:
                break
        kept = used
        values = zip(model.names, state.extras, strict=False)
        found = [(name, abs(value)) for name, value in values if name not in given]
        if any(size > _MOST_SIGMAS * plausible_size(mechanism, name) for name, size in found):
            raise MisfitError(max(miss, MISFIT))
        if set(selection.names) == set(before.names):
            break
    if (miss := typical_miss(model, sights, state)) > MISFIT and not selection.contradicted:
        raise MisfitError(miss)
    if not np.all(state.sizes[:2] > 0):
        raise MisfitError(max(miss, MISFIT))
    final = replace(model, noise=estimate_noise(model, sights[kept], state))
    return Identification(final, final.adopt(state, model), kept, selection)


def _for_tests(noise: SightNoise, sights: Sights) -> SightNoise:
    """Errors from shading have heavy tails, so a fault must stand out of them more clearly."""
    return SightNoise(*(1.5 * np.array(astuple(noise)))) if sights.lasting.any() else noise


def _unmeasured(mechanism: Mechanism) -> Mechanism:
    return replace(mechanism, sigmas={})


def mix_ups(mechanism: Mechanism) -> Iterator[tuple[str, Floats, Ints]]:
    """Common mistakes: the words, the matrix that corrects the encoders, and the rods' numbers."""
    legs = len(mechanism.workspace)
    same, rods = np.eye(legs), np.arange(2 * legs)
    backwards = rods.reshape(-1, 2)[::-1].ravel()
    paired = len(mechanism._rods) == 2 * legs
    order = "the legs are numbered the other way round"
    if paired:
        yield "the rods a and b are swapped", same, rods ^ 1
        yield f"{order}, and so are the rods a and b", same[::-1], backwards ^ 1
    yield order, same[::-1], backwards
    yield "the encoders count the other way", -same, rods
    if mechanism._cranks.all():
        yield "the encoder values are in degrees, not radians", np.radians(same), rods
    for one, other in combinations(range(legs), 2) if legs <= 4 else ():
        swap = same.copy()
        swap[[one, other]] = same[[other, one]]
        yield f"the columns q{one + 1} and q{other + 1} are swapped", swap, rods


def explained(error: MisfitError, mechanism: Mechanism, sights: Sights) -> NoAnswerError:
    """The refusal, with the mistake whose undoing makes the rods fit, if there is one."""
    few = sights[np.isin(sights.views, np.unique(sights.views)[:12])]
    for words, correction, rods in mix_ups(mechanism):
        corrected = replace(few, encoders=few.encoders @ correction, rods=rods[few.rods])
        for machine in unreachable(_unmeasured(mechanism), corrected.encoders)[0][:1]:
            with suppress(NoAnswerError), np.errstate(all="ignore"):
                state, _ = screen(machine, corrected)
                if typical_miss(Model(machine), corrected, state) < MISFIT and state.sizes[0] > 0:
                    return misfit(error.miss, f"they would fit if {words}")
    return misfit(error.miss)
