"""What is estimated of a sensor, and the one test that judges all of it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from fgnav.solvers._verdict import Reason

IMPLAUSIBLE = 3.0  # sigmas of the prior
_SHOWN = 0.5  # of the prior's sigma: with more than that left, the motion has not shown it


class Parameter(NamedTuple):
    """What is estimated of a sensor: its value and sigma, and those of its prior."""

    value: float
    sigma: float
    prior: float
    prior_sigma: float

    @property
    def is_clear(self) -> bool:
        """Whether it differs from the prior by more than two of its own sigmas."""
        return abs(self.value - self.prior) > 2 * self.sigma

    @property
    def _is_shown(self) -> bool:
        return self.sigma < _SHOWN * self.prior_sigma

    @property
    def _is_implausible(self) -> bool:
        return abs(self.value - self.prior) > IMPLAUSIBLE * self.prior_sigma


def parameter_reasons(source: str, parameters: Mapping[str, Parameter]) -> Iterator[Reason]:
    """A wrong unit, sign, mounting or clock seldom shows as a residual. It ends up in these."""
    moves = {name: abs(p.value - p.prior) / p.prior_sigma for name, p in parameters.items()}
    if moves and parameters[name := max(moves, key=moves.__getitem__)]._is_implausible:
        value, _, prior, sigma = parameters[name]
        finding = (
            f"it fits only with a {name} of {value:.3g}, which is {moves[name]:.0f} sigmas from "
            f"the expected {prior:g} ± {sigma:.2g}"
        )
        advice = "check its units, signs, mounting and clock, and the other sensors' axes"
        yield Reason("doubtful", source, finding, advice)
