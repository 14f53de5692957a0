"""Typed access to `gtsam.Values`, whose Python interface has one getter for each type."""

from collections.abc import Iterable
from typing import Any

import gtsam
import numpy as np

from fgnav.errors import InputError

_POSES, _PLAIN = ("Pose3", "Pose2"), ("Vector", "Point3", "Point2", "Double")
_RARE = tuple(
    name[2:]
    for name in dir(gtsam.Values)
    if name.startswith("at") and name[2:] not in _POSES + _PLAIN
)


def key_name(key: int) -> str:
    """`x3` for `gtsam.symbol("x", 3)`, and the number for a plain key."""
    return str(gtsam.DefaultKeyFormatter(key))


def kind_of(value: Any) -> str:
    """The suffix of the `Values.at...` getter that returns `value`."""
    if isinstance(value, np.ndarray):
        return "Vector" if value.ndim == 1 else "Matrix"
    return "Double" if isinstance(value, float) else type(value).__name__


def stored_kind(values: gtsam.Values, key: int, candidates: Iterable[str] = ()) -> str:
    """The getter suffix for what `values` holds at `key`, among `candidates` if there are any."""
    if not values.exists(key):
        raise InputError(f"variable {key_name(key)} has no value")
    candidates = tuple(candidates)
    # Each wrong guess costs a C++ exception, and poses mostly have the letter x.
    likely = _POSES + _PLAIN if key >> 56 in (0, ord("x")) else (_PLAIN[0], *_POSES, *_PLAIN[1:])
    for kind in candidates or likely + _RARE:
        try:
            getattr(values, f"at{kind}")(key)
        except RuntimeError:
            continue
        return kind
    expected = " or ".join(candidates) or "type that Python can read"
    raise InputError(f"variable {key_name(key)} is not a {expected}")


def perturbed(values: gtsam.Values, key: int, step: Any) -> gtsam.Values:
    """A copy of `values` with one variable moved by `step` in its tangent space."""
    delta = gtsam.VectorValues()
    delta.insert(key, step)
    return values.retract(delta)
