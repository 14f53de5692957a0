"""A factor from a residual function."""

import inspect
import typing
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats
from fgnav.core.values import key_name, stored_kind
from fgnav.errors import InputError

_STEP = 1e-6  # of central differences, for coordinates near 1
_KINDS: dict[tuple[object, bool], list[list[str]]] = {}


class PythonFactor(gtsam.CustomFactor):
    """A `CustomFactor` that can be copied and pickled, if its callback can."""

    def __init__(self, noise: Any, keys: Sequence[int], callback: Callable[..., Floats]) -> None:
        # The callback must not refer to the factor: a cycle through C++ is never collected.
        super().__init__(noise, list(keys), callback)
        self._callback = callback

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (type(self), self.noiseModel(), self.keys(), vars(self))


def _restored(kind: Any, noise: Any, keys: list[int], attributes: dict[str, Any]) -> Any:
    factor = kind.__new__(kind)
    PythonFactor.__init__(factor, noise, keys, attributes["_callback"])
    vars(factor).update(attributes)
    return factor


class ResidualFactor(PythonFactor):
    """A GTSAM factor that penalises `residual(*variables)` under `noise`.

    Args:
        residual: Takes the variables in the order of `keys` and returns `noise.dim()` numbers.
            An annotation that names GTSAM types, such as `Pose2 | Pose3`, is enforced.
        keys: The variables' keys.
        noise: A GTSAM noise model, robust ones included, or one sigma for each residual.
        jacobians: Takes the same arguments and returns one matrix for each variable, of shape
            (residuals, tangent dimension), for a step `variable.retract(delta)`.
            By default they are found by central differences.
        name: How error messages call this factor; by default the name of `residual`.

    Raises:
        InputError: There is no key, a key is given twice, or a sigma is not positive. When the
            factor is evaluated: a variable has another type than its annotation, or a residual or
            a Jacobian has the wrong shape.
    """

    def __init__(
        self,
        residual: Callable[..., ArrayLike],
        keys: Sequence[int],
        noise: Any,
        *,
        jacobians: Callable[..., Sequence[ArrayLike]] | None = None,
        name: str | None = None,
    ) -> None:
        model = noise_model(noise)
        self.name = name or str(getattr(residual, "__name__", "residual"))
        if len(set(keys)) != len(keys) or not len(keys):
            raise InputError(f"{self.name} needs at least one key, and no key twice")
        callback = _Callback(self.name, residual, jacobians, list(keys), model.dim())
        super().__init__(model, keys, callback)


def noise_model(noise: Any) -> Any:
    """`noise` if it is a GTSAM noise model, else the diagonal model with these sigmas."""
    if isinstance(noise, gtsam.noiseModel.Base):
        return noise
    sigmas = np.atleast_1d(np.asarray(noise, dtype=float))
    if sigmas.ndim != 1 or not sigmas.size or not np.all((sigmas > 0) & np.isfinite(sigmas)):
        raise InputError(f"sigmas must be positive numbers, not {noise}")
    return gtsam.noiseModel.Diagonal.Sigmas(sigmas)


class _Callback:
    def __init__(
        self,
        name: str,
        residual: Callable[..., ArrayLike],
        jacobians: Callable[..., Sequence[ArrayLike]] | None,
        keys: list[int],
        rows: int,
    ) -> None:
        self._name = name
        self._residual = residual
        self._jacobians = jacobians
        self._keys = keys
        self._rows = rows
        self._getters: list[Callable[[gtsam.Values, int], Any]] = []
        self._dimensions: list[int] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_getters": []}

    def __call__(self, _factor: Any, values: gtsam.Values, slots: Any) -> Floats:
        if not self._getters:
            self._find_types(values)
        variables = [get(values, key) for get, key in zip(self._getters, self._keys, strict=True)]
        residual = self._evaluate(variables)
        if slots is not None:
            for index, block in enumerate(self._differentiate(variables)):
                slots[index] = block
        return residual

    def _find_types(self, values: gtsam.Values) -> None:
        allowed = _annotated_kinds(self._residual) + [[]] * len(self._keys)
        dimensions = values.extract([key for key in self._keys if values.exists(key)]).dims()
        self._getters = [
            getattr(gtsam.Values, f"at{stored_kind(values, key, kinds)}")
            for key, kinds in zip(self._keys, allowed, strict=False)
        ]
        self._dimensions = [dimensions[key] for key in self._keys]

    def _evaluate(self, variables: list[Any]) -> Floats:
        residual = np.asarray(self._residual(*variables), dtype=float).ravel()
        if residual.size != self._rows:
            raise InputError(
                f"{self._name} returned {residual.size} residuals, its noise has {self._rows}"
            )
        return residual

    def _differentiate(self, variables: list[Any]) -> list[Floats]:
        if self._jacobians is None:
            return [self._differences(variables, index) for index in range(len(variables))]
        blocks = [np.atleast_2d(np.asarray(block, float)) for block in self._jacobians(*variables)]
        if len(blocks) != len(variables):
            raise InputError(f"{self._name} gave {len(blocks)} Jacobians for {len(variables)} keys")
        for index, (key, columns) in enumerate(zip(self._keys, self._dimensions, strict=True)):
            if columns == 1 and blocks[index].shape == (1, self._rows):
                blocks[index] = blocks[index].T
            if blocks[index].shape != (self._rows, columns):
                raise InputError(
                    f"{self._name}: the Jacobian for {key_name(key)} has shape "
                    f"{blocks[index].shape}, not {(self._rows, columns)}"
                )
        return blocks

    def _differences(self, variables: list[Any], index: int) -> Floats:
        def moved(step: Floats) -> Floats:
            changed = list(variables)
            changed[index] = _retract(variables[index], step)
            return self._evaluate(changed)

        # Round-off grows with the coordinates, and the differences' own error with the step's
        # square. The cube root balances the two.
        length = _STEP * max(1.0, *map(_magnitude, variables)) ** (1 / 3)
        steps = length * np.eye(self._dimensions[index])
        return np.column_stack([(moved(step) - moved(-step)) / (2 * length) for step in steps])


def _magnitude(variable: Any) -> float:
    if isinstance(variable, gtsam.Pose2 | gtsam.Pose3):
        variable = variable.translation()
    return float(np.abs(variable).max()) if isinstance(variable, np.ndarray | float) else 1.0


def _retract(variable: Any, step: Floats) -> Any:
    if isinstance(variable, np.ndarray):
        return variable + step.reshape(variable.shape, order="F")
    return variable + float(step[0]) if isinstance(variable, float) else variable.retract(step)


def _annotated_kinds(function: Callable[..., Any]) -> list[list[str]]:
    """For each parameter, the GTSAM types that its annotation allows; empty for any type."""
    # Many factors are made from one function, and a signature is slow to find.
    if isinstance(function, partial) and not function.keywords:
        return _annotated_kinds(function.func)[len(function.args) :]
    code = getattr(function, "__code__", None), inspect.ismethod(function)
    if code in _KINDS:
        return _KINDS[code]
    try:
        parameters = inspect.signature(function, eval_str=True).parameters.values()
    except (NameError, TypeError, ValueError):
        return []
    kinds = []
    for parameter in parameters:
        options = typing.get_args(parameter.annotation) or (parameter.annotation,)
        names = [getattr(option, "__name__", "") for option in options if isinstance(option, type)]
        known = len(names) == len(options) and all(hasattr(gtsam.Values, f"at{n}") for n in names)
        kinds.append(names if known else [])
    if code[0] is not None and not hasattr(function, "__wrapped__"):
        _KINDS[code] = kinds
    return kinds
