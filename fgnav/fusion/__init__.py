"""Any mix of sensors on one chain of poses, with measurements that come late or out of order."""

from fgnav.fusion._fusion import Fusion
from fgnav.fusion._measurement import Measurement
from fgnav.fusion._replay import Fused, fuse
from fgnav.fusion._sources import Sources

__all__ = ["Fused", "Fusion", "Measurement", "Sources", "fuse"]
