"""Which deviations the data demand: likelihood-ratio tests on the linear system.

Deviations that the parameters already cover are left out. If the remaining candidates are
significant only together, all of them are estimated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations, product

import numpy as np
from scipy.special import chdtrc

from fgnav.calibration._model import BACKLASH, LENS, SightNoise
from fgnav.calibration._noise import LinearSystem, inverse
from fgnav.factors.internal import AXES, COMMON_SCALE, Mechanism, deviation_names

# The chance that a sound part is taken for faulty. There are some thirty tests.
_FALSE_ALARM = 1e-4
# A fault that is less clear than this beside another cannot be told from it.
_DISTINCT = 0.01
# Standard deviations by which the data must differ from a measured value to contradict it.
_CONTRADICTION = 4.0
EVERYTHING = "everything"


def fault_groups(mechanism: Mechanism, *, lens: bool) -> dict[str, list[str]]:
    """The faults to test for, each with the names that it frees."""
    groups: dict[str, list[str]] = {}
    for name in deviation_names(mechanism._geometry()) + list(LENS) * lens:
        groups.setdefault(name.partition("_")[0], []).append(name)
    for group, names in groups.items():
        if group.endswith(".lean"):  # about which point it leans is not known
            names += [f"{group.removesuffix('lean')}shift_{axis}" for axis in AXES]
    firsts = {f"leg{n + 1}": f"leg{n + 1}{BACKLASH}_first" for n in range(len(mechanism.workspace))}
    groups |= {leg + BACKLASH: [leg + BACKLASH, first] for leg, first in firsts.items()}
    groups["encoders" + BACKLASH] = ["encoders" + BACKLASH, *firsts.values()]
    if not mechanism._cranks.all():
        del groups[COMMON_SCALE]
    return groups


@dataclass
class Selection:
    """The outcome of the tests.

    Attributes:
        names: All that is to be estimated.
        faults: The groups that the data demand, each with those that would serve as well.
        contradicted: For a measured parameter that the data contradict, their value and sigma.
    """

    names: list[str]
    faults: dict[str, list[str]] = field(default_factory=dict)
    contradicted: dict[str, tuple[float, float]] = field(default_factory=dict)


class _Tests:
    """The system of a model that frees every candidate, reduced to those candidates."""

    def __init__(self, system: LinearSystem, noise: SightNoise) -> None:
        model = system.model
        self._matrix, _ = system.normal(noise)
        self._from_sights = np.diag(system.information(noise)[0])
        self._index = {name: index for index, name in enumerate(model.names)}
        own = np.append(model.first_extra + np.arange(len(model.names)), -1)
        self._rest = np.setdiff1d(np.arange(len(self._matrix) - 1), own)
        across = self._matrix[np.ix_(own, self._rest)]
        known = inverse(self._matrix[np.ix_(self._rest, self._rest)])
        self._reduced = self._matrix[np.ix_(own, own)] - across @ known @ across.T
        self._model, self._prior = model, model.priors(1.0)[2][1]

    def extended(self, names: Sequence[str], more: Sequence[str]) -> tuple[list[str], float]:
        """`names` and those of `more` that the data can tell from them; and what those explain.

        Each name is eliminated in turn. Its pivot is its information given the earlier ones.
        """
        order = list(dict.fromkeys([*names, *more]))
        columns = [self._index[name] for name in order]
        matrix = self._reduced[np.ix_([*columns, -1], [*columns, -1])]
        taken, gain = list(names), 0.0
        for at, name in enumerate(order):
            pivot, row = matrix[at, at], matrix[at]
            if at >= len(names):
                if pivot < 4 / self._prior[columns[at]] ** 2:
                    continue
                taken.append(name)
                gain += row[-1] ** 2 / pivot
            matrix = matrix - np.outer(row, row / pivot)
        return taken, float(gain)

    def chance(self, names: Sequence[str], more: Sequence[str]) -> tuple[float, float]:
        """How likely noise alone is to let `more` explain so much; and a score to break ties."""
        taken, gain = self.extended(names, more)
        freedom = len(taken) - len(names)
        return float(chdtrc(freedom, gain)) if freedom else 1.0, 4 * freedom - gain

    def released(self, names: Sequence[str], parameter: int) -> tuple[float, float, float]:
        """Without a parameter's prior: its step from that, its sigma, and the squares gained."""
        first, stated = self._model.first_extra, self._model.priors(1.0)[0][1][parameter]
        columns = [*self._rest, *(first + self._index[name] for name in names)]
        information = self._matrix[np.ix_(columns, columns)]
        information[parameter, parameter] = self._from_sights[parameter] + 1
        covariance = inverse(information)[parameter]
        step, variance = -covariance @ self._matrix[columns, -1], covariance[parameter]
        return float(step), float(variance**0.5), float(step**2 / (variance + stated**2))


def always_free(mechanism: Mechanism) -> list[str]:
    """The deviations that the mechanism names. The common scale needs a length to rest on."""
    return [
        name for name in mechanism.deviations if name != COMMON_SCALE or name in mechanism.sigmas
    ]


def select(system: LinearSystem, noise: SightNoise, groups: dict[str, list[str]]) -> Selection:
    """Add the clearest fault until none is left, and drop those that later ones explain."""
    tests, mechanism = _Tests(system, noise), system.model.mechanism
    given = always_free(mechanism)
    if not mechanism._cranks.all() or COMMON_SCALE in mechanism.deviations:
        given = tests.extended(given, [COMMON_SCALE])[0]

    def names(chosen: Sequence[str]) -> list[str]:
        return tests.extended(given, [name for group in chosen for name in groups[group]])[0]

    def without(chosen: Sequence[str], group: str) -> list[str]:
        return [other for other in chosen if other != group]

    clearest = min((tests.chance(given, group)[1] for group in groups.values()), default=0.0)
    contradicted = {}
    for index, (name, value) in enumerate(mechanism.parameters.items()):
        if name in mechanism.sigmas:
            step, sigma, gain = tests.released(given, index)
            if gain > max(_CONTRADICTION**2, -clearest):
                contradicted[name] = value + step, sigma
    if contradicted:
        return Selection(given, contradicted=contradicted)
    chosen: list[str] = []
    for _ in range(len(groups)):
        current = names(chosen)
        chances = {group: tests.chance(current, members) for group, members in groups.items()}
        clear = [group for group in groups if chances[group][0] < _FALSE_ALARM]
        if not clear:
            break
        chosen.append(min(clear, key=lambda group: chances[group][1]))
        for group in chosen[:-1]:
            if tests.chance(names(without(chosen, group)), groups[group])[0] > _FALSE_ALARM:
                chosen.remove(group)
    # Two faults may only stand for a third, as two slow belts do for one that is fast.
    for pair, single in product(combinations(chosen, 2), groups):
        if set(pair) <= set(chosen) and single not in chosen:
            simpler = [*(group for group in chosen if group not in pair), single]
            both = groups[pair[0]] + groups[pair[1]]
            if tests.chance(names(simpler), both)[0] > _FALSE_ALARM:
                chosen = simpler
    faults = {
        group: [
            rival
            for rival in groups
            if rival not in chosen
            and not set(groups[group]) <= set(groups[rival])
            and tests.chance(names([*without(chosen, group), rival]), groups[group])[0] > _DISTINCT
        ]
        for group in chosen
    }
    found = names([*chosen, *(rival for rivals in faults.values() for rival in rivals)])
    rest = [name for members in groups.values() for name in members]
    if tests.chance(found, rest)[0] < _FALSE_ALARM:
        return Selection(tests.extended(found, rest)[0], faults | {EVERYTHING: []})
    return Selection(found, faults)
