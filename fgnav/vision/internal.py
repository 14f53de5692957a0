"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.vision._descriptors import Described, match, sift
from fgnav.vision._detection import corners
from fgnav.vision._features import reduction_of
from fgnav.vision._flow import follow
from fgnav.vision._memory import Memory
from fgnav.vision._navigation import conclude
from fgnav.vision._navigator import body_poses
from fgnav.vision._place_map import Edge, Place
from fgnav.vision._reconstruction import Part, reconstruct
from fgnav.vision._scene import NOMINAL_DEPTH
from fgnav.vision._snapshot import snapshot
from fgnav.vision._survey import Placed, add_placed
from fgnav.vision._ties import DescribedFrame, count_chained, tie
from fgnav.vision._warm_up import warm_up_navigator, warm_up_tracker
