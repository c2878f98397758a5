import numpy as np
import pytest

import dyntex
from dyntex._support.packing import pack, unpack


@pytest.mark.parametrize("lost_bytes", [1, 4, 5, 100])
def test_a_packed_array_comes_back_whole_or_is_refused(lost_bytes):
    array = np.random.default_rng(0).integers(-128, 128, (3, 20, 30), dtype=np.int8)
    packed = pack(array)
    assert np.array_equal(unpack(packed, array.shape), array)
    with pytest.raises(dyntex.DyntexError, match="packed array"):
        unpack(packed[:-lost_bytes], array.shape)
