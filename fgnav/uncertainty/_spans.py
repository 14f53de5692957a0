"""How wrong odometry can be over a span of time.

Let odometry's own path pass the points p_i, and let phi_i be the true heading less odometry's.
Move i errs by at most e_i in position, and changes phi by at most b_i. Summing by parts about any
pivot m, the true displacement from the span's start s to its end t is

    R(phi_s) (m - p_s) + R(phi_t) (p_t - m) + rest,    |rest| <= sum e_i + sum b_i |p_i - m|

as if the whole error of the heading arose at the pivot. With the mean of the p_i, weighted by b_i,
for the pivot, the last sum is at most sqrt(sum b_i  sum b_i |p_i - m|^2). All of these are
differences of running totals, so a long span costs no more than a short one.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

from fgnav.errors import InputError


def require_exponent(exponent: float) -> float:
    if not 0 < exponent <= 1:
        raise InputError(f"span_exponent must be above 0 and at most 1, not {exponent}")
    return exponent


class Span(NamedTuple):
    """Odometry's path to the pivot and on from it, in its own frame, and the bounds on its error.

    Attributes:
        turn, radius: The most by which phi changes, and the length of the rest.
    """

    to_pivot: complex
    from_pivot: complex
    turn: float
    radius: float


class Odometer(NamedTuple):
    """The pose by odometry alone, and the running totals of its bounds.

    Attributes:
        seconds: In motion. A move that lasts longer than a second counts as one.
        shift, swing, moment, inertia: The sums of e_i, b_i, b_i p_i and b_i |p_i|^2.
    """

    place: complex = 0j
    heading: float = 0.0
    seconds: float = 0.0
    shift: float = 0.0
    swing: float = 0.0
    moment: complex = 0j
    inertia: float = 0.0

    def after(
        self, step: Sequence[float], shift: float, swing: float, seconds: float
    ) -> "Odometer":
        """A step (ahead, left, turn) that errs by at most `shift` and `swing`."""
        x, y, turn = step
        place = self.place + complex(x, y) * cmath.exp(1j * self.heading)
        return Odometer(
            place,
            self.heading + turn,
            self.seconds + (min(seconds, 1.0) if shift or swing else 0.0),
            self.shift + shift,
            self.swing + swing,
            self.moment + swing * place,
            self.inertia + swing * abs(place) ** 2,
        )

    def span(self, end: "Odometer", exponent: float) -> Span:
        """To a later reading or an earlier one. Over T seconds, errors reach only the share
        T^(exponent - 1) of their summed bounds."""
        swing, moment = end.swing - self.swing, end.moment - self.moment
        pivot = moment / swing if swing else end.place
        lever = math.sqrt(max(swing * (end.inertia - self.inertia) - abs(moment) ** 2, 0.0))
        share = max(abs(end.seconds - self.seconds), 1.0) ** (exponent - 1)
        radius = abs(end.shift - self.shift) + lever
        return Span(pivot - self.place, end.place - pivot, share * abs(swing), share * radius)

    def share_used(self, end: "Odometer", first: Sequence[float], last: Sequence[float]) -> float:
        """How much of the summed bounds a path uses that leads from one pose to the other."""
        to_pivot, from_pivot, turn, radius = self.span(end, 1.0)
        before, after = cmath.rect(1, first[2] - self.heading), cmath.rect(1, last[2] - end.heading)
        rest = (
            complex(last[0] - first[0], last[1] - first[1]) - before * to_pivot - after * from_pivot
        )
        return max(abs(rest) / radius, abs(cmath.phase(after / before)) / turn)
