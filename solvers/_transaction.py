"""Changes to the graph that stand or fall together, and who pays when an update fails."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from fgnav.errors import FgnavError, InputError, NoAnswerError
from fgnav.solvers._access import release_damping
from fgnav.solvers._estimator import Estimator
from fgnav.solvers._record import Changes, Factor, copied


@dataclass(eq=False)
class Transaction:
    """One sensor's changes to the graph. All of them happen, or none.

    Attributes:
        factors, removed: The factors to add, and those to take out.
        source: The sensor's name, for the warning if it fails. If empty, there is none.
        variables, resets: By key, the starting values of new variables, and new ones for old.
        names: What messages call the new variables.
        leaves_with: For a variable, the key of the pose with which it is marginalised.
        dropped: The keys of variables to remove, with their factors.
        iterations: How many steps of iSAM2 these changes need at most.
        batch: Whether they start too far off for that, and the whole graph must be solved.
        repair: Is shown an update's error. If it changes the transaction so that the error cannot
            recur, it returns True, and the update is tried again.
        fallback: Factors to add only if the changes staged directly on the estimator fail.
    """

    factors: list[Factor] = field(default_factory=list)
    _: KW_ONLY
    source: str = "a sensor"
    variables: dict[int, Any] = field(default_factory=dict)
    names: dict[int, str] = field(default_factory=dict)
    leaves_with: dict[int, int] = field(default_factory=dict)
    removed: list[Factor] = field(default_factory=list)
    resets: dict[int, Any] = field(default_factory=dict)
    dropped: list[int] = field(default_factory=list)
    iterations: int = 1
    batch: bool = False
    repair: Callable[[NoAnswerError], bool] | None = None
    fallback: list[Factor] = field(default_factory=list)
    _judged: list[Factor] | None = None  # what the gate sees of a measurement, if not its factors
    # If given, it vouches that these are determined by the older variables, and that what it
    # removes is replaced. The update then needs no test for a free direction.
    _determines: Collection[int] | None = None

    def _stage(self, estimator: Estimator) -> None:
        for key, value in self.variables.items():
            estimator.add_variable(key, value, name=self.names.get(key))
        for key, value in self.resets.items():
            estimator.reset_variable(key, value)
        for factor in self.removed:
            if estimator.has_factor(factor) or id(factor) in estimator._staged.added:
                estimator.remove_factor(factor)
        for factor in self.factors:
            estimator.add_factor(factor)
        for key in self.dropped:
            estimator.remove_variable(key)

    def _caused(self, error: FgnavError) -> bool:
        factor, key = getattr(error, "factor", None), getattr(error, "key", None)
        return key in self.variables or any(own is factor for own in self.factors)


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a commit left out: `errors` has the reason for each transaction that failed."""

    errors: dict[Transaction, FgnavError] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def apply_all(estimator: Estimator, transactions: Sequence[Transaction]) -> None:
    """One update, with whatever else is staged on the estimator."""
    estimator._staged.keeps_rank = not estimator._staged and _keep_rank(transactions)
    try:
        for transaction in transactions:
            transaction._stage(estimator)
    except BaseException:
        estimator._staged = Changes()
        raise
    if any(each.batch for each in transactions):
        estimator.solve(max_iterations=30, tolerance=1e-4)
        release_damping(estimator)  # it would pin old poses that later data must still move
    else:
        estimator.update(iterations=max((each.iterations for each in transactions), default=1))


def _keep_rank(transactions: Sequence[Transaction]) -> bool:
    determined = {key for each in transactions for key in each._determines or ()}
    return any(each._determines is not None for each in transactions) and all(
        determined.issuperset(each.variables)
        and not (each.resets or each.dropped or (each.removed and each._determines is None))
        for each in transactions
    )


def apply_apart(estimator: Estimator, transactions: list[Transaction], outcome: Outcome) -> None:
    """As `apply_all`, without those that fail. Raises if the first cannot go in.

    Most errors name their cause. Otherwise the later transactions are taken out in turn, and are
    tried again by themselves once the rest is in.
    """
    staged = estimator._staged
    active, retried = list(transactions), list[Transaction]()
    obsolete, first_error = Transaction(), None
    while True:
        estimator._staged = copied(staged) if staged else Changes()
        try:
            apply_all(estimator, [*active, obsolete])
            break
        except (InputError, NoAnswerError) as error:
            if isinstance(error, NoAnswerError) and any(
                t.repair and t.repair(error) for t in active
            ):
                continue
            factor, first_error = getattr(error, "factor", None), first_error or error
            culprit = next((t for t in active[1:] if t._caused(error)), None)
            if estimator.has_factor(factor) and all(f is not factor for f in obsolete.removed):
                obsolete.removed.append(factor)
                outcome.warnings.append(f"a factor was taken out of the graph: {error}")
            elif culprit is not None:
                active.remove(culprit)
                _reject(culprit, error, outcome)
            elif staged:
                staged = Changes()
                outcome.warnings.append(f"the staged changes were dropped: {error}")
                for transaction in active:
                    transaction.factors += transaction.fallback
            elif len(active) > 1:
                retried.insert(0, active.pop())
            else:
                raise first_error from first_error.__cause__
    for transaction in retried:
        try:
            apply_all(estimator, [transaction])
        except (InputError, NoAnswerError) as error:
            _reject(transaction, error, outcome)


def _reject(transaction: Transaction, error: FgnavError, outcome: Outcome) -> None:
    outcome.errors[transaction] = error
    if transaction.source:
        outcome.warnings.append(f"{transaction.source} was left out: {error}")
