"""One iSAM2 instance. It has no rollback: after an exception it must be thrown away."""

from collections import deque
from collections.abc import Callable, Collection, Mapping
from enum import IntEnum
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.solvers._record import Changes, Factor, graph_of
from fgnav.solvers._root import SPARES, Root

DEFAULT_THRESHOLD = 0.01
_SMALL_UPDATE = 64
# As a share of its column. Round-off leaves a free direction a pivot far smaller, but not zero.
_LEAST_PIVOT = 1e-8
# Makes a factor of a Jacobian factor and the values at which that was linearised.
Summarize = Callable[[Any, gtsam.Values], Factor]
Threshold = float | Mapping[str, ArrayLike]


def thresholds_for(threshold: Threshold, values: gtsam.Values) -> dict[str, Floats] | float:
    """Thresholds as iSAM2 wants them: one number, or a vector for every key letter in use."""
    if not isinstance(threshold, Mapping):
        return float(threshold)
    vectors: dict[str, Floats] = {}
    for letter, size in {(chr(key >> 56), size) for key, size in values.dims().items()}:
        vector = np.asarray(threshold.get(letter, DEFAULT_THRESHOLD), dtype=float).ravel()
        if letter in vectors or vector.size not in (1, size):
            # Variables of several sizes share a letter; the strictest threshold suits them all.
            return min(DEFAULT_THRESHOLD, *(float(np.min(v)) for v in threshold.values()))
        vectors[letter] = np.broadcast_to(vector, size).copy()
    return vectors


def checked_threshold(threshold: Threshold) -> Threshold:
    entries = threshold.values() if isinstance(threshold, Mapping) else [threshold]
    if not entries or not all(np.all(np.asarray(entry, dtype=float) >= 0) for entry in entries):
        raise InputError(f"relinearize_threshold must be zero or more, not {threshold}")
    return dict(threshold) if isinstance(threshold, Mapping) else threshold


class Elimination(IntEnum):
    """Each copes with a stiffer system than the one before. QR is several times as slow."""

    CHOLESKY = 0
    OWN_ROOT = 1  # Cholesky with a `Root`
    QR = 2


def _set_thresholds(params: gtsam.ISAM2Params, thresholds: dict[str, Floats] | float) -> None:
    if isinstance(thresholds, dict):
        by_letter = gtsam.ISAM2ThresholdMap()
        for entry in {chr(SPARES[0] >> 56): np.ones(1), **thresholds}.items():
            by_letter.insert(entry)
        params.setRelinearizeThreshold(by_letter)
        wildfire = 0.02 * min(min((each.min() for each in thresholds.values()), default=0.0), 0.1)
    else:
        params.setRelinearizeThreshold(thresholds)
        wildfire = 0.01 * min(thresholds, 0.1)
    # iSAM2 leaves a subtree stale while its parents move by less than this.
    newton = gtsam.ISAM2GaussNewtonParams()
    newton.setWildfireThreshold(wildfire)
    params.setOptimizationParams(newton)


class Tree:
    """iSAM2's Bayes tree.

    Attributes:
        relinearized: How many variables the last update that checked the thresholds has marked.
    """

    def __init__(self, thresholds: dict[str, Floats] | float, elimination: Elimination) -> None:
        params = gtsam.ISAM2Params()
        params.relinearizeSkip = 2**30  # `apply` decides
        params.findUnusedFactorSlots = True
        params.setFactorization("QR" if elimination == Elimination.QR else "CHOLESKY")
        _set_thresholds(params, thresholds)
        self.isam = gtsam.ISAM2(params)
        # GTSAM copies all values for each call of a Python factor, unless Python holds them.
        self.linearization_point = self.isam.getLinearizationPoint()
        self.elimination, self.relinearized = elimination, 0
        self.root = None if elimination == Elimination.CHOLESKY else Root()
        self._thresholds = thresholds
        self._slots: dict[int, int] = {}
        self._occupants: dict[int, int] = {}
        self._root_groups: dict[int, int] = {}
        self._recent: deque[list[int]] = deque(maxlen=2)

    def set_thresholds(self, thresholds: dict[str, Floats] | float) -> None:
        """iSAM2 hands out its own parameters, and reads them anew in each update."""
        _set_thresholds(self.isam.params(), thresholds)
        self._thresholds = thresholds

    def leave_qr(self) -> None:
        """Go on with Cholesky. What QR has eliminated stays, with the stiff part that needed it."""
        self.isam.params().setFactorization("CHOLESKY")
        self.elimination = Elimination.OWN_ROOT

    def accepts(self, values: gtsam.Values) -> bool:
        """Whether iSAM2 has a threshold for each of these variables."""
        return not isinstance(self._thresholds, dict) or all(
            len(self._thresholds.get(letter, ())) == size
            for letter, size in {(chr(key >> 56), size) for key, size in values.dims().items()}
        )

    def apply(
        self,
        changes: Changes,
        iterations: int,
        newest: Collection[int],
        *,
        relinearize: bool = True,
    ) -> tuple[gtsam.Values, list[int]]:
        """Returns the linearisation points that may have moved, and the keys that are gone."""
        slots = [self._slots.pop(identity) for identity in changes.removed]
        graph, values = graph_of(changes.added.values()), changes.values
        groups = self._keep_on_top(graph)
        if self.root is not None:
            values, slots = self._move_root(self.root, graph, values, slots, newest)
            on_top = dict.fromkeys(self.root.keys, 2) | dict.fromkeys(SPARES, 3)
            groups = (groups or dict.fromkeys(self._recent[-1], 1)) | on_top
        caught_up = self._reset(changes.resets) if changes.resets.size() else set()
        relinearize &= not caught_up
        result = self.isam.update(graph, values, slots, _ordered(groups), None, None, relinearize)
        filled = list(result.getNewFactorsIndices())
        if self.root is not None:
            filled, self.root.slots = filled[: len(changes.added)], filled[len(changes.added) :]
        self._slots.update(zip(changes.added, filled, strict=True))
        self._occupants.update(zip(filled, changes.added, strict=True))
        unused = list(result.getUnusedKeys())
        for key in unused:
            groups.pop(key, None)
        self._root_groups = groups
        marked = set(result.getMarkedKeys()).union(changes.values.keys(), caught_up)
        marked.difference_update(unused)
        for _ in range(iterations - 1):
            self._require_finite(marked)
            order = None if self.root is None else _ordered(groups)
            result = self.isam.update(constrainedKeys=order, force_relinearize=True)
            relinearised = set(result.getMarkedKeys())
            if not relinearised:
                break
            marked |= relinearised
        self._require_finite(marked)
        marked.difference_update(SPARES)
        self.relinearized = len(marked) if relinearize else self.relinearized
        return self.linearization_point.extract(list(marked)), unused

    def _reset(self, resets: gtsam.Values) -> set[int]:
        """Move these linearisation points, after all others have caught up with their estimates.

        The next update must replace their factors, and must not relinearise. Gives all that moved.
        """
        order = None if self.root is None else _ordered(self._root_groups)
        result = self.isam.update(constrainedKeys=order, force_relinearize=True)
        self.linearization_point.update(resets)
        return set(result.getMarkedKeys()).union(resets.keys())

    def _move_root(
        self,
        root: Root,
        graph: gtsam.NonlinearFactorGraph,
        values: gtsam.Values,
        slots: list[int],
        newest: Collection[int],
    ) -> tuple[gtsam.Values, list[int]]:
        """Add its ties to `graph`; gives the update's new values and its slots to clear."""
        slots, touched = slots + root.slots, set(graph.keyVector())
        index, point = self.isam.getVariableIndex(), self.linearization_point
        old = [
            key
            for key in newest
            if point.exists(key) and (key in touched or set(index.at(key)).difference(slots))
        ]
        new = values.extract([key for key in newest if values.exists(key)])
        for factor in root.ties(point.extract(old).dims() | new.dims()):
            graph.add(factor)
        if not point.exists(SPARES[0]):
            values = gtsam.Values(values)
            for key in SPARES:
                values.insert(key, np.zeros(1))
        return values, slots

    def _keep_on_top(self, graph: gtsam.NonlinearFactorGraph) -> dict[int, int]:
        """iSAM2 orders only this update's variables last. Where front ends take turns, each
        would bury the other's, so those of the last few small updates stay with them."""
        keys = graph.keyVector()
        earlier = set(filter(self.isam.valueExists, set().union(*self._recent)))
        self._recent.append(keys if len(keys) <= _SMALL_UPDATE else [])
        if not earlier or len(keys) > _SMALL_UPDATE:
            return {}
        return dict.fromkeys(earlier.union(keys), 1)

    def factors_on(self, key: int) -> list[int]:
        """The ids of the factors that touch `key`."""
        ties = () if self.root is None else self.root.slots
        slots = self.isam.getVariableIndex().at(key)
        return [self._occupants[slot] for slot in slots if slot not in ties]

    def best_estimate(self) -> gtsam.Values:
        values = self.isam.calculateBestEstimate()
        for key in filter(values.exists, SPARES):
            values.erase(key)
        return values

    def covariance(self, keys: list[int]) -> Floats:
        """Finding it eliminates anew, which can be too stiff for Cholesky where the tree is not."""
        try:
            if len(keys) == 1:
                return np.array(self.isam.marginalCovariance(keys[0]))
            return np.array(self.isam.jointMarginalCovariance(keys).fullMatrix())
        except RuntimeError:
            root = self.isam.jointBayesNet(keys, gtsam.EliminateQR).matrix()[0]
        inverse = np.linalg.inv(root)
        return np.asarray(inverse @ inverse.T)

    def estimate(self, key: int, kind: str) -> Any:
        if (getter := getattr(self.isam, f"calculateEstimate{kind}", None)) is not None:
            return getter(key)
        point = self.linearization_point.extract([key])
        return getattr(point.retract(self.isam.getDelta()), f"at{kind}")(key)

    def may_be_free(self, changes: Changes, before: gtsam.Values) -> bool:
        """A cheap test after QR, which unlike Cholesky solves a singular system in silence.

        The system was regular before. So a free direction either moves only new variables, or
        is one that a removed factor measured, and then shows in the marginal of its variables.
        """
        point = self.linearization_point
        gone = graph_of(f for i, f in changes.removed.items() if i not in changes.added)
        left = [key for key in gone.keyVector() if point.exists(key)]
        if len(left) > _SMALL_UPDATE:
            return True
        try:
            if new := list(changes.kinds):
                graph_of(changes.added.values()).linearize(point).eliminatePartialMultifrontal(new)
            if not left:
                return False
            order = gtsam.Ordering(left + [key for key in gone.keyVector() if key not in left])
            root = self.isam.jointBayesNet(left, gtsam.EliminateQR).matrix()[0]
            rows = gone.linearize(before).jacobian(order)[0][:, : len(root)]
            lengths = np.linalg.norm(np.vstack([root, rows]), axis=0)
            return not np.all(np.abs(root.diagonal()) > _LEAST_PIVOT * lengths)
        except Exception:
            return True

    def _require_finite(self, keys: set[int]) -> None:
        """NaN in a factor reaches the root of its tree, and from there the factor's variables."""
        if not np.isfinite(self.isam.getDelta().vector(list(keys))).all():
            raise RuntimeError("the solution is not finite")


def _ordered(groups: dict[int, int]) -> gtsam.KeyGroupMap | None:
    """Variables of a higher group are eliminated later. Groups must be numbered without gaps."""
    ranks = {group: rank for rank, group in enumerate(sorted(set(groups.values())), 1)}
    ordered = gtsam.KeyGroupMap()
    for key, group in groups.items():
        ordered.insert2(key, ranks[group])
    return ordered if groups else None


def marginal_factors(
    factors: list[Factor], values: gtsam.Values, keys: list[int], summarize: Summarize
) -> list[Factor]:
    """What `factors` say about their other variables once `keys` are integrated out."""
    linear = graph_of(factors).linearize(values)
    _, remaining = linear.eliminatePartialSequential(keys, gtsam.EliminateQR)
    summaries = [remaining.at(i) for i in range(remaining.size()) if remaining.exists(i)]
    return [
        summarize(summary, values)
        for summary in summaries
        if summary.size() and summary.jacobian()[1].size
    ]
