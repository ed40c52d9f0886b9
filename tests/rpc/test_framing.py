from hypothesis import given
from hypothesis import strategies as st

from sbxd.rpc.framing import Lines


@given(st.lists(st.text("ab \r", max_size=14), max_size=6), st.integers(1, 40))
def test_lines_are_the_same_however_the_stream_is_cut(texts, step):
    stream, lines, found = "".join(f"{text}\n" for text in texts).encode() + b"tail", Lines(10), []
    for start in range(0, len(stream), step):
        found += lines.feed(stream[start : start + step])
        assert lines.buffered <= 10
    wanted = [None if len(text) > 10 else text.encode() for text in texts]
    assert found == [line for line in wanted if line is None or line.strip()]
    assert lines.buffered == len(b"tail")


def test_without_room_only_unfinished_lines_are_refused():
    assert Lines(10).feed(b"whole\npart", room=False) == [b"whole", None]
