import os
import tempfile

from hypothesis import given
from hypothesis import strategies as st

from sbxd.keeper import store


@given(
    st.integers(1, 40), st.lists(st.binary(min_size=1, max_size=50), max_size=8), st.integers(1, 50)
)
def test_the_start_and_end_are_kept_and_the_rest_is_counted(cap, writes, limit):
    whole = b"".join(writes)
    with tempfile.TemporaryFile() as file:
        writer = store.Writer(file.fileno(), cap)
        for data in writes:
            writer.append(data)
        kept, offset = b"", 0
        while (chunk := store.read(file.fileno(), offset, limit))[1]:
            start, data, _ = chunk
            assert data == whole[start : start + len(data)] and len(data) <= limit
            kept, offset = kept + data, start + len(data)
        assert kept == (whole if len(whole) <= cap else whole[: cap // 2] + whole[cap // 2 - cap :])
        assert (chunk[2].total, chunk[2].dropped) == (len(whole), len(whole) - len(kept))
        assert os.fstat(file.fileno()).st_size <= cap + 32
