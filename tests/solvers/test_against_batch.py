"""Any sequence of calls, good and bad, against dense least squares.

The factors are linear with small whole coefficients, so the oracle is exact: it keeps every
factor that was ever marginalised, and knows a free direction by the matrix's rank.
"""

from copy import copy
from itertools import count

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from fgnav.errors import FactorError, InputError, UnderconstrainedError
from fgnav.factors import ResidualFactor
from fgnav.solvers import Estimator
from fgnav.solvers._record import Changes
from fgnav.solvers._tree import Elimination

ROWS = [np.eye(2), np.array([[1.0, 2], [0, 1]]), np.array([[1.0, 1]]), np.array([[3.0, -1]])]
rows, sigmas = st.sampled_from(ROWS), st.sampled_from([0.1, 0.3, 1.0])
numbers, picks = st.integers(-9, 9).map(float), st.integers(0, 99)


class Linear:
    """`matrix @ (x - y) = offset`, or `matrix @ x = offset` on one key."""

    def __init__(self, keys, matrix, offset, sigma, fault=None):
        self.keys, self.offset, self.sigma, self.fault = keys, offset, sigma, fault
        self.blocks = blocks = [matrix, -matrix][: len(keys)]

        def residual(*points):
            if fault == "raises":
                raise KeyError("broken")
            return sum(b @ p for b, p in zip(blocks, points, strict=True)) - (fault or offset)

        noise = [sigma] * len(matrix)
        self.factor = ResidualFactor(residual, keys, noise, jacobians=lambda *_: blocks)


def least_squares(factors):
    """The keys, the solution and its covariance; None if a direction is free."""
    keys = sorted({key for each in factors for key in each.keys})
    system = np.zeros((sum(len(each.blocks[0]) for each in factors), 2 * len(keys) + 1))
    start = 0
    for each in factors:
        own = system[start : (start := start + len(each.blocks[0]))]
        own[:, -1] = each.offset / each.sigma
        for key, block in zip(each.keys, each.blocks, strict=True):
            own[:, 2 * keys.index(key) :][:, :2] = block / each.sigma
    matrix = system[:, :-1]
    if keys and np.linalg.matrix_rank(matrix, tol=1e-9) < 2 * len(keys):
        return None
    inverse = np.linalg.pinv(matrix)
    return keys, (inverse @ system[:, -1]).reshape(-1, 2), inverse @ inverse.T


class Machine(RuleBasedStateMachine):
    @initialize(elimination=st.sampled_from(Elimination), size=st.integers(1, 5))
    def begin(self, elimination, size):
        self.estimator, self.fresh = Estimator(relinearize_threshold=1e-9), count()
        self.factors, self.frozen, self.gone, self.staged, self.resets = [], [], set(), [], set()
        for _ in range(size):
            self.add_variable(99, ROWS[0], 1.0, 0.3)
        self.update(1)
        self.estimator._apply(Changes(), 1, elimination)

    def live(self, factors):
        return sorted({key for each in factors + self.frozen for key in each.keys} - self.gone)

    def pick(self, index):
        keys = self.live(self.staged)
        return keys[-1 - index % len(keys)] if index < 99 else keys[-1]

    def stage(self, each):
        self.estimator.add_factor(each.factor)
        self.staged.append(each)

    @rule(index=picks, matrix=rows, offset=numbers, sigma=sigmas)
    def add_variable(self, index, matrix, offset, sigma):
        others = [self.pick(index)] if self.live(self.staged) else []
        self.estimator.add_variable(key := next(self.fresh), [offset, 1.0])
        self.stage(Linear([key, *others], matrix, offset, sigma))

    @precondition(lambda self: self.live(self.staged))
    @rule(
        indices=st.lists(picks, min_size=1, max_size=2), matrix=rows, offset=numbers, sigma=sigmas
    )
    def add_factor(self, indices, matrix, offset, sigma):
        self.stage(Linear(list(set(map(self.pick, indices))), matrix, offset, sigma))

    @precondition(lambda self: self.live(self.staged))
    @rule(index=picks, fault=st.sampled_from(["raises", np.nan]))
    def add_failing_factor(self, index, fault):
        self.stage(Linear([self.pick(index)], ROWS[0], 0.0, 1.0, fault))

    def removable(self):
        return [e for e in self.staged if e in self.factors and not self.by_a_marginal(e)]

    def by_a_marginal(self, factor):
        """A marginal may say nothing; the oracle cannot tell whether its variable then stays."""
        frozen = {key for each in self.frozen for key in each.keys}
        others = {key for each in self.staged if each is not factor for key in each.keys}
        return bool(frozen.intersection(factor.keys) - others)

    @precondition(removable)
    @rule(index=picks, weaker=st.booleans())
    def remove_factor(self, index, weaker):
        each = self.removable()[index % len(self.removable())]
        self.estimator.remove_factor(each.factor)
        self.staged.remove(each)
        if weaker:
            self.stage(Linear(each.keys, ROWS[2], each.offset, each.sigma))

    def plain_keys(self):
        """Those that are not near a marginal, and whose removal leaves no new variable bare."""
        frozen = {key for each in self.frozen for key in each.keys}
        busy = {key for each in self.staged if each not in self.factors for key in each.keys}
        near = {key for each in self.staged if frozen & set(each.keys) for key in each.keys}
        return [key for key in self.live(self.staged) if key not in frozen | busy | near]

    @precondition(plain_keys)
    @rule(index=picks)
    def remove_variable(self, index):
        key = self.plain_keys()[index % len(self.plain_keys())]
        self.estimator.remove_variable(key)
        self.staged = [each for each in self.staged if key not in each.keys]

    @precondition(lambda self: self.live(self.factors))
    @rule(index=picks, value=numbers)
    def reset_variable(self, index, value):
        keys = self.live(self.factors)
        self.estimator.reset_variable(keys[index % len(keys)], [value, value])

    def apply(self, call, refusal=None):
        if any(each.fault for each in self.staged):
            refusal = FactorError
        elif least_squares(self.staged + self.frozen) is None:
            refusal = UnderconstrainedError
        if refusal is None:
            result = call()
            self.factors = copy(self.staged)
            return result or True
        with pytest.raises(refusal):
            call()
        self.staged = copy(self.factors)
        return None

    @rule(iterations=st.integers(1, 3))
    def update(self, iterations):
        self.apply(lambda: self.estimator.update(iterations=iterations))

    @rule()
    def solve(self):
        if result := self.apply(self.estimator.solve):
            graph, values = self.estimator.export()
            assert result.converged
            assert result.cost == pytest.approx(graph.error(values), abs=1e-9)

    @precondition(lambda self: self.live(self.staged))
    @rule(indices=st.lists(picks, min_size=1, max_size=2), unknown=st.sampled_from([0, 0, 0, 1]))
    def marginalize(self, indices, unknown):
        keys = set(map(self.pick, indices))
        leaving = [*keys, *[1000] * unknown]
        if self.apply(lambda: self.estimator.marginalize(leaving), InputError if unknown else None):
            self.gone |= keys
            self.frozen += [each for each in self.factors if keys & set(each.keys)]
            self.factors = [each for each in self.factors if each not in self.frozen]
            self.staged = copy(self.factors)

    @invariant()
    def the_estimator_has_the_batch_solution(self):
        keys, solution, covariance = least_squares(self.factors + self.frozen)
        live = self.live(self.factors)
        assert list(self.estimator.export()[1].keys()) == live
        assert all(self.estimator.has_factor(each.factor) for each in self.factors)
        for key in live:
            own = keys.index(key)
            block = covariance[2 * own : 2 * own + 2, 2 * own : 2 * own + 2]
            np.testing.assert_allclose(self.estimator.estimate(key), solution[own], atol=1e-6)
            np.testing.assert_allclose(self.estimator.covariance(key), block, atol=1e-6)


TestMachine = Machine.TestCase
TestMachine.settings = settings(max_examples=80, stateful_step_count=25, phases=[Phase.generate])


def test_further_iterations_go_on_after_a_variable_has_lost_its_last_factor():
    machine = Machine()
    machine.begin(size=2, elimination=Elimination.OWN_ROOT)
    machine.remove_factor(index=69, weaker=False)
    machine.add_variable(index=5, matrix=ROWS[0], offset=0.0, sigma=0.1)
    machine.reset_variable(index=55, value=2.0)
    machine.update(iterations=3)
    machine.the_estimator_has_the_batch_solution()
    assert len(machine.estimator.export()[1].keys()) == 2
