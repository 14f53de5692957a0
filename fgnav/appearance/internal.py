"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.appearance._answers import INSIDE_95, squared_sigmas
from fgnav.appearance._descriptor import Describer, Descriptor
from fgnav.appearance._energy import Singles
from fgnav.appearance._grid import Grid
from fgnav.appearance._grid_errors import GridErrorModel
from fgnav.appearance._grid_map import GridMap
from fgnav.appearance._grid_training import relit
from fgnav.appearance._kernel import KernelTrainer
from fgnav.appearance._patches import PatchBasis
from fgnav.appearance._pipeline import METHODS, ImagePipeline
from fgnav.appearance._queries import VectorBasis
from fgnav.appearance._retrieval import PlaceIndex
from fgnav.appearance._route import Route, RouteErrorModel
from fgnav.appearance._route_map import RouteMap
