"""A compiler setting for kernels that hand tuples of arrays to each other."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from fgnav.core.arrays import cached

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Numba counts references to each array of a tuple at each call, which costs more than the
# geometry does. Fast math stays off, since the tests of contact compare tiny differences.
_OPTIONS = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True, "_nrt": False}


def borrowing(function: _Function) -> _Function:
    """As `kernel`, for a function that neither makes nor returns an array."""
    return cached(function, **_OPTIONS)


def subroutine(function: _Function) -> _Function:
    """As `borrowing`, for a function that only kernels may call, and that is cached within them.

    It has no wrapper for Python, which would take longer to compile than the function itself.
    """
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))
