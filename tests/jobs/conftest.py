import numpy as np
import pytest


@pytest.fixture(scope="session")
def levels(observed):
    """The held-out observations as the bytes of a grey stream, (100, 4, 6)."""
    return observed.round().astype(np.uint8)
