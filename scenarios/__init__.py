"""Seeded worlds that yield measurements and truth.

Their physics shares no code with the estimators' models, so one mistake cannot cancel another.
"""

from fgnav.scenarios._aerial import Flight, aerial, aerial_large, aerial_multi
from fgnav.scenarios._laboratory import Laboratory, laboratory
from fgnav.scenarios._movers import Mover

__all__ = ["Flight", "Laboratory", "Mover", "aerial", "aerial_large", "aerial_multi", "laboratory"]
