"""Array aliases, argument checks and the compiler settings that all of fgnav shares."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.runtime import rtsys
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
    """`numba.njit`, with a cache on disk that is light to load and survives an upgrade.

    Numba unpickles a cache's argument types before it sees that the source has changed, and fails
    if one of them has been renamed since.
    """
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        compiled = numba.njit(**options)(function)
    if hasattr(cache := getattr(compiled, "_cache", None), "_load_overload"):
        compiled._cache.load_overload = partial(_load_without_compiler, cache)
    file = getattr(cache, "_cache_file", None)
    if file is not None and (load := getattr(file, "_load_index", None)):

        def load_or_forget() -> Any:
            try:
                return load()
            except (AttributeError, ImportError, TypeError):
                return {}

        file._load_index = load_or_forget
    return cast(_Function, compiled)


def _load_without_compiler(cache: Any, signature: Any, context: Any) -> Any:
    """Numba would first import all that it can compile, with SciPy's BLAS: 30 MB and a quarter of
    a second. Finished machine code needs only its runtime."""
    rtsys.initialize(context)
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(signature, context)


def kernel(function: _Function) -> _Function:
    """Compile a hot loop on first use and keep the machine code on disk.

    The camera's kernels avoid NumPy's reductions and searches, whose code in Numba loads SciPy."""
    return cached(function, error_model="numpy", fastmath=_FAST_MATH, nogil=True)


def inlined(function: _Function) -> _Function:
    """As `kernel`, for an inner loop. It cannot make or return an array, and so counts no
    references: those of the slices that it takes would cost more than its arithmetic."""
    return cached(function, error_model="numpy", fastmath=_FAST_MATH, forceinline=True, _nrt=False)


@kernel
def median_of(values: Floats) -> float:
    """The upper one, by Hoare's selection; NaN of none. NumPy's takes longer to be called."""
    own, low, high, middle = values.copy(), 0, len(values) - 1, len(values) // 2
    while low < high:
        pivot, i, j = own[middle], low, high
        while i <= j:
            while own[i] < pivot:
                i += 1
            while pivot < own[j]:
                j -= 1
            if i <= j:
                own[i], own[j], i, j = own[j], own[i], i + 1, j - 1
        low, high = i if j < middle else low, j if middle < i else high
    return float(own[middle]) if len(own) else np.nan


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
