import numpy as np
import pytest

from fgnav.scenarios import MachineCell


@pytest.fixture
def blank_images(monkeypatch):
    """For tests that write a simulated run and read only its edge lines: rendering is slow."""
    blank = np.zeros((2, 2), np.uint8)
    monkeypatch.setattr(MachineCell, "images", lambda cell: iter([blank] * len(cell.edges)))
