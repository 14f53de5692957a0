"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.appearance._atlas import INSIDE_95, Region
from fgnav.appearance._calibration import Calibration, squared_sigmas
from fgnav.appearance._energy import Singles
from fgnav.appearance._kernel import KernelTrainer
from fgnav.appearance._region import LocalMap
from fgnav.appearance._training import relit
from fgnav.appearance._view import METHODS, View
