"""The estimator: a factor graph with all-or-nothing updates."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.values import key_name, kind_of
from fgnav.errors import FactorError, InputError, NoAnswerError
from fgnav.solvers._batch import DAMPINGS, SolveResult, cost_at, minimize
from fgnav.solvers._diagnosis import describe, faulty_factor, free_variable, underconstrained
from fgnav.solvers._record import Changes, Factor, Record, constant_factor, copied, graph_of
from fgnav.solvers._root import newest_of
from fgnav.solvers._tree import (
    DEFAULT_THRESHOLD,
    Elimination,
    Summarize,
    Threshold,
    Tree,
    checked_threshold,
    marginal_factors,
    thresholds_for,
)

# The linearisation points that may have moved, and the keys that are gone.
_Applied = tuple[gtsam.Values, list[int]]
_ELIMINATIONS = tuple(Elimination)
_LOCAL = 100  # variables that a check may move without counting against the budget
_QR_PATIENCE = 10  # updates, before Cholesky is tried again


class Estimator:
    """Estimates variables from factors, incrementally with iSAM2 or in batch.

    Adding and removing only stage a change; `update` or `solve` applies all that is staged.
    If that fails, the staged changes are dropped and the estimator stands as before.

    Args:
        relinearize_threshold: How far a variable may move before its factors are linearised
            again: one number, or for each key letter a number or a vector of the variable's
            dimension, as in `{"x": [0.01, 0.01, 0.01, 0.5, 0.5, 0.5]}`.

    Attributes:
        relinearize_skip: The thresholds are checked at every so many updates, by default at each,
            and at every update of more than one iteration. A check visits all variables.
        relinearize_budget: If set, a check that moves hundreds of variables, n, puts the next off
            for n / budget updates. A long chain that shifts as a whole costs no more than that.
    """

    def __init__(self, *, relinearize_threshold: Threshold = DEFAULT_THRESHOLD) -> None:
        self._threshold = checked_threshold(relinearize_threshold)
        self._record = Record()
        self._staged = Changes()
        self._tree = Tree(thresholds_for(self._threshold, gtsam.Values()), Elimination.CHOLESKY)
        self._newest: dict[int, str] = {}
        self._damping: dict[int, Factor] = {}  # by key; see `_damp_at_optimum`
        self.relinearize_skip, self._skipped = 1, 0
        self.relinearize_budget: int | None = None
        self._converged, self._version = True, 0
        self._qr_updates, self._qr_patience, self._left_qr_at = 0, _QR_PATIENCE, -(_QR_PATIENCE**2)
        self._smoother: Any = None
        self._priors: list[Factor] = []  # those that hold the world frame, as summaries do
        self._summarize: Summarize = gtsam.LinearContainerFactor

    @property
    def relinearize_threshold(self) -> Threshold:
        """As the constructor takes it. A new one holds from the next update on."""
        return self._threshold

    @relinearize_threshold.setter
    def relinearize_threshold(self, threshold: Threshold) -> None:
        self._threshold = checked_threshold(threshold)
        self._tree.set_thresholds(thresholds_for(self._threshold, self._record.values))

    def __contains__(self, key: int) -> bool:
        """Whether the variable has an estimate."""
        return key in self._record.kinds

    def add_variable(self, key: int, initial: Any, *, name: str | None = None) -> None:
        """Stage a variable: a GTSAM type, a vector or a number. Messages call it `name`.

        Raises:
            InputError: The key exists already, or `initial` is no such value.
        """
        if key in self or key in self._staged.kinds:
            raise InputError(f"variable {key_name(key)} exists already")
        initial = _insert(self._staged.values, key, initial)
        self._staged.kinds[key] = kind_of(initial)
        if name is not None:
            self._staged.names[key] = name

    def reset_variable(self, key: int, value: Any) -> None:
        """Stage a new starting value for a variable.

        Raises:
            InputError: The variable has no estimate, or `value` has another type or size.
        """
        fresh = gtsam.Values()
        kind = kind_of(_insert(fresh, key, value))
        if kind != self._kind(key) or fresh.dim() != self._record.values.extract([key]).dim():
            raise InputError(f"the new value of {key_name(key)} has another type or size")
        self._staged.resets.insert_or_assign(fresh)

    def remove_variable(self, key: int) -> None:
        """Stage the removal of a variable with its factors. `marginalize` keeps what they know."""
        staged = self._staged
        if staged.kinds.pop(key, None) is not None:
            staged.values.erase(key)
            staged.names.pop(key, None)
        else:
            self._kind(key)
            staged.removed |= {i: self._record.factors[i] for i in self._tree.factors_on(key)}
            if staged.resets.exists(key):
                staged.resets.erase(key)
        staged.added = {i: f for i, f in staged.added.items() if key not in f.keys()}

    def add_factor(self, factor: Factor) -> None:
        """Stage a factor: one of fgnav's, a user's or any of GTSAM's own.

        Raises:
            InputError: It is no GTSAM factor, or is in the graph already.
        """
        if not isinstance(factor, gtsam.NonlinearFactor):
            raise InputError(f"expected a GTSAM factor, not {type(factor).__name__}")
        identity, staged = id(factor), self._staged
        if identity in staged.added or (
            identity in self._record.factors and identity not in staged.removed
        ):
            raise InputError(f"{describe(factor)} is in the graph already and would count twice")
        staged.added[identity] = factor

    def remove_factor(self, factor: Factor) -> None:
        """Stage the removal of a factor. A variable that loses all its factors goes too.

        To have a factor linearised again, remove it and add it in the same update.

        Raises:
            InputError: It is not in the graph.
        """
        if self._staged.added.pop(id(factor), None) is not None:
            return
        if id(factor) not in self._record.factors or id(factor) in self._staged.removed:
            raise InputError(f"{describe(factor)} is not in the graph")
        self._staged.removed[id(factor)] = factor

    def has_factor(self, factor: Factor) -> bool:
        """Whether the factor was in the graph at the last update."""
        return id(factor) in self._record.factors

    def update(self, *, iterations: int = 1) -> None:
        """Apply the staged changes with up to `iterations` steps of iSAM2.

        Raises:
            InputError: A factor names a variable that does not exist.
            UnderconstrainedError: The factors leave a variable free.
            FactorError: A factor raised an exception or gave NaN.
        """
        if iterations < 1:
            raise InputError(f"iterations must be at least 1, not {iterations}")
        changes = self._take_staged()
        try:
            self._apply(changes, iterations)
        except FactorError as error:
            # If a factor that works at its last linearisation point fails now, the last step has
            # left its domain. Shorter steps stay inside.
            if id(error.factor) in changes.added or not self.has_factor(error.factor):
                raise
            self._solve(changes, self._record.values, 100, 1e-8)

    def solve(self, *, max_iterations: int = 100, tolerance: float = 1e-8) -> SolveResult:
        """Apply the staged changes and optimise everything with Levenberg-Marquardt.

        It stops when the cost falls by less than `tolerance`, relatively or absolutely.
        The estimate is then the one whose cost is reported. Incremental updates can follow.
        Raises as `update` does.
        """
        changes, start = self._take_staged(), self._tree.best_estimate()
        return self._solve(changes, start, max_iterations, tolerance)

    def marginalize(self, keys: Iterable[int]) -> None:
        """Take variables out of the graph but keep what their factors say about the others.

        Those factors become a linear summary, fixed at today's estimate, and can no longer be
        removed. Staged changes are applied first; if either part fails, neither happens.
        """
        leaving = list(dict.fromkeys(keys))
        if not leaving:
            return
        staged = self._staged
        before = (copied(self._record), dict(self._damping)) if staged else None
        try:
            if staged:
                self.update()
            self._apply(self._marginal(leaving), 1)
        except BaseException as error:
            if before is not None:
                self._record, self._damping = before
                self._restore(error, self._tree.elimination)
            raise

    def estimate(self, key: int) -> Any:
        """The variable's estimate, in the type it was added with."""
        return self._tree.estimate(key, self._kind(key))

    def covariance(self, key: int) -> Floats:
        """The marginal covariance (d, d) in the variable's tangent space of dimension d.

        That of a `Pose3` has rotation in radians before position, both on the pose's own axes.

        Raises:
            InputError: The variable has no estimate.
        """
        self._kind(key)
        return self._covariance([key])

    def joint_covariance(self, keys: Sequence[int]) -> Floats:
        """The covariance of several variables together, with blocks in the order of `keys`.

        Its size is the sum of their dimensions, and its units are those of `covariance`.

        Raises:
            InputError: There is no key, one is repeated, or one has no estimate.
        """
        for key in keys:
            self._kind(key)
        if len(set(keys)) != len(keys) or not len(keys):
            raise InputError("joint_covariance needs at least one key, and no key twice")
        return self._covariance(list(keys))

    def export(self) -> tuple[gtsam.NonlinearFactorGraph, gtsam.Values]:
        """The factors and the estimates as plain GTSAM objects."""
        own = set(map(id, self._damping.values()))
        factors = (factor for i, factor in self._record.factors.items() if i not in own)
        return graph_of(factors), self._tree.best_estimate()

    def _kind(self, key: int) -> str:
        try:
            return self._record.kinds[key]
        except KeyError:
            hint = "; call update() first" if key in self._staged.kinds else ""
            raise InputError(f"variable {key_name(key)} has no estimate{hint}") from None

    def _take_staged(self) -> Changes:
        changes, self._staged = self._staged, Changes()
        used = set(graph_of(changes.added.values()).keyVector())
        for key in used:
            if key not in self and key not in changes.kinds:
                factor = next(f for f in changes.added.values() if key in f.keys())
                raise InputError(f"{describe(factor)} names {key_name(key)}, which was not added")
        for key in changes.kinds.keys() - used:
            raise underconstrained(
                key, [], lambda key: self._record.name(key, changes), "no factor touches it"
            )
        if self._damping:
            touched = used.union(graph_of(changes.removed.values()).keyVector())
            self._release(changes, touched if self._converged else self._damping)
        return changes

    def _marginal(self, leaving: list[int]) -> Changes:
        for key in leaving:
            self._kind(key)
        factors = self._record.factors
        removed = {i: factors[i] for key in leaving for i in self._tree.factors_on(key)}
        involved = graph_of(removed.values()).keyVector()
        values = self._record.values.extract(involved).retract(self._tree.isam.getDelta())
        try:
            summaries = marginal_factors(list(removed.values()), values, leaving, self._summarize)
        except Exception as error:
            raise faulty_factor(list(removed.values()), values) or error from error
        self._priors = [*filter(self.has_factor, self._priors), *summaries]
        return Changes(added={id(f): f for f in summaries}, removed=removed, keeps_rank=True)

    def _solve(
        self, changes: Changes, start: gtsam.Values, max_iterations: int, tolerance: float
    ) -> SolveResult:
        self._release(changes, self._damping)
        factors = list(self._record.factors_after(changes).values())
        graph = graph_of(factors)
        start = _values_after(start, changes, graph)
        if (cost := cost_at(graph, start)) == np.inf and (error := faulty_factor(factors, start)):
            # The last step may have left a factor's domain; its linearisation point has not.
            start = _values_after(self._record.values, changes, graph)
            if faulty_factor(factors, start):
                raise error
            cost = cost_at(graph, start)
        is_stiff = self._tree.elimination != Elimination.CHOLESKY
        try:
            solution, result = minimize(graph, start, cost, max_iterations, tolerance, is_stiff)
        except Exception as cause:
            reason = f"a factor raised {type(cause).__name__} during the batch solve: {cause}"
            raise faulty_factor(factors, start) or FactorError(reason) from cause
        self._apply(replace(changes, resets=solution), 1)
        self._converged = result.converged
        return replace(result, cost=self._damp_at_optimum(graph, result.cost))

    def _damp_at_optimum(self, graph: gtsam.NonlinearFactorGraph, cost: float) -> float:
        """Damp the variables whose Gauss-Newton step leaves the optimum; gives the cost then.

        iSAM2's estimate is always one such step from the linearisation point. Where J'J is far
        smaller than the cost's true curvature, as between two ranges that do not meet, that step
        is huge. The least damping that stops it stands in for the missing curvature.
        """
        for damping in DAMPINGS:
            reached = cost_at(graph, self._tree.best_estimate())
            if reached <= cost + 1e-6 * max(cost, 1.0):
                return min(reached, cost)
            delta, sizes = self._tree.isam.getDelta(), self._record.values.dims()
            steps = {key: float(np.linalg.norm(delta.at(key))) for key in sizes}
            far = 0.01 * max(steps.values())
            held = {k for k, step in steps.items() if step >= far}.union(self._damping)
            factors = {k: constant_factor([k], [damping**0.5 * np.eye(sizes[k])]) for k in held}
            added = {id(factor): factor for factor in factors.values()}
            changes = Changes(
                resets=gtsam.Values(self._record.values), added=added, keeps_rank=True
            )
            self._release(changes, held)
            self._apply(changes, 1)
            self._damping = factors
        return reached

    def _release(self, changes: Changes, keys: Iterable[int]) -> None:
        """Damping suits one optimum, and so ends when a variable's factors change."""
        self._damping = {key: f for key, f in self._damping.items() if self.has_factor(f)}
        factors = (self._damping[key] for key in self._damping.keys() & set(keys))
        changes.removed |= {id(factor): factor for factor in factors}

    def _apply(
        self, changes: Changes, iterations: int, at_least: Elimination = Elimination.CHOLESKY
    ) -> None:
        had, applied = self._tree.elimination, None
        self._version += 1
        self._newest = newest_of(changes.kinds, self._newest)
        try:
            if had == Elimination.QR and self._cholesky_is_due():
                self._tree.leave_qr()
                had = Elimination.OWN_ROOT
            # A long chain becomes too stiff for Cholesky, though it is sound.
            for elimination in _ELIMINATIONS[max(had, at_least) :]:
                if applied := self._attempt(changes, iterations, elimination):
                    break
            assert applied is not None
            self._record.commit(changes, *applied)
        except BaseException as error:
            if applied is None:
                self._restore(error, had)
            else:
                self._record.commit(changes, *applied)
            raise

    def _cholesky_is_due(self) -> bool:
        """The stiff part may have left the top of the tree. If not, a try costs a rebuild."""
        self._qr_updates += 1
        if self._qr_updates <= self._qr_patience:
            return False
        failed_soon = self._version - self._left_qr_at < 2 * self._qr_patience
        self._qr_patience = 2 * self._qr_patience if failed_soon else _QR_PATIENCE
        self._qr_updates, self._left_qr_at = 0, self._version
        return True

    def _attempt(
        self, changes: Changes, iterations: int, elimination: Elimination
    ) -> _Applied | None:
        """None if Cholesky gave up. Whether a variable is free shows after QR, at less cost."""
        tree, use_qr = self._tree, elimination == Elimination.QR
        is_local = changes.resets.size() <= min(_LOCAL, len(self._record.kinds) // 2)
        stale = not is_local or elimination != tree.elimination
        try:
            if stale or not tree.accepts(changes.values):
                applied = self._rebuild(changes, iterations, elimination)
            else:
                due = iterations > 1 or self._check_is_due()
                self._skipped = 0 if due else self._skipped + 1
                applied = tree.apply(
                    self._with_reset_factors(changes), iterations, self._newest, relinearize=due
                )
            if not use_qr and self._root_may_be_free(changes):
                raise RuntimeError("the newest variables are free, or too stiff for Cholesky")
        except Exception as error:
            if not use_qr and isinstance(error, RuntimeError):
                if not changes.keeps_rank:
                    self._raise_diagnosis(changes, of_rank=False)
                return None
            self._raise_diagnosis(changes)
            reason = " ".join(str(error).split()).split(". ")[0]
            raise NoAnswerError(f"the update failed: {reason}") from error
        if (
            use_qr
            and not changes.keeps_rank
            and (changes.resets.size() or self._tree.may_be_free(changes, self._record.values))
        ):
            self._raise_diagnosis(changes)
        return applied

    def _with_reset_factors(self, changes: Changes) -> Changes:
        """The factors on a variable that is reset must be linearised anew."""
        if not changes.resets.size():
            return changes
        touched = (i for key in changes.resets.keys() for i in self._tree.factors_on(key))
        again = {i: self._record.factors[i] for i in touched if i not in changes.removed}
        return replace(changes, added=changes.added | again, removed=changes.removed | again)

    def _check_is_due(self) -> bool:
        owed = (self._tree.relinearized - _LOCAL) / (self.relinearize_budget or np.inf)
        return self._skipped + 1 >= max(self.relinearize_skip, owed)

    def _root_may_be_free(self, changes: Changes) -> bool:
        def factors_on(key: int) -> list[Factor]:
            known = self._record.factors
            return [changes.added.get(i) or known[i] for i in self._tree.factors_on(key)]

        root = self._tree.root
        if root is None:
            return False
        return root.may_be_free(self._tree.isam, factors_on, keeps_rank=changes.keeps_rank)

    def _rebuild(self, changes: Changes, iterations: int, elimination: Elimination) -> _Applied:
        factors = self._record.factors_after(changes)
        values = _values_after(self._record.values, changes, graph_of(factors.values()))
        self._tree = Tree(thresholds_for(self._threshold, values), elimination)
        moved, _ = self._tree.apply(Changes(values=values, added=factors), iterations, self._newest)
        return moved, list(self._record.kinds.keys() - set(values.keys()))

    def _covariance(self, keys: list[int]) -> Floats:
        try:
            return self._tree.covariance(keys)
        except (RuntimeError, np.linalg.LinAlgError):
            raise NoAnswerError("the system is too ill-conditioned for a covariance") from None

    def _raise_diagnosis(self, changes: Changes, *, of_rank: bool = True) -> None:
        factors = list(self._record.factors_after(changes).values())
        values = _values_after(self._record.values, changes, graph_of(factors))
        reached = self._tree.linearization_point
        values.update(reached.extract([key for key in values.keys() if reached.exists(key)]))
        error: NoAnswerError | None = faulty_factor(factors, values)
        if error is None and of_rank:
            error = free_variable(factors, values, lambda key: self._record.name(key, changes))
        if error is not None:
            raise error

    def _restore(self, failure: BaseException, elimination: Elimination) -> None:
        """Rebuild from the record, less any factor that now fails even where it used to work."""
        changes = Changes()
        try:
            self._rebuild(changes, 1, elimination)
        except Exception:
            values = self._record.values
            for identity, factor in self._record.factors.items():
                if faulty_factor([factor], values):
                    changes.removed[identity] = factor
                    failure.add_note(f"{describe(factor)} always fails now and has been removed")
            self._record.commit(changes, *self._rebuild(changes, 1, Elimination.QR))


def _insert(values: gtsam.Values, key: int, value: Any) -> Any:
    if isinstance(value, int | float | np.number):
        value = float(value)
    elif isinstance(value, list | tuple | np.ndarray):
        value = np.asarray(value, dtype=float)
    if isinstance(value, float | np.ndarray) and not np.isfinite(value).all():
        raise InputError(f"the value of {key_name(key)} must be finite")
    try:
        if isinstance(value, gtsam.imuBias.ConstantBias):  # by name, 40 overloads fail sooner
            values.insert(key, constant_bias=value)
        else:
            values.insert(key, value)
    except TypeError:
        raise InputError(f"GTSAM cannot store a {type(value).__name__} at key {key!r}") from None
    return value


def _values_after(
    values: gtsam.Values, changes: Changes, graph: gtsam.NonlinearFactorGraph
) -> gtsam.Values:
    merged = gtsam.Values(values)
    merged.insert(changes.values)
    merged.update(changes.resets)
    return merged.extract(graph.keyVector())
