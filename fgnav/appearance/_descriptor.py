"""A descriptor of the user's: a function from an image to a vector."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import cv2
import numpy as np
from numpy.typing import ArrayLike

from fgnav.appearance._energy import Singles
from fgnav.core.arrays import Image
from fgnav.errors import InputError

Describer = Callable[[Image], ArrayLike]

_SAME = 0.02  # unit vectors this close are one function's, in other arithmetic
_LONGEST = 1 << 18  # numbers in a vector; each view of a route keeps them all


@dataclass(frozen=True, eq=False)
class Descriptor:
    """A name says little of a function, so it is known by its `fingerprint`: its vector for a
    fixed pattern. `size` is the width and height of the images that it is given."""

    name: str
    size: tuple[int, int]
    fingerprint: Singles
    function: Describer = field(repr=False)

    @classmethod
    def of(cls, function: Describer, size: tuple[int, int]) -> Self:
        if not callable(function):
            raise InputError(f"a descriptor must be a function of an image, not {function!r}")
        named = function.func if isinstance(function, partial) else function
        own = getattr(named, "__qualname__", type(named).__qualname__)
        name = f"{getattr(named, '__module__', None) or type(named).__module__}:{own}"
        return cls(name, size, _unit_vector(function(_pattern(size)), name), function)

    def gives(self, fingerprint: Singles) -> bool:
        """Whether the function that left this fingerprint was the same."""
        if fingerprint.shape != self.fingerprint.shape:
            return False
        return bool(np.linalg.norm(fingerprint - self.fingerprint) <= _SAME)

    def __call__(self, image: Image | Singles) -> Singles:
        how = cv2.INTER_AREA if image.shape[1] >= self.size[0] else cv2.INTER_LINEAR
        given = cv2.resize(image.astype(np.uint8), self.size, interpolation=how)
        vector = _unit_vector(self.function(given), self.name)
        if len(vector) != len(self.fingerprint):
            counts = f"{len(vector)} numbers for this image and {len(self.fingerprint)} for another"
            raise InputError(f"the descriptor {self.name} gave {counts}")
        return vector


def _unit_vector(answer: ArrayLike, name: str) -> Singles:
    try:
        vector = np.asarray(answer, dtype=float).ravel()
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the descriptor {name} gave no array of numbers: {error}") from error
    if not (2 <= len(vector) <= _LONGEST and np.isfinite(vector).all()):
        raise InputError(f"the descriptor {name} must give from 2 to {_LONGEST} finite numbers")
    return np.asarray(vector / (np.linalg.norm(vector) or 1.0), np.float32)


def _pattern(size: tuple[int, int]) -> Image:
    """Blocks of many brightnesses, which give any descriptor edges and corners."""
    row, column = np.indices(size[::-1]) * 12 // max(size)
    return np.asarray((37 * row * row + 91 * column + 53 * row * column) % 256, np.uint8)
