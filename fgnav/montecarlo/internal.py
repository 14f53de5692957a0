"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.montecarlo._depot import drive
from fgnav.montecarlo._tables import text_table
