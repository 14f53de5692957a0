"""The estimator's own record of its graph, from which iSAM2 can be rebuilt at any time."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import gtsam

from fgnav.core.values import key_name

Factor = Any  # any gtsam.NonlinearFactor


def graph_of(factors: Iterable[Factor]) -> gtsam.NonlinearFactorGraph:
    graph = gtsam.NonlinearFactorGraph()
    for factor in factors:
        graph.add(factor)
    return graph


@dataclass
class Changes:
    """What the next update will do. Factors are keyed by `id`, as GTSAM's do not hash."""

    values: gtsam.Values = field(default_factory=gtsam.Values)
    kinds: dict[int, str] = field(default_factory=dict)
    names: dict[int, str] = field(default_factory=dict)
    resets: gtsam.Values = field(default_factory=gtsam.Values)
    added: dict[int, Factor] = field(default_factory=dict)
    removed: dict[int, Factor] = field(default_factory=dict)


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
        self.kinds.update(changes.kinds)
        self.names.update(changes.names)
        for identity in changes.removed:
            del self.factors[identity]
        self.factors.update(changes.added)
        self.values.insert_or_assign(moved)
        for key in unused:
            self.values.erase(key)
            del self.kinds[key]
            self.names.pop(key, None)
