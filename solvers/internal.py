"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.solvers._tree import Threshold, with_thresholds
