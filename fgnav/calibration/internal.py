"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.calibration._firmware import TOWER_ANGLES
from fgnav.calibration._mechanisms import MECHANISMS, mechanism_name
from fgnav.calibration._result import fitted_machine, starting_machine
from fgnav.calibration._tool import aligned_error
from fgnav.calibration._zeros import encoder_unit, unreachable
