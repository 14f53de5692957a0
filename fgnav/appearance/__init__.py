"""Position from appearance: learn from images at known places where a new one was taken."""

from fgnav.appearance._answers import HeldOut
from fgnav.appearance._atlas import Atlas
from fgnav.appearance._consistency import consistent, inconsistency
from fgnav.appearance._heading import HeadingResult, find_heading
from fgnav.appearance._placing import place_trajectory
from fgnav.appearance._sensor import AppearanceSensor
from fgnav.appearance._sequence import SequenceLocator
from fgnav.appearance._training import train_atlas

__all__ = [
    "AppearanceSensor",
    "Atlas",
    "HeadingResult",
    "HeldOut",
    "SequenceLocator",
    "consistent",
    "find_heading",
    "inconsistency",
    "place_trajectory",
    "train_atlas",
]
