"""What a report keeps of an image. Collecting these needs no Matplotlib yet."""

from collections.abc import Sequence
from dataclasses import dataclass

from fgnav.core.arrays import Floats, Image
from fgnav.factors import Detection, Frame


@dataclass(frozen=True, eq=False)
class Sample:
    """One image for the report, with its frame and the one before."""

    image: Image
    frame: Frame
    previous: Frame
    detections: Sequence[Detection]
    outlines: Sequence[Floats]
