"""Whether a result can be trusted, judged without ground truth, and why."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from fgnav.errors import InputError


@dataclass(frozen=True)
class Reason:
    """One piece of evidence against a result.

    Attributes:
        level: `doubtful` if the errors may exceed their stated sigmas; `failed` if the result is
            not to be used.
        source: The sensor or the part that it concerns, such as `fixes`.
        finding: What the data show, with its numbers, as a clause without a full stop.
        advice: What to try, as an imperative without a full stop.
        times: The first and last time that it concerns, in seconds on the recording's clock.
        frames: The same as frames or steps, counted from 0. Without either, it concerns it all.

    Raises:
        InputError: The level is neither of the two.
    """

    level: Literal["doubtful", "failed"]
    source: str
    finding: str
    advice: str
    _: KW_ONLY
    times: tuple[float, float] | None = None
    frames: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        if self.level not in ("doubtful", "failed"):
            raise InputError(f"a reason's level is doubtful or failed, not {self.level!r}")

    @property
    def where(self) -> str:
        """Its frames and times in words, or `throughout`."""
        places = []
        if self.frames is not None:
            first, last = self.frames
            places.append(f"frame {first}" if first == last else f"frames {first} to {last}")
        if self.times is not None:
            begin, end = (f"{time:.2f}" for time in self.times)
            places.append(f"at {begin} s" if begin == end else f"{begin} to {end} s")
        return ", ".join(places) or "throughout"

    def __str__(self) -> str:
        advice = self.advice[:1].upper() + self.advice[1:]
        return f"{self.source}, {self.where}: {self.finding}. {advice}."


@dataclass(frozen=True, init=False)
class Verdict:
    """All the evidence against a result. `a + b` has the reasons of both.

    Attributes:
        reasons: Each once, with those that fail the result first.
    """

    reasons: tuple[Reason, ...]

    def __init__(self, reasons: Iterable[Reason] = ()) -> None:
        distinct = {str(reason): reason for reason in reasons}.values()
        ordered = sorted(distinct, key=lambda reason: reason.level != "failed")
        object.__setattr__(self, "reasons", tuple(ordered))

    @property
    def level(self) -> Literal["sound", "doubtful", "failed"]:
        """The worst level among the reasons, or `sound` if there is none."""
        return self.reasons[0].level if self.reasons else "sound"

    def __add__(self, other: "Verdict") -> "Verdict":
        return Verdict(self.reasons + other.reasons)

    def __str__(self) -> str:
        return "\n  ".join([self.level, *map(str, self.reasons)])
