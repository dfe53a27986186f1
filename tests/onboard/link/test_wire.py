import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from onboard.link.wire import MAX_PACKED_BYTES, Malformed, Reader, Writer


@given(st.lists(st.integers(-(2**61), 2**61) | st.integers(0, 300), max_size=30), st.sampled_from("HI"))
def test_any_series_comes_back_exactly(values, form):
    out = Writer()
    out.packed.series(form, np.array(values, np.int64))
    source = Reader(out.finish())
    assert source.packed.series(form) == values
    assert source.finished


@given(arrays("<u2", st.tuples(st.integers(0, 20), st.integers(1, 4))))
def test_columns_come_back_exactly(table):
    out = Writer()
    out.columns(table)
    out.end_block()
    assert np.array_equal(Reader(out.finish()).columns("<u2", *table.shape), table)


def test_a_small_message_that_would_unpack_to_a_huge_one_is_refused():
    out = Writer()
    out.packed.array("u1", np.zeros(MAX_PACKED_BYTES + 1))
    data = out.finish()
    assert len(data) < 1000
    with pytest.raises(Malformed, match="size"):
        Reader(data)
