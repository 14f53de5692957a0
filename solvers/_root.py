"""Keeps Cholesky working on a long chain, by giving the newest variables a clique of their own.

GTSAM refuses a pivot below 2^-12 of its column in the same clique. A pose that is known to a
millimetre from its neighbour, and to five metres in the world, fails that test, though doubles
would carry it a thousand times further. In a root of their own, the newest variables' columns are
those of their marginal, and all other cliques are eliminated with them held, so every test passes.

iSAM2 merges a root with its child unless it has a variable that the child does not touch. So the
root gets spare ones, which are tied to the newest variables by Jacobians of zero.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.solvers._record import Factor, graph_of

# Three, as an update must eliminate more variables than the number of its last ordering group.
SPARES = [int(gtsam.symbol("~", index)) for index in range(3)]
# As a share of its column. Round-off changes a pivot by 1e-16 over the square of that share.
_LEAST_PIVOT = 1e-6
_MOST_VARIABLES = 4
_MEASURED_EVERY = 32
_UNIT, _FIRST = gtsam.noiseModel.Unit.Create(3), np.eye(3, 1)
_POSES = {"Pose2", "Pose3"}


def newest_of(kinds: dict[int, str], former: dict[int, str]) -> dict[int, str]:
    """Of new variables, the last pose with the few that came with it. Poses have priority."""
    poses = [key for key, kind in kinds.items() if kind in _POSES]
    if not kinds or (not poses and _POSES.intersection(former.values())):
        return former
    last = (poses or list(kinds))[-1]
    if len(kinds) <= _MOST_VARIABLES:
        return dict(kinds)
    is_older = any(key > last and kind in _POSES for key, kind in former.items())  # as a past is
    return former if is_older else {last: kinds[last]}


class Root:
    """The root clique of the Bayes tree.

    Attributes:
        keys: The variables in it, besides the spare ones.
        slots: Where iSAM2 keeps the factors that tie them.
    """

    def __init__(self) -> None:
        self.keys: list[int] = []
        self.slots: list[int] = []
        self._sizes: list[int] = []
        self._lengths: Floats = np.zeros(0)
        self._checks = 0

    def ties(self, sizes: dict[int, int]) -> list[Factor]:
        """The factors that put these variables in the root, in place of those in `slots`."""
        self.keys, self._sizes = list(sizes), list(sizes.values())
        return [_spares_prior(), *map(_tie, sizes, sizes.values())]

    def may_be_free(
        self, isam: gtsam.ISAM2, factors_on: Callable[[int], Sequence[Factor]], *, keeps_rank: bool
    ) -> bool:
        """GTSAM's test, which the root now escapes, at the limit that round-off really sets.

        After an update that `keeps_rank` only stiffness can fail it, and that grows slowly."""
        is_due, self._checks = self._checks % _MEASURED_EVERY == 0, self._checks + 1
        if not self.keys or (keeps_rank and not is_due):
            return False
        if is_due or len(self._lengths) != sum(self._sizes):
            factors = {id(factor): factor for key in self.keys for factor in factors_on(key)}
            graph = graph_of(factors.values())
            order = self.keys + [key for key in graph.keyVector() if key not in self.keys]
            rows = graph.linearize(isam.getLinearizationPoint()).jacobian(gtsam.Ordering(order))[0]
            self._lengths = np.linalg.norm(rows[:, : sum(self._sizes)], axis=0)
        pivots = isam.jointBayesNet(self.keys, gtsam.EliminateQR).matrix()[0].diagonal()
        return not np.all(np.abs(pivots) > _LEAST_PIVOT * self._lengths)


@cache
def _spares_prior() -> Factor:
    first, second, third = np.eye(3)[:, :, None]
    rows = SPARES[0], first, SPARES[1], second, SPARES[2], third
    return gtsam.LinearContainerFactor(gtsam.JacobianFactor(*rows, np.zeros(3), _UNIT))


@lru_cache(maxsize=2 * _MOST_VARIABLES)
def _tie(key: int, size: int) -> Factor:
    rows = key, np.zeros((3, size)), SPARES[0], _FIRST
    return gtsam.LinearContainerFactor(gtsam.JacobianFactor(*rows, np.zeros(3), _UNIT))
