import numpy as np
import pytest

from fgnav.appearance._energy import edge_energy


@pytest.mark.parametrize("shape", [(60, 80), (120, 160)])
def test_a_descriptor_does_not_depend_on_where_its_arrays_lie_in_memory(shape):
    rng, ballast = np.random.default_rng(0), []
    for image in 255 * rng.random((40, *shape), np.float32):
        first = edge_energy(image)
        # Takes the memory that was just freed, so that the next arrays lie elsewhere.
        ballast += [np.empty(image.size + rng.integers(16), np.float32) for _ in range(8)]
        assert np.array_equal(edge_energy(image), first)
