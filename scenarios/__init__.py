"""Seeded worlds that yield measurements and truth.

Their physics shares no code with the estimators' models, so one mistake cannot cancel another.
"""

from fgnav.scenarios._aerial import Flight, aerial, aerial_large

__all__ = ["Flight", "aerial", "aerial_large"]
