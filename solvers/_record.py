"""The estimator's own record of its graph, from which iSAM2 can be rebuilt at any time."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.values import key_name

Factor = Any  # any gtsam.NonlinearFactor
_Record = TypeVar("_Record", "Changes", "Record")


def graph_of(factors: Iterable[Factor]) -> gtsam.NonlinearFactorGraph:
    graph = gtsam.NonlinearFactorGraph()
    for factor in factors:
        graph.add(factor)
    return graph


def constant_factor(keys: list[int], blocks: list[Floats]) -> Factor:
    """Has these Jacobians wherever it is linearised, and no residual: it pulls nowhere."""
    rows = len(blocks[0])

    def no_residual(_factor: Factor, _values: gtsam.Values, jacobians: Any) -> Floats:
        for index, block in enumerate(() if jacobians is None else blocks):
            jacobians[index] = block
        return np.zeros(rows)

    return gtsam.CustomFactor(gtsam.noiseModel.Unit.Create(rows), keys, no_residual)


def copied(record: _Record) -> _Record:
    """With containers of its own, which hold the same factors."""
    return type(record)(*(type(part)(part) for part in vars(record).values()))


@dataclass
class Changes:
    """What the next update will do. Factors are keyed by `id`, as GTSAM's do not hash."""

    values: gtsam.Values = field(default_factory=gtsam.Values)
    kinds: dict[int, str] = field(default_factory=dict)
    names: dict[int, str] = field(default_factory=dict)
    resets: gtsam.Values = field(default_factory=gtsam.Values)
    added: dict[int, Factor] = field(default_factory=dict)
    removed: dict[int, Factor] = field(default_factory=dict)
    keeps_rank: bool = False  # known to leave nothing free, as a marginalisation

    def __bool__(self) -> bool:
        return bool(self.added or self.removed or self.kinds or self.resets.size())


@dataclass
class Record:
    """The graph as of the last successful update.

    `values` is iSAM2's linearisation point, not its estimate: a rebuild from there repeats the
    same linear system, and so gives the same estimate and covariances.
    """

    values: gtsam.Values = field(default_factory=gtsam.Values)
    kinds: dict[int, str] = field(default_factory=dict)
    names: dict[int, str] = field(default_factory=dict)
    factors: dict[int, Factor] = field(default_factory=dict)

    def factors_after(self, changes: Changes) -> dict[int, Factor]:
        kept = {i: factor for i, factor in self.factors.items() if i not in changes.removed}
        return kept | changes.added

    def name(self, key: int, changes: Changes) -> str:
        name = changes.names.get(key) or self.names.get(key)
        return f"{name} ({key_name(key)})" if name else key_name(key)

    def commit(self, changes: Changes, moved: gtsam.Values, unused: Iterable[int]) -> None:
        """It can be repeated, and so be finished after an interrupt."""
        self.kinds.update(changes.kinds)
        self.names.update(changes.names)
        for identity in changes.removed:
            self.factors.pop(identity, None)
        self.factors.update(changes.added)
        self.values.insert_or_assign(moved)
        for key in unused:
            if self.values.exists(key):
                self.values.erase(key)
            self.kinds.pop(key, None)
            self.names.pop(key, None)
