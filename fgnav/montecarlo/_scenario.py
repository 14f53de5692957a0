"""What a scenario is, to the runner."""

import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike

from fgnav.core.timing import stopwatch
from fgnav.errors import InputError

if TYPE_CHECKING:
    from fgnav.report import Report

Average = Literal["mean", "rms", "median", "max", "min"]


@dataclass(frozen=True)
class Metric:
    """One figure of one run: a number, or one for each step, with NaN where it does not apply.

    Attributes:
        values: A number, or (steps,).
        unit: For tables and axes. Values without one that are all 0 or 1 are a share.
        average: How steps and runs are combined. Give error lengths with `rms` for an RMSE.
        freedom: For a NEES, its degrees of freedom; it is then shown with chi-square bounds.
    """

    values: ArrayLike
    average: Average = field(default="mean", kw_only=True)
    unit: str = field(default="", kw_only=True)
    freedom: int | None = field(default=None, kw_only=True)


Metrics = Mapping[str, Metric | ArrayLike]


@dataclass(frozen=True)
class _Scored:
    """A method whose estimate is scored. The scoring is no part of its time."""

    func: Callable[[Any], Any]
    score: Callable[[Any, Any], Metrics]

    def __call__(self, world: Any) -> Metrics:
        seconds: list[float] = []
        with stopwatch(seconds.append):
            estimate = self.func(world)
        metrics = self.score(world, estimate)
        return {**metrics, "seconds": metrics.get("seconds", Metric(seconds[0], unit="s"))}


@dataclass(frozen=True)
class Scenario:
    """A seeded world, and the methods that compete in it.

    Attributes:
        world: `world(seed, **parameters)`. Its arguments with defaults are the parameters.
        methods: Each takes the world, leaves it unchanged, and returns its metrics by name; a
            plain number or array stands for `Metric(values)`. The runner times the call as
            `seconds`, unless the method gives that itself.
        default_methods: Those that run if none are named; by default, all.
        score: `score(world, estimate)` gives the metrics of an estimate; see `with_methods`.
        metrics: Each metric's unit and meaning, for `fgnav bench --list`. A metric that is given
            without a unit gets this one.
        write: Writes a world into a folder as input files with their truth, and returns the
            arguments of the `fgnav` command that takes them.
        picture: Makes the report that shows a world.
    """

    world: Callable[..., Any]
    methods: Mapping[str, Callable[[Any], Metrics]]
    default_methods: tuple[str, ...] = field(default=(), kw_only=True)
    score: Callable[[Any, Any], Metrics] | None = field(default=None, kw_only=True)
    metrics: Mapping[str, tuple[str, str]] = field(default_factory=dict, kw_only=True)
    write: Callable[[Path, Any], list[str]] | None = field(default=None, kw_only=True)
    picture: Callable[[Any], "Report"] | None = field(default=None, kw_only=True)

    def with_methods(self, methods: Mapping[str, Callable[[Any], Any]]) -> "Scenario":
        """This scenario with more methods, which join the default ones.

        Each takes the world and returns an estimate, which `score` turns into metrics.

        Raises:
            InputError: The scenario has no `score`, or has a method of that name.
        """
        if (score := self.score) is None:
            raise InputError("this scenario has no score; its methods return their own metrics")
        if taken := [name for name in methods if name in self.methods]:
            raise InputError(f"the scenario has a method {taken[0]!r} already")
        scored = {name: _Scored(method, score) for name, method in methods.items()}
        defaults = (*self.default_methods, *methods) if self.default_methods else ()
        return replace(self, methods={**self.methods, **scored}, default_methods=defaults)

    def parameters(self, changes: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """All parameters, with `changes` applied. Text is converted to the default's type.

        Raises:
            InputError: There is no parameter of that name, or the text is not of its type.
        """
        arguments = list(inspect.signature(self.world).parameters.values())[1:]
        values = {a.name: a.default for a in arguments if a.default is not a.empty}
        for name, value in (changes or {}).items():
            if name not in values:
                known = ", ".join(values) or "none"
                raise InputError(f"the scenario has no parameter {name!r}; it has {known}")
            values[name] = (
                _converted(name, value, values[name]) if isinstance(value, str) else value
            )
        return values


def not_scored(estimate: Any, wanted: str) -> InputError:
    return InputError(f"the scenario scores {wanted}, not this {type(estimate).__name__}")


def _converted(name: str, text: str, default: Any) -> Any:
    if isinstance(default, str):
        return text
    try:
        if isinstance(default, bool):
            return {"true": True, "1": True, "false": False, "0": False}[text.lower()]
        return type(default)(text) if isinstance(default, int | float) else json.loads(text)
    except (KeyError, ValueError):
        if default is None:
            return text
        raise InputError(f"{name} must be of type {type(default).__name__}, not {text!r}") from None
