"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.tracking._tracking import TargetRun
