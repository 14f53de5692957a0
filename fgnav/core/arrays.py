"""Array aliases, argument checks and the compiler settings that all of fgnav shares."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

from fgnav.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Image = NDArray[np.uint8]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering lets sums vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def cached(function: _Function, **options: Any) -> _Function:
    """`numba.njit`, with a cache on disk that survives an upgrade.

    Numba unpickles a cache's argument types before it sees that the source has changed, and fails
    if one of them has been renamed since.
    """
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        compiled = numba.njit(**options)(function)
    file = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if file is not None and (load := getattr(file, "_load_index", None)):

        def load_or_forget() -> Any:
            try:
                return load()
            except (AttributeError, ImportError, TypeError):
                return {}

        file._load_index = load_or_forget
    return cast(_Function, compiled)


def kernel(function: _Function) -> _Function:
    """Compile a hot loop on first use and keep the machine code on disk."""
    return cached(function, error_model="numpy", fastmath=_FAST_MATH, nogil=True)


def inlined(function: _Function) -> _Function:
    """As `kernel`, for a small function that is called once for each observation."""
    return cached(function, error_model="numpy", fastmath=_FAST_MATH, forceinline=True)


def finite_array(value: ArrayLike, name: str, shape: tuple[int | None, ...]) -> Floats:
    """A contiguous float copy of `value`. `None` in `shape` stands for any length."""
    try:
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be numbers: {error}") from error
    if array.shape == (0,) and shape and shape[0] is None:
        array = array.reshape([size or 0 for size in shape])
    if array.ndim != len(shape) or any(
        wanted not in (None, actual) for wanted, actual in zip(shape, array.shape, strict=True)
    ):
        expected = ", ".join("n" if size is None else str(size) for size in shape)
        raise InputError(f"{name} must have shape ({expected}), not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, without NaN or infinity")
    return array


def positive(value: float, name: str) -> float:
    """`value`, if it is finite and above zero."""
    if not 0 < value < np.inf:
        raise InputError(f"{name} must be a positive number, not {value}")
    return float(value)
