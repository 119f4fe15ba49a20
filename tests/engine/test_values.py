import json

import numpy as np

from calibrant.engine.request import cache_key
from calibrant.engine.store.values import decode, encode


def test_plain_values_are_compact_sorted_json():
    values = {"b": 0.1, "a": 3, "é": 'x"y', "on": True}
    assert encode(values) == (json.dumps(values, sort_keys=True, separators=(",", ":")), None)


def test_arrays_come_back_whatever_their_layout_in_memory():
    field = np.arange(120_000.0).reshape(400, 300)
    values = {"z": field.T, "x": 1.5, "zones": np.array([1, 2], ">i4"), "a": np.array([np.nan])}
    text, arrays = encode(values)
    assert len(text) < 300
    assert len(arrays) == field.nbytes + 8 + 8
    np.testing.assert_equal(decode(text, arrays), values)


def test_the_key_tells_arrays_apart_by_one_cell_or_by_shape():
    field = np.ones((40, 20))
    other = field.copy()
    other[17, 3] = np.nextafter(1, 2)
    fields = field, np.asfortranarray(field), other, field.reshape(20, 40)
    keys = [cache_key(encode({"k": each})[0]) for each in fields]
    assert keys[0] == keys[1]
    assert len(set(keys)) == 3
