"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.planning._collision import SOLID
from fgnav.planning._costs import make_field
from fgnav.planning._outline import row_runs
