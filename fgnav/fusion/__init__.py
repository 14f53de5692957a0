"""Any mix of sensors on one chain of poses, with measurements that come late or out of order."""

from fgnav.fusion._fusion import Fusion, Measurement
from fgnav.fusion._recorded import Fused, Sources, fuse

__all__ = ["Fused", "Fusion", "Measurement", "Sources", "fuse"]
