"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.mission._mission import MOST_STEPS
