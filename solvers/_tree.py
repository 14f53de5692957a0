"""One iSAM2 instance. It has no rollback: after an exception it must be thrown away."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.solvers._record import Changes, Factor, graph_of

DEFAULT_THRESHOLD = 0.01
_SMALL_UPDATE = 64
# As a share of its column. Round-off leaves a free direction a pivot far smaller, but not zero.
_LEAST_PIVOT = 1e-8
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


def with_thresholds(threshold: Threshold, **by_letter: ArrayLike) -> Threshold:
    """For a front end to set its own letters' thresholds and leave the others'."""
    return {**(threshold if isinstance(threshold, Mapping) else {}), **by_letter}


class Tree:
    def __init__(self, thresholds: dict[str, Floats] | float, *, use_qr: bool) -> None:
        params = gtsam.ISAM2Params()
        params.relinearizeSkip = 2**30  # `apply` decides
        params.findUnusedFactorSlots = True
        params.setFactorization("QR" if use_qr else "CHOLESKY")
        newton = gtsam.ISAM2GaussNewtonParams()
        if isinstance(thresholds, dict):
            by_letter = gtsam.ISAM2ThresholdMap()
            for entry in thresholds.items():
                by_letter.insert(entry)
            params.setRelinearizeThreshold(by_letter)
            smallest = min((vector.min() for vector in thresholds.values()), default=0.0)
        else:
            params.setRelinearizeThreshold(thresholds)
            smallest = thresholds
        # iSAM2 leaves a subtree stale while its parents move by less than this.
        newton.setWildfireThreshold(min(1e-3, 0.01 * smallest))
        params.setOptimizationParams(newton)
        self.isam = gtsam.ISAM2(params)
        # GTSAM copies all values for each call of a Python factor, unless Python holds them.
        self.linearization_point = self.isam.getLinearizationPoint()
        self.use_qr = use_qr
        self._thresholds = thresholds
        self._slots: dict[int, int] = {}
        self._occupants: dict[int, int] = {}
        self._recent: deque[list[int]] = deque(maxlen=2)

    def accepts(self, values: gtsam.Values) -> bool:
        """Whether iSAM2 has a threshold for each of these variables."""
        return not isinstance(self._thresholds, dict) or all(
            len(self._thresholds.get(letter, ())) == size
            for letter, size in {(chr(key >> 56), size) for key, size in values.dims().items()}
        )

    def apply(
        self, changes: Changes, iterations: int, *, relinearize: bool = True
    ) -> tuple[gtsam.Values, list[int]]:
        """Returns the linearisation points that may have moved, and the keys that are gone."""
        slots = [self._slots.pop(identity) for identity in changes.removed]
        graph = graph_of(changes.added.values())
        on_top = self._keep_on_top(graph)
        result = self.isam.update(graph, changes.values, slots, on_top, None, None, relinearize)
        filled = result.getNewFactorsIndices()
        self._slots.update(zip(changes.added, filled, strict=True))
        self._occupants.update(zip(filled, changes.added, strict=True))
        unused = list(result.getUnusedKeys())
        marked = set(result.getMarkedKeys()).union(changes.values.keys())
        marked.difference_update(unused)
        for _ in range(iterations - 1):
            self._require_finite(marked)
            relinearised = set(self.isam.update(force_relinearize=True).getMarkedKeys())
            if not relinearised:
                break
            marked |= relinearised
        self._require_finite(marked)
        return self.linearization_point.extract(list(marked)), unused

    def _keep_on_top(self, graph: gtsam.NonlinearFactorGraph) -> gtsam.KeyGroupMap | None:
        """iSAM2 orders only this update's variables last. Where front ends take turns, each
        would bury the other's, so those of the last few small updates stay with them."""
        keys = graph.keyVector()
        earlier = set(filter(self.isam.valueExists, set().union(*self._recent)))
        self._recent.append(keys if len(keys) <= _SMALL_UPDATE else [])
        if not earlier or len(keys) > _SMALL_UPDATE:
            return None
        groups = gtsam.KeyGroupMap()
        for key in earlier.union(keys):
            groups.insert2(key, 1)
        return groups

    def factors_on(self, key: int) -> list[int]:
        """The ids of the factors that touch `key`."""
        return [self._occupants[slot] for slot in self.isam.getVariableIndex().at(key)]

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


def marginal_factors(factors: list[Factor], values: gtsam.Values, keys: list[int]) -> list[Factor]:
    """What `factors` say about their other variables once `keys` are integrated out."""
    linear = graph_of(factors).linearize(values)
    _, remaining = linear.eliminatePartialSequential(keys, gtsam.EliminateQR)
    summaries = [remaining.at(i) for i in range(remaining.size()) if remaining.exists(i)]
    return [
        gtsam.LinearContainerFactor(summary, values)
        for summary in summaries
        if summary.size() and summary.jacobian()[1].size
    ]
